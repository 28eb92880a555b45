"""The symbolic analysis: fronts of similar sizes in padded batches, and the indices that link them.

A front is the dense matrix of the nodes that it eliminates, followed by its border: the nodes of
its ancestors that its subtree touches. Host code, run once for each pattern.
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
from jaxgmrf._pytree import pytree, static
from jaxgmrf.cholesky.cost import front_time, predicted_cost
from jaxgmrf.cholesky.ordering import Tree, dissect
from jaxgmrf.cholesky.table import Layout, colours_for, find_hubs
from jaxgmrf.operators.patterns import Pattern, StencilPattern
from jaxgmrf.operators.sparse import constant

#: An index that leads nowhere. Any sum with it is negative, and two still fit in 32 bits.
_NOWHERE = -(2**30)
#: Each batch takes time to compile, so it must save this share of the work, and these nanoseconds.
_WORTH_SHARE, _WORTH_TIME = 0.02, 1e6
#: In the plane or in space, the work takes at least this many times the first separator's matrix.
_LEAST_FILL = 8
#: A prediction may be too high by this factor. Closer calls wait for the plan's own count.
_DOUBT = 2
_REMEDY = 'Use method="iterative", which needs no factor.'


@pytree
class Links:
    """Where some nodes are in the vectors and the matrices of another depth, laid end to end."""

    items: Array
    #: A matrix entry is at the sum of its row's and its column's index.
    rows: Array
    columns: Array


@pytree
class Batch:
    """Fronts that are padded to one size."""

    #: As (fronts, width), with -1 for padding.
    nodes: Array
    #: For each side, the nodes in that child's border. Empty at the deepest level.
    children: tuple[Links, ...]
    #: The border in the parent's front.
    parent: Links
    #: Where the entries that these fronts eliminate are, in their first `pivots` columns.
    entries: Array
    pivots: int = static()


@pytree
class Plan:
    """All that a factorisation needs to know of a pattern."""

    layout: Layout
    #: From the root down.
    levels: tuple[tuple[Batch, ...], ...]
    #: Each node's place among all the batches' pivots, and each entry's among their `entries`.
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


class _Fronts:
    """The nodes of every front, and where each front is once they are batched."""

    def __init__(self, tree: Tree, rows: np.ndarray, columns: np.ndarray) -> None:
        self.tree, self.size, count = tree, len(tree.owner), tree.starts[-1]
        self.own = np.sort(tree.owner * self.size + np.arange(self.size))
        self.borders = self._borders(rows, columns)
        self.pivots = np.bincount(tree.owner, minlength=count)
        self.widths = np.bincount(self.borders // self.size, minlength=count)
        least = _WORTH_SHARE * front_time(self.pivots, self.widths).sum() + _WORTH_TIME
        self.groups = [
            _grouped(np.arange(*ends), self.pivots, self.widths, least)
            for ends in itertools.pairwise(tree.starts)
        ]
        #: The sizes of each front's batch.
        self.padded_pivots, self.padded_widths = np.ones((2, count), int)
        for group in itertools.chain(*self.groups):
            self.padded_pivots[group] = self.pivots[group].max(initial=1)
            self.padded_widths[group] = self.widths[group].max(initial=1)

    def _borders(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Sorted codes, front × size + node."""
        tree, size = self.tree, self.size
        front, node = _by_later_front(tree, rows, columns)[:2]
        direct = np.unique((front * size + node)[tree.owner[node] != front])
        found, lifted = [], direct[:0]
        for first, end in reversed(list(itertools.pairwise(tree.starts))):
            own = direct[slice(*np.searchsorted(direct, [first * size, end * size]))]
            found.append(np.unique(np.concatenate([own, lifted])))
            front, node = np.divmod(found[-1], size)
            lifted = (tree.parent[front] * size + node)[tree.owner[node] != tree.parent[front]]
        return np.concatenate(found[::-1])

    def padded(self, codes: np.ndarray, group: np.ndarray, width: int) -> np.ndarray:
        """Those fronts' nodes among `own` or `borders`, a row for each."""
        first, end = (np.searchsorted(codes, (group + k) * self.size)[:, None] for k in (0, 1))
        places = first + np.arange(width)
        return np.where(
            places < end, np.append(codes, 0)[places.clip(max=len(codes))] % self.size, -1
        )

    def find(self, codes: np.ndarray, front: np.ndarray, node: np.ndarray) -> np.ndarray:
        """A node's place among a front's `own` or `borders`, or -1."""
        wanted = front * self.size + node
        place = np.searchsorted(codes, wanted)
        present = (np.append(codes, -1)[place] == wanted) & (node >= 0) & (front >= 0)
        return np.where(present, place - np.searchsorted(codes, front * self.size), -1)

    def place(self, front: np.ndarray, node: np.ndarray) -> np.ndarray:
        """A node's row in a padded front, or -1."""
        border = self.find(self.borders, front, node)
        own = self.find(self.own, front, node)
        return np.where(border >= 0, self.padded_pivots[front] + border, own)

    def offsets(self, lengths: np.ndarray, groups: list[list[np.ndarray]]) -> np.ndarray:
        """Where each front starts, if the groups of each list are laid end to end."""
        found = np.zeros_like(lengths)
        for order in map(np.concatenate, groups):
            found[order] = np.cumsum(lengths[order]) - lengths[order]
        return found

    def linker(self, widths: np.ndarray) -> Callable[[np.ndarray, np.ndarray], Links]:
        """Links to places in some fronts' vectors and square matrices of these widths."""
        starts, corners = (self.offsets(widths**k, self.groups) for k in (1, 2))

        def links(front: np.ndarray, place: np.ndarray) -> Links:
            indices = starts[front] + place, corners[front] + place * widths[front], place
            return Links(*(_indices(np.where(place < 0, _NOWHERE, x)) for x in indices))

        return links

    def numbers_needed(self) -> tuple[float, float]:
        """The entries of the factor, and of the largest depth's fronts."""
        widths = (self.padded_pivots + self.padded_widths).astype(float)
        return widths @ self.padded_pivots, np.add.reduceat(widths**2, self.tree.starts[:-1]).max()


