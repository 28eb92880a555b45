"""The route to the determinant of a definite Q under constraints U: det Q det UᵀQ⁻¹U.

It lets Q keep its structure.
"""

from __future__ import annotations

from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf._records import LogDeterminant
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.subspace import Restricted
from jaxgmrf.routes.base import Choose, Part, Route
from jaxgmrf.routes.dense import Small
from jaxgmrf.routes.implicit import Solves
from jaxgmrf.routes.request import MATRIX_FREE, Question, Request


@pytree
class Constrained(Route):
    operator: Restricted
    #: Q's routes.
    determinant: Route
    solver: Route
    name = "cholesky"

    @classmethod
    def offer(
        cls, operator: Operator, question: Question, request: Request, choose: Choose
    ) -> Route | None:
        if question is not Question.LOGDET or not (request.structure and request.split):
            return None
        if not isinstance(operator, Restricted) or operator.null.pins is not None:
            return None
        if request.method == "auto" and Small.holds(operator):
            return None
        solver = choose(operator.base, Question.SOLVE, MATRIX_FREE)
        return cls(operator, choose(operator.base, question, request), solver)

    def inner(self) -> tuple[Route, ...]:
        return (self.determinant,)

    def ready(self, question: Question) -> Route:
        return self._with(
            determinant=self.determinant.ready(question), solver=self.solver.ready(Question.SOLVE)
        )

    def moved(self, operator: Operator) -> Route:
        assert isinstance(operator, Restricted)
        routes = (route.moved(operator.base) for route in (self.determinant, self.solver))
        return Constrained(operator, *routes)

    def parts(self) -> list[Part]:
        variances = Congruence(self.operator.null.fixed.T, Solves(self.solver))
        return [*self.determinant.parts(), Part(_Unfactorised(variances))]


@pytree
class _Unfactorised(Small):
    """UᵀQ⁻¹U, whose solves wait until its determinant is asked for."""

    def logdet(self) -> tuple[LogDeterminant, Array]:
        return Small(self.operator).ready(Question.LOGDET).logdet()
