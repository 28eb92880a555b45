"""The sums over a graph's many small components, imposed on the host at no cost in dense columns.

For their basis U and Π = I - UUᵀ, the matrix ΠMΠ + UCUᵀ is still sparse. It is M on the subspace,
and has the eigenvalues C along U, which are taken out of its inverse again.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.operators.patterns import MatrixPattern, Pattern
from jaxgmrf.operators.sparse import Sparse
from jaxgmrf.operators.subspace import NullSpace

#: Up to so many components, dense columns are quicker.
_FEW = 8
#: A component is small if its square has no more entries than this share of a dense column.
_SMALL = 0.25


def local_columns(fixed: Operator) -> np.ndarray:
    """Marks those among a null space's `fixed` directions, from its structure alone."""
    local = _supports(fixed) ** 2 <= _SMALL * fixed.shape[0]
    return local & (local.sum() > _FEW)


def _supports(fixed: Operator) -> np.ndarray:
    """Each column's nodes if it is a graph's component, since only those are stored sparsely."""
    if isinstance(fixed, BlockDiagonal):
        return np.concatenate(list(map(_supports, fixed.blocks)))
    if isinstance(fixed, Sparse):
        return np.bincount(fixed.pattern.matrix().indices, minlength=fixed.shape[1]).astype(float)
    return np.full(fixed.shape[1], np.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class LocalConstraints:
    """Uᵀ, Π, and the rest of the null space."""

    rows: HostMatrix
    projection: HostMatrix
    rest: NullSpace

    @classmethod
    def of(cls, null: NullSpace, fixed: sp.csr_array) -> LocalConstraints | None:
        """`fixed` has the entries of the null space's own."""
        if not (local := local_columns(null.fixed)).any():
            return None
        basis = fixed[:, local]
        # Columns that were rounded to float32 would leave Π short of a projection.
        basis = basis @ sp.diags_array((basis**2).sum(axis=0) ** -0.5)
        pins: Any = np.where(np.diff(basis.indptr), 0, np.asarray(null.pins))
        rest = dataclasses.replace(null, fixed=Dense(fixed[:, ~local].toarray()), pins=pins)
        projection = sp.eye_array(len(pins)) - basis @ basis.T
        return cls(HostMatrix.from_scipy(basis.T), HostMatrix.from_scipy(projection), rest)

    def imposed(self, matrix: HostMatrix) -> tuple[HostMatrix, sp.csr_array]:
        """ΠMΠ + UCUᵀ; and U / √C, whose square its inverse has in excess."""
        rows, projection, wide = self.rows.matrix, self.projection, matrix.low_rank
        levels = rows**2 @ np.abs(matrix.matrix.diagonal())
        whole = projection.times(matrix).times(projection).plus_gram(self.rows, levels)
        whole = dataclasses.replace(
            whole,
            null=self.rest,
            cover=matrix.cover and _widened(matrix.cover, self),
            low_rank=None if wide is None else wide @ projection.matrix,
        )
        return whole, sp.csr_array(rows.T @ sp.diags_array(levels**-0.5))


@functools.lru_cache(maxsize=4)
def _widened(cover: Pattern, constraints: LocalConstraints) -> Pattern:
    links = constraints.projection.structure.pattern.matrix()
    return MatrixPattern(links @ cover.matrix() @ links, getattr(cover, "fields", ()))
