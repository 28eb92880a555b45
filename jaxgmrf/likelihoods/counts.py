"""Log densities of counts, without the cancellation that large counts bring.

Their terms grow like y log y and their sum like log y, so each is written as Stirling's errors less
a deviance, which vanishes where the mean is y (Loader 2000). Derivatives are in closed form.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import digamma, gammaln

from jaxgmrf._host import xp

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
#: Stirling's series in odd powers of 1 / x, and from where it is exact in float64.
_SERIES, _LARGE = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188), 15.0
#: Below where exp overflows in float32.
_HUGE_EXPONENT = 80.0

Formula = Callable[..., Array]


def _with_partials(*partials: Formula) -> Callable[[Formula], Formula]:
    """Give a function of floats that broadcast its derivative in each, as functions of them all."""

    def decorate(value: Formula) -> Formula:
        function = jax.custom_jvp(value)

        def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            result = function(*primals)
            pairs = zip(partials, tangents, strict=True)
            terms = [f(*primals) * t for f, t in pairs if not isinstance(t, SymbolicZero)]
            return result, jnp.broadcast_to(sum(terms), result.shape).astype(result.dtype)

        function.defjvp(rule, symbolic_zeros=True)

        @functools.wraps(value)
        def promoted(*arguments: Any) -> Array:
            dtype = jnp.result_type(float, *arguments)
            return function(*(jnp.asarray(argument, dtype) for argument in arguments))

        return promoted

    return decorate


def _or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _stirling_error(x: Array) -> Array:
    """log x! less Stirling's formula, for x > 0."""
    small, inverse = jnp.minimum(x, _LARGE), 1 / jnp.maximum(x, _LARGE)
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - _LOG_ROOT_TWO_PI
    return jnp.where(x < _LARGE, direct, inverse * _polynomial(_SERIES, inverse**2))


def _digamma_less_log(x: Array) -> Array:
    small, large = jnp.where(x < _LARGE, x, 1), jnp.where(x < _LARGE, _LARGE, x)
    slopes, square = tuple((2 * i + 1) * c for i, c in enumerate(_SERIES)), (1 / large) ** 2
    series = -0.5 / large - square * _polynomial(slopes, square)
    return jnp.where(x < _LARGE, digamma(small) - jnp.log(small), series)


