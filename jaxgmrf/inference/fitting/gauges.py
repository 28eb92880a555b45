"""Cheap measures of a model, which tell how far a step goes whatever the parameters mean."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf.inference.marginal import Marginal
from jaxgmrf.krylov.columns import dot, fixed_noise


def gauges(marginal: Marginal) -> list[Array]:
    """Logarithms of the variances that make up S, for one rough and one constant vector."""
    operator = marginal.system() if marginal.precision is None else marginal.precision
    assert operator is not None
    vectors = fixed_noise(operator.shape[0], 2, operator.dtype).at[:, 1].set(1)
    rough, constant = dot(vectors, operator._apply(vectors))
    # The constant's share can drown in rounding, as it does for a long range.
    found = [rough, jnp.abs(constant) + 100 * jnp.finfo(operator.dtype).eps * rough]
    if (sd := marginal.noise_sd()) is not None:
        found.append(sd**2)
    return [jnp.log(value) for value in found]


def gauge_distance(first: list[Array], second: list[Array]) -> float:
    """The largest change of any gauge; infinite if one is invalid."""
    changes = [
        np.abs(np.asarray(a) - np.asarray(b)).max() for a, b in zip(first, second, strict=True)
    ]
    return float(np.max(changes)) if np.isfinite(changes).all() else math.inf
