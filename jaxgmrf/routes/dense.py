"""The route for a small matrix, which is formed whole."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxgmrf._compile import jit
from jaxgmrf._pytree import pytree
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.operators.algebra import Scaled
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.factorisation import cholesky
from jaxgmrf.operators.subspace import Completed, NullSpace
from jaxgmrf.powers.resolvent import Eigen
from jaxgmrf.preconditioners.cholesky import CholeskyInverse
from jaxgmrf.probing.checks import symmetry_status
from jaxgmrf.probing.recovery import completed, definite_sign
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.factorised import Factor, Factorised
from jaxgmrf.routes.request import Question
from jaxgmrf.routes.row_forms import row_products


@pytree
class Small(Factorised):
    @staticmethod
    def holds(operator: Operator) -> bool:
        """Whether the matrix is small enough to form unasked."""
        return operator.shape[0] <= DENSE_LIMIT

    def ready(self, question: Question) -> Route:
        return self if question is Question.FUNCTION else super().ready(question)

    def _factorise(self, operator: Operator) -> tuple[Factor, Array]:
        return _factorise(operator)

    def eigenbasis(self) -> Eigen:
        return Eigen.of(self.operator)


@pytree
class DenseFactor(CholeskyInverse):
    """Any null space is filled with the eigenvalue `level`, and projected out of the answers."""

    null: NullSpace | None
    level: Any
    status: Array

    def _project(self, columns: Array) -> Array:
        return columns if self.null is None else self.null._apply(columns)

    def _apply(self, columns: Array) -> Array:
        return self._project(super()._apply(columns))

    @property
    def noise_size(self) -> int:
        return len(self.lower)

    @jit
    def colour(self, noise: Array) -> Array:
        dtype = jnp.result_type(noise, self.lower)
        lower, noise = self.lower.astype(dtype), noise.astype(dtype)
        return self._project(solve_triangular(lower, noise, trans="T", lower=True))

    def logdet(self) -> Array:
        value = 2 * jnp.log(jnp.diagonal(self.lower)).sum()
        return value if self.null is None else value - self.null.dimension * jnp.log(self.level)

    @jit
    def inverted(self) -> Array:
        """A root of the inverse."""
        return self.colour(jnp.eye(len(self.lower), dtype=self.lower.dtype))

    def trace(self, inverted: Array, other: Operator) -> Array:
        return jnp.sum(matmul(inverted, inverted.T) * other._dense())

    @jit
    def variances(self, inverted: Array, design: Operator | None) -> Array:
        return row_products(design, inverted, inverted)


@jit
def _factorise(operator: Operator) -> tuple[DenseFactor, Array]:
    sign = definite_sign(operator)
    operator = Scaled(sign, operator)
    whole, null = completed(operator), lax.stop_gradient(operator._null_space())
    lower, definite = cholesky(whole)
    sums = lax.stop_gradient(operator)._apply(jnp.ones((len(lower), 1), operator.dtype))
    status = worst(
        symmetry_status(operator),
        flag(~jnp.isfinite(sums), Status.NOT_FINITE),
        flag(~definite, Status.NOT_POSITIVE_DEFINITE),
    )
    level = whole.level if isinstance(whole, Completed) else None
    return DenseFactor(lower, null, level, status), sign
