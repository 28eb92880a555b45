"""What `@`, `+`, `-`, `*` and `[]` mean between an operator and whatever users have."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_finite, as_numbers, has_masked
from jaxgmrf._compile import jit
from jaxgmrf._pytree import is_traced
from jaxgmrf.operators.algebra import Scaled, Transposed, add, multiply
from jaxgmrf.operators.base import Operator, is_floating, require_vectors
from jaxgmrf.operators.convert import as_operator, is_sparse
from jaxgmrf.operators.entries import to_scipy
from jaxgmrf.operators.picking import picking, with_precision_of

__all__ = ["Transposed", "chosen_rows", "minus", "plus", "scaled", "times", "times_from_left"]


def times(operator: Operator, other: Any) -> Any:
    if isinstance(other, Operator) or is_sparse(other):
        return multiply(operator, as_operator(other))
    vectors = _as_vectors(other)
    require_vectors(vectors, operator.shape[1], "the vector")
    return _times(operator, vectors)


def times_from_left(operator: Operator, other: Any) -> Any:
    if is_sparse(other):
        return as_operator(other) @ operator
    return (operator.T @ _as_vectors(other).T).T


def plus(operator: Operator, other: Any) -> Operator:
    if isinstance(other, int) and other == 0:  # the start of the built-in `sum`
        return operator
    return add(operator, as_operator(other))


def minus(operator: Operator, other: Any) -> Operator:
    return operator + -as_operator(other)


def scaled(operator: Operator, factor: Any) -> Operator:
    if isinstance(factor, Operator) or np.ndim(factor) != 0:
        raise TypeError(
            "An operator can only be scaled by a single number. Use @ for a matrix "
            "product, and jg.diagonal(d) @ Q to scale rows."
        )
    negative = isinstance(factor, int | float) and factor < 0
    return Scaled(as_finite(factor, "the scale of an operator"), operator, negative)


def chosen_rows(operator: Operator, rows: Any) -> Operator:
    if isinstance(rows, tuple):
        if len(rows) not in (1, 2) or not all(
            isinstance(x, slice) and x == np.s_[:] for x in rows[1:]
        ):
            raise IndexError("An operator is indexed by its rows alone, as A[rows].")
        rows = rows[0]
    if is_traced(rows):
        raise TypeError("rows must be fixed, but are traced. Choose them outside the model.")
    numbers = np.atleast_1d(np.arange(operator.shape[0])[rows])
    if numbers.ndim != 1 or not len(numbers):
        raise IndexError("rows must be a mask, a slice or a vector, and choose at least one row.")
    try:
        return with_precision_of([operator], to_scipy(operator, "A")[numbers])
    except TypeError:  # it is traced, or has no stored entries
        return multiply(picking(numbers, operator.shape[0]), operator)


def _as_vectors(values: Any) -> Array:
    if has_masked(values):
        raise ValueError("The vector has masked entries. Fill them in first.")
    on_host = not (isinstance(values, Array) or is_traced(values))
    return jnp.asarray(as_numbers(values, "the vector") if on_host else values)


@jit
def _times(operator: Operator, vectors: Array) -> Array:
    if jnp.iscomplexobj(vectors):
        return _times(operator, vectors.real) + 1j * _times(operator, vectors.imag)
    columns = vectors if vectors.ndim == 2 else vectors[:, None]
    product = operator._apply(columns if is_floating(columns) else columns.astype(operator.dtype))
    return product if vectors.ndim == 2 else product[:, 0]
