"""The objective of a `LatentGaussian`: that of its Gaussian approximation, through the mode."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._pytree import pytree
from jaxgmrf.inference.fitting.model_map import SplitModel
from jaxgmrf.inference.fitting.objective import Objective, Solved
from jaxgmrf.inference.laplace.mode import Mode, Problem, cold_start, find_mode
from jaxgmrf.inference.likelihood import Observed
from jaxgmrf.inference.marginal import State
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.operators.arrays import matmul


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
        error = min(error, 0.3) / 3
        tolerance = statistical_tolerance(error, len(self._y))
        mode = find_mode(model.problem(model.moving), self._mode, tolerance, error)
        self._mode = mode if mode.status == 0 else self._mode
        return Expansion(model.model, mode.eta, self._y), jnp.zeros_like(mode.eta), mode.status

    def _tangent(self, values: Array, direction: Array) -> list[Array]:
        return [*super()._tangent(values, direction), jnp.zeros_like(self._y)]

    def _pull_back(self, at: Solved, cotangents: list[Array], tag: Any) -> np.ndarray:
        """Add what each row's gradient in η gives as the mode moves, which takes a solve."""
        *direct, on_eta = cotangents
        tolerance = statistical_tolerance(at.error / math.sqrt(at.probes), len(self._y))
        state = at.workspace.weigh(_spread(at.model, on_eta), tolerance, ("mode", tag))
        data = at.regression, at.state, at.estimates
        return super()._pull_back(at, _through_mode(at.model, direct, on_eta, state, data), tag)

    def _energy(self, at: Solved, expected: int) -> float:
        # Pseudo-data are far from Gaussian, so their energy says nothing about the fit.
        return float(expected)


@jit
def _spread(model: Expansion, on_eta: Array) -> Array:
    return on_eta.T / model.problem(model.moving).slopes(model.eta)[1][:, None]


@jit
def _through_mode(
    model: Expansion, direct: list[Array], on_eta: Array, state: State, solved: tuple
) -> list[Array]:
    """The mode is z - W⁻¹a, for pseudo-data z and their weights a = S⁻¹r.

    So c·η = c·z - (W⁻¹c)ᵀS⁻¹r, whose derivative needs only the states of W⁻¹c and of r.
    """
    regression, data_state, estimates = solved
    fitted = State(*(matmul(part, estimates.combination) for part in data_state))
    trend = State(*(part[:, 1:] for part in data_state))
    columns = _spread(model, on_eta)
    mimicked = matmul(estimates.covariance, matmul(trend.weights.T, columns))
    state = State(*(own - matmul(part, mimicked) for own, part in zip(state, trend, strict=True)))
    shares = matmul(regression.basis, mimicked)

    def of_row(c: Array, weights: Array, latent: Array, share: Array) -> list[Array]:
        def moved(leaves: list[Array]) -> Array:
            problem, own = (
                model.problem([*leaves, model.eta]),
                State(weights[:, None], latent[:, None]),
            )
            data, (slope, curvature) = problem.centred(model.eta), problem.slopes(model.eta)
            residual = -data.mean - matmul(data.covariates, estimates.coefficients)[:, 0]
            spread = c / curvature - matmul(data.covariates, share)
            form = weights @ residual + fitted.weights[:, 0] @ spread
            return c @ (slope / curvature) - form + data.marginal.pairing(own, fitted)[0]

        return jax.grad(moved)(model.model.moving)

    extra = jax.lax.map(
        lambda row: of_row(*row), (on_eta, state.weights.T, state.latent.T, shares.T)
    )
    return [a + b for a, b in zip(direct, extra, strict=True)]
