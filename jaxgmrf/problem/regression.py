"""Covariates, whose coefficients are integrated out under a flat prior."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import nan_unless
from jaxgmrf._devices import tall_qr
from jaxgmrf._host import solve_triangular, stop_gradient, xp
from jaxgmrf.inputs.covariates import COLLINEAR
from jaxgmrf.krylov.columns import norm
from jaxgmrf.operators.arrays import matmul


class Regression(NamedTuple):
    """A change of variables that keeps the solves well scaled: coefficients = offset + basis b.

    Any fixed choice gives the same results, so it has no derivative. With no covariates its
    arrays are empty, and everything below still holds.
    """

    offset: Array
    basis: Array

    @staticmethod
    def of(residuals: Array, covariates: Array, sd: Array | None = None) -> Regression:
        """Least squares for each column of `residuals`, and covariates made orthogonal."""
        residuals, covariates = stop_gradient(residuals), stop_gradient(covariates)
        count = covariates.shape[1]
        if not count:
            return Regression(residuals[:0], covariates[:0])
        if sd is not None and sd.ndim:
            weights = _weights(residuals, stop_gradient(sd).astype(residuals.dtype))
            residuals, covariates = weights * residuals, weights * covariates
        orthogonal, triangle = tall_qr(covariates)
        projections = matmul(orthogonal.T, residuals)
        left_over = residuals - matmul(orthogonal, projections)
        length = xp.linalg.norm(left_over) / residuals.shape[1] ** 0.5
        inverse = solve_triangular(triangle, np.eye(count, dtype=triangle.dtype))
        # Concrete columns were refused by name already. This norm is at most their 1 / σ_min.
        growth = xp.abs(norm(triangle)[:, None] * inverse).max()
        inverse = nan_unless(COLLINEAR * jnp.finfo(inverse.dtype).eps * growth < 1, inverse)
        return Regression(matmul(inverse, projections), inverse * xp.where(length > 0, length, 1))

    def columns(self, residuals: Array, covariates: Array) -> Array:
        """The residuals less their trend, followed by the new covariates."""
        detrended = residuals - matmul(covariates, self.offset)
        return xp.hstack([detrended, matmul(covariates, self.basis)])

    def estimate(self, gram: Array) -> Estimates:
        """Generalised least squares, from RᵀS⁻¹R for R = `columns(...)`."""
        first = self.offset.shape[1]
        information, cross = gram[first:, first:], gram[first:, :first]
        # A product with the inverse would lose the energy to rounding, where the noise is tiny.
        targets = xp.hstack([cross, np.eye(len(cross), dtype=gram.dtype)])
        scaled, covariance = xp.split(xp.linalg.solve(information, targets), [first], axis=1)
        energy = xp.diagonal(gram)[:first] - xp.sum(cross * scaled, axis=0)
        volume = (
            xp.linalg.slogdet(information)[1] - 2 * xp.log(xp.abs(xp.diagonal(self.basis))).sum()
        )
        return Estimates(
            coefficients=self.offset + matmul(self.basis, scaled),
            stderr=xp.sqrt(xp.sum(matmul(self.basis, covariance) * self.basis, axis=1)),
            combination=xp.vstack([np.eye(first, dtype=gram.dtype), -scaled]),
            covariance=covariance,
            energy=energy,
            volume=volume,
        )


def _weights(residuals: Array, sd: Array) -> Array:
    """Even, but for rows whose noise is far above the usual residual.

    Pseudo-data can be huge there, and a trend through them would swamp the other rows in rounding.
    """
    precisions = (sd.min() / sd) ** 2
    usual = xp.sum(precisions * xp.abs(residuals).mean(axis=1)) / precisions.sum()
    return 1 / xp.hypot(1, sd / (usual + sd.min()))[:, None]


class Estimates(NamedTuple):
    """The coefficients' posterior, and the likelihood's terms with them integrated out."""

    coefficients: Array
    stderr: Array
    #: Combines the columns R, or their states, into those of the fitted residuals.
    combination: Array
    #: The posterior covariance of b.
    covariance: Array
    #: rᵀS⁻¹r for the fitted residuals.
    energy: Array
    #: log det XᵀS⁻¹X.
    volume: Array
