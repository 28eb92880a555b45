"""Cheap measures of a model, which tell how far a step goes whatever the parameters mean."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._compile import jit
from jaxgmrf.krylov.columns import fixed_noise
from jaxgmrf.operators.algebra import split_rows
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.subspace import unrestricted
from jaxgmrf.problem.marginal import Marginal

#: Local gauges pool so many consecutive nodes.
_POOL = 256


def gauges(marginal: Marginal, local: bool = False) -> list[Array]:
    """Logarithms of the variances that make up S, for one rough and one constant vector.

    With `local`, there are more, which see a change in a small part of the field.
    """
    operator = marginal.field_operator()
    size, eps = operator.shape[0], jnp.finfo(operator.dtype).eps
    vectors = fixed_noise(size, 2, operator.dtype).at[:, 1].set(1)
    images, joint, found = operator._apply(vectors), unrestricted(operator), []
    blocks = joint.blocks if isinstance(joint, BlockDiagonal) else (operator,)
    for energies in split_rows(vectors * images, blocks):
        rough, constant = energies.sum(axis=0)
        # The constant's share can drown in rounding, as it does for a long range.
        found += [rough, jnp.abs(constant) + 100 * eps * rough]
    rough = sum(found[::2])
    if local and size >= 2 * _POOL:
        pools = jnp.abs(images[: size - size % _POOL, 0]).reshape(-1, _POOL).sum(axis=1)
        found.append(pools + eps * lax.stop_gradient(pools).max())
    if (sd := marginal.noise_sd()) is not None:
        # The design counts only beside the noise, since it may pass through zero.
        signal = jnp.mean(marginal.observe(vectors[:, :1]) ** 2) * len(vectors) / rough
        found += [sd**2, jnp.mean(sd**2) + signal]
    return [jnp.log(value) for value in found]


@jit
def gauge_distance(first: list[Array], second: list[Array]) -> Array:
    """The largest change of any gauge; infinite if one is invalid."""
    change = jnp.stack([jnp.abs(a - b).max() for a, b in zip(first, second, strict=True)]).max()
    return jnp.where(jnp.isnan(change), jnp.inf, change)
