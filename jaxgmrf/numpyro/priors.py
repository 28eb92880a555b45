"""Penalised-complexity priors (Fuglstad, Simpson, Lindgren and Rue 2019)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.util import validate_sample

from jaxgmrf._checks import as_count, as_positive_scalar, as_scalar, require_that


def pc_range(below: Any, probability: Any, *, ndim: int = 2) -> dist.Distribution:
    """The prior of a Matérn range under which P(range < `below`) = `probability`.

    It shrinks towards an infinite range. `ndim` is the domain's dimension, 2 on a sphere.

    Returns:
        A NumPyro distribution on the positive numbers, Fréchet's with shape `ndim` / 2.

    Raises:
        ValueError: if `below` is not positive, or `probability` is outside (0, 1).

    Examples:
        >>> from jaxgmrf.numpyro import pc_range
        >>> prior = pc_range(below=10.0, probability=0.05)
        >>> print(f"{prior.cdf(10.0):.3f}")
        0.050
    """
    scale = as_positive_scalar(below, "below")
    shape = as_count(ndim, "ndim") / 2
    return Frechet(scale * _surprise(probability) ** (1 / shape), shape)


def pc_sigma(above: Any, probability: Any) -> dist.Distribution:
    """The prior of a standard deviation under which P(sigma > `above`) = `probability`.

    It is exponential, and shrinks towards zero.

    Returns:
        NumPyro's `Exponential`, with rate -log(`probability`) / `above`.

    Raises:
        ValueError: if `above` is not positive, or `probability` is outside (0, 1).
    """
    return dist.Exponential(_surprise(probability) / as_positive_scalar(above, "above"))


def _surprise(probability: Any) -> Array:
    message = "probability must lie strictly between 0 and 1, but is {}."
    value = as_scalar(probability, "probability")
    return -jnp.log(require_that(lambda p: (p > 0) & (p < 1), value, message))


class Frechet(dist.Distribution):
    """P(X < x) = exp(-(scale / x)^concentration)."""

    arg_constraints: ClassVar = {
        "scale": dist.constraints.positive,
        "concentration": dist.constraints.positive,
    }
    support = dist.constraints.positive
    reparametrized_params: ClassVar = ["scale", "concentration"]

    def __init__(self, scale: Array, concentration: float) -> None:
        self.scale, self.concentration = scale, concentration
        super().__init__()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.scale * jnp.exp(jax.random.gumbel(key, sample_shape) / self.concentration)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        exponent = self.concentration * jnp.log(self.scale / value)
        return jnp.log(self.concentration / value) + exponent - jnp.exp(exponent)

    def cdf(self, value: Array) -> Array:
        return jnp.exp(-((self.scale / value) ** self.concentration))

    def icdf(self, q: Array) -> Array:
        return self.scale * (-jnp.log(q)) ** (-1 / self.concentration)
