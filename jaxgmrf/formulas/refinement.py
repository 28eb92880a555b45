"""Making a default domain anew, where a fit shows it to be too coarse or too narrow."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from jaxgmrf.formulas.domains import Layout, diameter
from jaxgmrf.formulas.factors import Factor
from jaxgmrf.formulas.predictor import Predictor
from jaxgmrf.formulas.spatial import Spatial
from jaxgmrf.results.advice import findings
from jaxgmrf.results.fit import Fit

#: A range of fewer cells than the first number is biased, and gets the second.
_FEW_CELLS, _ENOUGH_CELLS = 3, 5
#: One step makes a spacing at most so many times finer, and is not worth a change below this share.
_FINEST, _LEAST_CHANGE = 3, 0.1


def refined(predictor: Predictor, fit: Fit, values: Mapping[str, Any]) -> Predictor | None:
    """None if its domains will do, or no better ones are affordable. `values` are the fit's."""
    spatial = [
        (term, factor)
        for term in predictor.terms
        for factor in term.factors
        if isinstance(factor, Spatial) and factor.layout
    ]
    if not spatial:
        return None
    advice = []
    if fit.advice:
        advice = findings(fit.model, fit.y, fit._latent().components[0].gaussian.noise_sd)
    # Terms that share a domain go on sharing it.
    wanted: dict[int, tuple[float, float, int]] = {}
    for term, factor in spatial:
        assert factor.layout is not None
        spacing, buffer, copies = wanted.get(id(factor.domain), (math.inf, 0.0, 1))
        name = term.full_name(factor, "range")
        reach, layout = float(values[name]), factor.layout
        # A field that the data hardly show has a range that means nothing.
        if float(fit.stderr.get(name, 0)) < 2 * reach:
            is_off_nodes = layout.steps is None or layout.spacing > 1.5 * max(layout.steps)
            if is_off_nodes and reach < _FEW_CELLS * layout.spacing:
                spacing = min(spacing, reach / _ENOUGH_CELLS)
            for found in (x for x in advice if x.field in (None, term.name)):
                spacing = min(spacing, 0.9 * found.spacing)
                if found.is_narrow:
                    buffer = max(
                        buffer, min(1.2 * reach, 3 * diameter(factor.box)), 1.5 * layout.buffer
                    )
        spacing = max(spacing, layout.spacing / _FINEST)
        wanted[id(factor.domain)] = spacing, buffer, max(copies, term.size // factor.domain.size)
    read, made = predictor.reader(), dict[int, tuple[Layout, Any]]()

    def remade(factor: Factor) -> Factor:
        if not isinstance(factor, Spatial) or (old := factor.layout) is None:
            return factor
        if (key := id(factor.domain)) not in made:
            spacing, buffer, copies = wanted[key]
            new = old.changed(spacing, buffer, factor.domain.ndim, copies)
            if max(old.spacing / new.spacing, new.buffer / old.buffer) < 1 + _LEAST_CHANGE:
                return factor
            made[key] = new, new.domain(factor.points(list(map(read, factor.arguments))))
        return dataclasses.replace(factor, layout=made[key][0], domain=made[key][1])

    terms = tuple(term.with_factors(remade) for term in predictor.terms)
    return predictor.but(terms=terms) if made else None
