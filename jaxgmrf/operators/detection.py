"""Recognise a sparse matrix that is really a stencil on a lattice in C order."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from jaxgmrf.operators.patterns import MAX_REACH, Lattice, StencilPattern, distinct_offsets

_MAX_DIAGONALS = 400
_SAMPLE = 2000
#: Below this share of non-zero coefficients, padded rows are the cheaper storage.
_MIN_FILL = 0.5


def find_stencil(matrix: sp.csr_array) -> tuple[StencilPattern, np.ndarray] | None:
    """The stencil that a matrix fills well, and the index of each entry's offset in it."""
    size = matrix.shape[0]
    if matrix.shape[1] != size or matrix.nnz == 0:
        return None
    entries = matrix.tocoo()
    rows, columns = entries.row, entries.col
    diagonals = np.flatnonzero(np.bincount(np.abs(columns - rows)))
    if len(diagonals) > _MAX_DIAGONALS:
        return None
    sample = np.random.default_rng(0).integers(matrix.nnz, size=_SAMPLE)
    for shape in _plausible_shapes(size, diagonals, rows[sample], columns[sample]):
        box = Lattice(shape, (False,) * len(shape), (1.0,) * len(shape))
        steps = box.offsets_between(rows, columns)
        periodic = tuple((np.abs(steps).max(axis=0) > MAX_REACH).tolist())
        lattice = Lattice(shape, periodic, box.spacing)
        steps = lattice.wrap(steps) if any(periodic) else steps
        if np.abs(steps).max() > MAX_REACH:
            continue
        offsets, slots = distinct_offsets(steps)
        if matrix.nnz >= _MIN_FILL * len(offsets) * size:
            return StencilPattern(lattice, tuple(map(tuple, offsets.tolist()))), slots
    return None


def _plausible_shapes(
    size: int, diagonals: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> list[tuple[int, ...]]:
    """The shapes on which these entries make a short stencil, the most compact first."""
    ranked = []
    for shape in _candidate_shapes(size, diagonals):
        torus = Lattice(shape, (True,) * len(shape), (1.0,) * len(shape))
        steps = torus.offsets_between(rows, columns)
        if (reach := np.abs(steps).max()) <= MAX_REACH:
            ranked.append((len(distinct_offsets(steps)[0]), reach, len(shape), shape))
    return [shape for *_, shape in sorted(ranked)]


def _candidate_shapes(size: int, diagonals: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Shapes of one to three axes whose strides are among the matrix's diagonals."""
    strides = [int(d) for d in diagonals if 1 < d < size and size % d == 0]
    yield (size,)
    for stride in strides:
        yield (size // stride, stride)
    for inner, outer in itertools.combinations(strides, 2):
        if outer % inner == 0:
            yield (size // outer, outer // inner, inner)
