"""Marginals that are normal, but for their loadings on a few skewed factors. Host code.

Each factor is standard normal under a Gaussian approximation. Its true distribution is that of a
rising function of it, which is tabulated on `SCORES`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxgmrf.likelihoods.links import Link

SCORES = np.linspace(-6, 6, 121)
_CHANCES = special.softmax(-(SCORES**2) / 2)
#: A marginal's own quantiles are kept at these normal scores.
_KNOTS = np.linspace(-3, 3, 25)
#: A row follows the whole shapes of so many factors, and the means and variances of the rest.
_LEADING = 3
#: A row stays normal unless those factors have this share of its variance.
_LEAST_SHARE = 0.1
#: A row's own part raises its mean response as a normal's would, up to about this sd.
_WALL = 1.5
#: Evenly spread points for those factors and the normal remainder, from a rank-1 lattice.
_POINTS = special.ndtri((np.outer([1, 275, 167, 71], np.arange(1024)) % 1024 + 0.5) / 1024)
#: Beside a wall, a few points in the tail would decide a response's moments. So for those, the
#: first factor's points and the remainder's are spread wider, and have weights.
_SPREAD = np.array([[1.7], [1], [1], [1.3]]) * _POINTS
_WEIGHTS = special.softmax(np.sum(_POINTS**2 - _SPREAD**2, axis=0) / 2)


def rising_functions(nodes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """A table for each row of chances, whose nodes are a smooth function of their index."""
    from scipy.interpolate import PchipInterpolator

    places, finer = np.arange(nodes.shape[1]), np.arange(1 / 16, nodes.shape[1] - 1, 1 / 8)
    logs = PchipInterpolator(places, np.log(np.maximum(chances, 1e-300)), axis=1)(finer)
    nodes, chances = PchipInterpolator(places, nodes, axis=1)(finer), special.softmax(logs, axis=1)
    scores = special.ndtri((np.cumsum(chances, axis=1) - chances / 2).clip(1e-14, 1 - 1e-14))
    return np.array([np.interp(SCORES, *pair) for pair in zip(scores, nodes, strict=True)])


def looked_up(tables: np.ndarray, grid: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Each table, which is on an even grid, at its own row of scores. Ends go on as lines."""
    places = (scores - grid[0]) / (grid[1] - grid[0])
    index = np.floor(places).astype(int).clip(0, len(grid) - 2)
    low, high = (np.take_along_axis(tables, index + step, axis=1) for step in (0, 1))
    return low + (places - index) * (high - low)


class Quantiles(NamedTuple):
    """The rows of a prediction that are not normal, and their linear predictors' quantiles."""

    rows: np.ndarray
    knots: np.ndarray

    def standard(self, eta: np.ndarray) -> np.ndarray:
        """The normal score of each of these rows' η."""
        index = np.sum(self.knots[:, 1:-1] < eta[..., None], axis=-1)
        low, high = (self.knots[np.arange(len(self.rows)), index + step] for step in (0, 1))
        return _KNOTS[index] + (_KNOTS[1] - _KNOTS[0]) * (eta - low) / np.maximum(high - low, 1e-30)

    def at(self, score: float) -> np.ndarray:
        return self.at_each(np.full((1, len(self.rows)), score))[0]

    def at_each(self, scores: np.ndarray) -> np.ndarray:
        """For scores with a column for each of these rows."""
        return looked_up(self.knots, _KNOTS, scores.T).T


class Shares(NamedTuple):
    """How each group's total is shared among its rows.

    The data bound the total, so a row cannot stray from its factor as far as a normal would.
    """

    #: The sd that the factor leaves to the rows, and the number of independent parts among them.
    leftovers: np.ndarray
    parts: np.ndarray

    def variances(self) -> np.ndarray:
        """That of a lognormal with the first two moments of a share, in each group."""
        found, chances = self.leftovers**2, _CHANCES[::2] / _CHANCES[::2].sum()
        for group in np.flatnonzero(np.isfinite(self.parts)):
            parts = self.parts[group]
            sd = self.leftovers[group] * np.sqrt(parts / (parts - 1))
            # E[(x / Σx)²] is the integral of t E[x² exp(-t x)] E[exp(-t x)]^(parts - 1) over t.
            logs, step = np.linspace(-6 * sd - np.log(parts) - 6, 6 * sd + 3, 120, retstep=True)
            scaled = np.exp(np.minimum(logs[:, None] + sd * SCORES[::2], 50))
            others, own = (damped := np.exp(-scaled)) @ chances, (scaled**2 * damped) @ chances
            found[group] = np.log(parts**2 * step * own @ others ** (parts - 1))
        return found.clip(0, self.leftovers**2)


