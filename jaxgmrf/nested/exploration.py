"""Integrate over a few parameters, with few evaluations of the likelihood and its gradient.

A surrogate for the log-likelihood is integrated with the exact prior by importance sampling. Each
round adds true evaluations where the posterior has mass and no point is near, until it settles.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from scipy import special
from scipy.spatial.distance import cdist

from jaxgmrf.nested.shelves import Shelves
from jaxgmrf.nested.surrogate import Surrogate, exponents, monomials

#: The draws form a lattice, whose multiplier was searched for to spread this many evenly.
DRAWS, _MULTIPLIER = 8192, 3305
#: The proposal is Student's t with these degrees of freedom, and is refitted this many times.
_FREEDOM, _ADAPTATIONS = 4, 3
#: A far point gets draws of its own, every _THINNING-th, if a draw there would have this share of
#: the mean weight. At most so many points do.
_THINNING, _UNDERSERVED, _MOST_SERVED = 32, 0.3, 16
#: A settled round moves the means and sds (in sds), and the log density, by less than these.
_SETTLED, _SETTLED_DENSITY = 0.02, 0.1
#: The first points lie _RADIUS sds out. They suffice if the log density is within _GAUSSIAN of
#: a Gaussian's, and their slopes are within the share _BEND of that Gaussian's.
_RADIUS, _GAUSSIAN, _BEND = 2.5, 0.07, 0.15
#: Otherwise points must come within _REACHED sds of each parameter's tails of probability _TAIL.
_TAIL, _REACHED = 1e-4, 0.8
#: Rounds stop at this many values and slopes, because the surrogate's cost grows as their cube.
_MAX_DATA = 3200
#: The points' weights may have these errors in the first and the second moments.
_MEAN_ERROR, _VARIANCE_ERROR = 0.03, 0.15
_LEAST_DRAWS = 200
#: A point with a steeper slope than this is far down a wall, and would spoil the surrogate.
_WALL = 60.0
#: The surrogate may rise this far above its best point, until a point there confirms more.
_HEADROOM = 3.0
#: A posterior has no mass so far below its peak, plus one for each parameter.
_DEEP = 10
#: A slope is not used where a shelf's coordinate follows its parameter more slowly than this.
_LEAST_RATE = 0.02


class Point(NamedTuple):
    """The log-likelihood, less a constant, at some unconstrained parameters."""

    theta: np.ndarray
    #: The value is NaN if only gradients are known.
    value: float
    slope: np.ndarray
    prior_slope: np.ndarray
    #: The correction is a further term of the log-likelihood, whose gradient is not known.
    correction: float
    #: The caller keeps its own results here, and gets them back untouched.
    latent: Any


class Frame(NamedTuple):
    """Coordinates z, with theta = centre + root z."""

    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, centre: np.ndarray, covariance: np.ndarray) -> Frame:
        """The frame lies along the correlation's principal axes, where a bend shows most."""
        scale, ramp = np.sqrt(np.diagonal(covariance)), np.arange(len(covariance))
        correlation = covariance / np.outer(scale, scale)
        # A ramp breaks ties and a fixed direction picks the signs, or else rounding would do both.
        vectors = np.linalg.eigh(correlation + np.diag(1e-3 * ramp))[1]
        vectors *= np.copysign(1, np.cos(ramp) @ vectors)
        return cls(centre, scale[:, None] * _root(correlation, 1e-12, None) @ vectors)

    def towards(self, centre: np.ndarray, covariance: np.ndarray) -> Frame:
        """The change of scale is limited, so that one poor surrogate cannot lose the posterior."""
        inverse = np.linalg.inv(self.root)
        return Frame(centre, self.root @ _root(inverse @ covariance @ inverse.T, 0.1, 4))

    def whiten(self, thetas: np.ndarray) -> np.ndarray:
        return (thetas - self.centre) @ np.linalg.inv(self.root).T


