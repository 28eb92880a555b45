"""Regular grids."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._checks import as_count, as_shape, nan_unless, per_axis, require_choice
from jaxgmrf._devices import Devices, as_devices
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.points import as_points, warn_of_fill_values
from jaxgmrf.domains.polygons.integrals import Boxes
from jaxgmrf.domains.polygons.rings import as_regions, as_rings
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.laplacian import BASIS_OF_BOUNDARY
from jaxgmrf.operators.sparse import Triplets

_DEFAULT_NODES = 250_000
_MAX_NODES = 2**31 - 1
#: How many periods outside an axis a point may be. For degrees this stops short of ±999.
_MAX_TURNS = 1.5


@jax.tree_util.register_static
class Grid:
    """A regular grid whose nodes are in C order, with node (i, j) at origin + (i, j) * spacing.

    Args:
        shape: the number of nodes along each axis, without padding.
        spacing: the distance between nodes; one number, or one for each axis.
        origin: the coordinates of the first node, without padding.
        padding: extra nodes at both ends of each axis. A reflecting boundary inflates the
            variance within about one range of it, and padding moves that away from the data.
        boundary: "reflecting", "periodic" or "dirichlet"; one for all axes, or one for each.
        devices: for a Matérn field too large for one device, those that are each to hold a slab of
            the first axis, or their number. It must divide that axis, padding included.

    Attributes:
        shape: the number of nodes along each axis, padding included.
        size: the number of nodes, padding included, and so the length of a field.
    """

    _devices: Devices = None

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        *,
        origin: float | Sequence[float] = 0.0,
        padding: int | Sequence[int] = 0,
        boundary: str | Sequence[str] = "reflecting",
        devices: Any = None,
    ) -> None:
        inner = as_shape(shape)
        axes = len(inner)
        if not axes:
            raise ValueError("shape needs at least one axis.")
        self.spacing = _lengths(spacing, axes, "spacing")
        self.origin = _coordinates(origin, axes, "origin")
        self.padding = tuple(as_count(p, "padding", 0) for p in per_axis(padding, axes, "padding"))
        self.boundary = per_axis(boundary, axes, "boundary")
        for name, extra in zip(self.boundary, self.padding, strict=True):
            require_choice(name, "boundary", tuple(BASIS_OF_BOUNDARY))
            if name == "periodic" and extra:
                raise ValueError("Padding would change a periodic axis's period. Give it 0 there.")
        self.shape = tuple(n + 2 * extra for n, extra in zip(inner, self.padding, strict=True))
        self.size = math.prod(self.shape)
        if self.size > _MAX_NODES:
            raise ValueError(f"A grid of shape {self.shape} is too large. Use a wider spacing.")
        if (chosen := as_devices(devices)) is not None:
            if self.shape[0] % len(chosen):
                raise ValueError(
                    f"{len(chosen)} devices cannot share the {self.shape[0]} nodes of the first "
                    f"axis equally. Add {-self.shape[0] % len(chosen)} to it."
                )
            self._devices = chosen

    @classmethod
    def around(
        cls,
        points: Any,
        spacing: float | Sequence[float] | None = None,
        *,
        padding: int | Sequence[int] = 0,
    ) -> Grid:
        """The smallest grid that covers the points, of shape (k, d), plus `padding` nodes.

        The default spacing gives about four nodes per point, and 250,000 at most.
        """
        given = as_points(points)
        coordinates = np.asarray(given, float)
        if not len(coordinates):
            raise ValueError("Grid.around needs at least one point.")
        low, extent = coordinates.min(axis=0), np.ptp(coordinates, axis=0)
        if spacing is None:
            rounding = 4 * float(np.finfo(given.dtype).eps) * np.abs(low)
            spacing = _default_spacing(extent, rounding, min(4 * len(given), _DEFAULT_NODES))
        steps = _lengths(spacing, len(low), "spacing")
        shape = [
            math.ceil(span / step - 1e-9) + 1 for span, step in zip(extent, steps, strict=True)
        ]
        return cls(shape, steps, origin=low, padding=padding)

    @classmethod
    def tiling(
        cls, low: Any, high: Any, shape: int | Sequence[int], *, padding: int | Sequence[int] = 0
    ) -> Grid:
        """The grid whose cells divide the box from `low` to `high`, with a node at each centre."""
        counts = as_shape(shape)
        start, end = (
            np.array(_coordinates(corner, len(counts), "a corner")) for corner in (low, high)
        )
        if (end <= start).any():
            raise ValueError(f"high, {high!r}, must be above low, {low!r}, along every axis.")
        spacing = (end - start) / counts
        return cls(counts, spacing, origin=start + spacing / 2, padding=padding)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def points(self) -> np.ndarray:
        """The coordinates of every node, padding included, as (size, ndim)."""
        indices = np.indices(self.shape).reshape(self.ndim, -1).T
        return self.origin + (indices - self.padding) * self.spacing

    def crop(self, values: Any) -> Any:
        """Reshape values at the nodes, (..., size), to the grid, and drop the padding."""
        if np.shape(values)[-1:] != (self.size,):
            raise ValueError(f"values has shape {np.shape(values)}, but needs (..., {self.size}).")
        inner = (slice(extra, n - extra) for extra, n in zip(self.padding, self.shape, strict=True))
        return values.reshape(*values.shape[:-1], *self.shape)[..., *inner]

    def projector(self, points: Any) -> Operator:
        """The operator that interpolates a field multilinearly at points of shape (k, d).

        Points may be traced, as when they depend on parameters. That is slower, and a traced
        point outside the grid gives NaN.
        """
        coordinates = as_points(points, self.ndim)
        traced = is_traced(coordinates)
        xp: Any = jnp if traced else np
        dtype, count = coordinates.dtype, len(coordinates)
        position = (coordinates if traced else coordinates.astype(float)) - xp.asarray(self.origin)
        position = position / xp.asarray(self.spacing) + xp.asarray(self.padding)
        # Coordinates carry rounding errors, which must not move a point off its node.
        magnitude = np.abs(self.origin) / self.spacing + self.shape
        slack = np.clip(4 * np.finfo(dtype).eps * magnitude, 1e-9, 0.01)
        if not traced:
            position = np.where(
                np.abs(position - position.round()) <= slack, position.round(), position
            )
        periodic, last = np.array(self.boundary) == "periodic", np.array(self.shape) - 1
        # A traced point cannot warn, but gives NaN if it is too far out to have a cell.
        wraps = periodic & (abs(position) * np.finfo(dtype).eps < 1) if traced else periodic
        inside = (wraps | ((position >= -slack) & (position <= last + slack))).all(axis=1)
        if not traced:
            if not inside.all():
                raise ValueError(self._describe_outside(coordinates, inside))
            self._warn_of_many_turns(coordinates, position)
        cell = xp.floor(position)
        cell = xp.where(periodic, cell, xp.clip(cell, 0, np.maximum(last - 1, 0)))
        corners = np.array(list(itertools.product((0, 1), repeat=self.ndim)))[:, None]
        weights = xp.where(corners, position - cell, 1 - (position - cell)).prod(axis=-1)
        strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(self.ndim)])
        first = (cell % np.array(self.shape)).astype(int)
        columns = ((first + corners) % np.array(self.shape) * strides).sum(axis=-1).ravel()
        rows = np.tile(np.arange(count), len(corners))
        if traced:
            values: Array = nan_unless(inside, weights).ravel().astype(dtype)
            return Triplets(jnp.asarray(rows), columns, values, (count, self.size))
        matrix = sp.csr_array((weights.ravel().astype(dtype), (rows, columns)), (count, self.size))
        matrix.eliminate_zeros()
        return as_operator(matrix)

    def bin(self, points: Any) -> tuple[np.ndarray, np.ndarray]:
        """A point pattern's count in the cell around each node, and each cell's exposure.

        The exposure is the cell's area or volume, and zero in the padding, where no point may lie.
        """
        given = as_points(points, self.ndim)
        position = (np.asarray(given, float) - self.origin) / self.spacing + 0.5
        inner = np.array(self.shape) - 2 * np.array(self.padding)
        slack = 4 * np.finfo(given.dtype).eps * (np.abs(self.origin) / self.spacing + inner)
        periodic = np.array(self.boundary) == "periodic"
        self._warn_of_many_turns(given, position)
        position = np.where(periodic, position % inner, position)
        if not (inside := ((position >= -slack) & (position <= inner + slack)).all(axis=1)).all():
            raise ValueError(
                f"The point in row {inside.argmin()}, {given[inside.argmin()].tolist()}, is in no "
                "cell of the grid. Check the units and the order of the columns, or make the "
                "grid with Grid.tiling(low, high, shape)."
            )
        cells = np.clip(np.floor(position), 0, inner - 1).astype(int) + self.padding
        counts = np.bincount(np.ravel_multi_index(tuple(cells.T), self.shape), minlength=self.size)
        exposure = np.pad(np.full(inner, math.prod(self.spacing)), [(p, p) for p in self.padding])
        return counts, exposure.ravel()

    def inside(self, outline: Any, holes: Any = ()) -> np.ndarray:
        """A bool for each node, padding included: whether it is in the polygon.

        Polygons are given as to `Mesh.from_polygon`, and raise the same errors.
        """
        return self._planar("inside").inside(as_rings(outline, holes))

    def weights(self, outline: Any, holes: Any = ()) -> np.ndarray:
        """The area of each node's cell within a polygon: `weights @ x` is the integral of x.

        Polygons are given as to `Mesh.from_polygon`. Warns with the share that is lost if the
        polygon is partly outside the domain, and raises ValueError if it is wholly outside.
        """
        return self._planar("weights").weights(as_rings(outline, holes))

    def averages(self, polygons: Any) -> Operator:
        """The operator that gives a field's mean over each region: its `weights`, summing to 1.

        `polygons` is a sequence of regions, a FeatureCollection or a GeoSeries. Warns of regions
        that are partly outside the domain, and raises ValueError for one that is wholly outside.
        """
        return as_operator(self._planar("averages").averages(as_regions(polygons)))

    def _planar(self, method: str) -> Boxes:
        if self.ndim != 2:
            raise ValueError(
                f"Grid.{method} needs a grid with two axes, but this has shape {self.shape}. Use "
                "a grid of the two spatial axes alone."
            )
        spacing, periodic = np.array(self.spacing), np.array(self.boundary) == "periodic"
        return Boxes(self.origin - spacing * self.padding, spacing, np.array(self.shape), periodic)

    def _warn_of_many_turns(self, coordinates: np.ndarray, position: np.ndarray) -> None:
        periodic = np.array(self.boundary) == "periodic"
        turns = np.abs(position[:, periodic] / np.array(self.shape)[periodic] - 0.5) - 0.5
        fault = f"is more than {_MAX_TURNS} periods outside a periodic axis"
        warn_of_fill_values(coordinates, (turns > _MAX_TURNS).any(axis=1), fault, stacklevel=3)

    def _describe_outside(self, coordinates: Any, inside: np.ndarray) -> str:
        row = int(np.argmin(inside))
        low = np.subtract(self.origin, np.multiply(self.padding, self.spacing))
        high = low + (np.array(self.shape) - 1) * self.spacing
        box = " x ".join(f"[{a:.10g}, {b:.10g}]" for a, b in zip(low, high, strict=True))
        return (
            f"The point in row {row}, {coordinates[row].tolist()}, is outside the grid, which "
            f"covers {box} ({np.count_nonzero(~inside):,} of {len(inside):,} points are). Check "
            "the units and the order of the columns, or use Grid.around(points)."
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        inner = tuple(n - 2 * extra for n, extra in zip(self.shape, self.padding, strict=True))
        return (
            f"Grid({inner}, spacing={self.spacing}, origin={self.origin}, "
            f"padding={self.padding}, boundary={self.boundary})"
        )


def _default_spacing(extent: np.ndarray, rounding: np.ndarray, nodes: int) -> float:
    """The side of the cubes of which about `nodes` fill a box."""
    if (extent <= rounding).all():
        return max(1.0, extent.max())
    spans = extent[extent > 0]
    while True:
        spacing = (spans.prod() / nodes) ** (1 / len(spans))
        if spans.min() >= spacing / 2:
            return spacing
        # However thin an axis is, it takes a whole cell, so it must not refine the others.
        spans = np.delete(spans, spans.argmin())


def _coordinates(value: Any, axes: int, name: str) -> tuple[float, ...]:
    if is_traced(value):
        raise TypeError(f"{name} must be fixed, but is traced. Make the grid outside the model.")
    numbers = tuple(map(float, per_axis(value, axes, name)))
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, but is {value!r}.")
    return numbers


def _lengths(value: Any, axes: int, name: str) -> tuple[float, ...]:
    if min(numbers := _coordinates(value, axes, name)) <= 0:
        raise ValueError(f"{name} must be positive, but is {value!r}.")
    return numbers
