"""Sparse approximate factors of a fixed matrix. Host code."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, spsolve_triangular

from jaxgmrf._pytree import is_traced
from jaxgmrf.operators.convert import as_operator

#: The most numbers in the small systems that are solved at a time, and the longest row.
_CHUNK, _MAX_ROW = 4_000_000, 500
#: Added to the unit diagonal, in turn, until the factor is stable.
_SHIFTS = (0, *(2.0**power for power in range(-14, 11)))
#: A factor is stable if no eigenvalue of the preconditioned matrix is seen above this.
_MAX_GROWTH = 10


def unit_scaled(matrix: Any) -> tuple[sp.csr_array, np.ndarray, np.dtype]:
    """A checked matrix with its diagonal scaled to one, that diagonal's roots, and its type."""
    if is_traced(matrix) or not (sp.issparse(matrix) or hasattr(matrix, "__array__")):
        raise TypeError(
            "This preconditioner is made on the host, from a fixed SciPy or NumPy matrix. Make it "
            "once, at typical parameters; it stays valid for others."
        )
    matrix = sp.csr_array(matrix if sp.issparse(matrix) else np.asarray(matrix))
    operator = as_operator(matrix)
    if not operator._is_symmetric():
        raise ValueError("The matrix is not symmetric. Store both triangles.")
    if (entries := matrix.diagonal().astype(float)).min() <= 0:
        raise ValueError(f"The matrix is not positive definite: see its row {entries.argmin()}.")
    scaling = sp.diags_array(entries**-0.5)
    return sp.csr_array(scaling @ matrix @ scaling), entries**0.5, operator.dtype


def incomplete_factor(matrix: sp.csr_array, drop: float) -> sp.csr_array:
    """A lower triangular L with LLᵀ near a matrix of unit diagonal, from SuperLU's ILUT."""
    size = matrix.shape[0]
    for shift in _SHIFTS:
        try:
            factors = spilu(
                sp.csc_array(matrix + shift * sp.eye_array(size)),
                drop_tol=drop,
                drop_rule="basic",
                permc_spec="NATURAL",
                diag_pivot_thresh=0,
                relax=1,
                options={"Equil": False, "RowPerm": "NOROWPERM", "SymmetricMode": True},
            )
        except RuntimeError:  # a pivot of exactly zero
            continue
        pivots, order = factors.U.diagonal(), np.arange(size)
        if pivots.min() > 0 and (factors.perm_r == order).all() and (factors.perm_c == order).all():
            lower = sp.csr_array(factors.L @ sp.diags_array(pivots**0.5))
            if _is_stable(matrix, lower):
                return lower
    raise ValueError("The matrix is not positive definite, so it has no incomplete factor.")


def _is_stable(matrix: sp.csr_array, lower: sp.csr_array) -> bool:
    """Solves with a factor that lost entries can grow exponentially, though its pivots are fine."""
    vector, upper = np.random.default_rng(0).normal(size=matrix.shape[0]), sp.csr_array(lower.T)
    with np.errstate(all="ignore"):
        for _ in range(5):
            vector = spsolve_triangular(upper, vector / np.linalg.norm(vector), lower=False)
            vector = spsolve_triangular(lower, matrix @ vector)
        return bool(np.linalg.norm(vector) <= _MAX_GROWTH)


def inverse_factor(matrix: sp.csr_array, hops: int) -> sp.csr_array:
    """A lower triangular G with GᵀG near the inverse (Kolotilina and Yeremin 1993).

    Each row regresses its node on the earlier ones within so many links of it.
    """
    reach = links = sp.csr_array(matrix != 0)
    for _ in range(hops - 1):
        reach = sp.csr_array(reach @ links)
    factor = sp.csr_array(sp.tril(reach), dtype=float)
    factor.sort_indices()
    lengths = np.diff(factor.indptr)
    if lengths.max() > _MAX_ROW:
        raise ValueError(
            f"Row {lengths.argmax()} of the factor would have {lengths.max():,} entries. Use fewer "
            "hops, or number the nodes with many links first."
        )
    for length in np.unique(lengths):
        rows = np.flatnonzero(lengths == length)
        for chunk in np.array_split(rows, -(-len(rows) * length**2 // _CHUNK)):
            entries = factor.indptr[chunk, None] + np.arange(length)
            nodes = factor.indices[entries]
            blocks = matrix[np.repeat(nodes, length), np.tile(nodes, length).ravel()]
            last = np.eye(length)[:, -1:]
            solved = np.linalg.solve(blocks.reshape(-1, length, length), last[None])[..., 0]
            if not (solved[:, -1] > 0).all():
                raise ValueError(
                    "The matrix is not positive definite, so it has no inverse factor."
                )
            factor.data[entries] = solved / np.sqrt(solved[:, -1:])
    return factor
