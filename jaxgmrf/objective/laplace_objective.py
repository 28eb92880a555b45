"""The objective of a `LatentGaussian`: that of its Gaussian approximation, through the mode."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._compile import jit
from jaxgmrf._pytree import pytree
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.objective.model_map import SplitModel
from jaxgmrf.objective.objective import Curvature, Evaluation, Objective, Solved
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.feedback import Response, followed
from jaxgmrf.problem.mode import (
    Mode,
    Problem,
    Tangency,
    cold_start,
    find_mode,
    is_concave,
)
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.request import Question

#: The curvature in so many of a likelihood's parameters is taken from differences of the score.
_MAX_OWN = 8
#: Their length, and the error of their solves in standard errors.
_DIFFERENCE, _ERROR = 0.05, 0.02


@pytree
class Expansion:
    """Stands for a `SplitModel`, with the point of expansion as one more moving leaf."""

    model: SplitModel
    eta: Array
    y: Array

    @property
    def moving(self) -> list[Array]:
        return [*self.model.moving, self.eta]

    def problem(self, moving: list[Array]) -> Problem:
        return self.model.join(moving[:-1])._problem(self.y)

    def observed(self, moving: list[Array] | None = None) -> Observed:
        moving = self.moving if moving is None else moving
        return self.problem(moving).centred(moving[-1])

    def correction(self, moving: list[Array]) -> Array:
        return self.problem(moving).correction(moving[-1])


class LaplaceObjective(Objective):
    """Finds the mode for each evaluation, starting from the last."""

    _mode: Mode | None = None

    def _at(self, values: Array, like: Any = None) -> Any:
        model = self._map.at(values)
        self._mode = self._mode or cold_start(model.join()._problem(self._y))
        return Expansion(model, (like or self._mode).eta, self._y)

    def _settled(self, values: Array, error: float) -> tuple[Any, Array, Array]:
        model = self._at(values)
        assert self._mode is not None
        error = float(min(error, 0.3)) / 3  # NumPy's kind of number would compile again
        tolerance = statistical_tolerance(error, len(self._y))
        problem = model.problem(model.moving)
        mode = find_mode(problem, self._mode, tolerance, error, lambda x, _: self._borrowed(x))
        self._mode = mode if mode.status == 0 else self._mode
        return Expansion(model.model, mode.eta, self._y), jnp.zeros_like(mode.eta), mode.status

    def _tangent(self, values: Array, direction: Array) -> list[Array]:
        return [*super()._tangent(values, direction), jnp.zeros_like(self._y)]

    def _pull_back(self, at: Solved, cotangents: list[Array], tag: Any) -> np.ndarray:
        """Add what each row's gradient in η gives as the mode moves, which takes a solve."""
        *direct, on_eta = cotangents
        tolerance = statistical_tolerance(at.error / math.sqrt(at.probes), len(self._y))
        solved, expansion = (at.regression, at.state, at.estimates), cast(Expansion, at.model)
        if not is_concave(expansion.problem(expansion.moving)):
            on_eta = _with_feedback(
                expansion, at.workspace.route("system", Question.SOLVE), solved, on_eta
            )
        tangency, direct, on_solutions = _through_predictor(at.model, solved, direct, on_eta)
        on_imbalance = at.workspace.solve("system", on_solutions, tolerance, ("mode", tag))
        total = _through_imbalance(at.model, tangency, direct, on_imbalance)
        return super()._pull_back(at, total, tag)

    def curvature(self, point: Evaluation, looseness: float = 1.0) -> Curvature:
        """Pseudo-data misjudge a likelihood's own parameters, so differences rescale those."""
        found = super().curvature(point, looseness)
        own, scales = self._of_likelihood(point), np.ones(len(point.theta))
        if not 0 < len(own) <= _MAX_OWN or not np.isfinite(found.information).all():
            return found
        base = point.score if self.exact else self.sound_score(point.theta, BATCH, _ERROR)
        for index in own:
            step = _DIFFERENCE * min(found.limits[index], 1) * (np.arange(len(scales)) == index)
            fall = (base - self.sound_score(point.theta + step, BATCH, _ERROR))[index] / step[index]
            observed, average = fall - found.prior[index, index], found.information[index, index]
            if np.isfinite(observed) and average > 0:
                scales[index] = math.sqrt(abs(observed) / average)
            elif np.isfinite(observed):  # it leaves the pseudo-data alone, as a hurdle does
                found.information[index, index] = abs(observed)
        factors = np.outer(scales, scales)
        parts = {"information": found.information * factors, "from_mean": found.from_mean * factors}
        return dataclasses.replace(found, **parts)

    def _of_likelihood(self, point: Evaluation) -> list[int]:
        """The parameters that move it."""
        model, found = cast(Expansion, point.solved.model).model, []
        places = jax.tree.leaves(model.join(list(range(len(model.moving)))).likelihood)  # type: ignore[arg-type]
        if not (places := [place for place in places if isinstance(place, int)]):
            return []
        for index, direction in enumerate(np.eye(len(point.theta))):
            tangent = self._tangent(point.solved.values, self._parameters.cast(direction))
            if not self.held[index] and any(np.any(np.asarray(tangent[k])) for k in places):
                found.append(index)
        return found

    def _energy(self, at: Solved, expected: int) -> float:
        # Pseudo-data are far from Gaussian, so their energy says nothing about the fit.
        return float(expected)


@jit
def _with_feedback(model: Expansion, route: Route, solved: tuple, on_eta: Array) -> Array:
    excess = model.problem(model.moving).excess(model.eta)
    assert excess is not None
    return followed(Response.of(route, model.observed(), *solved), excess, on_eta.T, True).T


@jit
def _through_predictor(
    model: Expansion, solved: tuple, direct: list[Array], on_eta: Array
) -> tuple[Tangency, list[Array], Array]:
    """Add to each row of `direct`, and give the gradients in the solutions as columns."""
    at = Tangency.of(model.observed(), model.eta, *solved)

    def predictor(leaves: list[Array], solutions: Array) -> Array:
        return at.predictor(model.problem([*leaves, model.eta]), solutions)

    extra, on_solutions = lax.map(jax.vjp(predictor, model.model.moving, at.solutions)[1], on_eta)
    return at, jax.tree.map(jnp.add, direct, extra), on_solutions[:, :, 0].T


@jit
def _through_imbalance(
    model: Expansion, at: Tangency, direct: list[Array], on_imbalance: Array
) -> list[Array]:
    def imbalance(leaves: list[Array]) -> Array:
        return at.imbalance(model.problem([*leaves, model.eta]))

    (extra,) = lax.map(jax.vjp(imbalance, model.model.moving)[1], on_imbalance.T[:, :, None])
    return jax.tree.map(jnp.add, direct, extra)
