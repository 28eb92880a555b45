"""The operator C - ∇·H∇ on a grid, by finite differences.

The energy at a node is the mean of gᵀHg over its one-sided gradients g. So it is positive for any
H, reflecting edges need no special case, and H = I gives the grid's Laplacian.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import jit_with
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

    #: Kept apart, since it may be far smaller than the rounding errors of the coefficients.
    row_sum: Array = dataclasses.field(kw_only=True)

    def _spectrum(self) -> Spectral:
        shape = self.pattern.lattice.shape
        waves = np.ix_(*(2 * np.pi * np.fft.fftfreq(length) for length in shape))
        # Counted from the row sum, since the terms cancel for smooth waves.
        values = self.row_sum
        for weight, offset in zip(self.coefficients, self.pattern.offsets, strict=True):
            phase = sum(jnp.asarray(w * k, self.dtype) for w, k in zip(waves, offset, strict=True))
            values = values - 2 * weight * jnp.sin(phase / 2) ** 2
        return Spectral(values, shape, ("fft",) * len(shape))


@jit_with("lattice", "boundary", "rooted")
def diffusion(
    reaction: Array,
    lower: Lower,
    lattice: Lattice,
    boundary: tuple[str, ...],
    rooted: bool,
    conductance: Array | None,
) -> Operator:
    """For C = diag(`reaction`) and H = LLᵀ; with `rooted`, it knows a root.

    A `conductance` for each node multiplies H, and may jump.
    """
    reaction, lower = jax.tree.map(lambda x: x.reshape(lattice.shape * x.ndim), (reaction, lower))
    dtype, axes = jnp.result_type(float, reaction, *lower.values()), range(len(boundary))
    H: Lower = collections.defaultdict(float)  # type: ignore[arg-type]
    for (a, i), (b, j) in itertools.product(lower, repeat=2):
        if i == j:
            H[a, b] += lower[a, i] * lower[b, j]
    conductance = None if conductance is None else conductance.reshape(lattice.shape)
    if conductance is not None or any(entry.ndim for entry in H.values()):
        entries = _entries(reaction, H, lattice, boundary, jnp, conductance)
        matrix = _as_stencil(entries, lattice, dtype, True)
    else:
        matrix = _uniform(reaction, H, lattice, boundary, dtype)
    if not rooted or isinstance(matrix, Circulant):
        return matrix
    assert conductance is None
    forward, backward, central = _differences(lattice, boundary)
    rows = [_blend(*((x, central[a]) for (a, j), x in lower.items() if j == b)) for b in axes]
    for a in axes:
        half = jnp.sqrt(H[a, a]) / 2
        rows.append(_blend((half, forward[a]), (-half, backward[a])))
    own = jnp.broadcast_to(reaction + _outside(H, lattice, boundary), lattice.shape)
    blocks = (_as_stencil(row, lattice, dtype, False).T for row in rows)
    return Factored(
        matrix, SideBySide((Diagonal(jnp.sqrt(own).astype(dtype).ravel(), lattice.size), *blocks))
    )


def _entries(
    reaction: Any,
    H: dict,
    lattice: Lattice,
    boundary: tuple[str, ...],
    xp: Any,
    conductance: Array | None = None,
) -> Row:
    """The matrix's weight for each offset, as arrays of the library `xp`."""
    forward, backward, central = _differences(lattice, boundary, conductance)
    entries: Row = collections.defaultdict(float)
    outside = _outside(H, lattice, boundary) * (1 if conductance is None else conductance)
    entries[(0,) * len(boundary)] = reaction + outside
    for (a, b), weight in H.items():
        one_sided = [(weight / 2, side[a], side[a]) for side in (forward, backward)]
        for share, left, right in one_sided if a == b else [(weight, central[a], central[b])]:
            for (start, u), (end, v) in itertools.product(left.items(), right.items()):
                term = xp.asarray(share * u * v)
                if term.ndim and any(start):  # what rolls round an edge is zero
                    term = xp.roll(term, start, tuple(range(term.ndim)))
                offset = tuple(np.subtract(end, start).tolist())
                entries[offset] = entries[offset] + term
    return entries


