"""Pad a model's observations to one of a few sizes, so that other points need no compiling."""

import copy
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._devices import Devices
from jaxgmrf._pytree import assign, constant, is_traced
from jaxgmrf.operators import patterns
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.facts import is_given_by_covariance
from jaxgmrf.operators.patterns import DiagonalPattern, StencilPattern
from jaxgmrf.operators.scattered import Scattered
from jaxgmrf.operators.sparse import Sparse
from jaxgmrf.routes.cholesky import pattern_of_factor

Model = TypeVar("Model", bound=Any)

#: Doublings that keep clear of round numbers, near which two data sets would fall on both sides.
_SIZES = tuple(88 * 2**power for power in range(9))
#: With more nodes than this, or more rows than the last size, running outweighs compiling.
_MOST_NODES = 200_000
#: The corners of a cell in three dimensions.
_LONGEST_ROW = 8


def padded(model: Model, y: Array) -> tuple[Model, Array]:
    """The same model and data with further rows that are missing, where that is of use."""
    if is_traced(y) or (design := _scattered(model.A, model.field.precision)) is None:
        return model, y
    count = design.shape[0]
    if (own := model._per_observation(lambda x: _extended(x, count, 0, mode="edge"))) is None:
        return model, y
    if model.covariates is not None:
        own["covariates"] = _extended(model.covariates, count, 0)
    y = _extended(y, count, -1, constant_values=np.nan)
    return assign(copy.copy(model), A=design, **own), y


def in_slabs(precision: Operator) -> Devices:
    """The devices that share the field's grid, if several do."""
    pattern = pattern_of_factor(precision) if jax.device_count() > 1 else None
    return pattern.lattice.devices if isinstance(pattern, StencilPattern) else None


def _scattered(design: Operator, precision: Operator) -> Scattered | None:
    if not isinstance(design, Sparse) or is_traced(design) or design.longest_row > _LONGEST_ROW:
        return None
    rows, nodes = design.shape
    small, devices = rows < _SIZES[-1] and nodes <= _MOST_NODES, in_slabs(precision)
    if not (small or devices) or is_given_by_covariance(precision):
        return None
    if (cover := design._gram_pattern()) is None:
        return None
    own = pattern_of_factor(precision)
    if isinstance(own, StencilPattern) and not isinstance(cover, DiagonalPattern):
        cover = patterns.on_lattice(cover, own.lattice)
    elif not isinstance(cover, DiagonalPattern):
        cover = own if patterns.union(own, cover) == own else None
    count = next((size for size in _SIZES if size > rows), rows)
    return None if cover is None else Scattered.of(design, count, cover, devices)


def _extended(array: Array, count: int, axis: int, **filling: Any) -> Array:
    """The array, padded at the end of an axis to that length. A single number stays as it is."""
    if not array.ndim or array.shape[axis] == count:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, count - array.shape[axis]
    if is_traced(array) or jax.typeof(array).weak_type:
        with jax.ensure_compile_time_eval():
            return jnp.pad(array, widths, **filling)
    return constant(np.pad(np.asarray(array), widths, **filling))
