"""Making a default domain anew, where a fit shows it to be too coarse or too narrow."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from jaxgmrf.formulas.domains import Layout, diameter
from jaxgmrf.formulas.factors import Factor
from jaxgmrf.formulas.predictor import Predictor
from jaxgmrf.formulas.spatial import Spatial
from jaxgmrf.formulas.terms import Term
from jaxgmrf.results.advice import Finding, findings
from jaxgmrf.results.fit import Fit

#: A range of fewer cells than the first number is biased, and gets the second.
_FEW_CELLS, _ENOUGH_CELLS = 2, 4
_RANGES_OF_BUFFER = 1.3
#: One step makes a spacing at most so many times finer, and is not worth a change below this share.
_FINEST, _LEAST_CHANGE = 3, 0.1


def refined(predictor: Predictor, fit: Fit, values: Mapping[str, Any]) -> Predictor | None:
    """None if its domains will do, or no better ones are affordable. `values` are the fit's."""
    read = predictor.reader()

    @functools.cache
    def advice() -> list[Finding]:
        if not fit.advice:
            return []
        return findings(fit.model, fit.y, fit._latent().components[0].gaussian.noise_sd)

    def remade(term: Term, factor: Factor) -> Factor:
        if not isinstance(factor, Spatial) or (old := factor.layout) is None:
            return factor
        reach = float(values[name := term.full_name(factor, "range")])
        if not float(fit.stderr.get(name, 0)) < 2 * reach:  # the data hardly show this field
            return factor
        own = [found for found in advice() if found.field in (None, term.name)]
        wanted = _wanted(old, reach, diameter(factor.box), own)
        new = old.changed(*wanted, factor.domain.ndim, term.size // factor.domain.size)
        if max(old.spacing / new.spacing, new.buffer / old.buffer) < 1 + _LEAST_CHANGE:
            return factor
        points = factor.points(list(map(read, factor.arguments)))
        return dataclasses.replace(factor, layout=new, domain=new.domain(points))

    terms = tuple(term.with_factors(functools.partial(remade, term)) for term in predictor.terms)
    return None if terms == predictor.terms else predictor.but(terms=terms)


def _wanted(old: Layout, reach: float, width: float, advice: list[Finding]) -> tuple[float, float]:
    """The spacing and the buffer for a field of this range, among data so wide."""
    spacing = min([old.spacing, *(0.85 * found.spacing for found in advice)])
    is_off_nodes = old.steps is None or old.spacing > 1.5 * max(old.steps)
    if is_off_nodes and reach < _FEW_CELLS * old.spacing:
        spacing = min(spacing, reach / _ENOUGH_CELLS)
    buffer = min(_RANGES_OF_BUFFER * reach, 3 * width)
    if any(found.is_narrow for found in advice):
        buffer = max(buffer, 1.5 * old.buffer)
    else:  # a buffer of much more than the range is given up, to pay for finer nodes
        buffer = min(max(buffer, old.buffer / 2), old.buffer)
    return max(spacing, old.spacing / _FINEST), buffer
