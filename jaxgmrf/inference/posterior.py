"""A field given its data, at fixed parameters."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._compile import jit_with
from jaxgmrf._devices import Devices
from jaxgmrf._pytree import is_staging, pytree
from jaxgmrf._status import enforce
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inference.likelihood import Observed
from jaxgmrf.inference.regression import Estimates, Regression
from jaxgmrf.inference.workspace import Workspace
from jaxgmrf.krylov.columns import divide
from jaxgmrf.krylov.tolerances import precise_tolerance
from jaxgmrf.linalg.covariance import Conditioned, Inverse
from jaxgmrf.linalg.variances import variances_of
from jaxgmrf.operators.algebra import Gram
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Dense, Diagonal
from jaxgmrf.operators.facts import inverse_of
from jaxgmrf.operators.subspace import Deflation, held_fixed, unrestricted
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import Question, Request, Work


@pytree
class Prediction:
    """Predictive means and standard deviations.

    Attributes:
        mean: exact, up to the solver's tolerance.
        sd: for a large model, an estimate from random draws.
        sd_stderr: the Monte Carlo error of `sd`; zero where that is exact.
    """

    mean: Array
    sd: Array
    sd_stderr: Array

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, sd={self.sd}, sd_stderr={self.sd_stderr})"


class Posterior:
    """Solves for the data and the covariates once, for whatever is asked next."""

    def __init__(
        self, prior: GMRF, design: Operator, observed: Observed, y: Array, request: Request
    ) -> None:
        self._prior, self._design, self._observed = prior, design, observed
        self._regression, columns = observed.columns(y)
        self._by_covariance, self._request = observed.marginal.precision is None, request
        work = request.work._replace(columns=columns.shape[1])
        # A covariance's system has the data's rows, and serves this one solve.
        own = Request(work=Work(work.columns)) if self._by_covariance else request.but(work=work)
        self._workspace = Workspace(observed.marginal, own, pad=not is_staging())
        state = self._workspace.weigh(columns, precise_tolerance(columns.dtype, prior.size))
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

    def predict(
        self,
        covariates: Array | None,
        noise_sd: Array | float,
        key: Array | None,
        probes: int,
        devices: Devices,
    ) -> Prediction:
        """Predictions at the rows of the request's design, for checked arguments."""
        design = self._request.design
        if self._by_covariance:
            route = prepare(self._given_coefficients(), Question.VARIANCES, self._request)
        else:
            route = self._workspace.route("system", Question.VARIANCES)
        found = variances_of(route, design, key, probes, None, devices)
        variance = enforce(found.value, found.status, "The predictive variance")
        solved = self._means, self._latent, self._regression, self.estimates
        return _prediction(design, covariates, solved, variance, found.stderr, noise_sd, self._rows)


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
