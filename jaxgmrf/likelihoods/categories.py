"""Likelihoods for categories, which y gives by their numbers from zero; and for detections."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxgmrf._checks import require_each
from jaxgmrf._pytree import pytree, static
from jaxgmrf.likelihoods.base import Blocks, Likelihood
from jaxgmrf.likelihoods.links import Response
from jaxgmrf.likelihoods.several import Several


class Categorical(Likelihood):
    """Its `_mean` is the chance of each category, on an axis ahead of the rows."""

    def _cdf(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        chances = self._mean(eta)
        return np.sum(chances * (np.arange(chances.shape[-2])[:, None] <= y), axis=-2)

    def _link(self) -> Any:
        return Response(self)


@pytree
class Ordinal(Categorical):
    """The log odds of a category up to j are `cuts[j]` - η."""

    cuts: Array

    def _gaps(self, y: Array, eta: Array) -> tuple[Array, Array, Array, Array]:
        """The cuts below and above y, less η; and whether each exists."""
        index, last = y.astype(int), len(self.cuts) - 1
        below, above = (self.cuts[jnp.clip(x, 0, last)] - eta for x in (index - 1, index))
        return below, above, index > 0, index <= last

    def log_prob(self, y: Array, eta: Array) -> Array:
        below, above, has_lower, has_upper = self._gaps(y, eta)
        between = jnp.log(-jnp.expm1(-jnp.diff(self.cuts)))
        ends = has_lower * jax.nn.log_sigmoid(-below) + has_upper * jax.nn.log_sigmoid(above)
        return ends + jnp.pad(between, 1)[y.astype(int)]

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        below, above, has_lower, has_upper = self._gaps(y, eta)
        up, down = has_lower * jax.nn.sigmoid(below), has_upper * jax.nn.sigmoid(-above)
        return up - down, up * jax.nn.sigmoid(-below) + down * jax.nn.sigmoid(above)

    def sample(self, key: Array, eta: Array) -> Array:
        hidden = eta + jax.random.logistic(key, eta.shape, eta.dtype)
        return jnp.sum(hidden[..., None] > self.cuts, axis=-1)

    def _sized(self, size: int, dtype: Any) -> Likelihood:
        return self

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        upto = special.expit(np.asarray(self.cuts)[:, None] - eta[..., None, :])
        return np.diff(upto, axis=-2, prepend=0, append=1)

    def _growth(self) -> tuple[float, ...]:
        return (0.0,)


@pytree
class Multinomial(Categorical, Several):
    """Each category but the first has a predictor: its log odds against the first."""

    categories: int = static()

    @property
    def _predictors(self) -> int:  # type: ignore[override]
        return self.categories - 1

    def _log_odds(self, eta: Any, module: Any = jnp) -> Any:
        parts = self._split(eta)
        return module.stack([module.zeros_like(parts[0]), *parts], axis=-2)

    def log_prob(self, y: Array, eta: Array) -> Array:
        logs = jax.nn.log_softmax(self._log_odds(eta), axis=-2)
        return jnp.sum(jnp.where(jnp.arange(self.categories)[:, None] == y, logs, 0), axis=-2)

    def sample(self, key: Array, eta: Array) -> Array:
        return jax.random.categorical(key, self._log_odds(eta), axis=-2)

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        is_own = (jnp.arange(1, self.categories)[:, None] == y).ravel()
        return ~is_own, is_own

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return special.softmax(self._log_odds(eta, np), axis=-2)


@pytree
class Occupancy(Several):
    """For the log odds that a site is occupied, and that a visit then detects it.

    Each observation is a visit. A site's first gives its occupancy, and all share its density.
    """

    #: For each visit, the number of the first one to its site.
    firsts: tuple[int, ...] = static()

    _predictors = 2
    #: A visit that was not made must be known within its site, so it gets a value that none has.
    _valid = -0.25

    def _site_sums(self, values: Array) -> Array:
        firsts = np.array(self.firsts)
        return jnp.zeros(len(firsts), values.dtype).at[firsts].add(values)[firsts]

    def log_prob(self, y: Array, eta: Array) -> Array:
        (occupancy, detection), is_made = self._split(eta), (y >= 0).astype(eta.dtype)
        occupancy = occupancy[np.array(self.firsts)]
        visits = is_made * jax.nn.log_sigmoid(jnp.where(y > 0, detection, -detection))
        present = jax.nn.log_sigmoid(occupancy) + self._site_sums(visits)
        either = jnp.logaddexp(present, jax.nn.log_sigmoid(-occupancy))
        whole = jnp.where(self._site_sums(is_made * y) > 0, present, either)
        return is_made * whole / jnp.maximum(self._site_sums(is_made), 1)

    def sample(self, key: Array, eta: Array) -> Array:
        is_there, is_seen = self._split(jax.random.bernoulli(key, jax.nn.sigmoid(eta)))
        return (is_there[..., np.array(self.firsts)] & is_seen).astype(int)

    def _blocks(self, count: int) -> Blocks:
        firsts, rows = np.array(self.firsts), np.arange(count)
        groups, is_used = np.append(rows, firsts), np.append(firsts == rows, np.ones(count, bool))
        return super()._blocks(count)._replace(groups=groups, is_coupled=is_used)

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        is_seen = jnp.append(self._site_sums(jnp.maximum(y, 0)) > 0, y > 0)
        return ~is_seen, is_seen

    def _checked(self, y: Array) -> Array:
        rule, remedy = "must be 0 or 1", "Give whether each visit made a detection."
        return require_each(
            lambda x: (x == 0) | (x == 1) | (x == self._valid), y, "y", rule, remedy
        )

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return np.multiply(*self._split(special.expit(eta)))

    def _cdf_range(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each visit's, given the earlier ones to its site."""
        (occupancy, detection), firsts = self._split(eta), np.array(self.firsts)
        missed = _earlier_sums((y == 0) * special.log_expit(-detection), firsts)
        is_known = _earlier_sums(1.0 * (y > 0), firsts) > 0.5
        occupied = np.where(is_known, 1, special.expit(occupancy[..., firsts] + missed))
        none = 1 - occupied * special.expit(detection)
        return np.where(y > 0, none, 0), np.where(y > 0, 1, none)


def _earlier_sums(values: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """For each visit, the sum over those to its site that come before it."""
    order, found = np.argsort(firsts, kind="stable"), np.empty_like(values)
    found[..., order] = np.cumsum(values[..., order], axis=-1) - values[..., order]
    return found - found[..., firsts]
