"""The null space of a Kronecker product, kept as Kronecker products itself.

With null spaces U₁ and U₂, it is spanned by U₁ ⊗ I and V₁ ⊗ U₂, where V₁ is the rest of the first
factor's space. The smaller factor is the one that is split, since its V is dense.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from jaxgmrf._pytree import constant, is_traced
from jaxgmrf.operators.algebra import Kronecker, SideBySide
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Dense, Diagonal
from jaxgmrf.operators.subspace import NullSpace


class _Directions(NamedTuple):
    """Orthonormal columns, with a node of its own for each."""

    basis: Operator
    nodes: np.ndarray


def product_null_space(outer: Operator, inner: Operator) -> NullSpace | None:
    """All its directions are constraints, even those that are flat in a factor."""
    factors, dtype = (outer, inner), np.result_type(outer.dtype, inner.dtype)
    if not any(nulls := [factor._null_space() for factor in factors]):
        return None
    if is_traced(nulls):
        raise TypeError(
            "A factor's null space must be fixed, but is traced. Build the factors inside the "
            "transformed function."
        )
    sizes = [factor.shape[0] for factor in factors]
    own = {k: _held(null) for k, null in enumerate(nulls) if null}
    whole = [_Directions(Diagonal(constant(np.ones((), dtype)), n), np.arange(n)) for n in sizes]
    first, *others = sorted(own, key=sizes.__getitem__)
    blocks = [[own[k] if k == first else whole[k] for k in (0, 1)]]
    if others:
        blocks.append([_complement(own[k]) if k == first else own[k] for k in (0, 1)])
    parts = tuple(Kronecker(a.basis, b.basis) for a, b in blocks)
    pivots = np.concatenate([np.add.outer(a.nodes * sizes[1], b.nodes).ravel() for a, b in blocks])
    pins = [
        np.zeros(size) if null is None or null.pins is None else np.asarray(null.pins)
        for null, size in zip(nulls, sizes, strict=True)
    ]
    return NullSpace(
        SideBySide(parts),
        constant(pivots.astype(np.int32)),
        constant(np.zeros((sizes[0] * sizes[1], 0), dtype)),
        constant(np.maximum.outer(*pins).ravel().astype(dtype)),
    )


def _held(null: NullSpace) -> _Directions:
    """Their nodes are the pinned ones, as far as there are any."""
    pins = np.zeros(null.shape[0]) if null.pins is None else np.asarray(null.pins)
    if not null.flat.shape[1] and (not pins.any() or pins[np.asarray(null.pivots)].all()):
        return _Directions(null.fixed, np.asarray(null.pivots, np.int64))
    fixed = [_written_out(null.fixed)] if null.fixed.shape[1] else []
    basis = Dense(constant(np.hstack([*fixed, np.asarray(null.flat)])))
    return _Directions(basis, np.argsort(pins == 0, kind="stable")[: null.dimension])


def _complement(directions: _Directions) -> _Directions:
    basis = _written_out(directions.basis)
    rest = scipy.linalg.qr(basis)[0][:, basis.shape[1] :]
    return _Directions(Dense(constant(rest)), np.delete(np.arange(len(basis)), directions.nodes))


def _written_out(basis: Operator) -> np.ndarray:
    with jax.core.eval_context():
        return np.asarray(basis._dense())