def _polynomial(coefficients: tuple[Any, ...], x: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


def _excess(x: Array) -> Array:
    """exp(x) less its tangent at zero."""
    return jnp.expm1(x) - x


def _split(a: Array, b: Array, shift: Array) -> Array:
    """log P(a successes and b failures), for a, b > 0 and log odds of log(a / b) + shift."""
    n = a + b
    p, q = a / n, b / n
    up, down = q * shift, -p * shift
    top = jnp.maximum(up, down)
    up, down = jnp.minimum(up, _HUGE_EXPONENT), jnp.minimum(down, _HUGE_EXPONENT)
    near = jnp.log1p(p * _excess(up) + q * _excess(down))
    deviance = n * jnp.where(top < _HUGE_EXPONENT, near, top + jnp.log(jnp.where(shift > 0, p, q)))
    errors = _stirling_error(jnp.stack(jnp.broadcast_arrays(n, a, b)))
    return errors[0] - errors[1] - errors[2] - 0.5 * jnp.log(p * b) - _LOG_ROOT_TWO_PI - deviance


# The usual derivatives of a probability p have the factor 1 - p, which rounds to zero near one.
@_with_partials(lambda x: _sigmoid(x) * _sigmoid(-x))
def _sigmoid(x: Array) -> Array:
    return jax.nn.sigmoid(x)


@_with_partials(lambda a, b: _share(b, a) / (a + b), lambda a, b: -_share(a, b) / (a + b))
def _share(a: Array, b: Array) -> Array:
    return a / (a + b)


def _by_exposure(y: Array, slope: Array, exposure: Array, at_no_count: Array) -> Array:
    """Through the slope in η, whose rounding then cancels in Laplace's approximation."""
    return jnp.where(y == 0, at_no_count, slope / jnp.where(y == 0, 1, _or_one(exposure)))


def poisson_slopes(y: Array, eta: Array, exposure: Array) -> tuple[Array, Array]:
    """The first derivative in η, and minus the second."""
    mean = exposure * xp.exp(eta)
    return y - mean, mean


@_with_partials(
    lambda y, eta, exposure: eta + jnp.log(_or_one(exposure)) - digamma(y + 1),
    lambda *arguments: poisson_slopes(*arguments)[0],
    lambda y, eta, e: _by_exposure(y, poisson_slopes(y, eta, e)[0], e, -jnp.exp(eta)),
)
def log_poisson(y: Array, eta: Array, exposure: Array) -> Array:
    count = _or_one(y)
    deviance = count * _excess(eta + jnp.log(exposure / count))
    some = -_stirling_error(count) - 0.5 * jnp.log(count) - _LOG_ROOT_TWO_PI - deviance
    return jnp.where(y == 0, -exposure * jnp.exp(eta), _if_count(y, some))


def binomial_slopes(y: Array, eta: Array, trials: Array) -> tuple[Array, Array]:
    success, failure = _sigmoid(eta), _sigmoid(-eta)
    return y * failure - (trials - y) * success, trials * success * failure


@_with_partials(
    lambda y, eta, trials: eta + digamma(trials - y + 1) - digamma(y + 1),
    lambda *arguments: binomial_slopes(*arguments)[0],
    lambda y, eta, trials: digamma(trials + 1) - digamma(trials - y + 1) - jax.nn.softplus(eta),
)
def log_binomial(y: Array, eta: Array, trials: Array) -> Array:
    a, b = _or_one(y), _or_one(trials - y)
    mixed = _if_count(jnp.minimum(y, trials - y), _split(a, b, eta - jnp.log(a / b)))
    alike = -trials * jax.nn.softplus(jnp.where(y == 0, eta, -eta))
    return jnp.where((y == 0) | (y == trials), alike, mixed)


def negative_binomial_slopes(
    y: Array, eta: Array, exposure: Array, k: Array
) -> tuple[Array, Array]:
    mean = exposure * jnp.exp(eta)
    success, failure = _share(mean, k), _share(k, mean)
    return y * failure - k * success, (y + k) * success * failure


def _by_count(y: Array, eta: Array, exposure: Array, k: Array) -> Array:
    log_mean = eta + jnp.log(_or_one(exposure))
    return digamma(y + k) - digamma(y + 1) + log_mean - jnp.log(k + exposure * jnp.exp(eta))


def _by_mixed_exposure(y: Array, eta: Array, exposure: Array, k: Array) -> Array:
    slope = negative_binomial_slopes(y, eta, exposure, k)[0]
    return _by_exposure(y, slope, exposure, -jnp.exp(eta) * _share(k, exposure * jnp.exp(eta)))


def _by_concentration(y: Array, eta: Array, exposure: Array, k: Array) -> Array:
    mean = exposure * jnp.exp(eta)
    gap = (y - mean) / (k + mean)
    near = gap > -0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, gap, 0)), jnp.log((y + k) / (k + mean)))
    return (_digamma_less_log(y + k) - _digamma_less_log(k)) + (log_ratio - gap)


@_with_partials(
    _by_count,
    lambda *arguments: negative_binomial_slopes(*arguments)[0],
    _by_mixed_exposure,
    _by_concentration,
)
def log_negative_binomial(y: Array, eta: Array, exposure: Array, k: Array) -> Array:
    count = _or_one(y)
    some = _split(count, k, eta + jnp.log(exposure / count)) - jnp.log1p(count / k)
    return jnp.where(y == 0, -k * jnp.log1p(exposure * jnp.exp(eta) / k), _if_count(y, some))


def _if_count(y: Array, density: Array) -> Array:
    """What stood in for a negative count or a NaN must not give it a density."""
    return jnp.where(y > 0, density, jnp.where(y < 0, -jnp.inf, y))
