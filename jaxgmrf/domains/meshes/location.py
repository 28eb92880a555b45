"""Find the cell that holds each point.

A walk from the cell with the nearest centre settles nearly every point in a step or two. A hole
or a bay can block it, so the points left are tried against every cell that could hold them.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from jaxgmrf.domains.meshes.simplices import (
    BATCH,
    EPS,
    barycentric,
    batches,
    clamp,
    corners_of,
    dot,
    norm,
    normals,
)
from jaxgmrf.domains.meshes.topology import guess_neighbours

#: Walks can go round in circles on a mesh that is not Delaunay.
_MAX_STEPS = 100
#: Points searched for at a time. The first group with a point outside the mesh is the last.
_GROUP = 1024


class OutsideError(Exception):
    """The point in `row` is in no cell."""

    def __init__(self, row: int) -> None:
        self.row = row


class Locator:
    """A search structure for a flat mesh, or for one on the unit sphere if `radial`.

    On the sphere a point is a unit vector, and is in the cell that its ray passes through.
    """

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, radial: bool) -> None:
        self.vertices, self.cells, self.radial = vertices, cells, radial
        #: The size of the coordinates, which sets their rounding errors.
        self.magnitude = float(norm(vertices.T).max())
        self.rounding = 16 * EPS * self.magnitude
        self.centres = np.empty((len(cells), vertices.shape[1]))
        #: Each cell lies within this distance of its centre.
        self.radii = np.empty(len(cells))
        for rows in batches(len(cells)):
            corners = corners_of(vertices, cells[rows])
            centres = corners.mean(axis=0)
            if radial:
                corners /= norm(corners)[:, None]
                centres /= np.maximum(norm(centres), EPS)
            self.centres[rows], self.radii[rows] = centres.T, norm(corners - centres).max(axis=0)
        if radial:
            # A cap beyond a hemisphere is not convex, so its corners do not bound a cell.
            self.radii[self.radii > np.sqrt(2)] = 2
        self.tree = _tree(self.centres)
        self.neighbours = guess_neighbours(cells)

    def locate(
        self, points: np.ndarray, snap: np.ndarray, slack: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, and its weights on that cell's corners.

        A point within `snap` of a facet is put on it, and so is one up to `slack` outside the
        mesh. One further out raises OutsideError.
        """
        snap, slack = snap + self.rounding, slack + self.rounding
        found, weights = np.empty(len(points), int), np.empty((len(points), self.cells.shape[1]))
        for rows in batches(len(points)):
            batch = points[rows]
            cells = self._walk(batch)
            left = np.flatnonzero(cells < 0)
            for group in (left[part] for part in batches(len(left), _GROUP)):
                cells[group] = self._search(batch[group], slack[rows][group])
                if (outside := group[cells[group] < 0]).size:
                    raise OutsideError(rows.start + int(outside[0]))
            found[rows], weights[rows] = cells, clamp(*self._meet(cells, batch), snap[rows]).T
        return found, weights

    def _walk(self, points: np.ndarray) -> np.ndarray:
        """The cell of each point, or -1 where the walk does not reach it."""
        found = np.full(len(points), -1)
        reach = self.radii.max() + self.rounding
        distances, cells = self.tree.query(points, distance_upper_bound=reach)
        rows = np.flatnonzero(np.isfinite(distances))
        cells = cells[rows]
        for _ in range(_MAX_STEPS):
            if not len(rows):
                break
            gaps, depths = self._gaps(cells, points[rows], self.rounding)
            arrived = gaps <= self.rounding
            found[rows[arrived]] = cells[arrived]
            across = self.neighbours[cells].T
            exits = np.where((across >= 0) & (depths < 0), depths, 0)
            moving = np.flatnonzero(~arrived & exits.any(axis=0))
            rows, cells = rows[moving], across[exits[:, moving].argmin(axis=0), moving]
        return found

    def _search(self, points: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """The cell nearest to each point, or -1 if there is none within `slack`."""
        found, best = np.full(len(points), -1), slack.copy()
        for rows, cells in self._candidates(points, slack):
            gaps, _ = self._gaps(cells, points[rows], slack[rows])
            np.fmin.at(best, rows, gaps)
            nearest = gaps == best[rows]
            found[rows[nearest]] = cells[nearest]
        return found

    def _candidates(
        self, points: np.ndarray, slack: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Every pair of a point and a cell whose ball holds it, a bounded number at a time."""
        # The trees' squared distances overflow for a fill value such as 1e300.
        near = np.flatnonzero(np.abs(points).max(axis=1) <= 2 * self.magnitude)
        for members, tree, radius in self._classes:
            counts = tree.query_ball_point(points[near], radius + slack[near], return_length=True)
            busy, counts = near[counts > 0], counts[counts > 0]
            for part in np.split(busy, np.flatnonzero(np.diff(np.cumsum(counts) // BATCH)) + 1):
                if not len(part):
                    continue
                lists = tree.query_ball_point(points[part], radius + slack[part])
                rows = np.repeat(part, [len(hits) for hits in lists])
                yield rows, members[np.fromiter(itertools.chain.from_iterable(lists), int)]

    @functools.cached_property
    def _classes(self) -> list[tuple[np.ndarray, KDTree, float]]:
        """Cells within a factor of 2 in size, so that big ones do not widen the search of all."""
        levels = np.log2(self.radii.max() / self.radii).astype(int)
        groups = (np.flatnonzero(levels == level) for level in np.unique(levels))
        return [(group, _tree(self.centres[group]), self.radii[group].max()) for group in groups]

    def _gaps(
        self, cells: np.ndarray, points: np.ndarray, limit: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far each point is outside its cell, roughly if beyond `limit`, and each facet."""
        corners, targets = self._meet(cells, points)
        _, depths = barycentric(corners, targets)
        gaps = np.maximum(-depths.min(axis=0), 0)
        # Far beyond the tip of a thin cell, a point is still close to the planes of all facets.
        if (close := np.flatnonzero((gaps > 0) & (gaps <= limit))).size:
            corners, targets = corners[..., close], targets[:, close]
            weights = clamp(corners, targets, np.zeros(len(close)))
            gaps[close] = norm((weights[:, None] * (corners - targets)).sum(axis=0))
        return gaps, depths

    def _meet(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' corners, and the points in the cells' planes: NaN if a ray never is."""
        corners, targets = corners_of(self.vertices, self.cells[cells]), points.T
        if self.radial:
            normal = normals(corners)
            with np.errstate(divide="ignore", invalid="ignore"):
                distances = dot(normal, corners[0]) / dot(normal, targets)
            targets = targets * np.where((distances > 1e-9) & (distances < 1e9), distances, np.nan)
        return corners, targets


def _tree(centres: np.ndarray) -> KDTree:
    # Splitting at midpoints builds about twice as fast as at medians.
    return KDTree(centres, balanced_tree=False)
