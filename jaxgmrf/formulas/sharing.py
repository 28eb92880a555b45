"""Terms of one name in several predictors, which are one field. Each later use has a loading."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxgmrf.formulas.expressions import blamed
from jaxgmrf.formulas.factors import Columns, Factor
from jaxgmrf.formulas.outcome import Outcome
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.formulas.predictor import Predictor
from jaxgmrf.formulas.series import Smooth
from jaxgmrf.formulas.terms import Term

#: The attributes in which the factors of one field must agree.
_OPTIONS = "verb", "scaled", "order", "period", "cyclic", "alpha", "anisotropic", "rank", "graph"

Use = tuple[Predictor, Term]


def uses_in(outcomes: Sequence[Outcome]) -> dict[str, list[Use]]:
    """By its name, each use of a term. The first one defines the field."""
    found: dict[str, list[Use]] = {}
    for predictor in (x for outcome in outcomes for x in outcome.predictors.values()):
        for term in predictor.terms:
            found.setdefault(term.name, []).append((predictor, term))
    return found


def columns_of(uses: Sequence[Use], index: int) -> Columns:
    """The arguments of a term's factor, in the rows of all its uses."""
    import pandas as pd

    each = [list(map(own.reader(), term.factors[index].arguments)) for own, term in uses]
    for columns in zip(*each, strict=True):
        firsts = [column.iloc[:1].tolist()[0] for column in columns]
        if len({(isinstance(x, str), isinstance(x, numbers.Real)) for x in firsts}) > 1:
            raise TypeError(
                f"the uses of this field have values of different types in {columns[0].name}, such "
                f"as {' and '.join(map(repr, firsts))}. Give them the same type."
            )
    return [pd.concat(x, ignore_index=True).rename(x[0].name) for x in zip(*each, strict=True)]


def with_factors(
    outcomes: Sequence[Outcome], changes: Mapping[str, Sequence[Factor]]
) -> tuple[Outcome, ...]:
    """With other factors for the terms of these names. Each use keeps its own arguments."""

    def changed(term: Term) -> Term:
        pairs = zip(changes.get(term.name, term.factors), term.factors, strict=True)
        factors = (dataclasses.replace(new, arguments=old.arguments) for new, old in pairs)
        return dataclasses.replace(term, factors=tuple(factors)) if term.name in changes else term

    def in_outcome(outcome: Outcome) -> Outcome:
        own = {
            key: x.but(terms=tuple(map(changed, x.terms))) for key, x in outcome.predictors.items()
        }
        return dataclasses.replace(outcome, predictors=own)

    return tuple(map(in_outcome, outcomes) if changes else outcomes)


def shared(outcomes: Sequence[Outcome]) -> tuple[Outcome, ...]:
    """With one set of nodes for the terms of each name, and with their loadings."""
    uses, changes = uses_in(outcomes), {}
    for predictor in (x for outcome in outcomes for x in outcome.predictors.values()):
        if taken := [name for name in predictor.fixed_expressions if name in uses]:
            raise ValueError(
                f"{uses[taken[0]][0][1].text} has the name of a fixed effect. Give it another."
            )
    for name, own in ((name, own) for name, own in uses.items() if len(own) > 1):
        (_, first), *others = own
        for _, other in others:
            _require_alike(first, other)
        with blamed(first.text):
            changes[name] = [
                factor.including(columns_of(own, k), [term.factors[k] for _, term in others])
                for k, factor in enumerate(first.factors)
            ]

    def with_loadings(predictor: Predictor) -> Predictor:
        names = (term.name for term in predictor.terms)
        return predictor.but(
            loaded=tuple(x for x in names if uses[x][0][0].prefix != predictor.prefix)
        )

    return tuple(
        dataclasses.replace(x, predictors={k: with_loadings(y) for k, y in x.predictors.items()})
        for x in with_factors(outcomes, changes)
    )


def _require_alike(first: Term, other: Term) -> None:
    start = f"{first.text} and {other.text} have one name, which makes them one field, but they"
    if list(map(_outline, first.factors)) != list(map(_outline, other.factors)):
        raise ValueError(
            f"{start} differ in their kind or their options. Make them alike, or rename one."
        )
    ours, theirs = ([x for own in term.factors for x in own.arguments] for term in (first, other))
    if any(x != y and y in ours for x, y in zip(ours, theirs, strict=True)):
        raise ValueError(f"{start} have their columns in different orders. Write them in the same.")


def _outline(factor: Factor) -> list:
    found = [len(factor.arguments), *(getattr(factor, name, None) for name in _OPTIONS)]
    if isinstance(factor, Smooth):
        found += [factor.size, factor.cyclic and f"{factor.high - factor.low:.9g}"]
    # A walk's origin is not the user's choice, but follows from the other terms.
    return [*found, factor.verb == "ar1" and getattr(factor, "origin", None) is None]


def _is_same(a: Parameter, b: Parameter) -> bool:
    pairs = zip(jax.tree.leaves(a.prior), jax.tree.leaves(b.prior), strict=False)
    return a.described() == b.described() and all(np.array_equal(x, y) for x, y in pairs)


def merged(
    known: dict[str, Parameter], more: Mapping[str, Parameter], loadings: Mapping[str, str]
) -> dict[str, Parameter]:
    """Both sets. `loadings` names one for each term that is in both, whose first defaults stay."""
    found = dict(known)
    for name, own in more.items():
        old = found.setdefault(name, own)
        if old.is_default and not own.is_default:
            found[name] = own
        elif not own.is_default and not _is_same(old, own):
            raise ValueError(f"{name} is given two priors, though it is one parameter. Drop one.")
    for term, name in loadings.items():
        sigma = f"{term}.sigma"
        ratio = more[sigma].start / known[sigma].start if sigma in more and sigma in known else 1.0
        # Each sign has a peak of its own. From zero, only the covariance between the two decides.
        found.setdefault(name, Parameter(0.0, ("Normal", 0.0, 3 * ratio)))
    return found
