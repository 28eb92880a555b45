"""The route for a matrix that knows a root R of its inverse R Rᵀ, as an AR(1) series does."""

from __future__ import annotations

from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._pytree import knows, pytree
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.facts import inverse_root_of
from jaxgmrf.probing.checks import symmetry_status
from jaxgmrf.routes.base import Choose, Route, exact_draws
from jaxgmrf.routes.closed_form import ClosedForm
from jaxgmrf.routes.request import Question, Request

_inverse_root = jit(inverse_root_of)


@pytree
class Rooted(ClosedForm):
    operator: Operator
    root: Operator | None = None
    name = "factor"
    checks_residual = False

    @classmethod
    def offer(
        cls, operator: Operator, question: Question, request: Request, choose: Choose
    ) -> Route | None:
        if question in (Question.LOGDET, Question.FUNCTION) or not request.structure:
            return None
        if not knows(inverse_root_of, operator):
            return None
        return route if (route := cls(operator))._answers(question, request) else None

    def ready(self, question: Question) -> Route:
        return self._with(root=self._root())

    def _root(self) -> Operator:
        return self.root or _inverse_root(self.operator)

    def inverse(self) -> Operator:
        return self._root() @ self._root().T

    def _faults(self) -> Array:
        return symmetry_status(self.operator)

    def _dense_halves(self) -> tuple[Array, Array]:
        root = self._root().T._dense().T
        return root, root

    @property
    def noise_size(self) -> int:
        return self._root().shape[1]

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        return exact_draws(self._root() @ noise, self._faults())
