"""The gradient and the curvature of the log marginal likelihood, for any data and any route."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._devices import Devices
from jaxgmrf._host import host_work, read_back
from jaxgmrf._pytree import is_traced
from jaxgmrf._slabs import fetched, slabs_of, working_in
from jaxgmrf._status import raise_on_failure
from jaxgmrf.inputs.covariates import count_coefficients
from jaxgmrf.inputs.data import count_replicates
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.objective import information
from jaxgmrf.objective.information import Change
from jaxgmrf.objective.on_device import DeviceDerivatives
from jaxgmrf.objective.on_host import HostDerivatives
from jaxgmrf.objective.parameters import Parameters
from jaxgmrf.objective.program import Program
from jaxgmrf.problem.binding import bind
from jaxgmrf.problem.gauges import gauge_distance, local_gauges
from jaxgmrf.problem.host import choose_host
from jaxgmrf.problem.levels import Levels
from jaxgmrf.problem.merging import MergedRows, may_merge
from jaxgmrf.problem.problem import Problem
from jaxgmrf.problem.solver import Solver
from jaxgmrf.routes.request import Request, Work

#: One parameter's step may change a gauge by about this much.
GAUGE_STEP = 3.0
#: The error of the solves for the information, for a step of natural size.
_INFORMATION_ERROR = 0.02
#: The probes of a typical evaluation, since most take 4 and the last few 32.
_MEAN_PROBES = 12
#: With more parameters than this, users take an optimiser that seldom needs the information.
_FEW_PARAMETERS = 12
#: The host differentiates one parameter at a time, so with more than this the device is quicker.
_MOST_ON_HOST = 100
#: The curvature in so many of a likelihood's own parameters is taken from differences of the score.
_MOST_DIFFERENCED = 8
#: The length of those differences, and the error of their solves in standard errors.
_DIFFERENCE, _DIFFERENCE_ERROR = 0.05, 0.02


@dataclasses.dataclass
class Evaluation:
    """The log-likelihood's gradient at some parameters, with the log prior's added."""

    theta: np.ndarray
    score: np.ndarray
    #: The score's covariance over the random probes.
    noise: np.ndarray
    #: rᵀS⁻¹r, which is near `size` if the model's variance is right.
    energy: float
    size: int
    #: How the solves ended, and the most iterations of any. Those for the curvature join them.
    status: int
    iterations: int
    #: What the solver found, the error that it was allowed, and the model's type.
    mode: Any
    noise_sd: Any
    coefficients: tuple[Array, Array]
    gauges: list[Array]
    error: float
    dtype: Any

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


def _expanded(function: Callable[[Array], Array], theta: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient and the Hessian, from a single trace."""
    (value, gradient), bend = jax.linearize(jax.value_and_grad(function), theta)
    return value, gradient, jax.vmap(bend)(np.eye(len(theta), dtype=theta.dtype))[1]


def _made_positive(matrix: np.ndarray) -> np.ndarray:
    """With the signs of any negative eigenvalues changed."""
    if not np.isfinite(matrix).all():
        return matrix
    scales = np.sqrt(np.outer(*[abs(matrix).max(axis=0).clip(1e-150)] * 2))
    values, vectors = np.linalg.eigh(matrix / scales)
    return scales * (vectors * abs(values) @ vectors.T)


def _are_fixed(build: Callable[[Array], Any], parameters: Parameters, *names: str) -> bool:
    """Whether these attributes of the model do not depend on the parameters."""

    def witness(theta: Array) -> Array | None:
        model = build(theta)
        return theta if is_traced([getattr(model, name) for name in names]) else None

    return jax.eval_shape(witness, parameters.start) is None


