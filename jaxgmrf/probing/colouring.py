"""Colourings for a probe budget: nodes of one colour should lie far apart. Host code."""

import functools
import itertools

import numpy as np
import scipy.sparse as sp

from jaxgmrf.operators.patterns import (
    BlockPattern,
    DiagonalPattern,
    Lattice,
    Pattern,
    StencilPattern,
)

_MAX_LATTICE_CANDIDATES = 4096
#: The most numbers that are held at a time.
_CHUNK = 10_000_000
_SLICES = 16
_ROUNDS_PER_SLICE = 32
_HUB_DEGREE = 64
_MAX_HOPS = 16


@functools.lru_cache(maxsize=16)
def spread_colours(pattern: Pattern, count: int) -> np.ndarray:
    """One of `count` colours for each node."""
    if isinstance(pattern, DiagonalPattern) or count >= pattern.size:
        colours = np.arange(pattern.size) % count
    elif isinstance(pattern, BlockPattern):
        colours = np.concatenate([spread_colours(block, count) for block in pattern.blocks])
    elif isinstance(pattern, StencilPattern):
        colours = _lattice_colours(pattern.lattice, count)
    else:
        colours = _greedy_colours(pattern.matrix(), count)
    return colours.astype(np.min_scalar_type(count))


@functools.lru_cache(maxsize=16)
def chessboard_colours(pattern: StencilPattern, count: int) -> np.ndarray:
    """As `spread_colours`, where nodes an odd number of steps apart may share a colour freely."""
    return _lattice_colours(pattern.lattice, count, True).astype(np.min_scalar_type(count))


def scrambled(size: int) -> np.ndarray:
    """A fixed random order. A common seed could undo the very shuffle that a user made."""
    return np.random.default_rng(0x6A6178676D7266).permutation(size)


def _lattice_colours(lattice: Lattice, count: int, even: bool = False) -> np.ndarray:
    """The colouring (a · node) mod count under which like colours repel each other least."""
    axes = len(lattice.shape)
    long_axes = max(sum(n > 1 for n in lattice.shape), 1)
    radius = int(np.ceil(1.5 * ((1 + even) * count) ** (1 / long_axes)))
    ranges = [range(-min(radius, n - 1), min(radius, n - 1) + 1) for n in lattice.shape]
    steps = np.array([step for step in itertools.product(*ranges) if any(step)]).reshape(-1, axes)
    steps = steps[steps.sum(axis=1) % 2 == 0] if even else steps
    repulsion = np.sum((steps * lattice.spacing) ** 2, axis=1) ** -3.0
    most = min(_MAX_LATTICE_CANDIDATES, 1 + _CHUNK // max(len(steps), 1))
    if count**axes <= most:
        candidates = np.indices((count,) * axes).reshape(axes, -1).T
    else:
        candidates = np.random.default_rng(0).integers(count, size=(most, axes))
    best = candidates[np.argmin((candidates @ steps.T % count == 0) @ repulsion)]
    nodes = np.indices(lattice.shape, sparse=True)
    return np.ravel(sum(a * index for a, index in zip(best, nodes, strict=True)) % count)


def _greedy_colours(matrix: sp.csr_array, count: int) -> np.ndarray:
    """Give each node the colour that a short random walk from it meets least.

    Nodes go in random order, a small share at a time, and the walk's matrix is formed for a
    slice of its rows only.
    """
    size = matrix.shape[0]
    random = np.random.default_rng(1)
    first, onward = _walks(matrix)
    order = scrambled(size)
    hops = _hops_to_cover(first[order[:256]], onward, 2 * count)
    colours = np.full(size, count)

    def colour(nodes: np.ndarray) -> None:
        walk = first[nodes]
        for _ in range(hops - 1):
            walk = walk @ onward
        rows = np.repeat(np.arange(len(nodes)), np.diff(walk.indptr))
        edges = np.linspace(0, len(nodes), _ROUNDS_PER_SLICE + 1).astype(int)
        for start, stop in itertools.pairwise(edges):
            entries = slice(walk.indptr[start], walk.indptr[stop])
            cells = (rows[entries] - start) * (count + 1) + colours[walk.indices[entries]]
            meetings = np.bincount(cells, walk.data[entries] ** 2, (stop - start) * (count + 1))
            tie_breaks = 1e-30 * random.random((stop - start, count))
            costs = meetings.reshape(-1, count + 1)[:, :count] + tie_breaks
            colours[nodes[start:stop]] = costs.argmin(axis=1)

    for nodes in np.array_split(order, max(_SLICES, 4 * count * size // _CHUNK)):
        colour(nodes)
    # Neighbours that chose at the same moment can clash. A few such pairs would dominate the
    # error, and make its estimate unreliable.
    links = first.tocoo()
    clashes = np.unique(
        links.row[(colours[links.row] == colours[links.col]) & (links.row < links.col)]
    )
    for nodes in np.array_split(random.permutation(clashes), _SLICES):
        colours[nodes] = count
        colour(nodes)
    return colours


def _walks(matrix: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """A lazy random walk, and the same walk stopping at hubs, which would reach everywhere."""
    links = sp.csr_array(matrix + matrix.T, dtype=float)
    degrees = np.maximum(np.diff(links.indptr), 1)
    stay = sp.csr_array(sp.identity(len(degrees)))
    moves = sp.csr_array(sp.diags(0.5 / degrees) @ links)
    return moves + 0.5 * stay, sp.csr_array(sp.diags(1.0 * (degrees <= _HUB_DEGREE)) @ moves + stay)


def _hops_to_cover(walk: sp.csr_array, onward: sp.csr_array, nodes: int) -> int:
    """The steps that a sample of walks needs to reach so many nodes, short of an explosion."""
    hops = 1
    while hops < _MAX_HOPS and walk.nnz < nodes * walk.shape[0]:
        further = walk @ onward
        if further.nnz == walk.nnz or further.nnz > 8 * nodes * walk.shape[0]:
            break
        walk, hops = further, hops + 1
    return hops
