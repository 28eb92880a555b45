"""The default optimiser: Newton steps with the average information, inside a trust box."""

import math
from typing import Any, NamedTuple

import numpy as np
import optax
import scipy.optimize

from jaxgmrf.objective.objective import Curvature

#: Keeps the step defined when two parameters do the same thing.
_RIDGE = 1e-10
#: Steps longer than this share of the box say little about curvature, unless they overshoot.
_LOCAL_STEP = 0.1
_MEMORY = 10
#: The mean moves alone while that removes this share of the energy.
_MEAN_FIRST = 0.2
#: Crossing the whole box must earn about this share of a step's gain.
_PRICE_OF_MOVING = 0.1


def step_metric(curvature: Curvature) -> np.ndarray:
    """The information plus the part of the prior's curvature that is positive."""
    values, vectors = np.linalg.eigh(curvature.prior)
    return curvature.information + (vectors * np.maximum(values, 0)) @ vectors.T


def box_step(score: np.ndarray, metric: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Maximise scoreᵀδ - ½ δᵀ metric δ subject to |δ| ≤ limits."""
    scale = np.sqrt(np.maximum(np.diagonal(metric), (1e-6 / np.minimum(limits, 1e100)) ** 2))
    values, vectors = np.linalg.eigh(metric / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, _RIDGE))
    factor, target = roots[:, None] * vectors.T, vectors.T @ (score / scale) / roots
    bounds = (-limits * scale, limits * scale)
    return scipy.optimize.lsq_linear(factor, target, bounds, method="bvls").x / scale


def gain(score: np.ndarray, metric: np.ndarray, step: np.ndarray) -> float:
    """The rise of the quadratic model over a step."""
    return max(float(score @ step - step @ metric @ step / 2), 0.0)


class _State(NamedTuple):
    radius: float = 1.0
    #: Where the last step began; None if the score there cannot be compared with the next.
    theta: np.ndarray | None = None
    score: np.ndarray | None = None
    #: Recent short steps, and how the score fell over each.
    secants: tuple[tuple[np.ndarray, np.ndarray], ...] = ()


def scoring() -> optax.GradientTransformationExtraArgs:
    """An optax optimiser for a flat vector, whose `update` takes the `curvature`, and the
    `energy` rᵀS⁻¹r with its expectation, the `size`.

    It uses no value of the objective: that would cost a quadrature, and would not match the
    probed gradient. The trapezoid rule on the gradients stands in for it.
    """

    def update(
        gradient: Any,
        state: Any,
        params: Any = None,
        *,
        curvature: Curvature,
        energy: float,
        size: int,
        **_: Any,
    ) -> tuple[np.ndarray, _State]:
        score, radius = -gradient, state.radius
        secants = state.secants if state.theta is None else ()
        metric, linear = step_metric(curvature), np.isinf(curvature.limits)
        if state.theta is not None:
            last = params - state.theta
            reach = np.max(np.abs(last) / curvature.limits)
            before, after = last @ state.score, last @ score
            overshot = after < -0.5 * before
            if overshot and reach:
                # Where the slope along the last step crossed zero.
                radius = max(reach * before / (before - after), 1e-3)
            elif after > 0:
                radius = min(2 * radius, 1.0)
            if reach < _LOCAL_STEP or overshot:
                secants = (*state.secants, (last, state.score - score))[
                    -min(max(len(score), 3), _MEMORY) :
                ]
        if linear.any():
            # While the mean is far off, the residuals say nothing about the covariance.
            step = np.zeros_like(score)
            step[linear] = box_step(
                score[linear], metric[linear][:, linear], curvature.limits[linear]
            )
            if 2 * gain(score, metric, step) > _MEAN_FIRST * energy:
                return step, _State(radius)
        if (dispersion := energy / size) > 1 + 1e-6:
            # A variance that is ρ times too small needs a step of log ρ; Newton's is 1 - 1/ρ.
            excess = 1 - (1 - 1 / dispersion) / math.log(dispersion)
            metric = metric - excess * (curvature.information - curvature.from_mean)
        for last, fall in secants:
            metric = _secant_update(metric, last, fall)
        limits = radius * curvature.limits
        # A parameter that adds little to the gain stays put while the others move. Otherwise
        # a noise level, say, can be dragged down to a plateau where its gradient vanishes.
        price = _PRICE_OF_MOVING * gain(score, metric, box_step(score, metric, limits))
        step = box_step(score, metric + np.diag(price / limits**2), limits)
        return step, _State(radius, params, score, secants)

    return optax.GradientTransformationExtraArgs(lambda _: _State(), update)  # type: ignore[arg-type]


def _secant_update(metric: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """BFGS, for models that fit badly enough for the information to misstate the curvature."""
    expected = metric @ step
    if not 0 < 0.1 * step @ expected < step @ fall < 1e3 * step @ expected:
        return metric
    return (
        metric
        - np.outer(expected, expected) / (step @ expected)
        + np.outer(fall, fall) / (step @ fall)
    )
