"""The indices that link the batches of fronts. Host code, run once for each pattern."""

from __future__ import annotations

import itertools

import numpy as np
from jax import Array

from jaxgmrf._pytree import constant, pytree
from jaxgmrf.cholesky.symbolic import REMEDY, Fronts, turned_entries
from jaxgmrf.cholesky.table import WIDTH, Layout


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


def assembled(fronts: Fronts, colours: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Plan:
    """The plan for these fronts, and the entries that the table holds."""
    tree, size, (factor, depth) = fronts.tree, fronts.size, fronts.numbers_needed()
    if max(depth, size * (int(colours.max()) + WIDTH)) >= 2**31:
        raise MemoryError(
            f"The Cholesky factor has {factor:.2g} entries, too many to index. {REMEDY}"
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

    front, row, column = turned_entries(tree, rows, columns)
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
            slots=constant(dense),
            entries=_indices(places[own]),
        )

    levels = tuple(tuple(map(batch, level)) for level in fronts.groups)
    return Plan(layout, levels, _indices(node_places), _indices(entry_places), _indices(sources))


def _indices(values: np.ndarray) -> Array:
    return constant(values.astype(np.int32, copy=False))
