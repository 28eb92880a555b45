"""Checks of the arrays that a mesh is made from."""

import itertools
import math
import warnings
from typing import Any

import numpy as np

from jaxgmrf._checks import has_masked
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.meshes.simplices import batches, corners_of, orientations
from jaxgmrf.domains.meshes.topology import find_fold, find_repeat
from jaxgmrf.domains.points import describe_first

#: For vertices with so many coordinates, the corners that a cell may have.
_CORNERS = {1: (2,), 2: (3,), 3: (3, 4)}
#: Near a cell so much thinner than the rest, float64 solves stall at a range of 20 cells.
_THINNEST = 1e-4


def as_vertices(vertices: Any) -> np.ndarray:
    """A finite (n, d) array, in the dtype given."""
    array = _as_numbers(vertices, "vertices")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] not in _CORNERS or not len(array):
        raise ValueError(
            f"vertices has shape {np.shape(vertices)}, but needs (n, 2) or (n, 3), or (n, 1) on a "
            "line: a row for each vertex. Join coordinates with np.column_stack."
        )
    bad = ~np.isfinite(array).all(axis=1)
    _refuse(bad, array, "vertex", "has a NaN or infinite coordinate", "Correct or remove it.")
    return array


def as_cells(cells: Any, vertices: np.ndarray) -> np.ndarray:
    """A new integer array of distinct cells that use every vertex."""
    array, (size, axes) = _as_numbers(cells, "cells"), vertices.shape
    if array.ndim != 2 or array.shape[1] not in _CORNERS[axes] or not len(array):
        shapes = " or ".join(f"(m, {corners})" for corners in _CORNERS[axes])
        raise ValueError(
            f"cells has shape {array.shape}, but vertices of shape {vertices.shape} need "
            f"{shapes}: a row for each cell. Cut other shapes into triangles or tetrahedra."
        )
    if array.dtype.kind == "f":
        bad = (array != array.round()).any(axis=1)
        _refuse(bad, array, "cell", "is not all integers", "A cell lists rows of vertices.")
    if array.min() < 0 or array.max() >= size:
        one_based = array.min() >= 1 and array.max() == size
        _refuse(
            ((array < 0) | (array >= size)).any(axis=1),
            array,
            "cell",
            f"has an index out of the range 0 to {size - 1}",
            "The cells look 1-based: pass cells - 1."
            if one_based
            else "A cell lists rows of vertices, counted from 0.",
        )
    array = np.array(array, np.int64, order="C")
    if pair := find_repeat(array):
        raise ValueError(
            f"The cell in row {pair[1]}, {array[pair[1]].tolist()}, repeats the one in row "
            f"{pair[0]}. Keep one of each: np.unique(np.sort(cells, axis=1), axis=0)."
        )
    _refuse(
        np.bincount(array.ravel(), minlength=size) == 0,
        vertices,
        "vertex",
        "is in no cell",
        ("If the cells are 1-based, pass cells - 1. " if array.min() == 1 else "")
        + "Drop unused vertices: used, index = np.unique(cells, return_inverse=True), then "
        "Mesh(vertices[used], index.reshape(cells.shape)). scipy.spatial.Delaunay leaves out "
        "repeated points, and close ones far from the origin unless they are centred first.",
    )
    return array


def require_volume(cells: np.ndarray, volumes: np.ndarray) -> None:
    """Refuse flat cells, whose stiffness is infinite."""
    _refuse(
        volumes == 0,
        cells,
        "cell",
        f"has zero {('length', 'area', 'volume')[cells.shape[1] - 2]}",
        "Drop such cells, or use Mesh.around(points). scipy.spatial.Delaunay makes them from "
        "points on a regular grid or along a straight edge.",
    )


def warn_of_slivers(vertices: np.ndarray, cells: np.ndarray, thickness: np.ndarray) -> None:
    """Warn of cells whose stiffness drowns that of their neighbours in rounding.

    Small cells of a good shape are grading, and a mesh that is thin throughout is so by design.
    """
    count = np.count_nonzero(thickness < _THINNEST * np.quantile(thickness, 0.9))
    if not count:
        return
    row = int(thickness.argmin())
    corners = sorted(cells[row].tolist())
    edges = sorted(
        (math.dist(vertices[a], vertices[b]), a, b) for a, b in itertools.combinations(corners, 2)
    )
    gap, first, second = edges[0]
    if len(edges) == 1 or gap < 100 * thickness[row] * edges[-1][0]:
        fault = (
            f"The vertices in rows {first} and {second}, near {vertices[first].tolist()}, are only "
            f"{gap:.2g} apart, which makes the cell in row {row} a sliver"
        )
        remedy = "Merge such vertices and make the cells again"
    else:
        fault = (
            f"The vertices in rows {corners} are nearly in one "
            f"{'line' if len(corners) == 3 else 'plane'}: their cell, in row {row}, is a sliver "
            f"{thickness[row]:.2g} times as high as it is long"
        )
        remedy = "Drop such cells from the boundary, move a vertex of those inside"
    others = f" (as with {count - 1:,} more)" if count > 1 else ""
    warnings.warn(
        f"{fault}{others}. Solves for a field on this mesh may stagnate, or find its precision "
        f"not positive definite, even in float64. {remedy}, or use Mesh.around(points).",
        stacklevel=3,
    )


def warn_of_folds(vertices: np.ndarray, cells: np.ndarray) -> None:
    """Warn of neighbours that overlap, in a flat mesh or as seen from a sphere's centre."""
    ordered, positive = np.sort(cells, axis=1), np.empty(len(cells), bool)
    for rows in batches(len(cells)):
        positive[rows] = orientations(corners_of(vertices, ordered[rows])) > 0
    if pair := find_fold(ordered, positive):
        warnings.warn(
            f"The cells in rows {pair[0]} and {pair[1]} overlap, so part of the domain counts "
            "twice and a field's variance is wrong there. Check that the cells belong to these "
            "vertices. From the convex hull of part of a sphere, drop the cells at the back.",
            stacklevel=3,
        )


def _as_numbers(value: Any, name: str) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"{name} must be fixed, but is traced. Make the mesh outside the model.")
    if has_masked(value):
        raise ValueError(f"{name} has masked entries. Drop those rows.")
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be an array of real numbers, but has dtype {array.dtype}.")
    return array


def _refuse(bad: np.ndarray, rows: np.ndarray, noun: str, fault: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(f"{describe_first(bad, rows, fault, noun)}. {remedy}")
