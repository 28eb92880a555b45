"""The rows at which a term's effect is shown."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf.formulas.expressions import shown
from jaxgmrf.formulas.new_rows import NewRows
from jaxgmrf.formulas.terms import Term

if TYPE_CHECKING:
    from jaxgmrf.formulas.model import Formula

#: A fixed effect is shown at no more than so many of the data's values.
_MOST_VALUES = 200


def effect_rows(
    formula: Formula, index: int, key: str, name: str, table: Any
) -> tuple[NewRows, Any]:
    """For a term in one outcome's predictor. Also a table of the term's arguments."""
    import pandas as pd

    predictor = formula._outcomes[index].predictors[key]
    term = next((term for term in predictor.terms if term.name == name), None)
    if term is None:
        columns = predictor.columns_of(predictor.expressions[name])
        table = _some_values(predictor.evaluator.data[columns]) if table is None else table
        frame = predictor.frame_of(table, {name: predictor.expressions[name]})
        return NewRows.of(formula, index, table, [key], {key: [name]}), frame[columns]
    arguments = [text for factor in term.factors for text in factor.arguments]
    if table is None:
        values = _crossed(term)
    else:
        given = predictor.reader(predictor.frame_of(table, {name: arguments}))
        values = {text: given(text) for text in arguments}
    places = pd.DataFrame({shown(text): column for text, column in values.items()})

    def read(text: str) -> Any:
        return places[shown(text)] if text in values else pd.Series(np.ones(len(places)))

    formula, own = formula._extended(index, key, read, [name]), predictor.reader()
    outcome, fixed = (
        formula._outcomes[index],
        sp.csr_array((len(places), len(predictor.fixed.names))),
    )
    rows = NewRows(
        formula, outcome, {key: outcome.predictors[key].block(read, fixed, [name])}, read
    )
    for text in arguments:  # factors count dates in days
        if own(text).dtype.kind == "M" and places[shown(text)].dtype.kind == "f":
            places[shown(text)] = pd.to_datetime(places[shown(text)], unit="D").dt.round("ms")
    return rows, places


def _some_values(columns: Any) -> Any:
    if not columns.shape[1]:
        return columns[:1]
    distinct = columns.drop_duplicates().sort_values(list(columns))
    if any(dtype.kind != "f" for dtype in distinct.dtypes):
        return distinct
    return distinct.iloc[
        np.unique(np.linspace(0, len(distinct) - 1, _MOST_VALUES).round().astype(int))
    ]


def _crossed(term: Term) -> dict[str, np.ndarray]:
    """Every combination of the factors' own examples."""
    examples = [factor.examples() for factor in term.factors]
    counts = [len(own[0]) for own in examples]
    picks = np.unravel_index(np.arange(math.prod(counts)), counts)
    return {
        text: values[rows]
        for factor, own, rows in zip(term.factors, examples, picks, strict=True)
        for text, values in zip(factor.arguments, own, strict=True)
    }
