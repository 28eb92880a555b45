"""The Python expressions in a formula: the names in them, their values, and which are harmless."""

from __future__ import annotations

import ast
import contextlib
import difflib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

#: What a formula from a file may call or name, besides its columns and the user's own functions.
_FUNCTIONS = (
    *("log", "log10", "log2", "exp", "exp2", "bs", "cc", "cr", "cs", "center", "poly", "scale"),
    *("standardize", "C", "I", "Treatment", "Poly", "Sum", "Helmert", "Diff"),
    *("abs", "bool", "float", "int", "str"),
)
_MEMBERS = {
    "np": (
        *("abs", "arccos", "arcsin", "arcsinh", "arctan", "arctan2", "cbrt", "ceil", "clip", "cos"),
        *("deg2rad", "e", "exp", "expm1", "floor", "hypot", "log", "log10", "log1p", "log2"),
        *("maximum", "minimum", "pi", "power", "radians", "round", "sign", "sin", "sqrt"),
        *("square", "tan", "tanh", "where"),
    ),
    "contr": ("treatment", "SAS", "sum", "helmert", "diff", "poly"),
}
_OF_COLUMNS = ("astype", "clip", "isin", "dt", "year", "month", "day", "dayofyear", "hour")
_NODES = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Attribute, ast.Call, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple),
    *(ast.operator, ast.unaryop, ast.cmpop),
)
#: Functions of a whole column, whose values at new rows would come from those rows alone.
_SUMMARIES = ("mean", "std", "var", "median", "min", "max", "sum", "rank", "nanmean", "nanstd")


class Expression(NamedTuple):
    """A syntax tree. Names in backticks, which Python cannot read, have stand-ins there."""

    tree: ast.Expression
    quoted: dict[str, str]

    @classmethod
    def of(cls, text: str) -> Expression:
        names = dict.fromkeys(re.findall("`([^`]*)`", text))
        quoted = {f"_quoted_{k}_": name for k, name in enumerate(names)}
        for stand_in, name in quoted.items():
            text = text.replace(f"`{name}`", stand_in)
        return cls(ast.parse(text, mode="eval"), quoted)

    def text_of(self, node: ast.AST) -> str:
        return re.sub(r"_quoted_\d+_", lambda x: f"`{self.quoted[x[0]]}`", ast.unparse(node))

    def names(self, functions: bool = True) -> list[str]:
        """Without `functions`, those that are only called are left out."""
        found, nodes = [], list(ast.walk(self.tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        for node in nodes:
            match node:
                case ast.Name(name) if functions or node not in called:
                    found.append(self.quoted.get(name, name))
                case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                    found.append(name)
        return list(dict.fromkeys(found))


def names_in(texts: Iterable[str], functions: bool = True) -> list[str]:
    return list(dict.fromkeys(x for text in texts for x in Expression.of(text).names(functions)))


def shown(text: str) -> str:
    """As results name it."""
    return text.replace("`", "")


def alike(first: str, second: str) -> bool:
    """Whether two texts differ only in their spaces and quotes."""
    return re.sub(r"""[\s`'"]""", "", first) == re.sub(r"""[\s`'"]""", "", second)


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence on what may have been meant."""
    if close := difflib.get_close_matches(name, known, 1, 0.75):
        return f"Did you mean {close[0]!r}?"
    return f"There are {', '.join(map(repr, list(known)[:20]))}{', ...' * (len(known) > 20)}."


@contextlib.contextmanager
def blamed(term: str) -> Iterator[None]:
    """Name the term in any error of the user's that arises within."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In {shown(term)}: {error}") from None


class Evaluator:
    """Gives expressions their values. What `scale` and the like learn comes from the `data`."""

    def __init__(self, data: Any, context: Mapping[str, Any]) -> None:
        self.data, self.context = data, context
        self._states: dict[str, dict] = {}

    def value(self, text: str, frame: Any) -> Any:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        if text not in self._states and frame is not self.data:
            self.value(text, self.data)
        scope = {**TRANSFORMS, **self.context, **{name: frame[name] for name in frame}}
        with np.errstate(all="ignore"):  # the caller names the row that is not finite
            return stateful_eval(text, scope, None, self._states.setdefault(text, {}), None)

    def column(self, text: str, frame: Any) -> Any:
        """A Series that is named by the text."""
        import pandas as pd

        found = self.value(text, frame)
        found = getattr(found, "__wrapped__", found)
        if np.ndim(found) and np.shape(found) != (len(frame),):
            raise ValueError(f"{shown(text)} has shape {np.shape(found)}, but must be one column.")
        return pd.Series(getattr(found, "array", found), range(len(frame)), name=shown(text))


def require_by_row(text: str, columns: Collection[str]) -> None:
    """Refuse such as x - x.mean(), which would silently mean something else in a prediction."""
    expression = Expression.of(text)
    for node in ast.walk(expression.tree):
        match node:
            case ast.Call(ast.Attribute(owner, name)) if name in _SUMMARIES:
                is_contrast = isinstance(owner, ast.Name) and owner.id == "contr"
                if not is_contrast and set(names_in([expression.text_of(node)])) & set(columns):
                    raise ValueError(
                        f"{shown(expression.text_of(node))} would change with the rows that are "
                        "predicted. Use center() or scale(), or make the column beforehand."
                    )


def harm_in(text: str, own: Collection[str]) -> str | None:
    """The first part that a formula from a file may not have, given its `own` names."""
    expression = Expression.of(text)

    def is_harmless(node: ast.AST) -> bool:
        match node:
            case ast.Name(name):
                name = expression.quoted.get(name, name)
                return name in (*own, *_FUNCTIONS, *_MEMBERS) and not name.startswith("__")
            case ast.Attribute(ast.Name(module), name) if module in _MEMBERS:
                return name in _MEMBERS[module]
            case ast.Attribute(_, name):
                return name in _OF_COLUMNS
            # Python's whole numbers and texts could grow without bound.
            case ast.BinOp(ast.Constant(str()) | ast.List() | ast.Tuple()):
                return False
            case ast.BinOp(_, ast.LShift()):
                return False
            case ast.BinOp(left, ast.Pow(), right):
                is_small = isinstance(right, ast.Constant) and isinstance(left, ast.Constant)
                is_small = is_small and len(ast.unparse(right).partition(".")[0]) <= 2
                return is_small or any(isinstance(x, ast.Name) for x in ast.walk(node))
        return isinstance(node, _NODES)

    if not all(re.fullmatch(r"[^`'\"\\]*", name) for name in expression.quoted.values()):
        return text  # quotes within backticks could hide code from this reading
    if expression.quoted and re.search("['\"#]", text):
        return text
    bad = next((x for x in ast.walk(expression.tree) if not is_harmless(x)), None)
    return None if bad is None else expression.text_of(bad)
