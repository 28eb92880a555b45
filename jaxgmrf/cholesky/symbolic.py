"""The fronts of a pattern, in padded batches of similar sizes, and what they cost. Host code.

A front is the dense matrix of the nodes that it eliminates, followed by its border: the nodes of
its ancestors that its subtree touches. Each border starts with a row and a column of zeros, to
which a link leads if it has nowhere to go.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxgmrf._checks import require_memory
from jaxgmrf.cholesky.cost import Cost, front_time, total_cost
from jaxgmrf.cholesky.ordering import LEAF, Tree, dissect
from jaxgmrf.cholesky.table import find_hubs
from jaxgmrf.operators.patterns import Pattern, StencilPattern

#: Each batch takes time to compile, so it must save this share of the work, and these nanoseconds.
_WORTH_SHARE, _WORTH_TIME = 0.02, 1e6
#: In the plane or in space, the work takes at least this many times the first separator's matrix.
_LEAST_FILL = 8
#: Fields that all the years share are tried as the first separator, up to so many nodes.
_MOST_SHARED = 4000
REMEDY = 'Use method="iterative", which needs no factor.'


def require_room(numbers: float, dtype: np.dtype) -> None:
    require_memory(numbers, dtype, "The Cholesky factorisation", REMEDY)


class Analysis(NamedTuple):
    links: sp.csr_array
    hubs: np.ndarray
    fronts: Fronts
    cost: Cost


@functools.lru_cache(maxsize=1)
def analyse(pattern: Pattern, dtype: np.dtype) -> Analysis:
    """For a symmetric pattern with its diagonal. One whose factor cannot fit is refused."""
    links, coordinates = pattern.matrix(), None
    links = sp.csr_array(links + links.T)
    hubs = find_hubs(links)
    if isinstance(pattern, StencilPattern):
        coordinates = np.indices(pattern.lattice.shape).reshape(-1, pattern.size).T
        hubs = np.zeros(pattern.size, bool)

    def check(first: int) -> None:
        require_room(_LEAST_FILL * first**2, dtype)

    shared = _shared_nodes(links, getattr(pattern, "fields", ()))
    choices = [None] if shared is None else [None, shared]
    candidates = (Fronts(dissect(links, hubs, coordinates, check, last), links) for last in choices)
    fronts = min(candidates, key=lambda own: front_time(own.pivots, own.widths).sum())
    time = front_time(fronts.pivots, fronts.widths).sum()
    cost = total_cost(pattern, time, *fronts.numbers_needed())
    require_room(cost.numbers, dtype)
    return Analysis(links, hubs, fronts, cost)


def _shared_nodes(links: sp.csr_array, fields: tuple[int, ...]) -> np.ndarray | None:
    """Those of the smaller fields, if without them the largest falls apart, as into its years."""
    if not fields or sum(fields) - max(fields) > min(max(fields), _MOST_SHARED):
        return None
    shared = np.repeat(np.arange(len(fields)) != np.argmax(fields), fields)
    sizes = np.bincount(connected_components(links[~shared][:, ~shared], directed=False)[1])
    return shared if shared.any() and LEAF < sizes.max() <= max(fields) / 2 else None


@functools.lru_cache(maxsize=32)
def counted_cost(pattern: Pattern, dtype: np.dtype) -> Cost | None:
    """From the ordering itself; None if the factor cannot fit."""
    try:
        return analyse(pattern, dtype).cost
    except MemoryError:
        return None


def turned_entries(tree: Tree, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each entry's front, row and column, where the column is the end that is eliminated first."""
    ours, theirs = tree.owner[rows], tree.owner[columns]
    turned = (ours > theirs) | ((ours == theirs) & (rows < columns))
    rows, columns = np.where(turned, columns, rows), np.where(turned, rows, columns)
    return np.maximum(ours, theirs), rows, columns


