"""Finding the posterior's other modes.

Where a field or the noise vanishes, the likelihood is level, and the prior alone can make a mode.
So from each mode, a search starts at a prior's peak if that could repay what the likelihood loses.
Another starts where a field that has vanished is seen again. Most posteriors need neither.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxgmrf._status import ConvergenceError
from jaxgmrf.fitting.scoring import box_step, gain, step_metric
from jaxgmrf.fitting.search import Search, Step
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.objective.objective import GAUGE_STEP, Objective
from jaxgmrf.objective.parameters import Parameters
from jaxgmrf.probing.probes import DEFAULT_PROBES

_MAX_STEPS, _MAX_SEARCHES = 100, 60
#: A mode is left out if its log mass is this far below the best, by a Gaussian approximation.
_NEGLIGIBLE = 10.0
#: A mode that is not yet found may be so much wider than a known one, in log volume.
_WIDER = 3.0
#: A prior's peak is sought at these offsets, in the parameter's longest steps.
_OFFSETS = np.sinh(np.linspace(-4.5, 4.5, 257))
#: A peak counts if it is this much higher than the prior at the mode, and so many sds away.
_LEAST_RISE, _LEAST_DISTANCE = 1.0, 2.5
#: A search starts at most so many longest steps towards a peak, or the next number if that fails.
_LEAPS = (6, 2)
#: With less information than this about its log variance, a field has vanished. With less than
#: the second number it nearly has, if its prior says more.
_VANISHED, _FAINT = 0.05, 2.0
#: This precision, for one longest step, is added to that of each parameter at a mode.
_CONFINING = 0.1
#: The walk out of a level stretch takes at most so many steps, with solves of this error in sds.
_WALK, _WALK_ERROR = 16, 0.03


class Mode(NamedTuple):
    """Where a search ended, and the covariance of the parameters there."""

    search: Search
    covariance: np.ndarray

    @classmethod
    def of(cls, search: Search) -> Mode:
        """The covariance comes from the curvature, with no sd beyond one step of the search."""
        curvature = search.curvature
        precision = curvature.information + curvature.prior
        if not np.all(np.diagonal(precision) > 0) or search.trouble or search.caveat:
            precision = step_metric(curvature)
        precision = precision + np.diag(1 / np.minimum(curvature.limits, 1e100) ** 2) * _CONFINING
        is_definite = np.linalg.eigvalsh(precision)[0] > 0
        return cls(search, np.linalg.inv(precision if is_definite else step_metric(curvature)))

    @property
    def theta(self) -> np.ndarray:
        return self.search.point.theta

    @property
    def log_width(self) -> float:
        return np.linalg.slogdet(self.covariance)[1] / 2

    def is_near(self, theta: np.ndarray) -> bool:
        """Whether theta is within one sd."""
        return (theta - self.theta) @ np.linalg.solve(self.covariance, theta - self.theta) < 1


class _Start(NamedTuple):
    theta: np.ndarray
    #: If a parameter has leapt all the way to its prior's peak, the sign of that leap.
    leap: float = 0.0


class _Abandoned(Exception):
    """A search has come back to a known mode, or cannot reach one that matters."""


class _Unbalanced(Exception):
    """After a leap, the variances that are left are far too small for the residuals."""


class ModeFinder:
    """Searches for the modes that hold a share of the mass.

    Args:
        objective: the log posterior's derivatives.
        parameters: their start and their names.
        log_prior: its values, for rows of unconstrained parameters.
        estimate: the log-likelihood and its standard error, for an objective that has no values.
        report: is called for each step.
    """

    def __init__(
        self,
        objective: Objective,
        parameters: Parameters,
        log_prior: Callable[[np.ndarray], np.ndarray],
        estimate: Callable[[np.ndarray], tuple[float, float]],
        report: Callable[[], Any],
    ) -> None:
        self._objective, self._parameters, self._log_prior = objective, parameters, log_prior
        self._estimate, self._report = estimate, report
        self._likelihood = functools.cache(self._likelihood_anew)
        self._modes: list[Mode] = []
        self._searches = 0
        #: The parameters along which a mode may have been missed.
        self.unsearched = np.zeros(len(parameters.start), bool)

    def run(self) -> list[Mode]:
        """The modes, with the heaviest first. A failure of the first search raises."""
        search = self._new_search()
        search.run(_MAX_STEPS, lambda _: self._report())
        self._modes.append(self._polished(search))
        for mode in self._modes:  # The list grows as modes are found.
            for index, starts in self._leads(mode):
                self.unsearched[index] |= not any(self._search_from(x, index) for x in starts)
        if len(self._modes) == 1:
            return self._modes
        modes = sorted(self._modes, key=self._log_mass, reverse=True)
        return [x for x in modes if self._log_mass(x) > self._log_mass(modes[0]) - _NEGLIGIBLE]

    def likelihoods(self, modes: list[Mode]) -> np.ndarray:
        """A row of their log-likelihoods less a constant, and a row of standard errors."""
        if len(modes) == 1:
            return np.zeros((2, 1))
        return np.transpose([self._likelihood(mode.theta.tobytes()) for mode in modes])

    def _likelihood_anew(self, name: bytes) -> tuple[float, float]:
        theta = np.frombuffer(name)
        if self._objective.exact:
            return self._objective.value_at(theta, _WALK_ERROR), 0.0
        return self._estimate(theta)

    def _log_density(self, theta: np.ndarray) -> float:
        return self._likelihood(theta.tobytes())[0] + float(self._objective.prior(theta)[0])

    def _log_mass(self, mode: Mode) -> float:
        return self._log_density(mode.theta) + mode.log_width

    def _new_search(self) -> Search:
        return Search(self._objective, self._parameters, None, DEFAULT_PROBES, adapt=False)

    def _polished(self, search: Search) -> Mode:
        if search.trouble is None:
            search.polish(lambda _: self._report())
        return Mode.of(search)

    def _leads(self, mode: Mode) -> Iterator[tuple[int, list[_Start]]]:
        """For each search that is due, its parameter and the starts to try until one works."""
        curvature, variances = mode.search.curvature, np.diagonal(mode.covariance)
        free = np.flatnonzero(np.isfinite(curvature.limits))
        if not len(free):
            return
        steps = np.diag(curvature.limits)[free]
        lines = mode.theta + _OFFSETS[:, None, None] * steps
        priors = self._log_prior(lines.reshape(-1, len(variances))).reshape(len(_OFFSETS), -1)
        priors = np.where(np.isfinite(priors), priors, -np.inf)
        rises, peaks = priors.max(axis=0) - priors[len(priors) // 2], _OFFSETS[priors.argmax(0)]
        sds = np.sqrt(variances[free]) / curvature.limits[free]
        far = np.flatnonzero((rises > _LEAST_RISE) & (abs(peaks) > _LEAST_DISTANCE * sds))
        # This is the data's information about a log variance, with the other parameters free.
        units = curvature.limits[free] / GAUGE_STEP
        from_prior = np.diagonal(curvature.prior)[free] * units**2
        information = units**2 / variances[free] - from_prior - _CONFINING / GAUGE_STEP**2

        def towards_peak(theta: np.ndarray, k: np.integer) -> list[_Start]:
            leaps = dict.fromkeys(np.clip(peaks[k], -leap, leap) for leap in _LEAPS)
            return [_Start(theta + x * steps[k], np.sign(x) * (x == peaks[k])) for x in leaps]

        for k in far:
            # The likelihood loses at least about half of the information when a variance goes.
            if rises[k] - information[k] / 2 + _WIDER > -_NEGLIGIBLE:
                yield free[k], towards_peak(mode.theta, k)
        for k in np.flatnonzero(information < np.clip(from_prior, _VANISHED, _FAINT)):
            if (walk := self._walk_out(mode, free[k])) is None:
                yield free[k], []
            elif walk:
                yield from ((free[k], [_Start(theta)]) for theta in walk[:-1])
                # The field may also take the place of another, which then vanishes.
                yield from ((free[j], towards_peak(walk[-1], j)) for j in far if j != k)

    def _walk_out(self, mode: Mode, index: int) -> list[np.ndarray] | None:
        """The points just past each of the likelihood's peaks along a parameter, and then the last.

        There are none if the data see that parameter nowhere, and None means that solves failed.
        """
        objective, unit = self._objective, mode.search.curvature.limits[index] / GAUGE_STEP
        step = unit * GAUGE_STEP / 2 * (np.arange(len(mode.theta)) == index)

        def look(theta: np.ndarray, informed: bool = True) -> tuple[np.ndarray, float]:
            """The likelihood's gradient and the information, which is NaN if a solve fails."""
            point = objective.evaluate(theta, BATCH, _WALK_ERROR)
            self._report()
            seen = 0.0
            if informed and point.sound:
                seen = objective.curvature(point).information[index, index] * unit**2
            return point.score - objective.prior(theta)[1], seen if point.sound else math.nan

        # The slope is lost in rounding here, but the information grows as the variance squared.
        ahead, behind = look(mode.theta + step), look(mode.theta - step)
        if behind[1] > ahead[1] or math.isnan(ahead[1]):
            step, ahead, behind = -step, behind, ahead
        theta, (slope, seen), before = mode.theta + step, ahead, np.nan_to_num(behind[1])
        earlier = -objective.prior(mode.theta)[1]
        while seen < _VANISHED:
            if seen <= 2 * before:
                return []
            theta = theta + max(math.log(_VANISHED / seen) / GAUGE_STEP, 1) * step
            earlier, before, (slope, seen) = slope, seen, look(theta)
        if math.isnan(seen):
            return None
        found, fall, last = [], 0.0, earlier @ step
        for _ in range(_WALK):
            if (rise := slope @ step) <= 0 < last:
                found.append(theta)
            fall = max(fall - (last + rise) / 2, 0)
            if fall > _NEGLIGIBLE or abs(rise) < min(abs(last), _VANISHED):
                break
            slope, seen = look(theta + step, informed=False)
            if math.isnan(seen):
                # Only a likelihood that rose ever faster suggests a peak out of reach.
                return None if rise > max(last, 0) else [*found, theta]
            theta, last = theta + step, rise
        return [*found, theta]

    def _search_from(self, start: _Start, index: int) -> bool:
        """Keep any new mode that the start leads to. False means that the search failed."""
        self._searches += 1
        if self._searches > _MAX_SEARCHES:
            return False
        try:
            search = self._climb(start, index)
            if search.trouble:
                return False
            found = self._polished(search)
            if not any(x.is_near(found.theta) or found.is_near(x.theta) for x in self._modes):
                self._log_mass(found)  # If this fails, it must do so here.
                self._modes.append(found)
        except _Abandoned:
            return True
        except (ConvergenceError, ValueError):
            return False
        return True

    def _climb(self, start: _Start, index: int) -> Search:
        """A search, which raises as soon as it is plain that no new mode matters."""
        best = self._log_density(max(self._modes, key=self._log_mass).theta)

        def run(theta: np.ndarray, leap: float, may_hold: bool = False) -> Search:
            search = self._new_search()

            def check(_: Step) -> None:
                self._report()
                point, curvature = search.point, search.curvature
                if any(mode.is_near(point.theta) for mode in self._modes):
                    raise _Abandoned
                if search.trouble:
                    return
                if leap and len(search.steps) == 1:
                    if may_hold and point.energy > 2 * point.size:
                        raise _Unbalanced
                    # A peak holds no mode if the likelihood pulls harder than the prior can resist.
                    unit = curvature.limits[index] / GAUGE_STEP
                    resistance = max(curvature.prior[index, index] * unit**2, 1)
                    if -leap * point.score[index] * unit > resistance:
                        raise _Abandoned
                # The quadratic model can understate what is left to gain, so it counts threefold.
                metric = step_metric(curvature)
                left = gain(
                    point.score, metric, box_step(point.score, metric, 10 * curvature.limits)
                )
                if self._log_density(point.theta) + 3 * left + _WIDER < best - _NEGLIGIBLE:
                    raise _Abandoned

            search.run(_MAX_STEPS, check, theta)
            return search

        with contextlib.suppress(_Unbalanced):
            return run(start.theta, start.leap, may_hold=len(start.theta) > 1)
        # Left free, the variance that has gone would come back before another could take over.
        free = self._objective.held
        try:
            self._objective.held = np.arange(len(free)) == index
            balanced = run(start.theta, 0).point.theta
        finally:
            self._objective.held = free
        return run(balanced, start.leap)
