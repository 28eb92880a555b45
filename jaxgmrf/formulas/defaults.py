"""The starts and the priors of all an outcome's parameters."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxgmrf.formulas.expressions import blamed
from jaxgmrf.formulas.families import least_squares
from jaxgmrf.formulas.outcome import Outcome
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.formulas.predictor import Block
from jaxgmrf.formulas.sharing import merged
from jaxgmrf.inputs.columns import independence

#: The prior sd of what one coefficient adds to a log dispersion, over its column's own spread.
_LOG_DISPERSION = 3.0


def with_defaults(outcome: Outcome) -> tuple[Outcome, dict[str, Parameter]]:
    """Also the outcome, once its family knows the units of the response."""
    family, y, first = outcome.family, outcome.y, outcome.first.own_block

    def spread(rows: Any) -> float:
        offset = None if first.offset is None else first.offset[rows]
        return family.spread(y[rows], first.columns[rows], offset)

    found = family.parameters(y, whole := spread(slice(None)), len(outcome.first.terms))
    for predictor in outcome.predictors.values():
        if predictor.is_parametric:
            found |= _coefficients(predictor.own_block, np.log(found.pop("dispersion").start))
        own, read = spread if predictor is outcome.first else lambda _: 1.0, predictor.reader()
        share = (1 + len(predictor.terms)) ** -0.5 / (1 + predictor.is_parametric)
        for term in predictor.terms:
            with blamed(term.text):
                more = term.parameters(read, own, share)
            loading = predictor.loading_of(term.name)
            found = merged(found, more, {term.name: loading} if loading else {})
    return dataclasses.replace(outcome, family=family._replace(unit=whole)), found


def _coefficients(block: Block, level: float) -> dict[str, Parameter]:
    """Those of a dispersion's formula, which start as near to this level as they can."""
    X, names = block.columns, block.predictor.coefficient_names
    if not names:
        return {}
    if independence(X) < 1e-7:
        raise ValueError(f"The dispersion's columns {list(names)} are collinear. Drop one.")
    starts = least_squares(
        X, np.full(X.shape[0], level) - (0 if block.offset is None else block.offset)
    )
    means, squares = X.mean(axis=0), (X * X).mean(axis=0)
    sds = np.sqrt(np.maximum(squares - means**2, 0))
    is_level = sds < 1e-6 * abs(means)
    # A column that is far from zero moves the intercept along with its own coefficient.
    reach = np.sqrt(1 + np.sum((means[~is_level] / sds[~is_level]) ** 2))
    widths = _LOG_DISPERSION * np.where(is_level, reach, 1) / np.where(is_level, abs(means), sds)
    parts = zip(names, starts.tolist(), widths.tolist(), strict=True)
    return {name: Parameter(start, ("Normal", start, width)) for name, start, width in parts}
