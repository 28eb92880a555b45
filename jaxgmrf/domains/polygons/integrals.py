"""Integrals of a field over polygons, as weights on the nodes of a mesh or a grid."""

import abc
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
import shapely

from jaxgmrf.domains.meshes.location import Locator
from jaxgmrf.domains.meshes.simplices import EPS, corners_of
from jaxgmrf.domains.polygons import overlap
from jaxgmrf.domains.polygons.edges import edges_of, rings_of
from jaxgmrf.domains.polygons.longitudes import on_map
from jaxgmrf.domains.polygons.reading import as_polygon, as_regions
from jaxgmrf.domains.polygons.rings import place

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
    #: Whether x is longitude, in degrees.
    geographic = False

    @abc.abstractmethod
    def inside(self, outline: Any, holes: Any) -> np.ndarray:
        """Whether the centre of each cell is in the polygon."""

    @abc.abstractmethod
    def _integrate(self, polygon: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Nodes, which may repeat, and their weights."""

    def weights(self, outline: Any, holes: Any) -> np.ndarray:
        """The weights whose product with a field is its integral over the polygon."""
        nodes, weights, lost = self._cover(as_polygon(outline, holes), "outline")
        if lost:
            warnings.warn(
                f"{100 * lost:.3g}% of the polygon's area is outside the domain, and is left out "
                "of the weights. Extend the domain, or clip the polygon to it.",
                stacklevel=3,
            )
        return np.bincount(nodes, weights, self.size)

    def averages(self, polygons: Any) -> sp.csr_array:
        """The matrix whose rows give a field's mean over each region."""
        regions, covers = as_regions(polygons), []
        for i, region in enumerate(regions):
            covers.append(self._cover(region, f"polygons[{i}]"))
        nodes, weights, lost = zip(*covers, strict=True)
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

    def _cover(self, polygon: shapely.Geometry, name: str) -> tuple[np.ndarray, np.ndarray, float]:
        """Nodes, their weights, and the share of the area that is lost, if that is notable."""
        area, length, box = polygon.area, polygon.length, _box(polygon)
        rounding = 4 * EPS * np.abs(box).max() * length
        if polygon.is_empty or area <= rounding:
            raise ValueError(f"{name} has no area, since its holes cover it. Check the holes.")
        if self.geographic:
            polygon = on_map(polygon, self.box[:, 0].mean(), name, stacklevel=4)
        nodes, weights = self._integrate(polygon)
        if (covered := weights.sum()) <= rounding:
            raise ValueError(
                f"All of {name}, near {place(box[0])}, is outside the domain, whose cells lie "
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
        self.box = np.array([locator.vertices.min(axis=0), locator.vertices.max(axis=0)])

    def inside(self, outline: Any, holes: Any) -> np.ndarray:
        return overlap.contains(as_polygon(outline, holes), self.locator.centres, self.box)

    def _integrate(self, polygon: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
        locator, (low, high) = self.locator, _box(polygon)
        middle, half = (low + high) / 2, (high - low) / 2
        rows = np.concatenate(
            [
                members[tree.query_ball_point(middle, half.max() + radius, p=np.inf)]
                for members, tree, radius in locator._classes
            ]
        )
        corners = corners_of(locator.vertices, locator.cells[rows])
        meets = ((high > corners.min(axis=0).T) & (low < corners.max(axis=0).T)).all(axis=1)
        if not meets.any():
            return np.zeros(0, int), np.zeros(0)
        weights = overlap.hat_integrals(polygon, corners[..., meets])
        return locator.cells[rows[meets]].ravel(), weights.ravel()


class Boxes(Cells):
    """The cells around the nodes of a grid, in each of which a field counts as constant."""

    def __init__(
        self,
        nodes: np.ndarray,
        first: np.ndarray,
        spacing: np.ndarray,
        periodic: np.ndarray,
        geographic: bool,
    ) -> None:
        """`nodes` has each one's number, by rising x and then y."""
        self.nodes, self.first, self.spacing, self.periodic = nodes, first, spacing, periodic
        self.shape, self.size, self.geographic = np.array(nodes.shape), nodes.size, geographic
        self.box = np.array([first - spacing / 2, first + (self.shape - 0.5) * spacing])

    def inside(self, outline: Any, holes: Any) -> np.ndarray:
        polygon, inside = as_polygon(outline, holes), np.zeros(self.size, bool)
        if polygon.is_empty:
            return inside
        if self.geographic:
            polygon = on_map(polygon, self.box[:, 0].mean(), "outline", stacklevel=3)
        low, high = self._window(polygon)
        index = np.indices(high - low).reshape(2, -1).T + low
        found = overlap.contains(polygon, self.first + index * self.spacing, self.box)
        inside[self._nodes_at(index[found])] = True
        return inside

    def _integrate(self, polygon: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
        low, high = window = self._window(polygon)
        corners = self.first + (window - 0.5) * self.spacing
        if not (rings := rings_of(overlap.cropped(polygon, corners))):
            return np.zeros(0, int), np.zeros(0)
        areas = overlap.areas_in_squares((edges_of(rings) - corners[0]) / self.spacing, high - low)
        return self._nodes_at(np.argwhere(areas) + low), areas[areas > 0] * self.spacing.prod()

    def _window(self, polygon: shapely.Geometry) -> np.ndarray:
        """The ranges of the indices of the cells that meet its box, before wrapping around."""
        beyond = _TURNS * self.periodic * self.shape
        limits = np.floor((_box(polygon) - self.first) / self.spacing + [[0.5], [1.5]])
        return np.clip(limits, -beyond, self.shape + beyond).astype(int)

    def _nodes_at(self, index: np.ndarray) -> np.ndarray:
        return self.nodes[*(index % self.shape).T]


def _box(polygon: shapely.Geometry) -> np.ndarray:
    return shapely.bounds(polygon).reshape(2, 2)
