"""The verb `formula`."""

from __future__ import annotations

import builtins
import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf._checks import require_choice, warn
from jaxgmrf.formulas.defaults import with_defaults
from jaxgmrf.formulas.expressions import (
    Evaluator,
    blamed,
    names_in,
    require_by_row,
    shown,
    suggestion,
)
from jaxgmrf.formulas.factors import Groups
from jaxgmrf.formulas.families import Family, unexplained
from jaxgmrf.formulas.identification import require_identified
from jaxgmrf.formulas.model import Formula
from jaxgmrf.formulas.outcome import Outcome, categories_of
from jaxgmrf.formulas.parameters import with_priors
from jaxgmrf.formulas.parsing import RANDOM, Parsed, code_of, name_of, parsed, sides_of
from jaxgmrf.formulas.predictor import Predictor
from jaxgmrf.formulas.series import Series, Smooth
from jaxgmrf.formulas.sharing import shared
from jaxgmrf.formulas.spatial import Spatial
from jaxgmrf.formulas.tables import PLACE, Rows, column_names, in_order, require_whole
from jaxgmrf.formulas.terms import Term, arguments_of, settled
from jaxgmrf.routes.request import METHODS


def formula(
    text: str | Mapping[str, str],
    data: Any,
    family: Any = "normal",
    *,
    link: str | None = None,
    priors: Mapping[str, Any] | None = None,
    coefficient_prior: Any = None,
    trials: Any = None,
    exposure: Any = None,
    censored: Any = None,
    site: str | None = None,
    method: str = "auto",
    context: Mapping[str, Any] | None = None,
) -> Formula:
    """A model from a formula and a table. Print it to see each choice that was made for you.

    Besides formulaic's fixed effects, the terms are `offset`, `matern`, `diffusion`, `iid`, `ar1`,
    `random_walk`, `smooth`, `icar`, `bym2`, `leroux`, `correlated` and `factors`, and their
    products by `:`.

    Args:
        text: such as `"count ~ smooth(depth) + matern(x, y)"`. It is Python code, so take none
            from a stranger. Several predictors are a dict of formulas, such as
            `{"mean": "count ~ depth", "zero": "~ year", "dispersion": "~ gear"}`.
        data: a DataFrame, a GeoDataFrame, an xarray Dataset or a dict of columns. A row whose
            response is missing is one to predict.
        family: "normal", "student_t", "lognormal", "gamma", "tweedie", "weibull", "beta",
            "binomial", "poisson", "negative_binomial", "zero_inflated_poisson",
            "zero_inflated_negative_binomial", "hurdle_gamma", "hurdle_lognormal", "hurdle_poisson",
            "poisson_link_gamma", "poisson_link_lognormal", "ordinal", "multinomial" or "occupancy";
            or your own, from `jg.likelihood`.
        link: for the binomial, "logit", "probit" or "cloglog".
        priors: by a parameter's name, a NumPyro distribution; a number, which holds it fixed; or
            another parameter's name, which ties the two.
        coefficient_prior: a NumPyro `Normal` for the fixed effects, whose prior is otherwise flat.
        trials: for the binomial, the name of their column, or a number.
        exposure: likewise, for counts.
        censored: likewise, for the Weibull.
        site: for occupancy, the column of each visit's site.
        method: "auto", "cholesky" or "iterative", as for a `LinearGaussian`.
        context: the names that are not columns, such as a graph's. By default, the caller's own.

    Returns:
        A `Formula`.

    Raises:
        ValueError: if a name is unknown, a covariate has a gap, the graph lacks a region, a term
            repeats another, or the data cannot identify the model. The message names the term, the
            column or the row.
        TypeError: if a column or an option has the wrong type.

    Examples:
        >>> x = np.linspace(0, 3, 60)
        >>> table = {"x": x, "y": np.sin(x) + 0.1 * np.cos(40 * x)}
        >>> fit = jg.formula("y ~ smooth(x)", table).fit()
        >>> round(float(fit.predict({"x": [np.pi / 2]}).mean[0]), 1)
        1.0
    """
    texts = dict(text) if isinstance(text, Mapping) else {"": text}
    if not texts or not all(isinstance(x, str) for pair in texts.items() for x in pair):
        raise TypeError(
            "The formula comes first, as text or as a dict of texts, but got a "
            f"{type(text).__name__}."
        )
    require_choice(method, "method", METHODS)
    if context is None:
        caller = sys._getframe(1)
        context = {**caller.f_globals, **caller.f_locals}
    known = column_names(data)
    given = {"trials": trials, "exposure": exposure, "censored": censored, "site": site}
    quoted = {key: f"`{x}`" if isinstance(x, str) and x in known else x for key, x in given.items()}
    kind, texts = _by_key(Family.of(family, link, quoted), texts)
    vectors = {name: x for name, x in kind.own_vectors().items() if name in known}
    kind = kind._replace(columns=kind.columns | {name: f"`{name}`" for name in vectors})
    blank = _with_data(list(texts.values()), kind, data, context)
    unlike = [name for name, x in vectors.items() if not _is_same(blank.evaluator.data[name], x)]
    kind = kind._replace(columns={k: x for k, x in kind.columns.items() if k not in unlike})
    if kind.has_categories:
        with blamed("the response"):
            column = blank.reader()(parsed(blank.text).response)
            kind = kind._replace(levels=categories_of(column, kind.name == "ordinal"))
    if kind.levels is not None and kind.name == "multinomial":
        texts = dict.fromkeys(map(str, kind.levels[1:]), blank.text)
        kind = kind._replace(keys=tuple(texts))
    predictors = {}
    for key in kind.keys:
        changes: dict[str, Any] = {
            "text": texts[key],
            "prefix": f"{key}." * (key != "mean" or kind.name == "multinomial"),
            "has_level": kind.name == "ordinal",
            "is_parametric": key == "dispersion" and kind.own is None and kind.levels is None,
        }
        is_copy = len(texts) > 1 and (isinstance(text, str) or kind.has_categories)
        predictors[key] = _with_terms(dataclasses.replace(blank, **changes), context, is_copy)
        _warn_of_degrees(data, predictors[key].terms)
    outcome, parameters = with_defaults(shared([Outcome(kind, predictors)])[0])
    parameters = with_priors(parameters, priors or {})
    require_identified([outcome], parameters, coefficient_prior is not None)
    return Formula((outcome,), parameters, coefficient_prior, method)


