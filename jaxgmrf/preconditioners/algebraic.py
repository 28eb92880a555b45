"""Algebraic multigrid, for meshes, graphs and sparse matrices.

The interpolations are fixed. Each coarse matrix is read off the level above with coloured
vectors, inside compiled code, so the cycle follows the parameters with no host work.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._pytree import pytree
from jaxgmrf.operators import patterns
from jaxgmrf.operators.algebra import Gram, Product, Scaled, Sum, absolute_row_sums, terms_of
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.guide import Guide
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.scattered import Scattered
from jaxgmrf.operators.sparse import Sparse, filled
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.preconditioners.cycle import Hierarchy, Level, scalings
from jaxgmrf.preconditioners.hierarchy import WIDTH, Coarsening, hierarchy, is_long

#: A term that would multiply the entries by more than this is lumped.
_MAX_GROWTH = 3


class Plan(NamedTuple):
    """Which terms of a sum the hierarchy covers, and what it is made from."""

    kept: tuple[bool, ...]
    guide: Guide
    gram: bool
    own: Pattern
    pattern: Pattern

    def pays(self) -> bool:
        return is_long(self.guide, self.gram, self.own)

    def coarsenings(self, dtype: np.dtype) -> tuple[Coarsening, ...] | None:
        return hierarchy(self.guide, self.gram, self.own, self.pattern, dtype)


def plan_for(operator: Operator) -> Plan | None:
    """The plan for a plain operator, if a term has a sparse matrix to guide it."""
    terms = terms_of(operator)
    known = [term._pattern() if _is_explicit(term) else None for term in terms]
    candidates = [
        (guide, gram, own)
        for term, own in zip(terms, known, strict=True)
        for guide, gram in _guides(term, operator.shape[0])
        if own is not None
    ]
    if not candidates:
        return None
    guide, gram, own = max(candidates, key=lambda c: (c[0].ndim > 0, _entries(c[2])))
    kept = tuple(p is not None and _entries(p) <= _MAX_GROWTH * _entries(own) for p in known)
    pattern = functools.reduce(patterns.union, itertools.compress(known, kept))
    assert pattern is not None
    return Plan(kept, guide, gram, own, pattern)


@functools.lru_cache(maxsize=32)
def _entries(pattern: Pattern) -> int:
    return pattern.matrix().nnz


def _parts(operator: Operator) -> list[Operator]:
    """The operators that the algebra combines."""

    def is_part(node: Any) -> bool:
        combines = isinstance(node, Sum | Scaled | Product | Gram | Congruence)
        return isinstance(node, Operator) and not combines

    return [part for part in jax.tree.leaves(operator, is_part) if is_part(part)]


def _is_explicit(term: Operator) -> bool:
    """Whether the magnitudes of its leaves give a bound on those of its entries."""
    return all(isinstance(part, Sparse | Scattered | Diagonal | Stencil) for part in _parts(term))


def _guides(term: Operator, size: int) -> list[tuple[Guide, bool]]:
    return [
        (part.guide, not part._is_symmetric())
        for part in _parts(term)
        if isinstance(part, Sparse) and part.guide is not None and part.shape[1] == size
    ]


@pytree
class _GraphLevel(Level):
    matrix: Operator
    smoother: Array
    freedom: Array
    interpolation: Operator

    @classmethod
    def of(cls, matrix: Operator, interpolation: Operator) -> "_GraphLevel":
        ones = jnp.ones((matrix.shape[0], 1), matrix.dtype)
        absolute = absolute_row_sums(matrix)
        negative = (absolute - matrix._apply(ones)[:, 0]) / 2
        return cls(matrix, *scalings(absolute, negative), interpolation)

    def down(self, columns: Array) -> Array:
        return self.interpolation.T._apply(isolated(lambda: self.freedom * columns))

    def up(self, columns: Array) -> Array:
        return self.freedom * self.interpolation._apply(columns)


def graph_levels(
    operator: Operator, coarsenings: tuple[Coarsening, ...], others: Sequence[Operator]
) -> Hierarchy:
    """The levels of a positive definite operator that its plan covers, and `others` within that."""
    levels, carried = [], [others]
    for coarsening in coarsenings:
        levels.append(_GraphLevel.of(operator, coarsening.interpolation))
        operator = _galerkin(levels[-1], operator, coarsening)
        carried.append([_galerkin(levels[-1], other, coarsening) for other in carried[-1]])
    return Hierarchy(tuple(levels), operator._dense(), jnp.ones((), operator.dtype), carried)


def _galerkin(level: Level, matrix: Operator, coarsening: Coarsening) -> Operator:
    dtype, colours = level.smoother.dtype, coarsening.colours[:, None]

    def sums_of(first: Array) -> Array:
        indicators = isolated(lambda: (colours == first + jnp.arange(WIDTH)).astype(dtype))
        return level.coarse_product(matrix, indicators)

    sums = lax.map(sums_of, jnp.arange(0, coarsening.count, WIDTH)).swapaxes(0, 1)
    # Raising the diagonal by more than rounding keeps the level definite.
    own = jnp.arange(coarsening.count).reshape(-1, WIDTH) == colours[..., None]
    floor = jnp.finfo(dtype).tiny ** 0.5 * sums.max()
    lifted = sums + own * (32 * jnp.finfo(dtype).eps * sums + floor)
    return filled(coarsening.codes, lifted)
