"""Designs that are not interpolation in space: groups, and space crossed with time. Host code."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf._cf import decoded
from jaxgmrf._checks import as_count, has_masked, is_absent, require_memory
from jaxgmrf._pytree import assign, is_traced
from jaxgmrf.domains.dates import comparable
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.entries import to_scipy
from jaxgmrf.operators.picking import picking, with_precision_of


def indicators(labels: Any, levels: Any = None) -> Operator:
    """The design that picks each observation's group, region or time step.

    Args:
        labels: one for each observation: numbers, strings, or dates of any kind.
        levels: the label of each node of the field, in order; or their number, if the labels count
            from 0. By default they are the distinct labels, sorted. To predict, give the same.
            Text is sorted as text, so "10" comes before "2", and a Categorical's own order is not
            used; both give a warning. For a field on a graph, pass `graph.ids`.

    Returns:
        An operator with a row for each label and a column for each level, and one 1 in each row.

    Raises:
        ValueError: if a label is missing or is not among the levels, or a level is repeated.
        TypeError: if `labels` is traced.

    Examples:
        >>> A = jg.indicators(["b", "a", "b"])
        >>> print(A.shape, A @ np.array([10.0, 20.0]))
        (3, 2) [20. 10. 20.]
    """
    if is_traced(labels):
        raise TypeError("labels must be fixed, but are traced. Make the design outside the model.")
    if has_masked(labels):
        raise ValueError("labels has masked entries. Drop those rows.")
    labels = decoded(labels, "labels")
    # Among strings, NumPy would turn NaN into the label "nan".
    given, labels = labels, np.asarray(labels)
    if labels.ndim != 1:
        raise ValueError(f"labels has shape {labels.shape}, but must be a vector.")
    if absent := [row for row, label in enumerate(np.asarray(given, object)) if is_absent(label)]:
        raise ValueError(f"The label in row {absent[0]} is missing. Drop that row.")
    if levels is None:
        levels = np.unique(labels)
        _warn_of_other_order(levels, given)
    if not np.ndim(levels):
        count, remedy = as_count(levels, "levels"), "Give the labels that occur, not the largest."
        require_memory(12 * count, np.int64, f"A design with {count:,} levels", remedy)
        levels = np.arange(count)
    labels, levels = comparable(labels, levels)
    places = {level: place for place, level in enumerate(levels.tolist())}
    if len(places) != len(levels):
        raise ValueError(
            "levels has a label twice. Give each once: of a Categorical, pass its categories."
        )
    columns = np.array([places.get(label, -1) for label in labels.tolist()], int)
    if (columns < 0).any():
        row = columns.argmin()
        raise ValueError(
            f"The label in row {row}, {labels[row]}, is not among the {len(levels):,} levels. Add "
            "it to them. Numbers count from 0."
        )
    # A model reads this note, to warn of a series that takes uneven levels as equal steps.
    return assign(picking(columns, len(levels)), _levels=levels)


def row_kron(A_time: Any, A_space: Any) -> Operator:
    """The design for a `separable` field: each row is the Kronecker product of theirs.

    Args:
        A_time: a fixed design with a row per observation, such as `indicators(step, steps)`.
        A_space: another, such as `grid.projector(points)`.

    Returns:
        A (k, t × s) operator, for designs of shapes (k, t) and (k, s). Space runs fastest.

    Raises:
        ValueError: if their numbers of rows differ.
        TypeError: if either is traced, or is an operator with no stored entries, such as a product.
    """
    factors = as_operator(A_time), as_operator(A_space)
    first, second = to_scipy(factors[0], "A_time"), to_scipy(factors[1], "A_space")
    if first.shape[0] != second.shape[0]:
        raise ValueError(
            f"A_time has {first.shape[0]:,} rows and A_space {second.shape[0]:,}, but both need "
            "one for each observation. For the same places at every time, use jg.kron."
        )
    entries = first.tocoo()
    copies = second[entries.row].tocoo()
    columns = entries.col[copies.row].astype(np.int64) * second.shape[1] + copies.col
    shape = (first.shape[0], first.shape[1] * second.shape[1])
    values = entries.data[copies.row] * copies.data
    matrix = sp.csr_array((values, (entries.row[copies.row], columns)), shape)
    return assign(with_precision_of(factors, matrix), _levels=getattr(factors[0], "_levels", ()))


def _warn_of_other_order(levels: np.ndarray, labels: Any) -> None:
    """Warn if the labels suggest other nodes than `levels`, their distinct values as sorted."""
    categories = np.asarray(getattr(getattr(labels, "dtype", None), "categories", None))
    if categories.ndim and not np.array_equal(categories, levels):
        expected = f"the {len(categories):,} categories of the labels ({_first(categories)})"
        remedy = "labels.dtype.categories"
    elif (numbers := _spelt_numbers(levels)) != sorted(numbers):
        expected = "in the order of their numbers, which a Graph or a series may have"
        remedy = "graph.ids or levels=sorted(set(labels), key=float)"
    else:
        return
    warnings.warn(
        f"The design's columns are the {len(levels):,} labels that occur, sorted "
        f"({_first(levels)}), and not {expected}. Give the order of the field's nodes, as in "
        f"levels={remedy}.",
        stacklevel=3,
    )


def _spelt_numbers(levels: np.ndarray) -> list[float]:
    """The levels' values if all are numbers written as text, and otherwise none."""
    try:
        return [float(level) for level in levels.tolist() if isinstance(level, str | bytes)]
    except ValueError:
        return []


def _first(levels: np.ndarray) -> str:
    return ", ".join(map(str, levels[:4])) + ", ..." * (len(levels) > 4)
