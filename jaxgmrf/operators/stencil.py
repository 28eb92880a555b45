"""Operators that combine each node of a lattice with its neighbours at fixed offsets."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._checks import as_finite, as_shape, per_axis
from jaxgmrf._compile import jit
from jaxgmrf._devices import are_present, by_slabs, count_of
from jaxgmrf._pytree import is_traced, pytree, static
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import Lattice, Offset, StencilPattern
from jaxgmrf.operators.spectral import Spectral

_NARROW, _WIDE, _CACHE_BYTES = 9, 100, 6_000_000
#: A multigrid cycle spends much of its time on levels this large, so those are worth unrolling.
_BUSY_SIZE = 10_000
#: Weights are made within the loop that uses them. Made outside, each would be copied to memory.
Weights = Callable[[], Sequence[Array | float]]


def stencil(
    weights: Mapping[Any, Any], shape: Sequence[int], *, periodic: bool | Sequence[bool] = False
) -> Operator:
    """The operator `(Qx)[i] = Σ weights[offset][i] * x[i + offset]` on a grid in C order.

    Args:
        weights: for each offset, such as (0, -1), a number or an array shaped like the grid.
        shape: the number of nodes along each axis.
        periodic: whether axes wrap round, for all or for each. Otherwise x is zero outside.

    Returns:
        An (n, n) operator, for a grid of n nodes.

    Raises:
        ValueError: if an offset is not one integer for each axis, a weight has the wrong shape or
            is not finite, or no offset fits in the grid.

    Examples:
        >>> Q = jg.stencil({-1: -1.0, 0: 2.0, 1: -1.0}, (4,))
        >>> print(Q @ np.ones(4))  # only the ends lack a neighbour
        [1. 0. 0. 1.]
    """
    shape = as_shape(shape)
    wraps = tuple(map(bool, per_axis(periodic, len(shape), "periodic")))
    lattice = Lattice(shape, wraps, (1.0,) * len(shape))
    merged: dict[Offset, Array] = {}
    for offset, value in weights.items():
        steps, weight = np.atleast_1d(offset), as_finite(value, f"weights[{offset}]")
        if steps.shape != (len(shape),) or steps.dtype.kind != "i":
            raise ValueError(f"The offset {offset!r} must be {len(shape)} integers, one per axis.")
        if weight.shape not in ((), shape):
            raise ValueError(
                f"weights[{offset}] has shape {weight.shape}. Give a number, or shape {shape}."
            )
        for kept in StencilPattern.of(lattice, [tuple(steps)]).offsets:
            merged[kept] = merged[kept] + weight if kept in merged else weight
    if not merged:
        raise ValueError(f"weights has no offset that fits in a grid of shape {shape}.")
    pattern = StencilPattern.of(lattice, merged)
    if any(weight.ndim for weight in merged.values()):
        rows = [jnp.where(lattice.has_neighbour(o), merged[o], 0.0) for o in pattern.offsets]
        return Stencil(jnp.stack(rows).reshape(len(rows), -1), pattern)
    coefficients = jnp.stack([merged[offset] for offset in pattern.offsets])
    return Stencil(coefficients, pattern, _is_even(merged, lattice))


def apply_stencil(
    make_weights: Weights, offsets: Sequence[Offset], lattice: Lattice, columns: Array
) -> Array:
    """Σ weight * shifted columns; a weight is a scalar, or broadcasts to the lattice's shape."""
    halo, width = max(abs(offset[0]) for offset in offsets), columns.shape[1]
    # A last axis of length one would keep the CPU from using its vectors.
    values = columns.reshape(lattice.shape + (width,) * (width != 1))
    if not are_present(lattice.devices) or halo * count_of(lattice.devices) > lattice.shape[0]:
        if (width == 1 and len(offsets) <= _NARROW) or _streams(len(offsets), values):
            result = isolated(
                lambda: shifted_sum(make_weights(), offsets, lattice.periodic, values)
            )
        else:
            result = _padded_sum(make_weights(), offsets, lattice.periodic, values, True)
        return result.reshape(columns.shape)
    weights = make_weights()
    varies = [np.ndim(w) == len(lattice.shape) and np.shape(w)[0] > 1 for w in weights]
    slabs, shared = ([w for w, v in zip(weights, varies, strict=True) if v == k] for k in (1, 0))

    def local(rows: Array, _: Array, slabs: list, shared: list) -> Array:
        sources = iter(shared), iter(slabs)
        own = [next(sources[v]) for v in varies]
        return _padded_sum(own, offsets, lattice.periodic, rows, False)

    result = by_slabs(lattice.devices, local, values, halo, lattice.periodic[0], slabs, shared)
    return result.reshape(columns.shape)


def shifted_sum(
    weights: Sequence[Any], offsets: Sequence[Offset], periodic: tuple[bool, ...], values: Array
) -> Array:
    """The stencil's product with values in the lattice's shape, by tests at the edges."""
    if any(periodic):
        return _padded_sum(weights, offsets, periodic, values, True)
    return _weighted_sum(weights, [_shifted(values, offset) for offset in offsets], len(periodic))


def _padded_sum(
    weights: Sequence[Any],
    offsets: Sequence[Offset],
    periodic: tuple[bool, ...],
    values: Array,
    pad_first: bool,
) -> Array:
    reach, axes = np.abs(offsets).max(axis=0), len(periodic)
    for wraps, mode in ((True, "wrap"), (False, "constant")):
        widths = [int(r) * (p == wraps) for r, p in zip(reach, periodic, strict=True)]
        widths[0] *= pad_first
        if any(widths):
            values = jnp.pad(values, [(w, w) for w in (*widths, 0)[: values.ndim]], mode)
    ends = values.shape[:axes] - reach
    parts = [values[tuple(map(slice, reach + offset, ends + offset))] for offset in offsets]
    return _weighted_sum(weights, parts, axes)


