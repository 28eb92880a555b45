"""Integrate over a few parameters, with few evaluations of the likelihood and its gradient.

A surrogate stands in for the log-likelihood, and is integrated with the exact prior by importance
sampling. Each round evaluates the truth where the posterior has mass and no point is near, until
that changes nothing. Host code.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from scipy import special
from scipy.spatial.distance import cdist

from jaxgmrf.nested.surrogate import Surrogate, exponents, monomials

DRAWS = 8192
#: The proposal is Student's t with so many degrees of freedom, and is refitted so many times.
_FREEDOM, _ADAPTATIONS = 4, 3
#: Changes of the means in sds, and of the sds, that count as none; and of the log density.
_SETTLED, _SETTLED_DENSITY = 0.02, 0.1
#: The first points suffice if the log density is this near to a Gaussian's.
_GAUSSIAN = 0.07
#: They are so many sds out, and their slopes must also be within this share of the Gaussian's.
_RADIUS, _BEND = 2.5, 0.15
#: Otherwise points must reach each parameter's tails of this probability, to within so many sds.
_TAIL, _REACHED = 1e-4, 0.8
#: The most values and slopes in a surrogate, whose cost is their cube.
_MAX_DATA = 1600
#: The errors that the points' weights may have in the first and the second moments.
_MEAN_ERROR, _VARIANCE_ERROR = 0.03, 0.15
_LEAST_DRAWS = 200
#: A point with a steeper slope is far down a wall, and would only spoil the surrogate.
_WALL = 60.0
#: The surrogate may rise this far above its best point, until a point there confirms more.
_HEADROOM = 3.0


class Point(NamedTuple):
    """The log-likelihood, less a constant, at some unconstrained parameters."""

    theta: np.ndarray
    #: NaN if only gradients are known.
    value: float
    slope: np.ndarray
    prior_slope: np.ndarray
    #: What the value lacks. It has no gradient.
    correction: float
    #: Whatever the caller wants back.
    latent: Any


class Frame(NamedTuple):
    """Coordinates z, with theta = centre + root z."""

    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, centre: np.ndarray, covariance: np.ndarray) -> Frame:
        scale = np.sqrt(np.diagonal(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        return cls(centre, scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-12)))

    def towards(self, centre: np.ndarray, covariance: np.ndarray) -> Frame:
        """Rescaled only so far, so that one poor surrogate cannot lose the posterior."""
        values, vectors = np.linalg.eigh(
            np.linalg.solve(self.root, np.linalg.solve(self.root, covariance).T)
        )
        return Frame(centre, self.root @ vectors * np.sqrt(values.clip(0.1, 4)))

    def whiten(self, thetas: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (thetas - self.centre).T).T


class Cloud(NamedTuple):
    """Weighted draws from the surrogate's posterior."""

    thetas: np.ndarray
    log_density: np.ndarray
    log_proposal: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return special.softmax(self.log_density - self.log_proposal)

    @property
    def log_volume(self) -> float:
        return float(special.logsumexp(self.log_density - self.log_proposal) - np.log(DRAWS))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        weights = self.weights
        deviations = self.thetas - (mean := weights @ self.thetas)
        return mean, deviations.T @ (weights[:, None] * deviations)

    def shift(self, other: np.ndarray) -> tuple[float, float]:
        """How far another log density moves the means, in sds; and the sds, as a share."""
        mean, covariance = self.moments()
        moved, spread = self._replace(log_density=other).moments()
        variances = np.diagonal(covariance)
        ratios = np.sqrt(np.diagonal(spread) / variances)
        return np.max(abs(moved - mean) / np.sqrt(variances)), np.max(abs(ratios - 1))

    def distance(self, other: np.ndarray) -> float:
        """About the sd of the difference between the log densities (Hellinger's distance)."""
        theirs = self._replace(log_density=other).weights
        return float(2 * np.linalg.norm(np.sqrt(self.weights) - np.sqrt(theirs)))


class Integral(NamedTuple):
    cloud: Cloud
    points: list[Point]
    #: For the points, so that they have the posterior's low moments. Many are zero.
    weights: np.ndarray
    #: How far the corrections moved the means, in sds.
    tilt: float
    #: A clause for each reason to doubt the result.
    faults: list[str]


