"""The names and coordinates of a grid's axes, to and from xarray."""

from __future__ import annotations

import dataclasses
import itertools
import re
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxgmrf._extras import require
from jaxgmrf.domains.dates import as_dates, comparable, in_days
from jaxgmrf.domains.points import as_points, geometries_of

#: Coordinates may stray by this share of a step, as those written with few decimals do.
_UNEVEN = 0.02
_LONGITUDE = ("lon", "long", "longitude")
#: The names for x and for y, by the system of coordinates that they belong to.
_SYSTEMS = (
    (("x", "projection_x_coordinate"), ("y", "projection_y_coordinate")),
    (("easting",), ("northing",)),
    (("grid_longitude",), ("grid_latitude",)),
    (_LONGITUDE, ("lat", "latitude")),
)
_NAMES = {
    name: (direction, system)
    for system, pair in enumerate(_SYSTEMS)
    for direction, names in zip("XY", pair, strict=True)
    for name in names
}
_BANDS = "band", "bands", "channel", "layer", "variable"
#: The spellings of the CF conventions, such as degrees_east and degreeN.
_DEGREES = re.compile(r"degrees?_?(east|e|north|n)")


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """One axis without its padding. A raster's own `ticks` are kept, so that results align."""

    name: Hashable
    ticks: np.ndarray | None = None
    attributes: dict = dataclasses.field(default_factory=dict)
    #: The name and the attributes of the raster's coordinate that holds its map projection.
    projection: tuple[Hashable, dict] | None = None

    def direction(self) -> str | None:
        """X or Y, if the CF attributes say so, or else the name."""
        if axis := self._attribute("axis"):
            return axis.upper()
        if degrees := _DEGREES.fullmatch(self._attribute("units")):
            return "X" if degrees[1].startswith("e") else "Y"
        return _direction_of(self._attribute("standard_name")) or _direction_of(self.name)

    def is_longitude(self, ticks: np.ndarray) -> bool:
        """Whether it is labelled as longitude, and its `ticks` can be degrees of one globe."""
        names = {str(self.name).lower(), self._attribute("standard_name")}
        in_degrees = self.direction() == "X" and self._attribute("units").startswith("degree")
        ticks = in_days(ticks)
        plausible = np.abs(ticks).max() <= 720 and np.ptp(ticks) < 370  # an end may be repeated
        return plausible and (in_degrees or not names.isdisjoint(_LONGITUDE))

    def _attribute(self, key: str) -> str:
        return self.attributes.get(key, "").lower()

    def spacing(self) -> float:
        """Negative if it descends."""
        assert self.ticks is not None
        ticks = in_days(self.ticks).astype(float)
        step, misses = (ticks[-1] - ticks[0]) / (len(ticks) - 1), np.diff(ticks)
        strays = np.abs(ticks - ticks[0] - step * np.arange(len(ticks)))
        if not (strays.max() <= _slack(self.ticks, step) and (misses * step > 0).all()):
            raise ValueError(
                f"The axis {self.name!r} is not evenly spaced: its steps run from "
                f"{misses.min():.6g} to {misses.max():.6g}. Sort it, or interpolate the raster to "
                "even steps; or pass its cells as points, with Grid.around and a projector."
            )
        return float(step)


def _direction_of(name: Hashable) -> str | None:
    return _NAMES.get(str(name).lower(), (None, None))[0]


def _system_of(name: Hashable) -> int | None:
    return _NAMES.get(str(name).lower(), (None, None))[1]


def _slack(ticks: np.ndarray, step: float) -> float:
    """Rounding counts for nothing, unless it could hide a missing row."""
    rounding = (
        2 * np.finfo(np.float32).eps * np.abs(ticks).max() if ticks.dtype == np.float32 else 0
    )
    return min(_UNEVEN * abs(step) + rounding, 0.3 * abs(step))


def is_raster(values: Any) -> bool:
    return hasattr(values, "dims") and hasattr(values, "coords")


def names_any(raster: Any, axes: tuple[Axis, ...]) -> bool:
    """Whether it has any of these axes, even stacked into one."""
    return bool({axis.name for axis in axes} & {*raster.dims, *raster.xindexes})


