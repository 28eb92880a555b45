"""Random counts and amounts that keep their distribution at any size.

JAX's samplers accept a proposal by a difference of large terms, which rounding spoils: Poisson's
works in float32 whatever its input. Where that would show, the distribution is so nearly normal
that a short expansion of its quantiles is the more exact. The two ways can share a key, since each
entry takes only one.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import warn
from jaxgmrf._compile import jit
from jaxgmrf._pytree import is_traced

#: The Poisson mean and the gamma shape from which expansions serve. No probability is then off
#: by more than about 1e-6.
_LARGE_MEAN, _LARGE_SHAPE = 1e3, 1e4
#: The least variance at which an expansion serves for a binomial count.
_WIDE = 100.0
#: JAX's binomial sampler serves while the trials times the rounding error are below this.
_ROUNDING = 0.01


def poisson(key: Array, mean: Array) -> Array:
    return _checked(_poisson(key, mean))


def binomial(key: Array, trials: Array, log_odds: Array) -> Array:
    return _checked(_binomial(key, trials, log_odds))


def _checked(counts: Array) -> Array:
    """A count that its integer type cannot hold is cut off, with a warning outside a trace."""
    most = jnp.iinfo(counts.dtype).max
    if not is_traced(counts) and (np.asarray(counts) == most).any():
        remedy = "Turn x64 on" if counts.dtype.itemsize < 8 else "Narrow the prior"
        warn(
            f"Some simulated counts were cut off at {most:,}, the most that {counts.dtype} holds. "
            f"{remedy}, or check the exposure and the offset."
        )
    return counts


@jit
def _poisson(key: Array, mean: Array) -> Array:
    is_large = mean > _LARGE_MEAN
    small = jax.random.poisson(key, jnp.where(is_large, 0, mean))
    return jnp.where(is_large, _nearly_normal(key, jnp.maximum(mean, _LARGE_MEAN), 0.0), small)


@jit
def _binomial(key: Array, trials: Array, log_odds: Array) -> Array:
    # The rarer outcome is drawn, since a probability near one has lost its digits.
    chance = jax.nn.sigmoid(-jnp.abs(log_odds))
    mean, most = trials * chance, float(int(_ROUNDING / jnp.finfo(chance.dtype).eps))
    # Among so many trials a narrow count is nearly Poisson's, so fewer of them give the same.
    fewer = jnp.minimum(trials, most)
    rare = jax.random.binomial(key, fewer, jnp.where(trials > most, mean / most, chance))
    is_wide = (trials > most) & (mean > _WIDE)
    rare = jnp.where(is_wide, _nearly_normal(key, mean, chance), rare.astype(int))
    return jnp.where(log_odds < 0, rare, _cut_off(trials.astype(int) - rare, trials))


def gamma(key: Array, shape: Array, like: Array) -> Array:
    """Amounts with the rate one, in the shape and type of `like`."""
    is_large, dtype = shape > _LARGE_SHAPE, jnp.result_type(float, like)
    small = jax.random.gamma(key, jnp.where(is_large, 1, shape), like.shape, dtype)
    # Wilson and Hilferty: the cube root is normal.
    variance = 1 / (9 * jnp.maximum(shape, _LARGE_SHAPE))
    root = 1 - variance + jnp.sqrt(variance) * jax.random.normal(key, like.shape, dtype)
    return jnp.where(is_large, shape * root**3, small)


def _nearly_normal(key: Array, mean: Array, chance: Array | float) -> Array:
    """A binomial count, or for no chance a Poisson one, by Cornish and Fisher's expansion."""
    z, sd = jax.random.normal(key, mean.shape, mean.dtype), jnp.sqrt(mean * (1 - chance))
    skew, excess = 1 - 2 * chance, 1 - 6 * chance * (1 - chance)
    # The last term takes out the variance that rounding to a whole number adds.
    third = excess * (z**3 - 3 * z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36 - z / 24
    change = sd * z + skew * (z**2 - 1) / 6 + third / sd
    # The parts are added as integers, since a large float has no units digit.
    whole = jnp.floor(mean)
    counts = whole.astype(int) + jnp.floor(mean - whole + change + 0.5).astype(int)
    return _cut_off(counts, mean + change)


def _cut_off(counts: Array, size: Array) -> Array:
    """The largest integer wherever the float `size` shows that the counts have overflowed."""
    most = jnp.iinfo(counts.dtype).max
    return jnp.where(size < float(most), counts, most)
