"""Cheap tests that a matrix is what the verbs need."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._compile import jit
from jaxgmrf._status import Status, flag
from jaxgmrf.krylov.columns import fixed_noise, norm
from jaxgmrf.operators.base import Operator


@jit
def symmetry_status(operator: Operator) -> Array:
    """Test uᵀQv = vᵀQu on fixed vectors, unless the structure settles it."""
    if operator._is_symmetric():
        return jnp.int32(0)
    vectors = fixed_noise(operator.shape[0], 2, operator.dtype)
    images = lax.stop_gradient(operator)._apply(vectors)
    skew = jnp.sum(vectors[:, 0] * images[:, 1] - vectors[:, 1] * images[:, 0])
    slack = jnp.finfo(operator.dtype).eps ** 0.6 * norm(images).max()
    return flag(jnp.abs(skew) > slack, Status.NOT_SYMMETRIC)


def spectrum_status(eigenvalues: Array) -> Array:
    """Whether these are the eigenvalues of a positive definite matrix."""
    broken = flag(~jnp.isfinite(eigenvalues).all(), Status.NOT_FINITE)
    return jnp.maximum(broken, flag(eigenvalues.min() <= 0, Status.NOT_POSITIVE_DEFINITE))