class Fronts:
    """The nodes of every front, and where each front is once they are batched."""

    def __init__(self, tree: Tree, links: sp.csr_array) -> None:
        self.tree, self.size, count = tree, len(tree.owner), tree.starts[-1]
        #: Sorted codes, front × size + node, for the pivots and for the borders.
        self.own = np.sort(tree.owner * self.size + np.arange(self.size))
        self.borders = self._borders(links)
        pivots = np.bincount(tree.owner, minlength=count)
        widths = np.bincount(self.borders // self.size, minlength=count)
        self.own_rank, self.border_rank = (
            np.arange(x.sum()) - np.repeat(np.cumsum(x) - x, x) for x in (pivots, widths)
        )
        #: Each node's place among its front's pivots.
        self.ranks = np.empty(self.size, int)
        self.ranks[self.own % self.size] = self.own_rank
        least = _WORTH_SHARE * front_time(pivots, widths).sum() + _WORTH_TIME
        self.groups = [
            _grouped(np.arange(*ends), pivots, widths, least)
            for ends in itertools.pairwise(tree.starts)
        ]
        #: Each front's batch, and its sizes there.
        self.batch, self.pivots, self.widths = np.ones((3, count), int)
        for number, group in enumerate(itertools.chain(*self.groups)):
            self.batch[group] = number
            self.pivots[group] = pivots[group].max(initial=1)
            self.widths[group] = widths[group].max() + 1

    def _borders(self, links: sp.csr_array) -> np.ndarray:
        tree, size = self.tree, self.size
        front, node, _ = turned_entries(tree, *sp.triu(links).coords)
        outer = tree.owner[node] != front
        direct = _distinct(front[outer] * size + node[outer])
        found, lifted = [], direct[:0]
        for first, end in reversed(list(itertools.pairwise(tree.starts))):
            own = direct[slice(*np.searchsorted(direct, [first * size, end * size]))]
            found.append(_distinct(np.concatenate([own, lifted])))
            front, node = np.divmod(found[-1], size)
            lifted = (tree.parent[front] * size + node)[tree.owner[node] != tree.parent[front]]
        return np.concatenate(found[::-1])

    def place(self, front: np.ndarray, node: np.ndarray) -> np.ndarray:
        """The row of a node in a padded front that has it."""
        found, outer = self.ranks[node], self.tree.owner[node] != front
        front, node = front[outer], node[outer]
        rank = self.border_rank[np.searchsorted(self.borders, front * self.size + node)]
        found[outer] = self.pivots[front] + 1 + rank
        return found

    def offsets(self, lengths: np.ndarray, groups: list[list[np.ndarray]]) -> np.ndarray:
        """Where each front starts, if the groups of each list are laid end to end."""
        found = np.zeros_like(lengths)
        for order in map(np.concatenate, groups):
            found[order] = np.cumsum(lengths[order]) - lengths[order]
        return found

    def table(
        self, lengths: np.ndarray, front: np.ndarray, place: np.ndarray, values: np.ndarray
    ) -> list[np.ndarray]:
        """For each batch, a row for each front, with zeros where it is given no values."""
        groups = list(itertools.chain(*self.groups))
        flat = np.zeros(lengths.sum(), np.int32)
        flat[self.offsets(lengths, [groups])[front] + place] = values
        pieces = np.split(
            flat, np.cumsum([lengths[group].sum() for group in groups[:-1]], dtype=int)
        )
        return [x.reshape(len(group), -1) for x, group in zip(pieces, groups, strict=True)]

    def numbers_needed(self) -> tuple[float, float]:
        """The entries of the factor, and of the largest depth's stack of fronts."""
        sizes, starts = (self.pivots + self.widths).astype(float), self.tree.starts[:-1]
        stacks = np.add.reduceat(sizes, starts) * np.maximum.reduceat(sizes, starts)
        return sizes @ self.pivots, stacks.max()


def _distinct(codes: np.ndarray) -> np.ndarray:
    """Sorted. `np.unique` hashes first, which is several times slower."""
    codes = np.sort(codes)
    return codes[np.diff(codes, prepend=-1) > 0]


def _grouped(
    fronts: np.ndarray, pivots: np.ndarray, widths: np.ndarray, least: float
) -> list[np.ndarray]:
    """Split the fronts in two, again and again, while that saves the `least` in padding."""

    def running_cost(order: np.ndarray) -> np.ndarray:
        largest = (np.maximum.accumulate(sizes[order]) for sizes in (pivots, widths))
        return np.append(0, np.arange(1, len(order) + 1) * front_time(*largest))

    best, halves = running_cost(fronts)[-1] - least, None
    for key in (pivots, widths, front_time(pivots, widths)):
        order = fronts[np.argsort(key[fronts], kind="stable")]
        costs = running_cost(order) + running_cost(order[::-1])[::-1]
        if costs.min() < best:
            best, halves = costs.min(), np.split(order, [costs.argmin()])
    if halves is None:
        return [fronts]
    return [group for half in halves for group in _grouped(half, pivots, widths, least)]
