"""A factor's many levels as nodes of the field, so that their columns stay sparse on the host.

As covariates, k levels take k solves and dense products of k² for each row of the data. As nodes
they take an entry in each row. Their prior is then normal, but flat to working precision.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf._host import precomputed, xp
from jaxgmrf._pytree import constant
from jaxgmrf.fields.gmrf import LOG_TWO_PI
from jaxgmrf.inputs.columns import (
    Matrix,
    as_matrix,
    level_columns,
    normal_equations,
    unit_columns,
    without,
)
from jaxgmrf.operators.algebra import SideBySide
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal, joint_null_space
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.operators.sparse import Sparse
from jaxgmrf.operators.subspace import Intrinsic
from jaxgmrf.problem.host import HostChoice, choose_host
from jaxgmrf.problem.problem import Problem
from jaxgmrf.routes.composite import blocks_of
from jaxgmrf.routes.request import Request

#: The levels' prior precision, by the bytes of a float. No data's own comes near it.
_FLAT = {4: 1e-36, 8: 1e-150}
#: Columns with other entries than ones become nodes if they are this independent, and this large.
_LEAST_INDEPENDENCE, _LEAST_ENTRY = 1e-4, 1e-6


@dataclasses.dataclass
class Levels:
    """The columns that become nodes, their entries, and the covariates that remain."""

    columns: tuple[int, ...]
    design: Operator
    others: Any
    #: What is asked of the problem with those nodes, and how the host takes it.
    request: Request
    choice: HostChoice = dataclasses.field(init=False)

    @classmethod
    def of(cls, problem: Problem, request: Request) -> Levels | None:
        """For a problem that the host would take as it is. None unless it has many levels."""
        if problem.covariates is None:
            return None
        matrix, dtype = as_matrix(problem.covariates), problem.dtype
        if (found := _fit_for_nodes(matrix)) is None:
            return None
        columns, entries = found
        work = request.work._replace(columns=max(request.work.columns - len(columns), 0))
        request = request.but(work=work, exact=True, host=True)
        if request.covariates is not None:
            nodes = len(problem.mean) if problem.lift is None else problem.lift.shape[0]
            new = _sparse(as_matrix(request.covariates)[:, columns], dtype)
            request = request.but(design=SideBySide((request.design or _unit(nodes, dtype), new)))
        others = constant(without(matrix, columns))
        levels = cls(tuple(columns.tolist()), _sparse(entries, dtype), others, request)
        joint = levels.as_nodes(problem)
        if (choice := choose_host(joint, request)) is None:
            return None
        # A level that only wide rows see would leave the matrix that is factorised singular.
        if HostMatrix.of(joint.design).structure.apart.any():
            return None
        levels.choice = choice
        return levels

    def as_nodes(self, problem: Problem) -> Problem:
        """The same posterior, for any problem with these covariates."""
        count, dtype = len(self.columns), self.design.dtype
        flat = np.array(_FLAT[np.dtype(dtype).itemsize], dtype)
        blocks = (
            *(blocks_of(problem.precision) or (problem.precision,)),
            Diagonal(constant(flat), count),
        )
        precision, null = BlockDiagonal(blocks), joint_null_space(blocks, problem.mean.dtype)
        return dataclasses.replace(
            problem,
            precision=precision if null is None else Intrinsic(precision, null),
            mean=precomputed(lambda x: xp.pad(x, (0, count)), problem.mean),
            design=SideBySide((problem.design, self.design)),
            covariates=self.others,
            lift=problem.lift and BlockDiagonal((problem.lift, _unit(count, dtype))),
            filler=problem.filler + count * (LOG_TWO_PI - math.log(flat)) / 2,
            levels=self.columns,
        )


def _fit_for_nodes(matrix: Matrix) -> tuple[np.ndarray, Matrix] | None:
    """A slope for each level may be nearly collinear with it, which a factor would square."""
    if (found := level_columns(matrix)) is None or (found[1].data == 1).all():
        return found
    is_large = abs(found[1]).max(axis=0).min() > _LEAST_ENTRY
    if is_large and normal_equations(unit_columns(found[1]), _LEAST_INDEPENDENCE):
        return found
    return level_columns(matrix, only_ones=True)


def _sparse(matrix: Matrix, dtype: Any) -> Operator:
    matrix = sp.csr_array(matrix)
    matrix.sort_indices()
    return Sparse.of(matrix, matrix.data.astype(dtype), symmetric=False)


def _unit(size: int, dtype: Any) -> Operator:
    return Diagonal(constant(np.ones((), dtype)), size)
