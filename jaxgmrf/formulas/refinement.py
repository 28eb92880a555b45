"""Making a default domain anew, where a fit shows it to be too coarse or too narrow."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

from jaxgmrf.formulas.domains import Layout, diameter
from jaxgmrf.formulas.factors import Factor
from jaxgmrf.formulas.outcome import Outcome
from jaxgmrf.formulas.sharing import columns_of, uses_in
from jaxgmrf.formulas.spatial import Spatial
from jaxgmrf.formulas.terms import Term
from jaxgmrf.results.advice import Finding, findings
from jaxgmrf.results.fit import Fit

#: A range of fewer cells than the first number is biased, and gets the second.
_FEW_CELLS, _ENOUGH_CELLS = 2, 4
_RANGES_OF_BUFFER = 1.3
#: One step makes a spacing at most so many times finer, and is not worth a change below this share.
_FINEST, _LEAST_CHANGE = 3, 0.1


def refined(
    outcomes: Sequence[Outcome], fit: Fit, values: Mapping[str, Any]
) -> dict[str, tuple[Factor, ...]]:
    """By their names, new factors for the terms that need them and can afford them.

    `values` are the fit's.
    """
    uses = uses_in(outcomes)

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
        points = factor.points(columns_of(uses[term.name], term.factors.index(factor)))
        return dataclasses.replace(factor, layout=new, domain=new.domain(points))

    terms = [own[0][1] for own in uses.values()]
    pairs = ((term, term.with_factors(functools.partial(remade, term))) for term in terms)
    return {old.name: new.factors for old, new in pairs if new is not old}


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