def _is_same(column: Any, values: np.ndarray) -> bool:
    own = np.asarray(column)
    return own.dtype.kind in "biuf" and np.array_equal(own.astype(values.dtype), values)


def _by_key(family: Family, texts: dict[str, str]) -> tuple[Family, dict[str, str]]:
    """The family with its predictors, and a whole formula for each. The key "" is a lone text's."""
    sides = {key: sides_of(text) for key, text in texts.items()}
    responses = {
        parsed(text).response for key, text in texts.items() if sides[key][0].strip() or not key
    }
    if len(responses) != 1:
        raise ValueError(
            "The formulas must have one response between them, as in "
            f"{{'mean': 'y ~ x', 'zero': '~ z'}}, but have {sorted(responses)}. For several, use "
            "jg.joint."
        )
    left = next(left for left, _ in sides.values() if left.strip())
    found = {
        key: texts[key] if own.strip() else f"{left}~ {right.strip()}"
        for key, (own, right) in sides.items()
    }
    if (lone := found.pop("", None)) is not None:
        is_repeated = family.name.startswith("poisson_link")
        if is_repeated and parsed(lone).offsets:
            raise ValueError(
                "The one text serves both numbers and weight, so its offset would count twice. "
                "Give the area as exposure=, or write a dict with a formula for each."
            )
        found = dict.fromkeys(family.keys[: 1 + is_repeated], lone)
    if "dispersion" in found and family.name.startswith(("zero", "hurdle")):
        # Only a zero that has a predictor can stand beside a dispersion that has one.
        found = ({"zero": f"{left}~ 1"} if parsed(found["dispersion"]).random else {}) | found
    family = family.with_keys(list(found))
    return family, {key: found.get(key, f"{left}~ 1") for key in family.keys}


def _with_terms(predictor: Predictor, context: Mapping[str, Any], is_copy: bool) -> Predictor:
    """A formula that `is_copy` of another predictor's shares no term with it, even by name."""
    read, options = predictor.reader(), Evaluator(predictor.evaluator.data[[]], context)

    def option(code: str) -> Any:
        _require_known(code, (), context)
        return options.value(code, options.data)

    terms, own = [], parsed(predictor.text)
    for written in own.random:
        with blamed(written.text):
            term = Term.of(written, read, option)
        is_own = is_copy or term.name == term.text
        terms.append(dataclasses.replace(term, name=predictor.prefix * is_own + term.name))
    predictor = _with_lines(predictor.but(terms=settled(terms, read)))
    _require_no_fixed_twin(predictor, own)
    return predictor


