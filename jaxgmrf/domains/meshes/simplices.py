"""The geometry of many segments, triangles or tetrahedra at once.

The batch is the last axis, which NumPy runs through fastest: corners are (corner, axis, batch).
"""

from collections.abc import Iterator

import numpy as np

#: The rounding of float64, in which all geometry is done.
EPS = float(np.finfo(float).eps)
#: Simplices handled at a time, so that temporary arrays stay in the cache.
BATCH = 2**15


def batches(count: int, size: int = BATCH) -> Iterator[slice]:
    """Consecutive slices that cover `count` rows."""
    return (slice(start, start + size) for start in range(0, count, size))


def corners_of(vertices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The coordinates of the cells' corners, as (corner, axis, cell)."""
    return np.ascontiguousarray(vertices.take(cells.T, axis=0).transpose(0, 2, 1))


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Inner products of vectors laid out as (..., axis, batch)."""
    return np.einsum("...ak,...ak->...k", left, right)


def norm(vectors: np.ndarray) -> np.ndarray:
    """Lengths of vectors laid out as (..., axis, batch)."""
    return np.sqrt(dot(vectors, vectors))


def normals(corners: np.ndarray) -> np.ndarray:
    """The normals of triangles in space, each as long as twice the area."""
    return np.cross(corners[1] - corners[0], corners[2] - corners[0], axis=0)


def orientations(corners: np.ndarray) -> np.ndarray:
    """The determinants of the edges. A triangle in space is seen from the origin."""
    edges = corners[1:] - corners[0]
    if corners.shape[1] == 1:
        return edges[0, 0]
    if corners.shape[1] == 2:
        return edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0]
    return dot(normals(corners), edges[2] if len(edges) == 3 else corners[0])


def flatten(corners: np.ndarray) -> np.ndarray:
    """The edges from corner 0 in a frame of the simplex's own, a lower triangular matrix.

    This is modified Gram-Schmidt. Normal equations would lose all accuracy on thin cells.
    """
    edges = corners[1:] - corners[0]
    local = np.zeros((len(edges), len(edges), corners.shape[-1]))
    for i, edge in enumerate(edges):
        local[i, i] = norm(edge)
        unit = edge / np.where(local[i, i] > 0, local[i, i], 1)
        for j in range(i + 1, len(edges)):
            local[j, i] = dot(edges[j], unit)
            edges[j] -= local[j, i] * unit
    return local


def gradients(local: np.ndarray) -> np.ndarray:
    """Each corner's hat function's gradient in that frame. Its length is 1 / the height."""
    ndim = len(local)
    slopes = np.zeros((ndim + 1, *local.shape[1:]))
    for i in reversed(range(ndim)):
        slopes[i + 1, i] = 1
        for j in range(i + 1, ndim):
            slopes[i + 1] -= local[j, i] * slopes[j + 1]
        slopes[i + 1] /= local[i, i]
    slopes[0] = -slopes[1:].sum(axis=0)
    return slopes


def barycentric(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's weights, and its signed distance inside the facet opposite each corner."""
    local = flatten(np.concatenate([corners, points[None]]))
    weights = np.empty((len(corners), points.shape[-1]))
    for i in reversed(range(len(corners) - 1)):
        known = dot(local[i + 1 : -1, i], weights[i + 2 :])
        weights[i + 1] = (local[-1, i] - known) / local[i, i]
    weights[0] = 1 - weights[1:].sum(axis=0)
    return weights, weights / norm(gradients(local[:-1, :-1]))


def clamp(corners: np.ndarray, points: np.ndarray, snap: np.ndarray) -> np.ndarray:
    """Non-negative weights, after moving points outside or within `snap` of a facet on to it.

    The move is at a right angle. Clipping weights would slide a point far along a thin cell.
    """
    if len(corners) == 1:
        return np.ones((1, points.shape[-1]))
    weights, depths = barycentric(corners, points)
    # Where rounding is as coarse as the cell, snapping must not swallow real weights.
    leaving = (depths <= snap) & (weights <= 0.01)
    dropped = np.where(leaving, depths, np.inf).argmin(axis=0)
    for corner in range(len(corners)):
        if (rows := np.flatnonzero(leaving[corner] & (dropped == corner))).size:
            facet = np.delete(corners[..., rows], corner, axis=0)
            on_facet = clamp(facet, points[:, rows], snap[rows])
            weights[:, rows] = np.insert(on_facet, corner, 0, axis=0)
    return weights