def _root(matrix: np.ndarray, least: float, most: float | None) -> np.ndarray:
    """The symmetric root, which unlike the eigenvectors cannot be turned by rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(least, most)) @ vectors.T


class Chart(NamedTuple):
    """The surrogate's coordinates: a frame for the parameters, once their shelves are folded."""

    shelves: Shelves
    frame: Frame

    def whiten(self, thetas: np.ndarray) -> np.ndarray:
        return self.frame.whiten(self.shelves.folded(thetas))

    def slopes(self, thetas: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Gradients in these coordinates, with NaN where they are not known."""
        rates = self.shelves.rates(thetas)
        found = slopes / np.maximum(rates, _LEAST_RATE) @ self.frame.root
        return np.where(rates < _LEAST_RATE, np.nan, found)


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
        """How far another log density moves the means and the sds, both in sds."""
        mean, covariance = self.moments()
        moved, spread = self._replace(log_density=other).moments()
        sds, others = np.sqrt(np.diagonal(covariance)), np.sqrt(np.diagonal(spread))
        return np.max(abs(moved - mean) / sds), np.max(abs(others / sds - 1))

    def distance(self, other: np.ndarray) -> float:
        """About the sd of the difference between the log densities (Hellinger's distance)."""
        theirs = self._replace(log_density=other).weights
        return float(2 * np.linalg.norm(np.sqrt(self.weights) - np.sqrt(theirs)))


class Integral(NamedTuple):
    cloud: Cloud
    points: list[Point]
    #: These weights give the points the posterior's low moments. Many are zero.
    weights: np.ndarray
    #: The tilt is how far the corrections moved the means, in sds.
    tilt: float
    #: Each fault is a clause that gives a reason to doubt the result.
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
        #: The shunned places are those where evaluation failed, and those far down a wall.
        self._failed: list[np.ndarray] = []
        self._shunned: list[np.ndarray] = []

    def run(self, first: Point, covariance: np.ndarray, units: Any = np.inf) -> Integral:
        """`first` is near the mode and sets the zero of the values. `covariance` is a guess.

        Each of `units` is a step in a parameter over which a vanishing variance falls by e or more.
        """
        axes, frame, self._points = len(covariance), Frame.of(first.theta, covariance), [first]
        star = max(_RADIUS, 1.1 * axes**0.5) * np.vstack([frame.root.T, -frame.root.T])
        self._visit(first.theta + star, frame)
        # Values are known only where evaluations are cheap, so there the tails are always visited.
        is_plain = np.isnan(first.value) and not self._shunned and self._bend(frame) <= _BEND
        budget, earlier = min(40 + 20 * axes, _MAX_DATA // (axes + 1)), None
        units, cloud = np.broadcast_to(units, axes), None
        while True:
            density = self._density(frame, self._chart(frame, cloud, units, earlier))
            cloud, frame = self._integrate(density, frame)
            likely = self._are_likely(density)
            weights, matched = _point_weights(self._thetas(), likely, cloud, density.chart)
            tails = self._open_tails(cloud, frame)
            is_covered = not tails if earlier else is_plain
            settled = matched and is_covered and _has_settled(cloud, earlier)
            if settled or (earlier and len(self._points) + len(self._shunned) >= budget):
                break
            self._visit(self._next(cloud, frame, density.chart, tails, max(3 * axes, 4)), frame)
            earlier = density
        faults = [] if settled else ["the integral over the parameters did not settle"]
        if 1 / np.sum(cloud.weights**2) < _LEAST_DRAWS:
            faults.append("the parameters' posterior is too far from a Gaussian to be integrated")
        if self._failed and self._lost(density, cloud) > 0.01:
            faults.append("solves failed at parameters that the posterior reaches")
        plain = cloud.log_density - density.correction(density.chart.whiten(cloud.thetas))
        return Integral(cloud, self._points, weights, cloud.shift(plain)[0], faults)

    def _thetas(self) -> np.ndarray:
        return np.array([point.theta for point in self._points])

    def _are_likely(self, density: _Density) -> np.ndarray:
        """Far down a slope a variance can be so large that any weight would spoil a mixture."""
        thetas = self._thetas()
        values = np.array([point.value + point.correction for point in self._points])
        totals = density.at(thetas)[0] if np.isnan(values[0]) else values + self._log_prior(thetas)
        return totals >= np.nanmax(totals) - thetas.shape[1] - _DEEP

    def _bend(self, frame: Frame) -> float:
        """How far the first points' slopes are from those that the frame's own Gaussian has."""
        z = frame.whiten(self._thetas())[1:]
        slopes = np.array([point.slope + point.prior_slope for point in self._points]) @ frame.root
        return np.max(abs(1 + np.sum(z * (slopes[1:] - slopes[0]), axis=1) / np.sum(z**2, axis=1)))

    def _visit(self, thetas: np.ndarray, frame: Frame) -> None:
        """The nearest point goes next, for warm starts. A shunned one is retried further in."""
        left = list(frame.whiten(thetas))
        while left:
            # The distances are rounded so that ties go the same way on every machine.
            z = left.pop(cdist(left, frame.whiten(self._thetas()[-1:])).round(4).argmin())
            for share in (1, 0.6, 0.3):
                point = self._evaluate(theta := frame.centre + share * frame.root @ z)
                if point is None:
                    self._failed.append(theta)
                elif np.linalg.norm((point.slope + point.prior_slope) @ frame.root) < _WALL:
                    self._points.append(point)
                    break
                self._shunned.append(theta)

    def _chart(
        self, frame: Frame, cloud: Cloud | None, units: np.ndarray, earlier: _Density | None
    ) -> Chart:
        slopes = np.array([point.slope for point in self._points])
        likely = self._are_likely(earlier) if earlier else slice(None)
        shelves = Shelves.of(self._thetas()[likely], slopes[likely], units)
        if not len(shelves.axes):
            return Chart(shelves, frame)
        # At first, the points themselves stand for the posterior.
        known = cloud or Cloud(self._thetas(), *np.zeros((2, len(slopes))))
        centre, covariance = known._replace(thetas=shelves.folded(known.thetas)).moments()
        return Chart(shelves, Frame(centre, shelves.root(covariance)))

    def _density(self, frame: Frame, chart: Chart) -> _Density:
        points, z = self._points, chart.whiten(self._thetas())
        values = np.array([0.0, *(point.value - points[0].value for point in points[1:])])
        slopes = chart.slopes(self._thetas(), np.array([point.slope for point in points]))
        pulls = np.array([point.slope + point.prior_slope for point in points]) @ chart.frame.root
        totals = np.nan_to_num(values + self._log_prior(self._thetas()), nan=-np.inf)
        # The noise is raised far down a wall, since a close fit there would ripple elsewhere.
        usual = z.shape[1] + _DEEP
        depth = np.where(np.isnan(values), 0, np.maximum(totals.max() - totals - usual, 0))
        steepness = np.maximum(np.linalg.norm(pulls, axis=1) - (2 * usual) ** 0.5, 0)
        slack = self._slope_error + 0.1 * steepness + 0.05 * depth**0.5
        noise = np.column_stack([slack + 0.05 * depth, *[slack] * z.shape[1]])
        likelihood = Surrogate.of(z, np.column_stack([values, slopes]), noise, 2)
        corrections = np.column_stack([[point.correction for point in points], np.nan * z])
        correction = Surrogate.of(z, corrections, noise + 0.02, 1)
        reach = z.shape[1] ** 0.5 + 2.5
        parts = frame, chart, self._log_prior, likelihood, correction, reach, self._thetas()
        density = _Density(*parts)
        ceiling = density.at(self._thetas())[0].max() + _HEADROOM
        return density._replace(shunned=tuple(self._shunned), ceiling=ceiling)

    def _integrate(self, density: _Density, frame: Frame) -> tuple[Cloud, Frame]:
        """The cloud, and a frame fitted to the part of the posterior near known points."""
        standard = _student_draws(len(frame.centre))
        for left in reversed(range(_ADAPTATIONS)):
            values, gaps = density.at(thetas := frame.centre + standard @ frame.root.T)
            cloud = Cloud(thetas, values, _log_student(frame, thetas))
            if not left and (extras := self._extra_proposals(density, cloud, frame)):
                extra = np.vstack([x.centre + standard[::step] @ x.root.T for x, step in extras])
                thetas = np.vstack([thetas, extra])
                values, gaps = map(np.append, (values, gaps), density.at(extra))
                each = [_log_student(x, thetas) - np.log(step) for x, step in [(frame, 1), *extras]]
                cloud = Cloud(thetas, values, special.logsumexp(each, axis=0))
            doubt = 2 * np.maximum(gaps - density.reach + 1.5, 0) ** 2
            frame = density.frame.towards(*cloud._replace(log_density=values - doubt).moments())
        return cloud, frame

    def _extra_proposals(
        self, density: _Density, cloud: Cloud, frame: Frame
    ) -> list[tuple[Frame, int]]:
        """Frames for what one proposal serves ill, and the steps that thin their draws.

        That is the peak beside a heavy shelf, and the far points that a light one may go on from.
        """
        found = [(density.chart.frame, 1)] if len(density.chart.shelves.axes) else []
        radii = np.linalg.norm(frame.whiten(thetas := self._thetas()), axis=1)
        if len(far := thetas[np.argsort(-radii)[: np.sum(radii > density.reach)]]):
            weights = density.at(far)[0] - _log_student(frame, far) - cloud.log_volume
            far = far[weights > np.log(_UNDERSERVED)][:_MOST_SERVED]
        return found + [(frame._replace(centre=centre), _THINNING) for centre in far]

    def _open_tails(self, cloud: Cloud, frame: Frame) -> list[np.ndarray]:
        """The centres of unreached tails, since only a point in a tail shows that it is heavy."""
        weights, known, found = cloud.weights, [*self._thetas(), *self._shunned], list[Any]()
        axes = np.diag(1 / np.linalg.norm(frame.root, axis=1))
        for axis in (*axes, *-axes):
            order = np.argsort(cloud.thetas @ axis)
            tail = order[: np.searchsorted(np.cumsum(weights[order]), _TAIL) + 1]
            centre = weights[tail] @ cloud.thetas[tail] / weights[tail].sum()
            if np.min(np.array([*known, *found]) @ axis) > centre @ axis + _REACHED:
                found.append(centre)
        return found

    def _next(
        self, cloud: Cloud, frame: Frame, chart: Chart, tails: list[np.ndarray], count: int
    ) -> np.ndarray:
        """The tails, and then draws that are likely, and far from every point so far."""
        known, chosen = np.array([*self._thetas(), *self._shunned, *tails]), list(tails)
        # The surrogate needs points around a peak, and the mixture needs some along its shelf.
        views: list[Frame | Chart] = [frame, chart] if len(chart.shelves.axes) else [frame]
        z, known = (np.hstack([view.whiten(x) for view in views]) for x in (cloud.thetas, known))
        gaps, axes = _gaps(z, known), len(frame.centre)
        merit = np.exp((cloud.log_density - cloud.log_density.max()) / (1.5 * axes + 1))
        while len(chosen) < count:
            chosen.append(cloud.thetas[best := np.argmax(merit * gaps)])
            gaps = np.minimum(gaps, _gaps(z, z[best, None]))
        return np.array(chosen)

    def _lost(self, density: _Density, cloud: Cloud) -> float:
        """The share of the mass that the surrogate would put where evaluations failed."""
        walls = tuple(x for x in self._shunned if not any(x is theta for theta in self._failed))
        whole = density._replace(shunned=walls).at(cloud.thetas)[0]
        return 1 - np.exp(cloud.log_volume - cloud._replace(log_density=whole).log_volume)


class _Density(NamedTuple):
    """The surrogate's log posterior. It has no mass beyond `reach` of every known point."""

    frame: Frame
    chart: Chart
    log_prior: Callable[[np.ndarray], np.ndarray]
    likelihood: Surrogate
    correction: Surrogate
    reach: float
    visited: np.ndarray
    shunned: tuple[np.ndarray, ...] = ()
    ceiling: float = np.inf

    def at(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density, and the distance to the nearest known point."""
        gaps = _gaps(z := self.chart.whiten(thetas), self.likelihood.points)
        total = self.log_prior(thetas) + self.likelihood(z) + self.correction(z)
        known = (gaps <= self.reach) & np.isfinite(total)
        if self.shunned:  # unfolded, or a place beyond a shelf's end would shun all of it
            z, whiten = self.frame.whiten(thetas), self.frame.whiten
            known &= _gaps(z, whiten(self.visited)) < 2 * _gaps(z, whiten(np.array(self.shunned)))
        return np.where(known, np.minimum(total, self.ceiling), -np.inf), gaps


def _gaps(z: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.sqrt(cdist(points, z, "sqeuclidean").min(axis=0))


def _has_settled(cloud: Cloud, earlier: _Density | None) -> bool:
    if earlier is None:
        z = Frame.of(*cloud.moments()).whiten(cloud.thetas)
        return cloud.distance(-np.sum(z**2, axis=1) / 2) <= _GAUSSIAN
    if not np.isfinite(before := earlier.at(cloud.thetas)[0]).any():
        return False
    return max(cloud.shift(before)) <= _SETTLED and cloud.distance(before) <= _SETTLED_DENSITY


def _point_weights(
    thetas: np.ndarray, allowed: np.ndarray, cloud: Cloud, chart: Chart
) -> tuple[np.ndarray, bool]:
    """Weights that match the low moments, and whether the first two are matched well enough.

    The field hardly changes along a shelf, so those are the moments of the folded parameters.
    """
    whole, axes, shelves = Frame.of(*cloud.moments()), thetas.shape[1], chart.shelves
    frame = chart.frame if len(shelves.axes) else whole
    terms = exponents(axes, 4 if axes <= 2 else 3 if axes <= 5 else 2)
    orders = np.array([*map(len, terms), *[5] * (axes + 2 * len(shelves.axes))])
    importance = np.array([1e3, 100, 10, 1, 0.2, 5])[orders]

    def features(at: np.ndarray) -> np.ndarray:
        """Variances grow exponentially with the parameters, which no polynomial follows."""
        folded = shelves.folded(at)
        scaled = (folded - frame.centre) / np.linalg.norm(frame.root, axis=1)
        growing = np.hstack([scaled, -np.sign(shelves.units) * scaled[:, shelves.axes]]).clip(-9, 9)
        # The plain means count too, so that draws on a shelf find a point near them.
        along = ((at - whole.centre) / np.linalg.norm(whole.root, axis=1))[:, shelves.axes]
        return np.hstack([monomials(frame.whiten(folded), terms), np.exp(0.7 * growing), along])

    table, moments = features(thetas), cloud.weights @ features(cloud.thetas)
    system, weights = ((table[allowed] * importance).T, moments * importance), np.zeros(len(table))
    weights[allowed] = scipy.optimize.nnls(*system, maxiter=100 * len(table))[0]
    weights = np.where(weights > 1e-4 * weights.max(), weights, 0)
    weights[0] += not weights.any()
    errors = abs((weights := weights / weights.sum()) @ table - moments)
    first, second = (errors[orders == order].max() for order in (1, 2))
    return weights, first <= _MEAN_ERROR and second <= _VARIANCE_ERROR


@functools.lru_cache(maxsize=4)
def _student_draws(axes: int) -> np.ndarray:
    """Evenly spread draws of the proposal."""
    # A shifted lattice does as well as Sobol's points, and spares the slow import of scipy.stats.
    steps = [pow(_MULTIPLIER, axis, DRAWS) / DRAWS for axis in range(axes + 1)]
    cube = (np.outer(np.arange(DRAWS), steps) + np.random.default_rng(0).random(axes + 1)) % 1
    half = _FREEDOM / 2
    return special.ndtri(cube[:, 1:]) / np.sqrt(special.gammaincinv(half, cube[:, :1]) / half)


def _log_student(frame: Frame, thetas: np.ndarray) -> np.ndarray:
    """The log density of the proposal in this frame."""
    z, axes = frame.whiten(thetas), len(frame.centre)
    half, power = _FREEDOM / 2, (_FREEDOM + axes) / 2
    peak = special.gammaln(power) - special.gammaln(half) - axes / 2 * np.log(_FREEDOM * np.pi)
    return peak - np.linalg.slogdet(frame.root)[1] - power * np.log1p(np.vecdot(z, z) / _FREEDOM)
