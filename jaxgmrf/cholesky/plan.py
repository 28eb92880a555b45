"""The symbolic analysis: fronts of similar sizes in padded batches, and the indices that link them.

A front is the dense matrix of the nodes that it eliminates, followed by its border: the nodes of
its ancestors that its subtree touches. Each border starts with a row and a column of zeros, to
which a link leads if it has nowhere to go. Host code, run once for each pattern.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._checks import require_memory
from jaxgmrf._pytree import pytree
from jaxgmrf.cholesky.cost import front_time
from jaxgmrf.cholesky.ordering import Tree, dissect
from jaxgmrf.cholesky.table import WIDTH, Layout, colours_for, find_hubs, on_device
from jaxgmrf.operators.patterns import Pattern, StencilPattern

#: Each batch takes time to compile, so it must save this share of the work, and these nanoseconds.
_WORTH_SHARE, _WORTH_TIME = 0.02, 1e6
#: In the plane or in space, the work takes at least this many times the first separator's matrix.
_LEAST_FILL = 8
_REMEDY = 'Use method="iterative", which needs no factor.'


@pytree
class Links:
    """Where some nodes are in another depth, whose matrices are stacked by rows."""

    #: The first row of the matrix that each front is linked to, as a column.
    starts: Array
    #: Each node's row and column in that matrix.
    places: Array


@pytree
class Batch:
    """Fronts that are padded to one size."""

    #: Those that each front eliminates, with -1 for padding.
    nodes: Array
    #: The border's places among all the batches' `nodes`.
    border: Array
    #: For each side, the whole front in that child's border. Empty at the deepest level.
    children: tuple[Links, ...]
    #: The border in the parent's front.
    parent: Links
    #: The fronts' first columns hold the plan's `sources` at the sum of these two. There is a first
    #: for each column, so that a slot mostly takes one byte.
    firsts: Array
    slots: Array
    #: Where in those columns the matrix has entries.
    entries: Array

    @property
    def pivots(self) -> int:
        return self.nodes.shape[1]


@pytree
class Plan:
    """All that a factorisation needs to know of a pattern."""

    layout: Layout
    #: From the root down.
    levels: tuple[tuple[Batch, ...], ...]
    #: Each node's place among all the batches' `nodes`, and each entry's among their `entries`.
    node_places: Array
    entry_places: Array
    #: For each column a zero, and then its entries: as places in the table, with 0 and 1 appended.
    sources: Array


def require_room(numbers: float, dtype: np.dtype) -> None:
    require_memory(numbers, dtype, "The Cholesky factorisation", _REMEDY)


@functools.lru_cache(maxsize=4)
def plan_for(pattern: Pattern, dtype: np.dtype) -> Plan:
    """The plan for a symmetric pattern with its diagonal."""
    require, size = functools.partial(require_room, dtype=dtype), pattern.size
    links, coordinates = pattern.matrix(), None
    links = sp.csr_array(links + links.T)
    hubs = find_hubs(links)
    if isinstance(pattern, StencilPattern):
        coordinates = np.indices(pattern.lattice.shape).reshape(-1, size).T
        hubs = np.zeros(size, bool)
    tree = dissect(links, hubs, coordinates, lambda width: require(_LEAST_FILL * width**2))
    colours, (rows, columns) = colours_for(pattern, links, hubs), links.tocoo().coords
    read = colours[rows] <= colours[columns]
    return _assembled(tree, colours, rows[read], columns[read], require)


class _Entries(NamedTuple):
    """Each is turned so that its column is eliminated first, which happens in its `front`."""

    front: np.ndarray
    row: np.ndarray
    column: np.ndarray

    @classmethod
    def of(cls, tree: Tree, rows: np.ndarray, columns: np.ndarray) -> _Entries:
        ours, theirs = tree.owner[rows], tree.owner[columns]
        turned = (ours > theirs) | ((ours == theirs) & (rows < columns))
        rows, columns = np.where(turned, columns, rows), np.where(turned, rows, columns)
        return cls(np.maximum(ours, theirs), rows, columns)


class _Fronts:
    """The nodes of every front, and where each front is once they are batched."""

    def __init__(self, tree: Tree, entries: _Entries) -> None:
        self.tree, self.size, count = tree, len(tree.owner), tree.starts[-1]
        #: Sorted codes, front × size + node, for the pivots and for the borders.
        self.own = np.sort(tree.owner * self.size + np.arange(self.size))
        self.borders = self._borders(entries)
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

    def _borders(self, entries: _Entries) -> np.ndarray:
        tree, size = self.tree, self.size
        outer = tree.owner[entries.row] != entries.front
        direct = _distinct(entries.front[outer] * size + entries.row[outer])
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


def _assembled(
    tree: Tree,
    colours: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    require: Callable[[float], None],
) -> Plan:
    entries, size = _Entries.of(tree, rows, columns), len(colours)
    fronts = _Fronts(tree, entries)
    factor, depth = fronts.numbers_needed()
    require(factor + 3 * depth + 4 * size * (int(colours.max()) + 1))
    if max(depth, size * (int(colours.max()) + WIDTH)) >= 2**31:
        raise MemoryError(
            f"The Cholesky factor has {factor:.2g} entries, too many to index. {_REMEDY}"
        )
    pivots, widths, sizes = fronts.pivots, fronts.widths, fronts.pivots + fronts.widths
    groups, layout = list(itertools.chain(*fronts.groups)), Layout.of(colours, rows, columns)
    node_places = fronts.offsets(pivots, [groups])[tree.owner] + fronts.ranks

    front, node = np.divmod(fronts.borders, size)
    here, above = fronts.border_rank + 1, fronts.place(tree.parent[front], node)
    nodes = fronts.table(pivots, tree.owner, fronts.ranks, np.arange(size) + 1)
    borders = fronts.table(widths, front, here, node_places[node])
    in_parents = fronts.table(widths, front, here, above)
    in_children = [
        fronts.table(sizes, tree.parent[front[chosen]], above[chosen], here[chosen])
        for chosen in (tree.side[front] == side for side in (0, 1))
    ]
    # A missing child's place goes to the first matrix, of which only the zeros are then read.
    child_starts = np.zeros((2, len(pivots)), int)
    child_starts[tree.side[1:], tree.parent[1:]] = fronts.offsets(widths, fronts.groups)[1:]
    parent_starts = fronts.offsets(sizes, fronts.groups)[tree.parent.clip(0)]

    front, row, column = entries
    first_rows = fronts.offsets(sizes, [[group] for group in groups])
    places = (first_rows[front] + fronts.place(front, row)) * pivots[front] + fronts.ranks[column]
    order = np.argsort(node_places[column], kind="stable")
    places, column = places[order], node_places[column[order]]
    in_table = (rows * layout.partners.shape[1] + colours[columns])[order]
    entry_places = np.zeros(layout.partners.shape, np.int32)
    entry_places.ravel()[in_table] = np.arange(len(order))
    # A column of padding has just a one, which all of them share at the start of the list.
    counts = np.bincount(column, minlength=pivots.sum())
    starts = np.append(0, np.cumsum(counts))
    firsts = np.where(counts > 0, starts[:-1] + np.cumsum(counts > 0) + 1, 0)
    slots = np.arange(len(order)) - starts[column] + 1
    sources = np.full(len(order) + size + 2, layout.partners.size)
    sources[1] += 1
    sources[firsts[column] + slots] = in_table
    first_columns = fronts.offsets(pivots, [groups])

    def batch(group: np.ndarray) -> Batch:
        k, first = fronts.batch[group[0]], first_columns[group[0]]
        end, shape = first + nodes[k].size, (len(group), sizes[group[0]], pivots[group[0]])
        own = slice(starts[first], starts[end])
        dense = np.zeros(shape, np.min_scalar_type(-slots[own].max(initial=1) - 1))
        dense.ravel()[places[own]] = slots[own]
        dense[:, np.arange(shape[2]), np.arange(shape[2])] |= nodes[k] == 0
        return Batch(
            nodes=_indices(nodes[k] - 1),
            border=_indices(borders[k]),
            children=tuple(
                Links(_indices(starts[group, None]), _indices(side[k]))
                for starts, side in zip(child_starts, in_children, strict=True)
                if side[k].any()
            ),
            parent=Links(_indices(parent_starts[group, None]), _indices(in_parents[k])),
            firsts=_indices(firsts[first:end].reshape(len(group), 1, -1)),
            slots=on_device(dense),
            entries=_indices(places[own]),
        )

    levels = tuple(tuple(map(batch, level)) for level in fronts.groups)
    return Plan(layout, levels, _indices(node_places), _indices(entry_places), _indices(sources))


def _distinct(codes: np.ndarray) -> np.ndarray:
    """Sorted. `np.unique` hashes first, which is several times slower."""
    codes = np.sort(codes)
    return codes[np.diff(codes, prepend=-1) > 0]


def _indices(values: np.ndarray) -> Array:
    return on_device(values.astype(np.int32, copy=False))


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
