"""What algebraic multigrid needs to know of a sparse matrix, kept on the host."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.sparse as sp

#: With off-diagonal sums below this share of the diagonal, Jacobi needs some 60 iterations at most.
_DOMINANT = 0.95


@dataclasses.dataclass(frozen=True)
class Guide:
    """Entries that show which nodes couple strongly, and on a mesh where the nodes are.

    Guides are equal if their `identity` is, so that new values never recompile. A hierarchy comes
    from the first matrix seen with its pattern, and is only a preconditioner for the others.
    """

    identity: object
    matrix: sp.csr_array = dataclasses.field(compare=False)
    coordinates: np.ndarray | None = dataclasses.field(default=None, compare=False)
    mass: np.ndarray | None = dataclasses.field(default=None, compare=False)
    #: The dimension of the mesh, which is less than that of its coordinates on a surface.
    ndim: int = 0


def guide_for(matrix: sp.csr_array, identity: object, symmetric: bool) -> Guide | None:
    """A guide, if the matrix could be part of an ill-conditioned diffusion operator."""
    entries, sums = matrix.diagonal(), abs(matrix).sum(axis=1)
    if symmetric and not entries.any():  # an adjacency matrix, which is to be subtracted
        return Guide(identity, -abs(matrix))
    if not (matrix.data < 0).any():
        return None
    if symmetric and (sums <= (1 + _DOMINANT) * abs(entries)).all():
        return None
    return Guide(identity, matrix)
