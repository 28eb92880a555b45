"""Reduce a polygon to the detail that cells of a given size can follow.

This is Douglas and Peucker's method, with a tolerance that shrinks where the polygon or its
outside is narrow. A thin barrier would otherwise be displaced by more than its width.
"""

import numpy as np
from scipy.spatial import KDTree

from jaxgmrf._extras import require
from jaxgmrf.domains.polygons.sweep import contains, edges_of, lengths_of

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


def simplify(rings: list[np.ndarray], spacing: float) -> list[np.ndarray]:
    """Rings that at most touch at vertices, and are within `TOLERANCE` spacings of these."""
    # A polygon smaller than a cell must still keep its shape.
    scale = min(spacing, max(np.hypot(*np.ptp(ring, axis=0)) for ring in rings) / 4)
    if not (rings := _dissolve(rings, scale)):
        return []
    rings = _thin_out(rings, scale)
    if cracks := _find_cracks(rings, scale):
        rings = _dissolve(rings + cracks, scale)
    return _weld(rings, scale)


def _thin_out(rings: list[np.ndarray], scale: float) -> list[np.ndarray]:
    """The rings with only the points that they need."""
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
    return [ring[:-1] for ring in np.split(points[kept], np.flatnonzero(np.diff(owner[kept])) + 1)]


def _dissolve(rings: list[np.ndarray], scale: float) -> list[np.ndarray]:
    """The rings of the union, without specks and hairlines."""
    shapely = require("shapely", "mesh")
    # Rounding to a fine grid closes the cracks between parts that are meant to share an edge.
    step = 2.0 ** np.floor(np.log2(scale * _HAIRLINE / 4))
    lines = shapely.union_all([shapely.LinearRing(ring) for ring in rings], grid_size=step)
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    inner = shapely.get_coordinates(shapely.point_on_surface(faces))
    parts = shapely.get_parts(shapely.union_all(faces[contains(edges_of(rings), inner)]))

    def matters(ring: object) -> bool:
        extent = np.hypot(*np.ptp(shapely.get_coordinates(ring), axis=0))
        width = 2 * shapely.Polygon(ring).area / shapely.length(ring)
        return extent > _SPECK * scale and width > _HAIRLINE * scale

    parts = [
        shapely.Polygon(part.exterior, list(filter(matters, part.interiors)))
        for part in parts
        if matters(part.exterior)
    ]
    rounded, tree = shapely.MultiPolygon(parts), KDTree(np.concatenate(rings))

    def restore(points: np.ndarray) -> np.ndarray:
        distances, nearest = tree.query(points)
        return np.where(distances[:, None] < step, tree.data[nearest], points)

    exact = shapely.transform(rounded, restore)
    return _rings_of(shapely.get_parts(exact if exact.is_valid else rounded))


def _find_cracks(rings: list[np.ndarray], scale: float) -> list[np.ndarray]:
    """Rings that fill the long and very narrow gaps, such as those between careless neighbours."""
    shapely = require("shapely", "mesh")
    whole = shapely.build_area(shapely.union_all([shapely.LinearRing(ring) for ring in rings]))
    half = _CRACK * scale / 2
    closed = whole.buffer(half, join_style="mitre").buffer(-half, join_style="mitre")
    gaps = shapely.get_parts(shapely.difference(closed, whole))
    lengths = shapely.length(gaps) / 2
    # Rounding leaves gaps with no width along every edge.
    gaps = gaps[(lengths > _SPECK * scale) & (shapely.area(gaps) > 1e-6 * scale * lengths)]
    return _rings_of(gaps)


def _weld(rings: list[np.ndarray], scale: float) -> list[np.ndarray]:
    """The rings with points that nearly coincide made one, or a sliver would join them."""
    points = np.concatenate(rings)
    first, second = KDTree(points).query_pairs(2 * _HAIRLINE * scale, output_type="ndarray").T
    if (points[first] == points[second]).all():
        return rings
    target = np.arange(len(points))
    np.minimum.at(target, second, first)
    ends = np.cumsum([len(ring) for ring in rings[:-1]], dtype=int)
    return _dissolve(np.split(points[target[target]], ends), scale)


def _rings_of(parts: np.ndarray) -> list[np.ndarray]:
    """The rings of shapely's polygons, each starting at a corner of its hull."""
    shapely, found = require("shapely", "mesh"), []
    for part in parts:
        for i, line in enumerate(shapely.get_rings(part)):
            ring = shapely.get_coordinates(line)[:: 1 if line.is_ccw == (i == 0) else -1]
            ring = ring[:-1][(ring[1:] != ring[:-1]).any(axis=1)]
            found.append(np.roll(ring, -np.hypot(*(ring - ring.mean(axis=0)).T).argmax(), axis=0))
    return found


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
        shapely = require("shapely", "mesh")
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
