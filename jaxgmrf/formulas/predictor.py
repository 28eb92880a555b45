"""The right side of a formula, with its data: the designs of η, for those rows or for others."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxgmrf._host import precomputed, xp
from jaxgmrf.formulas.expressions import Evaluator, blamed, names_in, suggestion
from jaxgmrf.formulas.fixed import FixedEffects
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.formulas.parsing import code_of, name_of, parsed
from jaxgmrf.formulas.tables import Rows, as_floats, column_names, in_order, require_whole
from jaxgmrf.formulas.terms import Read, Term
from jaxgmrf.operators.base import Operator


class Block(NamedTuple):
    """A predictor in some rows."""

    predictor: Predictor
    #: The designs of the terms that are wanted, the columns of its coefficients, and any offset.
    fields: dict[str, Operator]
    columns: sp.csr_array
    offset: np.ndarray | None

    def known(self, values: Mapping[str, Any]) -> Any:
        """The part of η that the parameters decide, if there is one."""
        if not self.predictor.is_parametric:
            return self.offset
        X, offset = self.columns.toarray(), 0 if self.offset is None else self.offset
        given = [np.zeros(()), *(values[name] for name in self.predictor.coefficient_names)]
        return precomputed(lambda x: offset + xp.sum(X * xp.stack(x)[1:], axis=1), given)

    def slopes(self, parameters: Mapping[str, Parameter]) -> tuple[list[str], np.ndarray]:
        """The free parameters that `known` depends on, and its slope in each for each row."""
        names = self.predictor.coefficient_names
        tied = [x if isinstance(x := parameters[name].prior, str) else name for name in names]
        free = [name for name in dict.fromkeys(tied) if parameters[name].is_free]
        picks = np.reshape([[x == name for name in free] for x in tied], (len(tied), len(free)))
        return free, self.columns @ picks.astype(float)


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    text: str
    rows: Rows
    #: What the expressions read from outside the table.
    context: dict[str, Any]
    terms: tuple[Term, ...] = ()
    #: The names of the terms' `lines` that are fixed effects, since no other column has them.
    lines: tuple[str, ...] = ()
    #: What its names start with, among those of a model's other predictors.
    prefix: str = ""
    #: The names of the terms whose field is another predictor's, and has a loading here.
    loaded: tuple[str, ...] = ()
    #: Whether the family's own parameters take the intercept's place.
    has_level: bool = False
    #: Whether its coefficients are parameters, and are not integrated out with the fields.
    is_parametric: bool = False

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
        return FixedEffects(parsed(self.text).fixed, self.evaluator, self.has_level)

    @property
    def fixed_expressions(self) -> dict[str, list[str]]:
        """By the name of each fixed effect and each offset, what it reads from each row."""
        own = parsed(self.text)
        fixed = {name_of(term): list(map(code_of, term.factors)) for term in own.fixed}
        offsets = {name: [text] for name, text in own.offsets.items()}
        return {self.prefix + name: own for name, own in (fixed | offsets).items()}

    @property
    def expressions(self) -> dict[str, list[str]]:
        """Likewise for every term, fixed or not."""
        return self.fixed_expressions | {term.name: term.expressions for term in self.terms}

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        lines = (line.removeprefix(self.prefix) for line in self.lines)
        return tuple(self.prefix + name for name in (*self.fixed.names, *lines))

    def loading_of(self, term: str) -> str | None:
        """The name of that parameter, if the term has one here."""
        return f"{self.prefix}{term}.loading" if term in self.loaded else None

    @property
    def loadings(self) -> dict[str, Any]:
        return {term: self.loading_of(term) for term in self.loaded}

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

    @functools.cached_property
    def own_block(self) -> Block:
        return self.block(self.reader(), self.fixed.matrix, self.expressions)

    def block(self, read: Read, fixed: sp.csr_array, chosen: Collection[str]) -> Block:
        """For the rows that have these `fixed` columns. Terms that are not `chosen` are zero."""
        fields, offsets = {}, []
        lines = dict.fromkeys(self.lines, np.zeros(fixed.shape[0]))
        for term in (term for term in self.terms if term.name in chosen):
            with blamed(term.text):
                fields[term.name] = term.design(read)
                lines |= {k: line for k, line in term.lines(read).items() if k in lines}
        for name, text in parsed(self.text).offsets.items():
            with blamed(name):
                offsets += [as_floats(read(text))] if self.prefix + name in chosen else []
        kept = np.array([self.prefix + owner in chosen for owner in self.fixed.owners], float)
        X = sp.hstack([fixed * kept, *(sp.csr_array(x[:, None]) for x in lines.values())], "csr")
        return Block(self, fields, X, np.sum(offsets, axis=0) if offsets else None)
