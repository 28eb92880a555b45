"""Likelihoods that give each observation several predictors."""

from __future__ import annotations

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._host import precomputed, xp
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.likelihoods.base import Binomial, Blocks, Cloglog, Likelihood, Masked
from jaxgmrf.likelihoods.composed import Stack, ZeroInflated
from jaxgmrf.likelihoods.continuous import LogNormal
from jaxgmrf.likelihoods.links import Link, Response


class Several(Likelihood):
    """Its η holds the first predictor of every observation, then the second, and so on."""

    _is_several = _is_coupled = True

    def _split(self, eta: Any) -> list[Any]:
        return xp.split(eta, self._predictors, -1)

    def _split_last(self, eta: Any) -> list[Any]:
        """The rows of all the other predictors, and those of the last."""
        return xp.split(eta, [eta.shape[-1] - eta.shape[-1] // self._predictors], -1)

    def _by_rows(self, y: Array) -> tuple[Likelihood, Array]:
        return Tiled(self), precomputed(lambda x: xp.tile(x, self._predictors), y)

    def _blocks(self, count: int) -> Blocks:
        owners = np.tile(np.arange(count), self._predictors)
        return Blocks(owners, owners, np.ones(len(owners), bool), np.ones(len(owners)))

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        return (jnp.zeros(len(y) * self._predictors, bool),) * 2

    def _link(self) -> Any:
        return Response(self)


@pytree
class Tiled(Likelihood):
    """For a y that is repeated for each predictor. The last one's rows hold the densities."""

    base: Likelihood

    def _once(self, y: Array) -> Array:
        return y[: len(y) // self.base._predictors]

    def log_prob(self, y: Array, eta: Array) -> Array:
        found = self.base.log_prob(self._once(y), eta)
        return jnp.pad(found, (len(y) - len(found), 0))

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        return self.base._free_ends(self._once(y))

    def _start(self, y: Array, prior_mean: Array) -> Array:
        return self.base._start(self._once(y), prior_mean)


class Varying(Several):
    """A likelihood of one predictor, whose own numbers follow the others."""

    base: Likelihood

    @abc.abstractmethod
    def _conditional(self, eta: Any) -> tuple[Likelihood, Any]: ...

    def _sized(self, size: int, dtype: Any) -> Likelihood:
        return dataclasses.replace(self, base=self.base._sized(size, dtype))  # type: ignore[type-var]

    def sample(self, key: Array, eta: Array) -> Array:
        likelihood, first = self._conditional(eta)
        return likelihood.sample(key, first)

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        likelihood, first = self._conditional(eta)
        return likelihood._mean(first)

    def _cdf_range(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        likelihood, first = self._conditional(eta)
        return likelihood._cdf_range(y, first)

    def _growth(self) -> tuple[float, ...]:
        return *self.base._growth(), 0.0

    def _start(self, y: Array, prior_mean: Array) -> Array:
        own, last = self._split_last(prior_mean)
        return xp.concatenate([self.base._start(y, own), last])


@pytree
class Dispersed(Varying):
    """The base's number of this `name` is multiplied by the exponential of a second predictor."""

    base: Likelihood
    name: str = static()
    #: The typical size of the first predictor.
    unit: float = static(default=1.0)

    _predictors = 2

    @property
    def _has_zeros(self) -> bool:  # type: ignore[override]
        return self.base._has_zeros

    @property
    def _valid(self) -> float:  # type: ignore[override]
        return self.base._valid

    def _conditional(self, eta: Any) -> tuple[Likelihood, Any]:
        first, second = self._split(eta)
        changed = {self.name: getattr(self.base, self.name) * xp.exp(second)}
        return dataclasses.replace(self.base, **changed), first  # type: ignore[type-var]

    def log_prob(self, y: Array, eta: Array) -> Array:
        likelihood, first = self._conditional(eta)
        return likelihood.log_prob(y, first)

    def _blocks(self, count: int) -> Blocks:
        return super()._blocks(count)._replace(units=np.repeat([self.unit, 1.0], count))

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        low, high = (jnp.pad(end, (0, len(y))) for end in self.base._free_ends(y))
        return low, high

    def _checked(self, y: Array) -> Array:
        return self.base._checked(y)

    def _masses(self, y: np.ndarray) -> np.ndarray:
        return self.base._masses(y)


class WithZeros(Varying):
    """Some observations are zero, and the others follow the base."""

    @property
    def _plain(self) -> ZeroInflated:
        return ZeroInflated(self.base, np.zeros(()))  # type: ignore[arg-type]

    def _density(self, y: Array, eta: Array, log_zero: Array, log_other: Array) -> Array:
        own = log_other + self.base.log_prob(self._plain._for_base(y), eta)
        at_zero = jnp.logaddexp(log_zero, own) if self.base._has_zeros else log_zero
        return jnp.where(y == 0, at_zero, own)

    def _checked(self, y: Array) -> Array:
        return self._plain._checked(y)

    def _masses(self, y: np.ndarray) -> np.ndarray:
        return self._plain._masses(y)


@pytree
class Inflated(WithZeros):
    """Its last predictor is the log odds of a zero. If the base has none, it is a hurdle."""

    base: Likelihood

    @property
    def _predictors(self) -> int:  # type: ignore[override]
        return self.base._predictors + 1

    @property
    def _is_coupled(self) -> bool:  # type: ignore[override]
        return self.base._has_zeros or self.base._is_coupled

    def _conditional(self, eta: Any) -> tuple[Likelihood, Any]:
        own, log_odds = self._split_last(eta)
        likelihood, first = self.base._conditional(own)
        return ZeroInflated(likelihood, xp.exp(-xp.logaddexp(0, -log_odds))), first

    def log_prob(self, y: Array, eta: Array) -> Array:
        own, log_odds = self._split_last(eta)
        return self._density(y, own, jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds))

    def _by_rows(self, y: Array) -> tuple[Likelihood, Array]:
        """A hurdle's parts are likelihoods of their own, which keeps their fields apart."""
        if self.base._has_zeros:
            return super()._by_rows(y)
        amounts, rows = self.base._by_rows(precomputed(self._plain._for_base, y))
        is_some = precomputed(lambda x: xp.tile(x != 0, self.base._predictors), y)
        zeros = Binomial(constant(np.ones((), y.dtype)))
        joined = precomputed(lambda x, own: xp.concatenate([x, own == 0]), rows, y)
        return Stack((Masked(amounts, is_some), zeros), (len(rows), len(y))), joined

    def _blocks(self, count: int) -> Blocks:
        own, whole = self.base._blocks(count), super()._blocks(count)
        if not self.base._has_zeros:
            whole = whole._replace(is_coupled=np.pad(own.is_coupled, (0, count)))
        return whole._replace(units=np.append(own.units, np.ones(count)))

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        low, high = self.base._free_ends(self._plain._for_base(y))
        return jnp.append(low, y != 0), jnp.append(high, y == 0)


@pytree
class PoissonLink(WithZeros):
    """Thorson's (2018) delta model, for the logarithms of a density of groups and of their weight.

    A catch is zero if it meets no group, and its mean is exposure × density × weight.
    """

    base: Likelihood
    exposure: Array

    _predictors = 2

    def _parts(self, eta: Any) -> tuple[Array, Array, Array]:
        """The base's predictor, and the logarithms of the chances of a zero and of an amount."""
        numbers, weight = self._split(eta)
        met = numbers + jnp.log(self.exposure)
        log_some, log_zero = Cloglog(self.exposure)._logs(met)
        shift = self.base.sd**2 / 2 if isinstance(self.base, LogNormal) else 0
        return met + weight - log_some - shift, log_zero, log_some

    def _conditional(self, eta: Any) -> tuple[Likelihood, Any]:
        first, log_zero, _ = self._parts(eta)
        return ZeroInflated(self.base, jnp.exp(log_zero)), first

    def log_prob(self, y: Array, eta: Array) -> Array:
        return self._density(y, *self._parts(eta))

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return Link("exp")(sum(self._split(eta)))

    def _growth(self) -> tuple[float, ...]:
        return 1.0, 1.0

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        return jnp.tile(y == 0, 2), jnp.append(jnp.zeros(len(y), bool), y == 0)
