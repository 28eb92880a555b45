"""The device's Cholesky factor of a sparse positive definite operator, and what follows from it."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._compile import jit, jit_with
from jaxgmrf._pytree import is_staging, pytree
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.cholesky import band, fronts
from jaxgmrf.cholesky.band import Band
from jaxgmrf.cholesky.plan import Plan, assembled
from jaxgmrf.cholesky.subspace import Subspace
from jaxgmrf.cholesky.symbolic import analyse
from jaxgmrf.cholesky.table import Layout, colours_for
from jaxgmrf.krylov.cg import ROUNDING_LIMIT
from jaxgmrf.krylov.columns import Matvec, fixed_noise
from jaxgmrf.operators.base import Operator, Symmetric, with_parts_changed
from jaxgmrf.operators.blocks import BlockDiagonal, Separable
from jaxgmrf.operators.factorisation import pivots_are_sound
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.subspace import NullSpace, unrestricted
from jaxgmrf.probing.checks import symmetry_status
from jaxgmrf.probing.recovery import typical_eigenvalue

#: Nanoseconds: what a tree takes beyond its predicted cost, and a cost at which no band competes.
_TREE_OVERHEAD, _BEYOND_BANDS = 4e5, 3e7


@functools.lru_cache(maxsize=4)
def plan_for(pattern: Pattern, dtype: np.dtype) -> Plan | Band:
    """The plan for a symmetric pattern with its diagonal. Host code.

    A band compiles seconds sooner than a tree, so it is taken wherever it runs as fast.
    """
    links, hubs, tree, cost = analyse(pattern, dtype)
    analyse.cache_clear()  # it is large, and was kept only for this
    colours, (rows, columns) = colours_for(pattern, links, hubs), links.tocoo().coords
    read = colours[rows] <= colours[columns]
    rows, columns = rows[read], columns[read]
    # A band's fronts follow each other, which would leave an accelerator idle.
    if cost.factorise < _BEYOND_BANDS and jax.default_backend() == "cpu":
        ranks, time = band.narrowest(links)
        if time < cost.factorise + _TREE_OVERHEAD:
            return Band.of(ranks, Layout.of(colours, rows, columns), rows, columns)
    return assembled(tree, colours, rows, columns)


def _work(plan: Plan | Band) -> Any:
    """The module that does the arithmetic for a plan."""
    return band if isinstance(plan, Band) else fronts


class SelectedInverse(NamedTuple):
    """M⁻¹ on the pattern, as a table; and the two changes of low rank."""

    table: Array
    lost: Array
    regained: Array


@pytree
class SparseFactor(Symmetric):
    """As an operator it is the inverse of the matrix, or its pseudo-inverse."""

    plan: Plan | Band
    panels: Any
    subspace: Subspace
    status: Array

    @classmethod
    def of(cls, plan: Plan | Band, operator: Operator, pins: int) -> tuple[SparseFactor, Array]:
        """That of sign × the operator, with so many of the null space's pins at most; and the sign.

        The middle step is a program of its own, which every matrix with this pattern shares.
        """
        if is_staging():  # or the compiler would fold arithmetic on the plan's indices, at length
            plan = lax.optimization_barrier(plan)
        table, pinned, status, sign = _read(plan.layout, operator, pins)
        panels = _work(plan).factorise(plan, table)
        null = lax.stop_gradient(operator._null_space())
        return cls(plan, panels, *_finish(plan, panels, table, null, pinned, status)), sign

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.subspace.lost), len(self.subspace.lost)

    def _apply(self, columns: Array) -> Array:
        wide = columns.astype(jnp.result_type(columns, self.subspace.lost))
        return self.subspace.solved(columns, _work(self.plan).solve(self.plan, self.panels, wide))

    @property
    def noise_size(self) -> int:
        return self.shape[0] + self.subspace.regained.shape[1]

    @jit
    def colour(self, noise: Array) -> Array:
        size, noise = self.shape[0], noise.astype(jnp.result_type(noise, self.subspace.lost))
        draws = _work(self.plan).colour(self.plan, self.panels, noise[:size])
        return self.subspace.drawn(draws, noise[size:])

    def logdet(self) -> Array:
        """That of the matrix, and not of this inverse."""
        return self.subspace.logdet

    def inverted(self) -> SelectedInverse:
        table = _work(self.plan).selected_inverse(self.plan, self.panels)
        return SelectedInverse(table, *self.subspace[1:3])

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
    """The matrix without its declared null space, which a sum's or a product's parts repeat."""
    if operator._null_space() is None:
        return operator
    return with_parts_changed(unrestricted(operator), BlockDiagonal | Separable, _with_bare_parts)


def _with_bare_parts(whole: BlockDiagonal | Separable) -> Operator:
    if isinstance(whole, Separable):
        return Separable(bare(whole.outer), bare(whole.inner))
    return BlockDiagonal(tuple(map(bare, whole.blocks)))


@jit_with("pins")
def _read(layout: Layout, operator: Operator, pins: int) -> tuple[Array, ...]:
    """The table of M, the columns E, a status, and the sign that makes the operator positive."""
    matrix, null = bare(operator), operator._null_space()
    table = layout.read(matrix)
    status, energy = _check_entries(layout, *lax.stop_gradient((table, operator)))
    sign = jnp.where(energy < 0, -1.0, 1.0)
    table = sign * table
    status = jnp.where((asymmetry := symmetry_status(operator)) == 0, status, asymmetry)
    if null is None or null.pins is None or not pins:
        return table, table[:, :0], status, sign
    entries, (marks, nodes) = layout.diagonal(table), lax.top_k(null.pins, pins)
    entries = jnp.where(entries > 0, entries, sign * typical_eigenvalue(matrix))
    pinned = (jnp.arange(len(table))[:, None] == nodes) * marks * jnp.sqrt(entries[nodes])
    pinned = pinned.astype(table.dtype)
    table += jnp.sum(pinned**2, axis=1)[:, None] * (layout.counts() == 1)
    return table, pinned, status, sign


@jit
def _finish(
    plan: Plan | Band,
    panels: Any,
    table: Array,
    null: NullSpace | None,
    pinned: Array,
    status: Array,
) -> tuple[Subspace, Array]:
    work = _work(plan)
    pivots, entries = work.pivots(plan, panels), lax.stop_gradient(plan.layout.diagonal(table))
    subspace = Subspace.of(functools.partial(work.solve, plan, panels), null, pinned)
    definite = pivots_are_sound(pivots, entries) & jnp.isfinite(subspace.logdet)
    status = worst(status, flag(~definite, Status.NOT_POSITIVE_DEFINITE))
    if jnp.finfo(table.dtype).bits < 64:
        fixed = functools.partial(work.solve, plan, lax.stop_gradient(panels))
        status = worst(status, _check_rounding(fixed, entries))
    return subspace._replace(logdet=subspace.logdet + jnp.log(pivots).sum()), status


def _check_entries(layout: Layout, table: Array, operator: Operator) -> tuple[Array, Array]:
    """A status, and a rough vector's energy.

    A pattern that misses some entries would silently give the factor of another matrix.
    """
    x, null = fixed_noise(len(table), 1, table.dtype), operator._null_space()
    x = x if null is None else null._apply(x)
    terms, image = layout.terms(table, x[:, 0]), operator._apply(x)
    # Each long sum compiles several loops, so the three are made one.
    by_node = jnp.stack([terms.sum(1), jnp.abs(terms).sum(1), (x * image)[:, 0]], 1)
    read, magnitude, energy = by_node.sum(0)
    missed = jnp.abs(read - energy) > 10 * jnp.finfo(table.dtype).eps ** 0.8 * magnitude
    broken = flag(~jnp.isfinite(energy), Status.NOT_FINITE)
    return worst(broken, flag(missed, Status.OUTSIDE_PATTERN)), energy


def _check_rounding(solve: Matvec, entries: Array) -> Array:
    """Sound pivots do not show that the weakest mode has outlived rounding. One solve does."""
    b = jnp.sqrt(entries)[:, None] * fixed_noise(len(entries), 1, entries.dtype)
    x = solve(b)
    amplification = jnp.sum(entries[:, None] * x * x) / jnp.sum(x * b)
    return flag(jnp.finfo(b.dtype).eps * amplification > ROUNDING_LIMIT, Status.STAGNATED)
