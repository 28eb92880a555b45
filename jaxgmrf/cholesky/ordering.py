"""Nested dissection of a pattern into a binary tree of separators. Host code.

All the regions of one depth are cut at once. Several ways to sort their nodes are tried, and each
region takes the smallest separator that any of them gives near its middle.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

#: Regions of about this many nodes are factorised whole. Smaller ones add levels and gain nothing.
LEAF = 32
#: A cut leaves each side at least this share. More freedom gives smaller cuts, but more padding.
_BALANCE = 0.45
#: A cut between parts that have no link costs nothing, so it may leave as little as this.
_BALANCE_IF_APART = 0.3
#: The nodes whose distances to all others give a graph its coordinates.
_LANDMARKS = 12
#: An axis of those with less than this share of the first one's variance is dropped.
_THIN = 0.02


class Tree(NamedTuple):
    """Each front eliminates a separator or a leaf's region. They are numbered depth by depth."""

    #: For each node, its front.
    owner: np.ndarray
    #: For each front, its parent, and which of that one's two children it is.
    parent: np.ndarray
    side: np.ndarray
    #: The first front of each depth, and then their number.
    starts: list[int]


def dissect(
    links: sp.csr_array,
    hubs: np.ndarray,
    coordinates: np.ndarray | None,
    check: Callable[[int], None],
    last: np.ndarray | None = None,
) -> Tree:
    """The tree for a symmetric pattern that has its diagonal.

    Args:
        links: the pattern.
        hubs: marks nodes with many links, which alone separate those links.
        coordinates: those of a lattice's nodes; other patterns get some from their distances.
        check: is told the size of the first separator, and may refuse to go on.
        last: marks nodes to take as the first separator, in place of the best cut.
    """
    entries = links.tocoo()
    graph = _Graph(entries.row, entries.col, hubs)
    keys = _projections(
        _embedding(graph) if coordinates is None else coordinates, coordinates is None
    )
    nodes, region = np.arange(len(hubs)), np.zeros(len(hubs), int)
    owner, parent, side, starts = np.zeros_like(nodes), [np.full(1, -1)], [np.zeros(1, int)], [0, 1]
    while len(nodes):
        sizes = np.bincount(region)
        owner[nodes] = starts[-2] + region
        if sizes.max() <= 2 * LEAF and sizes.mean() <= LEAF:
            break
        tries = itertools.chain(keys[:, nodes], _sweeps(graph) if coordinates is None else ())
        if len(starts) == 2 and last is not None:
            right, separator = np.zeros_like(last), last
        else:
            right, separator = _best_cuts(graph, region, sizes, tries)
        if len(starts) == 2:
            check(int(separator.sum()))
        kept = ~separator & (sizes > LEAF // 2)[region]
        children, region = np.unique((2 * region + right)[kept], return_inverse=True)
        nodes, graph = nodes[kept], graph.among(kept)
        if len(children):
            parent.append(starts[-2] + children // 2)
            side.append(children % 2)
            starts.append(starts[-1] + len(children))
    return Tree(owner, np.concatenate(parent), np.concatenate(side), starts)


class _Graph:
    """Links sorted by row, with one from each node to itself."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, hubs: np.ndarray) -> None:
        self.rows, self.columns, self.hubs, self.size = rows, columns, hubs, len(hubs)
        #: The links that the row's node must answer for, if they cross a cut.
        self.duties = self._matrix(hubs[rows] | ~hubs[columns] if hubs.any() else slice(None))

    def _matrix(self, chosen: np.ndarray | slice) -> sp.csr_array:
        ends = np.searchsorted(self.rows[chosen], np.arange(self.size + 1, dtype=self.rows.dtype))
        entries = np.ones(ends[-1]), self.columns[chosen], ends.astype(self.columns.dtype)
        return sp.csr_array(entries, (self.size, self.size))

    def ordinary(self) -> sp.csr_array:
        """The links that have no hub at either end."""
        return self._matrix(~self.hubs[self.rows] & ~self.hubs[self.columns])

    def among(self, kept: np.ndarray) -> "_Graph":
        number = (np.cumsum(kept) - 1).astype(self.rows.dtype)
        both = kept[self.rows] & kept[self.columns]
        return _Graph(number[self.rows[both]], number[self.columns[both]], self.hubs[kept])

    def with_hubs_centred(self, key: np.ndarray) -> np.ndarray:
        """A sort key in which each hub stands among its neighbours."""
        if not self.hubs.any():
            return key
        sums, counts = (self.duties @ np.column_stack([key * ~self.hubs, ~self.hubs])).T
        return np.where(self.hubs, sums / np.maximum(counts, 1), key)

    def spans(self, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A node is in the separator of each cut after its first rank and up to its second."""
        ranks, starts = rank[self.duties.indices], self.duties.indptr[:-1]
        low = (
            np.where(self.hubs, np.minimum.reduceat(ranks, starts), rank)
            if self.hubs.any()
            else rank
        )
        return low, np.maximum.reduceat(ranks, starts)


def _best_cuts(
    graph: _Graph, region: np.ndarray, sizes: np.ndarray, keys: Iterator[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each node is beyond its region's cut, and whether it is in the separator."""
    count, firsts = graph.size, np.cumsum(sizes) - sizes
    of_rank = np.repeat(np.arange(len(sizes)), sizes)
    before, whole = np.arange(count) - firsts[of_rank], sizes[of_rank]
    best = np.full(len(sizes), np.inf)
    right, separator = np.zeros(count, bool), np.zeros(count, bool)
    for key in map(graph.with_hubs_centred, keys):
        rank = np.empty(count, np.int32)
        rank[np.argsort(region + (key - key.min()) / (2 * np.ptp(key) + 1))] = np.arange(count)
        low, high = graph.spans(rank)
        steps = np.bincount(low, minlength=count) - np.bincount(high, minlength=count)
        widths = np.append(0, np.cumsum(steps)[:-1])
        # A separator comes out of the nodes before the cut.
        tilt = np.abs((before - widths) / np.maximum(whole - widths, 1) - 0.5)
        lopsided = tilt > 0.5 - np.where(widths > 0, _BALANCE, _BALANCE_IF_APART)
        costs = (widths + 0.5) * (1 + tilt) + count * (1 + tilt) * lopsided
        least = np.minimum.reduceat(costs, firsts)
        cuts = np.maximum.reduceat(np.where(costs == least[of_rank], np.arange(count), 0), firsts)
        cut, better = cuts[region], (least < best)[region]
        right = np.where(better, rank >= cut, right)
        separator = np.where(better, (low < cut) & (cut <= high), separator)
        best = np.minimum(best, least)
    # In a region that is nearly a clique no cut helps, so it becomes one front.
    left_over = np.bincount(region, ~separator & ~right, len(sizes))
    return right, separator | (left_over == 0)[region]


def _projections(coordinates: np.ndarray, rounded: bool) -> np.ndarray:
    """The coordinates along the axes and the diagonals, and in a `rounded` plane between them."""
    axes = coordinates.shape[1]
    if rounded and axes == 2:
        angles = np.arange(8) * np.pi / 8
        return np.column_stack([np.cos(angles), np.sin(angles)]) @ coordinates.T
    steps = np.array(list(itertools.product((1, 0, -1), repeat=axes)))[: 3**axes // 2]
    steps = steps if axes <= 3 else np.eye(axes)
    # A slight turn sorts the nodes within a layer, so that a cut through it has just one step.
    turn = (2.0 * np.ptp(coordinates) + 2) ** -np.arange(1, axes + 1)
    return (steps + turn) @ coordinates.T


def _embedding(graph: _Graph) -> np.ndarray:
    """Up to three coordinates for the largest component, by landmark multidimensional scaling."""
    links = graph.ordinary()
    labels = connected_components(links, directed=False)[1]
    inside = labels == np.bincount(labels).argmax()
    nearest, squares = inside.astype(float), []
    for count in range(_LANDMARKS + 1):
        hops = np.where(inside, dijkstra(links, indices=np.where(inside, nearest, -1).argmax()), 0)
        # The first search only finds a far end.
        nearest = hops if count < 2 else np.minimum(nearest, hops)
        squares.append(hops**2)
    centred = np.transpose(squares[1:])
    centred -= centred[inside].mean(axis=0)
    centred = (centred - centred.mean(axis=1, keepdims=True)) * inside[:, None]
    values, vectors = np.linalg.eigh(centred.T @ centred)
    kept = values >= max(values[-3], _THIN**2 * values[-1], 1e-9)
    coordinates = (
        centred @ (vectors[:, kept] * values[kept] ** -0.25) if kept.any() else centred[:, :1]
    )
    # Counting hops leaves steps, which averages over neighbours smooth out.
    degrees = np.maximum(links.sum(axis=1), 1)[:, None]
    for _ in range(3):
        coordinates = links @ coordinates / degrees
    return coordinates


def _sweeps(graph: _Graph) -> Iterator[np.ndarray]:
    """Breadth-first orders from both far ends of each component, with the components in turn."""
    links, size = graph.ordinary(), graph.size
    count, labels = connected_components(links, directed=False)
    order = np.arange(size)
    for sweep in range(3):
        sources = np.empty(count, links.indices.dtype)
        sources[labels[order]] = order  # the last of each component
        # One more node, linked to every source, lets a single search serve them all.
        structure = np.append(links.indices, sources), np.append(links.indptr, [links.nnz + count])
        rooted = sp.csr_array((np.ones(links.nnz + count), *structure), (size + 1, size + 1))
        order = breadth_first_order(rooted, size, return_predecessors=False)[1:]
        if sweep:
            yield labels + np.argsort(order) / size
