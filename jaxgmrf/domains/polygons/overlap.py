"""The exact share of a polygon in each of many cells."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from jaxgmrf.domains.meshes.simplices import EPS, barycentric, norm, orientations
from jaxgmrf.domains.polygons.edges import crossings, without_lines

#: Beyond so many pairs of a triangle and a point of the border, cropping the polygon saves time.
_MANY = 20_000


def contains(polygon: shapely.Geometry, points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Whether each point of a box is inside. One on an edge belongs to its right, or above it."""
    # This step off the border gives a point to exactly one of the regions that meet there.
    nudge = EPS * np.abs(box).max() * np.array([1024, 2])
    shapely.prepare(polygon)
    return shapely.contains_xy(polygon, *(points + nudge).T)


def areas_in_squares(edges: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The area within the edges in each unit square, from the origin up to `shape`.

    That is the signed sum of the shadows that the edges cast to the left. It is several times as
    quick as intersecting each square with the polygon.
    """
    starts, ends = ((np.arange(len(edges)), edges[:, end]) for end in (0, 1))
    cuts = starts, crossings(edges, 0), crossings(edges, 1), ends
    rows, points = map(np.concatenate, zip(*cuts, strict=True))
    progress = ((points - edges[rows, 0]) * (edges[rows, 1] - edges[rows, 0])).sum(axis=1)
    order = np.lexsort((progress, rows))
    rows, points = rows[order], points[order]
    # Between two points in a row, an edge stays in one square.
    middles, rises = (points[1:] + points[:-1]) / 2, np.diff(points[:, 1]) * (np.diff(rows) == 0)
    squares = np.clip(middles.astype(int), 0, shape - 1).T
    beyond, rise, total = (
        np.bincount(np.ravel_multi_index(squares, shape), values, shape.prod()).reshape(shape)
        for values in (rises * (squares[0] + 1 - middles[:, 0]), rises, np.abs(rises))
    )
    areas = rise[::-1].cumsum(axis=0)[::-1] - beyond
    # Beside the polygon the shadows cancel, but only to rounding.
    return np.where(areas > EPS * (1000 * total.sum(axis=0) + 4 * shape.max()), areas, 0)


def hat_integrals(polygon: shapely.Geometry, corners: np.ndarray) -> np.ndarray:
    """The integral over the polygon of each corner's hat function, for (corner, axis, cell)."""
    shapely.prepare(polygon)
    inside = shapely.contains_xy(polygon, *corners.mean(axis=0))
    integrals = np.outer(inside * np.abs(orientations(corners)) / 6, np.ones(3))
    cut, triangles = _find_cut(polygon.boundary, corners)
    pieces = _intersections(polygon, triangles)
    integrals[cut], areas = 0, shapely.area(pieces)
    cut, pieces, areas = cut[areas > 0], pieces[areas > 0], areas[areas > 0]
    # A linear function's integral is the area times its value at the centroid.
    centroids = shapely.get_coordinates(shapely.centroid(pieces))
    hats, _ = barycentric(corners[..., cut], centroids.T)
    integrals[cut] = np.maximum(hats * areas, 0).T
    return integrals


def cropped(polygon: shapely.Geometry, box: np.ndarray) -> shapely.Geometry:
    """What is within the corners (2, axis)."""
    return without_lines(polygon & shapely.box(*box.ravel()))


def _find_cut(border: shapely.Geometry, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the triangles that the border meets, and those triangles."""
    # Making a shape of every triangle would take longer than all else.
    centres = corners.mean(axis=0)
    radii = norm(corners - centres).max(axis=0)
    step = max(float(np.median(radii)), border.length / (8 * len(radii)))
    samples = KDTree(shapely.get_coordinates(border.segmentize(step)), balanced_tree=False)
    distances, _ = samples.query(centres.T, distance_upper_bound=radii.max() + step)
    near = np.flatnonzero(distances <= radii + step / 2)
    triangles = shapely.polygons(corners[..., near].transpose(2, 0, 1))
    shapely.prepare(border)
    met = shapely.intersects(border, triangles)
    return near[met], triangles[met]


def _intersections(polygon: shapely.Geometry, cells: np.ndarray) -> np.ndarray:
    """Each intersection visits the whole border, so a long one is cropped to groups of cells."""
    if len(cells) < 16 or len(cells) * shapely.get_num_coordinates(polygon) < _MANY:
        return shapely.intersection(cells, polygon)
    corners, pieces = shapely.bounds(cells)[:, :2], np.empty_like(cells)
    for half in np.array_split(np.argsort(corners[:, np.ptp(corners, axis=0).argmax()]), 2):
        near = cropped(polygon, shapely.total_bounds(cells[half]))
        pieces[half] = _intersections(near, cells[half])
    return pieces