def axes_of(raster: Any) -> tuple[Axis, ...]:
    """Those that are longer than one, in the raster's order."""
    if hasattr(raster, "data_vars"):
        raise TypeError(
            f"This is a Dataset, of {list(raster.data_vars)}. Pass one variable, as dataset[name]."
        )
    if not is_raster(raster):
        raise TypeError(
            f"Grid.like needs an xarray DataArray, but got a {type(raster).__name__}. For a plain "
            "array, use jg.Grid(image.shape)."
        )
    axes, projection = [], _projection_of(raster)
    for name in (name for name in raster.dims if raster.sizes[name] != 1):
        ticks = np.array(raster[name])
        # Beside a map's two axes, dates are a field's times, and would pass for a third of space.
        may_be_dates = np.count_nonzero(np.array(raster.shape) != 1) < 3
        if ticks.dtype.kind not in "iuf" and not (may_be_dates and as_dates(ticks) is not None):
            raise TypeError(
                f"The axis {name!r} holds {ticks.dtype}, and not numbers. Make the grid from one "
                f"slice, as raster.isel({name}=0); a field in space and time takes the whole as y."
            )
        if not len(ticks):
            raise ValueError(f"The axis {name!r} is empty. If it descends, slice it high to low.")
        texts = {key: text for key, text in raster[name].attrs.items() if isinstance(text, str)}
        axes.append(Axis(name, ticks, texts, projection))
        if str(name).lower() in _BANDS:
            warnings.warn(
                f"The raster's dimension {name!r}, of length {len(ticks)}, becomes an axis in "
                f"space. For a map, use raster.isel({name}=0); if that is meant, rename it.",
                stacklevel=3,
            )
    return tuple(axes)


def is_projection(name: Hashable, variable: Any) -> bool:
    """Whether a variable holds no data, but only a map projection in its attributes."""
    described = not {"crs_wkt", "grid_mapping_name", "spatial_ref"}.isdisjoint(variable.attrs)
    return not variable.ndim and (described or name in ("spatial_ref", "crs"))


def _projection_of(raster: Any) -> tuple[Hashable, dict] | None:
    found = ((k, dict(x.attrs)) for k, x in raster.coords.items() if is_projection(k, x))
    return next(found, None)


def axes_named_by(points: Any) -> tuple[Axis, ...] | None:
    """The axes of a domain around a table of points, if its columns have distinct names."""
    if geometries_of(points) is not None:
        return Axis("x"), Axis("y")
    names = list(getattr(points, "columns", ()))
    named = names and len(set(names)) == len(names) and all(isinstance(x, str) for x in names)
    return tuple(map(Axis, names)) if named else None


def is_north_first(axes: tuple[Axis, ...] | None) -> bool:
    """Whether there are two axes, of which the first is y and the second x."""
    return [axis.direction() for axis in axes or ()] == ["Y", "X"]


def in_order_of(axes: tuple[Axis, ...] | None, points: Any) -> Any:
    """A table's columns by the axes' names, or by others for x and y; or else its geometry."""
    if not axes:
        return points
    columns = list(getattr(points, "columns", ()))
    if all(columns.count(axis.name) == 1 for axis in axes):
        return points[[axis.name for axis in axes]]
    # The axes of a table, unlike a raster's, may well be named x and y in either order.
    ways = [None if axis.ticks is None else axis.direction() for axis in axes]
    candidates = [
        [x for x in columns if x == axis.name or (way and _direction_of(x) == way)]
        for axis, way in zip(axes, ways, strict=True)
    ]
    choices = [list(names) for names in itertools.product(*candidates)]
    choices = [names for names in choices if len(set(names)) == len(axes)]
    # A column y beside lon and lat is no coordinate, so x and y must be of one system.
    paired = [x for x in choices if len(set(map(_system_of, x)) - {None}) <= 1]
    systems = {_system_of(axis.name) for axis in axes}
    if len(paired := [x for x in paired if set(map(_system_of, x)) <= systems] or paired) == 1:
        return points[paired[0]]
    if (shapes := geometries_of(points)) is not None:
        flat = as_points(shapes, len(axes))
        return flat[:, ::-1] if is_north_first(axes) else flat
    if len(choices) > 1:
        raise ValueError(
            f"The coordinates in points may be any of {paired or choices}. Pass only the columns "
            f"for the axes {[axis.name for axis in axes]}."
        )
    if choices and len(columns) > len(axes):
        warnings.warn(
            f"The columns {choices[0]} of points are taken as coordinates, though their names are "
            "no pair. Pass only the columns that are meant.",
            stacklevel=3,
        )
    return points[choices[0]] if choices else points


