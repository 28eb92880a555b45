"""The tolerances that iterations are held to."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count
from jaxgmrf._pytree import is_traced
from jaxgmrf.krylov.cg import Tolerance


def iteration_limit(max_iterations: int | Array | None, size: int) -> int | Array:
    """The given limit, or one that only a hopeless iteration reaches."""
    if max_iterations is None:
        return int(np.clip(20 * size, 20_000, 100_000))
    if isinstance(max_iterations, Array):
        return max_iterations
    return as_count(max_iterations, "max_iterations")


def default_rtol(dtype: Any) -> tuple[float, float]:
    """The relative tolerance to aim for, and the one to accept if rounding allows no better."""
    return (1e-8, 1e-6) if jnp.finfo(dtype).bits >= 64 else (1e-5, 1e-3)


def residual_tolerance(
    dtype: Any, size: int, rtol: Any = None, max_iterations: int | Array | None = None
) -> Tolerance:
    """A tolerance on the relative residual. One that is given is met exactly, or fails."""
    if rtol is not None and not is_traced(rtol) and not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, but is {rtol}.")
    relative, acceptable = default_rtol(dtype) if rtol is None else (rtol, rtol)
    return Tolerance(relative, acceptable, math.inf, iteration_limit(max_iterations, size))


def statistical_tolerance(error: float, size: int) -> Tolerance:
    """A tolerance for a precision matrix: an `error` in standard deviations of the field.

    A residual alone misleads here, since precise observations dwarf the equations of the gaps.
    """
    return Tolerance(1e-2, 1e-2, float(error), iteration_limit(None, size))


def precise_tolerance(dtype: Any, size: int) -> Tolerance:
    """Both the default residual and a negligible statistical error, for results that users see."""
    return statistical_tolerance(1e-4, size)._replace(relative=default_rtol(dtype)[0])
