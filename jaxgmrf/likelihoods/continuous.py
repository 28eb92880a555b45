"""Likelihoods for measurements, amounts, shares and survival times."""

from __future__ import annotations

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln, logsumexp, polygamma
from scipy import special

from jaxgmrf._checks import as_finite, as_positive, require_each
from jaxgmrf._host import in_jax, precomputed, stop_gradient, xp
from jaxgmrf._pytree import pytree
from jaxgmrf.likelihoods import draws
from jaxgmrf.likelihoods.base import Likelihood, as_single, kept_positive
from jaxgmrf.likelihoods.links import Link

#: Tweedie's series is summed over so many terms about its peak, and so many to each of its sds.
_TERMS, _TERMS_PER_SD = 80, 1.8
_CDF_TERMS = 32


def normal(sd: Any) -> Likelihood:
    """Measurements with mean η. It is for a `stack`; on its own, use a `LinearGaussian`.

    Returns:
        A likelihood for any real y.

    Raises:
        ValueError: if `sd` is not positive.
    """
    return Normal(as_positive(sd, "sd"))._given(sd=sd)


def lognormal(sd: Any) -> Likelihood:
    """Positive amounts whose logarithm is normal about η, so that their mean is exp(η + sd² / 2).

    Returns:
        A likelihood for a `LatentGaussian`, which refuses y ≤ 0.

    Raises:
        ValueError: if `sd` is not positive.
    """
    return LogNormal(as_positive(sd, "sd"))._given(sd=sd)


def gamma(shape: Any) -> Likelihood:
    """Positive amounts with mean m = exp(η), and variance m² / `shape`.

    Returns:
        A likelihood for a `LatentGaussian`, which refuses y ≤ 0.

    Raises:
        ValueError: if `shape` is not positive.
    """
    return Gamma(as_positive(shape, "shape"))._given(shape=shape)


def beta(precision: Any) -> Likelihood:
    """Shares strictly between 0 and 1, whose mean m has log odds η.

    The variance is m (1 - m) / (1 + `precision`).

    Returns:
        A likelihood for a `LatentGaussian`, which refuses y outside (0, 1).

    Raises:
        ValueError: if `precision` is not positive.
    """
    return Beta(as_positive(precision, "precision"))._given(precision=precision)


def student_t(df: Any, scale: Any) -> Likelihood:
    """Measurements with outliers: η plus `scale` times Student's t with `df` degrees of freedom.

    Returns:
        A likelihood for a `LatentGaussian`.

    Raises:
        ValueError: if `df` or `scale` is not positive.
    """
    return StudentT(as_positive(df, "df"), as_positive(scale, "scale"))._given(df=df, scale=scale)


def tweedie(power: Any, dispersion: Any) -> Likelihood:
    """Amounts that may be exactly zero, with mean m = exp(η) and variance dispersion × m^power.

    The power lies strictly between 1 and 2.

    Returns:
        A likelihood for a `LatentGaussian`, which refuses y < 0.

    Raises:
        ValueError: if `power` is outside (1, 2), or `dispersion` is not positive.
    """
    rule, remedy = "must lie strictly between 1 and 2", "At those ends use jg.poisson or jg.gamma."
    values = require_each(
        lambda p: (p > 1) & (p < 2), as_finite(power, "power"), "power", rule, remedy
    )
    made = Tweedie(values, as_positive(dispersion, "dispersion"))
    return made._given(power=power, dispersion=dispersion)


def weibull(shape: Any, censored: Any = False) -> Likelihood:
    """Survival times t, with the hazard shape × t^(shape - 1) × exp(η).

    Args:
        shape: above 1, the hazard grows with time.
        censored: True for each row whose event had not yet happened at its time.

    Returns:
        A likelihood for a `LatentGaussian`, which refuses t ≤ 0.

    Raises:
        ValueError: if `shape` is not positive, or `censored` holds other than True and False.
    """
    rule, remedy = "must be True or False", "Mark the rows whose event was not seen."
    flags = as_finite(np.asarray(censored) if np.isscalar(censored) else censored, "censored")
    flags = require_each(lambda x: (x == 0) | (x == 1), flags, "censored", rule, remedy)
    made = Weibull(as_positive(shape, "shape"), precomputed(lambda x: x != 0, flags))
    return made._given(shape=shape, censored=censored)


