"""What a null space changes in a factor's answers, on the host or on the device.

The matrix that is factorised is M = Q + EEᵀ, where E pins a few nodes. Conditioning on the null
space, and taking the pins out again, are then changes of low rank to M⁻¹.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxgmrf._host import solve_triangular, xp
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.subspace import NullSpace


class Subspace(NamedTuple):
    """With U the null space, the covariance is M⁻¹ - lost lostᵀ + regained regainedᵀ."""

    #: U, times a triangle that makes its columns orthonormal in M⁻¹.
    directions: Array
    lost: Array
    regained: Array
    #: What the log-determinant on the subspace has beyond log det M; NaN if Q is not definite.
    logdet: Array

    @classmethod
    def of(cls, solve: Callable[[Any], Any], null: NullSpace | None, pinned: Any) -> Subspace:
        """From a solve with M, and the columns E."""
        if null is None:
            return cls(pinned, pinned, pinned, xp.zeros_like(pinned, shape=()))
        dtype, count = pinned.dtype, null.dimension
        fixed = null.fixed._dense() if null.fixed.shape[1] else null.flat[:, :0]
        basis = xp.hstack([fixed, null.flat]).astype(dtype)
        spread, pulled = xp.split(solve(xp.hstack([basis, pinned])), [count], axis=1)
        lower = xp.linalg.cholesky(matmul(basis.T, spread))
        directions, lost = (solve_triangular(lower, x.T, lower=True).T for x in (basis, spread))
        logdet = 2 * xp.log(xp.diagonal(lower)).sum()
        if not pinned.shape[1]:
            return cls(directions, lost, pulled, logdet)
        pulled = pulled - _outer(lost, lost, pinned)
        lower = xp.linalg.cholesky(np.eye(pinned.shape[1], dtype=dtype) - matmul(pinned.T, pulled))
        regained, pivots = solve_triangular(lower, pulled.T, lower=True).T, xp.diagonal(lower) ** 2
        pivots = xp.where(pivots > 100 * np.finfo(dtype).eps, pivots, np.nan)
        return cls(directions, lost, regained, logdet + xp.log(pivots).sum())

    def solved(self, columns: Array, solutions: Array) -> Array:
        """The covariance times the columns, given M⁻¹ times them."""
        lost, regained = self.lost, self.regained
        return solutions - _outer(lost, lost, columns) + _outer(regained, regained, columns)

    def drawn(self, draws: Array, noise: Array) -> Array:
        """Draws on the subspace, from those with precision M and white noise for each pin."""
        return draws + matmul(self.regained, noise) - _outer(self.lost, self.directions, draws)


def _outer(left: Array, right: Array, columns: Array) -> Array:
    return matmul(left, matmul(right.T, columns))