class Objective:
    """Keeps the probes fixed, and hands each evaluation the solver of the one before.

    Args:
        build: a JAX function from the unconstrained parameters to the model.
        first: that model at their start.
        y: the checked data.
        parameters: their start, and their type.
        key: for the probes.
        log_prior: that of the unconstrained parameters.
        devices: those that share the probes.
        levels: whether a factor's levels may become nodes, as in a `Request`.
    """

    def __init__(
        self,
        build: Callable[[Array], Any],
        first: Any,
        y: Array,
        parameters: Parameters,
        key: Array | None,
        log_prior: Callable[[Array], Array] | None,
        devices: Devices,
        levels: bool = False,
    ) -> None:
        count, self._replicates = len(parameters.start), count_replicates(y)
        columns = self._replicates + count_coefficients(first) + min(count, _FEW_PARAMETERS)
        work = Work(columns, _MEAN_PROBES, recurs=True, determinant=True)
        request = Request(work=work, sparse=devices is None, exact=key is None)
        either = request.but(host=count <= _MOST_ON_HOST)
        problem = bind(first, y, either)
        choice, nodes, merged = choose_host(problem, either), None, None
        if levels and choice and (found := Levels.of(problem, either)):
            nodes = found if _are_fixed(build, parameters, "covariates") else None
        if nodes:
            choice = nodes.choice
        elif may_merge(first) and _are_fixed(build, parameters, "A", "covariates", "offset"):
            merged = MergedRows.of(first, y)
        if merged:
            choice = choose_host(problem := merged.bind(first, either), either)
        self._is_merged = merged is not None

        def bound(theta: Array) -> Problem:
            if merged:
                return merged.bind(build(theta), either)
            whole = dataclasses.replace(bind(build(theta), y, either, check=False), y=problem.y)
            return nodes.as_nodes(whole) if nodes else whole

        self._derivatives: HostDerivatives | DeviceDerivatives
        if choice:
            self._derivatives = HostDerivatives(bound, parameters, choice)
        else:
            self._derivatives = DeviceDerivatives(bound, parameters, key, devices)
        if self._derivatives.is_constant:
            raise ValueError("The model that build returns does not depend on the parameters.")
        self._slabs = None if devices else slabs_of(first)
        self._parameters, self._theta = parameters, np.asarray(parameters.start, float)
        self.on_host, self.dtype = choice is not None, jnp.result_type(problem.dtype, problem.y)
        with self.working():
            #: That of the last evaluation.
            self.solver = Solver.first(
                self._derivatives.problem(self._theta), request, self.dtype, devices
            )
        #: Whether the likelihood takes no probes.
        self.exact = self.on_host or not self.solver.needs_probes
        #: The parameters that the optimiser holds still. They have no score and no information.
        self.held, self._failed, self._prior = np.zeros(count, bool), False, None
        if log_prior is not None:
            self._prior = Program(functools.partial(_expanded, log_prior), parameters.start)

    def working(self) -> contextlib.AbstractContextManager:
        """The context in which to use it."""
        return host_work() if self.on_host else working_in(self._slabs)

    def prior(self, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log prior, its gradient and its Hessian."""
        if self._prior is None:
            return np.zeros(()), np.zeros_like(theta), np.zeros((len(theta), len(theta)))
        return tuple(np.asarray(part, float) for part in self._prior(self._parameters.cast(theta)))

    def distance(self, point: Evaluation, theta: np.ndarray) -> float:
        """How much the model changes on the way to `theta`; infinite if it is invalid there."""
        if not np.isfinite(self.prior(theta)[0]):
            return math.inf
        there = self._derivatives.problem(theta).observed(point.mode).marginal
        return float(gauge_distance(point.gauges, read_back(local_gauges(there))))

    def _move(self, theta: np.ndarray, error: float, recheck: bool = False) -> Solver:
        # The old solver goes before the new one works, since set-up is the peak of memory.
        self._value = None
        self.solver = self.solver.at(self._derivatives.problem(theta), error, recheck, self._failed)
        self._theta, self._failed = theta, False
        return self.solver

    def evaluate(
        self,
        theta: np.ndarray,
        probes: int,
        error: float,
        recheck: bool = False,
        only: int | None = None,
    ) -> Evaluation:
        """The score, with solves good to about `error` standard errors.

        No `probes` means the `few_probes`.
        With `recheck` no earlier pilot run is trusted, since gauges can miss a falling eigenvalue.
        With `only`, the index of one parameter, the score's other entries are zero.
        """
        wanted = ~self.held if only is None else np.arange(len(theta)) == only
        solver = self._move(theta, error := error / math.sqrt(self._replicates), recheck)
        count = 0 if self.exact else probes or self.few_probes
        score, noise, self._value = self._derivatives.score(solver, theta, count, wanted)
        data, workspace, *_, estimates = solver.solved
        coefficients, noise_sd = solver.coefficients(), data.marginal.noise_sd()
        noise_sd = np.ravel(noise_sd)[-1] if self._is_merged else noise_sd
        size = data.marginal.rank - int(solver.problem.missing) - len(coefficients[1])
        size *= self._replicates
        # Pseudo-data are far from Gaussian, so their energy says nothing about the fit.
        energy = np.sum(np.asarray(estimates.energy)) if solver.mode is None else size
        point = Evaluation(
            *(theta, (score + self.prior(theta)[1]) * wanted, noise, float(energy), size),
            *(int(workspace.status), int(workspace.iterations)),
            *(solver.mode, noise_sd, coefficients, workspace.gauges),
            *(error, self.dtype),
        )
        self._failed = not point.sound
        return point

    @functools.cached_property
    def few_probes(self) -> int:
        """The least that are worth taking together, on the route of the first evaluation."""
        return BATCH if self.exact else self.solver.solved.workspace.probe_batch

    def value(self) -> float:
        """The last evaluation's log-likelihood less a constant; NaN unless it is `exact`."""
        assert self._value is not None
        return float(self._value())

    def value_at(self, theta: np.ndarray, error: float) -> float:
        """The same at theta, where it evaluates unless it last did. A failed solve raises."""
        if self._value is None or not np.array_equal(theta, self._theta):
            raise_on_failure(self.evaluate(theta, 0, error).status, "A solve")
        return self.value()

    def sound_score(
        self, theta: np.ndarray, probes: int, error: float, only: int | None = None
    ) -> np.ndarray:
        """The score alone; NaN if a solve failed."""
        point = self.evaluate(theta, probes, error, only=only)
        return point.score if point.sound else np.full_like(theta, np.nan)

    def curvature(self, point: Evaluation, looseness: float = 1.0) -> Curvature:
        """From the average information, whose solves may be so many times less accurate."""
        found = self._average_curvature(point, looseness)
        if point.mode is None or not np.isfinite(found.information).all():
            return found
        free = np.flatnonzero(~self.held).tolist()
        own = [index for index in free if self._derivatives.moves_likelihood(point.theta, index)]
        return self._rescaled(found, point, own) if 0 < len(own) <= _MOST_DIFFERENCED else found

    def _average_curvature(self, point: Evaluation, looseness: float) -> Curvature:
        theta, count = point.theta, len(point.theta)
        solver = self.solver if self._theta is theta else self._move(theta, point.error)
        changes = [self._derivatives.change(solver, theta, index) for index in range(count)]
        moves = np.array([(bool(x.moves_covariance), bool(x.moves_mean)) for x in changes])
        sensitivities = np.array([max(float(x.sensitivity), 1e-300) for x in changes])
        own_sizes = 2 * np.maximum(1, np.abs(theta))
        units = np.minimum(own_sizes, GAUGE_STEP / sensitivities)
        limits, mean_only = units.copy(), moves[:, 1] & ~moves[:, 0]
        # Where the curvature may be negative, even a linear mean's steps need their limit.
        is_free = mean_only & (not solver.problem.negative)
        limits[is_free & self._parameters.linear] = np.inf
        for index in np.flatnonzero(is_free & ~self._parameters.linear).tolist():
            # A mean with the same slope a long step away is linear, and its steps need no limit.
            far = self._derivatives.change(solver, theta + own_sizes * np.eye(count)[index], index)
            if np.allclose(fetched(far.mean), fetched(changes[index].mean), 1e-4, 0):
                limits[index] = np.inf
        parts = np.zeros((2, count, count))
        for part, chosen in enumerate(map(np.flatnonzero, moves.T)):
            if len(chosen):
                own = [changes[index] for index in chosen]
                block = self._information(solver, own, units[chosen], bool(part), looseness)
                block = _made_positive(block) if solver.problem.negative else block
                parts[part][np.ix_(chosen, chosen)] = block / np.outer(units[chosen], units[chosen])
        workspace, free = solver.solved.workspace, np.outer(~self.held, ~self.held)
        point.status, point.iterations = int(workspace.status), int(workspace.iterations)
        matrices = parts.sum(axis=0) * free, parts[1] * free, -self.prior(theta)[2] * free
        return Curvature(*matrices, limits, bool(np.isfinite(limits[mean_only]).any()), self.held)

    def _information(
        self,
        solver: Solver,
        changes: list[Change],
        units: np.ndarray,
        of_mean: bool,
        looseness: float,
    ) -> np.ndarray:
        """What comes through the mean or through the covariance, for steps of these units."""
        (data, workspace, _, columns, state, _), count = solver.solved, len(changes)
        tolerance = statistical_tolerance(looseness * _INFORMATION_ERROR, data.marginal.size)
        on_data, on_field, slopes = (
            information.side_by_side([change[k] for change in changes], units) for k in range(3)
        )
        if not of_mean:
            on_field = self._derivatives.spread(solver, on_field, tolerance, ("slopes", count))
            slopes = information.add_observed(data.marginal, on_data, on_field)
        solved = slopes, workspace.weigh(slopes, tolerance, ("slopes", of_mean, count))
        gram = information.beyond_covariates(
            data.marginal, solved, (columns, state), count, self._replicates
        )
        return np.asarray(gram, float) / (1 if of_mean else 2)

    def _rescaled(self, found: Curvature, point: Evaluation, own: list[int]) -> Curvature:
        """Pseudo-data misjudge a likelihood's own parameters, so differences rescale those."""
        scales, effort = np.ones(len(point.theta)), (self.few_probes, _DIFFERENCE_ERROR)
        base = point.score if self.exact else self.sound_score(point.theta, *effort)
        for index in own:
            step = _DIFFERENCE * min(found.limits[index], 1) * (np.arange(len(scales)) == index)
            fall = (base - self.sound_score(point.theta + step, *effort, index))[index] / step[
                index
            ]
            observed, average = fall - found.prior[index, index], found.information[index, index]
            if np.isfinite(observed) and average > 0:
                scales[index] = math.sqrt(abs(observed) / average)
            elif np.isfinite(observed):  # it leaves the pseudo-data alone, as a hurdle does
                found.information[index, index] = abs(observed)
        factors = np.outer(scales, scales)
        parts = {"information": found.information * factors, "from_mean": found.from_mean * factors}
        return dataclasses.replace(found, **parts)
