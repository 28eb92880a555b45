"""Covariates, whose coefficients are integrated out under a flat prior."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxgmrf._checks import nan_unless
from jaxgmrf.krylov.columns import norm
from jaxgmrf.operators.arrays import matmul

#: Unit columns are collinear if a unit combination of them is within so many rounding errors of 0.
COLLINEAR = 100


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
        residuals, covariates = jax.lax.stop_gradient((residuals, covariates))
        count = covariates.shape[1]
        if not count:
            return Regression(residuals[:0], covariates[:0])
        if sd is not None and sd.ndim:
            weights = _weights(residuals, jax.lax.stop_gradient(sd).astype(residuals.dtype))
            residuals, covariates = weights * residuals, weights * covariates
        orthogonal, triangle = jnp.linalg.qr(covariates)
        projections = matmul(orthogonal.T, residuals)
        left_over = residuals - matmul(orthogonal, projections)
        length = jnp.linalg.norm(left_over) / residuals.shape[1] ** 0.5
        inverse = jax.scipy.linalg.solve_triangular(triangle, jnp.eye(count, dtype=triangle.dtype))
        # Concrete columns were refused by name already. This norm is at most their 1 / σ_min.
        growth = jnp.abs(norm(triangle)[:, None] * inverse).max()
        inverse = nan_unless(COLLINEAR * jnp.finfo(inverse.dtype).eps * growth < 1, inverse)
        return Regression(matmul(inverse, projections), inverse * jnp.where(length > 0, length, 1))

    def columns(self, residuals: Array, covariates: Array) -> Array:
        """The residuals less their trend, followed by the new covariates."""
        detrended = residuals - matmul(covariates, self.offset)
        return jnp.hstack([detrended, matmul(covariates, self.basis)])

    def estimate(self, gram: Array) -> Estimates:
        """Generalised least squares, from RᵀS⁻¹R for R = `columns(...)`."""
        first = self.offset.shape[1]
        information, cross = gram[first:, first:], gram[first:, :first]
        covariance = jnp.linalg.inv(information)
        scaled = matmul(covariance, cross)
        energy = jnp.diagonal(gram)[:first] - jnp.sum(cross * scaled, axis=0)
        volume = (
            jnp.linalg.slogdet(information)[1]
            - 2 * jnp.log(jnp.abs(jnp.diagonal(self.basis))).sum()
        )
        return Estimates(
            coefficients=self.offset + matmul(self.basis, scaled),
            stderr=jnp.sqrt(jnp.sum(matmul(self.basis, covariance) * self.basis, axis=1)),
            combination=jnp.vstack([jnp.eye(first, dtype=gram.dtype), -scaled]),
            covariance=covariance,
            energy=energy,
            volume=volume,
        )


def _weights(residuals: Array, sd: Array) -> Array:
    """Even, but for rows whose noise is far above the usual residual.

    Pseudo-data can be huge there, and a trend through them would swamp the other rows in rounding.
    """
    precisions = (sd.min() / sd) ** 2
    usual = jnp.sum(precisions * jnp.abs(residuals).mean(axis=1)) / precisions.sum()
    return 1 / jnp.hypot(1, sd / (usual + sd.min()))[:, None]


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
