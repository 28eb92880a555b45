"""The score and the average information of a model, from solves alone."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._checks import require_key
from jaxgmrf._compile import jit, jit_with
from jaxgmrf._devices import Devices, count_of
from jaxgmrf.inference.anchor import Anchor, Pilots
from jaxgmrf.inference.data import count_replicates
from jaxgmrf.inference.fitting.model_map import ModelMap, Program, SplitModel
from jaxgmrf.inference.fitting.parameters import Parameters
from jaxgmrf.inference.gauges import gauge_distance, gauges
from jaxgmrf.inference.likelihood import Observed, marginal_logdet
from jaxgmrf.inference.marginal import Marginal, State
from jaxgmrf.inference.regression import Estimates, Regression
from jaxgmrf.inference.workspace import Workspace
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.linalg.logdet import Options, fixed_errors
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.probing.probes import pair_differences
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.request import Question, Request, Work

#: A preconditioner is kept until a gauge has changed by this much.
_STALE_PRECONDITIONER = 1.0
#: One parameter's step may change a gauge by about this much.
GAUGE_STEP = 3.0
#: The error of the solves for the information, for a step of natural size.
_INFORMATION_ERROR = 0.02
#: The probes of a typical evaluation, since most take 4 and the last few 32.
_MEAN_PROBES = 12
#: With more parameters than this, users take an optimiser that seldom needs the information.
_FEW_PARAMETERS = 12
#: The information is averaged over as many replicates as hold this many values.
_INFORMATION_VALUES = 20_000


def fit_request(columns: int, parameters: int, key: Array | None, devices: Devices) -> Request:
    """What each step asks, for so many columns of data and covariates."""
    work = Work(columns + min(parameters, _FEW_PARAMETERS), _MEAN_PROBES, 0, True, True)
    return Request(work=work, sparse=devices is None, exact=key is None)


class Solved(NamedTuple):
    """A model at some parameters, with its data solved for."""

    values: Array
    model: SplitModel
    workspace: Workspace
    regression: Regression
    columns: Array
    state: State
    estimates: Estimates
    #: The accuracy of the solves in standard errors, and the number of probes.
    error: float
    probes: int


@dataclasses.dataclass
class Evaluation:
    """One evaluation of the log-likelihood's gradient, with the log prior's added."""

    theta: np.ndarray
    score: np.ndarray
    #: The score's covariance over the random probes.
    noise: np.ndarray
    solved: Solved
    #: rᵀS⁻¹r, which is near `size` if the model's variance is right.
    energy: float
    size: int

    @property
    def status(self) -> int:
        return int(self.solved.workspace.status)

    @property
    def sound(self) -> bool:
        return self.status == 0 and bool(np.isfinite(self.score).all())


@dataclasses.dataclass
class Curvature:
    """The average information, the log prior's curvature, and each parameter's longest step."""

    information: np.ndarray
    #: The share of `information` that comes through the mean.
    from_mean: np.ndarray
    prior: np.ndarray
    limits: np.ndarray
    #: Whether some parameter acts on the mean alone, and not linearly.
    bends_mean: bool
    #: The parameters that count as constants, whose rows and columns are zero.
    held: np.ndarray


class Objective:
    """Keeps the probes fixed and the solves warm from one evaluation to the next."""

    def __init__(
        self,
        models: ModelMap,
        parameters: Parameters,
        y: Array,
        key: Array | None,
        log_prior: Callable[[Any], Any] | None,
        missing: int,
        request: Request,
        devices: Devices,
    ) -> None:
        self._devices = devices
        #: The parameters that the optimiser holds still. They have no score and no information.
        self.held = np.zeros(len(parameters.start), bool)
        self._missing, self._replicates = missing, count_replicates(y)
        self._parameters, self._y, self._key = parameters, y, key
        self._map = models
        if not self._map.at(parameters.start).moving:
            raise ValueError("The model that build returns does not depend on the parameters.")
        data = self._at(parameters.start).observed()
        self._first = Workspace(data.marginal, request, guesses={}, pad=True, devices=devices)
        self.exact = not self._first.needs_probes
        self._first.release()
        self._anchor: Anchor | None = None
        self._workspaces: weakref.WeakSet[Workspace] = weakref.WeakSet()
        self._prior = None
        if log_prior is not None:

            def total(theta: Array) -> Array:
                return jnp.sum(jnp.asarray(log_prior(parameters.constrain(theta)), theta.dtype))

            self._prior = Program(
                lambda t: (total(t), jax.grad(total)(t), jax.hessian(total)(t)), parameters.start
            )

    def prior(self, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log prior, its gradient and its Hessian."""
        if self._prior is None:
            return np.zeros(()), np.zeros_like(theta), np.zeros((len(theta), len(theta)))
        return tuple(np.asarray(part, float) for part in self._prior(self._parameters.cast(theta)))

    def distance(self, point: Evaluation, theta: np.ndarray) -> float:
        """How much the model changes on the way to `theta`; infinite if it is invalid there."""
        if not np.isfinite(self.prior(theta)[0]):
            return math.inf
        there = self._at(self._parameters.cast(theta), point.solved.model)
        ends = point.solved.workspace.marginal, there.observed().marginal
        return float(gauge_distance(*map(_gauges, ends)))

    def evaluate(
        self, theta: np.ndarray, probes: int, error: float, recheck: bool = False
    ) -> Evaluation:
        """The score, with solves good to about `error` standard errors.

        With `recheck` no earlier pilot run is trusted, since gauges can miss a falling eigenvalue.
        """
        model, y, status = self._settled(self._parameters.cast(theta), error)
        data = model.observed()
        with self._borrowed(data.marginal, recheck) as workspace:
            workspace.note(status, np.int32(0))
            point = self._evaluate(theta, model, data, y, workspace, probes, error)
        if not point.sound:
            workspace.guesses.clear()
            self._anchor = None
        return point

    def _evaluate(
        self,
        theta: np.ndarray,
        model: SplitModel,
        data: Observed,
        y: Array,
        workspace: Workspace,
        probes: int,
        error: float,
    ) -> Evaluation:
        values = self._parameters.cast(theta)
        size, replicates = data.marginal.size, self._replicates
        error /= math.sqrt(replicates)
        regression, columns = data.columns(y)
        state = workspace.weigh(columns, statistical_tolerance(error, size), "data")
        cotangents, estimates = _data_gradient(model, y, regression, state)
        at = Solved(values, model, workspace, regression, columns, state, estimates, error, probes)
        score = self._pull_back(at, cotangents, "data")[0] + self.prior(theta)[1]
        noise = np.zeros((len(theta), len(theta)))
        if self.exact:
            cotangents, status = _exact_gradient(
                model, workspace.determinant_routes(Question.SLOPE)
            )
            workspace.note(status, np.int32(0))
            gradient, *errors = replicates * self._pull_back(at, cotangents, "determinant")
            score += gradient
            noise += sum(np.outer(error, error) for error in errors)
        width = BATCH * count_of(self._devices)
        for start in range(0, 0 if self.exact else probes, width):
            tolerance = statistical_tolerance(error / math.sqrt(probes), size)
            key = require_key(self._key, "The likelihood of a large model")
            left, right = workspace.probe(
                key, probes, range(start, min(start + width, probes), BATCH), tolerance
            )
            shares = self._pull_back(at, _probe_gradients(model, left, right), (probes, start))
            shares = replicates * shares
            score += shares.sum(axis=0)
            differences = pair_differences(shares.T)
            noise += differences @ differences.T
        free = replicates * (data.marginal.rank - self._missing - len(estimates.stderr))
        return Evaluation(theta, score * ~self.held, noise, at, self._energy(at, free), free)

    def _at(self, values: Array, like: Any = None) -> SplitModel:
        """The model for these parameters, expanded as `like` is, if it needs expanding."""
        return self._map.at(values)

    def _settled(self, values: Array, error: float) -> tuple[SplitModel, Array, Array]:
        """The Gaussian model to evaluate, its data, and the status of finding them."""
        return self._at(values), self._y, jnp.int32(0)

    def _tangent(self, values: Array, direction: Array) -> list[Array]:
        return self._map.push_forward(values, direction)

    def _pull_back(self, at: Solved, cotangents: list[Array], tag: Hashable) -> np.ndarray:
        return self._map.pull_back(at.values, cotangents)

    def _energy(self, at: Solved, expected: int) -> float:
        return float(np.sum(np.asarray(at.estimates.energy)))

    def sound_score(self, theta: np.ndarray, probes: int, error: float) -> np.ndarray:
        """The score alone; NaN if a solve failed."""
        point = self.evaluate(theta, probes, error)
        return point.score if point.sound else np.full_like(theta, np.nan)

    @contextlib.contextmanager
    def _borrowed(self, marginal: Marginal, recheck: bool = False) -> Iterator[Workspace]:
        """A workspace with the set-up of nearby parameters, which keeps any that it adds."""
        anchor, here = self._anchor, _gauges(marginal)
        if not (anchor and anchor.preconditioners) or anchor.is_beyond(here, _STALE_PRECONDITIONER):
            for stale in self._workspaces:  # a new hierarchy or factor is the peak of memory
                stale.release()
            anchor = self._anchor = Anchor(here, {}, [], None)
        known = anchor.amplifications(here, not recheck)
        self._workspaces.add(
            workspace := self._first.successor(marginal, anchor.preconditioners, known)
        )
        measuring = not any(workspace.amplifications.values())
        yield workspace
        self._remember(workspace, here if measuring else None)

    def _remember(self, workspace: Workspace, measured_at: list[Array] | None = None) -> None:
        """Keep its costly set-up, and the pilot runs of that if they are new."""
        if (anchor := self._anchor) is None:
            return
        kept, pilots = workspace.reusable() | anchor.preconditioners, anchor.pilots
        if measured_at is not None:
            pilots = Pilots(
                measured_at, {k: v for k, v in workspace.amplifications.items() if k in kept}
            )
        self._anchor = anchor._replace(preconditioners=kept, pilots=pilots)

    def _is_linear(self, point: Evaluation, step: np.ndarray, slope: Array) -> bool:
        """Whether the mean has the same slope a long step away, so that steps need no limit."""
        there, direction = map(self._parameters.cast, (point.theta + step, np.sign(step)))
        at, tangent = point.solved, self._tangent(there, direction)
        other = _changes(self._at(there, at.model), tangent, at.state, at.estimates)[2]
        return np.allclose(other, slope, 1e-4, 0)

    def curvature(self, point: Evaluation, looseness: float = 1.0) -> Curvature:
        """½ (dS a)ᵀ S⁻¹ (dS a) + dμᵀ S⁻¹ dμ with a = S⁻¹r, at a solve or two per parameter."""
        at, values, count = point.solved, point.solved.values, len(point.theta)
        workspace, marginal = at.workspace, at.workspace.marginal
        limits, units, changes = np.empty(count), np.empty(count), []
        for index, direction in enumerate(np.eye(count)):
            tangent = self._tangent(values, self._parameters.cast(direction))
            *change, sensitivity, moves = _changes(at.model, tangent, at.state, at.estimates)
            own_size = 2 * max(1.0, abs(point.theta[index]))
            units[index] = min(own_size, GAUGE_STEP / max(float(sensitivity), 1e-300))
            limits[index] = units[index]
            if (
                moves[1]
                and not moves[0]
                and self._is_linear(point, own_size * direction, change[2])
            ):
                limits[index] = np.inf
            changes.append((change, np.asarray(moves)))

        tolerance = statistical_tolerance(looseness * _INFORMATION_ERROR, marginal.size)
        parts = np.zeros((2, count, count))
        for part, weight in ((0, 0.5), (1, 1.0)):
            chosen = [index for index, (_, moves) in enumerate(changes) if moves[part]]
            if not chosen:
                continue
            scales = self._parameters.cast(units[chosen])
            data, latent, means = (
                _stack([changes[i][0][k] for i in chosen], scales) for k in range(3)
            )
            if part == 0:
                latent = workspace.solve("precision", latent, tolerance, ("slopes", len(chosen)))
                columns = _add_observed(marginal, data, latent)
            else:
                columns = means
            state = workspace.weigh(columns, tolerance, ("slopes", part, len(chosen)))
            counts = len(chosen), self._replicates
            block = _beyond_covariates(marginal, (columns, state), (at.columns, at.state), *counts)
            parts[part][np.ix_(chosen, chosen)] = (
                weight * np.asarray(block, float) / np.outer(units[chosen], units[chosen])
            )
        self._remember(workspace)
        mean_only = np.array([moves[1] and not moves[0] for _, moves in changes])
        bends_mean = bool(np.isfinite(limits[mean_only]).any())
        free = np.outer(~self.held, ~self.held)
        matrices = parts.sum(axis=0) * free, parts[1] * free, -self.prior(point.theta)[2] * free
        return Curvature(*matrices, limits, bends_mean, self.held)


