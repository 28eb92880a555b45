"""The posterior mode, and the Gaussian model that matches the posterior there.

Expanded about η, with slope g and curvature W, the likelihood is that of pseudo-data η + g / W with
noise of variance 1 / W. So Newton's step is a posterior mean, and the Laplace approximation is a
Gaussian marginal likelihood plus a correction.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp, zero_tangents
from jaxgmrf._pytree import pytree, static
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.fields.gmrf import GMRF, LOG_TWO_PI
from jaxgmrf.inference.anchor import STALE_PILOT
from jaxgmrf.inference.laplace.likelihoods import Likelihood
from jaxgmrf.inference.likelihood import Observed
from jaxgmrf.inference.linear_gaussian import LinearGaussian, observed
from jaxgmrf.inference.marginal import State
from jaxgmrf.inference.regression import Estimates, Regression
from jaxgmrf.inference.workspace import Workspace
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.tolerances import precise_tolerance
from jaxgmrf.operators.arrays import at_least, matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.routes.request import Question, Request, Work

_MAX_STEPS, _MAX_HALVINGS = 100, 60
#: At the mode, the last step changed no curvature by more than this share.
_SETTLED = 0.01


@pytree
class Problem:
    """A latent Gaussian model with its data."""

    field: GMRF
    design: Operator
    covariates: Array | None
    likelihood: Likelihood
    y: Array
    method: str = static()

    @property
    def dtype(self) -> jnp.dtype:
        leaves = jax.tree.leaves((self.field, self.design, self.covariates, self.likelihood))
        return jnp.result_type(float, *leaves)

    def start(self) -> Array:
        return (self.design @ self.field.mean).astype(self.dtype)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        """g, and W raised to a floor where the data say nothing."""
        slope, curvature = self.likelihood._slopes(self.y, eta)
        eps, largest = jnp.finfo(eta.dtype).eps, curvature.max()
        # The floor biases the result, but without it g² / W could drown the rest in rounding.
        floor = jnp.clip(eps**0.5 * slope**2, eps**1.5 * largest, eps**0.7 * largest)
        return slope.astype(eta.dtype), at_least(curvature, floor).astype(eta.dtype)

    def gaussian(self, eta: Array) -> tuple[LinearGaussian, Array]:
        """The matching Gaussian model, and its pseudo-data."""
        slope, curvature = self.slopes(eta)
        model = LinearGaussian._unchecked(
            self.field, self.design, curvature**-0.5, self.covariates, self.method
        )
        return model, eta + slope / curvature

    def centred(self, eta: Array) -> Observed:
        """The Gaussian model with the pseudo-data moved into its mean, so its data are zero."""
        model, pseudo = self.gaussian(eta)
        data = observed(model)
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


def _solve_at(
    problem: Problem, eta: Array, tolerance: Tolerance, last: Mode | None = None
) -> tuple[Workspace, Observed, tuple[Regression, State, Estimates]]:
    data, zero = problem.centred(eta), jnp.zeros_like(eta)
    regression, columns = data.columns(zero)
    workspace = Workspace(data.marginal, Request(work=Work(columns.shape[1])), guesses={})
    if last is not None:
        workspace.guesses["system", "data"] = last.guess
        workspace.amplifications["system"] = last.amplification
    state = workspace.weigh(columns, tolerance, "data")
    return workspace, data, (regression, state, data.estimate(zero, regression, state))


def newton(problem: Problem, eta: Array, tolerance: Tolerance, last: Mode) -> Mode:
    """The maximum of the posterior with the likelihood expanded about η."""
    workspace, data, (_, state, estimates) = _solve_at(problem, eta, tolerance, last)
    signal = data.marginal.signal_of(
        State(*(matmul(part, estimates.combination) for part in state))
    )
    fitted = problem.start() + (signal + matmul(data.covariates, estimates.coefficients))[:, 0]
    solutions = workspace.guesses["system", "data"]
    return Mode(fitted, workspace.status, solutions, workspace.amplifications["system"])


@jit
def find_mode(problem: Problem, start: Mode, tolerance: Tolerance, error: Array | float) -> Mode:
    """Damped Newton steps, until the next would be shorter than `error` standard deviations."""

    def advance(state: tuple[Mode, Array, Array]) -> tuple[Mode, Array, Array]:
        eta = state[0].eta
        proposal = newton(problem, eta, tolerance, state[0])
        step, (slope, curvature) = proposal.eta - eta, problem.slopes(eta)
        promised = jnp.sum(curvature * step**2)

        def remainder(share: Array) -> Array:
            return problem.slopes(eta + share * step)[0] - slope + share * curvature * step

        # The prior is quadratic, so only the remainder can turn the slope along the step.
        def too_far(share: Array) -> Array:
            overshot = ~(step @ remainder(share) >= (share - 1.5) * promised - error**2)
            return overshot & (share > 2.0**-_MAX_HALVINGS)

        share = lax.while_loop(too_far, lambda share: share / 2, jnp.ones((), eta.dtype))
        eta_next = eta + share * step
        bend = problem.slopes(eta_next)[1]
        done = (share == 1) & (jnp.sum(remainder(share) ** 2 / bend) <= error**2)
        change = jnp.abs(jnp.log(bend / curvature)).max()
        done &= change <= _SETTLED
        # No eigenvalue has moved by more than the curvatures have.
        growth = jnp.where(~done & (change < STALE_PILOT), jnp.exp(change), 0)
        amplification = (growth * proposal.amplification).astype(proposal.amplification.dtype)
        return proposal._replace(eta=eta_next, amplification=amplification), done, state[2] + 1

    mode, done, _ = lax.while_loop(
        lambda state: ~state[1] & (state[0].status == 0) & (state[2] < _MAX_STEPS),
        advance,
        (start, jnp.array(False), jnp.int32(0)),
    )
    curvature = problem.likelihood._slopes(problem.y, mode.eta)[1]
    slack = jnp.finfo(curvature.dtype).eps ** 0.5 * jnp.abs(curvature).max()
    status = worst(mode.status, flag(~done & (mode.status == 0), Status.NO_MODE))
    return mode._replace(status=worst(status, flag(curvature < -slack, Status.NOT_CONCAVE)))


@jit
def cold_start(problem: Problem) -> Mode:
    """The prior mean, with no guess at the solutions."""
    data = problem.centred(eta := problem.start())
    shape = jax.eval_shape(lambda d: d.marginal.right_hand_sides(d.columns(eta)[1]), data)
    return Mode(eta, jnp.int32(0), jnp.zeros(shape.shape, shape.dtype), jnp.zeros((), shape.dtype))


@custom_jvp
def mode_of(problem: Problem) -> tuple[Array, Array]:
    """The linear predictor at the mode, differentiably; and a status."""
    dtype = problem.dtype
    error = 1e-6 if jnp.finfo(dtype).bits >= 64 else 1e-2
    return find_mode(problem, cold_start(problem), precise_tolerance(dtype, len(problem.y)), error)[
        :2
    ]


@mode_of.defjvp
def _mode_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (problem,), (eta, status) = primals, mode_of(*primals)
    tolerance = precise_tolerance(eta.dtype, len(eta))
    workspace, data, solved = _solve_at(problem, eta, tolerance)
    at, route = Tangency.of(data, eta, *solved), workspace.route("system", Question.SOLVE)
    change = route.solve_tangent(jax.jvp(at.imbalance, primals, tangents)[1], tolerance)
    change = jax.jvp(at.predictor, (problem, at.solutions), (*tangents, change))[1]
    return (eta, status), (nan_unless(workspace.status == 0, change), zero_tangents(status))
