"""The marginal likelihood of Gaussian data, with derivative rules that need few solves."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._checks import nan_unless, require_key
from jaxgmrf._compile import jit
from jaxgmrf._devices import Devices
from jaxgmrf._pytree import is_traced, pytree
from jaxgmrf._status import raise_on_failure, worst
from jaxgmrf.fields.gmrf import LOG_TWO_PI
from jaxgmrf.inference.marginal import Marginal, State
from jaxgmrf.inference.regression import Estimates, Regression
from jaxgmrf.inference.workspace import Workspace, has_exact_determinant
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.linalg.logdet import log_determinant
from jaxgmrf.linalg.solver import precise_tolerance, statistical_tolerance, zero_tangents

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
        return columns.astype(jnp.result_type(columns, *jax.tree.leaves(self)))

    @jit
    def columns(self, y: Array) -> tuple[Regression, Array]:
        """The columns that the likelihood and the predictions need solved."""
        residuals = self.residuals(y)
        regression = Regression.of(residuals, self.covariates.astype(residuals.dtype))
        return regression, regression.columns(residuals, self.covariates)

    @jit
    def estimate(self, y: Array, regression: Regression, state: State) -> Estimates:
        """What follows from the state of `columns(y)`; differentiable with that held fixed."""
        columns = regression.columns(self.residuals(y), self.covariates)
        return regression.estimate(self.marginal.gram(columns, state))


def log_likelihood(
    observed: Observed, y: Array, key: Array | None, probes: int, devices: Devices
) -> Array:
    """log p(y) for data of shape (..., size)."""
    regression, columns = observed.columns(y)
    gram, solve_status = inverse_gram(observed.marginal, columns)
    if has_exact_determinant(observed.marginal):
        determinant, status = determinant_terms(observed.marginal, None, probes)
    else:
        key = require_key(key, "The likelihood of a large model")
        determinant, status = _probed_determinant(observed.marginal, key, probes, devices)
    if not is_traced(gram, determinant):
        raise_on_failure(worst(solve_status, status), "The likelihood")
    estimates = regression.estimate(nan_unless(solve_status == 0, gram))
    constant = (observed.marginal.rank - observed.covariates.shape[1]) * LOG_TWO_PI
    return -0.5 * (constant + determinant + estimates.volume + estimates.energy).reshape(
        y.shape[:-1]
    )


def determinant_terms(
    marginal: Marginal, key: Array | None, probes: int, devices: Devices = None
) -> tuple[Array, Array]:
    """log det S, which is NaN on failure, and a status. One key makes the probes shared."""
    terms, offset = marginal.determinants()
    results = [
        (sign, log_determinant(operator, key, probes, devices=devices)) for sign, operator in terms
    ]
    value = sum((sign * result.value for sign, result in results), jnp.asarray(offset))
    return value, worst(*(result.status for _, result in results))


def _weigh(marginal: Marginal, columns: Array) -> tuple[State, Array]:
    workspace = Workspace(marginal)
    tolerance: Tolerance = precise_tolerance(columns.dtype, marginal.size)
    return workspace.weigh(columns, tolerance), workspace.status


@jit
def _gram(marginal: Marginal, columns: Array, state: State) -> Array:
    return marginal.gram(columns, state)


@jax.custom_jvp
def inverse_gram(marginal: Marginal, columns: Array) -> tuple[Array, Array]:
    """RᵀS⁻¹R and a status. Its first derivative needs no further solve."""
    state, status = _weigh(marginal, columns)
    return _gram(marginal, columns, state), status


@inverse_gram.defjvp
def _inverse_gram_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    state, status = _weigh(*primals)
    gram, change = jax.jvp(lambda *arguments: _gram(*arguments, state), primals, tangents)
    return (gram, status), (change, zero_tangents(status))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _probed_determinant(
    marginal: Marginal, key: Array, probes: int, devices: Devices
) -> tuple[Array, Array]:
    return determinant_terms(marginal, key, probes, devices)


@_probed_determinant.defjvp
def _probed_determinant_jvp(
    probes: int, devices: Devices, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    marginal, key = primals
    value, status = _probed_determinant(marginal, key, probes, devices)
    workspace = Workspace(marginal, devices=devices)
    tolerance = statistical_tolerance(_PROBE_ERROR / probes**0.5, marginal.size)
    left, right = workspace.probe(key, probes, range(0, probes, probes), tolerance)
    _, trace = jax.jvp(lambda m: m.pairing(left, right).sum(), (marginal,), tangents[:1])
    trace = nan_unless(workspace.status == 0, trace).astype(value.dtype)
    return (value, status), (trace, zero_tangents(status))
