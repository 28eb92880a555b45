"""The right side of a formula, with its data: the designs of η, for those rows or for others."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxgmrf.formulas.expressions import Evaluator, blamed, names_in, suggestion
from jaxgmrf.formulas.fixed import FixedEffects
from jaxgmrf.formulas.parsing import code_of, name_of, parsed
from jaxgmrf.formulas.tables import Rows, as_floats, column_names, in_order, require_whole
from jaxgmrf.formulas.terms import Read, Term
from jaxgmrf.inputs.columns import is_large
from jaxgmrf.operators.elementary import Zero


class Designs(NamedTuple):
    """The arguments that describe some rows to a model or to a prediction."""

    A: Any
    covariates: Any
    offset: np.ndarray | None


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    text: str
    rows: Rows
    #: What the expressions read from outside the table.
    context: dict[str, Any]
    terms: tuple[Term, ...] = ()
    #: The names of the terms' `lines` that are fixed effects, since no other column has them.
    lines: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def but(self, **changes: Any) -> Predictor:
        """With other terms or lines, and the work on its data kept."""
        other = dataclasses.replace(self, **changes)
        vars(other).update({k: vars(self)[k] for k in ("evaluator", "fixed") if k in vars(self)})
        return other

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.rows.frame(), self.context)

    @functools.cached_property
    def fixed(self) -> FixedEffects:
        return FixedEffects(parsed(self.text).fixed, self.evaluator)

    @property
    def expressions(self) -> dict[str, list[str]]:
        """By the name of every term, fixed or not, what it reads from each row."""
        own = parsed(self.text)
        fixed = {name_of(term): list(map(code_of, term.factors)) for term in own.fixed}
        offsets = {name: [text] for name, text in own.offsets.items()}
        return fixed | offsets | {term.name: term.expressions for term in self.terms}

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return (*self.fixed.names, *self.lines)

    def columns_of(self, expressions: Iterable[str]) -> list[str]:
        return [
            name for name in names_in(expressions, functions=False) if name in self.rows.columns
        ]

    def reader(self, frame: Any = None) -> Read:
        frame = self.evaluator.data if frame is None else frame
        return functools.cache(lambda text: self.evaluator.column(text, frame))

    def in_order(self, table: Any) -> Any:
        return in_order(table, self.columns_of([parsed(self.text).response]))

    def frame_of(self, table: Any, needs: dict[str, list[str]], gaps: Collection[str] = ()) -> Any:
        """A table's rows, with the columns that these terms read. Others have a stand-in."""
        if isinstance(table, Rows):
            return table.frame()
        known, wanted = column_names(table), {k: self.columns_of(x) for k, x in needs.items()}
        for term, names in wanted.items():
            if lacking := [name for name in names if name not in known]:
                raise ValueError(
                    f"The table lacks the column {lacking[0]!r}, which {term} needs. "
                    f"{suggestion(lacking[0], known)} Add it, or leave the term out with terms=."
                )
        needed = dict.fromkeys(name for names in wanted.values() for name in names)
        frame = Rows.of(self.in_order(table), needed).frame()
        for term, names in wanted.items():
            with blamed(term):
                require_whole(frame, () if term in gaps else names)
        first = self.evaluator.data.iloc[np.zeros(len(frame), int)].reset_index(drop=True)
        return first.assign(**{name: frame[name] for name in frame})

    def extended(self, read: Read, chosen: Collection[str]) -> Predictor:
        """With nodes for the groups and the times of other rows; itself if it has them all."""
        terms = tuple(
            term.with_factors(lambda x: x.extended(list(map(read, x.arguments))))
            if term.name in chosen
            else term
            for term in self.terms
        )
        return self if terms == self.terms else self.but(terms=terms)

    @functools.cached_property
    def own_designs(self) -> Designs:
        return self.designs(self.reader(), self.fixed.matrix, self.expressions)

    def designs(self, read: Read, fixed: sp.csr_array, chosen: Collection[str]) -> Designs:
        """For the rows that have these `fixed` columns. Terms that are not `chosen` are zero."""
        count, fields, offsets = fixed.shape[0], dict[str, Any](), []
        lines = dict.fromkeys(self.lines, np.zeros(count))
        for term in self.terms:
            fields[term.name] = Zero((count, term.size))
            if term.name in chosen:
                with blamed(term.text):
                    fields[term.name] = term.design(read)
                    lines |= {k: line for k, line in term.lines(read).items() if k in lines}
        for name, text in parsed(self.text).offsets.items():
            with blamed(name):
                offsets += [as_floats(read(text))] if name in chosen else []
        kept = np.array([owner in chosen for owner in self.fixed.owners], float)
        X = sp.hstack([fixed * kept, *(sp.csr_array(x[:, None]) for x in lines.values())], "csr")
        return Designs(
            self.joined(fields, lambda: Zero((count, 1))),
            None if not X.shape[1] else X if is_large(X.shape) else X.toarray(),
            np.sum(offsets, axis=0) if offsets else None,
        )

    @staticmethod
    def joined(parts: dict[str, Any], stand_in: Any) -> Any:
        """A lone field keeps its own quick routes. With none, a model has one that no row sees."""
        return parts if len(parts) > 1 else next(iter(parts.values())) if parts else stand_in()