def longitude_first(points: Any) -> Any:
    """A table's longitude and latitude, if it names either. Its x and y may be Cartesian."""
    geographic = _system_of("lon") in map(_system_of, getattr(points, "columns", ()))
    axes = Axis("lon", np.empty(0)), Axis("lat", np.empty(0))
    return in_order_of(axes, points) if geographic else points


def aligned(raster: Any, axes: tuple[Axis, ...], ticks: list[np.ndarray], name: str) -> np.ndarray:
    """A raster's values with these axes last, each running as its `ticks` do."""
    names = [axis.name for axis in axes]
    if set(names) <= set(raster.coords) - set(raster.dims):
        raster = raster.unstack()
    if not set(names) <= set(raster.dims):
        raise ValueError(
            f"{name} has the dimensions {list(raster.dims)}, but the grid's are {names}. Rename "
            "them, or pass plain values in the grid's order."
        )
    spare = [dim for dim in raster.dims if raster.sizes[dim] == 1 and dim not in names]
    raster = raster.squeeze(spare).transpose(..., *names)
    values = np.asarray(raster)
    for place, (dim, own) in enumerate(zip(names, ticks, strict=True), values.ndim - len(names)):
        if dim not in raster.coords:
            continue
        given = np.asarray(raster[dim])
        forward, backward = (are_same(given[::way], own) for way in (1, -1))
        if not (forward or backward):
            raise ValueError(
                f"The axis {dim!r} of {name} has {describe(given)}, but the grid's has "
                f"{describe(own)}. Align the two, as with reindex_like, or use Grid.like({name})."
            )
        values = values if forward else np.flip(values, place)
    return values


def are_same(given: np.ndarray, own: np.ndarray) -> bool:
    """Whether two axes have the same labels, allowing for rounding."""
    if len(given) != len(own) or not {given.dtype.kind, own.dtype.kind} <= set("iuf"):
        return np.array_equal(*comparable(given, own))
    slack = max(_slack(x, np.ptp(own) / max(len(own) - 1, 1)) for x in (own, given))
    return bool(np.abs(1.0 * given - own).max() <= slack)


def describe(ticks: np.ndarray) -> str:
    """An axis, for a message."""
    if ticks.dtype.kind == "M":
        ticks = np.datetime_as_string(ticks, "auto")
    first, last = (f"{x:.8g}" if ticks.dtype.kind == "f" else str(x) for x in ticks[[0, -1]])
    return f"{len(ticks):,} cells from {first} to {last}"


def laid_out_like(model: Any, raster: Any, name: str) -> Any:
    """A raster with the layout of a `model` that has its dimensions. All else goes by position."""
    if not (is_raster(model) and is_raster(raster)):
        return raster
    dims = [[dim for dim in x.dims if x.sizes[dim] != 1] for x in (model, raster)]
    if len(dims[0]) < 2 or set(dims[0]) != set(dims[1]):
        return raster
    raster = raster.drop_vars([dim for dim in dims[0] if dim not in model.coords], errors="ignore")
    ticks = [np.asarray(model[dim]) for dim in dims[0]]
    values = aligned(raster, tuple(map(Axis, dims[0])), ticks, name)
    return values.reshape(model.shape) if values.size == model.size else values


def labelled(images: Any, axes: tuple[Axis, ...], ticks: list[np.ndarray], leading: list) -> Any:
    """A DataArray, or from a dict of arrays a Dataset."""
    xarray = require("xarray", "xarray")
    if isinstance(images, dict):
        return xarray.Dataset({k: labelled(x, axes, ticks, leading) for k, x in images.items()})
    pairs = zip(axes, ticks, strict=True)
    coordinates = {axis.name: (axis.name, own.copy(), dict(axis.attributes)) for axis, own in pairs}
    raster = xarray.DataArray(np.array(images), coordinates, [*leading, *coordinates])
    if axes[0].projection is not None:
        name, attributes = axes[0].projection
        raster = raster.assign_coords({name: ((), 0, dict(attributes))})
        raster.encoding["grid_mapping"] = name
    return raster