class Explorer:
    """`evaluate` gives None where it fails. `slope_error` is in the posterior's own units."""

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Point | None],
        log_prior: Callable[[np.ndarray], np.ndarray],
        slope_error: float,
    ) -> None:
        self._evaluate, self._log_prior, self._slope_error = evaluate, log_prior, slope_error
        self._points: list[Point] = []
        #: Where it failed; and where it did or met a wall.
        self._failed: list[np.ndarray] = []
        self._shunned: list[np.ndarray] = []

    def run(self, first: Point, covariance: np.ndarray) -> Integral:
        """From a point near the mode, and a guess at the covariance. Values are relative to it."""
        axes, frame = len(covariance), Frame.of(first.theta, covariance)
        self._points.append(first)
        star = max(_RADIUS, 1.1 * axes**0.5) * np.vstack([frame.root.T, -frame.root.T])
        self._visit(first.theta + star, frame)
        # Where even values are cheap, the tails always get a look of their own.
        is_plain = np.isnan(first.value) and not self._shunned and self._bend(frame) <= _BEND
        budget, earlier = min(40 + 20 * axes, _MAX_DATA // (axes + 1)), None
        while True:
            density = self._density(frame)
            cloud, frame = self._integrate(density, frame)
            weights, matched = _point_weights(self._thetas(), cloud)
            tails = self._open_tails(cloud, frame)
            settled = (
                matched and _has_settled(cloud, earlier) and (not tails if earlier else is_plain)
            )
            if settled or (earlier and len(self._points) + len(self._shunned) >= budget):
                break
            self._visit(self._next(cloud, frame, tails, max(3 * axes, 4)), frame)
            earlier = density
        faults = [] if settled else ["the integral over the parameters did not settle"]
        if 1 / np.sum(cloud.weights**2) < _LEAST_DRAWS:
            faults.append("the parameters' posterior is too far from a Gaussian to be integrated")
        if self._failed and self._lost(density, cloud) > 0.01:
            faults.append("solves failed at parameters that the posterior reaches")
        plain = cloud.log_density - density.correction(density.frame.whiten(cloud.thetas))
        return Integral(cloud, self._points, weights, cloud.shift(plain)[0], faults)

    def _thetas(self) -> np.ndarray:
        return np.array([point.theta for point in self._points])

    def _bend(self, frame: Frame) -> float:
        """How far the first points' slopes are from those that the frame's own Gaussian has."""
        z = frame.whiten(self._thetas())[1:]
        slopes = np.array([point.slope + point.prior_slope for point in self._points]) @ frame.root
        return np.max(abs(1 + np.sum(z * (slopes[1:] - slopes[0]), axis=1) / np.sum(z**2, axis=1)))

    def _visit(self, thetas: np.ndarray, frame: Frame) -> None:
        """Always the nearest next, for the warm starts. A useless one is tried again further in."""
        left = list(frame.whiten(thetas))
        while left:
            last = frame.whiten(self._points[-1].theta[None])
            z = left.pop(int(cdist(left, last).argmin()))
            for share in (1, 0.6, 0.3):
                point = self._evaluate(theta := frame.centre + share * frame.root @ z)
                if point is None:
                    self._failed.append(theta)
                elif np.linalg.norm((point.slope + point.prior_slope) @ frame.root) < _WALL:
                    self._points.append(point)
                    break
                self._shunned.append(theta)

    def _density(self, frame: Frame) -> _Density:
        points, z = self._points, frame.whiten(self._thetas())
        values = np.array([0.0, *(point.value - points[0].value for point in points[1:])])
        slopes = np.array([point.slope for point in points]) @ frame.root
        steepness = np.linalg.norm(
            slopes + np.array([p.prior_slope for p in points]) @ frame.root, axis=1
        )
        totals = np.nan_to_num(values + self._log_prior(self._thetas()), nan=-np.inf)
        # Far down a wall only the rough shape matters, and its details would ring through the rest.
        usual = z.shape[1] + 10
        depth = np.where(np.isnan(values), 0, np.maximum(totals.max() - totals - usual, 0))
        slack = (
            self._slope_error
            + 0.1 * np.maximum(steepness - (2 * usual) ** 0.5, 0)
            + 0.05 * depth**0.5
        )
        noise = np.column_stack([slack + 0.05 * depth, *[slack] * z.shape[1]])
        likelihood = Surrogate.of(z, np.column_stack([values, slopes]), noise, 2)
        corrections = np.column_stack([[point.correction for point in points], np.nan * z])
        correction = Surrogate.of(z, corrections, noise + 0.02, 1)
        density = _Density(frame, self._log_prior, likelihood, correction, [], np.inf)
        ceiling = density(self._thetas()).max() + _HEADROOM
        return density._replace(shunned=list(self._shunned), ceiling=ceiling)

    def _integrate(self, density: _Density, frame: Frame) -> tuple[Cloud, Frame]:
        """Also the frame of the posterior, as far as it is near to points that are known."""
        standard, log_standard = _student_draws(len(frame.centre))
        for _ in range(_ADAPTATIONS):
            thetas = frame.centre + standard @ frame.root.T
            cloud = Cloud(thetas, density(thetas), log_standard - np.linalg.slogdet(frame.root)[1])
            doubt = np.maximum(density.gaps(thetas) - density.reach + 1.5, 0) ** 2
            mean, covariance = cloud._replace(log_density=cloud.log_density - 2 * doubt).moments()
            frame = density.frame.towards(mean, covariance)
        return cloud, frame

    def _open_tails(self, cloud: Cloud, frame: Frame) -> list[np.ndarray]:
        """The centres of those that no point has reached. A heavy tail shows only from inside."""
        weights, known, found = cloud.weights, [*self._thetas(), *self._shunned], list[Any]()
        axes = np.diag(1 / np.linalg.norm(frame.root, axis=1))
        for axis in (*axes, *-axes):
            order = np.argsort(cloud.thetas @ axis)
            tail = order[: np.searchsorted(np.cumsum(weights[order]), _TAIL) + 1]
            centre = weights[tail] @ cloud.thetas[tail] / weights[tail].sum()
            if np.min(np.array([*known, *found]) @ axis) > centre @ axis + _REACHED:
                found.append(centre)
        return found

    def _next(self, cloud: Cloud, frame: Frame, tails: list[np.ndarray], count: int) -> np.ndarray:
        """The tails, and then draws that are likely, and far from every point so far."""
        z, chosen = frame.whiten(cloud.thetas), list(tails)
        known = frame.whiten(np.array([*self._thetas(), *self._shunned, *tails]))
        gaps = cdist(z, known).min(axis=1)
        merit = np.exp((cloud.log_density - cloud.log_density.max()) / (1.5 * z.shape[1] + 1))
        while len(chosen) < count:
            chosen.append(cloud.thetas[best := np.argmax(merit * gaps)])
            gaps = np.minimum(gaps, np.linalg.norm(z - z[best], axis=1))
        return np.array(chosen)

    def _lost(self, density: _Density, cloud: Cloud) -> float:
        """The share of the mass that the surrogate would put where evaluations failed."""
        walls = [x for x in self._shunned if not any(x is theta for theta in self._failed)]
        whole = density._replace(shunned=walls)(cloud.thetas)
        return 1 - np.exp(cloud.log_volume - cloud._replace(log_density=whole).log_volume)


class _Density(NamedTuple):
    """The surrogate's log posterior. It has no mass where nothing is known."""

    frame: Frame
    log_prior: Callable[[np.ndarray], np.ndarray]
    likelihood: Surrogate
    correction: Surrogate
    shunned: list[np.ndarray]
    ceiling: float

    @property
    def reach(self) -> float:
        return len(self.frame.centre) ** 0.5 + 2.5

    def gaps(self, thetas: np.ndarray) -> np.ndarray:
        return cdist(self.frame.whiten(thetas), self.likelihood.points).min(axis=1)

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        z, gaps = self.frame.whiten(thetas), self.gaps(thetas)
        total = self.log_prior(thetas) + self.likelihood(z) + self.correction(z)
        known = (gaps <= self.reach) & np.isfinite(total)
        if self.shunned:
            known &= gaps < 2 * cdist(z, self.frame.whiten(np.array(self.shunned))).min(axis=1)
        return np.where(known, np.minimum(total, self.ceiling), -np.inf)


def _has_settled(cloud: Cloud, earlier: _Density | None) -> bool:
    if earlier is None:
        z = Frame.of(*cloud.moments()).whiten(cloud.thetas)
        return cloud.distance(-np.sum(z**2, axis=1) / 2) <= _GAUSSIAN
    if not np.isfinite(before := earlier(cloud.thetas)).any():
        return False
    return max(cloud.shift(before)) <= _SETTLED and cloud.distance(before) <= _SETTLED_DENSITY


def _point_weights(thetas: np.ndarray, cloud: Cloud) -> tuple[np.ndarray, bool]:
    """Weights that match the low moments, the lowest first; and whether those are met."""
    frame, axes = Frame.of(*cloud.moments()), thetas.shape[1]
    terms = exponents(axes, 4 if axes <= 2 else 3 if axes <= 5 else 2)
    orders = np.array([*map(len, terms), *[5] * axes])
    importance = np.array([1e3, 100, 10, 1, 0.2, 5])[orders]

    def features(at: np.ndarray) -> np.ndarray:
        """Variances grow exponentially with the parameters, which no polynomial follows."""
        scaled = (at - frame.centre) / np.linalg.norm(frame.root, axis=1)
        return np.hstack([monomials(frame.whiten(at), terms), np.exp(0.7 * scaled.clip(-9, 9))])

    table, moments = features(thetas), cloud.weights @ features(cloud.thetas)
    weights = scipy.optimize.nnls(
        (table * importance).T, moments * importance, maxiter=100 * len(table)
    )[0]
    weights = np.where(weights > 1e-4 * weights.max(), weights, 0)
    weights[0] += not weights.any()
    errors = abs((weights := weights / weights.sum()) @ table - moments)
    first, second = (errors[orders == order].max() for order in (1, 2))
    return weights, first <= _MEAN_ERROR and second <= _VARIANCE_ERROR


@functools.lru_cache(maxsize=4)
def _student_draws(axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread draws of the proposal, and their log density."""
    from scipy import stats

    uniform = stats.qmc.Sobol(axes + 1, seed=0).random(DRAWS).clip(1e-12, 1 - 1e-12)
    radii = np.sqrt(_FREEDOM / stats.chi2.ppf(uniform[:, :1], _FREEDOM))
    draws = special.ndtri(uniform[:, 1:]) * radii
    return draws, stats.multivariate_t(np.zeros(axes), df=_FREEDOM).logpdf(draws)
