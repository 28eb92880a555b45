"""Sparse matrices as padded rows (ELL), which need gathers only."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.operators import patterns
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.guide import Guide
from jaxgmrf.operators.patterns import Pattern

#: Rows up to this long get one fused gather per slot; longer ones a single reduction.
_UNROLLED_WIDTH = 32
#: A bucket must save this many slots of padding, and this share of the entries, to be compiled.
_BUCKET_SLOTS, _BUCKET_SHARE = 15_000, 0.1
#: So few rows that are longer than this do not repay the compiling of each slot.
_FEW_ROWS, _SHORT_ROW = 256, 12


def take(values: Array, indices: Array | tuple) -> Array:
    """Rows of `values` at indices that are known to be valid."""
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def arrange(values: np.ndarray | Array, numbers: np.ndarray) -> Array:
    """Lay host or traced values out, with `values[i - 1]` for each number i, and zero for 0."""
    if isinstance(values, np.ndarray):
        return constant(np.pad(values, (1, 0))[numbers])
    return jnp.pad(values, (1, 0))[constant(numbers)]


def padded_rows(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the values of the entries, as (rows, slots), with zeros in spare slots."""
    lengths = np.diff(matrix.indptr)
    used = np.arange(lengths.max(initial=1)) < lengths[:, None]
    columns, values = np.zeros(used.shape, np.int32), np.zeros(used.shape, matrix.dtype)
    columns[used], values[used] = matrix.indices, matrix.data
    return columns, values


@pytree
class Bucket:
    """Rows of similar length; both arrays are (slots, rows), or the reverse for long rows."""

    indices: Array
    values: Array
    unrolled: bool = static()

    @jax.jit  # its many gathers are slow to trace, and it is applied many times
    def apply(self, columns: Array) -> Array:
        if not self.unrolled:
            return matmul(self.values[:, None], take(columns, self.indices))[:, 0]
        slots = range(len(self.indices))
        terms = (self.values[s][:, None] * take(columns, self.indices[s]) for s in slots)
        return functools.reduce(jnp.add, terms)

    def by_row(self) -> tuple[Array, Array]:
        return (self.indices.T, self.values.T) if self.unrolled else (self.indices, self.values)


@pytree
class PaddedRows:
    """Buckets of rows, and where in their concatenation each row of the matrix is."""

    buckets: tuple[Bucket, ...]
    places: Array | None

    @classmethod
    def of(cls, numbered: sp.csr_array, values: np.ndarray | Array) -> PaddedRows:
        """`numbered` holds, for each entry, its number in `values`, counted from 1."""
        groups, buckets = _group_rows(np.diff(numbered.indptr)), []
        for rows in groups:
            columns, numbers = padded_rows(numbered[rows])
            widest = _UNROLLED_WIDTH if len(rows) > _FEW_ROWS else _SHORT_ROW
            unrolled = columns.shape[1] <= widest
            columns, numbers = (columns.T, numbers.T) if unrolled else (columns, numbers)
            buckets.append(Bucket(constant(columns), arrange(values, numbers), unrolled))
        if len(groups) == 1:
            return cls(tuple(buckets), None)
        return cls(tuple(buckets), constant(np.argsort(np.concatenate(groups)).astype(np.int32)))

    def apply(self, columns: Array) -> Array:
        # Merged with its neighbours, a bucket would work its input out again for every slot.
        pieces = [isolated(functools.partial(bucket.apply, columns)) for bucket in self.buckets]
        if self.places is None:
            return pieces[0]
        return take(isolated(lambda: jnp.concatenate(pieces)), self.places)

    def in_order(self, pieces: list[Array]) -> Array:
        """Join one result per bucket into one per row."""
        return pieces[0] if self.places is None else take(jnp.concatenate(pieces), self.places)


def _group_rows(lengths: np.ndarray) -> list[np.ndarray]:
    """Split rows by length, longest first, into the buckets of least padding and price."""
    widths, counts = (x[::-1] for x in np.unique(lengths, return_counts=True))
    price = max(_BUCKET_SLOTS, _BUCKET_SHARE * lengths.sum())
    before, costs, starts = np.append(0, np.cumsum(counts)), np.zeros(len(widths) + 1), [0]
    for end in range(1, len(costs)):
        options = costs[:end] + price + widths[:end] * (before[end] - before[:end])
        starts.append(int(options.argmin()))
        costs[end] = options.min()
    # Several buckets cost each row one more gather.
    if lengths.max(initial=0) * len(lengths) + price <= costs[-1] + len(lengths) or not len(widths):
        return [np.arange(len(lengths))]
    groups, end = [], len(widths)
    while end:
        groups.append(np.flatnonzero(np.isin(lengths, widths[starts[end] : end])))
        end = starts[end]
    return groups[::-1]


