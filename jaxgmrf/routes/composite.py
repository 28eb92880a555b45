"""The route for a multiple, a product, a Kronecker product or the blocks of other matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.operators.algebra import Gram, Kronecker, Product, Scaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal, Separable
from jaxgmrf.operators.congruence import Congruence, Rescaled
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import inverse_of
from jaxgmrf.operators.structured import Factored
from jaxgmrf.operators.subspace import Intrinsic, rank_of
from jaxgmrf.powers.fractional import Fractional
from jaxgmrf.routes.base import Part, Route
from jaxgmrf.routes.implicit import Implicit
from jaxgmrf.routes.request import Question


class Piece(NamedTuple):
    """A matrix, and the fields of its `Part`."""

    operator: Operator
    power: int = 1
    squared: bool = False
    exponent: Array | None = None


class _Split(NamedTuple):
    pieces: Sequence[Piece]
    #: Makes the inverse from those of the pieces, where they give it.
    invert: Callable[..., Operator] | None


@pytree
class Composite(Implicit):
    operator: Operator
    routes: tuple[Route, ...]
    batch = BATCH

    @property
    def name(self) -> str:
        return " + ".join(dict.fromkeys(route.name for route in self.routes))

    def _split(self) -> _Split:
        split = split_of(self.operator)
        assert split is not None
        return split

    def inner(self) -> tuple[Route, ...]:
        return self.routes

    def ready(self, question: Question) -> Route:
        return self._with(routes=tuple(route.ready(question) for route in self.routes))

    def moved(self, operator: Operator) -> Route:
        pairs = zip(self.routes, self._with(operator=operator)._split().pieces, strict=True)
        return type(self)(operator, tuple(route.moved(piece.operator) for route, piece in pairs))

    def inverse(self) -> Operator:
        invert = self._split().invert
        assert invert is not None
        return invert(*(route.inverse() for route in self.routes))

    def parts(self) -> list[Part]:
        found = []
        for route, (_, power, squared, exponent) in zip(self.routes, self._split()[0], strict=True):
            own = route.parts() if exponent is None else [Part(route, exponent=exponent)]
            found += [p._replace(power=p.power * power, squared=p.squared or squared) for p in own]
        return found


@pytree
class Reciprocal(Composite):
    """The determinant of a precision that is given by its covariance, from the route of that."""

    def _split(self) -> _Split:
        return _Split([Piece(inverse_of(self.operator), -1)], None)


def blocks_of(operator: Operator) -> tuple[Operator, ...] | None:
    """The precisions of independent fields that were joined."""
    joint = operator.base if isinstance(operator, Intrinsic) else operator
    return joint.blocks if isinstance(joint, BlockDiagonal) else None


def split_of(operator: Operator) -> _Split | None:
    """The pieces whose determinants give the matrix's, if it has any."""
    size = operator.shape[0]
    if (blocks := blocks_of(operator)) is not None:
        return _Split(list(map(Piece, blocks)), lambda *inverses: BlockDiagonal(inverses))
    match operator:
        case Scaled(scale, base):
            pieces = [Piece(Diagonal(scale, rank_of(operator))), Piece(base)]
            return _Split(pieces, lambda _, inverse: Scaled(1 / scale, inverse))
        case Factored() | Rescaled():
            return _Split([Piece(operator._plain())], lambda inverse: inverse)
        case Fractional(mass):
            power = Piece(operator.normalised, exponent=operator.exponent)
            return _Split([Piece(Diagonal(mass, size)), power], None)
        case Congruence(design, inner) if _is_symmetric_product(design):
            pieces = [Piece(design, 2, True), Piece(inner)]
            return _Split(pieces, lambda outer, middle: Congruence(outer.T, middle))
        case Gram(factor) if _is_symmetric_product(factor):
            return _Split([Piece(factor, 2, True)], lambda inverse: Gram(inverse.T))
        case Product(factors) if _is_symmetric_product(operator):
            return _Split(list(map(Piece, factors)), lambda *inverses: Product(inverses[::-1]))
        case Kronecker(outer, inner) if operator.has_square_factors:
            return _Split([Piece(outer, rank_of(inner)), Piece(inner, rank_of(outer))], Kronecker)
        case Intrinsic(Separable() as product):
            return split_of(product)
    return None


def _is_symmetric_product(operator: Operator) -> bool:
    """Whether its factors are symmetric, as every route needs them to be."""
    if isinstance(operator, Product):
        return all(map(_is_symmetric_product, operator.factors))
    if isinstance(operator, Scaled):
        return _is_symmetric_product(operator.base)
    return operator._is_symmetric() and operator._null_space() is None
