"""Columns that are mostly zeros, as a factor's are: their store, and host algebra on them.

A `Matrix` below is a tall one of NumPy's or of SciPy's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.linalg import splu

from jaxgmrf._host import in_jax, precomputed, xp
from jaxgmrf._pytree import constant, is_traced, pytree, static

Matrix = Any

#: Covariates are stored by their entries if they have so many cells, of which this share is filled.
_MANY_CELLS, _MOST_FILLED = 1_000_000, 1 / 8
#: So many columns are worth treating as sparse, if they have at most so many entries in a mean row.
_MANY_LEVELS, _MOST_FACTORS = 32, 8
#: Unit columns that are this independent lose at most 12 digits in their normal equations.
_CLEAR = 1e-6


@pytree
class SparseColumns:
    """A matrix as a list of its entries. Unlike SciPy's, it can pass through a trace."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()

    @classmethod
    def of(cls, matrix: Matrix) -> SparseColumns:
        found = sp.coo_array(sp.csc_array(matrix))
        values = found.data if found.dtype.kind == "f" else found.data.astype(float)
        rows, columns = (constant(x.astype(np.int32)) for x in found.coords)
        return cls(constant(values), rows, columns, (int(found.shape[0]), int(found.shape[1])))

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype


def is_large(shape: tuple[int, ...]) -> bool:
    """Whether covariates of this shape are stored by their entries, if those are few."""
    return len(shape) == 2 and shape[1] >= _MANY_LEVELS and shape[0] * shape[1] >= _MANY_CELLS


def is_mostly_zeros(matrix: Matrix) -> bool:
    count = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
    return count <= _MOST_FILLED * matrix.shape[0] * matrix.shape[1]


def as_matrix(covariates: Any, dtype: Any = None) -> Matrix:
    """A concrete array or `SparseColumns`, on the host."""
    if not isinstance(covariates, SparseColumns):
        return np.asarray(covariates, dtype)
    places = np.asarray(covariates.rows), np.asarray(covariates.columns)
    matrix = sp.csc_array((np.asarray(covariates.values, dtype), places), covariates.shape)
    matrix.eliminate_zeros()
    return matrix


def dense(matrix: Any) -> Any:
    """Any sparse form written out, in JAX if its entries are. All else is passed on as it is."""
    if not isinstance(matrix, SparseColumns):
        return matrix.toarray() if sp.issparse(matrix) else matrix
    if is_traced(matrix):
        blank = jnp.zeros(matrix.shape, matrix.dtype)
        return blank.at[matrix.rows, matrix.columns].add(matrix.values)
    array = as_matrix(matrix).toarray(order="C")
    return constant(array) if in_jax(matrix) else array


def side_by_side(parts: list[Matrix]) -> Matrix:
    """Sparse if any part is."""
    if any(map(sp.issparse, parts)):
        return sp.hstack(list(map(sp.csc_array, parts)), format="csc")
    return np.hstack(parts) if len(parts) > 1 else parts[0]


def without(matrix: Matrix, columns: Any) -> np.ndarray:
    """The other columns, written out."""
    return dense(matrix[:, np.delete(np.arange(matrix.shape[1]), columns)])


def masked(covariates: Any, seen: np.ndarray, dtype: Any) -> Any:
    """An array or `SparseColumns`, with zeros in the rows that are not seen."""
    if not isinstance(covariates, SparseColumns):
        return precomputed(lambda x: seen[:, None] * x, covariates, dtype=dtype)
    given = covariates.values, covariates.rows
    values = precomputed(lambda x, rows: xp.take(seen, rows) * x, *given, dtype=dtype)
    return SparseColumns(values, covariates.rows, covariates.columns, covariates.shape)


