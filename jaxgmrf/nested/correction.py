"""Beyond Laplace's approximation at fixed parameters: the mean, and the marginal likelihood.

The variances are kept. The mean maximises the expected log posterior (van Niekerk and Rue).
The likelihood then gains what each observation's own non-Gaussian shape adds, as it does in
expectation propagation.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxgmrf._compile import portable
from jaxgmrf._host import xp
from jaxgmrf._status import raise_on_failure
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.likelihoods.base import NODES, WEIGHTS, for_each_row
from jaxgmrf.likelihoods.composed import Smoothed
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.marginal import State
from jaxgmrf.problem.mode import Accuracy, find_mode
from jaxgmrf.problem.problem import Problem
from jaxgmrf.problem.regression import Regression
from jaxgmrf.problem.solver import Solver

#: Of the mean, in posterior sds.
_ERROR = 0.02
#: The draws behind variances that are estimated.
_DRAWS = 48
#: A wider sd of η would overflow, and belongs to a row that says nothing.
_WIDEST = 6.0
#: A row is far from its Gaussian if its own shape moves its mean or its sd by this share of that.
_MISFIT = 0.25


class Corrected(NamedTuple):
    """The posterior of the field and the coefficients, at fixed parameters."""

    coefficients: Array
    coefficient_sd: Array
    #: The sd and the values of pseudo-data that give it; None if the data are Gaussian themselves.
    pseudo_data: tuple[Array, Array] | None = None
    #: What the log marginal likelihood gains.
    gain: Any = 0.0
    #: The share of the information that is in rows which are far from their Gaussian.
    misfit: Any = 0.0


def corrected(solver: Solver, key: Array | None) -> Corrected:
    """For Gaussian data there is nothing to correct."""
    problem, mode, (data, workspace, *_, estimates) = solver.problem, solver.mode, solver.solved
    if mode is None:
        return Corrected(estimates.coefficients, estimates.stderr)
    sd = _bounded_sd(problem, mode, solver.row_variances(key, _DRAWS)[0])
    smoothed = dataclasses.replace(problem, likelihood=Smoothed(problem.likelihood, sd))
    accuracy = Accuracy(statistical_tolerance(_ERROR, len(sd)), _ERROR, settled=math.inf)
    mean, is_found = solver.towards_mode(smoothed, _ERROR / 2)
    if not is_found:
        mean, status, _ = find_mode(smoothed, mean, workspace, accuracy, renew=False)
        raise_on_failure(status, "The search for the posterior mean")
    change = _pseudo_change(problem, mode, smoothed, mean)
    regression, columns = data.columns(change)
    state = workspace.weigh(columns, accuracy.solves, "data")
    raise_on_failure(workspace.status, "The solve for the posterior mean")
    return _summary(problem, mode, sd, (data, change, regression, state))


@portable
def _bounded_sd(problem: Problem, eta: Array, variances: Array) -> Array:
    # An estimated variance can exceed what the row's own datum allows.
    return xp.minimum(xp.sqrt(xp.minimum(variances, 1 / problem.slopes(eta)[1])), _WIDEST)


@portable
def _pseudo_change(problem: Problem, mode: Array, smoothed: Problem, mean: Array) -> Array:
    """What moves the Gaussian at the mode to the mean, with its curvature kept."""
    slope, curvature = problem.slopes(mode)
    return mean - mode + (smoothed.slopes(mean)[0] - slope) / curvature


@portable
def _summary(
    problem: Problem, mode: Array, sd: Array, solved: tuple[Observed, Array, Regression, State]
) -> Corrected:
    data, change, regression, state = solved
    estimates, (slope, curvature) = data.estimate(change, regression, state), problem.slopes(mode)
    mean = problem.prior_mean() + data.fitted(state, estimates)
    pull = slope + curvature * (change - (mean - mode))
    nodes, weights = (x.astype(mode.dtype)[:, None] for x in (NODES, WEIGHTS))
    steps, density = nodes * sd, functools.partial(for_each_row, problem.likelihood.log_prob)
    logs = density(problem.y, xp.vstack([mode, mean + steps]))
    logs = logs[1:] - logs[0] + np.log(weights) - pull * steps + curvature * steps**2 / 2
    tilted = xp.exp(logs - (peak := logs.max(axis=0)))
    total = tilted.sum(axis=0)
    # The prior's energy changes by this, since its gradient balances the slopes at both ends.
    gain = xp.sum(peak + xp.log(total)) - (pull + slope) @ (mean - mode) / 2
    tilted = tilted / total
    shift = xp.sum(tilted * nodes, axis=0)
    stretch = xp.sqrt(xp.sum(tilted * (nodes - shift) ** 2, axis=0)) - 1
    information, poor = curvature * sd**2, xp.maximum(abs(shift), abs(stretch)) > _MISFIT
    noise, pseudo = problem.pseudo_data(mode)
    misfit = xp.sum(information * poor) / information.sum()
    return Corrected(
        estimates.coefficients, estimates.stderr, (noise, pseudo + change), gain, misfit
    )
