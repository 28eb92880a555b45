"""Coefficients as parameters of a fit, and not integrated out."""

import copy
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jax import Array

from jaxgmrf._pytree import assign
from jaxgmrf.models.linear_gaussian import LinearGaussian
from jaxgmrf.operators.arrays import matmul


def at_coefficients(model: Any, coefficients: Array) -> Any:
    """The model with these coefficients known."""
    with jax.ensure_compile_time_eval():
        trend = matmul(model.covariates, coefficients)
        offset = trend if model.offset is None else model.offset + trend
    return assign(copy.copy(model), covariates=None, offset=offset, _header=None)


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
    model._complete(y)  # refuses covariates that the data cannot decide
    seen = ~np.isnan(y)
    orthonormal, triangle = np.linalg.qr(np.asarray(model.covariates, float)[seen])
    start, length = np.zeros(len(triangle)), np.sqrt(seen.sum())
    if isinstance(model, LinearGaussian):
        known = model.A @ model.field.mean + (0 if model.offset is None else model.offset)
        residuals = np.asarray(y - known, float)[seen]
        start = orthonormal.T @ residuals
        length = np.linalg.norm(residuals - orthonormal @ start) or length
    return start / length, scipy.linalg.solve_triangular(triangle, length * np.eye(len(start)))
