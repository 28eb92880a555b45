"""The terms that a user means by a full name, a shorter one or a text."""

from __future__ import annotations

from collections.abc import Sequence

from jaxgmrf.formulas.outcome import Outcome
from jaxgmrf.formulas.parameters import matching


def chosen_terms(
    outcome: Outcome, keys: Sequence[str], terms: str | Sequence[str]
) -> dict[str, list[str]]:
    """For the predictor with each key, the full names of its terms among these."""
    aliases = {key: _aliases(outcome, key) for key in keys}
    known = {alias: name for own in aliases.values() for alias, name in own.items()}
    what = "term" if len(outcome.predictors) == 1 else f"term in {' or '.join(keys)} named"
    given = [_alias(x, known, what) for x in ([terms] if isinstance(terms, str) else terms)]
    found = {key: [own[x] for x in given if x in own] for key, own in aliases.items()}
    for key in keys if len(keys) > 1 else ():
        if (own := outcome.predictors[key]).is_parametric:
            found[key] = list(own.expressions)
        elif not found[key]:
            raise ValueError(
                f"The response depends on the predictor {key!r}, but terms= has none of its terms, "
                f"which are {list(own.expressions)}. Add one, or ask for one part=."
            )
    return found


def place_of(outcomes: Sequence[Outcome], only: int | None, term: str) -> tuple[int, str, str]:
    """The outcome and the predictor where a term first stands, and its full name."""
    known: dict[str, tuple[int, str, str]] = {}
    for index in reversed(range(len(outcomes))) if only is None else [only]:
        for key in reversed(outcomes[index].predictors):
            known |= {x: (index, key, name) for x, name in _aliases(outcomes[index], key).items()}
    return known[_alias(term, known, "term")]


def _alias(given: str, known: dict, what: str) -> str:
    return matching("Intercept" if given == "1" else given, known, what)


def _aliases(outcome: Outcome, key: str) -> dict[str, str]:
    """The full name of each of a predictor's terms, by that and by its shorter forms."""
    predictor = outcome.predictors[key]
    names = {term.text: term.name for term in predictor.terms}
    names |= {predictor.prefix + name: name for name in predictor.loaded}
    names |= {name: name for name in predictor.expressions}
    if predictor.prefix == outcome.prefix:  # the mean has no prefix, so its key tells it apart
        names |= {
            f"{outcome.prefix}{key}.{x.removeprefix(outcome.prefix)}": names[x] for x in names
        }
    starts = predictor.prefix, outcome.prefix, ""
    return {alias.removeprefix(x): name for x in starts for alias, name in names.items()}
