"""Moving vectors between a lattice and one with about half the nodes along some axes.

Each pair of fine nodes is interpolated linearly from the coarse nodes on either side. Repeated,
this gives quadratic splines, which are smooth enough for fourth-order operators. An axis with
ends gets a coarse node beyond each, so that no boundary condition has to be assumed.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._devices import count_of, split_along
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import Lattice, StencilPattern

_SHORTEST_AXIS = 5
#: A level with fewer rows than this for each device is held whole by all.
_THINNEST_SLAB = 8
#: Axes spaced wider than this multiple of the finest couple weakly, and wait their turn.
_ANISOTROPY = 1.5


def can_coarsen(lattice: Lattice) -> bool:
    """Whether any axis is long enough to shrink."""
    return max(lattice.shape) >= _SHORTEST_AXIS


@functools.lru_cache(maxsize=64)
def coarser_pattern(pattern: StencilPattern) -> StencilPattern:
    """The lattice below, with the offsets that a Galerkin operator on it can have."""
    lattice = pattern.lattice
    axes = [axis for axis, length in enumerate(lattice.shape) if length >= _SHORTEST_AXIS]
    finest = min(lattice.spacing[axis] for axis in axes)
    shape, spacing, reach = list(lattice.shape), list(lattice.spacing), list(pattern.reach)
    for axis in axes:
        if spacing[axis] <= _ANISOTROPY * finest:
            periodic, odd = lattice.periodic[axis], shape[axis] % 2
            reach[axis] = (reach[axis] + 3 + periodic * odd) // 2
            shape[axis] = (shape[axis] + 1) // 2 + (not periodic)
            spacing[axis] *= 2
    offsets = itertools.product(*(range(-r, r + 1) for r in reach))
    slabs = count_of(lattice.devices)
    divides = shape[0] >= _THINNEST_SLAB * slabs and not (lattice.periodic[0] and shape[0] % slabs)
    if divides:
        shape[0] += -shape[0] % slabs  # spare nodes, which nothing is interpolated from
    devices = lattice.devices if divides else None
    return StencilPattern.of(
        Lattice(tuple(shape), lattice.periodic, tuple(spacing), devices), offsets
    )


def prolong(columns: Array, coarse: Lattice, fine: Lattice) -> Array:
    """Interpolate from the coarse lattice to the fine one."""
    values = columns.reshape(*coarse.shape, -1)
    for axis in reversed(_coarsened_axes(coarse, fine)):
        if fine.periodic[axis]:
            values = _pad(values, axis, (0, 1), "wrap")
        pairs = isolated(functools.partial(_interpolate, values, axis))
        values = pairs.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
        values = lax.slice_in_dim(values, 0, fine.shape[axis], axis=axis)
    return split_along(values.reshape(fine.size, -1), fine.devices)


def _interpolate(values: Array, axis: int) -> Array:
    rows = values.reshape(math.prod(values.shape[:axis]), values.shape[axis], 1, -1)
    share = np.array([[0.75], [0.25]], values.dtype)
    return share * rows[:, :-1] + (1 - share) * rows[:, 1:]


def restrict(columns: Array, coarse: Lattice, fine: Lattice) -> Array:
    """The transpose of `prolong`."""
    values = columns.reshape(*fine.shape, -1)
    for axis in _coarsened_axes(coarse, fine):
        odd = fine.shape[axis] % 2
        if fine.periodic[axis]:
            values = _pad(_pad(values, axis, (0, odd), "constant"), axis, (2, 0), "wrap")
        else:
            values = _pad(values, axis, (2, 2 * coarse.shape[axis] - fine.shape[axis]), "constant")
        stop = 2 * coarse.shape[axis] - 1
        a, b, c, d = (lax.slice_in_dim(values, i, i + stop, 2, axis) for i in range(4))
        values = 0.25 * (a + d) + 0.75 * (b + c)
    return split_along(values.reshape(coarse.size, -1), coarse.devices)


def _coarsened_axes(coarse: Lattice, fine: Lattice) -> list[int]:
    return [axis for axis, length in enumerate(fine.shape) if coarse.shape[axis] != length]


def _pad(values: Array, axis: int, widths: tuple[int, int], mode: str) -> Array:
    return jnp.pad(values, [widths if i == axis else (0, 0) for i in range(values.ndim)], mode)
