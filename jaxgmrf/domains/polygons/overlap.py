"""The exact area and first moments of a polygon within each of many cells.

A polygon is the signed sum of the shadows that its edges cast to the left. Each shadow is clipped
to each cell. That is continuous in the coordinates, so edges that coincide need no special care.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from jaxgmrf.domains.meshes.simplices import EPS
from jaxgmrf.domains.polygons.sweep import contains, divide, lengths_of, pairs, x_at

#: Two Gauss points integrate the quadratics between kinks exactly.
_GAUSS = (1 + np.array([-1, 1])[:, None, None] / np.sqrt(3)) / 2
#: Clipping so few pairs of an edge and a cell costs less than ruling some out.
_FEW = 4000


def find_cut(
    edges: np.ndarray, border: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the cells that are wholly inside, and of those that may be cut.

    `edges` wind once about the polygon, and `border` covers its boundary, level edges included.
    """
    if len(border) * len(centres) <= _FEW:
        return np.arange(0), np.arange(len(centres))
    lengths = lengths_of(border)
    step = max(float(np.median(radii)), lengths.sum() / (8 * len(centres)))
    samples = KDTree(divide(border, np.ceil(lengths / step).astype(int)), balanced_tree=False)
    cut = samples.query(centres, distance_upper_bound=radii.max() + step)[0] <= radii + step / 2
    whole = np.flatnonzero(~cut)
    return whole[contains(edges, centres[whole])], np.flatnonzero(cut)


def clip_boxes(edges: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The polygon's area in each box."""
    sides = [np.stack([x, x]) for x in (low[:, 0], high[:, 0])]
    return _clip(edges, low, np.stack([low[:, 1], high[:, 1]]), *sides)[0]


def clip_triangles(edges: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The integral over the polygon of each corner's hat function, for (cell, corner, axis)."""
    order = np.argsort(corners[..., 1], axis=1)
    ordered = corners[np.arange(len(corners))[:, None], order]
    x, y = ordered.T
    # A level cut through the middle corner leaves two trapezoids.
    across = x_at(ordered[:, ::2], y[1])
    left, right = np.minimum(across, x[1]), np.maximum(across, x[1])
    halves = (
        np.array([np.concatenate([bottom, middle]), np.concatenate([middle, top])])
        for bottom, middle, top in (y, (x[0], left, x[2]), (x[0], right, x[2]))
    )
    moments = _clip(edges, np.concatenate([corners[:, 0]] * 2), *halves)
    area, mx, my = moments.reshape(3, 2, -1).sum(axis=1)
    (ax, bx), (ay, by) = (corners[:, 1:] - corners[:, :1]).T
    second, third = np.array([mx * by - my * bx, my * ax - mx * ay]) / (ax * by - ay * bx)
    return np.maximum(np.column_stack([area - second - third, second, third]), 0)


def _clip(
    edges: np.ndarray, origins: np.ndarray, y: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The integrals of 1, x and y about `origins`, in trapezoids given as (bottom or top, cell)."""
    spans, rising = np.sort(edges[..., 1], axis=1).T, np.sign(edges[:, 1, 1] - edges[:, 0, 1])
    totals, reach = np.zeros((4, len(origins))), edges[..., 0].max(axis=1)
    leftmost = np.where(y[1] > y[0], left.min(axis=0), np.inf)
    for edge, cell in _side_by_side(spans, y):
        shaded = reach[edge] > leftmost[cell]
        edge, cell = edge[shaded], cell[shaded]
        bottom, top = y[:, cell]
        band = np.array([np.maximum(spans[0, edge], bottom), np.minimum(spans[1, edge], top)])
        shares, (x0, y0) = (band - bottom) / (top - bottom), origins[cell].T
        start, end = (s[0] - x0 + shares * (s[1] - s[0]) for s in (left[:, cell], right[:, cell]))
        shadow = x_at(edges[edge] - origins[cell, None] * [1, 0], band)
        moments = _shadow(shadow - start, end - start, start, band - y0)
        for total, values in zip(totals, (*(moments * rising[edge]), moments[0]), strict=True):
            total += np.bincount(cell, values, len(total))
    # Beside the polygon the shadows cancel, but only to rounding.
    return np.where(totals[0] > 1000 * EPS * totals[3], totals[:3], 0)


def _shadow(depth: np.ndarray, width: np.ndarray, start: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The moments of what is within `depth` and `width` of `start`, all linear between two `y`."""
    kinks = np.zeros((4, depth.shape[1]))
    kinks[3] = 1
    for kink, (below, above) in zip(kinks[1:3], (depth, depth - width), strict=True):
        np.divide(below, below - above, out=kink, where=(below < 0) != (above < 0))
    kinks[1:3] = kinks[1:3].min(axis=0), kinks[1:3].max(axis=0)
    steps = kinks[1:] - kinks[:-1]
    shares = kinks[:-1] + _GAUSS * steps
    deep, wide, x, height = (v[0] + shares * (v[1] - v[0]) for v in (depth, width, start, y))
    covered = np.minimum(np.maximum(deep, 0), wide)
    area = covered * steps * (y[1] - y[0]) / 2
    return np.array(
        [part.sum(axis=(0, 1)) for part in (area, area * (x + covered / 2), area * height)]
    )


def _side_by_side(first: np.ndarray, second: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pairs of intervals that overlap, from two sets given as (low or high, row)."""
    order = np.argsort(second[0])
    for rows, index in pairs(*np.searchsorted(second[0, order], first)):
        yield rows, order[index]
    order = np.argsort(first[0])
    lows = first[0, order]
    for rows, index in pairs(lows.searchsorted(second[0], "right"), lows.searchsorted(second[1])):
        yield order[index], rows
