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

from jaxgmrf._devices import are_present, by_slabs, count_of, split_along
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import Lattice, StencilPattern
from jaxgmrf.preconditioners.resampling import ANISOTROPY

_SHORTEST_AXIS = 5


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
        if spacing[axis] <= ANISOTROPY * finest:
            periodic, odd = lattice.periodic[axis], shape[axis] % 2
            reach[axis] = (reach[axis] + 3 + periodic * odd) // 2
            shape[axis] = (shape[axis] + 1) // 2 + (not periodic)
            spacing[axis] *= 2
    offsets = itertools.product(*(range(-r, r + 1) for r in reach))
    slabs, devices = count_of(lattice.devices), None
    # A slab must be as thick as its halo. Below that, every device holds the level whole.
    if shape[0] >= (2 * slabs + 4) * slabs and not (lattice.periodic[0] and shape[0] % slabs):
        shape[0] += -shape[0] % slabs  # spare nodes, which nothing is interpolated from
        devices = lattice.devices
    return StencilPattern.of(
        Lattice(tuple(shape), lattice.periodic, tuple(spacing), devices), offsets
    )


def prolong(columns: Array, coarse: Lattice, fine: Lattice) -> Array:
    """Interpolate from the coarse lattice to the fine one."""
    values, axes = columns.reshape(*coarse.shape, -1), _coarsened_axes(coarse, fine)
    if not are_present(fine.devices):
        return _prolong(values, axes, fine).reshape(fine.size, -1)

    def from_whole(numbers: Array, _: Array, __: tuple, whole: Array) -> Array:
        sources, shares = _sources(numbers, coarse, 0 in axes, whole)
        return _prolong((shares * whole[sources]).sum(0), [axis for axis in axes if axis], fine)

    if not are_present(coarse.devices):
        numbers = jnp.arange(fine.shape[0])
        return by_slabs(fine.devices, from_whole, numbers, 0, False, (), values).reshape(
            fine.size, -1
        )
    thick, thin, halo = _slabs(coarse, fine)

    def local(rows: Array, place: Array, *_: tuple) -> Array:
        if 0 in axes:
            start = place * (thick - 2 * thin) + 2 * halo
            rows = lax.dynamic_slice_in_dim(_interpolate(rows, 0), start, thick)
        return _prolong(rows, [axis for axis in axes if axis], fine)

    return by_slabs(fine.devices, local, values, halo, fine.periodic[0]).reshape(fine.size, -1)


def _sources(numbers: Array, coarse: Lattice, shrinks: bool, like: Array) -> tuple[Array, Array]:
    """For these fine rows of the first axis, the two coarse rows of each, and their shares."""
    first = numbers // 2 if shrinks else numbers
    share = jnp.where(numbers % 2, 0.25, 0.75) if shrinks else jnp.ones(len(numbers))
    shares = jnp.stack([share, 1 - share]).astype(like.dtype)
    sources = jnp.stack([first, first + 1]) % coarse.shape[0]
    return sources, shares.reshape(*shares.shape, *[1] * (like.ndim - 1))


def _prolong(values: Array, axes: list[int], fine: Lattice) -> Array:
    for axis in reversed(axes):
        if fine.periodic[axis]:
            values = _pad(values, axis, (0, 1), "wrap")
        values = lax.slice_in_dim(_interpolate(values, axis), 0, fine.shape[axis], axis=axis)
    return values


def _interpolate(values: Array, axis: int) -> Array:
    rows = values.reshape(math.prod(values.shape[:axis]), values.shape[axis], 1, -1)
    share = np.array([[0.75], [0.25]], values.dtype)
    pairs = isolated(lambda: share * rows[:, :-1] + (1 - share) * rows[:, 1:])
    return pairs.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])


def restrict(columns: Array, coarse: Lattice, fine: Lattice) -> Array:
    """The transpose of `prolong`."""
    values, axes = columns.reshape(*fine.shape, -1), _coarsened_axes(coarse, fine)
    if not are_present(fine.devices):
        return _restrict(values, axes, coarse, fine).reshape(coarse.size, -1)

    def to_whole(rows: Array, place: Array, *_: tuple) -> Array:
        rows = _restrict(rows, [axis for axis in axes if axis], coarse, fine)
        numbers = place * len(rows) + jnp.arange(len(rows))
        sources, shares = _sources(numbers, coarse, 0 in axes, rows)
        whole = jnp.zeros((coarse.shape[0], *rows.shape[1:]), rows.dtype)
        return whole.at[sources].add(shares * rows)[None]

    if not are_present(coarse.devices):
        total = by_slabs(fine.devices, to_whole, values, 0, False).sum(axis=0)
        return split_along(total, fine.devices, None).reshape(coarse.size, -1)
    thick, thin, halo = _slabs(coarse, fine)

    def local(rows: Array, place: Array, *_: tuple) -> Array:
        if 0 in axes:
            start = place * (2 * thin - thick) + halo - 2
            rows = _average(lax.dynamic_slice_in_dim(rows, start, 2 * thin + 2), 0)
        return _restrict(rows, [axis for axis in axes if axis], coarse, fine)

    return by_slabs(fine.devices, local, values, halo, fine.periodic[0]).reshape(coarse.size, -1)


def _restrict(values: Array, axes: list[int], coarse: Lattice, fine: Lattice) -> Array:
    for axis in axes:
        odd = fine.shape[axis] % 2
        if fine.periodic[axis]:
            values = _pad(_pad(values, axis, (0, odd), "constant"), axis, (2, 0), "wrap")
        else:
            values = _pad(values, axis, (2, 2 * coarse.shape[axis] - fine.shape[axis]), "constant")
        values = _average(values, axis)
    return values


def _average(padded: Array, axis: int) -> Array:
    stop = padded.shape[axis] - 3
    a, b, c, d = (lax.slice_in_dim(padded, i, i + stop, 2, axis) for i in range(4))
    return 0.25 * (a + d) + 0.75 * (b + c)


def _slabs(coarse: Lattice, fine: Lattice) -> tuple[int, int, int]:
    """A device's fine and coarse rows, and a halo that covers how far those can be out of step."""
    count, coarsened = count_of(fine.devices), coarse.shape[0] != fine.shape[0]
    halo = coarsened * (2 * coarse.shape[0] - fine.shape[0] + 2)
    return fine.shape[0] // count, coarse.shape[0] // count, halo


def _coarsened_axes(coarse: Lattice, fine: Lattice) -> list[int]:
    return [axis for axis, length in enumerate(fine.shape) if coarse.shape[axis] != length]


def _pad(values: Array, axis: int, widths: tuple[int, int], mode: str) -> Array:
    return jnp.pad(values, [widths if i == axis else (0, 0) for i in range(values.ndim)], mode)
