"""One integral over several modes.

Each point of the parameter space is shared out among the modes, and each mode integrates its own
share. So no mass is counted twice, even where a ridge joins two modes.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxgmrf.nested.exploration import Cloud, Integral
from jaxgmrf.nested.modes import Mode

#: The border between two basins is blurred over this many sds of the narrower mode.
_BLUR = 0.3
#: The faults of a basin with less of the mass than this cannot spoil the whole.
_MINOR = 0.005


def log_shares(modes: Sequence[Mode], thetas: np.ndarray) -> np.ndarray:
    """A row for each mode. A border is a plane that is equally many sds from both modes."""
    logs = np.zeros((len(modes), len(thetas)))
    for (i, first), (j, second) in itertools.combinations(enumerate(modes), 2):
        gap = second.theta - first.theta
        normal = np.linalg.solve(first.covariance + second.covariance, gap)
        near, far = (np.sqrt(normal @ mode.covariance @ normal) for mode in (first, second))
        border = first.theta + gap * near / (near + far)
        beyond = (thetas - border) @ normal / (_BLUR * min(near, far))
        logs[i] += special.log_ndtr(-beyond)
        logs[j] += special.log_ndtr(beyond)
    return logs - special.logsumexp(logs, axis=0) if len(modes) > 1 else logs


def joined(parts: Sequence[Integral], values: Sequence[float]) -> tuple[Integral, np.ndarray]:
    """The whole, and each part's share. `values` are the log-likelihoods at their first points."""
    clouds = [
        part.cloud._replace(log_density=part.cloud.log_density + value - values[0])
        for part, value in zip(parts, values, strict=True)
    ]
    shares = special.softmax([cloud.log_volume for cloud in clouds])
    major = [part for part, share in zip(parts, shares, strict=True) if share > _MINOR]
    whole = Integral(
        Cloud(*map(np.concatenate, zip(*clouds, strict=True))),
        [point for part in parts for point in part.points],
        np.concatenate([share * part.weights for part, share in zip(parts, shares, strict=True)]),
        max(part.tilt for part in major),
        list(dict.fromkeys(fault for part in major for fault in part.faults)),
    )
    return whole, shares


def share_error(shares: np.ndarray, errors: np.ndarray) -> float:
    """Half of the most that a share moves if its log mass is off by two standard errors."""
    spread = np.sqrt(errors**2 + errors[shares.argmax()] ** 2)
    moved = special.expit(special.logit(shares) + np.outer([-2, 2], spread))
    return float(np.max(abs(moved - shares))) / 2
