"""Sorting the terms that formulaic's parser finds into fixed ones, offsets and random ones."""

from __future__ import annotations

import ast
import collections
import functools
import re
from typing import Any, NamedTuple

from jaxgmrf.formulas.expressions import Expression, shown

RANDOM = (
    *("matern", "diffusion", "iid", "ar1", "random_walk", "smooth", "icar", "bym2", "leroux"),
    *("correlated", "factors"),
)


class Call(NamedTuple):
    """A random factor, with the text of each argument."""

    kind: str
    arguments: tuple[str, ...]
    options: dict[str, str]


class Written(NamedTuple):
    """A random term: the product of its calls and of its other factors, which are numbers."""

    text: str
    calls: list[Call]
    numbers: list[str]


class Parsed(NamedTuple):
    response: str
    #: formulaic's own terms.
    fixed: list[Any]
    #: By each offset's text, that of its argument.
    offsets: dict[str, str]
    random: list[Written]


def code_of(factor: Any) -> str:
    """A factor as an expression."""
    is_name = factor.eval_method.value == "lookup"
    return f"`{factor.expr}`" if is_name and not factor.expr.isidentifier() else factor.expr


def name_of(term: Any) -> str:
    name = shown(":".join(map(code_of, term.factors)))
    return "Intercept" if name == "1" else name


@functools.lru_cache(maxsize=16)
def parsed(text: str) -> Parsed:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    text = re.sub(r"(?<![`\w.])geometry\.([xy])\b", r"`geometry.\1`", text)
    try:
        whole = Formula(text, _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
        hint = " For (1 | g) write iid(g), and for (x | g) x:iid(g)." * ("|" in text)
        raise ValueError(f"The formula {text!r} cannot be read: {cause}{hint}") from None
    left, right = list(getattr(whole, "lhs", ())), getattr(whole, "rhs", None)
    if not isinstance(right, SimpleFormula) or [len(term.factors) for term in left] != [1]:
        raise ValueError(
            f"The formula must have the form 'response ~ terms', with one response, but is "
            f"{text!r}. For a random effect of g, write iid(g)."
        )
    _require_no_twin(text)
    found = Parsed(code_of(left[0].factors[0]), [], {}, [])
    for term in right:
        codes = list(map(code_of, term.factors))
        calls = list(map(_call, codes))
        if not any(calls):
            found.fixed.append(term)
        elif any(call and call.kind == "offset" for call in calls):
            if len(calls) > 1 or not calls[0] or len(calls[0].arguments) != 1 or calls[0].options:
                raise ValueError(f"In {name_of(term)}: an offset stands alone, as offset(column).")
            found.offsets[name_of(term)] = calls[0].arguments[0]
        else:
            numbers = [code for code, call in zip(codes, calls, strict=True) if not call]
            found.random.append(Written(name_of(term), list(filter(None, calls)), numbers))
    # Lower orders come first, as in R, so that they take the columns which others would repeat.
    found.fixed.sort(key=lambda term: term.degree)
    return found


def sides_of(text: str) -> tuple[str, str]:
    """What stands before and after its own ~, which is outside all brackets and quotes."""
    depth = 0
    for mark in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|[][(){}~]""", text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if mark[0] == "~" and not depth:
            return text[: mark.start()], text[mark.end() :]
    return "", text


def _call(code: str) -> Call | None:
    expression = Expression.of(code)
    match expression.tree.body:
        case ast.Call(ast.Name(kind), arguments, options) if kind in (*RANDOM, "offset"):
            named = {str(option.arg): expression.text_of(option.value) for option in options}
            return Call(kind, tuple(map(expression.text_of, arguments)), named)
    return None


def _require_no_twin(text: str) -> None:
    """formulaic drops a repeated term, where the user may have meant two fields."""
    from formulaic.parser.algos.tokenize import tokenize

    tokens = ["+", *(re.sub(r"\s", "", token.token) for token in tokenize(text)), "+"]
    alone = collections.Counter(
        token
        for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False)
        if before in "+~" and after == "+" and token.startswith(tuple(f"{x}(" for x in RANDOM))
    )
    for token, count in alone.items():
        if count > 1:
            raise ValueError(
                f"The term {token} repeats another. Drop one; or for two Matérn fields of "
                "different scales, give each a name, as in matern(x, y, name='broad')."
            )