class _Entries(NamedTuple):
    front: np.ndarray
    row: np.ndarray
    column: np.ndarray


def _by_later_front(tree: Tree, rows: np.ndarray, columns: np.ndarray) -> _Entries:
    """Each entry's front, turned so that its column is eliminated there."""
    turned = tree.owner[rows] > tree.owner[columns]
    rows, columns = np.where(turned, columns, rows), np.where(turned, rows, columns)
    return _Entries(tree.owner[columns], rows, columns)


def _assembled(
    tree: Tree,
    colours: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    require: Callable[[float], None],
) -> Plan:
    fronts, size = _Fronts(tree, rows, columns), len(colours)
    factor, depth = fronts.numbers_needed()
    require(factor + 3 * depth + 4 * size * (int(colours.max()) + 1))
    if max(depth, size * (int(colours.max()) + 1)) >= -_NOWHERE:
        raise MemoryError(
            f"The Cholesky factor has {factor:.2g} entries, too many to index. {_REMEDY}"
        )
    pivots, widths = fronts.padded_pivots, fronts.padded_widths
    groups = list(itertools.chain(*fronts.groups))
    in_updates, in_fronts = fronts.linker(widths), fronts.linker(pivots + widths)
    children = np.full((2, len(pivots)), -1)
    children[tree.side[1:], tree.parent[1:]] = np.arange(1, len(pivots))

    node_places = fronts.find(fronts.own, tree.owner, np.arange(size))
    front, row, column = _by_later_front(tree, rows, columns)
    corners = fronts.offsets(pivots * (pivots + widths), [[group] for group in groups])
    places = corners[front] + fronts.place(front, row) * pivots[front] + node_places[column]
    batch_of = np.empty(len(pivots), np.int16)
    for number, group in enumerate(groups):
        batch_of[group] = number
    order = np.argsort(batch_of[front], kind="stable")
    shares = iter(
        np.split(places[order], np.cumsum(np.bincount(batch_of[front], minlength=len(groups))))
    )

    def batch(group: np.ndarray) -> Batch:
        own = fronts.padded(fronts.own, group, pivots[group[0]])
        border = fronts.padded(fronts.borders, group, widths[group[0]])
        nodes, above = np.hstack([own, border]), tree.parent[group, None]
        below = [side[:, None] for side in children[:, group] if side.max() >= 0]
        return Batch(
            nodes=_indices(nodes),
            children=tuple(in_updates(c, fronts.find(fronts.borders, c, nodes)) for c in below),
            parent=in_fronts(above, fronts.place(above, border)),
            entries=_indices(next(shares)),
            pivots=own.shape[1],
        )

    layout = Layout.of(colours, rows, columns)
    entry_places = np.zeros(layout.partners.shape, np.int32)
    entry_places[rows[order], colours[columns[order]]] = np.arange(len(order))
    node_places += fronts.offsets(pivots, [groups])[tree.owner]
    levels = tuple(tuple(map(batch, level)) for level in fronts.groups)
    return Plan(layout, levels, _indices(node_places), _indices(entry_places))


def _indices(values: np.ndarray) -> Array:
    return constant(values.astype(np.int32))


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