def _require_known(code: str, columns: Any, context: Mapping[str, Any]) -> None:
    from formulaic.transforms import TRANSFORMS

    for name in names_in([code]):
        is_function = name in TRANSFORMS or hasattr(builtins, name)
        if name in RANDOM and name not in columns and name not in context:
            raise ValueError(f"{name} makes a term, and cannot stand within another expression.")
        # A bare name is a column, even if a function such as `scale` or `id` has it too.
        if name not in columns and name not in context and (not is_function or code == name):
            known = [*columns, *RANDOM] if f"{name}(" in code else columns or list(context)
            where = "a column of the table, nor" if columns else "a column here, nor"
            raise ValueError(f"{name!r} is not {where} a variable. {suggestion(name, known)}")


def _with_data(
    texts: list[str], family: Family, data: Any, context: Mapping[str, Any]
) -> Predictor:
    """The first predictor with no random terms yet, and with all that any term of any reads."""
    needs = {name: [code] for name, code in family.columns.items()}
    for own in map(parsed, texts):
        needs |= {name_of(term): list(map(code_of, term.factors)) for term in own.fixed}
        needs |= {name: [code] for name, code in own.offsets.items()}
        for name, calls, numbers in own.random:
            needs[name] = [*numbers, *(x for call in calls for x in arguments_of(call))]
    every, known = {"the response": [own.response]} | needs, column_names(data)
    for term, codes in every.items():
        with blamed(term):
            for code in codes:
                _require_known(code, known, context)
                require_by_row(code, known)
    codes = [code for own in every.values() for code in own]
    values = names_in(codes, functions=False)
    rows = Rows.of(
        in_order(data, names_in([own.response])), [name for name in values if name in known]
    )
    # A column or a variable that happens to be named C or scale leaves those functions alone.
    names = [name for name in names_in(codes) if name in values or callable(context.get(name))]
    outside = {x: context[x] for x in names if x not in rows.columns and x in context}
    if outside.get("np") is np:  # formulaic supplies it
        del outside["np"]
    for name, value in outside.items():
        if (
            hasattr(value, "__len__")
            and not isinstance(value, str | type)
            and len(value) == rows.size
        ):
            raise ValueError(
                f"{name!r} has a value for each row, but is not a column of the table. Make it "
                "one, so that predictions can have their own."
            )
    predictor = Predictor(texts[0], rows, outside)
    for term, codes in needs.items():
        with blamed(term):
            require_whole(predictor.evaluator.data, predictor.columns_of(codes))
    return predictor


def _with_lines(predictor: Predictor) -> Predictor:
    """Each term's level and slope become fixed effects, unless earlier columns hold them."""
    X, kept, read = predictor.fixed.matrix, [], predictor.reader()
    if predictor.has_level:
        ones = np.ones(X.shape[0])
        if X.shape[1] and np.linalg.norm(unexplained(X, ones)) < 1e-6 * np.linalg.norm(ones):
            raise ValueError(
                "The cuts take the intercept's place, and the fixed effects hold it again. Write "
                "the formula without 0 +."
            )
        X = sp.hstack([X, sp.csr_array(ones[:, None])], "csr")
    for term in predictor.terms:
        with blamed(term.text):
            lines = term.lines(read)
        for name, line in lines.items():
            left = unexplained(X, line) if X.shape[1] else line
            if np.linalg.norm(left) > 1e-6 * np.linalg.norm(line):
                X = sp.hstack([X, sp.csr_array(line[:, None])], "csr")
                kept.append(name)
    return predictor.but(lines=tuple(kept))


def _require_no_fixed_twin(predictor: Predictor, own: Parsed) -> None:
    for term in predictor.terms:
        (factor, *others), codes = term.factors, set(term.expressions)
        for fixed in own.fixed if not others else ():
            texts = list(map(code_of, fixed.factors))
            is_category = [predictor.fixed.levels(x) is not None for x in fixed.factors]
            if isinstance(factor, Smooth):
                repeats = not factor.cyclic and set(texts) == codes and not any(is_category)
            else:
                plain = {f"C({code})" for code in codes} | codes
                repeats = isinstance(factor, Groups | Series) and not term.numbers
                repeats = repeats and is_category == [True] and texts[0] in plain
            if repeats:
                raise ValueError(
                    f"The term {term.text} repeats {name_of(fixed)}, so the data cannot tell them "
                    f"apart. Drop {name_of(fixed) if isinstance(factor, Smooth) else 'one'}."
                )


def _warn_of_degrees(data: Any, terms: tuple[Term, ...]) -> None:
    if not getattr(getattr(data, "crs", None), "is_geographic", False):
        return
    for term in terms:
        for factor in term.factors:
            is_default = isinstance(factor, Spatial) and factor.layout is not None
            if is_default and PLACE[0] in map(shown, factor.arguments):
                warn(
                    f"In {term.text}: the geometry is in degrees, which are taken as if the earth "
                    "were flat. Project it with to_crs, or give domain=jg.Mesh.sphere(...)."
                )
