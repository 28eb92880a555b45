"""The structure of an algebraic multigrid hierarchy, set up once on the host with PyAMG."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from jax import Array
from pyamg.aggregation.aggregate import standard_aggregation
from pyamg.graph import vertex_coloring
from scipy.sparse.csgraph import connected_components, dijkstra

from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.operators.guide import Guide
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.sparse import Sparse
from jaxgmrf.preconditioners.interpolation import (
    laplacian_of,
    offsets,
    smoothed,
    unbent,
    with_values,
)

_COARSEST_SIZE = 400
#: A strong link has these shares of its nodes' largest links, and of their totals.
_STRENGTH, _HUB_STRENGTH = 0.25, 0.02
#: On graphs no longer than so many links, Jacobi is as quick: for second and fourth order.
_SHORT, _SHORT_FOR_BENDING = 60, 12
#: Positive entries beyond this share of the negative ones mark a fourth-order matrix.
_BENDING_SHARE = 0.2
#: A hierarchy is given up if a product would take more work than this, for each fine entry.
_MAX_WORK = 200
#: The coloured vectors that are multiplied at a time.
WIDTH = 8


@pytree
class Coarsening:
    """How to get from one level to the next, whatever the values."""

    interpolation: Operator
    #: No row of the coarse matrix has two entries whose columns share a colour.
    colours: Array
    #: The coarse matrix, holding for each entry 1 + row * count + colour, and 0 for none.
    codes: Operator
    count: int = static()


class _TooDense(Exception):
    """The coarse levels fill in, as they do on graphs with shortcuts."""


@functools.lru_cache(maxsize=4)
def hierarchy(
    guide: Guide, gram: bool, own: Pattern, pattern: Pattern, dtype: np.dtype
) -> tuple[Coarsening, ...] | None:
    """The coarsenings for matrices that fit in `pattern`; None if they cannot be afforded.

    `own` is the pattern of the term that holds the guide's matrix B, or with `gram` holds BᵀB.
    """
    structure = sp.csr_array(pattern.matrix(), dtype=np.float32)
    budget, coarsenings = _MAX_WORK * structure.nnz, []
    try:
        for basis in _interpolations(guide, *_diffusion(guide, gram, own), budget):
            ones = with_values(basis, np.ones(basis.nnz, np.float32))
            structure = _product(ones.T.tocsr(), _product(structure, ones, budget), budget)
            structure.sort_indices()
            structure.data[:] = 1
            coarsenings.append(_coarsening(basis, structure, dtype, budget))
    except _TooDense:
        return None
    return tuple(coarsenings) or None


@functools.lru_cache(maxsize=16)
def is_long(guide: Guide, gram: bool, own: Pattern) -> bool:
    """Whether information must cross so many links that multigrid pays."""
    laplacian, energy = _diffusion(guide, gram, own)
    links = abs(laplacian)
    starts = np.unique(connected_components(links, directed=False)[1], return_index=True)[1]
    hops = dijkstra(links, indices=starts, unweighted=True, min_only=True)
    hops = dijkstra(links, indices=hops.argmax(), unweighted=True)
    return hops[np.isfinite(hops)].max() > (_SHORT if energy is None else _SHORT_FOR_BENDING)


@functools.lru_cache(maxsize=1)
def _diffusion(guide: Guide, gram: bool, own: Pattern) -> tuple[sp.csr_array, sp.csr_array | None]:
    """The second-order operator behind the guide, and the fourth-order one if that is at hand."""
    matrix = sp.csr_array(guide.matrix, dtype=float)
    matrix = matrix / np.abs(matrix.data).max()
    matrix = sp.csr_array(matrix.T @ matrix) if gram else matrix
    squared = own.matrix().nnz > 1.3 * (matrix.nnz + np.sum(matrix.diagonal() == 0))
    if guide.coordinates is not None and squared:
        laplacian = matrix
    else:
        couplings = matrix - sp.diags_array(matrix.diagonal())
        laplacian = laplacian_of((-couplings).maximum(0))
        bending = couplings.maximum(0).sum() > _BENDING_SHARE * laplacian.diagonal().sum()
        if guide.coordinates is None and bending:
            return laplacian, matrix
    if not squared:
        return laplacian, None
    halfway = laplacian if guide.mass is None else sp.diags_array(1 / guide.mass) @ laplacian
    return laplacian, sp.csr_array(laplacian @ halfway)


def _interpolations(
    guide: Guide, laplacian: sp.csr_array, energy: sp.csr_array | None, budget: int
) -> Iterator[sp.csr_array]:
    points = guide.coordinates
    while laplacian.shape[0] > _COARSEST_SIZE:
        links = _strong_links(laplacian)
        aggregates = sp.csr_array(standard_aggregation(narrow(links))[0], dtype=float)
        if energy is None:
            basis = simple = smoothed(laplacian_of(links), aggregates, 1)
        else:
            _require_affordable(energy, energy, budget)
            simple, basis = (smoothed(laplacian, aggregates, degree) for degree in (1, 3))
            steps = None
            if points is not None:
                centres = aggregates.T @ points / np.maximum(aggregates.sum(axis=0), 1)[:, None]
                steps, points = offsets(basis, points, centres, guide.ndim), centres
            basis = unbent(basis, energy, steps)
            energy = _product(basis.T.tocsr(), _product(energy, basis, budget), budget)
        laplacian = _product(simple.T.tocsr(), _product(laplacian, simple, budget), budget)
        basis.sort_indices()
        yield basis


def _strong_links(laplacian: sp.csr_array) -> sp.csr_array:
    """The couplings along which smooth errors vary slowly: not across long cells, nor to hubs."""
    links = (-laplacian).maximum(0).tocoo()
    largest, totals = links.max(axis=1).toarray().ravel(), links.sum(axis=1)
    rows, columns = links.coords
    strong = links.data >= _STRENGTH * np.sqrt(largest[rows] * largest[columns])
    strong &= links.data >= _HUB_STRENGTH * np.sqrt(totals[rows] * totals[columns])
    return sp.csr_array((links.data[strong], (rows[strong], columns[strong])), links.shape)


def _coarsening(
    basis: sp.csr_array, structure: sp.csr_array, dtype: np.dtype, budget: int
) -> Coarsening:
    size = structure.shape[0]
    structure = sp.csr_array(structure + sp.eye_array(size, dtype=np.float32))
    colours = vertex_coloring(narrow(_product(structure, structure, budget)), "MIS")
    count = -(-(int(colours.max()) + 1) // WIDTH) * WIDTH
    if size * count > min(budget, 2**31 - 2):
        raise _TooDense
    rows = np.repeat(np.arange(size), np.diff(structure.indptr))
    numbers = (1 + rows * count + colours[structure.indices]).astype(np.int32)
    codes: Operator
    if size <= _COARSEST_SIZE:
        codes = Dense(constant(with_values(structure, numbers).toarray()))
    else:
        codes = Sparse.of(structure, numbers, True)
    interpolation = Sparse.of(basis, basis.data.astype(dtype), False)
    return Coarsening(interpolation, constant(colours), codes, count)


def narrow(matrix: sp.csr_array) -> sp.csr_array:
    """With the 32-bit indices that PyAMG's kernels take."""
    indices = (matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
    return sp.csr_array((matrix.data, *indices), matrix.shape)


def _require_affordable(left: sp.csr_array, right: sp.csr_array, budget: int) -> None:
    if np.bincount(left.indices, minlength=right.shape[0]) @ np.diff(right.indptr) > budget:
        raise _TooDense


def _product(left: sp.csr_array, right: sp.csr_array, budget: int) -> sp.csr_array:
    _require_affordable(left, right, budget)
    return sp.csr_array(left @ right)
