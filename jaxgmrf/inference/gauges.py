"""Cheap measures of a model, which tell how far a step goes whatever the parameters mean."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf.inference.marginal import Marginal
from jaxgmrf.krylov.columns import dot, fixed_noise


def gauges(marginal: Marginal) -> list[Array]:
    """Logarithms of the variances that make up S, for one rough and one constant vector."""
    operator = marginal.field_operator()
    vectors = fixed_noise(operator.shape[0], 2, operator.dtype).at[:, 1].set(1)
    rough, constant = dot(vectors, operator._apply(vectors))
    # The constant's share can drown in rounding, as it does for a long range.
    found = [rough, jnp.abs(constant) + 100 * jnp.finfo(operator.dtype).eps * rough]
    if (sd := marginal.noise_sd()) is not None:
        # The design counts only beside the noise, since it may pass through zero.
        signal = jnp.mean(marginal.observe(vectors[:, :1]) ** 2) * len(vectors) / rough
        found += [sd**2, jnp.mean(sd**2) + signal]
    return [jnp.log(value) for value in found]


@jax.jit
def gauge_distance(first: list[Array], second: list[Array]) -> Array:
    """The largest change of any gauge; infinite if one is invalid."""
    change = jnp.stack([jnp.abs(a - b).max() for a, b in zip(first, second, strict=True)]).max()
    return jnp.where(jnp.isnan(change), jnp.inf, change)
