"""The verb `joint`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxgmrf._pytree import constant
from jaxgmrf.formulas.expressions import shown
from jaxgmrf.formulas.identification import require_identified
from jaxgmrf.formulas.model import Formula
from jaxgmrf.formulas.outcome import Outcome
from jaxgmrf.formulas.parameters import Parameter, with_priors
from jaxgmrf.formulas.predictor import Predictor
from jaxgmrf.formulas.sharing import merged, shared
from jaxgmrf.inputs.covariates import CoefficientPrior


def joint(*models: Formula, priors: Mapping[str, Any] | None = None, **named: Formula) -> Formula:
    """One model of several tables, in which the terms of one `name` are one field.

    The first model that has such a term gives the field its units. In each later one it has a
    loading, "LABEL.NAME.loading". All that a model does not share has "LABEL." ahead of its name.

    Args:
        *models: from `jg.formula`. Each one's label is its response.
        priors: as for `jg.formula`, by the joint model's names.
        **named: further models, by their labels.

    Returns:
        A `Formula`. Its `y` has the tables' responses, one after another. Its results predict one
        table's at a time, as in `fit.of(label).predict(table)`.

    Raises:
        ValueError: if two labels are the same, two terms of one name differ, or the data cannot
            identify a loading.
        TypeError: if a model is not from `jg.formula`.

    Examples:
        >>> x = np.linspace(0, 9, 90)
        >>> wave, noise = np.sin(3 * x), np.random.default_rng(0).normal(0, 0.2, (2, 90))
        >>> a = jg.formula("u ~ matern(x, name='f')", {"x": x, "u": wave + noise[0]})
        >>> b = jg.formula("v ~ matern(x, name='f')", {"x": x, "v": 2 * wave + noise[1]})
        >>> round(float(jg.joint(a, b).fit().params["v.f.loading"]))
        2
    """
    every = [*models, *named.values()]
    if len(every) < 2 or not all(isinstance(x, Formula) and len(x._outcomes) == 1 for x in every):
        raise TypeError("joint takes two models or more, each from jg.formula.")
    labels = [*(shown(model._outcomes[0].response_text) for model in models), *named]
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"The models need different labels, but have {labels}. Name them, as in "
            "jg.joint(trawl=a, longline=b)."
        )
    _require_no_near_miss(every)
    parts = list(map(_labelled, every, labels))
    outcomes, parameters = shared([outcome for outcome, _ in parts]), dict[str, Parameter]()
    for outcome, (_, own) in zip(outcomes, parts, strict=True):
        _require_same_meaning(outcome, own, parameters)
        for predictor in outcome.predictors.values():
            parameters = merged(parameters, own, predictor.loadings)
    parameters, prior = with_priors(parameters, priors or {}), _coefficient_prior(every)
    require_identified(outcomes, parameters, prior is not None)
    if len(methods := {model._method for model in every} - {"auto"}) > 1:
        raise ValueError("The models ask for different methods. Give them the same.")
    return Formula(outcomes, parameters, prior, methods.pop() if methods else "auto")


def _require_no_near_miss(models: list[Formula]) -> None:
    """One text that serves several predictors puts each one's key ahead of a term's name."""
    for model in models:
        others = {name for other in models if other is not model for name in other._terms}
        for own in model._predictors:
            for term in own.terms:
                short = term.name.removeprefix(own.prefix)
                if short in others and short not in (term.text, *model._terms):
                    raise ValueError(
                        f"{term.text} is a separate field in each of its model's predictors, so "
                        f"{short!r} in another table could be any. Name one there in full, such as "
                        f"{term.name!r}, or use another name."
                    )


def _require_same_meaning(
    outcome: Outcome, own: dict[str, Parameter], earlier: dict[str, Parameter]
) -> None:
    """Refuse a table's own prior on the scale of a field that is now in an earlier one's units."""
    for predictor in outcome.predictors.values():
        for term in predictor.terms:
            starts = f"{term.name}.sigma", f"{term.name}.loading["
            if not (scales := [name for name in earlier if name.startswith(starts)]):
                continue
            names = [*(x for x in scales if earlier[x].is_default), predictor.loading_of(term.name)]
            if given := [name for name in names if name in own and not own[name].is_default]:
                raise ValueError(
                    f"The model {outcome.label!r} has a prior for {given[0]}, which would change "
                    f"its meaning, since an earlier table gives {term.name} its units. Move it to "
                    "the priors of joint, or put this model first."
                )


def _labelled(model: Formula, label: str) -> tuple[Outcome, dict[str, Parameter]]:
    """With the label ahead of every name, but for those of terms that the user named."""
    (outcome,), kept = model._outcomes, set[str]()
    for predictor in outcome.predictors.values():
        for term in predictor.terms:
            if term.name != predictor.prefix + term.text:
                kept |= {term.name, *term.parameter_names, *term.lines(predictor.reader())}

    def renamed(name: str) -> str:
        return name if name in kept else f"{label}.{name}"

    def in_predictor(own: Predictor) -> Predictor:
        terms = tuple(dataclasses.replace(term, name=renamed(term.name)) for term in own.terms)
        return own.but(
            prefix=f"{label}.{own.prefix}", terms=terms, lines=tuple(map(renamed, own.lines))
        )

    predictors = {key: in_predictor(own) for key, own in outcome.predictors.items()}
    parameters = {
        renamed(name): own._replace(prior=renamed(own.prior)) if isinstance(own.prior, str) else own
        for name, own in model._parameters.items()
    }
    return Outcome(outcome.family, predictors, label), parameters


def _coefficient_prior(models: list[Formula]) -> CoefficientPrior | None:
    sized = [(x._coefficient_prior, len(x._coefficient_names)) for x in models]
    priors = [CoefficientPrior.of(prior, np.zeros((1, count))) for prior, count in sized if count]  # type: ignore[arg-type]
    if not any(priors):
        return None
    if not all(priors):
        raise ValueError(
            "Only some of the models have a coefficient_prior. Give each one, or none."
        )
    return jax.tree.map(lambda *parts: constant(np.concatenate(parts)), *priors)