@jit
def _gauges(marginal: Marginal) -> list[Array]:
    return gauges(marginal, local=True)


def _as_row(gradients: list[Array]) -> list[Array]:
    return [gradient[None] for gradient in gradients]


@jit
def _data_gradient(
    model: SplitModel, y: Array, regression: Regression, state: State
) -> tuple[list[Array], Estimates]:
    def data_terms(moving: list[Array]) -> tuple[Array, Estimates]:
        estimates = model.observed(moving).estimate(y, regression, state)
        return model.correction(moving) - 0.5 * jnp.sum(
            estimates.energy + estimates.volume
        ), estimates

    gradients, estimates = jax.grad(data_terms, has_aux=True)(model.moving)
    return _as_row(gradients), estimates


@jit
def _exact_gradient(model: SplitModel, routes: dict[str, Route]) -> tuple[list[Array], Array]:
    """A row for the determinant's gradient, and one for each error of a graph's own estimate."""

    def moved(moving: list[Array]) -> tuple[Marginal, dict[str, Route]]:
        marginal = model.observed(moving).marginal
        return marginal, {name: r.moved(marginal.operator(name)) for name, r in routes.items()}

    def determinant(moving: list[Array]) -> tuple[Array, Array]:
        found = marginal_logdet(*moved(moving), None, Options(Request()))
        return -0.5 * found.value, found.status

    def errors(moving: list[Array]) -> Array | None:
        marginal, own = moved(moving)
        found = fixed_errors([(sign, own[name]) for name, sign in marginal.signs.items()])
        return None if found is None else found / 2

    gradients, status = jax.grad(determinant, has_aux=True)(model.moving)
    if jax.eval_shape(errors, model.moving) is None:
        return _as_row(gradients), status
    rows = zip(_as_row(gradients), jax.jacrev(errors)(model.moving), strict=True)
    return [jnp.concatenate(pair) for pair in rows], status


