"""Distance-k colourings: nodes within k links of each other never share a colour. Host code."""

import functools

import numpy as np
import scipy.sparse as sp

from jaxgmrf.operators.patterns import Pattern, StencilPattern
from jaxgmrf.probing.colouring import scrambled

#: The most entries of the matrix's power that are held at a time.
_CHUNK = 4_000_000
_MAX_NEIGHBOURHOOD = 50_000
_LATTICE_CANDIDATES = 1024


@functools.lru_cache(maxsize=16)
def distance_colours(pattern: Pattern, distance: int) -> np.ndarray:
    """A colour for each node, numbered from zero with none left out."""
    if isinstance(pattern, StencilPattern) and not any(pattern.lattice.periodic):
        colours = _on_lattice(pattern, distance)
    else:
        colours = _greedy(links_of(pattern), distance)
    return (np.cumsum(np.bincount(colours) > 0, dtype=np.int32) - 1)[colours]


def links_of(pattern: Pattern) -> sp.csr_array:
    """The pattern as an undirected graph in which every node is its own neighbour."""
    matrix = pattern.matrix()
    return sp.csr_array(matrix + matrix.T + sp.eye_array(matrix.shape[0], dtype=bool))


def _on_lattice(pattern: StencilPattern, distance: int) -> np.ndarray:
    """(a · node) mod count, for the smallest count at which a search finds a valid a."""
    shape = pattern.lattice.shape
    steps = np.array([pattern.centre, *pattern.offsets])
    steps = np.unique(np.vstack([steps, -steps]), axis=0)
    ball, count = np.array([pattern.centre]), 1
    for hops in range(1, min(distance, pattern.lattice.size) + 1):
        ball = np.unique((ball[:, None] + steps).reshape(-1, len(shape)), axis=0)
        ball = ball[(np.abs(ball) < shape).all(axis=1)]
        _require_affordable(len(ball) / 8, distance)
        if 2 * hops <= distance:  # these nodes are all within the distance of each other
            count = min(len(ball), pattern.lattice.size)
    half, random = ball[: len(ball) // 2], np.random.default_rng(0)
    while count < pattern.lattice.size:
        slopes = random.integers(count, size=(_LATTICE_CANDIDATES, len(shape)))
        slopes[:, -1] = 1
        for part in np.array_split(random.permutation(half), 8):
            slopes = slopes[(slopes @ part.T % count).all(axis=1)]
        if len(slopes):
            nodes = np.indices(shape, sparse=True)
            return np.ravel(sum(a * i for a, i in zip(slopes[0], nodes, strict=True)) % count)
        count += 1 + count // 100
    return np.arange(pattern.lattice.size)


def _greedy(links: sp.csr_array, distance: int) -> np.ndarray:
    """Each node takes the first colour that is free around it, in random order."""
    size = links.shape[0]
    order = scrambled(size)

    def around(nodes: np.ndarray) -> sp.csr_array:
        reached = links[nodes]
        for _ in range(distance - 1):
            reached, before = reached @ links, reached.nnz
            if reached.nnz == before:
                break
        return reached

    typical = around(order[:64]).nnz / min(size, 64)
    _require_affordable(typical, distance)
    colours, rank, used = np.full(size, -1, np.int32), np.full(size, size, np.int32), 0
    for nodes in np.array_split(order, min(size, int(size * typical / _CHUNK + typical**0.5) + 1)):
        reached = around(nodes := np.sort(nodes))
        rows = np.repeat(np.arange(len(nodes), dtype=np.int32), np.diff(reached.indptr))
        # A spare last column takes the nodes that have no colour yet.
        taken = np.zeros((len(nodes), used + 2), bool)
        taken[rows, colours[reached.indices]] = True
        taken[:, -1] = False
        # Within the batch, a node waits for its neighbours of lower rank.
        own = scrambled(len(nodes))
        rank[nodes] = own
        ranks = rank[reached.indices]
        close = np.flatnonzero(ranks < size)
        close = close[ranks[close] < own[rows[close]]]
        later, earlier = rows[close], np.argsort(own)[ranks[close]]
        rank[nodes], waiting = size, np.ones(len(nodes), bool)
        while waiting.any():
            ready = waiting.copy()
            ready[later] = False
            colours[nodes[ready]] = chosen = taken[ready].argmin(axis=1)
            if (used := max(used, int(chosen.max()) + 1)) >= taken.shape[1]:
                taken = np.pad(taken, [(0, 0), (0, 8 + used // 8)])
            settled = ready[earlier]
            taken[later[settled], colours[nodes[earlier[settled]]]] = True
            later, earlier, waiting = later[~settled], earlier[~settled], waiting & ~ready
    return colours


def _require_affordable(neighbourhood: float, distance: int) -> None:
    if neighbourhood > _MAX_NEIGHBOURHOOD:
        raise ValueError(
            f"So many nodes lie within {distance} links of each other that a colouring would need "
            "tens of thousands of probes. Use a shorter distance, or give a count of probes."
        )
