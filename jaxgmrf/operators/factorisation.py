"""Dense Cholesky factors, for small matrices."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgmrf._checks import require_memory
from jaxgmrf._host import xp
from jaxgmrf.operators.base import Operator


def cholesky(operator: Operator) -> tuple[Array, Array]:
    """The lower factor, and whether the matrix is positive definite to working precision."""
    remedy = 'Use preconditioner="auto".'
    require_memory(3 * operator.shape[0] ** 2, operator.dtype, "A dense factorisation", remedy)
    matrix = operator._dense()
    # LAPACK reads columns, so the transpose saves it a copy.
    lower = jnp.linalg.cholesky(matrix.T, symmetrize_input=not operator._is_symmetric())
    entries = operator._diagonal()
    entries = jnp.diagonal(matrix) if entries is None else entries
    return lower, pivots_are_sound(jnp.diagonal(lower) ** 2, entries)


def pivots_are_sound(pivots: Any, diagonal: Any) -> Array:
    """Rounding can leave a singular matrix with a last pivot just above zero."""
    return xp.all(pivots > 4 * math.sqrt(len(pivots)) * jnp.finfo(pivots.dtype).eps * diagonal)
