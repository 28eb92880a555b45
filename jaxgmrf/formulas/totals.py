"""The sums that make totals of a table's rows, and the table of their results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf.formulas.expressions import suggestion
from jaxgmrf.formulas.tables import Rows, as_floats, column_names, require_whole


def summing(
    table: Any, count: int, weights: Any, by: str | Sequence[str] | None, site: str | None
) -> tuple[sp.csr_array, Any]:
    """A matrix with a row of weights for each group, and the groups' labels.

    Within a group, rows that agree in the column `site` count as one, if the table has that.
    """
    import pandas as pd

    keys = [by] if isinstance(by, str) else list(by or ())
    named, known = [*keys, *[weights] * isinstance(weights, str)], column_names(table)
    for name in named:
        if name not in known:
            raise ValueError(f"The table lacks the column {name!r}. {suggestion(name, known)}")
    named += [site] if site in known else []
    # A Dataset has as many rows as the variables that are read have cells.
    frame = Rows.of(table, known if hasattr(table, "data_vars") else dict.fromkeys(named)).frame()
    if named and len(frame) != count:
        raise ValueError(f"The model reads {count:,} cells, but the Dataset has {len(frame):,}.")
    require_whole(frame, named)
    weights = frame[weights] if isinstance(weights, str) else weights
    if np.shape(weights) not in ((), (count,)):
        raise ValueError(
            f"weights has shape {np.shape(weights)}, but must be a number, a column's name, or "
            f"have one for each of the {count:,} rows."
        )
    values = as_floats(pd.Series(np.broadcast_to(weights, count), name="weights"))
    codes, labels = np.zeros(count, int), pd.Index(["total"])
    if keys:
        groups = frame.groupby(keys, observed=True)
        codes, labels = groups.ngroup().to_numpy(), groups.size().index
    if site in named:
        values = values / frame.groupby([codes, frame[site]], observed=True)[site].transform("size")
    return sp.csr_array(
        (np.asarray(values), (codes, np.arange(count))), (len(labels), count)
    ), labels


def by_category(matrix: sp.csr_array, groups: Any, categories: Any) -> tuple[sp.csr_array, Any]:
    """The same sums for each category's rows, one category after another."""
    import pandas as pd

    each = [pd.Series(0, groups)] * len(categories)
    labels = pd.concat(each, keys=list(categories), names=["category"]).index
    return sp.csr_array(sp.block_diag([matrix] * len(categories))), labels


def total_table(mean: np.ndarray, draws: np.ndarray, level: float, groups: Any) -> Any:
    """`draws` has a row for each group."""
    import pandas as pd

    ends = {
        f"{100 * q:g}%": np.quantile(draws, q, axis=1) for q in ((1 - level) / 2, (1 + level) / 2)
    }
    return pd.DataFrame({"mean": mean, "sd": draws.std(axis=1, ddof=1), **ends}, groups)
