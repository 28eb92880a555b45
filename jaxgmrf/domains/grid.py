"""Regular grids."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._cf import decoded
from jaxgmrf._checks import (
    as_count,
    as_shape,
    has_masked,
    memory_bytes,
    nan_unless,
    per_axis,
    require_choice,
)
from jaxgmrf._devices import Devices, as_devices
from jaxgmrf._pytree import assign, is_traced
from jaxgmrf._slabs import fetched
from jaxgmrf.domains import rasters
from jaxgmrf.domains.dates import in_days
from jaxgmrf.domains.points import as_points, describe_first, warn_of_fill_values
from jaxgmrf.domains.rasters import Axis
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.laplacian import BASIS_OF_BOUNDARY
from jaxgmrf.operators.sparse import Triplets

if TYPE_CHECKING:
    from jaxgmrf.domains.polygons.integrals import Boxes

_DEFAULT_NODES = 250_000
_MAX_NODES = 2**31 - 1
#: More nodes than this around some points come from a slip in the units, on any machine.
_MAX_AROUND = 2**28
#: The leanest use of a field holds about eight vectors of float32.
_BYTES_PER_NODE = 32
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
    #: -1 for each axis whose coordinates descend, and 1 for the others; None if none does.
    _signs: tuple[int, ...] | None = None
    #: The labels of the table or the raster that it was made from. Equality ignores them.
    _axes: tuple[Axis, ...] | None = None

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
        self.padding = _paddings(padding, axes)
        self.boundary = per_axis(boundary, axes, "boundary")
        for name, extra in zip(self.boundary, self.padding, strict=True):
            require_choice(name, "boundary", tuple(BASIS_OF_BOUNDARY))
            if name == "periodic" and extra:
                raise ValueError("Padding would change a periodic axis's period. Give it 0 there.")
        self.shape = tuple(n + 2 * extra for n, extra in zip(inner, self.padding, strict=True))
        self.size = math.prod(self.shape)
        _require_few(inner, self.spacing, self.padding, _MAX_NODES)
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

        The default spacing gives about four nodes per point, and 250,000 at most. The columns of
        a DataFrame name the axes. Dates are counted in days since 1970.

        Returns:
            The grid.

        Raises:
            ValueError: if there is no point, one has a NaN, or the grid would be too large.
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
        spans = zip(extent.tolist(), steps, strict=True)
        shape = [math.ceil(min(span / step, 1e18) - 1e-9) + 1 for span, step in spans]
        _require_few(shape, steps, _paddings(padding, len(low)), _MAX_AROUND)
        grid, axes = cls(shape, steps, origin=low, padding=padding), rasters.axes_named_by(points)
        return assign(grid, _axes=axes) if axes else grid

    @classmethod
    def like(
        cls,
        data_array: Any,
        *,
        padding: int | Sequence[int] = 0,
        boundary: str | Sequence[str] = "reflecting",
    ) -> Grid:
        """The grid with a node for each cell of an xarray raster, in the raster's own order.

        Its axes are the dimensions that are longer than one, and they may descend. Dates are
        counted in days since 1970.

        Returns:
            A grid whose `points` and `projector` use the raster's coordinates.

        Raises:
            ValueError: if an axis is not evenly spaced.
            TypeError: if it is not a DataArray, or an axis holds text, or dates beside a map.

        Examples:
            >>> import xarray
            >>> raster = xarray.DataArray(np.zeros((2, 3)), {"y": [50, 40], "x": [0, 10, 20]})
            >>> grid = jg.Grid.like(raster, padding=1)
            >>> int(grid.label(grid.points.sum(axis=1)).sel(y=40, x=20))
            60
        """
        axes = rasters.axes_of(data_array)
        steps = [axis.spacing() for axis in axes]
        ticks = [in_days(axis.ticks) for axis in axes]
        shape, origin = [len(own) for own in ticks], [own[0] for own in ticks]
        grid = cls(shape, list(map(abs, steps)), origin=origin, padding=padding, boundary=boundary)
        signs = tuple(-1 if step < 0 else 1 for step in steps)
        return assign(grid, _axes=axes, _signs=signs if -1 in signs else None)

    @classmethod
    def tiling(
        cls, low: Any, high: Any, shape: int | Sequence[int], *, padding: int | Sequence[int] = 0
    ) -> Grid:
        """The grid whose cells divide the box from `low` to `high`, with a node at each centre.

        Returns:
            The grid, with `shape` cells and then the padding.

        Raises:
            ValueError: unless `high` is above `low` along every axis.
        """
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
        return self.origin + (indices - self.padding) * self._steps

    @property
    def _steps(self) -> np.ndarray:
        """The spacing, negative where an axis descends."""
        return np.multiply(self.spacing, self._signs or 1)

    @property
    def _inner(self) -> tuple[int, ...]:
        """The shape without the padding."""
        return tuple(n - 2 * extra for n, extra in zip(self.shape, self.padding, strict=True))

    def _labels(self) -> tuple[tuple[Axis, ...], list[np.ndarray]]:
        """The axes, and their coordinates."""
        axes = self._axes or tuple(Axis(f"dim_{k}") for k in range(self.ndim))
        lines = zip(axes, self.origin, self._steps, self._inner, strict=True)
        return axes, [o + h * np.arange(n) if a.ticks is None else a.ticks for a, o, h, n in lines]

    def _aligned(self, values: Any, name: str, gap: float | None = None) -> Any:
        """A raster, decoded, in the order of the nodes if both have names; all else by position."""
        values = decoded(values, name, gap)
        if isinstance(values, list | tuple) and values and rasters.is_raster(values[0]):
            return [self._aligned(item, name, gap) for item in values]
        if not (self._axes and rasters.is_raster(values)):
            return values
        is_flat = values.ndim <= 1 or values.shape[-1] == self.size
        if (is_flat or self._axes[0].ticks is None) and not rasters.names_any(values, self._axes):
            return values
        return rasters.aligned(values, *self._labels(), name)

    def _on_nodes(self, values: Any, name: str) -> Any:
        """A raster or an image as a flat vector, in which the padding repeats the nearest pixel."""
        values = self._aligned(values, name)
        if np.shape(values) != self._inner or self._inner == (self.size,) or has_masked(values):
            return values
        library: Any = jnp if is_traced(values) else np
        return library.asarray(values).ravel()[self._nearest_pixels()]

    def _nearest_pixels(self, copies: int = 1) -> np.ndarray:
        """For each node of so many copies of the grid, the number of the pixel nearest to it."""
        numbers = np.arange(copies * math.prod(self._inner)).reshape(copies, *self._inner)
        return np.pad(numbers, [(0, 0), *((p, p) for p in self.padding)], "edge").ravel()

    def label(self, values: Any, dims: str | Sequence[str] | Mapping[str, Any] = ()) -> Any:
        """Give values at the nodes their coordinates, and drop the padding.

        Args:
            values: an array (..., size), one for each of several times laid end to end, or a
                `Prediction` of either.
            dims: names for the axes before the grid's. By default they are "draw" and "time". A
                dict gives their coordinates too, as in `{"time": dates}`.

        Returns:
            An xarray DataArray; for a `Prediction`, a Dataset of "mean" and "sd".

        Raises:
            ValueError: if there is not a value for each node.
            ImportError: without the extra `jaxgmrf[xarray]`.
        """
        values = decoded(values, "values", np.nan)
        is_prediction = hasattr(values, "sd_stderr")
        arrays = {"mean": values.mean, "sd": values.sd} if is_prediction else {"values": values}
        shape = np.shape(next(iter(arrays.values())))
        if not shape or not shape[-1] or shape[-1] % self.size:
            raise ValueError(
                f"values has shape {shape}, but the grid has {self.size:,} nodes, padding "
                "included. To get a value for each, predict with A_new=None."
            )
        times = (shape[-1] // self.size,) * (shape[-1] > self.size)
        default = [f"draw{k or ''}" for k in range(len(shape) - 1)] + ["time"] * len(times)
        leading = [dims] if isinstance(dims, str) else list(dims) or default
        if len(leading) != len(default):
            raise ValueError(f"dims has {len(leading)} names, but needs {len(default)}.")
        images = {
            name: self.crop(np.reshape(fetched(x), (*shape[:-1], *times, self.size)))
            for name, x in arrays.items()
        }
        found = images if is_prediction else images["values"]
        found = rasters.labelled(found, *self._labels(), leading)
        given = dims.items() if isinstance(dims, Mapping) else ()
        return found.assign_coords({k: (k, np.asarray(x)) for k, x in given if x is not None})

    def crop(self, values: Any) -> Any:
        """Reshape values at the nodes, (..., size), to the grid, and drop the padding.

        Returns:
            An array whose last axes are the grid's.

        Raises:
            ValueError: if there is not a value for each node.
        """
        if np.shape(values)[-1:] != (self.size,):
            raise ValueError(f"values has shape {np.shape(values)}, but needs (..., {self.size}).")
        inner = (slice(extra, n - extra) for extra, n in zip(self.padding, self.shape, strict=True))
        return values.reshape(*values.shape[:-1], *self.shape)[..., *inner]

    def projector(self, points: Any) -> Operator:
        """The operator that interpolates a field multilinearly at points of shape (k, d).

        Points may be traced, as when they depend on parameters. That is slower, and a traced
        point outside the grid gives NaN. Columns are in the order of the grid's axes, unless they
        have those axes' names. Points may also be geopandas', and a column may hold dates.

        Returns:
            A sparse operator of shape (k, size).

        Raises:
            ValueError: if a point is outside the grid, or has a NaN.
        """
        coordinates = as_points(rasters.in_order_of(self._axes, points), self.ndim)
        traced = is_traced(coordinates)
        xp: Any = jnp if traced else np
        dtype, count = coordinates.dtype, len(coordinates)
        position = (coordinates if traced else coordinates.astype(float)) - xp.asarray(self.origin)
        position = position / xp.asarray(self._steps) + xp.asarray(self.padding)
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
        # Points on nodes need one corner along that axis, which for voxels saves 7/8 of the memory.
        between = np.full(self.ndim, True) if traced else (cell != position).any(axis=0)
        cell = xp.where(periodic, cell, xp.clip(cell, 0, np.maximum(last - between, 0)))
        corners = np.array(list(itertools.product(*(range(1 + two) for two in between))))[:, None]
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

        Returns:
            Two vectors, with an entry for each node.

        Raises:
            ValueError: if a point is in no cell.
        """
        given = as_points(rasters.in_order_of(self._axes, points), self.ndim)
        position = (np.asarray(given, float) - self.origin) / self._steps + 0.5
        inner = np.array(self._inner)
        slack = 4 * np.finfo(given.dtype).eps * (np.abs(self.origin) / self.spacing + inner)
        periodic = np.array(self.boundary) == "periodic"
        self._warn_of_many_turns(given, position)
        position = np.where(periodic, position % inner, position)
        if not (inside := ((position >= -slack) & (position <= inner + slack)).all(axis=1)).all():
            raise ValueError(
                f"{describe_first(~inside, given, 'is in no cell of the grid')}. Check the units "
                "and the order of the columns, or use Grid.tiling(low, high, shape)."
            )
        cells = np.clip(np.floor(position), 0, inner - 1).astype(int) + self.padding
        counts = np.bincount(np.ravel_multi_index(tuple(cells.T), self.shape), minlength=self.size)
        exposure = np.pad(np.full(inner, math.prod(self.spacing)), [(p, p) for p in self.padding])
        return counts, exposure.ravel()

    def inside(self, outline: Any, holes: Any = ()) -> np.ndarray:
        """Which nodes are in a polygon, given as to `Mesh.from_polygon`.

        On a raster whose first axis is y or latitude, polygons still have x first. Longitudes may
        be counted from -180 or from 0, and an edge that spans over 180° of them gives a warning.

        Returns:
            A bool for each node, padding included.

        Raises:
            ValueError: if a ring is malformed, or the grid has not two axes.
        """
        return self._planar("inside").inside(outline, holes)

    def weights(self, outline: Any, holes: Any = ()) -> np.ndarray:
        """The weights w for which `w @ x` is the integral of x over a polygon, as for `inside`.

        It warns with the share that is lost if the polygon is partly outside the grid.

        Returns:
            The area of each node's cell within the polygon.

        Raises:
            ValueError: as `inside` does, and if the polygon is wholly outside.
        """
        return self._planar("weights").weights(outline, holes)

    def averages(self, polygons: Any) -> Operator:
        """The design for a field's mean over each region, which warns and raises as `weights` does.

        Args:
            polygons: a sequence of regions, a FeatureCollection or a GeoSeries.

        Returns:
            A sparse operator, whose rows are the regions' weights, scaled to sum to 1.
        """
        return as_operator(self._planar("averages").averages(polygons))

    def _planar(self, method: str) -> Boxes:
        from jaxgmrf.domains.polygons.integrals import Boxes  # shapely is loaded on first use

        if self.ndim != 2:
            raise ValueError(
                f"Grid.{method} needs a grid with two axes, but this has shape {self.shape}. Use "
                "a grid of the two spatial axes alone."
            )
        nodes = np.arange(self.size).reshape(self.shape)[*(np.s_[::k] for k in self._signs or ())]
        x, y = (1, 0) if rasters.is_north_first(self._axes) else (0, 1)
        first, spacing = self._box()[0, [x, y]], np.take(self.spacing, [x, y])
        periodic = np.take(self.boundary, [x, y]) == "periodic"
        axes, ticks = self._labels()
        girdles = periodic[0] and math.isclose(self.shape[x] * spacing[0], 360, rel_tol=1e-4)
        geographic = girdles or axes[x].is_longitude(ticks[x])
        return Boxes(nodes.transpose(x, y), first, spacing, periodic, geographic)

    def _box(self) -> np.ndarray:
        """The lowest and the highest coordinates of the nodes."""
        first = self.origin - self._steps * self.padding
        return np.sort([first, first + (np.array(self.shape) - 1) * self._steps], axis=0)

    def _warn_of_many_turns(self, coordinates: np.ndarray, position: np.ndarray) -> None:
        periodic = np.array(self.boundary) == "periodic"
        turns = np.abs(position[:, periodic] / np.array(self.shape)[periodic] - 0.5) - 0.5
        fault = f"is more than {_MAX_TURNS} periods outside a periodic axis"
        warn_of_fill_values(coordinates, (turns > _MAX_TURNS).any(axis=1), fault, stacklevel=3)

    def _describe_outside(self, coordinates: Any, inside: np.ndarray) -> str:
        row = int(np.argmin(inside))
        low, high = self._box()
        box = " x ".join(f"[{a:.10g}, {b:.10g}]" for a, b in zip(low, high, strict=True))
        return (
            f"The point in row {row}, {coordinates[row].tolist()}, is outside the grid, which "
            f"covers {box} ({np.count_nonzero(~inside):,} of {len(inside):,} points are). Check "
            "the units and the order of the columns, or use Grid.around(points)."
        )

    def _geometry(self) -> tuple:
        names = "shape", "spacing", "origin", "padding", "boundary", "_signs", "_devices"
        return tuple(getattr(self, name) for name in names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._geometry() == other._geometry()

    def __hash__(self) -> int:
        return hash(self._geometry())

    def __repr__(self) -> str:
        return (
            f"Grid({self._inner}, spacing={tuple(self._steps.tolist())}, origin={self.origin}, "
            f"padding={self.padding}, boundary={self.boundary})"
        )


def _require_few(
    inner: Sequence[int], spacing: Sequence[float], padding: Sequence[int], most: float
) -> None:
    """Refuse a grid that no field could use, and name whichever argument makes it so large."""
    shape = tuple(n + 2 * extra for n, extra in zip(inner, padding, strict=True))
    # Asking for the memory starts JAX's backend, which an ordinary grid must not do.
    if (size := math.prod(shape)) <= 2**24:
        return
    if size <= (most := min(most, memory_bytes() / _BYTES_PER_NODE)):
        return
    steps = " x ".join(f"{step:.6g}" for step in spacing)
    spans = " x ".join(f"{(n - 1) * step:.6g}" for n, step in zip(inner, spacing, strict=True))
    cause = f"A spacing of {steps} over an extent of {spans}"
    remedy = "Check that both have the same units, or use a wider spacing."
    if math.prod(inner) <= most:
        cause = f"A padding of {tuple(padding)} around {tuple(inner)} nodes"
        remedy = "The padding counts nodes, not lengths: divide it by the spacing, or use less."
    raise ValueError(
        f"{cause} gives a grid that is too large: {size:,} nodes, where the limit here is "
        f"{int(most):,}. {remedy}"
    )


def _paddings(padding: Any, axes: int) -> tuple[int, ...]:
    return tuple(as_count(extra, "padding", 0) for extra in per_axis(padding, axes, "padding"))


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
    numbers = tuple(float(in_days(item)) for item in per_axis(value, axes, name))
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, but is {value!r}.")
    return numbers


def _lengths(value: Any, axes: int, name: str) -> tuple[float, ...]:
    if min(numbers := _coordinates(value, axes, name)) <= 0:
        raise ValueError(f"{name} must be positive, but is {value!r}.")
    return numbers
