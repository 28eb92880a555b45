"""What a factorisation would cost, without the ordering. Host code.

A pattern is likened to a box of cells, each linked to the next along every axis, and the nested
dissection of a box is known in closed form.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from jaxgmrf.cholesky.ordering import LEAF
from jaxgmrf.cholesky.table import WIDTH, find_hubs
from jaxgmrf.operators.patterns import (
    BlockPattern,
    DiagonalPattern,
    MatrixPattern,
    Pattern,
    StencilPattern,
)

#: Nanoseconds for an entry of a front and for a flop, fitted to grids, meshes and volumes on two
#: cores of a 2.6 GHz Xeon.
_PER_ENTRY, _PER_FLOP = 3.0, 0.03
#: From the same fit: for an entry of the matrix and a colour, and for one of the factor in a solve.
_PER_READ, _PER_SOLVED = 1.0, 4.0
#: The padding of batches adds about this much to a box's time and memory.
_PADDING = 1.4


class Cost(NamedTuple):
    """Predicted within a factor of two for grids, meshes and maps, and of 20 for networks."""

    #: Nanoseconds to read the entries and factorise.
    factorise: float
    #: Nanoseconds for a solve with up to four columns.
    solve: float
    #: The most floats held at once, with the selected inverse.
    numbers: float
    #: The non-zeros of the matrix, but for hubs' rows, which a product seldom has to form.
    entries: int


class _Box(NamedTuple):
    #: In cells.
    lengths: tuple[float, ...]
    periodic: tuple[bool, ...]
    #: The nodes in a cell.
    density: float
    #: Nodes outside the box that any part of it may touch, and how many each node does.
    hubs: int = 0
    hub_links: float = 0.0


def front_time(pivots: Any, widths: Any) -> Any:
    """About the nanoseconds that a front with so wide a border takes."""
    flops = 2.0 * pivots * (widths + pivots) * widths + 1.3 * pivots**3.0
    return _PER_ENTRY * (pivots + widths) ** 2 + _PER_FLOP * flops


@functools.lru_cache(maxsize=32)
def predicted_cost(pattern: Pattern) -> Cost:
    """For a symmetric pattern with its diagonal."""
    if isinstance(pattern, BlockPattern):
        return Cost(*map(sum, zip(*map(predicted_cost, pattern.blocks), strict=True)))
    if isinstance(pattern, DiagonalPattern):
        work = _unlinked(pattern.size)
    elif isinstance(pattern, StencilPattern):
        work = _of_stencil(pattern)
    else:
        work = _of_graph(pattern.matrix())
    return total_cost(pattern, *(_PADDING * work).tolist())


def total_cost(pattern: Pattern, time: float, factor: float, depth: float) -> Cost:
    """Given the fronts' time, the factor's entries, and those of the largest depth's fronts."""
    entries, colours = entries_and_colours(pattern)
    numbers = factor + 3 * depth + 2 * entries + 4 * pattern.size * colours
    time += _PER_READ * entries * colours
    if isinstance(pattern, MatrixPattern):
        entries = int(np.diff(pattern.matrix().indptr)[~find_hubs(pattern.matrix())].sum())
    return Cost(time, _PER_SOLVED * factor, numbers, entries)


@functools.lru_cache(maxsize=32)
def entries_and_colours(pattern: Pattern) -> tuple[int, int]:
    """The non-zeros, and about how many coloured vectors it takes to read them."""
    if isinstance(pattern, StencilPattern):
        steps = np.abs(pattern.offsets) * ~np.array(pattern.lattice.periodic)
        entries, longest = np.prod(pattern.lattice.shape - steps, axis=1).sum(), len(steps)
    else:
        links = pattern.matrix()
        hubs, entries = find_hubs(links), links.nnz
        longest = np.diff(links.indptr)[~hubs].max(initial=0) + (links @ hubs.astype(int)).max()
    return int(entries), WIDTH * math.ceil(longest / WIDTH)


def _unlinked(size: int) -> np.ndarray:
    return size * _front(LEAF, 0) / LEAF


def _front(pivots: float, width: float) -> np.ndarray:
    """Its time, its entries in the factor, and all its entries."""
    return np.array([front_time(pivots, width), pivots * (pivots + width), (pivots + width) ** 2])


def _dissected(box: _Box) -> np.ndarray:
    """As `_front`, for all of them; the last is for the largest depth."""
    lengths, rings, pieces = list(box.lengths), list(box.periodic), [1] * len(box.lengths)
    total = np.zeros(3)
    while True:
        nodes = box.density * math.prod(lengths)
        # The mean number of faces that lie on a separator, and not on the outside.
        faces = [
            0 if ring else 2 if periodic else 2 - 2 / count
            for ring, periodic, count in zip(rings, box.periodic, pieces, strict=True)
        ]
        width = sum(nodes * f / length for f, length in zip(faces, lengths, strict=True))
        width += min(box.hubs, box.hub_links * nodes)
        shares = [(1 + ring) / length for ring, length in zip(rings, lengths, strict=True)]
        share, axis = min(shares), shares.index(min(shares))
        is_leaf = nodes <= LEAF or share > 0.5
        level = math.prod(pieces) * _front(nodes if is_leaf else nodes * share, width)
        total = np.append(total[:2] + level[:2], max(total[2], level[2]))
        if is_leaf:
            return total
        lengths[axis] *= (1 - share) / 2
        rings[axis], pieces[axis] = False, 2 * pieces[axis]


