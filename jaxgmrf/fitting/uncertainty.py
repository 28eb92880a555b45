"""Standard errors from the information, widened by the error that the probes add."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxgmrf.fitting.scoring import step_metric
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.objective.objective import Curvature, Evaluation, Objective

#: Directions whose share of the information is below this are taken to have none.
_FLAT = 1e-7
#: The observed information costs an evaluation per parameter, so it is taken up to this many; and
#: to more on the host, where evaluations are cheap.
_MAX_OBSERVED, _MAX_OBSERVED_ON_HOST = 12, 50
#: Differences span one standard error, or this share of the trust box if that is less.
_LINEAR_STEP = 0.01
_WELL_INFORMED = 0.3
#: A standard error of so many trust boxes belongs to an estimate at a boundary.
_BOUNDARY = 30
#: Curvature the wrong way by this share of the average information is beyond its errors.
_SADDLE = 0.1
_INDEFINITE = "the observed information is not positive definite"


class Uncertainty(NamedTuple):
    """In the unconstrained parameters."""

    covariance: np.ndarray
    #: The parameters that the data say nothing about, whose `covariance` means nothing.
    unknown: np.ndarray
    #: The parameters whose standard error spans a large change of the model.
    weak: np.ndarray
    #: The probes' largest effect on an estimate, in its standard errors.
    probe_error: float

    @classmethod
    def of(cls, point: Evaluation, curvature: Curvature) -> Uncertainty:
        precision = curvature.information + curvature.prior
        if np.linalg.eigvalsh(precision)[0] <= 0:
            precision = step_metric(curvature)
        # At an absurd estimate, rounding can make a parameter's own information negative.
        precision = precision * np.outer(*[np.diagonal(precision) > 0] * 2)
        scale = np.sqrt(np.maximum(np.diagonal(precision), 1e-300))
        values, vectors = np.linalg.eigh(precision / np.outer(scale, scale))
        flat = values < max(_FLAT, 30 * np.finfo(point.dtype).eps)
        unknown = np.sum(vectors[:, flat] ** 2, axis=1) > 1e-4
        kept = vectors[:, ~flat] / scale[:, None] * ~unknown[:, None]
        statistical = (kept / values[~flat]) @ kept.T
        inverse = (kept / values[~flat]) @ (vectors[:, ~flat] / scale[:, None]).T
        from_probes = inverse @ point.noise @ inverse.T
        variances = np.diagonal(statistical)
        shares = np.diagonal(from_probes)[~unknown] / variances[~unknown]
        unknown &= ~curvature.held
        weak = unknown | (np.sqrt(variances) > curvature.limits)
        return cls(statistical + from_probes, unknown, weak, float(np.sqrt(shares.max(initial=0))))


class Observation(NamedTuple):
    """The curvature for the standard errors, and what stood in the way of observing it."""

    curvature: Curvature
    #: A clause for the fit's message.
    fault: str | None = None
    #: Whether the likelihood plainly rises in some direction.
    saddle: bool = False


def observed_curvature(
    objective: Objective, point: Evaluation, curvature: Curvature, probes: int
) -> Observation:
    """Replace the average information by differences of the score, where that is affordable.

    The two agree only if the model is true; on real data they can differ severalfold.
    """
    rough, free = Uncertainty.of(point, curvature), np.flatnonzero(~curvature.held)
    at_boundary = np.any(np.diagonal(rough.covariance) > (_BOUNDARY * curvature.limits) ** 2)
    metric, block = step_metric(curvature), np.ix_(free, free)
    most = _MAX_OBSERVED_ON_HOST if objective.on_host else _MAX_OBSERVED
    if len(free) > most or rough.unknown.any() or at_boundary:
        # The average information is never indefinite, but a prior can make the total so.
        scale = np.sqrt(np.maximum(np.diagonal(metric), 1e-300))
        total = (curvature.information + curvature.prior) / np.outer(scale, scale)
        indefinite = np.linalg.eigvalsh(total)[0] < -_SADDLE
        return Observation(curvature, _INDEFINITE if indefinite else None, indefinite)
    root, directions = np.linalg.cholesky(metric[block]), np.zeros((len(free), len(metric)))
    directions[:, free] = np.linalg.inv(root)
    lengths = 1 / np.maximum(
        np.max(np.abs(directions) / curvature.limits, axis=1) / _LINEAR_STEP, 1
    )

    def whitened(probes: int, error: float) -> np.ndarray:
        base, *ends = (
            objective.sound_score(point.theta + step, probes, error * lengths.min())
            for step in (0.0, *(lengths[:, None] * directions))
        )
        slopes = (base - np.array(ends)) @ directions.T / lengths[:, None]
        return (slopes + slopes.T) / 2

    # The probes blur a direction by about 1 / (length × √probes), so a weak one needs more.
    needed = 2 ** np.ceil(np.log2(BATCH * (_WELL_INFORMED / lengths.min()) ** 2))
    # Only a second look, with all the probes and tighter solves, can call it indefinite.
    for effort in ((int(min(max(needed, objective.few_probes), probes)), 0.03), (probes, 3e-3)):
        if not np.isfinite(found := whitened(*effort)).all():
            return Observation(curvature, "a solve for the observed information failed")
        if (least := np.linalg.eigvalsh(found)[0]) > 0:
            information = np.zeros_like(metric)
            information[block] = root @ found @ root.T
            return Observation(
                dataclasses.replace(curvature, information=information - curvature.prior)
            )
    return Observation(curvature, _INDEFINITE, least < -_SADDLE and not rough.weak.any())
