"""The verb `matrix_function`: powers and the logarithm of a matrix, times vectors."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._checks import as_finite, as_positive_scalar, require_choice
from jaxgmrf._compile import jit_with
from jaxgmrf._pytree import is_traced, knows
from jaxgmrf._status import Status, enforce, flag, worst
from jaxgmrf.krylov.lanczos import spectral_bounds
from jaxgmrf.krylov.rational import log_rule, power_rule
from jaxgmrf.linalg.records import Result
from jaxgmrf.linalg.resolvent import Eigen, Resolvent, apply_rule, residual_targets
from jaxgmrf.linalg.solve import as_system
from jaxgmrf.linalg.solver import (
    METHODS,
    Solver,
    iteration_limit,
    residual_tolerance,
    spectrum_of,
    spectrum_status,
    symmetry_status,
)
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.subspace import project
from jaxgmrf.probing.recovery import completed, typical_eigenvalue

#: An exponent, or None for the logarithm.
Exponent = float | None
_EXPONENTS: dict[str, Exponent] = {"invsqrt": -0.5, "sqrt": 0.5, "log": None}
#: How much smaller than eps × (upper / lower) rounding errors are, the bounds' margin included.
_ROUNDING_DISCOUNT = 100
#: Lanczos steps that find the largest eigenvalue to well within the bounds' margin.
_STEPS_TO_TOP = 30


def matrix_function(
    Q: Any,
    function: str | float,
    b: Any,
    *,
    rtol: float | None = None,
    bounds: tuple[Any, Any] | None = None,
    max_iterations: int | None = None,
    method: str = "auto",
    strict: bool = True,
) -> Result:
    """f(Q) b for a symmetric positive definite Q, differentiably in Q and b.

    Args:
        Q: an operator, or anything `as_operator` takes.
        function: "invsqrt", "sqrt", "log", or a real exponent as a Python number.
        b: one vector, (n,), or several, (n, k).
        rtol: the bound on each column's error, relative to ‖f(Q) b‖, or for "log" to ‖b‖. It
            sets the number of terms, so it is a Python number. The default is that of `solve`.
        bounds: an interval that holds Q's eigenvalues; by default it is found. A spectrum that
            leaves it is a failure.
        max_iterations: when to give up.
        method: "auto" treats small and spectral matrices directly; "iterative" never does.
        strict: as in `solve`.
    """
    b = as_finite(b, "b")
    operator, columns = as_system(Q, b)
    if operator._null_space() is not None:  # powers of the rest of the spectrum
        operator, columns = completed(operator), project(operator, columns)
    require_choice(method, "method", METHODS)
    if is_traced(rtol):
        raise TypeError("rtol sets the number of terms, so it must be a Python number.")
    if bounds is not None:
        bounds = (
            as_positive_scalar(bounds[0], "bounds[0]"),
            as_positive_scalar(bounds[1], "bounds[1]"),
        )
        if not is_traced(bounds) and bounds[0] > bounds[1]:
            raise ValueError("bounds must be (lower, upper), with the smaller first.")
    result = apply_function(
        operator, as_exponent(function), columns, rtol, bounds, max_iterations, method == "auto"
    )
    value = enforce(result.value, result.status, "The matrix function") if strict else result.value
    return Result(value.reshape(b.shape), result.status, result.iterations, result.method)


def as_exponent(function: Any) -> Exponent:
    if isinstance(function, str):
        require_choice(function, "function", tuple(_EXPONENTS))
        return _EXPONENTS[function]
    if not isinstance(function, numbers.Real) or not math.isfinite(function):
        raise TypeError(
            f'function must be "invsqrt", "sqrt", "log" or a fixed real exponent; got {function!r}.'
        )
    return float(function)


def apply_function(
    operator: Operator,
    exponent: Exponent,
    b: Array,
    rtol: float | None = None,
    bounds: tuple[Array, Array] | None = None,
    max_iterations: int | Array | None = None,
    direct: bool = True,
) -> Result:
    """`matrix_function` on checked columns, leaving failure to the caller."""
    if direct and knows(spectrum_of, operator):
        return _from_spectrum(operator, exponent, b)
    tolerance = residual_tolerance(b.dtype, len(b), rtol, max_iterations)
    whole = 0 if exponent is None else math.trunc(exponent)
    status, iterations, method = symmetry_status(operator), jnp.int32(0), "products"
    for _ in range(whole):
        b = operator @ b
    if whole < 0:
        solver = Solver.of(operator, direct=direct)
        for _ in range(-whole):
            # Errors grow with each solve, so aim as low as rounding allows.
            outcome = solver.solve(b, tolerance._replace(relative=1e-4 * tolerance.relative))
            b, status, method = outcome.x, worst(status, outcome.status), solver.method
            iterations += outcome.iterations.max()
    if exponent == whole:
        return Result(
            b, worst(status, flag(~jnp.isfinite(b), Status.NOT_FINITE)), iterations, method
        )
    fraction = None if exponent is None else exponent - whole
    dense = direct and len(b) <= DENSE_LIMIT
    limit = (status == 0) * tolerance.max_iterations
    x, count, ending = _rational(
        operator, b, bounds, limit, tolerance.acceptable, fraction, tolerance.relative, dense
    )
    return Result(x, worst(status, ending), iterations + count, "dense" if dense else "rational")


@jit_with("rtol")
def semidefinite_sqrt(covariance: Operator, b: Array, rtol: float | None) -> tuple[Array, Array]:
    """C^(1/2) b for a C that may be singular, with errors relative to its typical sd; and a status.

    A variance of rtol² is added, which bounds the work. The default rtol is 1e-4.
    """
    fixed, size = lax.stop_gradient(covariance), len(b)
    typical = typical_eigenvalue(fixed).astype(b.dtype)
    upper = spectral_bounds(fixed._apply, size, b.dtype, _STEPS_TO_TOP)[1]
    rtol = rtol or 1e-4
    jitter = jnp.maximum(rtol**2 * typical, 30 * jnp.finfo(b.dtype).eps * upper)
    shifted = covariance + Diagonal(jitter, size)
    asymmetry = symmetry_status(covariance)
    limit = (asymmetry == 0) * iteration_limit(None, size)
    bounds, dense = (jitter / 2, upper + jitter), size <= DENSE_LIMIT
    x, _, status = _rational(shifted, b, bounds, limit, 1.0, 0.5, rtol, dense, jnp.sqrt(typical))
    indefinite = flag(
        (status == Status.OUTSIDE_BOUNDS) | (typical <= 0), Status.NOT_POSITIVE_DEFINITE
    )
    return x, worst(status, asymmetry, indefinite)


@jit_with("exponent")
def _from_spectrum(operator: Operator, exponent: Exponent, b: Array) -> Result:
    spectrum = operator._spectrum()
    assert spectrum is not None
    value = spectrum.map(jnp.log if exponent is None else lambda x: x**exponent)._apply(b)
    broken = flag(~jnp.isfinite(b), Status.NOT_FINITE)
    return Result(
        value, worst(spectrum_status(spectrum.eigenvalues), broken), jnp.int32(0), "spectral"
    )


@jit_with("exponent", "rtol", "dense")
def _rational(
    operator: Operator,
    b: Array,
    bounds: tuple[Array, Array] | None,
    max_iterations: Array,
    acceptable: Array | float,
    exponent: Exponent,
    rtol: float,
    dense: bool,
    reference: Array | None = None,
) -> tuple[Array, Array, Array]:
    """The logarithm or a power inside (-1, 1). Small matrices use the rule for its derivatives.

    Errors are relative to `reference` times ‖b‖; by default, to the least that f can be.
    """
    fixed, eps = lax.stop_gradient(operator), float(jnp.finfo(b.dtype).eps)
    eigen = None
    if dense:
        matrix = fixed._dense().astype(b.dtype)
        eigen = Eigen(*jnp.linalg.eigh(matrix))
        lower, upper = eigen.values[0], eigen.values[-1]
        status = worst(
            spectrum_status(eigen.values - eps * upper), flag(~jnp.isfinite(b), Status.NOT_FINITE)
        )
    elif bounds is None:
        lower, upper, status = spectral_bounds(fixed._apply, len(b), b.dtype, max_iterations)
    else:
        lower, upper = lax.stop_gradient(jnp.stack(bounds).astype(b.dtype))
        status = flag(~(lower <= upper), Status.OUTSIDE_BOUNDS)
    # A rule is as good just beyond its interval, so eigenvalues at the very ends are no failure.
    lower, upper = 0.99 * lower, 1.01 * upper

    error = max(eps if dense else rtol / 4, eps)
    if exponent is None:
        rule, least = log_rule(lower, upper, error), jnp.ones_like(lower)
    else:
        rule = power_rule(exponent, lower, upper, error)
        least = jnp.minimum(lower**exponent, upper**exponent)
    least = least if reference is None else reference
    targets = residual_targets(rule, lower, upper, rtol * least)
    resolvent = Resolvent(
        operator,
        targets.astype(b.dtype),
        (status == 0) * max_iterations,
        0.0,
        (lower, upper),
        eigen,
    )
    x, iterations, ending = apply_rule(resolvent, rule, b)
    amplification = (upper / lower) ** (1 - max(exponent or 0, 0)) / _ROUNDING_DISCOUNT
    rounding = flag(eps * jnp.maximum(amplification, 1) > acceptable, Status.STAGNATED)
    return x, iterations.max(), worst(status, ending, rounding)
