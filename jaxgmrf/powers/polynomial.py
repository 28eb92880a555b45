"""Products with a real power of a matrix whose spectrum lies within known bounds."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit
from jaxgmrf.krylov.chebyshev import chebyshev, degree_for
from jaxgmrf.krylov.columns import map_batches
from jaxgmrf.krylov.rational import log_rule, negative_power_rule
from jaxgmrf.krylov.tolerances import default_rtol, iteration_limit
from jaxgmrf.operators.base import Operator
from jaxgmrf.powers.resolvent import Resolvent, apply_rule, residual_targets

#: The largest exponent for an operator with no known spectrum.
MAX_EXPONENT = 4

Bounds = tuple[Array, Array]


def polynomial_degree(bounds: Bounds) -> Array:
    """The number of matvecs that one product with a real power takes."""
    return degree_for(bounds[1] / bounds[0], default_rtol(bounds[0].dtype)[0] / 30)


def real_power(base: Operator, exponent: Array, bounds: Bounds, x: Array) -> Array:
    """B^exponent x, for an exponent from -1 to MAX_EXPONENT."""
    whole = jnp.maximum(jnp.ceil(lax.stop_gradient(exponent)), 0)

    def multiply(x: Array, count: Array) -> tuple[Array, None]:
        return jnp.where(count < whole, base._apply(x), x), None

    # Products first, or they would magnify the rounding errors of the smooth part.
    x = lax.scan(multiply, x, jnp.arange(MAX_EXPONENT))[0]
    return _power_or_log(base, exponent - whole, bounds, x)


@jax.custom_jvp
def shifted_power(base: Operator, shift: Array, exponent: Array, bounds: Bounds, x: Array) -> Array:
    """The same for a B that changes only by multiples of the identity, as `shift` does.

    A derivative then commutes with B, and is one more polynomial instead of many shifted solves.
    """
    return real_power(base, exponent, bounds, x)


@functools.partial(shifted_power.defjvp, symbolic_zeros=True)
def _shifted_power_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (base, shift, exponent, bounds, _), (_, d_shift, d_exponent, _, dx) = primals, tangents
    value = shifted_power(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(d_shift, SymbolicZero):
        lowered = shifted_power(base, shift, -jnp.ones_like(exponent), bounds, value)
        change += exponent * lowered * d_shift
    if not isinstance(d_exponent, SymbolicZero):
        change += _power_or_log(base, None, bounds, value) * d_exponent
    if not isinstance(dx, SymbolicZero):
        linear = functools.partial(real_power, base, exponent, bounds)
        change += jax.jvp(linear, primals[-1:], (dx,))[1]
    return value, change


@jax.custom_jvp
@jit
def _power_or_log(base: Operator, exponent: Array | None, bounds: Bounds, b: Array) -> Array:
    """B^exponent b for an exponent from -1 to 0, or with none log(B) b.

    The value comes from a polynomial, which is faster, and the derivatives from a rational rule.
    """
    function: Callable = jnp.log if exponent is None else lambda t: t**exponent
    degree = polynomial_degree(bounds)
    return map_batches(lambda x: chebyshev(base._apply, function, x, bounds, degree), b)


@_power_or_log.defjvp
def _power_or_log_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (lower, upper), rtol = lax.stop_gradient(primals[2]), 10 * default_rtol(primals[3].dtype)[0]

    def rational(base: Operator, exponent: Array | None, _: Bounds, b: Array) -> Array:
        if exponent is None:
            rule, error = log_rule(lower, upper, rtol), rtol
        else:
            rule, error = negative_power_rule(exponent, lower, upper, rtol), rtol * upper**exponent
        targets = lax.stop_gradient(residual_targets(rule, lower, upper, error).astype(b.dtype))
        found = apply_rule(Resolvent(base, targets, iteration_limit(None, len(b))), rule, b)
        return nan_unless(found.status == 0, found.x)

    return _power_or_log(*primals), jax.jvp(rational, primals, tangents)[1]