class Skewed(NamedTuple):
    """A marginal's mean and sd; and those of its response, in the rows that are not normal."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: Quantiles
    response: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(
        cls,
        mean: Any,
        sd: Any,
        loadings: Iterable[np.ndarray],
        tables: np.ndarray,
        link: Link,
        shares: Shares | None = None,
    ) -> Skewed:
        """From the Gaussian's moments, and its covariances with a few factors at a time.

        A link that is not linear needs the `shares`.
        """
        means = tables @ _CHANCES
        tables, start = tables - means[:, None], 0
        variances = tables**2 @ _CHANCES
        mean, variance = np.array(mean, float), np.array(sd, float) ** 2
        leading, picks = np.zeros((len(mean), _LEADING)), np.zeros((len(mean), _LEADING), int)
        # Factors that are correlated could between them take away more than there is.
        least = variance * min(variances.min(), 1)
        for block in loadings:
            own = np.arange(start, start := start + block.shape[1])
            mean, variance = mean + block @ means[own], variance + block**2 @ (variances[own] - 1)
            leading = np.hstack([leading, block])
            picks = np.hstack([picks, np.broadcast_to(own, block.shape)])
            best = np.argpartition(-abs(leading), range(_LEADING), axis=1)[:, :_LEADING]
            leading, picks = (np.take_along_axis(x, best, axis=1) for x in (leading, picks))
        variance, explained = np.maximum(variance, least), np.vecdot(leading**2, variances[picks])
        rows = np.flatnonzero(explained > _LEAST_SHARE * variance)
        rest, found = variance - explained, []
        shrinkage = np.sqrt(variance / np.maximum(explained, variance))

        centre, left = mean, rest
        if shares is not None:
            centre, left = _walled(link, mean, rest, leading[:, 0], picks[:, 0], shares)

        def values(some: np.ndarray, points: np.ndarray, mean: Any, rest: Any) -> np.ndarray:
            eta = np.sqrt(np.maximum(rest[some, None], 0)) * points[-1]
            for k in range(_LEADING):
                factors = looked_up(tables, SCORES, points[None, k])
                eta += leading[some, k, None] * factors[picks[some, k]]
            return shrinkage[some, None] * eta + mean[some, None]

        def response(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            first = (each := link(values(some, _SPREAD, centre, left))) @ _WEIGHTS
            return first, np.sqrt((each - first[:, None]) ** 2 @ _WEIGHTS)

        for some in np.split(rows, range(2048, len(rows), 2048)):
            if link.function == "exp":  # its moments may lie too far out for the points
                parts = centre[some], left[some], leading[some], picks[some]
                moments, short = _exp_moments(link, *parts, tables), rest[some] < 0
                # Correlated factors leave a negative rest, which could cancel the whole variance.
                moments[1][short] = np.maximum(moments[1][short], response(some[short])[1])
            elif link.function == "identity":
                moments = link.moments(mean[some], np.sqrt(variance[some]))
            else:
                moments = response(some)
            eta = np.sort(values(some, _POINTS, mean, rest), axis=1)
            places = special.ndtr(_KNOTS)[None] * eta.shape[1] - 0.5
            found.append((looked_up(eta, np.arange(eta.shape[1]), places), *moments))
        knots, middle, spread = map(np.concatenate, zip(*found, strict=True))
        return cls(mean, np.sqrt(variance), Quantiles(rows, knots), (middle, spread))


def _walled(
    link: Link, mean: Any, rest: Any, loadings: Any, groups: Any, shares: Shares
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the rest of a normal whose response is like that of a share of a total."""
    whole, is_like_group = shares.leftovers[groups] ** 2, loadings**2 > rest / 2
    walled = np.clip(rest, 0, is_like_group * whole)
    lost = walled * (1 - shares.variances()[groups] / np.maximum(whole, 1e-300))
    # A bounded response is exponential in each of its tails.
    slope = link.slope * (1 if link.function == "exp" else -np.tanh(link.slope * mean / 2))
    beyond = np.maximum(np.sqrt(walled) - _WALL / abs(link.slope), 0)
    return mean + slope * (lost - beyond**2) / 2, rest - lost


def _exp_moments(
    link: Link, mean: Any, rest: Any, leading: Any, picks: Any, tables: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By the product of each part's moment-generating function."""

    def log_moment(slope: float) -> np.ndarray:
        logs = slope * leading[..., None] * tables[picks] + np.log(_CHANCES)
        return slope * mean + slope**2 * rest / 2 + special.logsumexp(logs, axis=-1).sum(axis=1)

    first, second = log_moment(link.slope), log_moment(2 * link.slope)
    centre = link.factor * np.exp(first)
    return centre, centre * np.sqrt(np.expm1(np.maximum(second - 2 * first, 0)))
