"""The posterior mode, and the Gaussian model that matches the posterior there.

Expanded about η, with slope g and curvature W, the likelihood is that of pseudo-data η + g / W with
noise of variance 1 / W. So Newton's step is a posterior mean, and the Laplace approximation is a
Gaussian marginal likelihood plus a correction.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp, zero_tangents
from jaxgmrf._pytree import is_staging, is_traced, knows, pytree, static
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.fields.gmrf import GMRF, LOG_TWO_PI
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.tolerances import precise_tolerance
from jaxgmrf.likelihoods.base import Likelihood
from jaxgmrf.models.linear_gaussian import LinearGaussian, observed
from jaxgmrf.operators.arrays import at_least, matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.problem.anchor import STALE_PILOT
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.feedback import Response, followed
from jaxgmrf.problem.marginal import Marginal, State
from jaxgmrf.problem.regression import Estimates, Regression
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.request import Question, Request, Work

_MAX_STEPS, _MAX_HALVINGS = 100, 60
#: A stand-in for the curvature makes the steps too short, and convergence only linear.
_MAX_SHORT_STEPS = 1000
#: At the mode, the last step changed no curvature by more than this share.
_SETTLED = 0.01


@pytree
class Problem:
    """A latent Gaussian model with its data."""

    field: GMRF
    A: Operator
    covariates: Array | None
    offset: Array | None
    likelihood: Likelihood
    y: Array
    method: str = static()

    @property
    def dtype(self) -> jnp.dtype:
        leaves = jax.tree.leaves(
            (self.field, self.A, self.covariates, self.offset, self.likelihood)
        )
        return jnp.result_type(float, *leaves)

    def start(self) -> Array:
        mean = self.A @ self.field.mean
        return (mean if self.offset is None else mean + self.offset).astype(self.dtype)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        """g, and W raised to a floor where the data say nothing."""
        slope, curvature = self.likelihood._slopes(self.y, eta)
        eps, largest = jnp.finfo(eta.dtype).eps, curvature.max()
        # The floor biases the result, but without it g² / W could drown the rest in rounding.
        floor = jnp.clip(eps**0.5 * slope**2, eps**1.5 * largest, eps**0.7 * largest)
        return slope.astype(eta.dtype), at_least(curvature, floor).astype(eta.dtype)

    def excess(self, eta: Array) -> Array | None:
        """How far W is above the true curvature, if the likelihood is not concave."""
        true = self.likelihood._true_curvature(self.y, eta)
        return None if true is None else self.slopes(eta)[1] - true

    @jit
    def pseudo_data(self, eta: Array) -> tuple[Array, Array]:
        """Their noise's sd, and their values."""
        slope, curvature = self.slopes(eta)
        return curvature**-0.5, eta + slope / curvature

    def centred(self, eta: Array) -> Observed:
        """The Gaussian model with the pseudo-data moved into its mean, so its data are zero."""
        sd, pseudo = self.pseudo_data(eta)
        data = observed(LinearGaussian._like(self, noise_sd=sd))
        return dataclasses.replace(data, mean=data.mean - pseudo)

    def correction(self, eta: Array) -> Array:
        """The log-likelihood at η, less that of the pseudo-data."""
        slope, curvature = self.slopes(eta)
        gaussian = 0.5 * (jnp.log(curvature) - slope**2 / curvature - LOG_TWO_PI)
        return jnp.sum(self.likelihood.log_prob(self.y, eta) - gaussian)


class Mode(NamedTuple):
    """The linear predictor at the mode."""

    eta: Array
    status: Array
    #: The last solutions, for a warm start.
    guess: Array
    #: That of the last solve, or zero if the next needs a pilot run.
    amplification: Array


