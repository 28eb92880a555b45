"""Many small sums, as over a graph's components or over each place's times, imposed on the host.

For their basis U and Π = I - UUᵀ, the matrix ΠMΠ + UCUᵀ is still sparse. It is M on the subspace,
and has the eigenvalues C along U, which are taken out of its inverse again.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf.operators.algebra import Kronecker, SideBySide
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.elementary import Dense, Diagonal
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


def _supports(fixed: Operator, is_factor: bool = False) -> np.ndarray:
    """The number of each column's nodes. A dense column is never local, except as a factor."""
    if isinstance(fixed, BlockDiagonal | SideBySide):
        return np.concatenate([_supports(block, is_factor) for block in fixed.blocks])
    if isinstance(fixed, Kronecker):
        return np.kron(_supports(fixed.outer, True), _supports(fixed.inner, True))
    if isinstance(fixed, Diagonal):
        return np.ones(fixed.shape[1])
    if isinstance(fixed, Sparse):
        return np.bincount(fixed.pattern.matrix().indices, minlength=fixed.shape[1]).astype(float)
    return np.full(fixed.shape[1], fixed.shape[0] if is_factor else np.inf, float)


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
        pins: Any = np.array(null.pins)
        pins[np.asarray(null.pivots)[local]] = 0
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
