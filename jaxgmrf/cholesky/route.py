"""Exact answers about a sparse positive definite operator, from its Cholesky factor.

On a subspace, the matrix that is factorised is M = Q + EEᵀ, where E pins a few nodes. Conditioning
on the null space, and taking the pins out again, are then changes of low rank to M⁻¹.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxgmrf._checks import nan_unless, require_memory
from jaxgmrf._compile import jit, jit_with
from jaxgmrf._derivatives import custom_jvp
from jaxgmrf._pytree import is_traced, pytree
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.cholesky import fronts
from jaxgmrf.cholesky.fronts import Factor
from jaxgmrf.cholesky.plan import Plan, plan_for
from jaxgmrf.krylov.cg import ROUNDING_LIMIT
from jaxgmrf.krylov.columns import fixed_noise
from jaxgmrf.operators import patterns
from jaxgmrf.operators.algebra import Gram
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.elementary import Diagonal, matmul
from jaxgmrf.operators.factorisation import pivots_are_sound
from jaxgmrf.operators.patterns import DiagonalPattern, Pattern
from jaxgmrf.operators.subspace import NullSpace, unrestricted
from jaxgmrf.probing.recovery import typical_eigenvalue

#: A design may join the pattern if it multiplies the entries by no more than this.
_MAX_GROWTH = 4


class _Subspace(NamedTuple):
    """With U the null space, the covariance is M⁻¹ - lost lostᵀ + regained regainedᵀ."""

    #: U, times a triangle that makes its columns orthonormal in M⁻¹.
    directions: Array
    lost: Array
    regained: Array
    #: What the subspace adds to log det M.
    logdet: Array


@pytree
class Cholesky(Operator):
    """The inverse of a matrix, or its pseudo-inverse. Every answer has exact derivatives."""

    plan: Plan
    #: M, and its entries. Derivatives go through those, and `factor` has none of its own.
    matrix: Operator
    table: Array
    factor: Factor
    subspace: _Subspace | None
    #: Symmetry is left for the caller to check.
    status: Array

    @classmethod
    def of(cls, operator: Operator, design: Operator | None = None) -> Cholesky:
        """Factorise; with room for the variances of a design's rows, if that is affordable."""
        size, null = operator.shape[0], operator._null_space()
        pattern = _pattern_of(operator)
        pattern = _with_design(pattern, design) or pattern
        pins = 0
        if null is not None:
            if null.pins is not None:
                # A posterior keeps the pins of flat directions that its data have decided.
                known = not is_traced(null.pins)
                pins = int(np.count_nonzero(np.asarray(null.pins))) if known else null.dimension
            subject = f"A Cholesky factor with {null.dimension:,} constraints"
            require_memory(8 * size * null.dimension, operator.dtype, subject, "Use the default.")
        return _factorised(plan_for(pattern, size, operator.dtype), operator, pins)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def _is_symmetric(self) -> bool:
        return True

    def _apply(self, columns: Array) -> Array:
        columns = columns.astype(jnp.result_type(columns, self.table))

        def invert(_: Any, b: Array) -> Array:
            return fronts.solve(self.plan, self.factor, b)

        solved = lax.custom_linear_solve(self.matrix._apply, columns, invert, symmetric=True)
        if self.subspace is None:
            return solved
        _, lost, regained, _ = self.subspace
        return solved - _outer(lost, lost, columns) + _outer(regained, regained, columns)

    def _root(self) -> Operator:
        return _Root(self)

    @jit
    def logdet(self) -> Array:
        """That of the matrix, and not of this inverse; NaN on failure."""
        value = _logdet(self.plan, self.table, self.factor)
        value = value if self.subspace is None else value + self.subspace.logdet
        return nan_unless(self.status == 0, value)

    @jit
    def variances(self, design: Operator | None) -> Array:
        """diag(A Q⁻¹ Aᵀ), for no design or one that it was made `of` and `has_room_for`."""
        layout, table = self.plan.layout, _selected_inverse(self.plan, self.table, self.factor)
        value = layout.diagonal(table) if design is None else layout.row_forms(table, design)
        if self.subspace is None:
            return value
        _, lost, regained, _ = self.subspace
        lost, regained = (x if design is None else design._apply(x) for x in (lost, regained))
        # A node that constraints hold still can come out just below zero.
        return jnp.abs(value - jnp.sum(lost**2, axis=1) + jnp.sum(regained**2, axis=1))


