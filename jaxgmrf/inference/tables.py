"""Printed tables of parameters and coefficients."""

from typing import Any

import jax
import numpy as np

Row = tuple[str, ...]

_MAX_ROWS_PER_LEAF = 12


def leaf_names(tree: Any) -> list[str]:
    """A readable name for each leaf."""
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "value" for path in paths]


def parameter_rows(*columns: Any) -> list[Row]:
    """For pytrees of one structure: estimates, their errors, and any others."""
    leaves = zip(leaf_names(columns[0]), *map(jax.tree.leaves, columns), strict=True)
    return [row for name, *values in leaves for row in _rows(name, values)]


def coefficient_rows(model: Any, *columns: Any) -> list[Row]:
    """By their columns' names, if the covariates had any."""
    if (header := getattr(model, "_header", None)) is None or np.ndim(columns[0]) > 1:
        return _rows("coefficient", list(columns))
    named = zip(header.names, *map(np.asarray, columns), strict=True)
    return [row for name, *values in named for row in _rows(str(name), values)]


def aligned(rows: list[Row]) -> list[str]:
    """Names to the left, and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, (max(w, 10) for w in widths[1:]))])
        for name, *cells in rows
    ]


def _rows(name: str, columns: list[Any]) -> list[Row]:
    columns, formats = list(map(np.asarray, columns)), [".6g", ".3g", *[".4g"] * len(columns)]
    rows = [
        (
            name + (str(list(index)) if index else ""),
            *map(format, (c[index] for c in columns), formats),
        )
        for index in np.ndindex(columns[0].shape)
    ]
    if len(rows) > _MAX_ROWS_PER_LEAF:
        kept = _MAX_ROWS_PER_LEAF - 2
        rows[kept:] = [(f"and {len(rows) - kept} more", *[""] * len(columns))]
    return rows