class Tangency(NamedTuple):
    """What the mode's derivative needs, from the solves of the Gaussian model at the mode.

    The system's inverse takes the derivative of `imbalance` to that of the solutions, which
    `predictor` takes to η. Reverse mode follows the same three steps backwards.
    """

    eta: Array
    solutions: Array
    coefficients: Array
    #: S⁻¹X (XᵀS⁻¹X)⁻¹, by which the coefficients follow.
    gain: Array

    @staticmethod
    def of(
        data: Observed, eta: Array, regression: Regression, state: State, estimates: Estimates
    ) -> Tangency:
        solutions = matmul(data.marginal.solutions_in(state), estimates.combination)
        gain = matmul(state.weights[:, 1:], matmul(estimates.covariance, regression.basis.T))
        return Tangency(eta, solutions, estimates.coefficients, gain)

    def _residuals(self, data: Observed) -> Array:
        return -data.mean[:, None] - matmul(data.covariates, self.coefficients)

    def imbalance(self, problem: Problem) -> Array:
        """What the fixed solutions miss their equations by; zero at the mode."""
        data = problem.centred(self.eta)
        image = data.marginal.operator("system")._apply(self.solutions)
        return data.marginal.right_hand_sides(self._residuals(data)) - image

    def predictor(self, problem: Problem, solutions: Array) -> Array:
        """The pseudo-data, less their noise."""
        data, (slope, curvature) = problem.centred(self.eta), problem.slopes(self.eta)
        weights = data.marginal.state(self._residuals(data), solutions).weights
        weights -= matmul(self.gain, matmul(data.covariates.T, weights))
        return self.eta + (slope - weights[:, 0]) / curvature


#: Lends a workspace for the Gaussian model of one step, given the step before.
Lender = Callable[[Marginal, Mode], AbstractContextManager[Workspace]]


def _own_workspace(marginal: Marginal, last: Mode) -> AbstractContextManager[Workspace]:
    known: dict = {"guesses": {("system", "data"): last.guess}}
    known["amplifications"] = {"system": last.amplification}
    return nullcontext(Workspace(marginal, Request(work=Work(last.guess.shape[1])), **known))


def find_mode(
    problem: Problem,
    start: Mode,
    tolerance: Tolerance,
    error: Array | float,
    lend: Lender = _own_workspace,
    settled: float = _SETTLED,
) -> Mode:
    """Damped Newton steps, until the next would be shorter than `error` standard deviations.

    Outside a trace the loop runs on the host, so that its solves are those compiled for the rest.
    """

    def advance(state: tuple[Mode, Any, Any]) -> tuple[Mode, Any, Any]:
        last, data = state[0], problem.centred(state[0].eta)
        regression, columns = data.columns(jnp.zeros_like(last.eta))
        with lend(data.marginal, last) as workspace:
            solved = data, regression, workspace.weigh(columns, tolerance, "data")
        amplification = workspace.amplifications["system"]
        found = _step(problem, last.eta, solved, workspace.status, amplification, error, settled)
        eta, amplification, finished = found
        guess = workspace.guesses["system", "data"]
        return Mode(eta, workspace.status, guess, amplification), finished, state[2] + 1

    limit = _MAX_STEPS if is_concave(problem) else _MAX_SHORT_STEPS
    if is_staging() or is_traced(problem, start):
        mode, finished, _ = lax.while_loop(
            lambda state: ~state[1] & (state[2] < limit),
            advance,
            (start, jnp.array(False), jnp.int32(0)),
        )
    else:
        state: Any = start, False, 0
        while not state[1] and state[2] < limit:
            state = advance(state)
        mode, finished, _ = state
    return mode._replace(status=_verdict(problem, mode.eta, mode.status, finished))


def is_concave(problem: Problem) -> bool:
    """Whether the steps are Newton's own."""
    return not knows(_excess_at_start, problem)


def _excess_at_start(problem: Problem) -> Array | None:
    return problem.excess(problem.y.astype(problem.dtype))


def fitted(data: Observed, state: State, estimates: Estimates) -> Array:
    """The posterior mean of the linear predictor, less its prior mean."""
    signal = data.marginal.signal_of(State(*(matmul(x, estimates.combination) for x in state)))
    return (signal + matmul(data.covariates, estimates.coefficients))[:, 0]