def has_room_for(operator: Operator, design: Operator | None) -> bool:
    """Whether the selected inverse gives the variances of this design's rows."""
    pattern = _pattern_of(operator)
    return design is None or pattern is None or _with_design(pattern, design) is not None


def _pattern_of(operator: Operator) -> Pattern | None:
    return patterns.union(_bare(operator)._pattern(), DiagonalPattern(operator.shape[0]))


def _with_design(pattern: Pattern | None, design: Operator | None) -> Pattern | None:
    joint = None if design is None else patterns.union(pattern, Gram(design)._pattern())
    if joint is None or pattern is None or joint == pattern:
        return joint
    return joint if joint.matrix().nnz <= _MAX_GROWTH * pattern.matrix().nnz else None


def _bare(operator: Operator) -> Operator:
    """The matrix without its declared null space, which for a sum of fields its blocks repeat."""
    if operator._null_space() is None:
        return operator

    def is_joint(node: object) -> bool:
        return isinstance(node, BlockDiagonal)

    return jax.tree.map(
        lambda x: BlockDiagonal(tuple(map(_bare, x.blocks))) if is_joint(x) else x,
        unrestricted(operator),
        is_leaf=is_joint,
    )


@jit_with("pins")
def _factorised(plan: Plan, operator: Operator, pins: int) -> Cholesky:
    """With so many of the null space's pins at most."""
    matrix, null, layout = _bare(operator), operator._null_space(), plan.layout
    table = layout.read(matrix)
    pinned = table[:, :0]
    status = _check_entries(plan, *lax.stop_gradient((table, operator)))
    if null is not None and null.pins is not None and pins:
        entries, (marks, nodes) = layout.diagonal(table), lax.top_k(null.pins, pins)
        entries = jnp.where(entries > 0, entries, typical_eigenvalue(matrix))
        pinned = (jnp.arange(len(table))[:, None] == nodes) * jnp.sqrt(marks * entries[nodes])
        pinned = lax.stop_gradient(pinned).astype(table.dtype)
        added = jnp.sum(pinned**2, axis=1)
        matrix = matrix + Diagonal(added, len(added))
        table = table + added[:, None] * (layout.counts() == 1)
    factor = fronts.factorise(plan, lax.stop_gradient(table))
    entries = lax.stop_gradient(layout.diagonal(table))
    definite = pivots_are_sound(fronts.pivots(plan, factor), entries)
    whole, subspace = Cholesky(plan, matrix, table, factor, None, status), None
    if null is not None:
        subspace, sound = _conditioned(whole, lax.stop_gradient(null), pinned)
        definite &= sound
    status = worst(status, flag(~definite, Status.NOT_POSITIVE_DEFINITE))
    if jnp.finfo(table.dtype).bits < 64:
        status = worst(status, _check_rounding(lax.stop_gradient(whole), entries))
    return Cholesky(plan, matrix, table, factor, subspace, status)


def _check_entries(plan: Plan, table: Array, operator: Operator) -> Array:
    """A pattern that misses some entries would silently give the factor of another matrix."""
    x, null = fixed_noise(len(table), 1, table.dtype), operator._null_space()
    x = x if null is None else null._apply(x)
    terms, energy = plan.layout.terms(table, x[:, 0]), jnp.sum(x * operator._apply(x))
    slack = 10 * jnp.finfo(table.dtype).eps ** 0.8 * jnp.abs(terms).sum()
    return worst(
        flag(~jnp.isfinite(energy), Status.NOT_FINITE),
        flag(jnp.abs(terms.sum() - energy) > slack, Status.OUTSIDE_PATTERN),
    )


