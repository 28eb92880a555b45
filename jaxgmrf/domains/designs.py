"""Designs that are not interpolation in space: groups, and space crossed with time. Host code."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf._checks import as_count, has_masked, is_absent
from jaxgmrf._pytree import is_traced
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator, to_scipy


def indicators(labels: Any, levels: Any = None) -> Operator:
    """The design that picks each observation's group, region or time step.

    Args:
        labels: one for each observation: numbers, strings or dates.
        levels: the label of each node of the field, in order; or their number, if the labels count
            from 0. By default they are the distinct labels, sorted. To predict, give the same.
    """
    if is_traced(labels):
        raise TypeError("labels must be fixed, but are traced. Make the design outside the model.")
    if has_masked(labels):
        raise ValueError("labels has masked entries. Drop those rows.")
    # Among strings, NumPy would turn NaN into the label "nan".
    given, labels = labels, np.asarray(labels)
    if labels.ndim != 1:
        raise ValueError(f"labels has shape {labels.shape}, but must be a vector.")
    if absent := [row for row, label in enumerate(np.asarray(given, object)) if is_absent(label)]:
        raise ValueError(f"The label in row {absent[0]} is missing. Drop that row.")
    if levels is None:
        levels = np.unique(labels)
    levels = np.asarray(levels) if np.ndim(levels) else np.arange(as_count(levels, "levels"))
    if levels.dtype.kind == labels.dtype.kind == "M":
        levels, labels = (x.astype(np.result_type(levels, labels)) for x in (levels, labels))
    places = {level: place for place, level in enumerate(levels.tolist())}
    if len(places) != len(levels):
        raise ValueError("levels has a label twice. Give each once.")
    columns = np.array([places.get(label, -1) for label in labels.tolist()], int)
    if (columns < 0).any():
        row = columns.argmin()
        raise ValueError(
            f"The label in row {row}, {labels[row]}, is not among the {len(levels):,} levels. Add "
            "it to them. Numbers count from 0."
        )
    entries = np.ones(len(labels), np.float32), columns, np.arange(len(labels) + 1)
    return as_operator(sp.csr_array(entries, (len(labels), len(levels))))


def row_kron(A_time: Any, A_space: Any) -> Operator:
    """The design for a `separable` field: each row is the Kronecker product of theirs.

    Args:
        A_time: a fixed design with a row per observation, such as `indicators(step, steps)`.
        A_space: another, such as `grid.projector(points)`.
    """
    first, second = to_scipy(A_time, "A_time"), to_scipy(A_space, "A_space")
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
    return as_operator(sp.csr_array((values, (entries.row[copies.row], columns)), shape))
