"""The numerical work, a batch of fronts at a time.

Two habits of XLA on a CPU shape it. A product is three times slower if its left side is transposed.
And a loop that is merged with a reshape of its last axis divides at every entry, so the matrices of
a depth are stacked by rows and never flattened.
"""

from collections.abc import Sequence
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
#: From 32 rows on OpenBLAS wakes its own threads. They then spin against XLA's, and on a busy
#: machine a call takes a hundred times longer. Beyond these sizes it is worth that risk.
_WITHOUT_LAPACK = range(32, 320)
import os
_WITHOUT_LAPACK = eval(os.environ.get("WL","range(32,320)"))


class Panel(NamedTuple):
    """A batch's columns of L: the inverse transpose of their diagonal block, and the one below."""

    inverse: Array
    below: Array


#: Laid out as a plan's levels.
Factor = tuple[tuple[Panel, ...], ...]


@jit
def factorise(plan: Plan, table: Array) -> Factor:
    """From the leaves up, each front passes the Schur complement on its border to its parent."""
    updates, levels = table[:0], []
    for level in reversed(plan.levels):
        panels, complements = zip(*(_eliminate(b, table, updates) for b in level), strict=True)
        updates = _stacked(complements)
        levels.append(panels)
    return tuple(reversed(levels))


def _eliminate(batch: Batch, table: Array, updates: Array) -> tuple[Panel, Array]:
    own, border = slice(batch.pivots), slice(batch.pivots, None)

    def gathered(start: Array, rows: slice, columns: slice) -> Array:
        return sum((_matrices(updates, child, rows, columns) for child in batch.children), start)

    columns = gathered(jnp.zeros(batch.shape, table.dtype), _ALL, own)
    columns = columns.at[_entries(batch)].add(
        take(table.ravel(), batch.sources),
        mode="promise_in_bounds",
        unique_indices=True,
        wrap_negative_indices=False,
    )
    padding = (batch.nodes[:, :, None] < 0) * jnp.eye(batch.pivots, dtype=table.dtype)
    inverse = _inverse_factors(columns[:, own] + padding)
    below = _product("bik,bkj", columns[:, border], inverse)
    return Panel(inverse, below), gathered(-_product("bik,bjk", below, below), border, border)


def _by_lapack(square: Array) -> Array:
    lower = lax.linalg.cholesky(square, symmetrize_input=False)
    identity = jnp.eye(len(square), dtype=square.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True).T


def _by_rows(squares: Array) -> Array:
    """Elimination turns [A, I] into [Lᵀ, L⁻¹], and each row takes a product with those above."""
    count, size, _ = squares.shape

    def add_row(k: Array, done: Array) -> Array:
        def column(matrices: Array) -> Array:
            return lax.dynamic_index_in_dim(matrices, k, 2, False, allow_negative_indices=False)

        row = jnp.pad(column(squares), ((0, 0), (0, size))) + (jnp.arange(2 * size) == size + k)
        row = row[:, None] - _product("bik,bkj", column(done)[:, None], done)
        row *= lax.rsqrt(column(row))[:, None]
        return lax.dynamic_update_index_in_dim(done, row, k, 1, allow_negative_indices=False)

    done = lax.fori_loop(0, size, add_row, jnp.zeros_like(squares, shape=(count, size, 2 * size)))
    return done[:, :, size:].mT


@custom_jvp
def _inverse_factors(squares: Array) -> Array:
    """L⁻ᵀ, from lower triangles."""
    if jax.default_backend() != "cpu":
        return jax.vmap(_by_lapack)(squares)
    if squares.shape[-1] in _WITHOUT_LAPACK:
        return _by_rows(squares)
    # A batched LAPACK call waits for XLA's threads, and two at once can wait for ever. So the
    # matrices go one at a time, under `vmap` too.
    return lax.map(sequential_vmap(_by_lapack), squares)


@_inverse_factors.defjvp
def _inverse_factors_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse_factors(*primals)
    # The lower triangle with half the diagonal, which with its transpose makes the whole.
    half = jnp.tri(inverse.shape[-1], dtype=inverse.dtype)
    half -= jnp.eye(len(half), dtype=half.dtype) / 2
    change = _product("bki,bkj", inverse, _product("bik,bkj", half * tangents[0], inverse))
    return inverse, -_product("bik,bjk", inverse, half * (change + change.mT))


def pivots(plan: Plan, factor: Factor) -> Array:
    """The squares of L's diagonal, by node."""
    inverses = [jnp.diagonal(panel.inverse, 0, 1, 2) for level in factor for panel in level]
    return take(jnp.concatenate([x.ravel() for x in inverses]), plan.node_places) ** -2


