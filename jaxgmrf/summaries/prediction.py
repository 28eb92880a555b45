"""Predictive distributions, each for one row alone."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxgmrf._checks import as_finite, as_real, require_each
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.likelihoods.links import Link
from jaxgmrf.summaries.tables import as_frame

#: Halvings of the interval that holds a quantile.
_HALVINGS = 36


@pytree
class Prediction:
    """Predictive means and standard deviations.

    Attributes:
        mean: exact, up to the solver's tolerance.
        sd: for a large model, an estimate from random draws.
        sd_stderr: the Monte Carlo error of `sd`; zero where that is exact.
    """

    mean: Array
    sd: Array
    sd_stderr: Array

    def quantile(self, q: Any) -> Array:
        """The value that each prediction is below with probability q. Several q give a row each.

        Returns:
            An array shaped like `mean`, after the axes of q.

        Raises:
            ValueError: unless q is between 0 and 1.
        """
        levels = _as_levels(q)
        return self.mean + ndtri(levels).reshape(levels.shape + (1,) * self.mean.ndim) * self.sd

    def exceedance(self, threshold: Any) -> Array:
        """The probability of exceeding the threshold: one number, or one for each prediction.

        Returns:
            An array shaped like `mean`.
        """
        gap = self.mean - as_real(threshold, "threshold")
        return jnp.where(self.sd > 0, ndtr(gap / jnp.where(self.sd > 0, self.sd, 1)), gap > 0)

    def to_dataframe(self, index: Any = None) -> Any:
        """A row for each prediction, labelled by `index`, such as that of the new places' table.

        Returns:
            A pandas DataFrame with the columns mean, sd, 2.5% and 97.5%.

        Raises:
            ImportError: without the extra `jaxgmrf[pandas]`.
        """
        low, high = self.quantile([0.025, 0.975])
        return as_frame({"mean": self.mean, "sd": self.sd, "2.5%": low, "97.5%": high}, index)

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, sd={self.sd}, sd_stderr={self.sd_stderr})"


@pytree
class MixedPrediction(Prediction):
    """That of a mixture of normals, each seen through a link. Its methods run on the host."""

    _weights: Array
    _normals: tuple[Prediction, ...]
    _links: tuple[Link, ...] = static()

    @classmethod
    def of(cls, weights: np.ndarray, normals: list[Prediction], links: list[Link]) -> Prediction:
        moments, errors = [], []
        for normal, link in zip(normals, links, strict=True):
            mean, sd, error = map(np.asarray, (normal.mean, normal.sd, normal.sd_stderr))
            moments.append(link.moments(mean, sd))
            wider = link.moments(mean, sd + error)[1] if error.any() else moments[-1][1]
            errors.append((wider - moments[-1][1]) * moments[-1][1])
        means, sds = map(np.array, zip(*moments, strict=True))
        mean = np.tensordot(weights, means, 1)
        sd = np.sqrt(np.tensordot(weights, sds**2 + (means - mean) ** 2, 1))
        error = np.sqrt(np.tensordot(weights**2, np.square(errors), 1)) / np.where(sd > 0, sd, 1)
        a, b, c, d = (constant(x.astype(normals[0].mean.dtype)) for x in (mean, sd, error, weights))
        return cls(a, b, c, d, tuple(normals), tuple(links))

    def _each(self, method: Any, argument: Any) -> np.ndarray:
        pairs = zip(self._links, self._normals, strict=True)
        return np.array(
            [method(link, *map(np.asarray, (x.mean, x.sd)), argument) for link, x in pairs]
        )

    def _above(self, threshold: np.ndarray) -> np.ndarray:
        return np.tensordot(self._weights, self._each(Link.exceedance, threshold), 1).clip(0, 1)

    def exceedance(self, threshold: Any) -> Array:
        values = np.asarray(as_real(threshold, "threshold"))
        return constant(self._above(values).astype(self.mean.dtype))

    def quantile(self, q: Any) -> Array:
        levels = np.asarray(_as_levels(q), float)
        found = np.array([self._quantile(level) for level in levels.flat], self.mean.dtype)
        return constant(found.reshape(levels.shape + self.mean.shape))

    def _quantile(self, level: float) -> np.ndarray:
        own = self._each(Link.quantile, level)
        low, high = own.min(axis=0), own.max(axis=0)
        positive = self._links[0].function != "identity"
        for _ in range(_HALVINGS * (len(own) > 1)):
            middle = np.sqrt(low) * np.sqrt(high) if positive else (low + high) / 2
            is_low = self._above(middle) > 1 - level
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return (low + high) / 2


def _as_levels(q: Any) -> Array:
    rule, remedy = "must lie strictly between 0 and 1", "Give 0.975 for 97.5%."
    return require_each(lambda x: (x > 0) & (x < 1), as_finite(q, "q"), "q", rule, remedy)
