"""The route for a precision whose inverse is what was given, and is fast."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxgmrf._pytree import pytree, static
from jaxgmrf._records import Estimate
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.facts import inverse_of, is_given_by_covariance
from jaxgmrf.routes.base import Choose, Part, Route, exact_variances
from jaxgmrf.routes.closed_form import ClosedForm
from jaxgmrf.routes.noise import colour, noise_size
from jaxgmrf.routes.request import Question, Request
from jaxgmrf.routes.row_forms import row_by_row


@pytree
class Inverted(ClosedForm):
    operator: Operator
    #: The covariance's own route, for the log-determinant.
    route: Route | None = None
    #: Whether variances that are not at hand take a product for each row.
    by_rows: bool = static(default=False)
    name = "covariance"

    @classmethod
    def offer(
        cls, operator: Operator, question: Question, request: Request, choose: Choose
    ) -> Route | None:
        wanted = request.structure or request.method == "cholesky" or question is Question.DRAW
        if question is Question.FUNCTION or not wanted or not is_given_by_covariance(operator):
            return None
        if question is Question.LOGDET:
            return cls(operator, choose(inverse_of(operator), question, request))
        if (route := cls(operator))._answers(question, request):
            return route
        return cls(operator, by_rows=True) if request.method == "cholesky" else None

    def inner(self) -> tuple[Route, ...]:
        return () if self.route is None else (self.route,)

    def ready(self, question: Question) -> Route:
        return self._with(route=self.route and self.route.ready(question))

    def moved(self, operator: Operator) -> Route:
        route = self.route and self.route.moved(inverse_of(operator))
        return self._with(operator=operator, route=route)

    def inverse(self) -> Operator:
        return inverse_of(self.operator)

    @property
    def noise_size(self) -> int:
        return noise_size(self.inverse())

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        columns, status = colour(self.inverse(), noise, rtol)
        return Draws(columns, jnp.asarray(tolerance.energy), jnp.int32(0), status)

    def variances(self, design: Operator | None) -> Estimate | None:
        if self.by_rows:
            return exact_variances(row_by_row(self.inverse(), design), jnp.int32(0), self.name)
        return super().variances(design)

    def parts(self) -> list[Part]:
        return [part._replace(power=-part.power) for r in self.inner() for part in r.parts()]
