"""The one place where a route is chosen."""

from collections.abc import Iterable

from jax import Array

from jaxgmrf._pytree import is_traced
from jaxgmrf._status import Status
from jaxgmrf.operators.base import Operator
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.cholesky import Cholesky
from jaxgmrf.routes.composite import Composite
from jaxgmrf.routes.covariance import Inverted
from jaxgmrf.routes.dense import Small
from jaxgmrf.routes.formula import Formula
from jaxgmrf.routes.hidden import Marginalised
from jaxgmrf.routes.host import OnHost
from jaxgmrf.routes.iterative import Iterative
from jaxgmrf.routes.lanczos import RootFree
from jaxgmrf.routes.request import Question, Request
from jaxgmrf.routes.rooted import Rooted
from jaxgmrf.routes.spectral import Diagonalised
from jaxgmrf.routes.subspace import Constrained

#: The first that makes an offer is taken, so the cheaper kinds come first.
ROUTES: tuple[type[Route], ...] = (
    OnHost,
    Diagonalised,
    Inverted,
    Marginalised,
    Rooted,
    Formula,
    Composite,
    Cholesky,
    Constrained,
    Small,
    Iterative,
    RootFree,
)


def choose(operator: Operator, question: Question, request: Request) -> Route:
    """The route for a question, with no set-up done."""
    asked = Question.LOGDET if question is Question.SLOPE else question
    return next(filter(None, (kind.offer(operator, asked, request, choose) for kind in ROUTES)))


def prepare(
    operator: Operator,
    question: Question,
    request: Request,
    earlier: Iterable[Route] = (),
    nearby: Operator | None = None,
) -> Route:
    """A route that is ready for the question.

    Args:
        operator: a symmetric matrix, positive definite outside any declared null space.
        question: what will be asked next.
        request: the method, and all the work that the route should be cheapest for.
        earlier: routes for this very matrix, whose set-up is kept if the same one is chosen.
        nearby: what was `reusable` at nearby parameters.
    """
    route = choose(operator, question, request)
    route = next((old for old in earlier if _kinds(old) == _kinds(route)), route)
    route = (route if nearby is None else route.reusing(nearby)).ready(question)
    if route.inner() and request.split and is_indefinite(route.setup_status()):
        # Indefinite factors can still have a positive definite product.
        whole = prepare(operator, question, request.but(split=False), earlier)
        return route if whole.needs_probes and question is not Question.SOLVE else whole
    return route


def is_indefinite(status: Array) -> bool:
    """Whether that is known now, and not only when a compiled program runs."""
    return not is_traced(status) and bool(status == Status.NOT_POSITIVE_DEFINITE)


def _kinds(route: Route) -> tuple:
    return type(route), *map(_kinds, route.inner())
