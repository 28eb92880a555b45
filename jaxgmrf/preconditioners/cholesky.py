"""The exact inverse of a small matrix, from its Cholesky factor."""

import jax.scipy.linalg
from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf.operators.base import Operator


@pytree
class CholeskyInverse(Operator):
    """(LLᵀ)⁻¹."""

    lower: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lower), len(self.lower)

    def _is_symmetric(self) -> bool:
        return True

    def _apply(self, columns: Array) -> Array:
        return jax.scipy.linalg.cho_solve((self.lower.T, False), columns)