def _forward(plan: Plan, factor: Factor, b: Array) -> list[list[Array]]:
    """L⁻¹b, for each batch as (fronts, columns, pivots)."""
    updates, solved = b[:0], []
    for level, panels in zip(reversed(plan.levels), reversed(factor), strict=True):
        own, passed = [], []
        for batch, (inverse, below) in zip(level, panels, strict=True):
            rows = [child.starts + child.places for child in batch.children]
            front = sum((take(updates, r[:, : batch.pivots]) for r in rows), _own(b, batch))
            own.append(_product("bki,bkj", front, inverse))
            change = -_product("bik,bjk", below, own[-1])
            passed.append(sum((take(updates, r[:, batch.pivots :]) for r in rows), change))
        updates = _stacked(passed)
        solved.append(own)
    return solved[::-1]


def _backward(plan: Plan, factor: Factor, y: list[list[Array]]) -> Array:
    """L⁻ᵀy, by node."""
    count, start = sum(batch.nodes.size for level in plan.levels for batch in level), 0
    solved = jnp.zeros_like(y[0][0], shape=(count, y[0][0].shape[1]))
    for level in zip(plan.levels, factor, y, strict=True):
        for batch, (inverse, below), own in zip(*level, strict=True):
            rest = own - _product("bki,bkj", take(solved, batch.border), below) if start else own
            found = _stacked([_product("bik,bjk", inverse, rest)])
            solved = lax.dynamic_update_slice_in_dim(solved, found.astype(solved.dtype), start, 0)
            start += len(found)
    return take(solved, plan.node_places)


@jit
def solve(plan: Plan, factor: Factor, b: Array) -> Array:
    """(LLᵀ)⁻¹b."""
    if os.environ.get("TWO") and b.shape[1]==1:
        b=jnp.pad(b,((0,0),(0,1)))
        return _backward(plan, factor, _forward(plan, factor, b))[:,:1]
    return _backward(plan, factor, _forward(plan, factor, b))


@jit
def colour(plan: Plan, factor: Factor, noise: Array) -> Array:
    """L⁻ᵀ times noise that has a row for each node."""
    return _backward(plan, factor, [[_own(noise, b).mT for b in level] for level in plan.levels])


@jit
def selected_inverse(plan: Plan, factor: Factor) -> Array:
    """The inverse's entries on the pattern, as a table, by Takahashi's recursion from the root."""
    above, entries = jnp.zeros((1, 1), factor[0][0].inverse.dtype), []
    for level in zip(plan.levels, factor, strict=True):
        fronts = []
        for batch, (inverse, below) in zip(*level, strict=True):
            border, gain = _matrices(above, batch.parent), _product("bik,bjk", inverse, below)
            cross = _product("bik,bkj", gain, border)
            own = _product("bik,bjk", inverse, inverse) + _product("bik,bjk", gain, cross)
            rows = jnp.concatenate([own, -cross], 2)
            front, row, column = _entries(batch)
            entries.append(take(rows, (front, column, row)))
            fronts.append(jnp.concatenate([rows, jnp.concatenate([-cross.mT, border], 2)], 1))
        above = _stacked(fronts)
    return take(jnp.concatenate(entries), plan.entry_places)


def _product(indices: str, left: Array, right: Array) -> Array:
    """For a batch of matrices, summed over k. `einsum` would be slower to trace."""
    summed = tuple((side.index("k"),) for side in indices.split(","))
    dtype = jnp.result_type(left, right)
    dimensions = (summed[0], summed[1]), ((0,), (0,))
    return lax.dot_general(left.astype(dtype), right.astype(dtype), dimensions, "highest")


def _own(values: Array, batch: Batch) -> Array:
    """The rows of a batch's nodes. Padding may have any, since it is linked to nothing."""
    return take(values, jnp.maximum(batch.nodes, 0))


def _entries(batch: Batch) -> tuple[Array, Array, Array]:
    """The front, row and column of each."""
    _, height, width = map(jnp.int32, batch.shape)
    rows = lax.div(batch.entries, width)
    return lax.div(rows, height), lax.rem(rows, height), lax.rem(batch.entries, width)


def _matrices(stack: Array, links: Links, rows: slice = _ALL, columns: slice = _ALL) -> Array:
    """Rows and then columns, which the compiler makes one loop."""
    picked = take(stack, links.starts + links.places[:, rows])
    return lax.gather(picked, links.places[:, columns, None], _COLUMNS, (1, picked.shape[1], 1), mode="promise_in_bounds")

_COLUMNS = lax.GatherDimensionNumbers((1,), (2,), (2,), (0,), (0,))


def _stacked(batches: Sequence[Array]) -> Array:
    """The rows of all their matrices, padded to the longest."""
    width = max(batch.shape[2] for batch in batches)
    rows = (batch.reshape(batch.shape[0] * batch.shape[1], batch.shape[2]) for batch in batches)
    return jnp.concatenate([jnp.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in rows])