class Continuous(Likelihood):
    """No value has a probability of its own."""

    _has_zeros, _valid = False, 1.0

    def _masses(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(y.shape)

    def _cdf_range(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (value := self._cdf(y, eta)), value


class NotConcave(Continuous):
    """Its curvature can be negative, so the search for the mode gets a stand-in."""

    _is_concave = False

    @abc.abstractmethod
    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The slope, the curvature, and a positive term of the latter."""

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        slope, *curvatures = self._derivatives(y, eta)
        return slope, kept_positive(*curvatures)

    def _true_curvature(self, y: Array, eta: Array) -> Array:
        return self._derivatives(y, eta)[1]


@pytree
class Normal(Continuous):
    sd: Array

    _response = "identity"

    def log_prob(self, y: Array, eta: Array) -> Array:
        return -0.5 * (((y - eta) / self.sd) ** 2 + math.log(2 * math.pi)) - xp.log(self.sd)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return (y - eta) / self.sd**2, xp.ones_like(eta) / self.sd**2

    def sample(self, key: Array, eta: Array) -> Array:
        return eta + self.sd * jax.random.normal(key, eta.shape, eta.dtype)

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return special.ndtr((y - eta) / np.asarray(self.sd))


@pytree
class LogNormal(Continuous):
    sd: Array

    _portable = _portable_density = True

    def log_prob(self, y: Array, eta: Array) -> Array:
        return Normal(self.sd).log_prob(xp.log(y), eta) - xp.log(y)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return Normal(self.sd)._slopes(xp.log(y), eta)

    def sample(self, key: Array, eta: Array) -> Array:
        return jnp.exp(Normal(self.sd).sample(key, eta))

    def _checked(self, y: Array) -> Array:
        return _positive(y)

    def _link(self) -> Link:
        return Link("exp", 1.0, math.exp(as_single(self.sd, "sd") ** 2 / 2))

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta + np.asarray(self.sd) ** 2 / 2)

    def _growth(self) -> tuple[float, ...]:
        return (1.0,)

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return Normal(self.sd)._cdf(np.log(y), eta)


def _positive(y: Array) -> Array:
    remedy = "For zeros, use jg.tweedie or jg.zero_inflated."
    return require_each(lambda x: x > 0, y, "y", "must be positive", remedy)


@pytree
class StudentT(NotConcave):
    df: Array
    scale: Array

    _response = "identity"

    def log_prob(self, y: Array, eta: Array) -> Array:
        half, spread = self.df / 2, self.df * self.scale**2
        constant = gammaln(half + 0.5) - gammaln(half) - 0.5 * jnp.log(math.pi * spread)
        return constant - (half + 0.5) * jnp.log1p((y - eta) ** 2 / spread)

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        spread, square = self.df * self.scale**2, (y - eta) ** 2
        weight, total = (self.df + 1) / (spread + square), spread + square
        return weight * (y - eta), weight * (spread - square) / total, weight * spread / total

    def _start(self, y: Array, prior_mean: Array) -> Array:
        """From anywhere else, good data could pass for outliers and stay so."""
        return y.astype(prior_mean.dtype)

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        return jnp.zeros(y.shape, bool), jnp.zeros(y.shape, bool)

    def sample(self, key: Array, eta: Array) -> Array:
        return eta + self.scale * jax.random.t(key, self.df, eta.shape, eta.dtype)

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return special.stdtr(np.asarray(self.df), (y - eta) / np.asarray(self.scale))


@pytree
class Gamma(Continuous):
    shape: Array

    _portable = True
    _response = "exp"

    def log_prob(self, y: Array, eta: Array) -> Array:
        k, gap = self.shape, jnp.log(y) - eta
        return k * (jnp.log(k) - 1) - gammaln(k) - jnp.log(y) - k * (jnp.expm1(gap) - gap)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        gap = xp.log(y) - eta
        return self.shape * xp.expm1(gap), self.shape * xp.exp(gap)

    def sample(self, key: Array, eta: Array) -> Array:
        return jnp.exp(eta) * draws.gamma(key, self.shape, eta) / self.shape

    def _checked(self, y: Array) -> Array:
        return _positive(y)

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        k = np.asarray(self.shape)
        return special.gammainc(k, k * y * np.exp(-eta))


@pytree
class Beta(NotConcave):
    precision: Array

    _valid = 0.5
    _response = "sigmoid"

    def log_prob(self, y: Array, eta: Array) -> Array:
        a, b = self.precision * jax.nn.sigmoid(eta), self.precision * jax.nn.sigmoid(-eta)
        normaliser = gammaln(self.precision) - gammaln(a) - gammaln(b)
        return normaliser + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The positive term is the curvature's expectation. The poles at zero are taken out."""
        mean, rest = jax.nn.sigmoid(eta), jax.nn.sigmoid(-eta)
        a, b = self.precision * mean + 1, self.precision * rest + 1
        gain = self.precision * mean * rest
        slope = gain * (jnp.log(y) - jnp.log1p(-y) - digamma(a) + digamma(b)) + rest - mean
        expected = gain**2 * (polygamma(1, a) + polygamma(1, b)) + mean**2 + rest**2
        return slope, expected - slope * (rest - mean), expected

    def sample(self, key: Array, eta: Array) -> Array:
        a, b = self.precision * jax.nn.sigmoid(eta), self.precision * jax.nn.sigmoid(-eta)
        limits = jnp.finfo(eta.dtype)  # rounding would give values outside the support
        return jnp.clip(jax.random.beta(key, a, b, dtype=eta.dtype), limits.tiny, 1 - limits.eps)

    def _checked(self, y: Array) -> Array:
        rule = "must lie strictly between 0 and 1"
        remedy = "Divide percentages by 100. For zeros, use jg.zero_inflated."
        return require_each(lambda x: (x > 0) & (x < 1), y, "y", rule, remedy)

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        precision = np.asarray(self.precision)
        return special.betainc(precision * special.expit(eta), precision * special.expit(-eta), y)


@pytree
class Weibull(Continuous):
    shape: Array
    censored: Array

    _portable = True

    def _cumulative_hazard(self, y: Array, eta: Array) -> Array:
        return xp.exp(eta + self.shape * xp.log(y))

    def log_prob(self, y: Array, eta: Array) -> Array:
        log_hazard = eta + jnp.log(self.shape) + (self.shape - 1) * jnp.log(y)
        return jnp.where(self.censored, 0, log_hazard) - self._cumulative_hazard(y, eta)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        total = self._cumulative_hazard(y, eta)
        return ~self.censored - total, total

    def sample(self, key: Array, eta: Array) -> Array:
        """The times of the events, with no censoring."""
        return jnp.exp((-jax.random.gumbel(key, eta.shape, eta.dtype) - eta) / self.shape)

    def _checked(self, y: Array) -> Array:
        remedy = "Give a time of zero as half of the unit that times are rounded to."
        return require_each(lambda x: x > 0, y, "y", "must be positive", remedy)

    def _masses(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(y.shape) + np.asarray(self.censored)

    def _link(self) -> Link:
        inverse = 1 / as_single(self.shape, "shape")
        return Link("exp", -inverse, math.gamma(1 + inverse))

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        inverse = 1 / np.asarray(self.shape)
        return np.exp(special.gammaln(1 + inverse) - inverse * eta)

    def _cdf_range(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = -np.expm1(-np.exp(eta) * y ** np.asarray(self.shape))
        return value, np.where(self.censored, 1, value)


@pytree
class Tweedie(Likelihood):
    """A Poisson number of gamma amounts (Dunn and Smyth 2005)."""

    power: Array
    dispersion: Array

    _portable = _portable_density = True
    _response = "exp"

    def _terms(self, y: Any, eta: Any) -> tuple[Array, Array]:
        """The mean number of amounts, and y over their scale."""
        rise, fall = 2 - self.power, self.power - 1
        count = xp.exp(rise * eta) / (self.dispersion * rise)
        return count, y * xp.exp(-fall * eta) / (self.dispersion * fall)

    def log_prob(self, y: Array, eta: Array) -> Array:
        some = xp.where(y > 0, y, 1)
        series = _log_series(some, self.power, self.dispersion) - xp.log(some)
        return xp.where(y > 0, series, xp.where(y < 0, -np.inf, y)) - sum(self._terms(y, eta))

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        (count, scaled), rise, fall = self._terms(y, eta), 2 - self.power, self.power - 1
        return fall * scaled - rise * count, fall**2 * scaled + rise**2 * count

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        return y == 0, xp.zeros_like(y, bool)

    def sample(self, key: Array, eta: Array) -> Array:
        (count_key, amount_key), (mean, rate) = jax.random.split(key), self._terms(1.0, eta)
        count = draws.poisson(count_key, mean)
        shape = jnp.maximum(count, 1) * (2 - self.power) / (self.power - 1)
        return jnp.where(count > 0, draws.gamma(amount_key, shape, mean) / rate, 0)

    def _checked(self, y: Array) -> Array:
        return require_each(lambda x: x >= 0, y, "y", "must not be negative", "Give amounts.")

    def _masses(self, y: np.ndarray) -> np.ndarray:
        return (y == 0).astype(float)

    def _cdf_range(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (mean, scaled), power = map(np.asarray, self._terms(y, eta)), np.asarray(self.power)
        stride = np.ceil(np.sqrt(mean) / 3 + 1e-9)
        first = np.maximum(np.round(mean) - stride * (_CDF_TERMS // 2 - 2), 1)
        total = np.exp(-mean)
        for count in (first + k * stride for k in range(_CDF_TERMS)):
            chance = stride * np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))
            total = total + chance * special.gammainc(count * (2 - power) / (power - 1), scaled)
        return np.where(y > 0, total, 0), total


def _log_series(y: Array, power: Array, dispersion: Array) -> Array:
    """log Σ z^j / (j! Γ(aj)). Where its peak is wide, a term in every few gives the same sum."""
    a = (2 - power) / (power - 1)
    log_z = a * xp.log(y / (power - 1)) - (1 + a) * xp.log(dispersion) - xp.log(2 - power)
    peak = stop_gradient(y ** (2 - power) / (dispersion * (2 - power)))
    sd = xp.sqrt(peak / (1 + stop_gradient(a)))
    stride = xp.maximum(xp.floor(sd / _TERMS_PER_SD), 1)
    first = xp.maximum(xp.round(peak) - stride * (_TERMS // 2 - 4), 1)
    # The host can count its terms, and stops where every row's have died away.
    count = _TERMS if in_jax(y, log_z) else np.fmin(_TERMS, np.max(peak + 9 * sd + 10))
    j = first + stride * np.arange(int(count), dtype=peak.dtype).reshape(-1, *[1] * peak.ndim)
    if in_jax(j):
        return logsumexp(j * log_z - gammaln(j + 1) - gammaln(a * j), axis=0) + jnp.log(stride)
    return _host_series(j, log_z, a) + np.log(stride)


def _host_series(j: Any, log_z: Any, a: Any) -> Any:
    """The same sum in NumPy. Its terms are costly, so a complex step is taken by hand."""
    shared = not np.ndim(a) and j.max() < j.size  # and then rows share their gamma functions
    counts, picks = (np.arange(1, j.max() + 1), j.astype(int) - 1) if shared else (j, ...)
    logs = j * log_z.real - (special.gammaln(counts + 1) + special.gammaln(a.real * counts))[picks]
    terms = np.exp(np.maximum(logs - (top := logs.max(axis=0)), -50))
    value = top + np.log(total := terms.sum(axis=0))
    if not np.iscomplexobj(log_z):
        return value
    slopes = log_z.imag - (np.imag(a) * special.digamma(a.real * counts))[picks]
    return value + 1j * np.sum(terms * j * slopes, axis=0) / total
