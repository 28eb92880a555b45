"""Tables as covariates: their columns' names, and categories as indicators."""

from __future__ import annotations

import collections
import dataclasses
import re
import warnings
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from jaxgmrf._checks import as_numbers, is_absent
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.dates import as_dates, comparable
from jaxgmrf.inputs.columns import is_large

_NUMBER_OR_DATE = re.compile(r"[-+]?[\d\s.,']*\d\.?([eE][-+]?\d+)?\s?%?|\d+[-/.]\d+[-/.]\d+.*")


class Source(NamedTuple):
    """A column of a table, and for a category its levels."""

    name: Hashable
    levels: tuple | None = None
    #: Whether the first level is the reference, and has no column.
    contrasts: bool = False

    def names(self) -> list[Hashable]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[self.contrasts :]]

    def columns(self, values: Any) -> Any:
        if self.levels is None:
            return _numbers(self.name, values)[:, None]
        labels, places = _labels(self.name, values), {x: k for k, x in enumerate(self.levels)}
        codes = np.array([places.get(label, -1) for label in labels], int)
        if (codes < 0).any():
            codes = _by_date(labels, self.levels, codes)
        if (codes < 0).any():
            known = ", ".join(map(repr, self.levels[:12])) + ", ..." * (len(self.levels) > 12)
            raise ValueError(
                f"The column {self.name!r} of covariates has the level {labels[codes.argmin()]!r} "
                f"in row {codes.argmin()}, which the model's data lack: they have {known}. Map it "
                "to one of those. To predict new groups, use a field: jg.iid and jg.indicators."
            )
        entries = np.ones(len(codes), bool), (np.arange(len(codes)), codes)
        return sp.csc_array(entries, (len(codes), len(self.levels)))[:, int(self.contrasts) :]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ColumnNames:
    """The names of a model's covariates, and if any was a category the table's own columns."""

    names: tuple[Hashable, ...]
    sources: tuple[Source, ...] = ()

    @property
    def are_numbered(self) -> bool:
        """Whether they are 0, 1, ..., as a table's are by default, and so are not worth showing."""
        return _are_numbered(self.names)

    def wanted(self) -> list[Hashable]:
        """The columns that `select` looks for."""
        return [source.name for source in self.sources] or list(self.names)

    def select(self, table: Any) -> Any:
        """These columns of another table, in this order. An array goes by position."""
        names, given = _names_of(table), _columns_of(table)
        if self.sources and given and names != self.names:
            if lacking := [s.name for s in self.sources if s.name not in given]:
                if len(given) != 1 or len(self.sources) != 1:
                    raise ValueError(
                        f"covariates lacks the columns {lacking}. The model's are "
                        f"{[source.name for source in self.sources]}."
                    )
                given = {lacking[0]: next(iter(given.values()))}
            return _joined(source.columns(given[source.name]) for source in self.sources)
        ours, table = self.names, _values_of(table)
        for name in filter(given.__contains__, ours):
            _numbers(name, given[name])
        if names is None or names == ours or np.ndim(table) == 1:
            return table
        # A table that was made from a bare array has numbers that name nothing.
        numbered = self.are_numbered or _are_numbered(names)
        both = self.are_numbered and _are_numbered(names)
        if both or (numbered and set(ours).isdisjoint(names)):
            return table
        if all(names.count(name) == 1 == ours.count(name) for name in ours):
            if hasattr(table, "columns"):
                return table[list(ours)]
            return table[:, [names.index(name) for name in ours]]
        found = f"covariates has the columns {list(names)}, but the model has {list(ours)}."
        pairs = zip(ours, names, strict=False)
        misplaced = not numbered and any(a != b and b in ours for a, b in pairs)
        if len(ours) != len(names) or misplaced:
            raise ValueError(f"{found} Give each of those once, or an array in that order.")
        warnings.warn(f"{found} They are taken by position; rename them.", stacklevel=4)
        return table


def read_table(table: Any) -> tuple[ColumnNames | None, Any]:
    """The names, if the columns have any, and the values as numbers.

    As in R, a category's first level is its reference if the columns so far hold a constant.
    """
    names, given = _names_of(table), _columns_of(table)
    sources = [Source(name, _levels(name, values)) for name, values in given.items()]
    numeric = [source for source in sources if source.levels is None]
    for source in numeric:
        _numbers(source.name, given[source.name])
    if len(numeric) == len(sources):
        return None if names is None else ColumnNames(names), _values_of(table)
    if names is not None and len(names) != len(given):
        raise ValueError(f"covariates has a name twice among {list(names)}. Rename one.")
    columns = [source.columns(given[source.name]) for source in numeric]
    constant = bool(numeric) and _spans_a_constant(np.hstack(columns))
    for place, source in enumerate(sources):
        if source.levels is not None:
            sources[place], constant = source._replace(contrasts=constant), True
    header = ColumnNames(tuple(name for s in sources for name in s.names()), tuple(sources))
    return header, _joined(source.columns(given[source.name]) for source in sources)


def entries_of_table(table: Any) -> Any:
    """A large table of numbers as a sparse matrix, read a column at a time. All else stays."""
    if not hasattr(table, "columns") or not is_large(np.shape(table)):
        return table
    if len(given := _columns_of(table)) < table.shape[1]:
        return table
    matrix = _joined(_numbers(name, values)[:, None] for name, values in given.items())
    # As in a small table, bools beside other types make it float64.
    has_bools = any(np.asarray(values).dtype == bool for values in given.values())
    return matrix.astype(float) if has_bools else matrix