def _uniform(
    reaction: Array, H: Lower, lattice: Lattice, boundary: tuple[str, ...], dtype: np.dtype
) -> Stencil:
    """With one H for all nodes, a tiny lattice on the host shows every kind of edge."""
    shape = tuple(min(length, 3) for length in lattice.shape)
    tiny = dataclasses.replace(lattice, shape=shape)
    parts = [_merged(_entries(0.0, {place: 1.0}, tiny, boundary, np), lattice) for place in H]
    pattern = StencilPattern.of(lattice, itertools.chain.from_iterable(parts))
    basis = [[np.broadcast_to(part[o], shape) for o in pattern.offsets] for part in parts]
    weights = jnp.stack(list(H.values())).astype(dtype)
    rows = jnp.tensordot(weights, np.array(basis, dtype), 1, precision="highest")
    centre = np.array([offset == pattern.centre for offset in pattern.offsets], dtype)
    if all(lattice.periodic) and not reaction.ndim:
        coefficients = rows.reshape(len(rows), -1)[:, 0] + centre * reaction
        return Circulant(coefficients, pattern, True, row_sum=reaction.astype(dtype))
    for axis, length in enumerate(lattice.shape, 1):
        if length > 3:
            kinds = np.repeat(np.eye(3, dtype=dtype), [1, length - 2, 1], axis=1)
            rows = jnp.moveaxis(
                jnp.tensordot(rows, kinds, (axis, 0), precision="highest"), -1, axis
            )
    return Stencil(rows.reshape(len(rows), -1) + centre[:, None] * reaction.ravel(), pattern, True)


def _outside(H: dict, lattice: Lattice, boundary: tuple[str, ...]) -> Any:
    """The other half of the links that leave a Dirichlet edge, since they have only one end."""
    return sum(
        H[a, a] * (2 - _inside(lattice, a, 1) - _inside(lattice, a, -1)) / (2 * step**2)
        for a, step in enumerate(lattice.spacing)
        if boundary[a] == "dirichlet" and (a, a) in H
    )


def _inside(lattice: Lattice, axis: int, step: int) -> Any:
    """One where a step along the axis leads to a node."""
    if lattice.periodic[axis]:
        return 1
    ends = np.arange(lattice.shape[axis]) + step
    others = [other for other in range(len(lattice.shape)) if other != axis]
    return np.expand_dims((ends >= 0) & (ends < len(ends)), others).astype(float)


def _differences(
    lattice: Lattice, boundary: tuple[str, ...], conductance: Array | None = None
) -> tuple[list[Row], ...]:
    """The forward, backward and central differences along each axis."""
    axes = range(len(boundary))
    forward, backward = (
        [_difference(lattice, boundary, a, s, conductance) for a in axes] for s in (1, -1)
    )
    return forward, backward, [_blend((0.5, forward[a]), (0.5, backward[a])) for a in axes]


def _difference(
    lattice: Lattice, boundary: tuple[str, ...], axis: int, step: int, conductance: Array | None
) -> Row:
    inside, slope = _inside(lattice, axis, step), step / lattice.spacing[axis]
    if conductance is not None:
        # Two half cells in series. A plain mean would let the field through a thin wall.
        beyond = jnp.where(inside, jnp.roll(conductance, -step, axis), conductance)
        slope = slope * jnp.sqrt(2 / (1 / conductance + 1 / beyond))  # type: ignore[assignment]
    offset = tuple(step * (other == axis) for other in range(len(boundary)))
    own = 1 if boundary[axis] == "dirichlet" else inside
    return {offset: slope * inside, (0,) * len(boundary): -slope * own}


def _blend(*parts: tuple[Any, Row]) -> Row:
    total: Row = collections.defaultdict(float)
    for weight, row in parts:
        for offset, entry in row.items():
            total[offset] = total[offset] + weight * entry
    return total


def _merged(entries: Row, lattice: Lattice) -> Row:
    """Short axes make some offsets the same, and others lead nowhere."""
    merged: Row = collections.defaultdict(float)
    for offset, entry in entries.items():
        for kept in StencilPattern.of(lattice, [offset]).offsets:
            merged[kept] = merged[kept] + entry
    return merged


def _as_stencil(entries: Row, lattice: Lattice, dtype: np.dtype, symmetric: bool) -> Stencil:
    merged = _merged(entries, lattice)
    pattern = StencilPattern.of(lattice, merged)
    rows = [jnp.broadcast_to(merged[o], lattice.shape).astype(dtype) for o in pattern.offsets]
    return Stencil(jnp.stack(rows).reshape(len(rows), -1), pattern, symmetric)
