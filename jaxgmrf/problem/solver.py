"""The solver, which answers every question about a problem on whichever route suits it."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import require_key
from jaxgmrf._compile import portable
from jaxgmrf._devices import Devices
from jaxgmrf._host import generator, host_work, stop_gradient, to_host, to_jax, xp
from jaxgmrf._progress import counted
from jaxgmrf._pytree import is_staging, is_traced
from jaxgmrf._records import Estimate
from jaxgmrf._status import Status, enforce, raise_on_failure
from jaxgmrf.inputs.columns import as_matrix, dense, without
from jaxgmrf.inputs.data import count_replicates
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.columns import divide
from jaxgmrf.krylov.tolerances import precise_tolerance, statistical_tolerance
from jaxgmrf.linalg.covariance import Conditioned, Inverse
from jaxgmrf.linalg.logdet import Options
from jaxgmrf.linalg.variances import variances_of
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator, is_floating
from jaxgmrf.operators.facts import inverse_of
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.problem.binding import bind
from jaxgmrf.problem.density import Observed, log_density
from jaxgmrf.problem.host import PriorDeterminant, choose_host, on_host
from jaxgmrf.problem.joint import Joint
from jaxgmrf.problem.levels import Levels
from jaxgmrf.problem.marginal import State
from jaxgmrf.problem.mode import Accuracy, cold_start, find_mode, mode_of
from jaxgmrf.problem.problem import Problem
from jaxgmrf.problem.regression import Estimates, Regression
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import Question, Request, Work
from jaxgmrf.summaries.prediction import Prediction

#: Draws are made so many at a time, so that any number of them shares one program.
DRAWS_AT_ONCE = 16
#: A start within so many sds of the mode mostly needs no further step.
_START_ERROR = 0.01
#: The error, in sds, of draws that only show which rows move together.
_ROUGH_ERROR = 0.1
#: Beyond this condition the device takes over, since it refines its solves with the matrix's roots.
_HOST_CONDITION = 1e10


class Solved(NamedTuple):
    """The Gaussian model at the mode, with its data and its covariates solved for."""

    data: Observed
    workspace: Workspace
    regression: Regression
    columns: Array
    state: State
    estimates: Estimates


def solver_for(model: Any, y: Array, request: Request, start: Any = None, *others: Any) -> Solver:
    """A precise solver for a model and its checked data.

    Args:
        model: a `GMRF`, a `LinearGaussian` or a `LatentGaussian`.
        y: the data.
        request: all that will be asked.
        start: an earlier `mode`, from which to search.
        others: further arrays that answers will be combined with, in case they are traced.
    """
    problem = bind(model, y, request.but(host=not (is_staging() or is_traced(model, y, others))))
    choice = choose_host(problem, request.but(host=not is_traced(others)))
    floats = filter(is_floating, jax.tree.leaves((problem.y, request.design, others)))
    dtype = jnp.result_type(problem.dtype, *floats)
    start = start if np.shape(start) == problem.y.shape else None
    forms = [] if choice is None else [(problem, request, choice)]
    if forms and request.levels and (levels := Levels.of(problem, request)):
        forms.insert(0, (levels.as_nodes(problem), levels.request, levels.choice))
    for form, asked, chosen in forms:
        with host_work():
            own = on_host(form, chosen, request.work.determinant)
            solver = Solver(own, asked, dtype, start=to_host(start))
            if solver._suits_host():
                return solver
    return Solver(problem, request, dtype, start=start)


def _guarded(method: Callable[..., Any]) -> Any:
    """The method, with BLAS's threads limited if it works on the host."""

    @functools.wraps(method)
    def run(self: Solver, *args: Any, **kwargs: Any) -> Any:
        with host_work() if self.problem.on_host else contextlib.nullcontext():
            return method(self, *args, **kwargs)

    return run


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """One problem, whose answers are worked out when they are first asked for, and never change.

    Answers about the field are for the model's own nodes, without any hidden ones.
    """

    problem: Problem
    request: Request
    #: The floating-point type of the answers. The host works in float64 whatever it is.
    dtype: Any
    #: The error that its solves may have, in sds; None for a precise and differentiable answer.
    error: float | None = None
    #: The η from which the mode is sought.
    start: Any = None
    #: Whether to trust no earlier pilot run.
    recheck: bool = False
    #: The workspace to follow on from. It is dropped on use, to make room for new set-up.
    _earlier: list[Workspace] = dataclasses.field(default_factory=list)

    @classmethod
    def first(cls, problem: Problem, request: Request, dtype: Any, devices: Devices) -> Solver:
        """One from which a search can go on by `at`. Its successors share their warm starts."""
        start = None if problem.likelihood is None else cold_start(problem)
        marginal = problem.observed(start).marginal
        workspace = Workspace(marginal, request, guesses={}, pad=True, devices=devices)
        return cls(problem, request, dtype, 1.0, start, False, [workspace])

    @property
    def needs_probes(self) -> bool:
        """Whether the log-likelihood and its gradient must be estimated."""
        return self._latest.needs_probes

    @property
    def _latest(self) -> Workspace:
        return self._earlier[0] if self._earlier else self.solved.workspace

    def at(
        self, problem: Problem, error: float, recheck: bool = False, afresh: bool = False
    ) -> Solver:
        """The solver for the same model at other parameters, which starts from what this one found.

        After a failure, `afresh` keeps nothing but the last sound mode.
        """
        start = self.start
        if start is not None and not (self._earlier or self._search[1]):
            start = self.mode if afresh else self.towards_mode(problem, _START_ERROR)[0]
        earlier = [self._latest.afresh() if afresh else self._latest]
        return Solver(problem, self.request, self.dtype, error, start, recheck, earlier)

    def beside(self, problem: Problem, error: float) -> Solver:
        """That of another likelihood for the same rows, which starts at this one's mode."""
        return Solver(problem, self.request, self.dtype, error, self.mode, False, [self._latest])

    @_guarded
    def towards_mode(self, nearby: Problem, error: float) -> tuple[Array, bool]:
        """Where to seek a nearby problem's mode, and whether that is within `error` sds of it."""
        if not (nearby.on_host and nearby.concave):  # a longer step could reach another mode
            return self.mode, False
        return self.joint.towards_mode(nearby, self.mode, error)

    @functools.cached_property
    def joint(self) -> Joint:
        """For a problem on the host."""
        return Joint.of(self.solved, self._route(Question.SOLVE))

    def _workspace(self, data: Observed) -> Workspace:
        """The workspace for the solve at the mode."""
        if self._earlier:
            return self._earlier.pop().successor(data.marginal, self.recheck)
        work = self.request.work._replace(
            columns=count_replicates(self.problem.y) + data.covariates.shape[1]
        )
        request = self.request.but(work=work, design=self._design)
        # A covariance's system has the data's rows, and serves this one solve.
        request = Request(work=Work(work.columns)) if self.problem.by_covariance else request
        return Workspace(data.marginal, request, pad=not is_staging())

    @functools.cached_property
    @_guarded
    def _search(self) -> tuple[Any, Any]:
        """The mode, and the status of the search for it."""
        problem = self.problem
        if problem.likelihood is None:
            return None, np.int32(0)
        start = cold_start(problem) if self.start is None else self.start
        if self.error is not None:
            error = float(min(self.error, 0.3)) / 3  # NumPy's kind of number would compile again
            accuracy = Accuracy(statistical_tolerance(error, len(start)), error)
        elif problem.on_host:
            accuracy = Accuracy(
                precise_tolerance(float, len(start)), 1e-6
            )  # float64, whatever JAX's
            self._earlier.append(self._workspace(problem.observed(start)))
        else:
            return mode_of(problem, jax.lax.stop_gradient(start))
        eta, status, workspace = find_mode(problem, start, self._earlier.pop(), accuracy)
        self._earlier.append(workspace)
        return eta, status

    @property
    def mode(self) -> Any:
        """The linear predictor at the posterior's mode; None for Gaussian data, which need none."""
        return self._search[0]

    def checked_mode(self) -> Any:
        """The `mode`; a failed search raises, or under a trace gives NaN."""
        eta, status = self._search
        return None if eta is None else enforce(eta, status, "The search for the mode")

    @functools.cached_property
    @_guarded
    def solved(self) -> Solved:
        """Its workspace's status tells whether the search and the solves succeeded."""
        data, y = self.problem.observed(self.mode), self.problem.gaussian_y
        regression, columns = data.columns(y)
        workspace = self._workspace(data)
        if self.mode is not None:
            workspace.note(self._search[1])
        tolerance = precise_tolerance(columns.dtype, len(self.problem.mean))
        if self.error is not None:
            tolerance = statistical_tolerance(self.error, data.marginal.size)
        state = workspace.weigh(columns, tolerance, "data")
        estimates = data.estimate(y, regression, state)
        return Solved(data, workspace, regression, columns, state, estimates)

    def _suits_host(self) -> bool:
        """Whether the host's answers are accurate, or fail as the device's would."""
        workspace = self.solved.workspace
        if workspace.status in (Status.STAGNATED, Status.NOT_POSITIVE_DEFINITE):
            return False
        is_direct = self.problem.design is None
        return is_direct or not self._route(Question.SOLVE).condition_exceeds(_HOST_CONDITION)  # type: ignore[attr-defined]

    def out(self, answer: Any) -> Any:
        """An answer in JAX's arrays."""
        return to_jax(answer, self.dtype)

    @_guarded
    def pseudo_data(self) -> tuple[Array, Array]:
        """The noise's sd and the values of Gaussian data that match the posterior at its mode."""
        return self.out(self.problem.pseudo_data(self.checked_mode()))

    @functools.cached_property
    def prior_determinant(self) -> PriorDeterminant:
        return PriorDeterminant(self.problem, self.dtype)

    @_guarded
    def log_likelihood(self, key: Array | None, options: Options) -> tuple[Estimate, Any]:
        """The log marginal likelihood of each replicate; and log det S, which it holds -½ of."""
        eta = self.checked_mode() if options.strict else self.mode
        if not self.problem.on_host:
            data = self.problem.observed(eta)
            correction = self.problem.filler if eta is None else _correction(self.problem, eta)
            y, status = self.problem.gaussian_y, self._search[1]
            found, determinant = log_density(data, y, correction, status, key, options)
            return found, determinant.value
        status = np.int32(self.solved.workspace.status or self.prior_determinant.status)
        if options.strict:
            raise_on_failure(status, "The likelihood")
        value, determinant = self.host_log_likelihoods()
        value = value.reshape(self.problem.y.shape[:-1])
        parts: Any = value, status, np.int32(0), "cholesky", np.zeros_like(value)
        return self.out(Estimate(*parts)), determinant

    @property
    def joint_determinant(self) -> float:
        """log det of the posterior precision of the field and the coefficients, on the host."""
        return self._route(Question.SOLVE).log_determinant + self.solved.estimates.volume  # type: ignore[attr-defined]

    def host_log_likelihoods(self) -> tuple[Any, Any]:
        """Each replicate's log-likelihood and log det S, on the host: in float64, and unchecked."""
        data, estimates = self.solved.data, self.solved.estimates
        determinant = data.marginal.determinant_offset() - self.prior_determinant.value
        if self.problem.design is not None:
            determinant += self._route(Question.SOLVE).log_determinant  # type: ignore[attr-defined]
        densities = data.log_densities(estimates, determinant)
        return self.problem.correction(self.mode) + densities, determinant

    @functools.cached_property
    def _design(self) -> Any:
        """The rows that the request asks about, over all the nodes; None for the nodes."""
        design, lift = self.request.design, self.problem.lift
        if self.problem.on_host and design is not None:
            design = HostMatrix.of(design)
            return design if lift is None else design.times(lift)  # type: ignore[arg-type]
        return design if lift is None else design @ lift if design else lift

    def _route(self, question: Question, design: Operator | None = None) -> Route:
        """The route of the field's posterior precision, given the coefficients."""
        if not self.problem.by_covariance:
            return self.solved.workspace.route("system", question)
        problem, sd = self.problem, self.solved.data.marginal.noise_sd()
        assert sd is not None
        precision = Inverse(Conditioned(inverse_of(problem.precision), problem.design, sd))
        return prepare(precision, question, self.request.but(design=design, method=problem.method))

    def _field_in(self, state: State) -> Array:
        if not self.problem.by_covariance:
            return state.latent
        return inverse_of(self.problem.precision) @ (self.problem.design.T @ state.weights)

    @functools.cached_property
    @_guarded
    def leverage(self) -> Array:
        """How η in each of the data's rows follows the regression's coefficients."""
        return _leverage(self.solved.data, self.solved.regression, self.solved.state)

    @functools.cached_property
    @_guarded
    def means(self) -> Means:
        """A failed solve raises here, or under a trace gives NaN."""
        problem, (_, workspace, regression, _, state, estimates) = self.problem, self.solved
        latent = enforce(self._field_in(state), workspace.status, "The posterior solve")
        field = problem.mean[:, None] + matmul(latent, estimates.combination)
        return Means(field, latent[:, field.shape[1] :], regression.basis, estimates)

    @_guarded
    def coefficients(self, other: tuple[State, Estimates] | None = None) -> tuple[Array, Array]:
        """Their means, with a column for each replicate, and their sds. Levels are included.

        `other` gives the means for other data, from the solves for those.
        """
        state, estimates = other or (self.solved.state, self.solved.estimates)
        if not self.problem.levels:
            return estimates.coefficients, estimates.stderr
        _, (trend, _), system = self.joint
        sds = np.sqrt(system.variances(None).value + np.sum(trend**2, axis=1))
        means = self.with_levels(state.latent @ estimates.combination, estimates.coefficients)[1]
        return means, self.with_levels(sds, estimates.stderr)[1]

    def with_levels(self, on_nodes: Any, on_coefficients: Any) -> tuple[Any, Any]:
        """Rows for the nodes and for the coefficients, with the levels' moved back among those."""
        if not (count := len(self.problem.levels)):
            return on_nodes, on_coefficients
        places = self.problem.levels - np.arange(count)
        return on_nodes[:-count], np.insert(on_coefficients, places, on_nodes[-count:], axis=0)

    @_guarded
    def predict(
        self, covariates: Any, noise_sd: Any, key: Array | None, probes: int, devices: Devices
    ) -> Prediction:
        """Predictions at the rows of the request's design. `covariates` include flat effects."""
        means, design = self.means, self._design
        route = self._route(Question.VARIANCES, design)
        found = variances_of(route, design, key, probes, None, devices)
        variance = enforce(found.value, found.status, "The predictive variance")
        if self.problem.on_host:
            covariates, noise_sd = to_host((covariates, noise_sd))
        if self.problem.levels:
            covariates = without(as_matrix(covariates), self.problem.levels)
        parts = design, dense(covariates), means, variance, found.stderr, noise_sd
        return self.out(_prediction(*parts, self.problem.y.shape[:-1]))

    @_guarded
    def row_variances(self, key: Array | None, probes: int) -> tuple[Array, bool]:
        """The posterior variance of η in each of the data's rows, and whether it is estimated."""
        design = self.problem.design
        found = variances_of(self._route(Question.VARIANCES, design), design, key, probes)
        raise_on_failure(found.status, "The variance of the linear predictor")
        variances = _with_trend(found.value, self.leverage, self.solved.estimates.covariance)
        return variances, bool(np.any(np.asarray(found.stderr)))

    def given(self, arrays: Any) -> Any:
        """NumPy's arrays in the form that this problem's routes take."""
        return arrays if self.problem.on_host else to_jax(arrays, self.solved.columns.dtype)

    def _deviations(self, random: Any, count: int, tolerance: Tolerance) -> Iterator[tuple]:
        """Batches of draws of the field given the coefficients, and of the regression's own."""
        route, covariance = self._route(Question.DRAW), self.solved.estimates.covariance
        size, root = route.noise_size, xp.linalg.cholesky(to_host(covariance))
        for _ in counted(-(-count // DRAWS_AT_ONCE), "draws"):
            white = random.standard_normal((size + len(root), DRAWS_AT_ONCE))
            drawn = route.draw(self.given(white[:size]), tolerance)
            raise_on_failure(drawn.status, "The draw")
            yield drawn.x, self.given(root @ white[size:])

    def _joined(self, deviations: Array, change: Array, about_mean: bool) -> tuple[Array, Array]:
        null = self.problem.precision._null_space()
        flat = self.means.field[:, :0] if null is None else null.flat
        found = _joint(deviations, change, self.means, flat, self.problem.lift, about_mean)
        return self.with_levels(*found)

    @_guarded
    def draws(self, key: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of the field and the coefficients, as rows."""
        random, field = generator(require_key(key, "A draw")), self.means.field
        batches = self._deviations(random, count, precise_tolerance(field.dtype, len(field)))
        found = [self._joined(given, change, about_mean=True) for given, change in batches]
        fields, coefficients = (np.hstack(part).T[:count] for part in zip(*found, strict=True))
        return fields, coefficients

    @_guarded
    def row_draws(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rough draws of η about its mean, as fixed columns: the field's part, and the trend's."""
        design, leverage = self.problem.design, np.asarray(self.leverage)
        tolerance = statistical_tolerance(_ROUGH_ERROR, len(self.problem.mean))
        batches = self._deviations(np.random.default_rng(0), count, tolerance)
        found = [(design @ field, leverage @ np.asarray(change)) for field, change in batches]
        of_field, of_trend = (np.hstack(x, dtype=np.float32) for x in zip(*found, strict=True))
        return of_field, of_trend

    @_guarded
    def lines(self, combinations: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The posterior covariances of the field, the coefficients and η with columns that combine
        the rows' η."""
        data, workspace, *_, estimates = self.solved
        noise, leverage, covariance = to_host(
            (data.marginal.noise_variance(), self.leverage, estimates.covariance)
        )
        shifts = self.given(combinations * np.reshape(noise, (-1, 1)))
        state = workspace.weigh(shifts, precise_tolerance(shifts.dtype, len(self.problem.mean)))
        raise_on_failure(workspace.status, "A solve for the skew of the posterior")
        change = covariance @ (leverage.T @ combinations)
        eta = np.asarray(data.marginal.signal_of(state)) + leverage @ change
        found = self._joined(self._field_in(state), self.given(change), about_mean=False)
        return *to_host(found), eta


class Means(NamedTuple):
    """The posterior means, and how the field's follows the coefficients."""

    #: A column for each replicate.
    field: Array
    #: A change b moves the coefficients by `basis` b, and the field by minus `mimics` b.
    mimics: Array
    basis: Array
    estimates: Estimates


_correction, _leverage = portable(Problem.correction), portable(Observed.leverage)


@portable
def _with_trend(variance: Array, leverage: Array, covariance: Array) -> Array:
    return variance + xp.sum(matmul(leverage, covariance) * leverage, axis=1)


def _joint_values(
    field: Array, change: Array, means: Means, flat: Array, lift: Operator | None, about_mean: bool
) -> tuple[Array, Array]:
    """From deviations of the field given the coefficients, and changes of the regression's own."""
    field, coefficients = field - matmul(means.mimics, change), matmul(means.basis, change)
    if about_mean:
        field, coefficients = field + means.field, coefficients + means.estimates.coefficients
    own, levels = xp.split(coefficients, [len(coefficients) - flat.shape[1]])
    field = field + matmul(flat, levels)
    return field if lift is None else lift._apply(field), own


_joint = portable(_joint_values, "about_mean")


def _predicted(
    design: Operator | None,
    covariates: Array | None,
    means: Means,
    variance: Array,
    stderr: Array,
    noise_sd: Array | float,
    rows: tuple[int, ...],
) -> Prediction:
    """Given the field's variance at the design's rows, with its error."""
    mean, variance = means.field if design is None else design @ means.field, variance + noise_sd**2
    if covariates is not None:
        mimicked = means.mimics if design is None else design @ means.mimics
        leverage = matmul(covariates, means.basis) - mimicked
        variance += xp.sum(matmul(leverage, means.estimates.covariance) * leverage, axis=1)
        mean = mean + matmul(covariates, means.estimates.coefficients)
    mean = mean.T.reshape(*rows, len(mean))
    sd = xp.broadcast_to(xp.sqrt(variance), mean.shape)
    return Prediction(mean, sd, divide(stderr / 2, stop_gradient(sd)))


_prediction = portable(_predicted, "rows")
