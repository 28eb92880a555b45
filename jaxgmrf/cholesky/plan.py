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
from jaxgmrf.cholesky.cost import front_time, predicted_cost
from jaxgmrf.cholesky.ordering import Tree, dissect
from jaxgmrf.cholesky.table import WIDTH, Layout, colours_for, find_hubs
from jaxgmrf.operators.patterns import Pattern, StencilPattern
from jaxgmrf.operators.sparse import constant

#: Each batch takes time to compile, so it must save this share of the work, and these nanoseconds.
_WORTH_SHARE, _WORTH_TIME = 0.02, 1e6
#: In the plane or in space, the work takes at least this many times the first separator's matrix.
_LEAST_FILL = 8
#: A prediction may be too high by this factor. Closer calls wait for the plan's own count.
_DOUBT = 2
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
    #: The entries that are eliminated here: in an array of this `shape`, and in the table.
    entries: Array
    sources: Array

    @property
    def pivots(self) -> int:
        return self.nodes.shape[1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the fronts' first columns."""
        return len(self.nodes), self.pivots + self.border.shape[1], self.pivots


@pytree
class Plan:
    """All that a factorisation needs to know of a pattern."""

    layout: Layout
    #: From the root down.
    levels: tuple[tuple[Batch, ...], ...]
    #: Each node's place among all the batches' `nodes`, and each entry's among their `entries`.
    node_places: Array
    entry_places: Array


@functools.lru_cache(maxsize=4)
def plan_for(pattern: Pattern | None, size: int, dtype: np.dtype) -> Plan:
    """The plan for a symmetric pattern with its diagonal; for none, that of a dense matrix."""

    def require(numbers: float, subject: str = "The Cholesky factorisation") -> None:
        require_memory(numbers, dtype, subject, _REMEDY)

    if pattern is None:
        require(16 * size**2, "With no known sparsity pattern, the Cholesky factorisation")
        return _assembled(Tree.single(size), np.arange(size), *np.triu_indices(size), require)
    require(predicted_cost(pattern).numbers / _DOUBT)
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
        pieces = np.split(flat, np.cumsum([lengths[group].sum() for group in groups[:-1]], dtype=int))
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
    order = np.argsort(fronts.batch.astype(np.int16)[front], kind="stable")
    shares = np.split(order, np.cumsum(np.bincount(fronts.batch[front], minlength=len(groups))))
    sources = rows * layout.partners.shape[1] + colours[columns]
    entry_places = np.zeros(layout.partners.shape, np.int32)
    entry_places.ravel()[sources[order]] = np.arange(len(order))

    def batch(group: np.ndarray) -> Batch:
        k = fronts.batch[group[0]]
        return Batch(
            nodes=_indices(nodes[k] - 1),
            border=_indices(borders[k]),
            children=tuple(
                Links(_indices(starts[group, None]), _indices(side[k]))
                for starts, side in zip(child_starts, in_children, strict=True)
                if side[k].any()
            ),
            parent=Links(_indices(parent_starts[group, None]), _indices(in_parents[k])),
            entries=_indices(places[shares[k]]),
            sources=_indices(sources[shares[k]]),
        )

    levels = tuple(tuple(map(batch, level)) for level in fronts.groups)
    return Plan(layout, levels, _indices(node_places), _indices(entry_places))


def _distinct(codes: np.ndarray) -> np.ndarray:
    """Sorted. `np.unique` hashes first, which is several times slower."""
    codes = np.sort(codes)
    return codes[np.diff(codes, prepend=-1) > 0]


def _indices(values: np.ndarray) -> Array:
    return constant(values.astype(np.int32, copy=False))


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
