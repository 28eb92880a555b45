"""Beyond Laplace's approximation at fixed parameters: the mean, and the marginal likelihood.

The variances are kept. The mean maximises the expected log posterior (van Niekerk and Rue).
The likelihood then gains what each observation's own non-Gaussian shape adds, as it does in
expectation propagation.
"""

from __future__ import annotations

import dataclasses
import math
from contextlib import nullcontext
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxgmrf._compile import jit
from jaxgmrf._status import raise_on_failure
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.likelihoods.base import NODES, WEIGHTS
from jaxgmrf.likelihoods.composed import Smoothed
from jaxgmrf.objective.laplace_objective import Expansion
from jaxgmrf.objective.objective import Solved
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.marginal import Marginal, State
from jaxgmrf.problem.mode import Mode, Problem, find_mode, fitted
from jaxgmrf.problem.regression import Regression
from jaxgmrf.problem.solver import row_variances

#: Of the mean, in posterior sds.
_ERROR = 0.02
#: The draws behind variances that are estimated.
_DRAWS = 48
#: A wider sd of η would overflow, and belongs to a row that says nothing.
_WIDEST = 6.0
#: A row is far from its Gaussian if its own shape moves its mean or its sd by this share of that.
_MISFIT = 0.25


class Latent(NamedTuple):
    """The posterior of the field and the coefficients, at fixed parameters."""

    coefficients: Array
    coefficient_sd: Array
    #: The sd and the values of pseudo-data that give it; None if the data are Gaussian themselves.
    pseudo_data: tuple[Array, Array] | None = None
    #: What the log marginal likelihood gains.
    gain: Any = 0.0
    #: The share of the information that is in rows which are far from their Gaussian.
    misfit: Any = 0.0


def corrected(at: Solved, key: Array | None) -> Latent:
    """From an evaluation of Laplace's approximation, whose workspace still has its routes."""
    model, workspace = cast(Expansion, at.model), at.workspace
    problem, data = model.problem(model.moving), model.observed()
    solved = at.regression, at.state, at.estimates
    variances = row_variances(problem.field, problem.A, data, workspace, solved, key, _DRAWS)[0]
    sd = _bounded_sd(problem, model.eta, variances)
    smoothed = dataclasses.replace(problem, likelihood=Smoothed(problem.likelihood, sd))
    tolerance = statistical_tolerance(_ERROR, len(sd))

    def lend(marginal: Marginal, _: Mode) -> Any:
        return nullcontext(workspace.successor(marginal, workspace.reusable(), {}))

    start = Mode(model.eta, workspace.status, model.eta, model.eta)
    mean = find_mode(smoothed, start, tolerance, _ERROR, lend, settled=math.inf)
    raise_on_failure(mean.status, "The search for the posterior mean")
    change = _pseudo_change(problem, model.eta, smoothed, mean.eta)
    regression, columns = data.columns(change)
    state = workspace.weigh(columns, tolerance, "data")
    raise_on_failure(workspace.status, "The solve for the posterior mean")
    return _summary(problem, model.eta, sd, (data, change, regression, state))


@jit
def _bounded_sd(problem: Problem, eta: Array, variances: Array) -> Array:
    # An estimated variance can exceed what the row's own datum allows.
    return jnp.minimum(jnp.sqrt(jnp.minimum(variances, 1 / problem.slopes(eta)[1])), _WIDEST)


@jit
def _pseudo_change(problem: Problem, mode: Array, smoothed: Problem, mean: Array) -> Array:
    """What moves the Gaussian at the mode to the mean, with its curvature kept."""
    slope, curvature = problem.slopes(mode)
    return mean - mode + (smoothed.slopes(mean)[0] - slope) / curvature


@jit
def _summary(
    problem: Problem, mode: Array, sd: Array, solved: tuple[Observed, Array, Regression, State]
) -> Latent:
    data, change, regression, state = solved
    estimates, (slope, curvature) = data.estimate(change, regression, state), problem.slopes(mode)
    mean = problem.start() + fitted(data, state, estimates)
    pull = slope + curvature * (change - (mean - mode))
    nodes, weights = (jnp.asarray(x, mode.dtype)[:, None] for x in (NODES, WEIGHTS))
    steps, density = nodes * sd, jax.vmap(problem.likelihood.log_prob, (None, 0))
    logs = density(problem.y, mean + steps) - density(problem.y, mode[None])
    logs += jnp.log(weights) - pull * steps + curvature * steps**2 / 2
    # The prior's energy changes by this, since its gradient balances the slopes at both ends.
    gain = logsumexp(logs, axis=0).sum() - (pull + slope) @ (mean - mode) / 2
    tilted = jax.nn.softmax(logs, axis=0)
    shift = jnp.sum(tilted * nodes, axis=0)
    stretch = jnp.sqrt(jnp.sum(tilted * (nodes - shift) ** 2, axis=0)) - 1
    information, poor = curvature * sd**2, jnp.maximum(abs(shift), abs(stretch)) > _MISFIT
    noise, pseudo = problem.pseudo_data(mode)
    misfit = jnp.sum(information * poor) / information.sum()
    return Latent(estimates.coefficients, estimates.stderr, (noise, pseudo + change), gain, misfit)
