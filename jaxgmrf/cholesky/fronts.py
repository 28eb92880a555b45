"""The numerical work, a batch of fronts at a time.

Two habits of XLA on a CPU shape it. A product is three times slower if its left side is transposed.
And a loop that is merged with a reshape of its last axis divides at every entry, so the matrices of
a depth are stacked by rows and never flattened.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp
from jaxgmrf.cholesky.plan import Batch, Links, Plan
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.sparse import take

_ALL = slice(None)
#: From 32 rows on OpenBLAS wakes its own threads. They then spin against XLA's, and on a busy
#: machine a call takes a hundred times longer. Beyond these sizes it is worth that risk.
_WITHOUT_LAPACK = range(32, 320)


class Panel(NamedTuple):
    """A batch's columns of L: the inverse transpose of their diagonal block, and the one below."""

    inverse: Array
    below: Array


#: Laid out as a plan's levels.
Factor = tuple[tuple[Panel, ...], ...]


@jit
def factorise(plan: Plan, table: Array) -> Factor:
    """From the leaves up, each front passes the Schur complement on its border to its parent."""
    values = take(jnp.append(table, jnp.arange(2, dtype=table.dtype)), plan.sources)
    updates, levels = table[:0], []
    for level in reversed(plan.levels):
        panels, updates = _eliminate(level, values, updates)
        levels.append(panels)
    return tuple(reversed(levels))


def _eliminate(
    level: Sequence[Batch], values: Array, updates: Array
) -> tuple[tuple[Panel, ...], Array]:
    def added(start: Array, batch: Batch, rows: slice, columns: slice) -> Array:
        return sum((_matrices(updates, child, rows, columns) for child in batch.children), start)

    def panel(batch: Batch) -> Panel:
        own, border = slice(batch.pivots), slice(batch.pivots, None)
        square, rest = (
            added(take(values, batch.firsts + batch.slots[:, rows]), batch, rows, own)
            for rows in (own, border)
        )
        inverse = _inverse_factors(square)
        return Panel(inverse, product("bik,bkj", rest, inverse))

    def complement(batch: Batch, below: Array) -> Array:
        border = slice(batch.pivots, None)
        return added(-product("bik,bjk", below, below), batch, border, border)

    panels = tuple(map(panel, level))
    pairs = list(zip(level, panels, strict=True))
    # Left to itself, XLA would store each term of the sum, and add them in the next gather.
    return panels, isolated(lambda: _stacked([complement(b, panel.below) for b, panel in pairs]))


def _by_lapack(square: Array) -> Array:
    # The primitive spares a loop that clears the upper triangle, and NumPy one for the identity.
    lower, identity = lax.linalg.cholesky_p.bind(square), np.eye(len(square), dtype=square.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True).T


def _by_rows(squares: Array) -> Array:
    """Elimination turns [A, I] into [Lᵀ, L⁻¹], and each row takes a product with those above.

    Both share one matrix, since a column of Lᵀ is used up just as that of L⁻¹ begins.
    """
    j = np.arange(squares.shape[-1], dtype=np.int32)

    def add_row(k: Array, done: Array) -> Array:
        def column(matrices: Array) -> Array:
            return lax.dynamic_index_in_dim(matrices, k, 2, allow_negative_indices=False).mT

        def put(matrices: Array, line: Array, axis: int) -> Array:
            return lax.dynamic_update_index_in_dim(
                matrices, line, k, axis, allow_negative_indices=False
            )

        row = jnp.where(j < k, 0, column(squares)) - product("bik,bkj", column(done), done)
        row = jnp.where(j == k, 1, row) * lax.rsqrt(column(row))
        # The zeros depend on the row, so that XLA writes them after the product, and in place.
        return put(put(done, row.mT * (j == k)[:, None], 2), row, 1)

    return lax.fori_loop(np.int32(0), np.int32(len(j)), add_row, jnp.zeros_like(squares)).mT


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
    change = product("bki,bkj", inverse, product("bik,bkj", half * tangents[0], inverse))
    return inverse, -product("bik,bjk", inverse, half * (change + change.mT))


