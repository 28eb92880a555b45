"""Turn the matrices that users hold into operators."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from jaxgmrf._checks import as_finite
from jaxgmrf._pytree import is_traced
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.detection import find_stencil
from jaxgmrf.operators.elementary import Dense, Diagonal
from jaxgmrf.operators.guide import guide_for
from jaxgmrf.operators.sparse import Sparse, Triplets, arrange
from jaxgmrf.operators.stencil import Stencil


def as_operator(matrix: Any) -> Operator:
    """Wrap a SciPy sparse matrix, a BCOO or BCSR matrix, or a dense array.

    Sparse matrices are analysed on the host, so convert once and reuse the result. A BCOO or
    BCSR matrix may have traced values. One that is a stencil on a grid in C order is recognised,
    and gets multigrid.

    Returns:
        An operator of the same shape. One that is given is returned as it is.

    Raises:
        ValueError: unless the matrix has two axes and finite entries.
        TypeError: if it is complex, or is a function, which `from_function` takes.

    Examples:
        >>> import scipy.sparse as sp
        >>> Q = jg.as_operator(sp.diags_array([1.0, 2.0, 3.0]))
        >>> print(Q.shape, Q @ np.ones(3))
        (3, 3) [1. 2. 3.]
    """
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, BCOO | BCSR):
        return _from_jax_sparse(matrix)
    if sp.issparse(matrix):
        return _from_scipy(matrix)
    if callable(matrix):
        raise TypeError("Wrap a function as jg.from_function(matvec, params, size=n).")
    array = as_finite(matrix, "the matrix")
    if array.ndim != 2:
        raise ValueError(
            f"A matrix must have two axes, but this has shape {array.shape}. Use "
            "jg.diagonal(d) for a diagonal, and c * jg.identity(n) for a constant one."
        )
    return Dense(array)


def is_sparse(matrix: Any) -> bool:
    """Whether `matrix` is in one of the sparse input formats."""
    return sp.issparse(matrix) or isinstance(matrix, BCOO | BCSR)


def from_entries(structure: sp.csr_array, values: np.ndarray | Array, symmetric: bool) -> Operator:
    """The fastest operator for `values`, given in the order of a canonical CSR structure."""
    size, numbers = structure.shape[0], np.arange(1, structure.nnz + 1)
    rows = np.repeat(np.arange(size), np.diff(structure.indptr))
    if structure.shape[1] == size and np.array_equal(rows, structure.indices):
        entries = np.zeros(size, int)
        entries[rows] = numbers
        return Diagonal(arrange(values, entries), size)
    if found := find_stencil(structure):
        pattern, slots = found
        entries = np.zeros((len(pattern.offsets), size), int)
        entries[slots, rows] = numbers
        return Stencil(arrange(values, entries), pattern, symmetric)
    return Sparse.of(structure, values, symmetric)


def _from_scipy(source: Any) -> Operator:
    if source.ndim != 2:
        raise ValueError(f"A matrix must have two axes, but this has shape {source.shape}.")
    if source.dtype.kind == "c":
        raise TypeError(f"the matrix must be real, but has dtype {source.dtype}.")
    matrix = sp.csr_array(source, dtype=source.dtype if source.dtype.kind == "f" else float).copy()
    matrix.sum_duplicates()
    if (bad := np.flatnonzero(~np.isfinite(matrix.data))).size:
        row = np.searchsorted(matrix.indptr, bad[0], side="right") - 1
        raise ValueError(
            f"The matrix must be finite, but entry ({row}, {matrix.indices[bad[0]]}) is "
            "NaN or infinite. Remove or replace it."
        )
    symmetric = _is_symmetric(matrix)
    operator = from_entries(matrix, matrix.data, symmetric)
    if not isinstance(operator, Sparse):
        return operator
    return dataclasses.replace(operator, guide=guide_for(matrix, operator.pattern, symmetric))


def _is_symmetric(matrix: sp.csr_array) -> bool:
    """Symmetric up to the rounding that assembling a matrix leaves."""
    if matrix.shape[0] != matrix.shape[1]:
        return False
    difference = (matrix - matrix.T).tocoo()
    scale = np.sqrt(np.abs(matrix.diagonal()))
    slack = 64 * np.finfo(matrix.dtype).eps * scale[difference.row] * scale[difference.col]
    return bool(np.all(np.abs(difference.data) <= slack))


def _from_jax_sparse(matrix: BCOO | BCSR) -> Operator:
    if matrix.ndim != 2 or matrix.n_batch or matrix.n_dense:
        raise ValueError(
            "A BCOO or BCSR matrix must have two sparse axes and no batch or dense ones. "
            "Use jax.vmap for a batch."
        )
    shape = (matrix.shape[0], matrix.shape[1])
    values = as_finite(matrix.data, "the matrix's data")
    if isinstance(matrix, BCOO):
        indices = matrix.indices if is_traced(matrix.indices) else np.asarray(matrix.indices)
        rows, columns = indices[:, 0], indices[:, 1]
    else:
        library = jnp if is_traced(matrix.indptr) else np
        columns = matrix.indices
        rows = library.searchsorted(matrix.indptr, np.arange(len(columns)), side="right") - 1
    if is_traced(rows, columns):
        return Triplets(jnp.asarray(rows), jnp.asarray(columns), values, shape)
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    # These formats pad with indices that are out of range.
    kept = np.flatnonzero((rows < shape[0]) & (columns < shape[1]))
    rows, columns = rows[kept], columns[kept]
    if not is_traced(values):
        return _from_scipy(sp.coo_array((np.asarray(values)[kept], (rows, columns)), shape=shape))
    codes, entry = np.unique(rows * shape[1] + columns, return_inverse=True)
    structure = sp.csr_array((np.ones(len(codes), bool), np.divmod(codes, shape[1])), shape=shape)
    return from_entries(structure, jax.ops.segment_sum(values[kept], entry, len(codes)), False)
