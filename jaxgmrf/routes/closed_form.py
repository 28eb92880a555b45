"""Routes whose inverse is an operator that is known outright."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._devices import Devices
from jaxgmrf._pytree import knows
from jaxgmrf._records import Estimate
from jaxgmrf._status import Status, flag
from jaxgmrf.krylov.cg import Outcome, Tolerance
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.picking import picked_variances, picks_nodes
from jaxgmrf.operators.subspace import project
from jaxgmrf.routes.base import Route, exact_variances
from jaxgmrf.routes.dense import Small
from jaxgmrf.routes.request import Question, Request
from jaxgmrf.routes.row_forms import row_products


class ClosedForm(Route):
    """Subclasses give `inverse`, which has derivatives here."""

    def _faults(self) -> Array:
        """Why the matrix is not positive definite, where that shows."""
        return jnp.int32(0)

    def solve(
        self, b: Array, tolerance: Tolerance, x0: Array | None = None, devices: Devices = None
    ) -> Outcome:
        return _solve(self, b)

    @jit
    def variances(self, design: Operator | None) -> Estimate | None:
        covariance = self.inverse()
        if picks_nodes(design) and (entries := covariance._diagonal()) is not None:
            value = picked_variances(design, entries)
        elif Small.holds(covariance):
            value = row_products(design, *self._dense_halves())
        else:
            return None
        return exact_variances(value, self._faults(), self.name)

    def _dense_halves(self) -> tuple[Array, Array]:
        """L and R, for the inverse L Rᵀ."""
        matrix = self.inverse()._dense()
        return matrix, jnp.eye(len(matrix), dtype=matrix.dtype)

    def _answers(self, question: Question, request: Request) -> bool:
        """Large fields have exact variances only at nodes, and only from a known diagonal."""
        if question is not Question.VARIANCES or Small.holds(self.operator):
            return True
        return picks_nodes(request.design) and knows(_inverse_diagonal, self)


def _inverse_diagonal(route: Route) -> Array | None:
    return route.inverse()._diagonal()


@jit
def _solve(route: ClosedForm, b: Array) -> Outcome:
    x = route.inverse()._apply(project(route.operator, b))
    faults = route._faults()
    broken = flag(~jnp.isfinite(jnp.where(faults == 0, x, b)).all(axis=0), Status.NOT_FINITE)
    status = jnp.maximum(faults, broken)
    return Outcome(x, jnp.zeros_like(status), jnp.zeros_like(x[0]), status, jnp.zeros((), b.dtype))
