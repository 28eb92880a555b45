"""Integrals of a field over polygons, as weights on the nodes of a mesh or a grid."""

import abc
import math
import warnings

import numpy as np
import scipy.sparse as sp

from jaxgmrf.domains.meshes.location import Locator
from jaxgmrf.domains.meshes.simplices import EPS, orientations
from jaxgmrf.domains.polygons import overlap
from jaxgmrf.domains.polygons.sweep import area_within, boundary_of, contains, edges_of, lengths_of
from jaxgmrf.domains.polygons.validation import place

#: The shares of a polygon whose loss is never, and always, worth a warning.
_LEAST_LOSS, _MOST_LOSS = 1e-6, 0.05
#: How many periods beyond a periodic axis a polygon is followed.
_TURNS = 2


class Cells(abc.ABC):
    """The cells of a planar domain, as polygons see them."""

    size: int
    #: The corners of the domain's box, as (2, axis).
    box: np.ndarray
    #: How far simplification may have moved the domain's border.
    tolerance = 0.0

    @abc.abstractmethod
    def inside(self, rings: list[np.ndarray]) -> np.ndarray:
        """Whether the centre of each cell is in the polygon."""

    @abc.abstractmethod
    def _integrate(self, edges: np.ndarray, border: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nodes, which may repeat, and their weights. The arguments are those of `find_cut`."""

    def weights(self, rings: list[np.ndarray]) -> np.ndarray:
        """The weights whose product with a field is its integral over the polygon."""
        nodes, weights, lost = self._cover(rings, "outline")
        if lost:
            warnings.warn(
                f"{100 * lost:.3g}% of the polygon's area is outside the domain, and is left out "
                "of the weights. Extend the domain, or clip the polygon to it.",
                stacklevel=3,
            )
        return np.bincount(nodes, weights, self.size)

    def averages(self, regions: list[list[np.ndarray]]) -> sp.csr_array:
        """The matrix whose rows give a field's mean over each region."""
        nodes, weights, lost = zip(
            *(self._cover(rings, f"polygons[{i}]") for i, rings in enumerate(regions)), strict=True
        )
        if count := np.count_nonzero(lost):
            others = f" (as is some of {count - 1:,} more)" if count > 1 else ""
            warnings.warn(
                f"{100 * max(lost):.3g}% of the area of polygons[{np.argmax(lost)}] is outside the "
                f"domain{others}, so its average is over the rest. Extend the domain, or clip the "
                "regions to it.",
                stacklevel=3,
            )
        values = np.concatenate([row / row.sum() for row in weights])
        starts = np.cumsum([0, *map(len, nodes)])
        matrix = sp.csr_array((values, np.concatenate(nodes), starts), (len(regions), self.size))
        matrix.sum_duplicates()
        return matrix

    def _cover(self, rings: list[np.ndarray], name: str) -> tuple[np.ndarray, np.ndarray, float]:
        """Nodes, their weights, and the share of the area that is lost, if that is notable."""
        edges, border = boundary_of(rings), edges_of(rings)
        area, length = area_within(edges) if len(edges) else 0.0, lengths_of(border).sum()
        rounding = 4 * EPS * np.abs(border).max() * length
        if area <= rounding:
            raise ValueError(f"{name} has no area, since its holes cover it. Check the holes.")
        nodes, weights = self._integrate(edges, border)
        if (covered := weights.sum()) <= rounding:
            raise ValueError(
                f"All of {name}, near {place(rings[0][0])}, is outside the domain, whose cells lie "
                f"between {place(self.box[0])} and {place(self.box[1])}. Check the units and the "
                "order of the columns, or extend the domain."
            )
        explained = np.clip(self.tolerance * length / 2 / area, _LEAST_LOSS, _MOST_LOSS)
        lost = 1 - covered / area
        lost = lost if lost > explained + rounding / area else 0.0
        return nodes[weights > 0], weights[weights > 0], lost


class Triangles(Cells):
    """The cells of a mesh, in each of which a field is linear."""

    def __init__(self, locator: Locator, tolerance: float) -> None:
        self.locator, self.tolerance, self.size = locator, tolerance, len(locator.vertices)
        self.box = _box(locator.vertices)

    def inside(self, rings: list[np.ndarray]) -> np.ndarray:
        return contains(edges_of(rings), self.locator.centres)

    def _integrate(self, edges: np.ndarray, border: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        locator, (low, high) = self.locator, _box(edges)
        middle, half = (low + high) / 2, (high - low) / 2
        rows = np.concatenate(
            [
                members[tree.query_ball_point(middle, half.max() + radius, p=np.inf)]
                for members, tree, radius in locator._classes
            ]
        )
        corners = locator.vertices[locator.cells[rows]]
        meets = ((corners.min(axis=1) < high) & (corners.max(axis=1) > low)).all(axis=1)
        rows, corners = rows[meets], corners[meets]
        whole, cut = overlap.find_cut(edges, border, locator.centres[rows], locator.radii[rows])
        thirds = np.abs(orientations(corners[whole].transpose(1, 2, 0))) / 6
        weights = np.append(np.repeat(thirds, 3), overlap.clip_triangles(edges, corners[cut]))
        return locator.cells[rows[np.append(whole, cut)]].ravel(), weights


class Boxes(Cells):
    """The cells around the nodes of a grid, in each of which a field counts as constant."""

    def __init__(
        self, nodes: np.ndarray, first: np.ndarray, spacing: np.ndarray, periodic: np.ndarray
    ) -> None:
        """`nodes` has each one's number, by rising x and then y."""
        self.nodes, self.first, self.spacing, self.periodic = nodes, first, spacing, periodic
        self.shape, self.size = np.array(nodes.shape), nodes.size
        self.box = np.array([first - spacing / 2, first + (self.shape - 0.5) * spacing])

    def inside(self, rings: list[np.ndarray]) -> np.ndarray:
        edges, inside = edges_of(rings), np.zeros(self.size, bool)
        nodes, index = self._near(edges)
        inside[nodes[contains(edges, self.first + index * self.spacing)]] = True
        return inside

    def _integrate(self, edges: np.ndarray, border: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes, index = self._near(edges)
        radii = np.full(len(nodes), math.hypot(*self.spacing) / 2)
        whole, cut = overlap.find_cut(edges, border, self.first + index * self.spacing, radii)
        low, high = (self.first + (index[cut] + side) * self.spacing for side in (-0.5, 0.5))
        areas = np.full(len(whole), self.spacing.prod()), overlap.clip_boxes(edges, low, high)
        return nodes[np.append(whole, cut)], np.concatenate(areas)

    def _near(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes whose cells meet the edges' box, and their indices before wrapping around."""
        beyond = _TURNS * self.periodic * self.shape
        limits = np.floor((_box(edges) - self.first) / self.spacing + [[0.5], [1.5]])
        low, high = np.clip(limits, -beyond, self.shape + beyond).astype(int)
        index = np.indices(high - low).reshape(2, -1).T + low
        return self.nodes[*(index % self.shape).T], index


def _box(points: np.ndarray) -> np.ndarray:
    points = points.reshape(-1, 2)
    return np.array([points.min(axis=0), points.max(axis=0)])
