"""Declaring a precision's null space, and imposing linear constraints on a field."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxgmrf._checks import as_finite, nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._host import precomputed
from jaxgmrf._pytree import constant, is_traced
from jaxgmrf._status import enforce, worst
from jaxgmrf.krylov.columns import fixed_noise, norm
from jaxgmrf.krylov.tolerances import precise_tolerance
from jaxgmrf.operators.algebra import Scaled
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator, is_sparse
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.operators.subspace import (
    Intrinsic,
    NullSpace,
    Restricted,
    unrestricted,
    with_null_space,
)
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import MATRIX_FREE, Question

#: Bases are held as dense arrays, of at most this many numbers.
_MAX_ENTRIES = 100_000_000


def declare_null_space(precision: Operator, vectors: Any) -> Operator:
    """The precision with its null space, which is checked."""
    if precision._null_space() is not None:
        raise ValueError("This precision has its null space already. Leave out null_space.")
    size = precision.shape[0]
    columns = _host_rows(vectors, size, "null_space", transposed=True).T
    null = flat_null_space(columns, precision.dtype)
    leak = _leak(precision, null.flat)
    valid = leak <= 100 * max(float(jnp.finfo(precision.dtype).eps), _rounding(vectors))
    if is_traced(valid):
        return Scaled(nan_unless(valid, 1.0), Intrinsic(precision, null))  # type: ignore[arg-type]
    if not valid:
        raise ValueError(
            f"null_space is not in the null space of the precision: Q v is {leak:.1g} of its usual "
            "size. To restrict a field to other directions, use its constrain method."
        )
    return Intrinsic(precision, null)


def _rounding(vectors: Any) -> float:
    return float(np.finfo(np.float32).eps) if getattr(vectors, "dtype", None) == np.float32 else 0


@jit
def _leak(precision: Operator, basis: Array) -> Array:
    precision, noise = jax.lax.stop_gradient(precision), fixed_noise(len(basis), 1, basis.dtype)
    return norm(precision._apply(basis)).max() / norm(precision._apply(noise / norm(noise)))[0]


def flat_null_space(columns: np.ndarray, dtype: np.dtype) -> NullSpace:
    """The span of the columns, as directions in which the density is flat."""
    flat = _orthonormal(columns, "The columns of null_space are not independent: drop column {}.")[
        0
    ]
    pins = np.zeros(len(flat), dtype)
    pins[scipy.linalg.qr(flat.T, mode="r", pivoting=True)[1][: flat.shape[1]]] = 1
    return _null_space(flat[:, :0], flat, constant(pins), dtype)


def constrain(precision: Operator, mean: Array, C: Any, e: Any) -> tuple[Operator, Array]:
    """The precision and the mean of a field, given that Cx = e."""
    size, dtype, old = len(mean), precision.dtype, precision._null_space()
    rows, e = _host_rows(C, size, "C"), as_finite(e, "e")
    if e.shape not in ((), (len(rows),)):
        raise ValueError(f"e has shape {e.shape}, but must be a number or have ({len(rows)},).")
    held, flat = np.zeros((2, size, 0))
    if old is not None:
        held, flat = (
            _host_rows(old.fixed, size, "C", True).T,
            _host_rows(old.flat, size, "C", True).T,
        )
    problem = "Row {} of C is zero, or follows from other constraints on the field. Drop it."
    basis, triangle = _orthonormal(np.hstack([held, rows.T]), problem, held.shape[1])
    new, triangle = basis[:, held.shape[1] :], triangle[held.shape[1] :, held.shape[1] :]
    _, cosines, directions = np.linalg.svd(new.T @ flat)
    slack = 100 * np.finfo(dtype).eps
    still_flat = flat @ directions[np.count_nonzero(cosines > slack) :].T
    null = _null_space(basis, still_flat, None if old is None else old.pins, dtype)

    gain = new @ np.linalg.inv(triangle.T)

    def moved(mean: Array, e: Array) -> tuple[Array, Array]:
        shift = matmul(gain.astype(dtype), e - matmul(rows.astype(dtype), mean))
        return shift, mean + shift

    shift, shifted = precomputed(moved, mean, e)
    if np.linalg.norm(new - flat @ (flat.T @ new)) <= slack * len(rows):
        return with_null_space(precision, null), shifted
    restricted = Restricted(unrestricted(precision), null)
    if not is_traced(shift) and not np.any(np.asarray(shift)):
        return restricted, mean
    pull = restricted.base @ shift[:, None]
    route = prepare(restricted, Question.SOLVE, MATRIX_FREE)
    outcome = route.solve(pull, precise_tolerance(pull.dtype, size))
    back = enforce(outcome.x[:, 0], worst(outcome.status), "The solve for the constrained mean")
    return restricted, shifted - back


def _null_space(fixed: np.ndarray, flat: np.ndarray, pins: Array | None, dtype: Any) -> NullSpace:
    count = fixed.shape[1]
    if count + flat.shape[1] >= len(fixed):
        raise ValueError("The constraints and the null space leave the field no freedom.")
    left, _, right = np.linalg.svd(fixed[:count])
    fixed = fixed @ (left @ right).T  # which makes its first rows symmetric
    pivots = constant(np.arange(count, dtype=np.int32))
    return NullSpace(
        Dense(constant(fixed.astype(dtype))), pivots, constant(flat.astype(dtype)), pins
    )


def _orthonormal(
    columns: np.ndarray, problem: str, first: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    if columns.shape[1] >= len(columns):
        raise ValueError("The constraints and the null space leave the field no freedom.")
    basis, triangle = np.linalg.qr(columns)
    dependent = np.abs(np.diagonal(triangle)) <= 1e-7 * np.linalg.norm(columns, axis=0)
    if dependent.any():
        raise ValueError(problem.format(dependent.argmax() - first))
    return basis, triangle


def _host_rows(matrix: Any, size: int, name: str, transposed: bool = False) -> np.ndarray:
    """A (k, size) array from a vector, a matrix or an operator; or from its transpose."""
    if is_traced(matrix):
        raise TypeError(
            f"{name} and the field's null space must be fixed, but are traced. Close over them, "
            "and build the field inside the transformed function."
        )
    if not isinstance(matrix, Operator) and not is_sparse(matrix):
        as_finite(matrix, name)
        matrix = np.asarray(matrix, float)
        matrix = matrix.reshape((-1, 1) if transposed else (1, -1)) if matrix.ndim == 1 else matrix
    shape = matrix.shape[::-1] if transposed else matrix.shape
    if len(shape) != 2 or shape[1] != size:
        wanted = f"({size}, k)" if transposed else f"(k, {size})"
        raise ValueError(f"{name} has shape {matrix.shape}, but needs ({size},) or {wanted}.")
    if shape[0] * size > _MAX_ENTRIES:
        raise ValueError(
            f"{shape[0]:,} directions of {size:,} nodes are too many to hold. To pin down many "
            "values, observe them with a little noise in a LinearGaussian."
        )
    if isinstance(matrix, np.ndarray):
        return matrix.T if transposed else matrix
    with jax.core.eval_context():
        operator = as_operator(matrix)
        return np.asarray((operator if transposed else operator.T)._dense(), float).T