@jit
def _probe_gradients(model: SplitModel, left: State, right: State) -> list[Array]:
    def of_column(index: Array) -> list[Array]:
        states = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index, 1, 1), (left, right))
        return jax.grad(lambda moving: -0.5 * model.observed(moving).marginal.pairing(*states)[0])(
            model.moving
        )

    return lax.map(of_column, jnp.arange(left.weights.shape[1]))


@jit
def _changes(model: SplitModel, tangent: list[Array], state: State, estimates: Estimates) -> tuple:
    """How one parameter moves the saddle-point product, the mean and the gauges."""
    kept = max(_INFORMATION_VALUES // len(state.weights), BATCH)
    fitted = State(*(matmul(part, estimates.combination[:, :kept]) for part in state))

    def outputs(moving: list[Array]) -> tuple:
        data = model.observed(moving)
        mean = data.mean[:, None] + matmul(data.covariates, estimates.coefficients[:, :kept])
        return data.marginal.saddle(fitted), mean, gauges(data.marginal, local=True)

    (image, mean, slopes) = jax.jvp(outputs, (model.moving,), (tangent,))[1]
    sensitivity = jnp.stack(
        [jnp.nan_to_num(jnp.abs(slope), posinf=0).max() for slope in slopes]
    ).max()
    moves_covariance = (image.weights != 0).any() | (image.latent != 0).any()
    return *image, mean, sensitivity, jnp.stack([moves_covariance, (mean != 0).any()])


@jit
def _stack(columns: list[Array], scales: Array) -> Array:
    joined = jnp.stack(columns, 1) * scales[:, None].astype(columns[0].dtype)
    return joined.reshape(len(joined), len(columns) * columns[0].shape[1])


@jit
def _add_observed(marginal: Marginal, data: Array, latent: Array) -> Array:
    return data + marginal.observe(latent)


@jit_with("count", "replicates")
def _beyond_covariates(
    marginal: Marginal, slopes: tuple[Array, State], data: tuple, count: int, replicates: int
) -> Array:
    """The Gram matrix in S⁻¹ of `count` parameters' slopes, less what the covariates explain."""
    kept = slopes[0].shape[1] // count

    def of_replicate(own: tuple[Array, State]) -> Array:
        gram = marginal.gram(
            *jax.tree.map(lambda a, b: jnp.hstack([a, b[:, replicates:]]), own, data)
        )
        cross = gram[count:, :count]
        return gram[:count, :count] - matmul(cross.T, jnp.linalg.solve(gram[count:, count:], cross))

    each = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(len(x), count, kept), 2, 0), slopes)
    return replicates * lax.map(of_replicate, each).mean(axis=0)
