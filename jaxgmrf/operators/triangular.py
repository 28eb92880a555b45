"""Solves with a sparse triangular matrix, a group of independent rows at a time."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jaxgmrf._pytree import constant, pytree
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.sparse import padded_rows, take

_MAX_GROUP = 256


@pytree
class Sweep:
    """Groups of rows, in an order in which each needs only earlier groups. Spare rows are zero."""

    #: The row in each place; and the place of each row.
    rows: Array
    places: Array
    #: Of the entries off the diagonal, (groups, rows, slots); columns are given as places.
    columns: Array
    values: Array
    #: The reciprocal diagonal.
    scales: Array

    @classmethod
    def of(cls, matrix: sp.csr_array, lower: bool, dtype: np.dtype) -> Sweep:
        size = matrix.shape[0]
        strict = sp.csr_array(sp.tril(matrix, -1) if lower else sp.triu(matrix, 1))
        depths = np.zeros(size, int)
        for row in range(size) if lower else reversed(range(size)):
            needed = strict.indices[strict.indptr[row] : strict.indptr[row + 1]]
            depths[row] = depths[needed].max(initial=-1) + 1
        counts = np.bincount(depths)
        height = int(np.clip(np.median(counts), 1, _MAX_GROUP))
        padded = -(-counts // height) * height
        skipped = np.cumsum(padded) - padded - (np.cumsum(counts) - counts)
        places = np.argsort(np.argsort(depths, kind="stable")) + skipped[depths]

        entries, total = strict.tocoo(), padded.sum()
        ends = places[entries.row], places[entries.col]
        columns, values = padded_rows(sp.csr_array((entries.data, ends), (total, total), dtype))
        rows, scales = np.zeros(total, np.int32), np.zeros(total, dtype)
        rows[places], scales[places] = np.arange(size), 1 / matrix.diagonal()
        grouped = (part.reshape(total // height, height, -1) for part in (columns, values, scales))
        return cls(constant(rows), constant(places.astype(np.int32)), *map(constant, grouped))

    def solve(self, b: Array) -> Array:
        height = self.values.shape[1]

        def substitute(group: Array, x: Array) -> Array:
            known = jnp.sum(self.values[group][..., None] * take(x, self.columns[group]), axis=1)
            own = self.scales[group] * (lax.dynamic_slice_in_dim(x, group * height, height) - known)
            return lax.dynamic_update_slice_in_dim(x, own, group * height, 0)

        return take(lax.fori_loop(0, len(self.values), substitute, take(b, self.rows)), self.places)


@pytree
class TriangularInverse(Operator):
    """The inverse of a fixed triangular matrix."""

    matrix: Operator
    sweep: Sweep
    transposed_sweep: Sweep

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def _apply(self, columns: Array) -> Array:
        return lax.custom_linear_solve(
            self.matrix._apply,
            columns.astype(jnp.result_type(columns, self.dtype)),
            lambda _, b: self.sweep.solve(b),
            lambda _, b: self.transposed_sweep.solve(b),
        )

    def _transpose(self) -> Operator:
        return TriangularInverse(self.matrix.T, self.transposed_sweep, self.sweep)
