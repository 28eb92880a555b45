"""diag(A C Aᵀ): the variance of each row of a design A, where None stands for the identity."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._host import spread
from jaxgmrf._pytree import constant
from jaxgmrf.krylov.columns import BATCH, pad_columns
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal

#: The most numbers that are held at a time: 160 MB.
_CHUNK = 20_000_000


def zero_per_row(rows: Operator, dtype: Any) -> Array:
    """In the dtype of a product, which weakly typed entries leave alone, unlike `rows.dtype`."""
    reals = [x for x in jax.tree.leaves(rows) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    return spread(constant(np.zeros(rows.shape[0], jnp.result_type(dtype, *reals))))


def row_products(design: Operator | None, left: Array, right: Array) -> Array:
    """diag(A left rightᵀ Aᵀ), a few columns at a time if A has very many rows."""
    rows = design or Diagonal(jnp.ones((), left.dtype), len(left))
    width = max(min(_CHUNK // max(rows.shape[0], 1), left.shape[1]), 1)

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + jnp.sum(rows._apply(pair[0]) * rows._apply(pair[1]), axis=1), None

    stacks = [
        pad_columns(x, width).reshape(len(x), -1, width).swapaxes(0, 1) for x in (left, right)
    ]
    zero = zero_per_row(rows, left.dtype)
    return jax.lax.scan(add, zero, (stacks[0], stacks[1]))[0]


@jit
def row_by_row(covariance: Operator, design: Operator | None) -> Array:
    """With a product for each row."""
    design = design or Diagonal(jnp.ones((), covariance.dtype), covariance.shape[0])
    count = design.shape[0]

    def of_batch(first: Array) -> Array:
        units = jnp.arange(count)[:, None] == first + jnp.arange(BATCH)
        rows = design.T._apply(units.astype(covariance.dtype))
        return jnp.sum(rows * covariance._apply(rows), axis=0)

    return jax.lax.map(of_batch, jnp.arange(0, count, BATCH)).ravel()[:count]