def _weighted_sum(weights: Sequence[Any], parts: list[Array], axes: int) -> Array:
    if parts[0].ndim > axes:
        weights = [weight[..., None] if np.ndim(weight) else weight for weight in weights]
    return functools.reduce(jnp.add, (w * part for w, part in zip(weights, parts, strict=True)))


def _repeating(steps: np.ndarray, planes: int) -> np.ndarray | None:
    """The steps as several rows that differ by constants, if they are such."""
    if planes == 1 or len(steps) % planes:
        return None
    rows = steps.reshape(planes, -1)
    return rows if np.all(np.diff(rows) == np.diff(rows[0])) else None


def _by_planes(coefficients: Array, steps: np.ndarray, columns: Array) -> Array:
    """A loop over the planes of a box, which as one expression would take seconds to compile."""
    size, halo, inner = len(columns), np.abs(steps).max(), steps[0] - steps[0].min()
    wide = jnp.pad(columns, ((halo, halo), (0, 0)))

    def add_plane(total: Array, plane: tuple[Array, Array]) -> tuple[Array, None]:
        near = lax.dynamic_slice_in_dim(wide, plane[1], size + inner.max())
        terms = (plane[0][k][:, None] * near[step : step + size] for k, step in enumerate(inner))
        return functools.reduce(jnp.add, terms, total), None

    total = jnp.zeros(columns.shape, jnp.result_type(columns, coefficients))
    return lax.scan(add_plane, total, (coefficients, halo + steps.min(axis=1)))[0]


def _streams(count: int, values: Array) -> bool:
    """Whether memory sets the pace, so that tests at the edges cost less than a padded copy."""
    return count <= _NARROW and values.size * values.dtype.itemsize >= _CACHE_BYTES


def _shifted(values: Array, offset: Offset) -> Array:
    widths = [(-step, step, 0) for step in (*offset, 0)[: values.ndim]]
    return lax.pad(values, np.zeros((), values.dtype), widths)


@pytree
class Stencil(Operator):
    """`coefficients` has a row per offset: a scalar, or a value per node.

    Values per node must be zero where the offset leaves the lattice.
    """

    coefficients: Array
    pattern: StencilPattern = static()
    symmetric: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.lattice.size, self.pattern.lattice.size

    @jit  # a wide stencil is slow to trace, and is applied many times
    def _apply(self, columns: Array) -> Array:
        lattice, offsets = self.pattern.lattice, self.pattern.offsets
        if self.coefficients.ndim == 1:
            return apply_stencil(lambda: list(self.coefficients), offsets, lattice, columns)
        if not any(lattice.periodic):
            # Zero coefficients guard the edges, so one long row will do, and vectorises better.
            offsets = tuple((int(np.dot(offset, lattice.strides)),) for offset in offsets)
            lattice = Lattice((lattice.size,), (False,), (1.0,), lattice.devices)
        whole_line = lattice.periodic == (False,) and lattice.devices is None
        busy = lattice.size > _BUSY_SIZE and columns.dtype == np.float32
        if whole_line and len(offsets) > _WIDE and not busy:
            planes = len({offset[0] for offset in self.pattern.offsets})
            if (steps := _repeating(np.ravel(offsets), planes)) is not None:
                return _by_planes(self.coefficients.reshape(*steps.shape, -1), steps, columns)
        mirrors = self.symmetric and whole_line and _streams(len(offsets), columns)

        def weight(index: int) -> Array:
            step = offsets[index][0]
            if mirrors and step < 0 and offsets.count((step,)) == offsets.count((-step,)) == 1:
                # Reading each entry for its mirror image too nearly halves the traffic.
                return _shifted(weight(offsets.index((-step,))), (step,))
            return self.coefficients[index].reshape(lattice.shape)

        indices = range(len(offsets))
        return apply_stencil(lambda: list(map(weight, indices)), offsets, lattice, columns)

    def _is_symmetric(self) -> bool:
        return self.symmetric

    def _diagonal(self) -> Array:
        centre = self.pattern.centre
        if centre not in self.pattern.offsets:
            return jnp.zeros(self.shape[0], self.dtype)
        entries = self.coefficients[self.pattern.offsets.index(centre)]
        return jnp.broadcast_to(entries, self.shape[:1])

    def _pattern(self) -> StencilPattern:
        return self.pattern

    def _gram_spectrum(self) -> Spectral | None:
        """Waves pass through any filter that is the same at every node of a torus."""
        lattice, known = self.pattern.lattice, super()._gram_spectrum()
        if known is not None or self.coefficients.ndim > 1 or not all(lattice.periodic):
            return known
        places = tuple(np.transpose(self.pattern.offsets) % np.array(lattice.shape)[:, None])
        gains = jnp.fft.fftn(jnp.zeros(lattice.shape, self.dtype).at[places].add(self.coefficients))
        return Spectral(gains.real**2 + gains.imag**2, lattice.shape, ("fft",) * len(lattice.shape))

    def _dense(self) -> Array:
        (columns, inside), size = self.pattern.neighbours(), self.shape[0]
        entries = jnp.where(inside, self.coefficients.reshape(len(inside), -1), 0)
        return jnp.zeros(self.shape, self.dtype).at[np.arange(size), columns].add(entries)


def _is_even(weights: dict[Offset, Array], lattice: Lattice) -> bool:
    if is_traced(weights):
        return False
    values = {offset: float(weight) for offset, weight in weights.items()}
    opposites = (tuple(lattice.wrap(np.negative(offset)).tolist()) for offset in values)
    return list(values.values()) == [values.get(opposite) for opposite in opposites]
