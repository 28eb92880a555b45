"""Reduce a polygon to the detail that cells of a given size can follow.

This is Douglas and Peucker's method, with a tolerance that shrinks where the polygon or its
outside is narrow. A thin barrier would otherwise be displaced by more than its width.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from jaxgmrf.domains.polygons.edges import edges_of, extents_of, lengths_of, rings_of

#: In spacings: how far the border may move, and how far it may even in a narrow place.
TOLERANCE = 0.1
_FINEST = 0.003
#: In narrow places the border moves by at most the width over this.
_CLEARANCE = 3.0
#: In spacings: rings less long than a speck vanish, and so do those less wide than a hairline.
_SPECK = 0.2
_HAIRLINE = 1e-3
#: In spacings: a gap this narrow is closed, since cells beside it would have to be as small.
_CRACK = 0.004
#: In spacings: edges this long are kept as they are.
_LONG = 0.5


def simplify(polygon: shapely.Geometry, spacing: float) -> shapely.Geometry:
    """A valid polygon within `TOLERANCE` spacings of this one. It is empty if nothing is left."""
    # A polygon smaller than a cell must still keep its shape.
    scale = min(spacing, extents_of(shapely.get_parts(polygon)).max() / 4)
    if (polygon := _dissolve(polygon, scale)).is_empty:
        return polygon
    return _weld(_fill_cracks(_thin_out(polygon, scale), scale), scale)


def _thin_out(polygon: shapely.Geometry, scale: float) -> shapely.Geometry:
    """The polygon with only the points that it needs."""
    # A ring's first point always stays, so each is made to start at a corner of its hull.
    rings = [
        np.roll(ring, -np.hypot(*(ring - ring.mean(axis=0)).T).argmax(), axis=0)
        for ring in rings_of(polygon)
    ]
    # Closed rings end to end, so that a chord joins a kept point to the next in its ring.
    points = np.concatenate([np.vstack([ring, ring[:1]]) for ring in rings])
    owner = np.repeat(np.arange(len(rings)), [len(ring) + 1 for ring in rings])
    _, index, counts = np.unique(points @ [1, 1j], return_inverse=True, return_counts=True)
    kept = np.concatenate([_anchors(ring, scale) for ring in rings]) | (counts[index] > 1)
    while True:
        chords = _Chords(points, owner, kept)
        splits = chords.coarse(scale)
        if not len(splits):
            splits = chords.crowded(scale)
        if not len(splits):
            break
        kept[splits] = True
    lines = shapely.linearrings(points[kept], indices=owner[kept])
    _, parts = shapely.get_rings(shapely.get_parts(polygon), return_index=True)
    return _repaired(shapely.multipolygons(shapely.polygons(lines, indices=parts)))


def _dissolve(polygon: shapely.Geometry, scale: float) -> shapely.Geometry:
    """The polygon without specks and hairlines."""

    def matter(rings: np.ndarray) -> np.ndarray:
        widths = 2 * shapely.area(shapely.polygons(rings)) / shapely.length(rings)
        return (extents_of(rings) > _SPECK * scale) & (widths > _HAIRLINE * scale)

    # Rounding to a fine grid closes the cracks between parts that are meant to share an edge.
    step = 2.0 ** np.floor(np.log2(scale * _HAIRLINE / 4))
    parts = []
    for part in shapely.get_parts(shapely.set_precision(polygon, step)):
        rings = shapely.get_rings(part)
        if len(rings) and (kept := matter(rings))[0]:
            parts.append(shapely.Polygon(rings[0], rings[kept][1:]))
    rounded = shapely.set_precision(shapely.MultiPolygon(parts), 0)
    tree = KDTree(shapely.get_coordinates(polygon))

    def restore(points: np.ndarray) -> np.ndarray:
        distances, nearest = tree.query(points)
        return np.where(distances[:, None] < step, tree.data[nearest], points)

    exact = shapely.remove_repeated_points(shapely.transform(rounded, restore))
    return exact if exact.is_valid else rounded


def _fill_cracks(polygon: shapely.Geometry, scale: float) -> shapely.Geometry:
    """Fill the long and very narrow gaps, such as those between careless neighbours."""
    half = _CRACK * scale / 2
    closed = polygon.buffer(half, join_style="mitre").buffer(-half, join_style="mitre")
    gaps = shapely.get_parts(_repaired(closed) - polygon)
    lengths = shapely.length(gaps) / 2
    widths = shapely.area(gaps) / np.maximum(lengths, _SPECK * scale) / scale
    # Rounding leaves gaps with no width, and a buffer may lose a wide hole that touches the border.
    gaps = gaps[(lengths > _SPECK * scale) & (widths > 1e-6) & (widths < 2 * _CRACK)]
    return _dissolve(shapely.union_all([polygon, *gaps]), scale) if len(gaps) else polygon


def _weld(polygon: shapely.Geometry, scale: float) -> shapely.Geometry:
    """The polygon with points that nearly coincide made one, or a sliver would join them."""
    points = shapely.get_coordinates(polygon)
    first, second = KDTree(points).query_pairs(2 * _HAIRLINE * scale, output_type="ndarray").T
    if (points[first] == points[second]).all():
        return polygon
    target = np.arange(len(points))
    np.minimum.at(target, second, first)
    welded = shapely.transform(polygon, lambda points: points[target[target]])
    return _dissolve(_repaired(welded), scale)


def _repaired(polygon: shapely.Geometry) -> shapely.Geometry:
    return shapely.make_valid(polygon, method="structure", keep_collapsed=False)


def _anchors(ring: np.ndarray, scale: float) -> np.ndarray:
    """The points of the closed ring that stay: a wide triangle, and the ends of long edges."""
    offsets = ring - ring[0]
    far = np.hypot(*offsets.T).argmax()
    long = lengths_of(edges_of([ring])) >= _LONG * scale
    kept = long | np.roll(long, 1)
    kept[[0, far, np.abs(offsets @ [offsets[far, 1], -offsets[far, 0]]).argmax()]] = True
    return np.append(kept, True)


class _Chords:
    """The edges between the points that are kept so far."""

    def __init__(self, points: np.ndarray, owner: np.ndarray, kept: np.ndarray) -> None:
        rows = np.flatnonzero(kept)
        joined = owner[rows[:-1]] == owner[rows[1:]]
        self.starts, stops = rows[:-1][joined], rows[1:][joined]
        self.ring, self.divisible = owner[self.starts], stops - self.starts > 1
        self.edges = np.stack([points[self.starts], points[stops]], axis=1)
        self.lengths, self.kept = lengths_of(self.edges), kept
        #: For each point, its chord and its share of the way along it.
        self.chord = np.searchsorted(self.starts, np.arange(len(points)), "right") - 1
        self.shares, distances = _project(points, self.edges[self.chord])
        self.farthest = self._best(distances)
        self.errors = np.where(self.divisible, distances[self.farthest], 0)

    def coarse(self, scale: float) -> np.ndarray:
        """The points that divide the chords that are too far off, or longer than a cell."""
        counts = np.maximum(np.round(self.lengths / scale), 1)
        even = self._best(-np.abs(self.shares - (counts // 2 / counts)[self.chord]))
        off = self.errors > TOLERANCE * scale
        # Along a regular saw the farthest point would split off only one tooth in each round.
        corner = off & ((counts < 16) | (self.errors > scale))
        return np.where(corner, self.farthest, even)[self.divisible & (off | (counts > 1))]

    def crowded(self, scale: float) -> np.ndarray:
        """The points that divide the chords that cross, or are too far off for a narrow place."""
        lines, reach = shapely.linestrings(self.edges), _CLEARANCE * self.errors
        rows = np.flatnonzero(self.divisible)
        i, j = shapely.STRtree(lines).query(lines[rows], "dwithin", distance=reach[rows])
        i, j = rows[i][rows[i] != j], j[rows[i] != j]
        shared = (self.edges[i, :, None] == self.edges[j, None]).all(axis=-1).any(axis=(1, 2))
        split = shapely.intersects(lines[i], lines[j])
        split[shared] = ~shapely.touches(lines[i[shared]], lines[j[shared]])
        # The other side of a narrow place is close, but on another ring or far along this one.
        travelled = self.lengths.cumsum() - self.lengths
        around = np.bincount(self.ring, self.lengths)[self.ring[i]]
        narrow = self.ring[i] != self.ring[j]
        for share in (0.0, 0.25, 0.5, 0.75, 1.0):
            probes = (1 - share) * self.edges[i, 0] + share * self.edges[i, 1]
            along, gap = _project(probes, self.edges[j])
            way = travelled[i] + share * self.lengths[i] - travelled[j] - along * self.lengths[j]
            way = np.minimum(abs(way), around - abs(way))
            narrow |= (gap < reach[i]) & (way > np.maximum(_LONG * scale, 4 * gap))
        return self.farthest[i[split | (narrow & (self.errors[i] > _FINEST * scale))]]

    def _best(self, scores: np.ndarray) -> np.ndarray:
        """For each chord that skips points, the one with the highest score."""
        scores = np.where(self.kept, -np.inf, scores)
        rows = np.flatnonzero(scores == np.maximum.reduceat(scores, self.starts)[self.chord])
        return rows[np.searchsorted(rows, self.starts)]


def _project(points: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of the way along each edge that is nearest to its point, and the distance."""
    (x, y), (dx, dy) = (points - edges[:, 0]).T, (edges[:, 1] - edges[:, 0]).T
    shares = np.clip((x * dx + y * dy) / (dx * dx + dy * dy), 0, 1)
    return shares, np.hypot(x - shares * dx, y - shares * dy)
