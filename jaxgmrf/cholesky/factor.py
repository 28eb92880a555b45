"""The device's Cholesky factor of a sparse positive definite operator, and what follows from it."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._compile import jit, jit_with
from jaxgmrf._pytree import is_staging, pytree
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.cholesky import fronts
from jaxgmrf.cholesky.fronts import Factor
from jaxgmrf.cholesky.plan import Plan
from jaxgmrf.cholesky.subspace import Subspace
from jaxgmrf.cholesky.table import Layout
from jaxgmrf.krylov.cg import ROUNDING_LIMIT
from jaxgmrf.krylov.columns import Matvec, fixed_noise
from jaxgmrf.operators.base import Operator, Symmetric, with_parts_changed
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.factorisation import pivots_are_sound
from jaxgmrf.operators.subspace import NullSpace, unrestricted
from jaxgmrf.probing.checks import symmetry_status
from jaxgmrf.probing.recovery import typical_eigenvalue


class SelectedInverse(NamedTuple):
    """M⁻¹ on the pattern, as a table; and the two changes of low rank."""

    table: Array
    lost: Array
    regained: Array


@pytree
class SparseFactor(Symmetric):
    """As an operator it is the inverse of the matrix, or its pseudo-inverse."""

    plan: Plan
    panels: Factor
    subspace: Subspace
    status: Array

    @classmethod
    def of(cls, plan: Plan, operator: Operator, pins: int) -> SparseFactor:
        """With so many of the null space's pins at most.

        The middle step is a program of its own, which every matrix with this pattern shares.
        """
        if is_staging():  # or the compiler would fold arithmetic on the plan's indices, at length
            plan = lax.optimization_barrier(plan)
        table, pinned, status = _read(plan.layout, operator, pins)
        panels = fronts.factorise(plan, table)
        null = lax.stop_gradient(operator._null_space())
        return cls(plan, panels, *_finish(plan, panels, table, null, pinned, status))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.subspace.lost), len(self.subspace.lost)

    def _apply(self, columns: Array) -> Array:
        wide = columns.astype(jnp.result_type(columns, self.subspace.lost))
        return self.subspace.solved(columns, fronts.solve(self.plan, self.panels, wide))

    @property
    def noise_size(self) -> int:
        return self.shape[0] + self.subspace.regained.shape[1]

    @jit
    def colour(self, noise: Array) -> Array:
        size, noise = self.shape[0], noise.astype(jnp.result_type(noise, self.subspace.lost))
        draws = fronts.colour(self.plan, self.panels, noise[:size])
        return self.subspace.drawn(draws, noise[size:])

    def logdet(self) -> Array:
        """That of the matrix, and not of this inverse."""
        return self.subspace.logdet

    def inverted(self) -> SelectedInverse:
        return SelectedInverse(fronts.selected_inverse(self.plan, self.panels), *self.subspace[1:3])

    def trace(self, inverted: SelectedInverse, other: Operator) -> Array:
        layout, matrix = self.plan.layout, bare(other)
        total = jnp.sum(layout.counts() * inverted.table * layout.read(matrix))
        for sign, columns in ((-1, inverted.lost), (1, inverted.regained)):
            total += sign * jnp.sum(columns * matrix._apply(columns)) if columns.size else 0
        return total

    @jit
    def variances(self, inverted: SelectedInverse, design: Operator | None) -> Array:
        """diag(A Q⁻¹ Aᵀ), if the pattern covers that of AᵀA."""
        layout, table = self.plan.layout, inverted.table
        value = layout.diagonal(table) if design is None else layout.row_forms(table, design)
        for sign, columns in ((-1, inverted.lost), (1, inverted.regained)):
            if columns.size:
                value += sign * jnp.sum((columns if design is None else design @ columns) ** 2, 1)
        # A node that constraints hold still can come out just below zero.
        return jnp.abs(value)


def bare(operator: Operator) -> Operator:
    """The matrix without its declared null space, which for a sum of fields its blocks repeat."""
    if operator._null_space() is None:
        return operator
    return with_parts_changed(
        unrestricted(operator), BlockDiagonal, lambda x: BlockDiagonal(tuple(map(bare, x.blocks)))
    )


@jit_with("pins")
def _read(layout: Layout, operator: Operator, pins: int) -> tuple[Array, Array, Array]:
    """The table of M, the columns E, and a status."""
    matrix, null = bare(operator), operator._null_space()
    table = layout.read(matrix)
    status = _check_entries(layout, *lax.stop_gradient((table, operator)))
    status = jnp.where((asymmetry := symmetry_status(operator)) == 0, status, asymmetry)
    if null is None or null.pins is None or not pins:
        return table, table[:, :0], status
    entries, (marks, nodes) = layout.diagonal(table), lax.top_k(null.pins, pins)
    entries = jnp.where(entries > 0, entries, typical_eigenvalue(matrix))
    pinned = (jnp.arange(len(table))[:, None] == nodes) * marks * jnp.sqrt(entries[nodes])
    pinned = pinned.astype(table.dtype)
    return table + jnp.sum(pinned**2, axis=1)[:, None] * (layout.counts() == 1), pinned, status


@jit
def _finish(
    plan: Plan, panels: Factor, table: Array, null: NullSpace | None, pinned: Array, status: Array
) -> tuple[Subspace, Array]:
    pivots, entries = fronts.pivots(plan, panels), lax.stop_gradient(plan.layout.diagonal(table))
    subspace = Subspace.of(functools.partial(fronts.solve, plan, panels), null, pinned)
    definite = pivots_are_sound(pivots, entries) & jnp.isfinite(subspace.logdet)
    status = worst(status, flag(~definite, Status.NOT_POSITIVE_DEFINITE))
    if jnp.finfo(table.dtype).bits < 64:
        fixed = functools.partial(fronts.solve, plan, lax.stop_gradient(panels))
        status = worst(status, _check_rounding(fixed, entries))
    return subspace._replace(logdet=subspace.logdet + jnp.log(pivots).sum()), status


def _check_entries(layout: Layout, table: Array, operator: Operator) -> Array:
    """A pattern that misses some entries would silently give the factor of another matrix."""
    x, null = fixed_noise(len(table), 1, table.dtype), operator._null_space()
    x = x if null is None else null._apply(x)
    terms, energy = layout.terms(table, x[:, 0]), jnp.sum(x * operator._apply(x))
    slack = 10 * jnp.finfo(table.dtype).eps ** 0.8 * jnp.abs(terms).sum()
    return worst(
        flag(~jnp.isfinite(energy), Status.NOT_FINITE),
        flag(jnp.abs(terms.sum() - energy) > slack, Status.OUTSIDE_PATTERN),
    )


def _check_rounding(solve: Matvec, entries: Array) -> Array:
    """Sound pivots do not show that the weakest mode has outlived rounding. One solve does."""
    b = jnp.sqrt(entries)[:, None] * fixed_noise(len(entries), 1, entries.dtype)
    x = solve(b)
    amplification = jnp.sum(entries[:, None] * x * x) / jnp.sum(x * b)
    return flag(jnp.finfo(b.dtype).eps * amplification > ROUNDING_LIMIT, Status.STAGNATED)
