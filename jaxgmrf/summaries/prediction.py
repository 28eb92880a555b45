"""Predictive distributions, each for one row alone."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from scipy import special

from jaxgmrf._checks import as_finite, as_real, require_each, warn
from jaxgmrf._host import to_host, to_jax
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.likelihoods.links import Link
from jaxgmrf.summaries.skew import Quantiles, Skewed
from jaxgmrf.summaries.tables import as_frame

#: Halvings of the interval that holds a quantile.
_HALVINGS = 36
#: A mean that is exceeded with less probability than this gets a warning.
_FAR_TAIL = 1e-3
#: The normal scores of a table of quantiles.
SCORES = np.linspace(-3.25, 3.25, 27)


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
        """
        low, high = self.quantile([0.025, 0.975])
        return as_frame({"mean": self.mean, "sd": self.sd, "2.5%": low, "97.5%": high}, index)

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, sd={self.sd}, sd_stderr={self.sd_stderr})"


@pytree
class MixedPrediction(Prediction):
    """That of a mixture, each part of it seen through a link. Its methods run on the host."""

    _weights: Array
    _normals: tuple[Prediction, ...]
    _links: tuple[Link, ...] = static()
    #: For each part that has them, the rows in which it is not normal.
    _skews: tuple[Quantiles | None, ...] = ()

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(
        cls,
        weights: np.ndarray,
        normals: list[Prediction],
        links: list[Link],
        skews: Sequence[Skewed | None] = (),
    ) -> MixedPrediction:
        """A part's skew, if it has one, takes the place of its normal's mean and sd."""
        dtype, normals, moments, errors = normals[0].mean.dtype, list(normals), [], []
        for index, (normal, link, skew) in enumerate(itertools.zip_longest(normals, links, skews)):
            if skew is not None:
                normal = Prediction(*to_jax((skew.mean, skew.sd, normal.sd_stderr), dtype))
            mean, sd, error = to_host((normal.mean, normal.sd, normal.sd_stderr))
            centre, spread = link.moments(mean, sd)
            growth = link.moments(mean, sd + error)[1] / spread - 1 if error.any() else 0 * sd
            if skew is not None:
                rows, normals[index] = skew.quantiles.rows, normal
                (centre[rows], spread[rows]), growth[rows] = skew.response, (error / sd)[rows]
            moments.append((centre, spread))
            errors.append(np.nan_to_num(growth) * spread**2)
        means, sds = map(np.array, zip(*moments, strict=True))
        mean = np.tensordot(weights, means, 1)
        sd = np.sqrt(np.tensordot(weights, sds**2 + (means - mean) ** 2, 1))
        error = np.sqrt(np.tensordot(weights**2, np.square(errors), 1)) / np.where(sd > 0, sd, 1)
        sd, error = np.where(np.isinf(mean), np.inf, sd), np.where(np.isnan(error), 0, error)
        a, b, c, d = (constant(x.astype(dtype)) for x in (mean, sd, error, weights))
        quantiles = tuple(skew and skew.quantiles for skew in skews) if any(skews) else ()
        return cls(a, b, c, d, tuple(normals), tuple(links), quantiles)

    def _question_mean(self) -> None:
        """Warn of means that lie far out in their own tails."""
        if self._links[0].function != "exp":
            return
        mean = np.asarray(self.mean)
        if count := np.count_nonzero(
            (self._above(mean) < _FAR_TAIL) & (np.asarray(self.sd) > mean)
        ):
            warn(
                f"In {count:,} of the predictions the response has no mean to speak of: a tail "
                "that the data do not bound decides it. Go by quantile(), or give the field's "
                "parameters and the coefficients tighter priors."
            )

    def _parts(self) -> Iterator[tuple[Link, np.ndarray, np.ndarray, Quantiles | None]]:
        for link, normal, skew in itertools.zip_longest(self._links, self._normals, self._skews):
            yield link, np.asarray(normal.mean), np.asarray(normal.sd), to_host(skew)

    def _above(self, threshold: np.ndarray) -> np.ndarray:
        total: Any = 0.0
        for weight, (link, mean, sd, skew) in zip(
            np.asarray(self._weights), self._parts(), strict=True
        ):
            with np.errstate(divide="ignore", invalid="ignore"):
                eta = link.inverse(threshold)
                score, sign = (eta - mean) / sd, np.sign(link.slope)
            if skew is not None:
                eta = np.broadcast_to(eta, score.shape)[..., skew.rows]
                score[..., skew.rows] = skew.standard(eta)
            total = total + weight * special.ndtr(np.nan_to_num(-sign * score, nan=-np.inf))
        return np.clip(total, 0, 1)

    def exceedance(self, threshold: Any) -> Array:
        values = np.asarray(as_real(threshold, "threshold"))
        return constant(self._above(values).astype(self.mean.dtype))

    def quantile(self, q: Any) -> Array:
        levels = np.asarray(_as_levels(q), float)
        found = np.array([self._quantile(level) for level in levels.flat], self.mean.dtype)
        return constant(found.reshape(levels.shape + self.mean.shape))

    @np.errstate(over="ignore")
    def _quantile(self, level: float) -> np.ndarray:
        own, positive = [], self._links[0].function != "identity"
        for link, mean, sd, skew in self._parts():
            eta = mean + (score := np.sign(link.slope) * special.ndtri(level)) * sd
            if skew is not None:
                eta[skew.rows] = skew.at(score)
            own.append(link(eta))
        low, high = np.min(own, axis=0), np.max(own, axis=0)
        if positive:  # a light part's quantile may have left the floating-point range
            low, high = low.clip(1e-300, 1e300), high.clip(1e-300, 1e300)
        for _ in range(_HALVINGS * (len(own) > 1)):
            middle = np.sqrt(low) * np.sqrt(high) if positive else (low + high) / 2
            is_low = self._above(middle) > 1 - level
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return (low + high) / 2


@pytree
class TabulatedPrediction(Prediction):
    """Its methods interpolate between quantiles, on the host, and stop at the outermost."""

    #: A row for each of the `SCORES`.
    _quantiles: Array

    def quantile(self, q: Any) -> Array:
        place = np.interp(special.ndtri(np.asarray(_as_levels(q))), SCORES, range(len(SCORES)))
        below, table = np.minimum(place, len(SCORES) - 2).astype(int), np.asarray(self._quantiles)
        share = np.reshape(place - below, np.shape(place) + (1,) * self.mean.ndim)
        return constant(((1 - share) * table[below] + share * table[below + 1]).astype(table.dtype))

    def exceedance(self, threshold: Any) -> Array:
        table = np.asarray(self._quantiles)
        values = np.broadcast_to(np.asarray(as_real(threshold, "threshold")), table.shape[1:])
        below = np.sum(table[1:-1] <= values, axis=0)
        low, high = np.take_along_axis(table, np.stack([below, below + 1]), 0)
        with np.errstate(all="ignore"):
            share = np.nan_to_num((values - low) / (high - low), nan=np.inf)
            scores = SCORES[below] + share * (SCORES[1] - SCORES[0])
        return constant(special.ndtr(-scores).astype(table.dtype))


def _as_levels(q: Any) -> Array:
    rule, remedy = "must lie strictly between 0 and 1", "Give 0.975 for 97.5%."
    return require_each(lambda x: (x > 0) & (x < 1), as_finite(q, "q"), "q", rule, remedy)