@jit
def _step(
    problem: Problem,
    eta: Array,
    solved: tuple[Observed, Regression, State],
    status: Array,
    amplification: Array,
    error: Array,
    settled: Array,
) -> tuple[Array, Array, Array]:
    """The next η, the amplification that holds there, and whether to stop."""
    data, regression, state = solved
    estimates = data.estimate(jnp.zeros_like(eta), regression, state)
    step = problem.start() + fitted(data, state, estimates) - eta
    slope, curvature = problem.slopes(eta)
    promised = jnp.sum(curvature * step**2)

    def remainder(share: Array) -> Array:
        return problem.slopes(eta + share * step)[0] - slope + share * curvature * step

    def rise(share: Array) -> Array:
        """A bound below that of the log posterior, but for rounding."""
        old, new = (problem.likelihood.log_prob(problem.y, x) for x in (eta, eta + share * step))
        rounding = 100 * jnp.finfo(eta.dtype).eps * (jnp.abs(old) + 1).sum()
        return jnp.sum(new - old) + share * (promised - slope @ step) + rounding

    # The prior is quadratic, so only the remainder can turn the slope along the step.
    def too_far(share: Array) -> Array:
        overshot = ~(step @ remainder(share) >= (share - 1.5) * promised - error**2)
        if not is_concave(problem):  # the slope dies away again, far beyond the maximum
            overshot |= ~(rise(share) >= -(error**2))
        return overshot & (share > 2.0**-_MAX_HALVINGS)

    share = lax.while_loop(too_far, lambda share: share / 2, jnp.ones((), eta.dtype))
    eta_next = eta + share * step
    bend = problem.slopes(eta_next)[1]
    done = (share == 1) & (jnp.sum(remainder(share) ** 2 / bend) <= error**2)
    change = jnp.abs(jnp.log(bend / curvature)).max()
    done &= change <= settled
    # No eigenvalue has moved by more than the curvatures have.
    growth = jnp.where(~done & (change < STALE_PILOT), jnp.exp(change), 0)
    return eta_next, (growth * amplification).astype(amplification.dtype), done | (status != 0)


@jit
def _verdict(problem: Problem, eta: Array, status: Array, finished: Array) -> Array:
    curvature = problem.likelihood._slopes(problem.y, eta)[1]
    slack = jnp.finfo(curvature.dtype).eps ** 0.5 * jnp.abs(curvature).max()
    faults = flag(~finished, Status.NO_MODE), flag(curvature < -slack, Status.NOT_CONCAVE)
    return worst(status, *faults)


@jit
def cold_start(problem: Problem) -> Mode:
    """The likelihood's own start, with no guess at the solutions."""
    data = problem.centred(eta := problem.likelihood._start(problem.y, problem.start()))
    shape = jax.eval_shape(lambda d: d.marginal.right_hand_sides(d.columns(eta)[1]), data)
    return Mode(eta, jnp.int32(0), jnp.zeros(shape.shape, shape.dtype), jnp.zeros((), shape.dtype))


_compiled_search = jit(find_mode)


@custom_jvp
def mode_of(problem: Problem) -> tuple[Array, Array]:
    """The linear predictor at the mode, differentiably; and a status."""
    dtype = problem.dtype
    error = 1e-6 if jnp.finfo(dtype).bits >= 64 else 1e-2
    search = _compiled_search if is_traced(problem) else find_mode
    return search(problem, cold_start(problem), precise_tolerance(dtype, len(problem.y)), error)[:2]


@mode_of.defjvp
def _mode_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (problem,), (eta, status) = primals, mode_of(*primals)
    tolerance = precise_tolerance(eta.dtype, len(eta))
    data, zero = problem.centred(eta), jnp.zeros_like(eta)
    regression, columns = data.columns(zero)
    workspace = Workspace(data.marginal, Request(work=Work(columns.shape[1])))
    state = workspace.weigh(columns, tolerance)
    solved = regression, state, data.estimate(zero, regression, state)
    at, route = Tangency.of(data, eta, *solved), workspace.route("system", Question.SOLVE)
    change = route.solve_tangent(jax.jvp(at.imbalance, primals, tangents)[1], tolerance)
    change = jax.jvp(at.predictor, (problem, at.solutions), (*tangents, change))[1]
    if (excess := problem.excess(eta)) is not None:
        change = followed(Response.of(route, data, *solved), excess, change[:, None])[:, 0]
    return (eta, status), (nan_unless(workspace.status == 0, change), zero_tangents(status))
