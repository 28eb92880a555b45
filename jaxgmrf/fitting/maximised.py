"""Coefficients as parameters of a fit, and not integrated out."""

from typing import Any

import numpy as np
import scipy.linalg
from jax import Array

from jaxgmrf.likelihoods.base import for_predictors
from jaxgmrf.models.linear_gaussian import LinearGaussian
from jaxgmrf.problem.binding import bind


def starting_point(model: Any, y: Array) -> tuple[np.ndarray, np.ndarray]:
    """A start, and the basis that takes it to coefficients: that of orthonormal covariates."""
    if model.coefficient_prior is not None:
        raise ValueError(
            "Coefficients that have a coefficient_prior cannot be maximised. Drop one."
        )
    if y.ndim > 1:
        raise ValueError(
            "Each replicate has coefficients of its own, which cannot be maximised. For shared "
            "ones, make them parameters, and pass X @ beta as the offset."
        )
    bind(model, y)  # refuses covariates that the data cannot decide
    seen = for_predictors(model._likelihood, ~np.isnan(y))
    orthonormal, triangle = np.linalg.qr(np.asarray(model.covariates, float)[seen])
    start, length = np.zeros(len(triangle)), np.sqrt(seen.sum())
    if isinstance(model, LinearGaussian):
        known = np.asarray(0 if model.offset is None else model.offset, float)
        if np.asarray(model.field.mean).any():
            known = known + np.asarray(model.A @ model.field.mean)
        residuals = (np.asarray(y) - known)[seen]
        start = orthonormal.T @ residuals
        length = np.linalg.norm(residuals - orthonormal @ start) or length
    return start / length, scipy.linalg.solve_triangular(triangle, length * np.eye(len(start)))
