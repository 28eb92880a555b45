"""The fixed effects' columns, by formulaic."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf.formulas.expressions import Evaluator, blamed
from jaxgmrf.formulas.parsing import code_of, name_of


class FixedEffects:
    """Those of these terms, with the levels and the scalings of the evaluator's data.

    If the family `has_level`, the intercept decides the others' contrasts, but has no column.
    """

    def __init__(self, terms: list[Any], evaluator: Evaluator, has_level: bool) -> None:
        from formulaic import ModelSpec, SimpleFormula

        self._evaluator, self._terms = evaluator, terms
        #: The name of each column, and that of its term.
        self.names: list[str] = []
        self.owners: list[str] = []
        self.matrix = sp.csr_array((len(evaluator.data), 0))
        if terms:
            spec = ModelSpec(SimpleFormula(terms), output="sparse", na_action="ignore")
            found = self._materialised(spec, evaluator.data)
            self._spec = found.model_spec
            owners = [name_of(x.term) for x in self._spec.structure for _ in x.columns]
            self._kept = [k for k, x in enumerate(owners) if not (has_level and x == "Intercept")]
            self.names = [self._spec.column_names[k] for k in self._kept]
            self.owners = [owners[k] for k in self._kept]
            self.matrix = self._checked(found)

    def at(self, frame: Any) -> sp.csr_array:
        """The columns for other rows."""
        if not self._terms:
            return sp.csr_array((len(frame), 0))
        for term in self._terms:
            with blamed(name_of(term)):
                for factor in term.factors:
                    self._require_as_in_data(factor, frame)
        return self._checked(self._materialised(self._spec, frame))

    def levels(self, factor: Any) -> list | None:
        """None unless the factor is a category."""
        return self._spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")

    def _require_as_in_data(self, factor: Any, frame: Any) -> None:
        """formulaic would give an unknown level the first one's effect."""
        if (levels := self.levels(factor)) is None:
            return
        column = self._evaluator.column(code_of(factor), frame)
        if (unknown := ~np.asarray(column.isin(levels))).any():
            raise ValueError(
                f"row {unknown.argmax()} has the level {column[unknown].tolist()[0]!r}, which "
                f"the data lack: they have {', '.join(map(repr, levels[:12]))}"
                f"{', ...' * (len(levels) > 12)}. To predict new groups, use iid in the formula."
            )

    def _materialised(self, spec: Any, frame: Any) -> Any:
        from formulaic.errors import FormulaicError

        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                return spec.get_model_matrix(frame, context=self._evaluator.context)
        except FormulaicError as error:
            raise ValueError(str(error)) from None

    def _checked(self, found: Any) -> sp.csr_array:
        entries = sp.coo_array(sp.csc_array(found.__wrapped__)[:, self._kept]).astype(float)
        if (bad := ~np.isfinite(entries.data)).any():
            row, column = (places[bad.argmax()] for places in entries.coords)
            raise ValueError(
                f"In {self.owners[column]}: it must be finite, but is {entries.data[bad][0]} in "
                f"row {row}. Correct that row, or drop it."
            )
        return entries.tocsr()
