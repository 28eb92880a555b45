"""The operator C - ∇·H∇ on a grid, by finite differences.

The energy at a node is the mean of gᵀHg over its one-sided gradients g. So it is positive for any
H, reflecting edges need no special case, and H = I gives the grid's Laplacian.
"""

from __future__ import annotations

import collections
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf.fields.anisotropy import Lower
from jaxgmrf.operators.algebra import SideBySide
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.patterns import Lattice, Offset, StencilPattern
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.operators.structured import Factored

#: A linear function of the field at each node: a weight for each offset.
Row = dict[Offset, Any]


@pytree
class Circulant(Stencil):
    """A symmetric stencil that is the same at every node of a torus."""

    def _spectrum(self) -> Spectral:
        shape = self.pattern.lattice.shape
        waves = np.ix_(*(2 * np.pi * np.fft.fftfreq(length) for length in shape))
        # Counted from the row sum, since the terms cancel for smooth waves.
        values = self.coefficients.sum()
        for weight, offset in zip(self.coefficients, self.pattern.offsets, strict=True):
            phase = sum(jnp.asarray(w * k, self.dtype) for w, k in zip(waves, offset, strict=True))
            values = values - 2 * weight * jnp.sin(phase / 2) ** 2
        return Spectral(values, shape, ("fft",) * len(shape))


@functools.partial(jax.jit, static_argnames=("lattice", "boundary", "rooted"))
def diffusion(
    reaction: Array, lower: Lower, lattice: Lattice, boundary: tuple[str, ...], rooted: bool
) -> Operator:
    """For C = diag(`reaction`) and H = LLᵀ; with `rooted`, it knows a root."""
    reaction, lower = jax.tree.map(lambda x: x.reshape(lattice.shape * x.ndim), (reaction, lower))
    axes = range(len(lattice.shape))
    forward, backward = ([_difference(lattice, boundary, a, s) for a in axes] for s in (1, -1))
    central = [_blend((0.5, f), (0.5, b)) for f, b in zip(forward, backward, strict=True)]
    H = collections.defaultdict(list)
    for (a, i), (b, j) in itertools.product(lower, repeat=2):
        if i == j:
            H[a, b].append(lower[a, i] * lower[b, j])
    for a in axes:
        if boundary[a] == "dirichlet":  # a link to the outside has only one end here
            ends = 2 - _inside(lattice, a, 1) - _inside(lattice, a, -1)
            reaction = reaction + sum(H[a, a]) * ends / (2 * lattice.spacing[a] ** 2)

    entries: Row = collections.defaultdict(float, {(0,) * len(axes): reaction})
    for (a, b), terms in H.items():
        if a == b:
            _add_product(entries, sum(terms) / 2, forward[a], forward[a], lattice)
            _add_product(entries, sum(terms) / 2, backward[a], backward[a], lattice)
        else:
            _add_product(entries, sum(terms), central[a], central[b], lattice)
    dtype = jnp.result_type(float, *jax.tree.leaves((reaction, lower)))
    matrix = _as_stencil(entries, lattice, dtype, True)
    if not rooted or isinstance(matrix, Circulant):
        return matrix
    rows = [_blend(*((x, central[a]) for (a, j), x in lower.items() if j == b)) for b in axes]
    for a in axes:
        half = jnp.sqrt(jnp.asarray(sum(H[a, a]))) / 2
        rows.append(_blend((half, forward[a]), (-half, backward[a])))
    own = Diagonal(jnp.sqrt(jnp.broadcast_to(reaction, lattice.shape)).ravel(), lattice.size)
    blocks = (_as_stencil(row, lattice, dtype, False).T for row in rows)
    return Factored(matrix, SideBySide((own, *blocks)))


def _inside(lattice: Lattice, axis: int, step: int) -> Any:
    """One where a step along the axis leads to a node."""
    if lattice.periodic[axis]:
        return 1
    ends = np.arange(lattice.shape[axis]) + step
    others = [other for other in range(len(lattice.shape)) if other != axis]
    return jnp.asarray(np.expand_dims((ends >= 0) & (ends < len(ends)), others), jnp.int8)


def _difference(lattice: Lattice, boundary: tuple[str, ...], axis: int, step: int) -> Row:
    inside, slope = _inside(lattice, axis, step), step / lattice.spacing[axis]
    offset = tuple(step * (other == axis) for other in range(len(boundary)))
    own = 1 if boundary[axis] == "dirichlet" else inside
    return {offset: slope * inside, (0,) * len(boundary): -slope * own}


def _blend(*parts: tuple[Any, Row]) -> Row:
    total: Row = collections.defaultdict(float)
    for weight, row in parts:
        for offset, entry in row.items():
            total[offset] += weight * entry
    return total


def _add_product(entries: Row, weight: Any, left: Row, right: Row, lattice: Lattice) -> None:
    """Add the matrix of Σ weight × left(x) × right(x). What rolls round an edge is zero."""
    for (start, a), (end, b) in itertools.product(left.items(), right.items()):
        term = jnp.asarray(weight * a * b)
        moved = jnp.roll(term, start, range(term.ndim)) if term.ndim and any(start) else term
        entries[tuple(np.subtract(end, start).tolist())] += moved


def _as_stencil(entries: Row, lattice: Lattice, dtype: np.dtype, symmetric: bool) -> Stencil:
    merged: Row = collections.defaultdict(float)
    for offset, entry in entries.items():
        for kept in StencilPattern.of(lattice, [offset]).offsets:
            merged[kept] += entry
    pattern = StencilPattern.of(lattice, merged)
    rows = [jnp.asarray(merged[offset], dtype) for offset in pattern.offsets]
    if symmetric and all(lattice.periodic) and not any(row.ndim for row in rows):
        return Circulant(jnp.stack(rows), pattern, True)
    rows = [jnp.broadcast_to(row, lattice.shape).ravel() for row in rows]
    return Stencil(jnp.stack(rows), pattern, symmetric)