@pytree
class Sparse(Operator):
    """A sparse matrix with its transpose.

    A symmetric one has None for that, and leaves its diagonal out of `rows` to save a gather.
    """

    rows: PaddedRows
    transposed_rows: PaddedRows | None
    #: The diagonal of a square matrix.
    entries: Array | None
    pattern: Pattern = static()
    dimensions: tuple[int, int] = static()
    guide: Guide | None = static(default=None)

    @classmethod
    def of(cls, structure: sp.csr_array, values: np.ndarray | Array, symmetric: bool) -> Sparse:
        """With `values` in place of the structure's own, in the same order."""
        numbers, shape = np.arange(1, structure.nnz + 1), structure.shape
        numbered = sp.csr_array((numbers, structure.indices, structure.indptr), shape)
        pattern = patterns.pattern_of(numbered)
        entries = arrange(values, numbered.diagonal()) if shape[0] == shape[1] else None
        if symmetric:
            numbered = sp.csr_array(sp.tril(numbered, -1) + sp.triu(numbered, 1))
        transposed = None if symmetric else PaddedRows.of(numbered.T.tocsr(), values)
        return cls(PaddedRows.of(numbered, values), transposed, entries, pattern, shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    def _apply(self, columns: Array) -> Array:
        product = self.rows.apply(columns)
        if self.transposed_rows is None and self.entries is not None:
            return product + self.entries[:, None] * columns
        return product

    def _transpose(self) -> Operator:
        pattern = patterns.transpose(self.pattern)
        assert self.transposed_rows is not None and pattern is not None
        return Sparse(self.transposed_rows, self.rows, self.entries, pattern, self.dimensions[::-1])

    def _is_symmetric(self) -> bool:
        return self.transposed_rows is None

    def _diagonal(self) -> Array | None:
        return self.entries

    def _pattern(self) -> Pattern:
        return self.pattern

    def _dense(self) -> Array:
        places, size = self.rows.places, self.shape[0]
        rows = jnp.arange(size) if places is None else jnp.argsort(places)
        matrix, start = jnp.zeros(self.shape, self.dtype), 0
        for indices, values in (bucket.by_row() for bucket in self.rows.buckets):
            matrix = matrix.at[rows[start : start + len(values), None], indices].add(values)
            start += len(values)
        if self.transposed_rows is None and self.entries is not None:
            return matrix.at[np.diag_indices(size)].add(self.entries)
        return matrix

    @property
    def longest_row(self) -> int:
        """The most entries in any of `rows`."""
        return max(b.indices.shape[not b.unrolled] for b in self.rows.buckets)

    def largest_entries(self) -> tuple[Array, Array]:
        """The column and the value of the entry of largest magnitude in each of `rows`."""
        columns, entries = [], []
        for bucket in self.rows.buckets:
            indices, values = bucket.by_row()
            slot = jnp.abs(values).argmax(axis=1, keepdims=True)
            columns.append(jnp.take_along_axis(indices, slot, axis=1)[:, 0])
            entries.append(jnp.take_along_axis(values, slot, axis=1)[:, 0])
        return self.rows.in_order(columns), self.rows.in_order(entries)


def filled(codes: Operator, values: Array) -> Operator:
    """A sparse or dense matrix of integers, with `values[i - 1]` for each i, and zero for 0."""
    entries = isolated(lambda: jnp.pad(values.ravel(), (1, 0)))
    return jax.tree.map_with_path(
        lambda path, leaf: leaf if path[-1].name in ("indices", "places") else take(entries, leaf),
        codes,
    )


@pytree
class Triplets(Operator):
    """The slow form, for indices that are traced and so cannot be arranged on the host."""

    rows: Array
    columns: Array
    values: Array
    dimensions: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    def _apply(self, columns: Array) -> Array:
        gathered = columns.at[self.columns].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(self.values[:, None] * gathered, self.rows, self.shape[0])

    def _transpose(self) -> Operator:
        return Triplets(self.columns, self.rows, self.values, self.dimensions[::-1])

    def _diagonal(self) -> Array:
        on_diagonal = jnp.where(self.rows == self.columns, self.values, 0.0)
        return jax.ops.segment_sum(on_diagonal, self.rows, self.shape[0])
