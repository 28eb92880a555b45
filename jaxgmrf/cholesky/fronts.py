"""The numerical work, a batch of fronts at a time. It takes only gathers and dense algebra."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp
from jaxgmrf.cholesky.plan import Batch, Links, Plan
from jaxgmrf.operators.sparse import take

_ALL = slice(None)


class Panel(NamedTuple):
    """A batch's columns of L: the inverse of their diagonal block, and the block below it."""

    inverse: Array
    below: Array


#: Laid out as a plan's levels.
Factor = tuple[tuple[Panel, ...], ...]


@jit
def factorise(plan: Plan, table: Array) -> Factor:
    """From the leaves up, each front passes the Schur complement on its border to its parent."""
    updates, levels = table[:0, 0], []
    for level in reversed(plan.levels):
        panels, complements = zip(
            *(_eliminate(plan, b, table, updates) for b in level), strict=True
        )
        updates = _end_to_end(complements)
        levels.append(panels)
    return tuple(reversed(levels))


def _eliminate(plan: Plan, batch: Batch, table: Array, updates: Array) -> tuple[Panel, Array]:
    own, border = slice(batch.pivots), slice(batch.pivots, None)

    def gathered(start: Array, rows: slice, columns: slice) -> Array:
        return sum((_matrices(updates, child, rows, columns) for child in batch.children), start)

    def assembled(rows: slice) -> Array:
        return gathered(
            plan.layout.block(table, batch.nodes[:, rows], batch.nodes[:, own]), rows, own
        )

    padding = (batch.nodes[:, own, None] < 0) * jnp.eye(batch.pivots, dtype=table.dtype)
    inverse = _inverse_factors(assembled(own) + padding)
    below = _product("bik,bjk", assembled(border), inverse)
    return Panel(inverse, below), gathered(-_product("bik,bjk", below, below), border, border)


def _inverse_factor(square: Array) -> Array:
    lower = lax.linalg.cholesky(square, symmetrize_input=False)
    identity = jnp.eye(len(square), dtype=square.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


@custom_jvp
def _inverse_factors(squares: Array) -> Array:
    """On a CPU a batched LAPACK call waits for XLA's threads, and two at once can wait for ever.

    So there the matrices go one at a time, under `vmap` too.
    """
    if jax.default_backend() == "cpu":
        return lax.map(sequential_vmap(_inverse_factor), squares)
    return jax.vmap(_inverse_factor)(squares)


@_inverse_factors.defjvp
def _inverse_factors_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse_factors(*primals)
    change = _product("bik,bjk", _product("bik,bkj", inverse, tangents[0]), inverse)
    lower = jnp.tril(change) - change * jnp.eye(change.shape[-1], dtype=change.dtype) / 2
    return inverse, -_product("bik,bkj", lower, inverse)


def pivots(plan: Plan, factor: Factor) -> Array:
    """The squares of L's diagonal, by node."""
    inverses = [jnp.diagonal(panel.inverse, 0, 1, 2) for level in factor for panel in level]
    return take(_end_to_end(inverses), plan.node_places) ** -2


def forward(plan: Plan, factor: Factor, b: Array) -> list[list[Array]]:
    """L⁻¹b, batch by batch."""
    updates, solved = b[:0], []
    for level, panels in zip(reversed(plan.levels), reversed(factor), strict=True):
        own, passed = [], []
        for batch, panel in zip(level, panels, strict=True):
            shape, count = (*batch.nodes.shape, b.shape[1]), batch.pivots
            front = sum((_at(updates, c.items) for c in batch.children), jnp.zeros(shape, b.dtype))
            own.append(
                _product(
                    "bik,bkj", panel.inverse, front[:, :count] + _at(b, batch.nodes[:, :count])
                )
            )
            passed.append(front[:, count:] - _product("bik,bkj", panel.below, own[-1]))
        updates = _stacked(passed)
        solved.append(own)
    return solved[::-1]


def backward(plan: Plan, factor: Factor, y: list[list[Array]]) -> Array:
    """L⁻ᵀy, by node."""
    above, solved = jnp.zeros_like(y[0][0][0]), []
    for level in zip(plan.levels, factor, y, strict=True):
        fronts = []
        for batch, panel, own in zip(*level, strict=True):
            border = _at(above, batch.parent.items)
            rest = own - _product("bki,bkj", panel.below, border)
            solved.append(_product("bki,bkj", panel.inverse, rest))
            fronts.append(jnp.concatenate([solved[-1], border], 1))
        above = _stacked(fronts)
    return take(_stacked(solved), plan.node_places)


@jit
def solve(plan: Plan, factor: Factor, b: Array) -> Array:
    """(LLᵀ)⁻¹b."""
    return backward(plan, factor, forward(plan, factor, b))


@jit
def colour(plan: Plan, factor: Factor, noise: Array) -> Array:
    """L⁻ᵀ times noise that has a row for each node."""
    y = [[_at(noise, b.nodes[:, : b.pivots]) for b in level] for level in plan.levels]
    return backward(plan, factor, y)


@jit
def selected_inverse(plan: Plan, factor: Factor) -> Array:
    """The inverse's entries on the pattern, as a table, by Takahashi's recursion from the root."""
    above, entries = jnp.zeros(1, factor[0][0].inverse.dtype), []
    for level in zip(plan.levels, factor, strict=True):
        fronts = []
        for batch, (inverse, below) in zip(*level, strict=True):
            border, gain = _matrices(above, batch.parent), _product("bik,bkj", below, inverse)
            cross = -_product("bik,bkj", border, gain)
            own = _product("bki,bkj", inverse, inverse) - _product("bki,bkj", gain, cross)
            columns = jnp.concatenate([own, cross], 1)
            entries.append(take(columns.ravel(), batch.entries))
            fronts.append(jnp.concatenate([columns, jnp.concatenate([cross.mT, border], 1)], 2))
        above = _end_to_end(fronts)
    return take(jnp.concatenate(entries), plan.entry_places)


def _product(indices: str, left: Array, right: Array) -> Array:
    return jnp.einsum(indices + "->bij", left, right, precision="highest")


def _at(values: Array, indices: Array) -> Array:
    """Rows of values, and zero for a negative index."""
    present = jnp.expand_dims(indices >= 0, range(indices.ndim, indices.ndim + values.ndim - 1))
    return jnp.where(present, take(values, jnp.maximum(indices, 0)), 0)


def _matrices(values: Array, links: Links, rows: slice = _ALL, columns: slice = _ALL) -> Array:
    return _at(values, links.rows[:, rows, None] + links.columns[:, None, columns])


def _end_to_end(arrays: list[Array] | tuple[Array, ...]) -> Array:
    return jnp.concatenate([array.ravel() for array in arrays])


def _stacked(batches: list[Array]) -> Array:
    return jnp.concatenate([batch.reshape(-1, batch.shape[-1]) for batch in batches])
