"""The field and its coefficients as one vector z, on the host. η is its prior mean plus Bz."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxgmrf._host import xp
from jaxgmrf.problem.problem import Problem

#: The most steps with an old factor, and the most that each may move η.
_STALE_STEPS, _MOST_SHIFT = 6, 1.5


class Joint(NamedTuple):
    """The Gaussian posterior of z, less its prior mean. Each vector is a pair of columns."""

    mean: tuple[Any, Any]
    #: The covariance is the field's given the coefficients, plus the square of these columns.
    trend: tuple[Any, Any]
    system: Any

    @classmethod
    def of(cls, solved: Any, system: Any) -> Joint:
        """From what a solver has `solved`, and the route of its system."""
        latent, estimates = solved.state.latent, solved.estimates
        root, mimics = xp.linalg.cholesky(estimates.covariance), latent[:, len(estimates.energy) :]
        mean = latent @ estimates.combination, estimates.coefficients
        return cls(mean, (-mimics @ root, solved.regression.basis @ root), system)

    def covariance_times(self, on_field: np.ndarray, on_coefficients: np.ndarray) -> tuple:
        shares = self.trend[0].T @ on_field + self.trend[1].T @ on_coefficients
        return self.system.solve(on_field, None).x + self.trend[0] @ shares, self.trend[1] @ shares

    def towards_mode(self, problem: Any, eta: Any, error: float) -> tuple[Any, bool]:
        """A better start than η for a nearby problem, by steps that use this one's factor.

        Each costs a solve, where one of Newton's costs a factorisation. Also whether they became
        shorter than `error` sds.
        """
        z, known = self.mean, problem.prior_mean()[:, None]
        here = known + times_design(problem, z)
        for _ in range(_STALE_STEPS):
            slope, curvature = (x[:, None] for x in problem.slopes(here[:, 0]))
            on_field, on_coefficients = times_transpose(problem, slope)
            on_field = on_field - problem.precision @ z[0]
            step = self.covariance_times(on_field, on_coefficients)
            shift = times_design(problem, step)
            rise = np.vdot(on_field, step[0]) + np.vdot(on_coefficients, step[1])
            bend = np.sum(curvature * shift**2) + np.vdot(step[0], problem.precision @ step[0])
            if not bend > 0:
                break
            share = rise / bend
            here, z = here + share * shift, (z[0] + share * step[0], z[1] + share * step[1])
            if not np.abs(here[:, 0] - eta).max() < _MOST_SHIFT:
                break
            eta = here[:, 0]
            if share * rise < error**2:
                return eta, True
        return eta, False


def times_design(problem: Problem, z: tuple) -> Any:
    """Bz."""
    trend = problem.trend()
    return problem.design @ z[0] + (0 if trend is None else trend @ z[1])


def times_transpose(problem: Problem, rows: np.ndarray) -> tuple:
    """Bᵀ times columns that have a number for each row of the data."""
    trend = problem.trend()
    return problem.design.T._apply(rows), rows[:0] if trend is None else trend.T @ rows
