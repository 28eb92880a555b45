"""The rows of several predictors, one below another, over all of a model's fields and columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import scipy.sparse as sp

from jaxgmrf._host import precomputed, xp
from jaxgmrf.formulas.predictor import Block, Predictor
from jaxgmrf.formulas.terms import Term
from jaxgmrf.inputs.columns import is_large
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Diagonal, Zero
from jaxgmrf.operators.entries import to_scipy


class Stacking:
    """For a model with these terms and predictors. All that no parameter moves is made once."""

    def __init__(
        self, terms: Mapping[str, Term], predictors: Sequence[Predictor], blocks: Sequence[Block]
    ) -> None:
        self._terms, self._blocks = terms, blocks
        self._counts = [block.columns.shape[0] for block in blocks]
        self._designs = {name: self._stacked(name) for name in terms}

        def columns(block: Block, owner: Predictor) -> sp.csr_array:
            if block.predictor.prefix == owner.prefix:
                return block.columns
            return sp.csr_array((block.columns.shape[0], len(owner.coefficient_names)))

        owners = [predictor for predictor in predictors if not predictor.is_parametric]
        X = sp.vstack([sp.hstack([columns(x, y) for y in owners]) for x in blocks], "csr")
        self._covariates = None if not X.shape[1] else X if is_large(X.shape) else X.toarray()

    def _stacked(self, name: str) -> Operator | None:
        parts = [block.fields.get(name) for block in self._blocks]
        if len(parts) == 1 or not any(parts):
            return parts[0]
        width = next(filter(None, parts)).shape[1]
        pairs = zip(parts, self._counts, strict=True)
        entries = [to_scipy(A, name) if A else sp.csr_array((count, width)) for A, count in pairs]
        return as_operator(sp.vstack(entries, "csr"))

    def _design(self, term: Term, values: Mapping[str, Any]) -> Operator:
        if (design := self._designs[term.name]) is None:
            return Zero((sum(self._counts), term.size))
        names = [block.predictor.loading_of(term.name) for block in self._blocks]
        if any(names):
            loadings = one_after_another([values[x] if x else 1.0 for x in names], self._counts)
            design = Diagonal(loadings, sum(self._counts)) @ design
        return design if (lift := term.lift(values)) is None else design @ lift

    def at(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that describe the rows to `predict`, for these parameters."""
        designs = {name: self._design(term, values) for name, term in self._terms.items()}
        known = [block.known(values) for block in self._blocks]
        offset = None
        if any(x is not None for x in known):
            offset = one_after_another([0.0 if x is None else x for x in known], self._counts)
        A = one_or_several(designs) or Zero((sum(self._counts), 1))
        return {"A_new": A, "covariates": self._covariates, "offset": offset}


def one_or_several(parts: dict[str, Any]) -> Any:
    """A lone field keeps its own quick routes. None if there is no field."""
    return parts if len(parts) > 1 else next(iter(parts.values()), None)


def one_after_another(parts: list[Any], counts: Sequence[int]) -> Any:
    """A number or a vector for each run of so many rows, as one vector."""
    shapes = [(count,) for count in counts]
    return precomputed(lambda x: xp.concatenate(list(map(xp.broadcast_to, x, shapes))), parts)
