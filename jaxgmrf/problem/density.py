"""The marginal likelihood of Gaussian data, with derivative rules that need few solves."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._checks import nan_unless, require_key
from jaxgmrf._compile import jit, portable
from jaxgmrf._derivatives import zero_tangents
from jaxgmrf._host import in_jax
from jaxgmrf._pytree import pytree
from jaxgmrf._records import Estimate, LogDeterminant
from jaxgmrf.fields.gmrf import LOG_TWO_PI
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.tolerances import precise_tolerance, statistical_tolerance
from jaxgmrf.linalg.logdet import Options, density_record, log_determinants
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.problem.marginal import Marginal, State
from jaxgmrf.problem.regression import Estimates, Regression
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.request import Question, Request

#: The error of the solves for all the probes together, in standard deviations.
_PROBE_ERROR = 0.01


@pytree
class Observed:
    """y ~ N(mean + covariates β, S), as every model presents itself to inference."""

    marginal: Marginal
    mean: Array
    covariates: Array

    def residuals(self, y: Array) -> Array:
        """Data of shape (..., size), less the mean, as columns."""
        columns = (y - self.mean).reshape(-1, self.marginal.size).T
        if not in_jax(columns):
            return columns
        return columns.astype(jnp.result_type(columns, *jax.tree.leaves(self)))

    @portable
    def columns(self, y: Array) -> tuple[Regression, Array]:
        """The columns that the likelihood and the predictions need solved."""
        residuals = self.residuals(y)
        covariates = self.covariates.astype(residuals.dtype)
        regression = Regression.of(residuals, covariates, self.marginal.noise_sd())
        return regression, regression.columns(residuals, self.covariates)

    @portable
    def estimate(self, y: Array, regression: Regression, state: State) -> Estimates:
        """What follows from the state of `columns(y)`; differentiable with that held fixed."""
        columns = regression.columns(self.residuals(y), self.covariates)
        return regression.estimate(self.marginal.gram(columns, state))

    def log_densities(self, estimates: Estimates, determinant: Any) -> Array:
        """That of each replicate, given log det S."""
        constant = (self.marginal.rank - self.covariates.shape[1]) * LOG_TWO_PI
        return -(constant + determinant + estimates.volume + estimates.energy) / 2

    def fitted(self, state: State, estimates: Estimates) -> Array:
        """The posterior mean of the first replicate's linear predictor, less its prior mean."""
        signal = self.marginal.signal_of(State(*(matmul(x, estimates.combination) for x in state)))
        return (signal + matmul(self.covariates, estimates.coefficients))[:, 0]

    def leverage(self, regression: Regression, state: State) -> Array:
        """How each row's fitted signal follows the regression's coefficients."""
        mimicked = self.marginal.signal_of(state)[:, regression.offset.shape[1] :]
        return matmul(self.covariates, regression.basis) - mimicked


def log_density(
    observed: Observed, y: Array, offset: Any, status: Any, key: Array | None, options: Options
) -> tuple[Estimate, LogDeterminant]:
    """log p(y) + offset for data of shape (..., size), after earlier work that had this status.

    Also the log det S, minus half of which each row's value holds.
    """
    regression, columns = observed.columns(y)
    work = options.request.work._replace(columns=columns.shape[1])
    marginal = observed.marginal
    workspace = Workspace(marginal, options.request.but(work=work))
    options = dataclasses.replace(options, request=workspace.request)
    if not workspace.needs_probes:
        determinant = marginal_logdet(marginal, workspace.determinant_routes(), None, options)
    else:
        key = require_key(key, "The likelihood of a large model")
        fixed = dataclasses.replace(options, atol=math.inf)  # a tolerance may be traced
        determinant = _probed_determinant(marginal, key, options.atol, fixed)
    route = workspace.route("system", Question.SOLVE) if "system" in marginal.signs else None
    gram, solve_status = _inverse_gram(marginal, route, columns)
    estimates = regression.estimate(nan_unless(solve_status == 0, gram) if options.strict else gram)
    status = jnp.where(status == 0, solve_status, status)
    value = offset + observed.log_densities(estimates, determinant.value).reshape(y.shape[:-1])
    return density_record(value, determinant, status, options.strict), determinant


def marginal_logdet(
    marginal: Marginal, routes: dict[str, Route], key: Array | None, options: Options
) -> LogDeterminant:
    """log det S. Its terms share their probes, and so does their standard error."""
    terms = [(sign, routes[name]) for name, sign in marginal.signs.items()]
    found = log_determinants(terms, key, options)
    return dataclasses.replace(found, value=found.value + marginal.determinant_offset())


def _weigh(marginal: Marginal, route: Route | None, columns: Array) -> tuple[State, Array]:
    workspace = Workspace(marginal, Request(), solver=route)
    tolerance: Tolerance = precise_tolerance(columns.dtype, marginal.size)
    return workspace.weigh(columns, tolerance), workspace.status


@jit
def _gram(marginal: Marginal, columns: Array, state: State) -> Array:
    return marginal.gram(columns, state)


@jax.custom_jvp
def _inverse_gram(marginal: Marginal, route: Route | None, columns: Array) -> tuple[Array, Array]:
    """RᵀS⁻¹R and a status, by the system's route. Its first derivative needs no further solve."""
    state, status = _weigh(marginal, route, columns)
    return _gram(marginal, columns, state), status


@_inverse_gram.defjvp
def _inverse_gram_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    state, status = _weigh(*primals)
    gram, change = jax.jvp(lambda *inputs: _gram(*inputs, state), primals[::2], tangents[::2])
    return (gram, status), (change, zero_tangents(status))


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _probed_determinant(
    marginal: Marginal, key: Array, atol: Array | float, options: Options
) -> LogDeterminant:
    routes = Workspace(marginal, options.request).determinant_routes()
    return marginal_logdet(marginal, routes, key, dataclasses.replace(options, atol=atol))


@_probed_determinant.defjvp
def _probed_determinant_jvp(
    options: Options, primals: tuple, tangents: tuple
) -> tuple[LogDeterminant, LogDeterminant]:
    marginal, key, atol = primals
    found, probes = _probed_determinant(marginal, key, atol, options), options.probing.count
    workspace = Workspace(marginal, options.request, devices=options.devices)
    tolerance = statistical_tolerance(_PROBE_ERROR / probes**0.5, marginal.size)
    left, right = workspace.probe(key, probes, range(0, probes, probes), tolerance)
    _, trace = jax.jvp(lambda m: m.pairing(left, right).sum(), (marginal,), tangents[:1])
    trace = nan_unless(workspace.status == 0, trace).astype(found.value.dtype)
    return found, dataclasses.replace(zero_tangents(found), value=trace)
