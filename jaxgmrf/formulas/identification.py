"""Models whose data cannot decide a part of them, whatever the responses are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgmrf._checks import warn
from jaxgmrf.formulas.factors import Groups
from jaxgmrf.formulas.outcome import Outcome
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.formulas.sharing import Use, uses_in
from jaxgmrf.operators.entries import to_scipy


def require_identified(
    outcomes: Sequence[Outcome], parameters: Mapping[str, Parameter], has_prior: bool
) -> None:
    """A parameter that the user has fixed, tied or given a prior needs no data."""
    seen = {x.prefix: ~np.isnan(own.y) for own in outcomes for x in own.predictors.values()}
    for outcome in outcomes:
        if outcome.family.name == "occupancy":
            _require_visits(outcome, has_prior)
    for uses in uses_in(outcomes).values():
        if uses[0][1].covarying:
            _require_each_outcome(uses, seen, parameters)
        if len(uses) > 1:
            _require_overlap(uses, seen, parameters)


def checked_sites(outcome: Outcome, frame: Any = None) -> Any:
    """Each visit's site, in the data or in new rows. Its visits must agree on its occupancy."""
    predictor = outcome.predictors["occupancy"]
    data = predictor.evaluator.data if frame is None else frame
    sites = predictor.reader(frame)(outcome.family.columns["site"])
    for name in predictor.columns_of(x for own in predictor.expressions.values() for x in own):
        if (counts := data[name].groupby(sites, observed=True).nunique()).max() > 1:
            raise ValueError(
                f"The column {name!r} differs between the visits to the site "
                f"{counts.index.tolist()[counts.argmax()]!r}, whose occupancy cannot. Move it to "
                "the detection's formula, or take each site in each season as a site of its own."
            )
    return sites


def _require_visits(outcome: Outcome, has_prior: bool) -> None:
    if checked_sites(outcome)[~np.isnan(outcome.y)].is_unique:
        cause = (
            "No site has more than one visit, so the data cannot identify occupancy apart from "
            "detection."
        )
        if not has_prior:
            raise ValueError(f"{cause} Add repeated visits, or fit their product as a binomial.")
        warn(f"{cause} The coefficients' prior decides how they are shared out.")


def _require_each_outcome(
    uses: list[Use], seen: Mapping[str, np.ndarray], parameters: Mapping[str, Parameter]
) -> None:
    term, factor = uses[0][1], uses[0][1].covarying
    assert factor is not None
    counts = sum(
        to_scipy(factor.design(list(map(x.reader(), own.factors[0].arguments))), "A").T
        @ seen[x.prefix]
        for x, own in uses
    )
    for level in factor.levels[counts == 0].tolist():
        starts = f"{term.name}.sigma[{level}]", f"{term.name}.loading[{level},"
        if any(own.is_default for name, own in parameters.items() if name.startswith(starts)):
            raise ValueError(
                f"In {term.text}: the outcome {level!r} has no observed response, so the data "
                "cannot identify its sd or its loadings. Drop its rows, or fix those in priors."
            )


def _require_overlap(
    uses: list[Use], seen: Mapping[str, np.ndarray], parameters: Mapping[str, Parameter]
) -> None:
    """Independent levels tie two predictors only if both see some of them."""
    term = uses[0][1]
    designs = [(x, abs(to_scipy(x.own_block.fields[term.name], "A"))) for x, _ in uses]
    touched = [
        (A.T @ seen[x.prefix] > 0).reshape([-1, *(y.size for y in term.factors[1:])])
        for x, A in designs
    ]
    joined = tuple(k for k, factor in enumerate(term.factors) if type(factor) is not Groups)
    touched = [nodes.any(axis=joined) for nodes in touched]
    for index, (predictor, _) in enumerate(uses):
        name, others = predictor.loading_of(term.name), touched[:index] + touched[index + 1 :]
        if name and parameters[name].is_default and not np.any(touched[index] & np.any(others, 0)):
            raise ValueError(
                f"The data cannot identify {name}, since no level of {term.text} is observed both "
                "there and in another formula. Rename one term, or fix the loading in priors."
            )