def below_identity(covariates: Any) -> Any:
    """An array or `SparseColumns`, with a row ahead of it for each column alone."""
    size, count = covariates.shape
    if not isinstance(covariates, SparseColumns):
        return precomputed(lambda x: xp.vstack([np.eye(count, dtype=x.dtype), x]), covariates)

    def joined(old: SparseColumns) -> SparseColumns:
        own, ones = np.arange(count, dtype=np.int32), np.ones(count, old.dtype)
        pairs = (ones, old.values), (own, old.rows + count), (own, old.columns)
        values, rows, columns = map(xp.concatenate, pairs)
        return SparseColumns(values, rows, columns, (size + count, count))

    return precomputed(joined, covariates, dtype=covariates.dtype)


def level_columns(matrix: Matrix, only_ones: bool = False) -> tuple[np.ndarray, Matrix] | None:
    """The indices and the entries of the columns that have few, if there are many such."""
    if matrix.shape[1] < _MANY_LEVELS:
        return None
    counts = (matrix != 0).sum(axis=0)
    is_level = (counts > 0) & (counts < matrix.shape[0] / 4)
    if only_ones:
        is_level &= counts == (matrix == 1).sum(axis=0)
    if is_level.sum() < _MANY_LEVELS:
        return None
    if counts[is_level].sum() > _MOST_FACTORS * matrix.shape[0]:
        return None if only_ones else level_columns(matrix, only_ones=True)
    return (columns := np.flatnonzero(is_level)), sp.csc_array(matrix[:, columns], dtype=float)


def unit_columns(matrix: Matrix) -> Matrix:
    """Each column over its length, so that no unit matters. Zero columns stay zero."""
    matrix = matrix / np.maximum(dense(abs(matrix).max(axis=0)), np.finfo(float).tiny)
    matrix = matrix / np.maximum(np.sqrt((matrix * matrix).sum(axis=0)), 1)
    return matrix.tocsc() if sp.issparse(matrix) else matrix


def normal_equations(units: Matrix, least: float = 0.0) -> Callable[[Any], Any] | None:
    """Solves with UᵀU for sparse unit columns; None unless their `independence` is clear.

    It must also be above `least`.
    """
    gram, options = sp.csc_array(units.T @ units), {"SymmetricMode": True}
    try:
        solve = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    except RuntimeError:  # a pivot is zero
        return None
    weakest = np.random.default_rng(0).normal(size=units.shape[1])
    with np.errstate(all="ignore"):
        for _ in range(6):
            weakest = solve(weakest)
            weakest /= np.linalg.norm(weakest)
    # Inverse iteration overestimates, but after six steps by less than a factor of three.
    return solve if np.linalg.norm(units @ weakest) > 3 * max(least, _CLEAR) else None


def independence(matrix: Matrix) -> float:
    """The length of the shortest unit combination of the `unit_columns`."""
    if (found := level_columns(matrix)) is None:
        triangle = np.asarray(np.linalg.qr(unit_columns(dense(matrix)), mode="r"))
    else:
        # One factor's levels are orthogonal, so only the other columns need dense algebra.
        columns, levels = (x[..., _largest_factor(found[1])] for x in found)
        if len(columns) == matrix.shape[1]:
            return 1.0
        levels, rest = unit_columns(levels), unit_columns(without(matrix, columns))
        rest -= levels @ (shares := levels.T @ rest)
        rest -= levels @ (levels.T @ rest)  # this removes the rounding of long sums
        above, below = (np.linalg.qr(x, mode="r") for x in (shares, rest))
        triangle = np.block(
            [[np.eye(len(above)), above], [np.zeros((len(below), len(above))), below]]
        )
    # The triangle's diagonal would miss a small column that is a difference of large ones.
    return float(np.linalg.svd(triangle, compute_uv=False)[-1])


def _largest_factor(levels: sp.csc_array) -> slice:
    """The longest run of columns in which no two share a row."""
    owners, best, start = np.full(levels.shape[0], -1), slice(0, 0), 0
    for column, rows in enumerate(np.split(levels.indices, levels.indptr[1:-1])):
        start, owners[rows] = max(start, owners[rows].max() + 1), column
        best = slice(start, column + 1) if column + 1 - start > best.stop - best.start else best
    return best
