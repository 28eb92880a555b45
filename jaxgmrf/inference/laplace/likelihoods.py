"""The distribution of each observation given its linear predictor η."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_finite, as_positive, require_each
from jaxgmrf._pytree import pytree, static
from jaxgmrf._snapshot import capture
from jaxgmrf.inference.laplace import counts


def poisson(exposure: Any = 1.0) -> Likelihood:
    """Counts with mean `exposure` × exp(η). An exposure of zero marks a place with no data."""
    return Poisson(_as_exposure(exposure))


def binomial(trials: Any = 1) -> Likelihood:
    """Successes out of `trials`, each with log odds η."""
    return Binomial(_as_counts(as_finite(trials, "trials"), "trials"))


def negative_binomial(concentration: Any, exposure: Any = 1.0) -> Likelihood:
    """Counts with mean m = `exposure` × exp(η), and variance m + m² / `concentration`."""
    return NegativeBinomial(_as_exposure(exposure), as_positive(concentration, "concentration"))


def likelihood(log_prob: Callable[[Any, Array, Array], Array], params: Any = None) -> Likelihood:
    """Any likelihood that is concave and smooth in η.

    Args:
        log_prob: a JAX function of `(params, y, eta)` that returns each observation's log density.
            Entry i may depend on `eta[i]` only. Define it once: a new function recompiles.
            Other values that it reads are taken as they are when the model is built.
        params: any pytree of arrays.
    """
    return Custom(jax.tree.map(jnp.asarray, params), log_prob)


class Likelihood(abc.ABC):
    """A pytree. Its arrays are single numbers, or have one for each observation."""

    @abc.abstractmethod
    def log_prob(self, y: Array, eta: Array) -> Array:
        """The log density of each observation."""

    def sample(self, key: Array, eta: Array) -> Array:
        """Simulated observations."""
        raise NotImplementedError("A likelihood that is given by its density cannot be simulated.")

    def _sized(self, size: int, dtype: Any) -> Likelihood:
        """This likelihood, checked for so many observations."""
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if (shape := getattr(self, field.name).shape) not in ((), (size,)):
                raise ValueError(
                    f"{field.name} has shape {shape}, but must be a number or have ({size},)."
                )
        return self

    def _checked(self, y: Array) -> Array:
        return _as_counts(y, "y")

    def _stand_in(self, observed: np.ndarray) -> float:
        """A valid value to put where data are missing."""
        return 0.0

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The first derivative in η, and minus the second."""
        gradient = jax.grad(lambda eta: self.log_prob(y, eta).sum())
        slope, bend = jax.jvp(gradient, (eta,), (jnp.ones_like(eta),))
        return slope, -bend


def _as_exposure(exposure: Any) -> Array:
    values = as_finite(exposure, "exposure")
    return require_each(
        lambda x: x >= 0, values, "exposure", "must not be negative", "Give it, not its logarithm."
    )


def _as_counts(values: Array, name: str) -> Array:
    remedy = "Give counts, not rates or shares."
    return require_each(lambda x: (x >= 0) & (x % 1 == 0), values, name, "must be counts", remedy)


def _possible(y: Array, exposure: Array) -> Array:
    rule, remedy = "must be zero where the exposure is", "Correct the exposure there."
    return require_each(
        lambda x, e: (x == 0) | (e > 0), _as_counts(y, "y"), "y", rule, remedy, exposure
    )


@pytree
class Poisson(Likelihood):
    exposure: Array

    def log_prob(self, y: Array, eta: Array) -> Array:
        return counts.log_poisson(y, eta, self.exposure)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return counts.poisson_slopes(y, eta, self.exposure)

    def sample(self, key: Array, eta: Array) -> Array:
        return jax.random.poisson(key, self.exposure * jnp.exp(eta))

    def _checked(self, y: Array) -> Array:
        return _possible(y, self.exposure)


@pytree
class NegativeBinomial(Likelihood):
    exposure: Array
    concentration: Array

    def log_prob(self, y: Array, eta: Array) -> Array:
        return counts.log_negative_binomial(y, eta, self.exposure, self.concentration)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return counts.negative_binomial_slopes(y, eta, self.exposure, self.concentration)

    def sample(self, key: Array, eta: Array) -> Array:
        gamma_key, count_key = jax.random.split(key)
        mixing = jax.random.gamma(gamma_key, self.concentration, eta.shape) / self.concentration
        return Poisson(self.exposure * mixing).sample(count_key, eta)

    def _checked(self, y: Array) -> Array:
        return _possible(y, self.exposure)


@pytree
class Binomial(Likelihood):
    trials: Array

    def log_prob(self, y: Array, eta: Array) -> Array:
        return counts.log_binomial(y, eta, self.trials)

    def sample(self, key: Array, eta: Array) -> Array:
        return jax.random.binomial(key, self.trials, jax.nn.sigmoid(eta)).astype(int)

    def _checked(self, y: Array) -> Array:
        rule, remedy = "must not exceed trials", "Give jg.binomial the number of trials."
        return require_each(lambda x, n: x <= n, _as_counts(y, "y"), "y", rule, remedy, self.trials)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return counts.binomial_slopes(y, eta, self.trials)


@pytree
class Custom(Likelihood):
    params: Any
    function: Callable[[Any, Array, Array], Array] = static()

    def log_prob(self, y: Array, eta: Array) -> Array:
        return self.function(self.params, y, eta)

    def _sized(self, size: int, dtype: Any) -> Likelihood:
        vector = jax.ShapeDtypeStruct((size,), dtype)
        function, params, image = capture(self.function, self.params, vector, vector)
        if getattr(image, "shape", None) != (size,):
            raise ValueError(
                f"log_prob must return a value for each observation, with shape ({size},), but "
                f"returned {getattr(image, 'shape', image)}. Do not sum it."
            )
        return Custom(params, function)

    def _checked(self, y: Array) -> Array:
        return y

    def _stand_in(self, observed: np.ndarray) -> float:
        return float(observed[0])


@pytree
class Masked(Likelihood):
    """Says nothing where data are missing."""

    base: Likelihood
    seen: Array

    def log_prob(self, y: Array, eta: Array) -> Array:
        return jnp.where(self.seen, self.base.log_prob(y, eta), 0)

    def _checked(self, y: Array) -> Array:
        return self.base._checked(y)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        slope, curvature = self.base._slopes(y, eta)
        return jnp.where(self.seen, slope, 0), jnp.where(self.seen, curvature, 0)