def _check_rounding(whole: Cholesky, entries: Array) -> Array:
    """Sound pivots do not show that the weakest mode has outlived rounding. One solve does."""
    b = jnp.sqrt(entries)[:, None] * fixed_noise(len(entries), 1, entries.dtype)
    x = whole._apply(b)
    amplification = jnp.sum(entries[:, None] * x * x) / jnp.sum(x * b)
    return flag(jnp.finfo(b.dtype).eps * amplification > ROUNDING_LIMIT, Status.STAGNATED)


def _conditioned(whole: Cholesky, null: NullSpace, pinned: Array) -> tuple[_Subspace, Array]:
    """Also whether the matrix is definite on the subspace."""
    dtype, count = whole.table.dtype, null.dimension
    fixed = null.fixed._dense() if null.fixed.shape[1] else null.flat[:, :0]
    basis = jnp.hstack([fixed, null.flat]).astype(dtype)
    spread, pulled = jnp.split(whole._apply(jnp.hstack([basis, pinned])), [count], axis=1)
    lower = jnp.linalg.cholesky(matmul(basis.T, spread))
    directions, lost = (solve_triangular(lower, x.T, lower=True).T for x in (basis, spread))
    logdet = 2 * jnp.log(jnp.diagonal(lower)).sum()
    if not pinned.shape[1]:
        return _Subspace(directions, lost, pulled, logdet), jnp.isfinite(logdet)
    pulled -= _outer(lost, lost, pinned)
    lower = jnp.linalg.cholesky(jnp.eye(pinned.shape[1], dtype=dtype) - matmul(pinned.T, pulled))
    regained, pivots = solve_triangular(lower, pulled.T, lower=True).T, jnp.diagonal(lower) ** 2
    sound = jnp.isfinite(logdet) & jnp.all(pivots > 100 * jnp.finfo(dtype).eps)
    return _Subspace(directions, lost, regained, logdet + jnp.log(pivots).sum()), sound


def _outer(left: Array, right: Array, columns: Array) -> Array:
    return matmul(left, matmul(right.T, columns))


@pytree
class _Root(Operator):
    """Turns white noise into draws."""

    inverse: Cholesky

    @property
    def shape(self) -> tuple[int, int]:
        size, subspace = self.inverse.shape[0], self.inverse.subspace
        return size, size + (0 if subspace is None else subspace.regained.shape[1])

    def _apply(self, columns: Array) -> Array:
        inverse, size = self.inverse, self.shape[0]
        columns = columns.astype(jnp.result_type(columns, inverse.table))
        draws = _colour(inverse.plan, inverse.table, inverse.factor, columns[:size])
        if inverse.subspace is not None:
            directions, lost, regained, _ = inverse.subspace
            draws += matmul(regained, columns[size:]) - _outer(lost, directions, draws)
        return nan_unless(inverse.status == 0, draws)


def _through_table(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function(plan, factor, ...)` with the table as an argument too, which has the derivatives.

    Only a derivative factorises again, so a value or a gradient of the determinant never does.
    """

    @custom_jvp
    def wrapped(plan: Plan, table: Array, factor: Factor, *others: Array) -> Array:
        return function(plan, factor, *others)

    @wrapped.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        plan, table, _, *others = primals

        def afresh(table: Array, *others: Array) -> Array:
            return function(plan, fronts.factorise(plan, table), *others)

        return jax.jvp(afresh, (table, *others), (tangents[1], *tangents[3:]))

    return wrapped


_selected_inverse, _colour = _through_table(fronts.selected_inverse), _through_table(fronts.colour)


@custom_jvp
def _logdet(plan: Plan, table: Array, factor: Factor) -> Array:
    return jnp.log(fronts.pivots(plan, factor)).sum()


@_logdet.defjvp
def _logdet_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    weights = primals[0].layout.counts() * _selected_inverse(*primals)
    return _logdet(*primals), jnp.sum(weights * tangents[1])
