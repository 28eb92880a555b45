"""The route for a sparse matrix that is cheap to factorise."""

from __future__ import annotations

import numpy as np
from jax import Array

from jaxgmrf._pytree import is_traced, knows, outline, pytree, static
from jaxgmrf._records import Estimate
from jaxgmrf.cholesky.cost import entries_and_colours
from jaxgmrf.cholesky.factor import SparseFactor, bare, plan_for
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.operators import patterns
from jaxgmrf.operators.algebra import Gram, terms_of, unscaled
from jaxgmrf.operators.base import Operator, with_parts_changed
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.facts import spectrum_of
from jaxgmrf.operators.function import holds_function
from jaxgmrf.operators.patterns import DiagonalPattern, Pattern
from jaxgmrf.operators.subspace import NullSpace, unrestricted
from jaxgmrf.routes import costs
from jaxgmrf.routes.base import Route, exact_variances
from jaxgmrf.routes.factorised import Factor, Factorised
from jaxgmrf.routes.implicit import Solves
from jaxgmrf.routes.request import Question, Request
from jaxgmrf.routes.row_forms import row_by_row

#: A design may join the pattern if it multiplies the entries by no more than this.
_MAX_GROWTH = 4
#: Rows that interpolate a few fields have no more entries than this.
_WIDE = 32


@pytree
class Cholesky(Factorised):
    pattern: Pattern = static(kw_only=True)
    #: The number of nodes to pin, for a null space.
    pins: int = static(kw_only=True)
    #: Whether the pattern has no room for the design's rows, so that each takes a solve.
    by_rows: bool = static(kw_only=True)
    batch = BATCH

    @classmethod
    def offer(
        cls, operator: Operator, question: Question, request: Request, more_columns: int = 0
    ) -> Route | None:
        """`more_columns` is how many dense columns the host's factor has beyond the device's."""
        forced, null = request.method == "cholesky", operator._null_space()
        if question is Question.FUNCTION or not (forced or costs.may_factorise(operator, request)):
            return None
        # Constraints on a spectral matrix cost an iteration each, and leave its determinant known.
        constrained = request.structure and knows(spectrum_of, unrestricted(operator))
        if constrained and question is not Question.VARIANCES and null and null.pins is None:
            return None
        if (own := pattern_of_factor(operator, forced or request.exact or request.host)) is None:
            return None
        joint = _with_design(own, request.design)
        route = cls(operator, pattern=joint or own, pins=_count_pins(null), by_rows=joint is None)
        columns = route.pins + (0 if null is None else null.dimension) + more_columns
        rows = request.design.shape[0] if request.design and route.by_rows else 0
        if forced:
            costs.require_factor_fits(operator, route.pattern, columns)
        elif not costs.factor_pays(
            operator, route.pattern, request, columns, rows, _main(operator)
        ):
            return None
        return route

    def _factorise(self, operator: Operator) -> tuple[Factor, Array]:
        return SparseFactor.of(plan_for(self.pattern, operator.dtype), operator, self.pins)

    def variances(self, design: Operator | None) -> Estimate:
        if not self.by_rows:
            return super().variances(design)
        return exact_variances(row_by_row(Solves(self), design), self._faults(), self.name)


def _main(operator: Operator) -> Pattern | None:
    """The pattern of the largest field, if the matrix is that of several with their data."""
    for term in map(unscaled, terms_of(unrestricted(operator))):
        if isinstance(term := unrestricted(term), BlockDiagonal):
            return pattern_of_factor(max(term.blocks, key=lambda block: block.shape[0]))
    return None


def pattern_of_factor(operator: Operator, thorough: bool = False) -> Pattern | None:
    """That of the matrix which a factorisation would read, found with no work on arrays.

    Only if it is `thorough` does it write out the squares that a design's wide rows fill.
    """
    if (found := outline(_pattern_of, operator).pattern) is not None or not thorough:
        return found
    return pattern_of_factor(
        with_parts_changed(operator, Gram, lambda x: _Whole(x.factor) if type(x) is Gram else x)
    )


@pytree
class _Whole(Gram):
    def _pattern(self) -> Pattern | None:
        return self.factor._gram_pattern()


@pytree
class _Found:
    pattern: Pattern | None = static()


def _pattern_of(operator: Operator) -> _Found:
    return _Found(patterns.union(bare(operator)._pattern(), DiagonalPattern(operator.shape[0])))


def _with_design(pattern: Pattern, design: Operator | None) -> Pattern | None:
    """A pattern that also covers that of AᵀA, if one is not much fuller."""
    if design is None:
        return pattern
    if (rows := design._pattern()) is None or holds_function(design):
        return None
    room = _MAX_GROWTH * entries_and_colours(pattern)[0]
    # Each wide row fills a square, which would take long even to write down.
    lengths = np.diff(rows.matrix().indptr).astype(float)
    if np.sum(lengths[lengths > _WIDE] ** 2) > room:
        return None
    joint = patterns.union(pattern, Gram(design)._pattern())
    return joint if joint and entries_and_colours(joint)[0] <= room else None


def _count_pins(null: NullSpace | None) -> int:
    if null is None or null.pins is None:
        return 0
    # A posterior keeps the pins of flat directions that its data have decided.
    return null.dimension if is_traced(null.pins) else int(np.count_nonzero(np.asarray(null.pins)))