def _names_of(table: Any) -> tuple | None:
    # A table's own names come first, since a formula's are not kept up to date when it is edited.
    if hasattr(table, "columns"):
        return tuple(table.columns) or None
    for holder in ("model_spec", "design_info"):  # of formulaic and patsy
        if (names := getattr(getattr(table, holder, None), "column_names", None)) is not None:
            return tuple(names) if table.shape[1:] == (len(names),) else None
    if getattr(table, "ndim", None) == 1 and getattr(table, "name", None) is not None:
        return (table.name,)
    return None


def _are_numbered(names: tuple) -> bool:
    return names == tuple(range(len(names)))


def _by_date(labels: list, levels: tuple, codes: np.ndarray) -> np.ndarray:
    """The places of labels among levels if both are dates, whose text differs with their type."""
    given, known = (as_dates(np.array(x, object), text=True) for x in (labels, levels))
    if given is None or known is None:
        return codes
    given, known = comparable(given, known)
    places = {level: place for place, level in enumerate(known.tolist())}
    return np.array([places.get(label, -1) for label in given.tolist()], int)


def _values_of(table: Any) -> Any:
    bare = getattr(table, "__wrapped__", table)
    return sp.csr_array(bare) if sp.issparse(bare) else bare


def _columns_of(table: Any) -> dict:
    """Those with names of their own; for a plain matrix, none."""
    if hasattr(table, "columns"):
        counts = collections.Counter(table.columns)
        return {name: table[name] for name, count in counts.items() if count == 1}
    if is_traced(table) or isinstance(table, jax.Array) or np.ndim(table) != 1:
        return {}
    name = getattr(table, "name", None)
    is_plain = np.asarray(table).dtype.kind in "biufc" and _categories(table) is None
    return {} if is_plain and name is None else {"level" if name is None else name: table}


def _categories(values: Any) -> Any:
    return getattr(getattr(values, "dtype", None), "categories", None)


def _levels(name: Hashable, values: Any) -> tuple | None:
    """Those that occur, if it is a category. For 0 and 1 a slope says the same."""
    if (categories := _categories(values)) is not None:
        if set(categories) <= {0, 1}:
            return None
        present = set(_labels(name, values))
        return tuple(level for level in map(_plain, categories) if level in present)
    array = np.asarray(values)
    if array.dtype.kind not in "OU" or not any(isinstance(item, str) for item in array):
        return None
    distinct = set(_labels(name, values))
    odd = sorted((x for x in distinct if not _NUMBER_OR_DATE.fullmatch(str(x).strip())), key=str)
    if 2 * len(odd) < len(distinct):
        raise TypeError(
            f"The column {name!r} of covariates holds text, such as {[*odd, *distinct][0]!r}, "
            "that is mostly numbers or dates. For a slope, convert it to numbers, as with "
            'pandas.to_numeric; for a category, use astype("category").'
        )
    return tuple(sorted(distinct, key=str))


def _plain(label: Any) -> Hashable:
    """Dates, intervals and the like go by their text, which a saved file can hold."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    return label if isinstance(label, str | int | float) else str(label)


def _labels(name: Hashable, values: Any) -> list[Hashable]:
    items = list(values)
    if absent := [row for row, item in enumerate(items) if is_absent(item)]:
        raise ValueError(
            f"The column {name!r} of covariates is missing in row {absent[0]}. Drop that row, or "
            "give it a level of its own."
        )
    return list(map(_plain, items))


def _numbers(name: Hashable, values: Any) -> np.ndarray:
    if (categories := _categories(values)) is not None and not set(categories) <= {0, 1}:
        raise ValueError(
            f"The column {name!r} of covariates has the levels {list(categories)[:12]}, but in the "
            "model it has one slope. Drop the levels beyond 0 and 1, or use astype(float)."
        )
    try:
        array = as_numbers(values, "it")
    except TypeError as error:
        raise TypeError(
            f"The column {name!r} of covariates is unusable: {error} Convert dates to numbers, "
            'such as days since the first, or to a category with astype("category").'
        ) from None
    if not (finite := np.isfinite(array)).all():
        raise ValueError(
            f"The column {name!r} of covariates must be finite, but row {finite.argmin()} is NaN "
            "or infinite. Drop that row, or fill it in."
        )
    return array


def _joined(columns: Iterable[Any]) -> sp.csc_array:
    # SciPy takes only this machine's order of bytes, which a file's may not be.
    native = (x.astype(x.dtype.newbyteorder("="), copy=False) for x in columns)
    matrix = sp.hstack([sp.csc_array(x) for x in native], format="csc")
    return matrix if matrix.dtype.kind in "fc" else matrix.astype(float)


def _spans_a_constant(matrix: np.ndarray) -> bool:
    matrix = matrix / np.maximum(np.abs(matrix.astype(float)).max(axis=0), np.finfo(float).tiny)
    fitted = matrix @ np.linalg.lstsq(matrix, np.ones(len(matrix)))[0]
    return bool(np.abs(fitted - 1).max() < 1e-9)
