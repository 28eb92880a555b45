"""Many Gaussian rows with one noise sd, as a few rows that have the same likelihood. Host code.

A rotation of the rows leaves their noise white. Among those that see the same nodes, one rotation
leaves a row for each node, and another then gathers what is left of the covariates and the data.
All other rows have become zeros, and only their number matters.
"""

from __future__ import annotations

import copy
import dataclasses
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._host import host_work, precomputed, xp
from jaxgmrf._pytree import assign, constant
from jaxgmrf.fields.gmrf import LOG_TWO_PI
from jaxgmrf.inputs.columns import dense
from jaxgmrf.inputs.covariates import count_coefficients
from jaxgmrf.inputs.data import count_replicates, seen_in
from jaxgmrf.operators.algebra import SideBySide
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.entries import NoEntries
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.operators.sparse import padded_rows
from jaxgmrf.problem.binding import bind, unbound
from jaxgmrf.problem.problem import Problem
from jaxgmrf.routes.request import Request

#: Merging pays for so many rows, if they have no more entries each, and become so many times fewer.
_MANY_ROWS, _LONGEST_ROW, _LEAST_GAIN = 10_000, 16, 4


def may_merge(model: Any) -> bool:
    """Whether it has one noise sd, and far more rows than nodes."""
    has_one_sd = getattr(model, "noise_sd", None) is not None and not model.noise_sd.ndim
    return has_one_sd and model.size >= max(_MANY_ROWS, _LEAST_GAIN * model.field.size)


@dataclasses.dataclass(frozen=True)
class MergedRows:
    """The new rows of a `LinearGaussian` and of its data, and the number that became zeros."""

    design: Operator
    covariates: Array | None
    y: Array
    zeros: int

    @classmethod
    def of(cls, model: Any, y: Array) -> MergedRows | None:
        """For a model that `may_merge`. None if too few of its rows are alike."""
        try:
            matrix = HostMatrix.of(model.A).matrix
        except NoEntries:
            return None
        if np.diff(matrix.indptr).max() > _LONGEST_ROW:
            return None
        seen, count = seen_in(y), count_coefficients(model)
        data = np.asarray(y, float) - np.asarray(0 if model.offset is None else model.offset)
        nodes, entries = padded_rows(matrix)
        columns = [np.asarray(dense(model._covariates))] if count else []
        table = np.hstack([entries, *columns, data.reshape(-1, model.size).T])
        nodes, table = (nodes, table) if seen is None else (nodes[seen], table[seen])
        group, supports = _groups(nodes)
        if _LEAST_GAIN * (supports.size + count + count_replicates(y)) > len(table):
            return None
        with host_work():
            rows = _rotated(table, group, width := nodes.shape[1])
        places = np.arange(supports.size).repeat(width), np.tile(supports, (width, 1)).ravel()
        values = rows[: supports.size, :width].ravel()
        dtype = jnp.result_type(unbound(model).dtype, y)
        design = sp.csr_array((values, places), (len(rows), matrix.shape[1])).astype(dtype)
        design.eliminate_zeros()
        covariates, data = np.split(rows[:, width:].astype(dtype), [count], axis=1)
        return cls(
            _in_blocks_like(model.A, design),
            constant(covariates) if count else None,
            constant(data.T.reshape(*y.shape[:-1], -1)),
            len(table) - len(rows),
        )

    def bind(self, model: Any, request: Request) -> Problem:
        """For any model with the rows that were merged."""
        rows = {"A": self.design, "_covariates": self.covariates, "offset": None}
        problem = bind(assign(copy.copy(model), **rows), self.y, request, check=False)
        filler = precomputed(lambda sd: -self.zeros * (xp.log(sd) + LOG_TWO_PI / 2), model.noise_sd)
        return dataclasses.replace(problem, missing=-self.zeros, filler=filler)


def _groups(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the distinct rows, and those. `np.unique` is far slower on rows."""
    order = np.lexsort(nodes.T)
    is_first = np.append(True, np.diff(nodes[order], axis=0).any(axis=1))
    group = np.empty(len(nodes), int)
    group[order] = np.cumsum(is_first) - 1
    return group, nodes[order[is_first]]


def _rotated(table: np.ndarray, group: np.ndarray, width: int) -> np.ndarray:
    """Rows with the table's inner products: one for each of its first columns in each group.

    A few more follow, which are zero in those columns. The table is overwritten.
    """
    found, starts = [], np.arange(len(table) + 1)
    for slot in range(width):  # modified Gram-Schmidt, in all the groups at once
        lengths = np.sqrt(np.bincount(group, table[:, slot] ** 2))
        units = table[:, slot] / np.where(lengths > 0, lengths, 1)[group]
        basis = sp.csr_array((units, group, starts))
        found.append(basis.T @ table)
        table -= basis @ found[-1]
        table[:, slot] = 0
    left_over = np.linalg.qr(table[:, width:], mode="r")
    return np.vstack([*found, np.pad(left_over, ((0, 0), (width, 0)))])


def _in_blocks_like(old: Operator, design: sp.csr_array) -> Operator:
    """The preconditioner for a sum of fields needs each field's own design."""
    if not isinstance(old, SideBySide):
        return as_operator(design)
    edges = itertools.accumulate((block.shape[1] for block in old.blocks), initial=0)
    return SideBySide(tuple(as_operator(design[:, a:b]) for a, b in itertools.pairwise(edges)))
