"""Smooth functions on a pattern, as many as can be solved for exactly at little cost. Host code."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from jaxgmrf._devices import count_of
from jaxgmrf.operators.patterns import Pattern, StencilPattern
from jaxgmrf.preconditioners.interpolation import laplacian_of, smoothed
from jaxgmrf.probing.colouring import scrambled
from jaxgmrf.probing.distance import links_of

#: For each node of the pattern: the sum of the blocks' cubed widths, and of their squared ones.
#: A graph may spend more than a lattice, since its solves cost more too.
_LATTICE_BUDGET, _GRAPH_BUDGET = (2000, 8), (16_000, 20)
#: Smaller patterns may spend as much as one of this size.
_SMALL = 50_000
_LEAST_WIDTH = 32
_MAX_COUPLINGS, _MAX_SIZE = 130, 100_000
_SPACINGS = (4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 128, 256)
_RADII = (3, 4, 6, 8, 12, 16, 24)
_LEAST_BALL = 20


class Basis(NamedTuple):
    """P, as the factors of a Kronecker product; the pattern of PᵀQP; and each function's block."""

    factors: list[sp.csr_array]
    structure: sp.csr_array
    blocks: np.ndarray


def coarse_basis(pattern: Pattern) -> Basis | None:
    """The finest basis within the budget, if there is one."""
    size = pattern.size
    if isinstance(pattern, StencilPattern):
        candidates, (work, memory) = _splines(pattern), _LATTICE_BUDGET
        size //= count_of(pattern.lattice.devices)  # each device holds the coarse problem whole
    else:
        candidates, (work, memory) = _aggregates(pattern), _GRAPH_BUDGET
    for basis in candidates:
        count, width = basis.blocks.max() + 1.0, float(np.bincount(basis.blocks).max())
        spent = max(count * width**3 / work, count * width**2 / memory)
        sparse = basis.structure.nnz <= _MAX_COUPLINGS * len(basis.blocks)
        if sparse and spent <= max(size, _SMALL):
            return basis
    return None


def _splines(pattern: StencilPattern) -> Iterator[Basis]:
    """Products of B-splines, of the degree that the stencil's reach calls for."""
    lattice, degrees = pattern.lattice, np.clip(pattern.reach, 1, 3)
    for spacing in _SPACINGS:
        if math.prod(n / spacing for n in lattice.shape) > _MAX_SIZE:
            continue
        axes = zip(lattice.shape, lattice.periodic, degrees, strict=True)
        factors = [_line(length, periodic, degree, spacing) for length, periodic, degree in axes]
        lines = []
        for factor, periodic, reach in zip(factors, lattice.periodic, pattern.reach, strict=True):
            band = _band(factor.shape[0], range(-reach, reach + 1), periodic)
            lines.append(sp.csr_array(factor.T @ band @ factor != 0))
        if math.prod(line.nnz / line.shape[0] for line in lines) > _MAX_COUPLINGS:
            continue
        structure = sp.csr_array(functools.reduce(lambda a, b: sp.kron(a, b, "csr"), lines))
        shape = [line.shape[0] for line in lines]
        face = np.flatnonzero(np.indices(shape)[np.argmax(shape)] < degrees[np.argmax(shape)])
        yield Basis(factors, structure, _merged(_hops(structure, face)))


def _line(length: int, periodic: bool, degree: int, spacing: int) -> sp.csr_array:
    """Boxes, averaged `degree` times over their own width."""
    if length < 2 * spacing:
        return sp.csr_array(np.ones((length, 1)))
    nodes = np.arange(length if periodic else length + degree * (spacing - 1))
    boxes = nodes * (length // spacing) // length if periodic else nodes // spacing
    basis = sp.csr_array((np.ones(len(nodes)), (nodes, boxes)))
    for _ in range(degree):
        basis = _band(len(nodes), range(spacing), periodic) @ basis / spacing
    return sp.csr_array(basis[:length])


def _band(size: int, offsets: range, periodic: bool) -> sp.csr_array:
    rows = np.repeat(np.arange(size), len(offsets))
    columns = rows + np.tile(offsets, size)
    kept = periodic | ((columns >= 0) & (columns < size))
    return sp.csr_array((np.ones(kept.sum()), (rows[kept], columns[kept] % size)), (size, size))


def _aggregates(pattern: Pattern) -> Iterator[Basis]:
    """Smoothed indicators of the cells around seeds that are more than a radius apart."""
    links = sp.csr_array(links_of(pattern), dtype=np.float32)
    size, laplacian = links.shape[0], laplacian_of(links)
    for radius in _RADII:
        sample = links[np.random.default_rng(0).integers(size, size=64)]
        for _ in range(radius - 1):
            sample = sample @ links
        ball = sample.nnz / 64
        if ball > size / 8:
            return
        if ball < _LEAST_BALL or 3 * size / ball > _MAX_SIZE:
            continue
        seeds = _seeds(links, radius)
        owners = dijkstra(links, True, seeds, True, True, min_only=True)[2]
        nodes = np.flatnonzero(owners >= 0)
        cells = (nodes, np.searchsorted(seeds, owners[nodes]))
        basis = sp.csr_array((np.ones(len(nodes), np.float32), cells), (size, len(seeds)))
        basis = smoothed(laplacian, basis, (radius + 1) // 2)
        support = abs(basis)
        structure = sp.csr_array(support.T.tocsr() @ (links @ support) != 0)
        yield Basis([basis], structure, _narrow_levels(structure))


def _seeds(links: sp.csr_array, radius: int) -> np.ndarray:
    """Nodes that outrank all others near them, then the same among those far from any seed."""

    def highest_nearby(values: np.ndarray) -> np.ndarray:
        for _ in range(radius):
            values = np.maximum.reduceat(values[links.indices], links.indptr[:-1])
        return values

    ranks = 1 + scrambled(links.shape[0]).astype(np.int32)
    ranks[np.diff(links.indptr) == 1] = 0  # an island needs no coarse function
    chosen = np.zeros(len(ranks), bool)
    for _ in range(3):
        chosen |= (ranks > 0) & (ranks == highest_nearby(ranks))
        ranks[highest_nearby(chosen)] = 0
    return np.flatnonzero(chosen)


def _narrow_levels(structure: sp.csr_array) -> np.ndarray:
    """Distances from a far side of each component, which are taken one after another."""
    count, labels = connected_components(structure, directed=False)
    starts, tried = np.unique(labels, return_index=True)[1], []
    for _ in range(4):
        hops, depths = _hops(structure, starts), np.zeros(count, int)
        np.maximum.at(depths, labels, hops)
        tried.append(_merged(hops + (np.cumsum(depths + 1) - depths - 1)[labels]))
        starts = np.flatnonzero(hops == depths[labels])
    return min(tried, key=lambda blocks: (blocks.max() + 1) * np.bincount(blocks).max() ** 3)


def _hops(structure: sp.csr_array, starts: np.ndarray) -> np.ndarray:
    return dijkstra(structure, indices=starts, unweighted=True, min_only=True).astype(int)


def _merged(levels: np.ndarray) -> np.ndarray:
    """Join neighbouring levels for as long as they fit in the widest."""
    sizes = np.bincount(levels)
    width, blocks, filled = max(sizes.max(), _LEAST_WIDTH), np.zeros(len(sizes), int), sizes[0]
    for level in range(1, len(sizes)):
        full = filled + sizes[level] > width
        blocks[level], filled = blocks[level - 1] + full, sizes[level] + (not full) * filled
    return blocks[levels]
