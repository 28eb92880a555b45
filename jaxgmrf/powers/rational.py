"""A real power or the logarithm of a matrix times vectors, by a rational approximation."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._compile import jit_with
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.krylov.lanczos import spectral_bounds
from jaxgmrf.krylov.rational import log_rule, power_rule
from jaxgmrf.krylov.tolerances import iteration_limit, residual_tolerance
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.powers.resolvent import Eigen, Resolvent, apply_rule, residual_targets
from jaxgmrf.probing.checks import spectrum_status, symmetry_status
from jaxgmrf.probing.recovery import typical_eigenvalue

#: An exponent, or None for the logarithm.
Exponent = float | None
#: How much smaller than eps × (upper / lower) rounding errors are, the bounds' margin included.
_ROUNDING_DISCOUNT = 100
#: Lanczos steps that find the largest eigenvalue to well within the bounds' margin.
_STEPS_TO_TOP = 30


def rational_function(
    operator: Operator,
    exponent: Exponent,
    b: Array,
    rtol: float | None,
    max_iterations: int | Array | None,
    bounds: tuple[Array, Array] | None = None,
    eigen: Eigen | None = None,
) -> tuple[Array, Array, Array]:
    """The logarithm or a power inside (-1, 1), times b; the iterations; and a status."""
    tolerance = residual_tolerance(b.dtype, len(b), rtol, max_iterations)
    status = symmetry_status(operator)
    limit = (status == 0) * tolerance.max_iterations
    x, iterations, ending = _rational(
        operator, b, bounds, limit, tolerance.acceptable, exponent, tolerance.relative, eigen
    )
    return x, iterations, worst(status, ending)


@jit_with("rtol", "dense")
def semidefinite_sqrt(
    covariance: Operator, b: Array, rtol: float | None, dense: bool
) -> tuple[Array, Array]:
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
    bounds, eigen = (jitter / 2, upper + jitter), Eigen.of(shifted) if dense else None
    x, _, status = _rational(shifted, b, bounds, limit, 1.0, 0.5, rtol, eigen, jnp.sqrt(typical))
    indefinite = flag(
        (status == Status.OUTSIDE_BOUNDS) | (typical <= 0), Status.NOT_POSITIVE_DEFINITE
    )
    return x, worst(status, asymmetry, indefinite)


@jit_with("exponent", "rtol")
def _rational(
    operator: Operator,
    b: Array,
    bounds: tuple[Array, Array] | None,
    max_iterations: Array,
    acceptable: Array | float,
    exponent: Exponent,
    rtol: float,
    eigen: Eigen | None,
    reference: Array | None = None,
) -> tuple[Array, Array, Array]:
    """With `eigen` nothing iterates, but the rule still gives the derivatives.

    Errors are relative to `reference` times ‖b‖; by default, to the least that f can be.
    """
    fixed, eps = lax.stop_gradient(operator), float(jnp.finfo(b.dtype).eps)
    if eigen is not None:
        eigen = eigen.astype(b.dtype)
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

    error = max(rtol / 4, eps) if eigen is None else eps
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
