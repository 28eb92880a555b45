"""Images as the data of a model that has a row for each node of a grid."""

import copy
import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgmrf._cf import decoded
from jaxgmrf._checks import as_numbers, with_masks
from jaxgmrf._extras import require
from jaxgmrf._pytree import is_traced
from jaxgmrf._slabs import slabs_of, working_in
from jaxgmrf.domains.dates import as_dates, in_days
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.rasters import are_same, describe, is_projection, is_raster, names_any
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.placement import Placement, placed
from jaxgmrf.inputs.data import as_data
from jaxgmrf.inputs.frames import ColumnNames

#: Steps in time may differ from the field's by this factor, as calendar months do.
_UNEVEN = 1.2


def data_of(model: Any, y: Any, most_axes: int | None = 1) -> Array:
    """Check a model's data, which may be an image. Nodes in the padding have none."""
    field = model if isinstance(model, GMRF) else model.field
    with working_in(slabs_of(field)):
        return as_data(_flattened(field, model.size, y, "y"), model.size, most_axes)


def per_row(field: GMRF, count: int, values: Any, name: str) -> Any:
    """Numbers for each pixel, as numbers for each node. The padding repeats the nearest."""
    return values if values is None else _flattened(field, count, values, name, repeat=True)


def with_times(field: GMRF, count: int, arguments: dict[str, Any], keep: bool = False) -> GMRF:
    """The field with a note of these rasters' times, which must agree, for later ones to match.

    Unless `keep`, the note of an earlier model is dropped.
    """
    if (placement := _placement_of(field, count)) is None or placement.copies == 1:
        return field
    noted = placement if keep else dataclasses.replace(placement, times=None)
    for name, values in arguments.items():
        if (times := _checked_times(noted, values, name)) is not None:
            noted = dataclasses.replace(noted, times=times)
    if noted.times is placement.times:
        return field
    return placed(copy.copy(field), *(noted if p is placement else p for p in field._placements))


def as_columns(field: GMRF, count: int, covariates: Any, header: ColumnNames | None = None) -> Any:
    """Rasters as a matrix, or as a table if they have names: a Dataset's, or those of its bands."""
    if not is_raster(covariates):
        return covariates
    grid, copies = _grid_of(field, count)
    if grid is not None and not (grid._axes and names_any(covariates, grid._axes)):
        grid = None
    if hasattr(covariates, "data_vars"):
        return _table_of(covariates, grid, copies, header)
    covariates = decoded(covariates, "covariates")
    if grid is None:
        if covariates.ndim == 2 and len(covariates) != count == covariates.shape[1]:
            covariates = covariates.T
        bands, matrix = covariates.dims[1:] * (covariates.ndim == 2), covariates
    elif copies > 1:
        raise TypeError(
            "In space and time, give covariates as a Dataset, or as a table with a row for each "
            "cell."
        )
    else:
        bands = [dim for dim in _other_dims(covariates, grid) if covariates.sizes[dim] > 1]
        matrix = grid._aligned(covariates, "covariates").reshape(-1, math.prod(grid._inner)).T
    names = covariates.indexes.get(bands[0]) if len(bands) == 1 else None
    if names is None or not names.is_unique:  # files of one band each all call it 1
        return matrix
    labels = [x if isinstance(x, str | int | float) else str(x) for x in names.tolist()]
    return require("pandas", "pandas").DataFrame(np.asarray(matrix), columns=labels)


def _table_of(dataset: Any, grid: Grid | None, copies: int, header: ColumnNames | None) -> Any:
    """A column for each variable. One that lacks a dimension is constant along it."""
    names = [name for name, x in dataset.data_vars.items() if not is_projection(name, x)]
    if header is not None and set(wanted := header.wanted()) <= set(names):
        names = wanted
    if not names:
        raise ValueError("covariates is a Dataset with no variable. Give it one, or pass None.")
    labels = [f"covariates[{name!r}]" for name in names]
    parts = [decoded(dataset[name], label) for name, label in zip(names, labels, strict=True)]
    axes = [dataset[axis.name] for axis in (grid and grid._axes) or () if axis.name in dataset.dims]
    parts = require("xarray", "xarray").broadcast(*parts, *axes)[: len(names)]
    if grid is None:
        columns = [np.asarray(part.squeeze() if part.ndim > 1 else part) for part in parts]
        fits = columns[0].ndim == 1
    else:
        pixels = math.prod(grid._inner)
        columns = [grid._aligned(part, "covariates").ravel() for part in parts]
        fits = len(columns[0]) in (pixels, copies * pixels)
        columns = [np.resize(column, copies * pixels) for column in columns]
    if not fits:
        raise ValueError(
            f"The variables of covariates have the dimensions {dict(parts[0].sizes)}, which are "
            "not the model's rows. Select those that are, or give a table with a row for each."
        )
    return require("pandas", "pandas").DataFrame(dict(zip(names, columns, strict=True)))


def with_padding(field: GMRF, count: int, matrix: Any) -> Any:
    """The same for a matrix with a row for each pixel."""
    grid, copies = _grid_of(field, count)
    if grid is None or not matrix.ndim or matrix.shape[0] == count:
        return matrix
    if matrix.shape[0] != copies * math.prod(grid._inner):
        return matrix
    with jax.ensure_compile_time_eval():
        return matrix[grid._nearest_pixels(copies)]


