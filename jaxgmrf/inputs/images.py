"""Images as the data of a model that has a row for each node of a grid."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgmrf._checks import as_numbers, with_masks
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.rasters import is_raster, names_any, require_rising
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inputs.data import as_data


def data_of(model: Any, y: Any, most_axes: int | None = 1) -> Array:
    """Check a model's data, which may be an image. Nodes in the padding have none."""
    field = model if isinstance(model, GMRF) else model.field
    return as_data(_flattened(field, model.size, y, "y"), model.size, most_axes)


def per_row(field: GMRF, count: int, values: Any, name: str) -> Any:
    """Numbers for each pixel, as numbers for each node. The padding repeats the nearest."""
    return values if values is None else _flattened(field, count, values, name, repeat=True)


def as_columns(field: GMRF, count: int, covariates: Any) -> Any:
    """A raster of one covariate, or of several along a further dimension, as a matrix."""
    grid, copies = _grid_of(field, count)
    if grid is None or not (grid._axes and is_raster(covariates)):
        return covariates
    if not names_any(covariates, grid._axes):
        return covariates
    if copies > 1:
        raise TypeError("In space and time, give covariates as a table with a row for each cell.")
    return grid._aligned(covariates, "covariates").reshape(-1, math.prod(grid._inner)).T


def with_padding(field: GMRF, count: int, matrix: Array) -> Array:
    """The same for a matrix with a row for each pixel."""
    grid, copies = _grid_of(field, count)
    if grid is None or not matrix.ndim or len(matrix) == count:
        return matrix
    if len(matrix) != copies * math.prod(grid._inner):
        return matrix
    with jax.ensure_compile_time_eval():
        return matrix[grid._nearest_pixels(copies)]


def _grid_of(field: GMRF, count: int) -> tuple[Grid | None, int]:
    """The one that so many rows are the nodes of, and how many times over."""
    for placement in field._placements:
        grid = placement.domain
        if isinstance(grid, Grid) and placement.copies * grid.size == count:
            return grid, placement.copies
    return None, 1


def _flattened(field: GMRF, count: int, values: Any, name: str, repeat: bool = False) -> Any:
    grid, copies = _grid_of(field, count)
    if grid is None:
        return values
    if is_raster(values) and grid._axes and copies > 1 and names_any(values, grid._axes):
        require_rising(values, grid._axes, name)
    values = grid._aligned(values, name)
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
