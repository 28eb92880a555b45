"""The route to draws from a precision with no known root.

A draw is G (GᵀQG)^(-1/2) w, for white noise w and the root G of a preconditioner.
"""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._devices import Devices
from jaxgmrf._pytree import pytree, static
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.krylov.tolerances import default_rtol
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.subspace import project
from jaxgmrf.powers.inverse_sqrt import inverse_sqrt
from jaxgmrf.powers.rational import rational_function
from jaxgmrf.preconditioners.factored import Preconditioner, factored, whitened
from jaxgmrf.probing.recovery import completed
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.iterative import Iterative, carried
from jaxgmrf.routes.request import Question


@pytree
class RootFree(Route):
    operator: Operator
    preconditioner: Preconditioner | None = None
    #: For the rational approximation in place of Lanczos's: the error, which sets its terms.
    rational_error: float | None = static(default=None)
    iterates = True
    draws_cheaply = False

    @classmethod
    def of(cls, operator: Operator, choice: Any, rational_error: float | None = None) -> RootFree:
        """With a factored preconditioner, or its name."""
        return cls(operator, factored(completed(operator), choice), rational_error)

    @property
    def name(self) -> str:
        return "lanczos" if self.rational_error is None else "rational"

    def ready(self, question: Question) -> Route:
        return self if self.preconditioner else self.of(self.operator, "auto")

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        assert self.preconditioner is not None
        matrix = whitened(completed(self.operator), self.preconditioner)
        noise = noise.astype(jnp.result_type(noise, matrix.dtype))
        if self.rational_error is None:
            found = inverse_sqrt(matrix, noise, tolerance)
        else:
            # A draw is about √size long, in its own standard deviations.
            length = math.sqrt(len(noise))
            rtol = max(self.rational_error / length, default_rtol(noise.dtype)[1])
            x, steps, status = rational_function(
                matrix, -0.5, noise, rtol, tolerance.max_iterations
            )
            found = Draws(x, jnp.asarray(rtol * length), steps, status)
        return found._replace(x=project(self.operator, self.preconditioner.root @ found.x))

    def draw_to_average(
        self, noise: Array, tolerance: Tolerance, rtol: float | None = None, devices: Devices = None
    ) -> Draws:
        found = lax.stop_gradient(self).draw(noise, tolerance, rtol, devices)
        return found._replace(x=carried(Iterative(self.operator), found.x))
