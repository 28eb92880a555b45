"""How a computation ended, and what to tell the user about it."""

import enum
import functools

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmrf._checks import nan_unless
from jaxgmrf._host import xp
from jaxgmrf._pytree import is_traced


class ConvergenceError(RuntimeError):
    """An iteration stopped before it reached its tolerance.

    A matrix that is not symmetric, positive definite or finite raises `ValueError` instead.
    """


class Status(enum.IntEnum):
    """Outcomes, ordered so that the larger of two is the more basic cause."""

    CONVERGED = 0
    TOO_NOISY = 1
    STAGNATED = 2
    ITERATION_LIMIT = 3
    OUTSIDE_BOUNDS = 4
    NO_MODE = 5
    NOT_POSITIVE_DEFINITE = 6
    NOT_SYMMETRIC = 7
    NOT_FINITE = 8
    NOT_CONCAVE = 9
    OUTSIDE_PATTERN = 10


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.TOO_NOISY: (
        "did not reach atol. Raise atol or max_probes, give the operator a pattern, or lower the "
        "probes' error with deflate or a preconditioner"
    ),
    Status.STAGNATED: (
        "did not converge: it stagnated at the level of rounding errors. Use float64 "
        '(jax.config.update("jax_enable_x64", True)), or a larger rtol. In a model, the noise may '
        "be too small beside the field: raise noise_sd"
    ),
    Status.ITERATION_LIMIT: (
        "did not converge within the iteration limit. Avoid extreme parameters, give the operator "
        "a pattern or a diagonal for preconditioning, or raise max_iterations if you set it"
    ),
    Status.OUTSIDE_BOUNDS: (
        "failed: the spectrum reaches outside the bounds of the rational approximation. "
        "Pass wider bounds"
    ),
    Status.NO_MODE: (
        "did not converge: Newton's steps did not settle. The posterior may have no mode, as when "
        "every count is zero or a covariate separates the data. Drop that covariate, or give its "
        "coefficient a prior"
    ),
    Status.NOT_CONCAVE: (
        "failed: the log-likelihood is not concave in the linear predictor. Sample the field "
        "with NUTS instead"
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "failed: the matrix (or a preconditioner you gave) is not positive definite, or is "
        "singular to working precision. Check its signs, add to its diagonal, or use float64"
    ),
    Status.OUTSIDE_PATTERN: (
        "failed: the matrix has entries outside its pattern. Give from_function a pattern that "
        "covers them all"
    ),
    Status.NOT_SYMMETRIC: (
        "failed: the matrix is not symmetric. Store both triangles, or use 0.5 * (Q + Q.T)"
    ),
    Status.NOT_FINITE: (
        "failed: the matrix or a vector gave NaN or infinity. Check that the parameters are "
        "within their ranges, that each field is positive definite, and the data: under jit, "
        "close over data that have gaps"
    ),
}


def flag(condition: ArrayLike, status: Status) -> Array:
    """`status` where the condition holds, and CONVERGED elsewhere."""
    return xp.where(condition, int(status), 0).astype(np.int32)


def worst(*statuses: ArrayLike) -> Array:
    """The most basic cause among any number of status arrays, as a scalar."""
    return functools.reduce(xp.maximum, (xp.max(s, initial=0) for s in statuses)).astype("int32")


def describe(status: ArrayLike) -> str:
    """The cause and remedy of the worst entry of a concrete status."""
    return _MESSAGES[Status(int(np.max(np.asarray(status))))]


def raise_on_failure(status: ArrayLike, subject: str, detail: str = "") -> None:
    """Raise what a concrete status calls for."""
    code = int(np.max(np.asarray(status)))
    if code != Status.CONVERGED:
        error = ValueError if code >= Status.NOT_POSITIVE_DEFINITE else ConvergenceError
        raise error(f"{subject} {describe(code)}.{detail}")


def enforce(value: Array, status: Array, subject: str, detail: str = "") -> Array:
    """Return `value` if it is sound; otherwise raise, or give NaN under a trace."""
    if is_traced(value, status):
        return nan_unless(status == 0, value)
    raise_on_failure(status, subject, detail)
    return value
