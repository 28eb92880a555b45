"""A field given its data, at fixed parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import jit, jit_with
from jaxgmrf._devices import Devices
from jaxgmrf._progress import counted
from jaxgmrf._pytree import is_staging
from jaxgmrf._status import enforce, raise_on_failure
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.krylov.columns import divide
from jaxgmrf.krylov.tolerances import precise_tolerance, statistical_tolerance
from jaxgmrf.linalg.covariance import Conditioned, Inverse
from jaxgmrf.linalg.draw import draws_of
from jaxgmrf.linalg.variances import variances_of
from jaxgmrf.operators.algebra import Gram
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Dense, Diagonal
from jaxgmrf.operators.facts import inverse_of
from jaxgmrf.operators.subspace import Deflation, held_fixed, unrestricted
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.marginal import State
from jaxgmrf.problem.regression import Estimates, Regression
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import Question, Request, Work
from jaxgmrf.summaries.prediction import Prediction

#: Draws are made so many at a time, so that any number of them shares one program.
_CHUNK = 16


class Conditional:
    """Solves for the data and the covariates once, for whatever is asked next.

    A `lift` takes the prior's nodes to those that the request and the answers are about.
    """

    def __init__(
        self,
        prior: GMRF,
        design: Operator,
        observed: Observed,
        y: Array,
        request: Request,
        lift: Operator | None = None,
    ) -> None:
        if lift is not None:
            request = request.but(design=request.design @ lift if request.design else lift)
        self._lift = lift
        self._prior, self._design, self._observed = prior, design, observed
        self._regression, columns = observed.columns(y)
        self._by_covariance, self._request = observed.marginal.precision is None, request
        work = request.work._replace(columns=columns.shape[1])
        # A covariance's system has the data's rows, and serves this one solve.
        own = Request(work=Work(work.columns)) if self._by_covariance else request.but(work=work)
        self._workspace = Workspace(observed.marginal, own, pad=not is_staging())
        state = self._workspace.weigh(columns, precise_tolerance(columns.dtype, prior.size))
        self._state, self._y = state, y
        self.estimates = observed.estimate(y, self._regression, state)
        latent = state.latent
        if self._by_covariance:
            latent = inverse_of(prior.precision) @ (design.T @ state.weights)
        self._latent = enforce(latent, self._workspace.status, "The posterior solve")
        self._means = prior.mean[:, None] + matmul(self._latent, self.estimates.combination)
        self._rows = y.shape[:-1]

    def field(self) -> GMRF:
        """The posterior of the field."""
        marginal, covariates = self._observed.marginal, self._observed.covariates
        mean = self._means[:, 0]
        if not covariates.shape[1]:
            return GMRF(self._given_coefficients(), mean)
        if self._by_covariance:
            spread = matmul(self._latent[:, 1:], jnp.linalg.cholesky(self.estimates.covariance))
            covariance = inverse_of(self._given_coefficients()) + Gram(Dense(spread.T))
            return GMRF.from_covariance(covariance, mean)
        # What the covariates can explain tells nothing about the field.
        sd = marginal.noise_sd()
        assert sd is not None
        null = self._prior.precision._null_space()
        own = covariates.shape[1] - (0 if null is None else null.flat.shape[1])
        whitening: Operator = Diagonal(1 / sd, marginal.size)
        if own:
            whitening = Deflation(jnp.linalg.qr(whitening @ covariates[:, :own])[0]) @ whitening
        if null is not None:
            mean = mean + matmul(null.flat, self.estimates.coefficients[own:, 0])
        total = unrestricted(self._prior.precision) + Gram(whitening @ self._design)
        return GMRF(held_fixed(total, null), mean)

    def _given_coefficients(self) -> Operator:
        """The precision of the field if the coefficients were known."""
        sd = self._observed.marginal.noise_sd()
        assert sd is not None
        if self._by_covariance:
            return Inverse(Conditioned(inverse_of(self._prior.precision), self._design, sd))
        return self._workspace.route("system", Question.SOLVE).operator

    def _route(self, question: Question) -> Route:
        if self._by_covariance:
            return prepare(self._given_coefficients(), question, self._request)
        return self._workspace.route("system", question)

    def predict(
        self,
        covariates: Array | None,
        noise_sd: Array | float,
        key: Array | None,
        probes: int,
        devices: Devices,
    ) -> Prediction:
        """Predictions at the rows of the request's design, for checked arguments."""
        design, route = self._request.design, self._route(Question.VARIANCES)
        found = variances_of(route, design, key, probes, None, devices)
        variance = enforce(found.value, found.status, "The predictive variance")
        solved = self._means, self._latent, self._regression, self.estimates
        return _prediction(design, covariates, solved, variance, found.stderr, noise_sd, self._rows)

    def draws(self, key: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of the field and the coefficients, as rows."""
        route, found = self._route(Question.DRAW), []
        solved = self._means, self._latent, self._regression, self.estimates
        null = self._prior.precision._null_space()
        flat = self._means[:, :0] if null is None else null.flat
        for chunk in counted(-(-count // _CHUNK), "draws"):
            field_key, trend_key = jax.random.split(jax.random.fold_in(key, chunk))
            deviations = draws_of(route, field_key, _CHUNK, None).value
            found.append(_joint_draws(deviations, solved, flat, self._lift, trend_key))
        fields, coefficients = (np.hstack(part).T[:count] for part in zip(*found, strict=True))
        return fields, coefficients

    def leave_one_out(self, key: Array | None, probes: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each row's signal, given all the other rows."""
        workspace, solved = self._workspace, (self._regression, self._state, self.estimates)
        parts = self._prior, self._design, self._observed, workspace
        variance, estimated = row_variances(*parts, solved, key, probes)
        noise = np.asarray(workspace.marginal.noise_sd(), float) ** 2
        leverage = np.asarray(variance, float) / noise
        if estimated and (dominant := leverage > 0.5).any():  # 1 - leverage would be mostly error
            assert key is not None
            leverage = np.where(dominant, 1 - noise * self._weight_variances(key, probes), leverage)
        rest = np.maximum(1 - leverage, np.finfo(float).eps)
        weights = np.asarray(self._state.weights) @ np.asarray(self.estimates.combination)
        mean = np.asarray(self._y) - weights.T.reshape(self._y.shape) * noise / rest
        return mean, noise * np.maximum(leverage, 0) / rest

    def _weight_variances(self, key: Array, probes: int) -> np.ndarray:
        """The diagonal of S⁻¹, less what the covariates explain, to a fixed relative error."""
        workspace, chunks = self._workspace, -(-probes // _CHUNK)
        weighted = np.asarray(self._state.weights)[:, self.estimates.energy.size :]
        gain = weighted @ np.asarray(self.estimates.covariance)
        trend = np.asarray(self._observed.covariates) @ np.asarray(self._regression.basis)
        tolerance, total = statistical_tolerance(0.03, len(trend)), np.zeros(len(trend))
        for chunk in counted(chunks, "leave-one-out"):
            own = jax.random.fold_in(jax.random.fold_in(key, probes), chunk)
            drawn = np.asarray(workspace.draw_weights(own, _CHUNK, tolerance, 1e-3))
            total += np.sum((drawn - gain @ (trend.T @ drawn)) ** 2, axis=1)
        raise_on_failure(workspace.status, "A solve for leave-one-out")
        return total / (chunks * _CHUNK)


def row_variances(
    prior: GMRF,
    design: Operator,
    observed: Observed,
    workspace: Workspace,
    solved: tuple[Regression, State, Estimates],
    key: Array | None,
    probes: int,
) -> tuple[Array, bool]:
    """The posterior variance of the signal in each observation, and whether it is estimated."""
    sd = observed.marginal.noise_sd()
    assert sd is not None
    if observed.marginal.precision is None:
        precision = Inverse(Conditioned(inverse_of(prior.precision), design, sd))
        route = prepare(precision, Question.VARIANCES, workspace.request.but(design=design))
    else:  # the system's own pattern has room for these rows
        route = workspace.route("system", Question.VARIANCES)
    found = variances_of(route, design, key, probes)
    raise_on_failure(found.status, "The variance of the linear predictor")
    return _with_trend(found.value, observed, *solved), bool(np.any(np.asarray(found.stderr)))


@jit
def _with_trend(
    variance: Array, observed: Observed, regression: Regression, state: State, estimates: Estimates
) -> Array:
    leverage = observed.leverage(regression, state)
    return variance + jnp.sum(matmul(leverage, estimates.covariance) * leverage, axis=1)


@jit
def _joint_draws(
    deviations: Array,
    solved: tuple[Array, Array, Regression, Estimates],
    flat: Array,
    lift: Operator | None,
    key: Array,
) -> tuple[Array, Array]:
    """From those of the field given the coefficients, which it follows."""
    means, latent, regression, estimates = solved
    shape = len(estimates.stderr), deviations.shape[1]
    root = jnp.linalg.cholesky(estimates.covariance)
    change = matmul(root, jax.random.normal(key, shape, deviations.dtype))
    coefficients = estimates.coefficients + matmul(regression.basis, change)
    own, levels = jnp.split(coefficients, [len(coefficients) - flat.shape[1]])
    field = means + deviations - matmul(latent[:, 1:], change) + matmul(flat, levels)
    return field if lift is None else lift._apply(field), own


@jit_with("rows")
def _prediction(
    design: Operator | None,
    covariates: Array | None,
    solved: tuple[Array, Array, Regression, Estimates],
    variance: Array,
    stderr: Array,
    noise_sd: Array | float,
    rows: tuple[int, ...],
) -> Prediction:
    """Given the field's variance at the design's rows, with its error."""
    means, latent, regression, estimates = solved
    mean, variance = means if design is None else design @ means, variance + noise_sd**2
    if covariates is not None:
        mimicked = latent[:, mean.shape[1] :]
        mimicked = mimicked if design is None else design @ mimicked
        leverage = matmul(covariates, regression.basis) - mimicked
        variance += jnp.sum(matmul(leverage, estimates.covariance) * leverage, axis=1)
        mean += matmul(covariates, estimates.coefficients)
    mean = mean.T.reshape(*rows, len(mean))
    sd = jnp.broadcast_to(jnp.sqrt(variance), mean.shape)
    return Prediction(mean, sd, divide(stderr / 2, jax.lax.stop_gradient(sd)))
