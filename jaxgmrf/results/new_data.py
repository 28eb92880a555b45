"""What a posterior says of new observations: joint draws of their η, and their densities."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxgmrf._host import generator, to_host
from jaxgmrf._pytree import constant
from jaxgmrf.likelihoods.base import Likelihood
from jaxgmrf.likelihoods.continuous import Normal
from jaxgmrf.likelihoods.host import evaluated
from jaxgmrf.results.mixture import Component, Mixture

#: One batch of draws holds about so many numbers.
_BATCH = 20_000_000
_NEWTON_STEPS, _NODES = 40, 96


def predictor_draws(
    mixture: Mixture,
    rows: Callable[[Component], dict],
    key: Array,
    count: int,
    is_new: np.ndarray | None = None,
) -> Iterator[tuple[Component, np.ndarray]]:
    """Batches of draws of η as rows, each with its component. They come sorted by that.

    `rows` is as in `Mixture.predict`. Nodes that `is_new` marks follow their prior.
    """
    shares = generator(key).multinomial(count, mixture.weights / mixture.weights.sum())
    for index in np.flatnonzero(shares).tolist():
        part = mixture.components[index]
        alone, new = Mixture(np.ones(1), (part,)), rows(part)
        A, covariates, offset = new["A_new"], new["covariates"], new["offset"]
        design = part.gaussian._new_rows(A, covariates)[0]
        assert design is not None
        most = max(_BATCH // max(design.shape), 16)
        for start in range(0, shares[index], most):
            own = jax.random.fold_in(jax.random.fold_in(key, 2 + index), start)
            drawn = alone.sample(own, np.zeros(min(most, shares[index] - start), int), None, None)
            if is_new is not None and is_new.any():
                fresh = part.model.field.sample(jax.random.fold_in(own, 1), len(drawn.field))
                drawn.field[:, is_new] = np.asarray(fresh)[:, is_new]
            yield (
                part,
                drawn.predict(A, covariates=covariates, offset=0 if offset is None else offset),
            )


def log_predictive(
    likelihood: Likelihood, y: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """The log density of each y when its η is normal; NaN where y is."""
    if isinstance(likelihood, Normal):
        variance = sd**2 + np.asarray(likelihood.sd, float) ** 2
        return -0.5 * ((y - mean) ** 2 / variance + np.log(2 * np.pi * variance))
    data, sd = likelihood._filled(y), np.maximum(sd, 1e-8 * (1 + abs(mean)))
    likelihood._checked(constant(data))
    peak, width = _peak(likelihood, data, mean, sd)
    # The nodes are dense about the peak, and thin out until they cover the normal too.
    reach = np.arcsinh((abs(peak - mean) + 8 * sd) / width)
    step, total = 2 * reach / (_NODES - 1), np.full(len(y), -np.inf)
    for shares in np.linspace(-1, 1, _NODES).reshape(-1, 8, 1):
        eta = peak + width * np.sinh(shares * reach)
        with np.errstate(all="ignore"):
            logs = evaluated("log_prob", likelihood, data, eta) - ((eta - mean) / sd) ** 2 / 2
        logs = np.where(np.isnan(logs), -np.inf, logs) + np.log(np.cosh(shares * reach))
        total = np.logaddexp(total, special.logsumexp(logs, axis=0))
    return np.where(np.isnan(y), np.nan, total + np.log(step * width / sd / np.sqrt(2 * np.pi)))


def _peak(likelihood: Likelihood, y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Any:
    """Where each integrand is largest, and its sd there."""
    eta = np.asarray(to_host(likelihood)._start(y, mean), float)
    longest = np.inf if likelihood._response == "identity" else 1.0
    for _ in range(_NEWTON_STEPS):
        slope, curvature = evaluated("_slopes", likelihood, y, eta)
        width = (curvature + sd**-2) ** -0.5
        step = (slope - (eta - mean) / sd**2) * width**2
        if (abs(step) < 0.1 * width).all():
            break
        eta = eta + step.clip(-longest, longest)
    return eta, width