def inverse_factor(square: Array) -> Array:
    """L⁻ᵀ for one matrix."""
    return _inverse_factors(square[None])[0]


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
            own.append(product("bki,bkj", front, inverse))
            change = -product("bik,bjk", below, own[-1])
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
            rest = own - product("bki,bkj", take(solved, batch.border), below) if start else own
            found = _stacked([product("bik,bjk", inverse, rest)])
            solved = lax.dynamic_update_slice_in_dim(solved, found.astype(solved.dtype), start, 0)
            start += len(found)
    return take(solved, plan.node_places)


@jit
def solve(plan: Plan, factor: Factor, b: Array) -> Array:
    """(LLᵀ)⁻¹b."""
    return _backward(plan, factor, _forward(plan, factor, widened(b)))[:, : b.shape[1]]


@jit
def colour(plan: Plan, factor: Factor, noise: Array) -> Array:
    """L⁻ᵀ times noise that has a row for each node."""
    wide = widened(noise)
    y = [[_own(wide, batch).mT for batch in level] for level in plan.levels]
    return _backward(plan, factor, y)[:, : noise.shape[1]]


def widened(columns: Array) -> Array:
    """On a CPU each product with one column is compiled afresh, which triples the time for that."""
    is_alone = columns.shape[1] == 1 and jax.default_backend() == "cpu"
    return jnp.pad(columns, ((0, 0), (0, 1))) if is_alone else columns


@jit
def selected_inverse(plan: Plan, factor: Factor) -> Array:
    """The inverse's entries on the pattern, as a table, by Takahashi's recursion from the root."""
    above, entries = jnp.zeros((1, 1), factor[0][0].inverse.dtype), []
    for level in zip(plan.levels, factor, strict=True):
        fronts = []
        for batch, (inverse, below) in zip(*level, strict=True):
            border, gain = _matrices(above, batch.parent), product("bik,bjk", inverse, below)
            cross = product("bik,bkj", gain, border)
            own = product("bik,bjk", inverse, inverse) + product("bik,bjk", gain, cross)
            rows = jnp.concatenate([own, -cross], 2)
            front, row, column = _entries(batch)
            entries.append(take(rows, (front, column, row)))
            fronts.append(jnp.concatenate([rows, jnp.concatenate([-cross.mT, border], 2)], 1))
        above = _stacked(fronts)
    return take(jnp.concatenate(entries), plan.entry_places)


def product(indices: str, left: Array, right: Array) -> Array:
    """Summed over k, for each matrix of any batch b. `einsum` would be slower to trace."""
    summed = tuple((side.index("k"),) for side in indices.split(","))
    dtype = jnp.result_type(left, right)
    batch = (0,) * indices.startswith("b")
    dimensions = (summed[0], summed[1]), (batch, batch)
    return lax.dot_general(left.astype(dtype), right.astype(dtype), dimensions, "highest")


def _own(values: Array, batch: Batch) -> Array:
    """The rows of a batch's nodes. Padding may have any, since it is linked to nothing."""
    return take(values, jnp.maximum(batch.nodes, 0))


def _entries(batch: Batch) -> tuple[Array, Array, Array]:
    """The front, row and column of each."""
    _, height, width = map(np.int32, batch.slots.shape)
    rows = lax.div(batch.entries, width)
    return lax.div(rows, height), lax.rem(rows, height), lax.rem(batch.entries, width)


def _matrices(stack: Array, links: Links, rows: slice = _ALL, columns: slice = _ALL) -> Array:
    """Rows and then columns, which the compiler makes one loop."""
    picked, places = take(stack, links.starts + links.places[:, rows]), links.places[:, columns]
    # This changes no place. But if two gathers shared theirs, XLA would compile a loop for them.
    places = places if rows == columns else lax.abs(places)
    axes, sizes = lax.GatherDimensionNumbers((1,), (2,), (2,), (0,), (0,)), (1, picked.shape[1], 1)
    return lax.gather(picked, places[:, :, None], axes, sizes, mode="promise_in_bounds")


def _stacked(batches: Sequence[Array]) -> Array:
    """The rows of all their matrices, padded to the longest."""
    width = max(batch.shape[2] for batch in batches)
    rows = (batch.reshape(batch.shape[0] * batch.shape[1], batch.shape[2]) for batch in batches)
    return jnp.concatenate([jnp.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in rows])
