"""Dense Cholesky factors, for small matrices."""

import math

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxgmrf._checks import nan_unless
from jaxgmrf._pytree import pytree
from jaxgmrf.operators.base import Operator


def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN if the matrix is not positive definite to working precision."""
    lower = jnp.linalg.cholesky(matrix)
    # Rounding can leave a singular matrix with a last pivot just above zero.
    rounding = 4 * math.sqrt(len(matrix)) * jnp.finfo(matrix.dtype).eps
    return nan_unless(jnp.all(jnp.diagonal(lower) ** 2 > rounding * jnp.diagonal(matrix)), lower)


@pytree
class CholeskyInverse(Operator):
    """(LLᵀ)⁻¹."""

    lower: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lower), len(self.lower)

    def _apply(self, columns: Array) -> Array:
        return jax.scipy.linalg.cho_solve((self.lower, True), columns)
