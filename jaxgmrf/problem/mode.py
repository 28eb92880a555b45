"""The linear predictor at the posterior's mode, by Newton's method, and its derivative."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit, portable
from jaxgmrf._derivatives import custom_jvp, zero_tangents
from jaxgmrf._host import while_loop, xp
from jaxgmrf._pytree import is_staging, is_traced
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.tolerances import precise_tolerance
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.problem.anchor import STALE_PILOT
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.feedback import Response, followed
from jaxgmrf.problem.marginal import State
from jaxgmrf.problem.problem import Problem
from jaxgmrf.problem.regression import Estimates, Regression
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.request import Question, Request, Work

_MAX_STEPS, _MAX_HALVINGS = 100, 60
#: A stand-in for the curvature makes the steps too short, and convergence only linear.
_MAX_SHORT_STEPS = 1000
#: At the mode, the last step changed no curvature by more than this share.
_SETTLED = 0.01
#: A last step that would change none by more than this share need not be taken.
_NEGLIGIBLE = 2e-4
#: Where a system is indefinite, at least and at most these shares of its negative weights go.
_DOUBTS = 1 / 16, 0.999
#: With negative weights, a step's curvature is taken for at least this share of the positive ones'.
_LEAST_BEND = 0.1
#: A step that changes curvatures by e-folds, and gains less than this, is on its way to infinity.
_NO_GAIN = 1e-10


class Accuracy(NamedTuple):
    """When the search ends: once its next step would be shorter than `error` sds."""

    solves: Tolerance
    error: float
    settled: float = _SETTLED

    @classmethod
    def precise(cls, dtype: Any, size: int) -> Accuracy:
        """For results that users see."""
        return cls(precise_tolerance(dtype, size), 1e-6 if jnp.finfo(dtype).bits >= 64 else 1e-2)


@portable
def cold_start(problem: Problem) -> Array:
    """Where the likelihood would have the search begin."""
    return problem.likelihood._start(problem.y, problem.prior_mean())


def find_mode(
    problem: Problem, eta: Array, workspace: Workspace, accuracy: Accuracy, renew: bool = True
) -> tuple[Array, Any, Workspace]:
    """Damped Newton steps from η, each in the `successor` of the workspace before it.

    Gives the mode, a status, and the last workspace. The loop is Python's, so that its solves are
    those compiled for the rest.
    """
    trust = problem.trust
    for _ in range(_limit(problem)):
        here = dataclasses.replace(problem, trust=trust)
        data = here.observed(eta)
        tried = workspace.successor(data.marginal, renew=renew)
        eta, _, trust, found, stop = _advance(here, eta, data, tried, accuracy)
        if stop or not tried.status:  # a solve that failed leaves no warm start
            workspace = tried
        if stop:
            break
    return eta, _verdict(problem, eta, workspace.status, found), workspace


def _limit(problem: Problem) -> int:
    return _MAX_STEPS * (1 + bool(problem.negative)) if problem.concave else _MAX_SHORT_STEPS


class _Progress(NamedTuple):
    eta: Array
    #: How far eigenvalues may have fallen there, or zero.
    growth: Array
    #: The problem's `trust` for the next step.
    trust: Any
    found: Array
    stop: Array


@jit
def _traced_search(problem: Problem, eta: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    """The same as one compiled loop, whose steps share their warm starts but no set-up."""

    def advance(state: tuple) -> tuple:
        last, guess, _, count = state
        known: dict = {"guesses": {("system", "data"): guess}}
        here = dataclasses.replace(problem, trust=last.trust)
        known["amplifications"], data = {"system": last.growth}, here.observed(last.eta)
        workspace = Workspace(data.marginal, Request(work=Work(guess.shape[1])), **known)
        found = _advance(here, last.eta, data, workspace, accuracy)
        amplification = (found.growth * workspace.amplifications["system"]).astype(guess.dtype)
        solved = workspace.guesses["system", "data"]
        if problem.negative:  # the search goes on after a solve that failed
            solved = jnp.where(workspace.status == 0, solved, guess)
            amplification = jnp.where(workspace.status == 0, amplification, 0)
        return found._replace(growth=amplification), solved, workspace.status, count + 1

    def solutions(data: Observed) -> Array:
        return data.marginal.right_hand_sides(data.columns(eta)[1])

    guess = jnp.zeros_like(jax.eval_shape(solutions, problem.observed(eta)))  # type: ignore[arg-type]
    first = _Progress(eta, jnp.zeros((), guess.dtype), problem.trust, *[jnp.array(False)] * 2)
    last, _, status, _ = lax.while_loop(
        lambda state: ~state[0].stop & (state[3] < _limit(problem)),
        advance,
        (first, guess, jnp.int32(0), jnp.int32(0)),
    )
    return last.eta, _verdict(problem, last.eta, status, last.found)


def _advance(
    problem: Problem, eta: Array, data: Observed, workspace: Workspace, accuracy: Accuracy
) -> _Progress:
    regression, columns = data.columns(problem.gaussian_y)
    solved = data, regression, workspace.weigh(columns, accuracy.solves, "data")
    return _step(problem, eta, solved, workspace.status, accuracy.error, accuracy.settled)


@portable
def _step(
    problem: Problem,
    eta: Array,
    solved: tuple[Observed, Regression, State],
    status: Array,
    error: Array,
    settled: Array,
) -> _Progress:
    data, regression, state = solved
    estimates = data.estimate(problem.gaussian_y, regression, state)
    step = problem.prior_mean() + data.fitted(state, estimates) - eta
    if count := problem.negative:
        is_definite = xp.isfinite(xp.linalg.cholesky(estimates.covariance)).all()
        is_sound = (status == 0) & is_definite & xp.isfinite(step).all()
        step = xp.where(is_sound, step, 0)
    slope, curvature = problem.slopes(eta)
    promised = length = xp.sum(curvature * step**2)
    if count:
        length = xp.sum((curvature * step**2)[:-count])

    def trial(share: Array) -> tuple[Array, Array, Array]:
        """Also what the quadratic model misses of the slope there, and the curvature."""
        there, bend = problem.slopes(eta + share * step)
        return share, there - slope + share * curvature * step, bend

    def rise(share: Array) -> Array:
        """A bound below that of the log posterior, but for rounding."""
        old, new = (problem.likelihood.log_prob(problem.y, x) for x in (eta, eta + share * step))
        rounding = 100 * jnp.finfo(eta.dtype).eps * (abs(old) + 1).sum()
        return xp.sum(new - old) + share * (promised - slope @ step) + rounding

    # The prior is quadratic, so only the remainder can turn the slope along the step.
    def too_far(tried: tuple[Array, Array, Array]) -> Array:
        share, remainder, _ = tried
        if count:  # the data's own curvature may be negative, and then bounds nothing
            least = xp.maximum(promised, _LEAST_BEND * length)
            unforeseen = rise(share) - share * (1 - share / 2) * promised
            overshot = ~(unforeseen >= -0.4 * share * least - error**2)
        else:
            overshot = ~(step @ remainder >= (share - 1.5) * promised - error**2)
        if not problem.concave:  # the slope dies away again, far beyond the maximum
            overshot |= ~(rise(share) >= -(error**2))
        return overshot & (share > 2.0**-_MAX_HALVINGS)

    whole = trial(xp.ones_like(eta, shape=()))
    share, remainder, bend = while_loop(too_far, lambda tried: trial(tried[0] / 2), whole)
    change = abs(xp.log(bend / curvature)[: len(eta) - count]).max()
    done = (share == 1) & (xp.sum(remainder**2 / abs(bend)) <= error**2) & (change <= settled)
    found = stop = done | (status != 0)
    trust = problem.trust
    if count:
        doubt, done = 1 - trust, done & is_sound & (trust == 1)
        # A curvature that dies away may do so as the difference of weights that stay.
        cancels = abs(promised) < max(_NO_GAIN, 100 * jnp.finfo(eta.dtype).eps) * length
        is_lost = ((length < _NO_GAIN) & (change > 0.5)) | cancels
        stop = (found := done | ((status != 0) & (doubt > 0.5))) | is_lost
        less = xp.where(share < 1, doubt, xp.where(doubt > 1.5 * _DOUBTS[0], doubt / 4, 0))
        trust = (1 - xp.where(is_sound, less, xp.clip(4 * doubt, *_DOUBTS))).astype(trust.dtype)
    if problem.on_host and done and length <= error**2 and change <= min(_NEGLIGIBLE, error):
        share = 0 * share  # by staying, the solve at the mode can keep this step's factor
    # No eigenvalue has moved by more than the curvatures have, unless some of those are negative.
    growth = xp.where(~done & (change < STALE_PILOT) & (not count), xp.exp(change), 0)
    return _Progress(eta + share * step, growth, trust, found, stop)


@portable
def _verdict(problem: Problem, eta: Array, status: Array, finished: Array) -> Array:
    curvature = problem.likelihood._slopes(problem.y, eta)[1]
    slack = np.finfo(curvature.dtype).eps ** 0.5 * abs(curvature).max()
    faults = flag(~finished, Status.NO_MODE), flag(curvature < -slack, Status.NOT_CONCAVE)
    return worst(status, *faults)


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
        data = problem.observed(self.eta)
        image = data.marginal.operator("system")._apply(self.solutions)
        return data.marginal.right_hand_sides(self._residuals(data)) - image

    def predictor(self, problem: Problem, solutions: Array) -> Array:
        """The pseudo-data, less their noise."""
        data, (slope, curvature) = problem.observed(self.eta), problem.slopes(self.eta)
        weights = data.marginal.state(self._residuals(data), solutions).weights
        weights -= matmul(self.gain, matmul(data.covariates.T, weights))
        return self.eta + (slope - weights[:, 0]) / curvature


@custom_jvp
def mode_of(problem: Problem, start: Array) -> tuple[Array, Array]:
    """The mode on the device, precisely and differentiably; and a status."""
    accuracy = Accuracy.precise(start.dtype, len(start))
    if is_staging() or is_traced(problem, start):
        return _traced_search(problem, start, accuracy)
    data = problem.observed(start)
    request = Request(work=Work(1 + data.covariates.shape[1]))
    workspace = Workspace(data.marginal, request, guesses={}, pad=True)
    return find_mode(problem, start, workspace, accuracy)[:2]


@mode_of.defjvp
def _mode_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (problem, _), (eta, status) = primals, mode_of(*primals)
    tolerance = precise_tolerance(eta.dtype, len(eta))
    data, zero = problem.observed(eta), problem.gaussian_y
    regression, columns = data.columns(zero)
    workspace = Workspace(data.marginal, Request(work=Work(columns.shape[1])))
    state = workspace.weigh(columns, tolerance)
    solved = regression, state, data.estimate(zero, regression, state)
    at, route = Tangency.of(data, eta, *solved), workspace.route("system", Question.SOLVE)
    change = route.solve_tangent(jax.jvp(at.imbalance, (problem,), tangents[:1])[1], tolerance)
    change = jax.jvp(at.predictor, (problem, at.solutions), (tangents[0], change))[1]
    if not problem.concave:
        response = Response.of(route, data, *solved)
        change = followed(response, problem.excess(eta), change[:, None])[:, 0]
    return (eta, status), (nan_unless(workspace.status == 0, change), zero_tangents(status))