def _placement_of(field: GMRF, count: int) -> Placement | None:
    """That of the grid whose nodes, perhaps several times over, are so many rows."""
    grids = (p for p in field._placements if isinstance(p.domain, Grid))
    return next((p for p in grids if p.copies * p.domain.size == count), None)


def _grid_of(field: GMRF, count: int) -> tuple[Any, int]:
    """That grid or None, and how many times over."""
    placement = _placement_of(field, count)
    return (None, 1) if placement is None else (placement.domain, placement.copies)


def _other_dims(raster: Any, grid: Any) -> list:
    """Those that are neither the grid's axes, nor those axes stacked into one."""
    own = {axis.name for axis in grid._axes or ()}
    own |= {dim for name in own & set(raster.coords) for dim in raster[name].dims}
    return [dim for dim in raster.dims if dim not in own]


def _checked_times(placement: Any, raster: Any, name: str) -> np.ndarray | None:
    """A raster's labels for a field's copies, which must suit it, since they go by position."""
    grid, known = placement.domain, placement.times
    if placement.copies == 1 or not is_raster(raster):
        return None
    named = grid._axes and names_any(raster, grid._axes)
    dims = _other_dims(raster, grid) if named else list(raster.dims)[: -grid.ndim]
    labels = {dim: _labels_along(raster, dim) for dim in dims if dim in raster.coords}
    for dim, ticks in labels.items():
        if named and (steps := _steps_of(ticks)) is not None and not (steps > 0).all():
            raise ValueError(
                f"The axis {dim!r} of {name} does not increase, as the field's times do. Use "
                f"sortby({dim!r}), or pass plain values in the field's order."
            )
    # Any axes before the times hold replicates.
    dim = next((x for x in reversed(dims) if raster.sizes[x] == placement.copies), None)
    if (times := labels.get(dim)) is None:
        return None
    # Mere numbers, such as those of the months, cannot contradict dates.
    alike = known is not None and (times.dtype.kind in "iuf") == (known.dtype.kind in "iuf")
    if alike and not are_same(times, known):
        raise ValueError(
            f"The axis {dim!r} of {name} has {describe(times)}, which are not the times of the "
            f"model's other rasters: {describe(known)}. Select the same times; or, for a lag, "
            "relabel them with assign_coords."
        )
    if name == "y" and placement.steps is not None and (steps := _steps_of(times)) is not None:
        _warn_if_uneven(np.abs(steps), placement.steps, dim)
    return known if known is not None and times.dtype.kind in "iuf" else times


def _labels_along(raster: Any, dim: Any) -> np.ndarray:
    """In a type that a saved file can hold."""
    ticks = np.asarray(raster[dim])
    if (dates := as_dates(ticks, text=True)) is not None:
        return dates
    return ticks.astype(str) if ticks.dtype == object else ticks


def _steps_of(ticks: np.ndarray) -> np.ndarray | None:
    return np.diff(in_days(ticks).astype(float)) if ticks.dtype.kind in "iufmM" else None


def _warn_if_uneven(steps: np.ndarray, expected: np.ndarray, dim: Any) -> None:
    ratios = steps / expected
    if ratios.max() > _UNEVEN * ratios.min():
        warnings.warn(
            f"The axis {dim!r} of y has steps from {steps.min():.6g} to {steps.max():.6g}, which "
            "are not spaced as the field's times are. Give the field those times, or reindex y to "
            "even steps, with NaN where it has no data.",
            stacklevel=6,
        )


def _flattened(field: GMRF, count: int, values: Any, name: str, repeat: bool = False) -> Any:
    grid, copies = _grid_of(field, count)
    if grid is None:
        return values
    _checked_times(_placement_of(field, count), values, name)
    values = grid._aligned(values, name, None if repeat else np.nan)
    values, times = with_masks(values), (copies,) * (copies > 1)
    shape, pixels = np.shape(values), copies * math.prod(grid._inner)
    if not shape or shape[-1] == count:
        return values
    layouts = (*times, *grid._inner), (*times, *grid.shape), (pixels,)
    if (own := next((x for x in layouts if shape[-len(x) :] == x), None)) is None:
        padding = f", or {layouts[1]} with its padding" * any(grid.padding)
        raise ValueError(
            f"{name} has shape {shape}, but the model describes {count:,} values: one for each "
            f"node of its grid, whose shape is {layouts[0]}{padding}. Give such an image, or a "
            "flat vector; or give the model a design, such as grid.projector(points)."
        )
    if not (is_traced(values) or np.ma.isMaskedArray(values)):
        values = as_numbers(values, name)
    flat = values.reshape(*shape[: -len(own)], -1)
    if flat.shape[-1] == count:
        return flat
    if repeat:
        return flat[..., grid._nearest_pixels(copies)]
    if is_traced(flat):
        raise TypeError(f"The padding is a gap, which traced data cannot have. Close over {name}.")
    inside = grid.crop(np.arange(count).reshape(copies, grid.size)).ravel()
    whole = np.ma.masked_all((*flat.shape[:-1], count), flat.dtype)
    whole[..., inside] = flat
    return whole
