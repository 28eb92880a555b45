"""The names and coordinates of a grid's axes, to and from xarray."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxgmrf._extras import require

#: Coordinates may stray by this share of a step, as those written with few decimals do.
_UNEVEN = 0.02
_LONGITUDE = ("lon", "long", "longitude")
_NAMES = {
    "X": ("x", "easting", "projection_x_coordinate", "grid_longitude", *_LONGITUDE),
    "Y": ("y", "northing", "projection_y_coordinate", "grid_latitude", "lat", "latitude"),
}
#: The spellings of the CF conventions, such as degrees_east and degreeN.
_DEGREES = re.compile(r"degrees?_?(east|e|north|n)")


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """One axis without its padding. A raster's own `ticks` are kept, so that results align."""

    name: Hashable
    ticks: np.ndarray | None = None
    attributes: dict = dataclasses.field(default_factory=dict)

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
        plausible = np.abs(ticks).max() <= 720 and np.ptp(ticks) < 370  # an end may be repeated
        return plausible and (in_degrees or not names.isdisjoint(_LONGITUDE))

    def _attribute(self, key: str) -> str:
        return self.attributes.get(key, "").lower()

    def spacing(self) -> float:
        """Negative if it descends."""
        assert self.ticks is not None
        ticks = self.ticks.astype(float)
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
    return next((way for way, names in _NAMES.items() if str(name).lower() in names), None)


def _slack(ticks: np.ndarray, step: float) -> float:
    """Rounding counts for nothing, unless it could hide a missing row."""
    rounding = 2 * np.finfo(np.float32).eps * np.abs(ticks).max() * (ticks.dtype == np.float32)
    return min(_UNEVEN * abs(step) + rounding, 0.3 * abs(step))


def is_raster(values: Any) -> bool:
    return hasattr(values, "dims") and hasattr(values, "coords")


def names_any(raster: Any, axes: tuple[Axis, ...]) -> bool:
    """Whether it has any of these axes, even stacked into one."""
    return bool({axis.name for axis in axes} & {*raster.dims, *raster.xindexes})


def require_rising(raster: Any, axes: tuple[Axis, ...], name: str) -> None:
    """Refuse times that are out of order, since a field takes them by position."""
    for dim in set(raster.dims) & set(raster.coords) - {axis.name for axis in axes}:
        if (ticks := np.asarray(raster[dim])).dtype.kind in "iufmM" and (
            ticks[1:] <= ticks[:-1]
        ).any():
            raise ValueError(
                f"The axis {dim!r} of {name} does not increase, as the field's times do. Use "
                f"sortby({dim!r}), or pass plain values in the field's order."
            )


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
    axes = []
    for name in (name for name in raster.dims if raster.sizes[name] != 1):
        ticks = np.array(raster[name])
        if ticks.dtype.kind not in "iuf":
            raise TypeError(
                f"The axis {name!r} holds {ticks.dtype}, and not numbers. Make the grid from one "
                f"slice, as raster.isel({name}=0); a field in space and time takes the whole as y."
            )
        if not len(ticks):
            raise ValueError(f"The axis {name!r} is empty. If it descends, slice it high to low.")
        texts = {key: text for key, text in raster[name].attrs.items() if isinstance(text, str)}
        axes.append(Axis(name, ticks, texts))
    return tuple(axes)


def is_north_first(axes: tuple[Axis, ...] | None) -> bool:
    """Whether there are two axes, of which the first is y and the second x."""
    return [axis.direction() for axis in axes or ()] == ["Y", "X"]


def in_order_of(axes: tuple[Axis, ...] | None, points: Any) -> Any:
    """A table's columns by the axes' names; for a raster, also by others for x and y."""
    columns, chosen = list(getattr(points, "columns", ())), []
    for axis in axes or ():
        direction = None if axis.ticks is None else axis.direction()
        alike = [x for x in columns if direction and _direction_of(x) == direction]
        if len(found := [x for x in columns if x == axis.name] or alike) != 1:
            return points
        chosen += found
    return points[chosen] if chosen else points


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
        slack = max(_slack(x, np.ptp(own) / max(len(own) - 1, 1)) for x in (own, given))
        matches = (
            len(given) == len(own) and np.abs(1.0 * given[::way] - own).max() <= slack
            for way in (1, -1)
        )
        forward, backward = matches
        if not (forward or backward):
            raise ValueError(
                f"The axis {dim!r} of {name} has {len(given):,} cells from {given[0]:.8g} to "
                f"{given[-1]:.8g}, but the grid's has {len(own):,} from {own[0]:.8g} to "
                f"{own[-1]:.8g}. Align the two, as with reindex_like, or use Grid.like({name})."
            )
        values = values if forward else np.flip(values, place)
    return values


def labelled(images: Any, axes: tuple[Axis, ...], ticks: list[np.ndarray], leading: list) -> Any:
    """A DataArray, or from a dict of arrays a Dataset."""
    xarray = require("xarray", "xarray")
    if isinstance(images, dict):
        return xarray.Dataset({k: labelled(x, axes, ticks, leading) for k, x in images.items()})
    pairs = zip(axes, ticks, strict=True)
    coordinates = {axis.name: (axis.name, own.copy(), dict(axis.attributes)) for axis, own in pairs}
    return xarray.DataArray(np.array(images), coordinates, [*leading, *coordinates])
