"""The verb `formula`."""

from __future__ import annotations

import builtins
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf._checks import require_choice, warn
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
from jaxgmrf.formulas.model import Formula
from jaxgmrf.formulas.parameters import with_priors
from jaxgmrf.formulas.parsing import RANDOM, Parsed, code_of, name_of, parsed
from jaxgmrf.formulas.predictor import Predictor
from jaxgmrf.formulas.series import Series, Smooth
from jaxgmrf.formulas.spatial import Spatial
from jaxgmrf.formulas.tables import PLACE, Rows, column_names, in_order, require_whole
from jaxgmrf.formulas.terms import Term, arguments_of, settled
from jaxgmrf.routes.request import METHODS


def formula(
    text: str,
    data: Any,
    family: str = "normal",
    *,
    link: str | None = None,
    priors: Mapping[str, Any] | None = None,
    coefficient_prior: Any = None,
    trials: Any = None,
    exposure: Any = None,
    censored: Any = None,
    method: str = "auto",
    context: Mapping[str, Any] | None = None,
) -> Formula:
    """A model from a formula and a table. Print it to see each choice that was made for you.

    Besides formulaic's fixed effects, the terms are `offset`, `matern`, `diffusion`, `iid`, `ar1`,
    `random_walk`, `smooth`, `icar`, `bym2` and `leroux`, and their products by `:`.

    Args:
        text: such as `"count ~ smooth(depth) + matern(x, y)"`. It is Python code, so take none
            from a stranger.
        data: a DataFrame, a GeoDataFrame, an xarray Dataset or a dict of columns. A row whose
            response is missing is one to predict.
        family: "normal", "student_t", "lognormal", "gamma", "tweedie", "weibull", "beta",
            "binomial", "poisson", "negative_binomial", "zero_inflated_poisson",
            "zero_inflated_negative_binomial", "hurdle_gamma" or "hurdle_lognormal".
        link: for the binomial, "logit", "probit" or "cloglog".
        priors: by a parameter's name, a NumPyro distribution; a number, which holds it fixed; or
            another parameter's name, which ties the two.
        coefficient_prior: a NumPyro `Normal` for the fixed effects, whose prior is otherwise flat.
        trials: for the binomial, the name of their column, or a number.
        exposure: likewise, for counts.
        censored: likewise, for the Weibull.
        method: "auto", "cholesky" or "iterative", as for a `LinearGaussian`.
        context: the names that are not columns, such as a graph's. By default, the caller's own.

    Returns:
        A `Formula`.

    Raises:
        ValueError: if a name is unknown, a covariate has a gap, the graph lacks a region, or a
            term repeats another. The message names the term, the column or the row.
        TypeError: if a column or an option has the wrong type.

    Examples:
        >>> x = np.linspace(0, 3, 60)
        >>> table = {"x": x, "y": np.sin(x) + 0.1 * np.cos(40 * x)}
        >>> fit = jg.formula("y ~ smooth(x)", table).fit()
        >>> round(float(fit.predict({"x": [np.pi / 2]}).mean[0]), 1)
        1.0
    """
    if not isinstance(text, str):
        raise TypeError(f"The formula comes first, as text, but got a {type(text).__name__}.")
    require_choice(method, "method", METHODS)
    if context is None:
        caller = sys._getframe(1)
        context = {**caller.f_globals, **caller.f_locals}
    known, own = column_names(data), parsed(text)
    given = {"trials": trials, "exposure": exposure, "censored": censored}
    quoted = {key: f"`{x}`" if isinstance(x, str) and x in known else x for key, x in given.items()}
    kind = Family.of(family, link, quoted)
    predictor = _with_data(text, own, kind, data, context)
    read, options = predictor.reader(), Evaluator(predictor.evaluator.data[[]], context)

    def option(code: str) -> Any:
        _require_known(code, (), context)
        return options.value(code, options.data)

    terms = []
    for written in own.random:
        with blamed(written.text):
            terms.append(Term.of(written, read, option))
    predictor = _with_lines(predictor.but(terms=settled(terms, read)))
    _require_no_fixed_twin(predictor, own)
    _warn_of_degrees(data, predictor.terms)
    model = Formula(predictor, kind, {}, coefficient_prior, method)
    designs = predictor.own_designs
    X = None if designs.covariates is None else sp.csr_array(designs.covariates)
    spread = kind.spread(model.y, X, designs.offset)
    parameters = kind.parameters(model.y, spread, len(terms))
    for term in predictor.terms:
        with blamed(term.text):
            parameters |= term.parameters(read, spread, (1 + len(terms)) ** -0.5)
    return Formula(
        predictor, kind, with_priors(parameters, priors or {}), coefficient_prior, method
    )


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
    text: str, own: Parsed, family: Family, data: Any, context: Mapping[str, Any]
) -> Predictor:
    """The predictor with no random terms yet, and with all that any term reads."""
    needs = {name_of(term): list(map(code_of, term.factors)) for term in own.fixed}
    needs |= {name: [code] for name, code in (own.offsets | family.columns).items()}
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
    predictor = Predictor(text, rows, outside)
    for term, codes in needs.items():
        with blamed(term):
            require_whole(predictor.evaluator.data, predictor.columns_of(codes))
    return predictor


def _with_lines(predictor: Predictor) -> Predictor:
    """Each term's level and slope become fixed effects, unless earlier columns hold them."""
    X, kept, read = predictor.fixed.matrix, [], predictor.reader()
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