def _of_stencil(pattern: StencilPattern) -> np.ndarray:
    shape, periodic, reach = pattern.lattice.shape, pattern.lattice.periodic, pattern.reach
    linked = [axis for axis, steps in enumerate(reach) if steps]
    if not linked:
        return _unlinked(pattern.size)
    lengths = tuple(shape[axis] / reach[axis] for axis in linked)
    box = _Box(lengths, tuple(periodic[a] for a in linked), math.prod(reach[a] for a in linked))
    return pattern.size / math.prod(shape[axis] for axis in linked) * _dissected(box)


def _of_graph(links: sp.csr_array) -> np.ndarray:
    hubs = find_hubs(links)
    ordinary = links[~hubs][:, ~hubs] if hubs.any() else links
    to_hubs = links[~hubs][:, hubs] if hubs.any() else sp.csr_array((len(hubs), 0))
    # In a symmetric pattern strong components are the usual ones, and need no transpose.
    labels = connected_components(ordinary, connection="strong")[1]
    sizes, link_counts = np.bincount(labels), np.bincount(labels, np.diff(ordinary.indptr))
    small = sizes[labels] <= LEAF
    shared = np.zeros(to_hubs.shape[1], bool)
    shared[to_hubs[small].indices] = True
    total = np.zeros(3)
    if count := int(small.sum()):
        # These are like a path whose separators are empty.
        box = _Box((count,), (False,), 1, int(shared.sum()), to_hubs[small].nnz / count)
        total += _dissected(box)
    # The largest stands for all components of about its size and degree.
    kinds = np.round(np.log2(sizes)) * 64 + np.round(2 * np.log2(link_counts / sizes + 1))
    for kind in np.unique(kinds[sizes > LEAF]):
        alike = np.where((kinds == kind) & (sizes > LEAF), sizes, 0)
        box, far = _as_box(ordinary, to_hubs, int(np.argmax(labels == alike.argmax())))
        total += alike.sum() / alike.max() * _dissected(box)
        shared |= far
    return total + _front(float(shared.sum()), 0)


def _as_box(links: sp.csr_array, to_hubs: sp.csr_array, node: int) -> tuple[_Box, np.ndarray]:
    """A node's component, and which hubs reach across it.

    A sweep gives a cross-section and so one length. A sweep of that section gives the next.
    """
    order, start, width = _section(links, node)
    size, spread = len(order), sp.csc_array(to_hubs[order])
    firsts, lasts = np.zeros((2, spread.shape[1]), int)
    touched = np.diff(spread.indptr) > 0
    firsts[touched] = spread.indices[spread.indptr[:-1][touched]]
    lasts[touched] = spread.indices[spread.indptr[1:][touched] - 1]
    far = lasts - firsts > size / 2
    # The others, such as a coarse field's nodes, thicken every separator.
    thickening = 1 + 2 * np.sum(~far & (firsts < start) & (start <= lasts)) / width
    # Without its cycles a graph is a tree, whose separators are tiny however wide its levels.
    cycles = (np.diff(links.indptr)[order].sum() - 3 * size) / 2 + 1
    lengths = [size / min(width, max(cycles, 0) + math.log2(size) / 2)]
    for _ in range(2):
        # One level alone may have no links within it.
        slab = order[max(start - width, 0) : start + width]
        links = links[slab][:, slab]
        labels = connected_components(links, connection="strong")[1]
        order, start, width = _section(
            links, int(np.argmax(labels == np.bincount(labels).argmax()))
        )
        length = min(len(slab) / width, size / math.prod(lengths))
        if length < 4:  # a clique, as far as a sweep can tell
            break
        lengths.append(length)
    density = thickening * size / math.prod(lengths)
    hub_links = np.diff(spread.indptr)[far].sum() / size
    return _Box(tuple(lengths), (False,) * len(lengths), density, far.sum(), hub_links), far


def _section(links: sp.csr_array, node: int) -> tuple[np.ndarray, int, int]:
    """A breadth-first order from a far end; its middle, and the length of the queue there."""
    end = breadth_first_order(links, node, return_predecessors=False)[-1]
    order, parents = breadth_first_order(links, end)
    rank = np.empty(links.shape[0], int)
    rank[order] = np.arange(len(order))
    middle = len(order) // 2
    # The queue that is centred on the middle, since a separator leaves equal sides.
    starts = rank[parents[order[1:]]]
    last = min(int(np.searchsorted(starts + np.arange(1, len(order)), 2 * middle)), len(starts) - 1)
    return order, middle, int(last + 1 - starts[last]) if len(starts) else 1
