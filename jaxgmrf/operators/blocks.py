"""The precisions of independent fields taken together, and of separable ones."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular

from jaxgmrf._checks import nan_unless
from jaxgmrf._host import precomputed, xp
from jaxgmrf._pytree import constant, pytree
from jaxgmrf.operators.algebra import Kronecker, all_known, split_rows
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.operators.factorisation import cholesky
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import BlockPattern, Pattern
from jaxgmrf.operators.spectral import direct_inverse_root
from jaxgmrf.operators.subspace import NullSpace


@pytree
class BlockDiagonal(Operator):
    """Blocks, square or not, along the diagonal."""

    blocks: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = zip(*(block.shape for block in self.blocks), strict=True)
        return sum(rows), sum(columns)

    def _apply(self, columns: Array) -> Array:
        pieces = zip(self.blocks, split_rows(columns, self.blocks), strict=True)
        return jnp.vstack([isolated(functools.partial(block._apply, x)) for block, x in pieces])

    def _transpose(self) -> Operator:
        return BlockDiagonal(tuple(block.T for block in self.blocks))

    def _is_symmetric(self) -> bool:
        return all(block._is_symmetric() for block in self.blocks)

    def _diagonal(self) -> Array | None:
        diagonals = all_known(block._diagonal() for block in self.blocks)
        return None if diagonals is None else jnp.concatenate(diagonals)

    def _pattern(self) -> Pattern | None:
        known = all_known(block._pattern() for block in self.blocks)
        return None if known is None else BlockPattern(tuple(known))

    def _root(self) -> Operator | None:
        roots = all_known(map(_root, self.blocks))
        return None if roots is None else BlockDiagonal(tuple(roots))

    def _inverse_root(self) -> Operator | None:
        roots = all_known(map(_inverse_root, self.blocks))
        return None if roots is None else BlockDiagonal(tuple(roots))

    def _dense(self) -> Array:
        return block_diag(*(block._dense() for block in self.blocks))


@pytree
class Separable(Kronecker):
    """A Kronecker product of two matrices that are positive definite outside any null space."""

    def _root(self) -> Operator | None:
        roots = all_known([_root(self.outer), _root(self.inner)])
        return None if roots is None else Kronecker(*roots)

    def _inverse_root(self) -> Operator | None:
        roots = all_known([_inverse_root(self.outer), _inverse_root(self.inner)])
        return None if roots is None else Kronecker(*roots)

    def _dense(self) -> Array:
        return jnp.kron(self.outer._dense(), self.inner._dense())


def _root(part: Operator) -> Operator | None:
    """A small part has a root whatever its form, so it need not deny one to the whole."""
    if (root := part._root()) is not None or part.shape[0] > DENSE_LIMIT:
        return root
    matrix = part._dense()
    # A lift at the level of rounding lets a semidefinite part be factorised.
    largest = lax.stop_gradient(matrix).max()
    lift = (part._null_space() is not None) * 100 * jnp.finfo(matrix.dtype).eps * largest
    return Dense(jnp.linalg.cholesky(matrix + lift * jnp.eye(len(matrix), dtype=matrix.dtype)))


def _inverse_root(part: Operator) -> Operator | None:
    root = direct_inverse_root(part)
    if root is not None or part.shape[0] > DENSE_LIMIT or part._null_space() is not None:
        return root
    lower, definite = cholesky(part)
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return Dense(nan_unless(definite, solve_triangular(lower, identity, trans="T", lower=True)))


def joint_null_space(precisions: Sequence[Operator], dtype: Any) -> NullSpace | None:
    """That of independent fields, with their nodes one after another."""
    nulls = [precision._null_space() for precision in precisions]
    if not any(nulls):
        return None
    sizes = [precision.shape[0] for precision in precisions]
    parts = [null or _no_null_space(size, dtype) for null, size in zip(nulls, sizes, strict=True)]
    edges = list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))

    def join(pivots: list, flat: list, pins: list) -> tuple:
        margins = [((start, sum(sizes) - end), (0, 0)) for start, end in edges]
        return (
            xp.concatenate([own + start for own, (start, _) in zip(pivots, edges, strict=True)]),
            xp.hstack(list(map(xp.pad, flat, margins))),
            xp.concatenate(pins),
        )

    # Pins that are all zero still say that the matrix is singular, as a constrained block is.
    pins = [np.zeros(x.shape[0], dtype) if x.pins is None else x.pins for x in parts]
    arrays = precomputed(join, [x.pivots for x in parts], [x.flat for x in parts], pins)
    return NullSpace(BlockDiagonal(tuple(part.fixed for part in parts)), *arrays)


def _no_null_space(size: int, dtype: Any) -> NullSpace:
    nothing = constant(np.zeros((size, 0), dtype))
    return NullSpace(Dense(nothing), constant(np.zeros(0, np.int32)), nothing, None)
