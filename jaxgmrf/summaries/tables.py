"""Tables of results: as text, in a notebook, and as a DataFrame."""

from __future__ import annotations

import abc
import html
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

_MAX_ROWS_PER_LEAF = 12


class Rows(NamedTuple):
    """Those of one array: their names, and their numbers by column."""

    names: Sequence[Hashable]
    columns: Sequence[np.ndarray]


class Table(NamedTuple):
    head: Sequence[str]
    formats: Sequence[str]
    groups: list[Rows]
    notes: list[str]

    def _cells(self) -> list[list[str]]:
        """With a long array cut short."""
        cells = [["", *self.head]]
        for names, columns in self.groups:
            kept = len(names) if len(names) <= _MAX_ROWS_PER_LEAF else _MAX_ROWS_PER_LEAF - 2
            for row, name in enumerate(names[:kept]):
                cells.append([str(name), *map(format, (c[row] for c in columns), self.formats)])
            if kept < len(names):
                cells.append([f"and {len(names) - kept} more", *[""] * len(self.head)])
        return cells

    def text(self) -> str:
        cells = self._cells()
        first, *rest = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = (
            "  ".join([name.ljust(first), *map(str.rjust, row, (max(w, 10) for w in rest))])
            for name, *row in cells
        )
        return "\n".join([*lines, *self.notes])

    def html(self) -> str:
        def line(tag: str, name: str, *row: str) -> str:
            own = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            return f"<tr><th>{html.escape(name)}</th>{own}</tr>"

        head, *rows = self._cells()
        body = "".join(line("td", *row) for row in rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<table><thead>{line('th', *head)}</thead><tbody>{body}</tbody></table>{notes}"

    def frame(self) -> Any:
        names = [name for group in self.groups for name in group.names]
        columns = map(np.concatenate, zip(*(group.columns for group in self.groups), strict=True))
        return as_frame(dict(zip(self.head, columns, strict=True)), names)


class Tabulated(abc.ABC):
    """A result that prints as a table."""

    @abc.abstractmethod
    def _table(self) -> Table: ...

    def to_dataframe(self) -> Any:
        """The printed table, in full.

        Returns:
            A pandas DataFrame, with the rows' names as its index.
        """
        return self._table().frame()

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def as_frame(columns: dict[str, Any], index: Any = None) -> Any:
    """A DataFrame. Arrays with a row for each replicate get an index of two levels."""
    import pandas

    arrays = {name: np.array(values) for name, values in columns.items()}
    shape = next(iter(arrays.values())).shape
    if index is not None and len(index) != shape[-1]:
        raise ValueError(f"index has {len(index):,} labels, but there are {shape[-1]:,} rows.")
    if len(shape) == 1:
        return pandas.DataFrame(arrays, index)
    each = [
        pandas.DataFrame({k: x[row] for k, x in arrays.items()}, index) for row in range(shape[0])
    ]
    return pandas.concat(each, keys=range(shape[0]), names=["replicate"])


def leaf_names(tree: Any) -> list[str]:
    """A readable name for each leaf."""
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "value" for path in paths]


def parameter_rows(*columns: Any) -> list[Rows]:
    """For pytrees of one structure: estimates, their errors, and any others."""
    leaves = zip(leaf_names(columns[0]), *map(jax.tree.leaves, columns), strict=True)
    return [_rows(name, values) for name, *values in leaves]


def coefficient_rows(model: Any, *columns: Any) -> list[Rows]:
    """By their columns' names, if the covariates had any."""
    if (header := getattr(model, "_header", None)) is None or header.are_numbered:
        return [_rows("coefficient", columns)]
    named = enumerate(header.names)
    return [_rows(str(name), [np.asarray(c)[..., k] for c in columns]) for k, name in named]


def _rows(name: str, columns: Sequence[Any]) -> Rows:
    indices = np.ndindex(np.shape(columns[0]))
    names = [name + (str(list(index)) if index else "") for index in indices]
    return Rows(names, [np.ravel(column) for column in map(np.asarray, columns)])
