"""Cheap measures of a model, which tell how far a step goes whatever the parameters mean."""

from operator import mul
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import portable
from jaxgmrf._host import in_jax, stop_gradient, xp
from jaxgmrf.krylov.columns import fixed_noise, host_noise
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.fusion import is_streamed
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.operators.subspace import unrestricted
from jaxgmrf.problem.marginal import Marginal

#: Local gauges pool so many consecutive nodes.
_POOL = 256


def gauges(marginal: Marginal, local: bool = False) -> list[Array]:
    """Logarithms of the variances that make up S, for one rough and one constant vector.

    With `local`, there are more, which see a change in a small part of the field.
    """
    operator, found = marginal.field_operator(), []
    size, eps = operator.shape[0], jnp.finfo(operator.dtype).eps
    if isinstance(operator, HostMatrix):
        vectors: Any = host_noise(size)
    else:
        vectors = fixed_noise(size, 2, operator.dtype).at[:, 1].set(1)
    # Long columns go one at a time, which fills the CPU's vectors.
    is_long = in_jax(vectors) and is_streamed(vectors)
    groups = [vectors[:, :1], jnp.ones((size, 1), vectors.dtype)] if is_long else [vectors]
    images, cuts = list(map(operator._apply, groups)), np.cumsum(field_sizes(operator))[:-1]
    for energies in zip(*(xp.split(x, cuts) for x in map(mul, groups, images)), strict=True):
        rough, constant = (total for part in energies for total in part.sum(axis=0))
        # The constant's share can drown in rounding, as it does for a long range.
        found += [rough, _magnitude(constant) + 100 * eps * rough]
    rough = sum(found[::2])
    if local and size >= 2 * _POOL:
        pools = _magnitude(images[0][: size - size % _POOL, 0]).reshape(-1, _POOL).sum(axis=1)
        found.append(pools + eps * stop_gradient(pools).max())
    if (sd := marginal.noise_sd()) is not None:
        # The design counts only beside the noise, since it may pass through zero.
        signal = xp.mean(marginal.observe(vectors[:, :1]) ** 2) * len(vectors) / rough
        found += [sd**2, xp.mean(sd**2) + signal]
    return [xp.log(value) for value in found]


def field_sizes(operator: Operator) -> tuple[int, ...]:
    """The number of nodes of each independent field that a precision joins."""
    if isinstance(operator, HostMatrix):
        return operator.structure.blocks
    joint = unrestricted(operator)
    return tuple(
        x.shape[0] for x in (joint.blocks if isinstance(joint, BlockDiagonal) else [joint])
    )


def _magnitude(values: Array) -> Array:
    """`abs`, in a form that the complex step can differentiate."""
    return xp.where(stop_gradient(values) < 0, -values, values)


@portable
def local_gauges(marginal: Marginal) -> list[Array]:
    return gauges(marginal, local=True)


@portable
def gauge_distance(first: list[Array], second: list[Array]) -> Array:
    """The largest change of any gauge; infinite if one is invalid."""
    with np.errstate(invalid="ignore"):
        change = xp.stack([abs(a - b).max() for a, b in zip(first, second, strict=True)]).max()
    return xp.where(xp.isnan(change), np.inf, change)
