"""Mesh a polygon: its rings, a lattice between them, and Delaunay refinement where they meet."""

import math

import numpy as np
import shapely
from scipy.spatial import KDTree

from jaxgmrf._extras import require
from jaxgmrf.domains.meshes.meshing import _require_few
from jaxgmrf.domains.polygons.edges import (
    crossings,
    divide,
    edges_of,
    expand,
    extents_of,
    lengths_of,
    rings_of,
)
from jaxgmrf.domains.polygons.simplification import simplify

_ROW = math.sqrt(3) / 2
#: In spacings, the lattices outside the polygon: their edge, and how far out they start and end.
_COARSEST = 4.0
_OUTSIDE = ((2.0, 1.3, 3.5), (_COARSEST, 4.5, math.inf))
#: A lattice point keeps this share of its edge away from a border.
_MARGIN = 0.6
_ANGLE = math.radians(25)
#: In spacings. Refinement stops at edges this short, as in the tip of a sharp corner.
_SHORTEST = 0.001
#: In spacings. A site this near to a border or to another site does not become a vertex.
_CUTOFF = 0.1


def triangulate(
    polygon: shapely.Geometry, spacing: float, buffer: float, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and cells of the polygon, or with a buffer of all that is so near to its hull."""
    require("pythoncdt", "mesh")
    if polygon.is_empty:
        raise ValueError("The outline has no area, since its holes cover it. Check the holes.")
    box = shapely.bounds(polygon).reshape(2, 2)
    centre, extent = box.mean(axis=0), box[1] - box[0]
    polygon = shapely.transform(polygon, lambda points: points - centre)
    hull = polygon.convex_hull
    # A polygon smaller than a cell gets the same mesh at any spacing, even an absurd one.
    spacing = min(spacing, max(math.hypot(*extent), buffer))
    covered = hull.area + buffer * (hull.length + math.pi * buffer) if buffer else 0
    area = polygon.area + covered / _COARSEST**2
    spans = extents_of(shapely.get_parts(polygon)).sum()
    _require_few(
        (2 * area / _ROW / spacing + spans) / spacing,
        f"A spacing of {spacing:.6g} with a buffer of {buffer:.6g}, for an outline that spans "
        f"{extent[0]:.6g} x {extent[1]:.6g},",
        "Check that all three have the same units, or use a wider spacing.",
    )
    if spacing < 1e-10 * (magnitude := np.abs(box).max()):
        raise ValueError(
            f"A spacing of {spacing:.6g} is lost in the rounding of coordinates as large as "
            f"{magnitude:.6g}. Use a wider spacing, or subtract the outline's mean."
        )
    if not (rings := rings_of(simplify(polygon, spacing))):
        raise ValueError(
            f"Nothing of the outline is left at a spacing of {spacing:.6g}: its holes cover it, or "
            "it is too thin. Check the holes and the units, or use a finer spacing."
        )
    rings = [_divided(edges_of([ring]), spacing) for ring in rings]
    border = edges_of(rings)
    near = KDTree(divide(border, np.full(len(border), 4)))
    seeds = [_lattice(border, spacing, near, _MARGIN * spacing, math.inf)]
    if buffer:
        rings.append(_surround(hull, max(buffer, spacing / 2), spacing))
        outer = edges_of(rings[-1:])
        rim = KDTree(divide(outer, np.full(len(outer), 8)))
        outside = np.concatenate([outer, border[:, ::-1]])
        for edge, start, end in spacing * np.array(_OUTSIDE):
            found = _lattice(outside, edge, near, start, end)
            margin = _MARGIN * max(edge, lengths_of(outer).max())
            seeds.append(found[np.isinf(rim.query(found, distance_upper_bound=margin)[0])])
    inner = _with_sites(np.concatenate(seeds), sites - centre, rings, spacing)
    vertices, cells = _refine(rings, inner, spacing, fill=bool(buffer))
    return vertices + centre, cells


def _with_sites(
    seeds: np.ndarray, sites: np.ndarray, rings: list[np.ndarray], spacing: float
) -> np.ndarray:
    """The sites take the place of lattice points. One that would make tiny cells is left out."""
    if not len(sites):
        return seeds
    sites, edges = np.unique(sites, axis=0), edges_of(rings)
    border = KDTree(divide(edges, np.full(len(edges), 32)))
    kept, tree = border.query(sites)[0] > _CUTOFF * spacing, KDTree(sites)
    for row in np.flatnonzero(kept):
        if kept[row]:
            kept[tree.query_ball_point(sites[row], _CUTOFF * spacing)] = False
            kept[row] = True
    apart = KDTree(sites[kept]).query(seeds)[0] > _MARGIN * spacing
    return np.concatenate([seeds[apart], sites[kept]])


def _divided(edges: np.ndarray, spacing: float) -> np.ndarray:
    return divide(edges, np.maximum(np.ceil(lengths_of(edges) / spacing - 0.25), 1).astype(int))


def _surround(hull: shapely.Geometry, buffer: float, spacing: float) -> np.ndarray:
    """An anticlockwise ring of even, long edges, all of which are `buffer` or more from `hull`."""
    edge, distance = min(_COARSEST * spacing, 1.5 * buffer), buffer
    count = max(math.ceil((hull.length + 2 * math.pi * buffer) / edge), 8)
    while True:
        curve = shapely.buffer(hull, distance, quad_segs=32).exterior
        points = shapely.get_coordinates(curve)[:: 1 if curve.is_ccw else -1]
        way = np.append(0, np.hypot(*np.diff(points, axis=0).T).cumsum())
        stops = np.linspace(0, way[-1], count, endpoint=False)
        ring = np.column_stack([np.interp(stops, way, axis) for axis in points.T])
        # Chords cut the corners, so the curve is widened until they clear them.
        lack = buffer - shapely.distance(shapely.LinearRing(ring), hull)
        if lack < 0:
            return ring
        distance += lack + 0.01 * edge


def _lattice(edges: np.ndarray, step: float, near: KDTree, start: float, end: float) -> np.ndarray:
    """A triangular lattice within the edges, where it is between `start` and `end` from `near`.

    It is made row by row, since a thin or scattered polygon may fill little of its box.
    """
    x, row = crossings(edges / (step, step * _ROW), 1)[1].T
    x = x - row % 2 / 2
    order = np.lexsort((x, row))
    span, column = expand(*np.ceil(x[order]).astype(int).reshape(-1, 2).T)
    row = row[order][::2][span]
    points = step * np.column_stack([column + row % 2 / 2, row * _ROW])
    distances, _ = near.query(points, distance_upper_bound=start if math.isinf(end) else end)
    return points[(distances >= start) & (distances <= end)]


def _refine(
    rings: list[np.ndarray], seeds: np.ndarray, spacing: float, fill: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Well-shaped cells with the rings among their edges, and holes left out unless `fill`."""
    cdt = require("pythoncdt", "mesh")
    corners, index = np.unique(edges_of(rings).reshape(-1, 2), axis=0, return_inverse=True)
    mesh = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 1e-9 * spacing
    )
    mesh.insert_vertices(np.concatenate([corners, seeds]))
    mesh.insert_edges(np.ascontiguousarray(index.reshape(-1, 2), np.uintc))
    outside = mesh.collect_outer_triangles() if fill else mesh.collect_outer_triangles_and_holes()
    shortest = _SHORTEST * min(spacing, math.hypot(*np.ptp(rings[0], axis=0)))
    budget = min(int(10 * len(corners) / _SHORTEST), 2**31 - 1)
    largest = 0.6 * (_COARSEST * spacing) ** 2  # splits the cells at the seams between lattices
    mesh.refine_triangles(budget, cdt.RefinementCriterion.LARGEST_AREA, largest, outside, shortest)
    mesh.refine_triangles(budget, cdt.RefinementCriterion.SMALLEST_ANGLE, _ANGLE, outside, shortest)
    mesh.finalize_triangulation(outside)
    found, cells = mesh.vertices_array(), mesh.triangles_array()["vertices"]
    # Numbering row by row keeps neighbours close in memory.
    used = np.unique(cells)
    used = used[np.lexsort((found["x"][used], np.round(found["y"][used] / (spacing * _ROW))))]
    number = np.empty(len(found), int)
    number[used] = np.arange(len(used))
    return np.column_stack([found["x"][used], found["y"][used]]), number[cells]
