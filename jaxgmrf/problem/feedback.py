"""The derivative of a mode that was found with a stand-in for the likelihood's curvature.

Newton's step then depends on where it starts, by C D, where C is the posterior covariance of η and
D the stand-in's excess. So a change b of one step moves the mode by (I - C D)⁻¹ b.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf.krylov.cg import conjugate_gradients
from jaxgmrf.krylov.tolerances import precise_tolerance, residual_tolerance
from jaxgmrf.operators.arrays import matmul, safe_sqrt
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.marginal import Marginal, State
from jaxgmrf.problem.regression import Estimates, Regression
from jaxgmrf.routes.base import Route

#: C D has no eigenvalue near one at a sound mode, so this many iterations are plenty.
_MAX_ITERATIONS = 300


class Response(NamedTuple):
    """The product with C."""

    route: Route
    marginal: Marginal
    #: The coefficients' part of C is leverage × covariance × leverageᵀ.
    leverage: Array
    covariance: Array

    @classmethod
    def of(
        cls, route: Route, data: Observed, regression: Regression, state: State, found: Estimates
    ) -> Response:
        return cls(route, data.marginal, data.leverage(regression, state), found.covariance)

    def __call__(self, slopes: Array) -> Array:
        marginal, sd = self.marginal, self.marginal.noise_sd()
        assert sd is not None
        shifts, tolerance = slopes * sd[:, None] ** 2, precise_tolerance(slopes.dtype, len(slopes))
        solutions = self.route.solve_tangent(marginal.right_hand_sides(shifts), tolerance)
        trend = matmul(self.leverage, matmul(self.covariance, matmul(self.leverage.T, slopes)))
        return marginal.signal_of(marginal.state(shifts, solutions)) + trend


def followed(response: Response, excess: Array, columns: Array, transposed: bool = False) -> Array:
    """(I - C D)⁻¹ times the columns, or its transpose; NaN if that fails."""
    root = safe_sqrt(jnp.maximum(excess, 0))[:, None]
    tolerance = residual_tolerance(columns.dtype, len(columns), None, _MAX_ITERATIONS)
    tolerance = tolerance._replace(relative=tolerance.acceptable)
    tolerance = tolerance._replace(acceptable=10 * tolerance.relative)

    def matvec(x: Array) -> Array:
        return x - root * response(root * x)

    def invert(_: Any, b: Array) -> Array:
        found = conjugate_gradients(matvec, lambda r: r, b, jnp.zeros_like(b), tolerance)
        return nan_unless(found.status == 0, found.x)

    sources = root * (response(columns) if transposed else columns)
    solved = root * lax.custom_linear_solve(matvec, sources, invert, symmetric=True)
    return columns + (solved if transposed else response(solved))
