"""A polygon's parts, and its border as arrays.

A ring is an open array (k, 2), with the inside on its left. Edges are (edge, end, axis).
"""

import numpy as np
import shapely


def without_lines(shape: shapely.Geometry) -> shapely.MultiPolygon:
    """Its parts that have area. An overlay leaves lines and points where shapes only touch."""
    parts = shapely.get_parts(shape)
    return shapely.multipolygons(parts[shapely.area(parts) > 0]) or shapely.MultiPolygon()


def rings_of(polygon: shapely.Geometry) -> list[np.ndarray]:
    """The rings of its parts and holes."""
    lines = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(polygon)))
    return [shapely.get_coordinates(line)[:-1] for line in lines]


def edges_of(rings: list[np.ndarray]) -> np.ndarray:
    """The edges of all rings, in order."""
    ends = [part for ring in rings for part in (ring[1:], ring[:1])]
    return np.stack([np.concatenate(rings), np.concatenate(ends)], axis=1)


def lengths_of(edges: np.ndarray) -> np.ndarray:
    """The length of each edge."""
    return np.hypot(*(edges[:, 1] - edges[:, 0]).T)


def extents_of(shapes: np.ndarray) -> np.ndarray:
    """The diagonal of the box of each of shapely's shapes."""
    return lengths_of(shapely.bounds(shapes).reshape(-1, 2, 2))


def divide(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The starts of the equal pieces of each edge, of which there are `counts`."""
    rows, index = expand(np.zeros_like(counts), counts)
    return edges[rows, 0] + (index / counts[rows])[:, None] * (edges[rows, 1] - edges[rows, 0])


def crossings(edges: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the edges and the points at which the coordinate `axis` is a whole number."""
    rows, levels = expand(*np.ceil(np.sort(edges[..., axis], axis=1)).astype(int).T)
    start, step = edges[rows, 0], edges[rows, 1] - edges[rows, 0]
    points = start + ((levels - start[:, axis]) / step[:, axis])[:, None] * step
    points[:, axis] = levels
    return rows, points


def expand(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a row and an integer in its range."""
    counts = np.maximum(stops - starts, 0)
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + (starts + counts - counts.cumsum())[rows]
