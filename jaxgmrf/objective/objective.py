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
from jax import Array

from jaxgmrf._checks import require_key
from jaxgmrf._devices import Devices, count_of
from jaxgmrf.inputs.data import count_replicates
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.objective import terms
from jaxgmrf.objective.model_map import ModelMap, Program, SplitModel
from jaxgmrf.objective.parameters import Parameters
from jaxgmrf.probing.probes import pair_differences
from jaxgmrf.problem.anchor import Anchor, Pilots
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.gauges import gauge_distance
from jaxgmrf.problem.marginal import Marginal, State
from jaxgmrf.problem.regression import Estimates, Regression
from jaxgmrf.problem.workspace import Workspace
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


def fit_request(columns: int, parameters: int, key: Array | None, devices: Devices) -> Request:
    """What each step asks, for so many columns of data and covariates."""
    work = Work(
        columns + min(parameters, _FEW_PARAMETERS), _MEAN_PROBES, recurs=True, determinant=True
    )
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
    #: The log-likelihood less a constant, where that came at no cost; otherwise NaN.
    value: float = math.nan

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
        log_prior: Callable[[Array], Array] | None,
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
        self._anchored_design: Array | None = None
        self._workspaces: weakref.WeakSet[Workspace] = weakref.WeakSet()
        self._prior = None
        if log_prior is not None:
            orders = log_prior, jax.grad(log_prior), jax.hessian(log_prior)
            self._prior = Program(lambda t: tuple(f(t) for f in orders), parameters.start)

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
        return float(gauge_distance(*map(terms.local_gauges, ends)))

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
        cotangents, estimates, value = terms.data_gradient(model, y, regression, state)
        at = Solved(values, model, workspace, regression, columns, state, estimates, error, probes)
        noise, determinant = np.zeros((len(theta), len(theta))), math.nan
        if self.exact:
            routes = workspace.determinant_routes(Question.SLOPE)
            rows, status, determinant = terms.exact_gradient(model, routes)
            workspace.note(status, np.int32(0))
            cotangents = terms.added(cotangents, rows, replicates)
        score, *errors = self._pull_back(at, cotangents, "data")
        score = score + self.prior(theta)[1]
        noise += sum(np.outer(error, error) for error in errors)
        width = BATCH * count_of(self._devices)
        for start in range(0, 0 if self.exact else probes, width):
            tolerance = statistical_tolerance(error / math.sqrt(probes), size)
            key = require_key(self._key, "The likelihood of a large model")
            left, right = workspace.probe(
                key, probes, range(start, min(start + width, probes), BATCH), tolerance
            )
            shares = self._pull_back(at, terms.probe_gradients(model, left, right), (probes, start))
            shares = replicates * shares
            score += shares.sum(axis=0)
            differences = pair_differences(shares.T)
            noise += differences @ differences.T
        free = replicates * (data.marginal.rank - self._missing - len(estimates.stderr))
        total = float(value) + replicates * float(determinant)
        return Evaluation(theta, score * ~self.held, noise, at, self._energy(at, free), free, total)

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
        anchor, here = self._anchor, terms.local_gauges(marginal)
        if (
            not (anchor and anchor.preconditioners)
            or anchor.is_beyond(here, _STALE_PRECONDITIONER)
            or terms.design_has_moved(self._anchored_design, marginal)
        ):
            self._anchored_design = terms.design_of_sum(marginal)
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
        other = terms.changes(self._at(there, at.model), tangent, at.state, at.estimates)[2]
        return np.allclose(other, slope, 1e-4, 0)

    def curvature(self, point: Evaluation, looseness: float = 1.0) -> Curvature:
        """½ (dS a)ᵀ S⁻¹ (dS a) + dμᵀ S⁻¹ dμ with a = S⁻¹r, at a solve or two per parameter."""
        at, values, count = point.solved, point.solved.values, len(point.theta)
        workspace, marginal = at.workspace, at.workspace.marginal
        limits, units, changes = np.empty(count), np.empty(count), []
        for index, direction in enumerate(np.eye(count)):
            tangent = self._tangent(values, self._parameters.cast(direction))
            *change, sensitivity, moves = terms.changes(at.model, tangent, at.state, at.estimates)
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
                terms.stack([changes[i][0][k] for i in chosen], scales) for k in range(3)
            )
            if part == 0:
                latent = workspace.solve("precision", latent, tolerance, ("slopes", len(chosen)))
                columns = terms.add_observed(marginal, data, latent)
            else:
                columns = means
            state = workspace.weigh(columns, tolerance, ("slopes", part, len(chosen)))
            counts = len(chosen), self._replicates
            block = terms.beyond_covariates(
                marginal, (columns, state), (at.columns, at.state), *counts
            )
            parts[part][np.ix_(chosen, chosen)] = (
                weight * np.asarray(block, float) / np.outer(units[chosen], units[chosen])
            )
        self._remember(workspace)
        mean_only = np.array([moves[1] and not moves[0] for _, moves in changes])
        bends_mean = bool(np.isfinite(limits[mean_only]).any())
        free = np.outer(~self.held, ~self.held)
        matrices = parts.sum(axis=0) * free, parts[1] * free, -self.prior(point.theta)[2] * free
        return Curvature(*matrices, limits, bends_mean, self.held)
