"""The one place where a route is chosen."""

from collections.abc import Iterable

from jax import Array

from jaxgmrf._checks import require_memory
from jaxgmrf._pytree import is_traced, knows, outline
from jaxgmrf._status import Status
from jaxgmrf.operators.algebra import unscaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.facts import (
    determinant_of,
    inverse_of,
    inverse_root_of,
    is_given_by_covariance,
    spectrum_of,
)
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.operators.subspace import Restricted
from jaxgmrf.probing.density import is_estimated
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.cholesky import Cholesky
from jaxgmrf.routes.closed_form import Diagonalised, Inverted, Rooted
from jaxgmrf.routes.composite import Composite, Reciprocal, blocks_of, split_of
from jaxgmrf.routes.dense import Small
from jaxgmrf.routes.determinants import Constrained, Formula
from jaxgmrf.routes.hidden import Marginalised
from jaxgmrf.routes.host import OnHost
from jaxgmrf.routes.iterative import Iterative
from jaxgmrf.routes.lanczos import RootFree
from jaxgmrf.routes.request import MATRIX_FREE, Question, Request


def choose(operator: Operator, question: Question, request: Request) -> Route:
    """The route for a question, by structure alone and with no set-up done."""
    if isinstance(operator, HostMatrix):
        return OnHost(operator)
    question = Question.LOGDET if question is Question.SLOPE else question
    # The first that suits is taken, so the cheaper kinds come first.
    return (
        _diagonalised(operator, question, request)
        or _by_covariance(operator, question, request)
        or Marginalised.offer(operator, question, request)
        or _rooted(operator, question, request)
        or _by_formula(operator, question, request)
        or _by_pieces(operator, question, request)
        or Cholesky.offer(operator, question, request)
        or _constrained(operator, question, request)
        or _by_size(operator, question, request)
    )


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


def _diagonalised(operator: Operator, question: Question, request: Request) -> Route | None:
    known = request.structure and knows(spectrum_of, operator)
    return Diagonalised(operator).if_it_answers(question, request) if known else None


def _by_covariance(operator: Operator, question: Question, request: Request) -> Route | None:
    wanted = request.structure or request.method == "cholesky" or question is Question.DRAW
    if question is Question.FUNCTION or not wanted or not is_given_by_covariance(operator):
        return None
    if question is Question.LOGDET:
        return Reciprocal(operator, (choose(inverse_of(operator), question, request),))
    if route := Inverted(operator).if_it_answers(question, request):
        return route
    return Inverted(operator, by_rows=True) if request.method == "cholesky" else None


def _rooted(operator: Operator, question: Question, request: Request) -> Route | None:
    wanted = request.structure and question not in (Question.LOGDET, Question.FUNCTION)
    known = wanted and knows(inverse_root_of, operator)
    return Rooted(operator).if_it_answers(question, request) if known else None


def _by_formula(operator: Operator, question: Question, request: Request) -> Route | None:
    if question is not Question.LOGDET or not request.structure:
        return None
    if (formula := outline(determinant_of, operator)) is None:
        return None
    rigorous = request.rigorous or request.method == "cholesky"
    if rigorous and any(map(is_estimated, formula.laplacians)):
        exact = choose(operator, question, request.but(structure=False))
        return Formula(operator) if exact.needs_probes else exact
    return Formula(operator)


def _by_pieces(operator: Operator, question: Question, request: Request) -> Route | None:
    # Pieces may be indefinite where the whole is not, so solves only share a determinant's.
    solves = question is Question.SOLVE and request.work.determinant
    if not (request.structure and request.split and (solves or question is Question.LOGDET)):
        return None
    # Only a determinant's blocks and formulas are cheaper than a small matrix's dense factor.
    if _is_small(operator, request) and (
        solves or not (blocks_of(operator) or knows(determinant_of, unscaled(operator)))
    ):
        return None
    if (split := split_of(operator)) is None or (solves and split.invert is None):
        return None
    routes = tuple(choose(piece.operator, question, request) for piece in split.pieces)
    return None if solves and any(r.iterates for r in routes) else Composite(operator, routes)


def _constrained(operator: Operator, question: Question, request: Request) -> Route | None:
    wanted = question is Question.LOGDET and request.structure and request.split
    if not wanted or _is_small(operator, request):
        return None
    if not isinstance(operator, Restricted) or operator.null.pins is not None:
        return None
    solver = choose(operator.base, Question.SOLVE, MATRIX_FREE)
    return Constrained(operator, choose(operator.base, question, request), solver)


def _by_size(operator: Operator, question: Question, request: Request) -> Route:
    """With no structure to use, a small matrix is formed whole, and a large one is iterated on."""
    if request.method == "cholesky":  # and there is no pattern, or another route had taken it
        subject = "With no known sparsity pattern, the Cholesky factorisation"
        remedy = 'Use method="iterative".'
        require_memory(4 * operator.shape[0] ** 2, operator.dtype, subject, remedy)
        return Small(operator)
    if _is_small(operator, request):
        return Small(operator)
    if question is Question.VARIANCES:
        return choose(operator, Question.DRAW, request)
    if question is Question.DRAW and not Iterative.can_draw(operator):
        return RootFree(operator)
    return Iterative(operator)


def _is_small(operator: Operator, request: Request) -> bool:
    return request.method == "auto" and Small.holds(operator)
