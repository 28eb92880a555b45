"""What horizontal lines meet among directed edges, which are laid out as (edge, end, axis).

The inside is on an edge's left. A place is in the polygon if its winding number is positive.
Horizontal edges meet no such line, so a boundary may leave them out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxgmrf.domains.meshes.simplices import EPS

#: Pairs handled at a time, which bounds the memory.
_PAIRS = 2**17
#: Each round finds the crossings of neighbours, and so uncovers those of the next edges along.
_MAX_ROUNDS = 30


class Pieces(NamedTuple):
    """Edges cut at every level, sorted by slab and then from left to right."""

    edge: np.ndarray
    slab: np.ndarray
    #: The coordinates of the lower and upper ends, as (2, piece).
    x: np.ndarray
    y: np.ndarray
    #: The winding number just to the right, and how much the piece added to it.
    winding: np.ndarray
    step: np.ndarray

    def widths(self) -> np.ndarray:
        """The gap to the next piece at both ends: negative if they cross, NaN if there is none."""
        widths = np.full(self.x.shape, np.nan)
        widths[:, :-1] = np.where(self.slab[1:] == self.slab[:-1], np.diff(self.x), np.nan)
        return widths

    def meetings(self, rows: np.ndarray) -> np.ndarray:
        """Where these pieces cross the next ones or come closest to them, as (row, 2)."""
        below, above = np.abs(self.x[:, rows + 1] - self.x[:, rows])
        share = below / np.maximum(below + above, np.finfo(float).tiny)
        ends = np.stack([self.x[:, rows], self.y[:, rows]], axis=-1)
        return ends[0] + share[:, None] * (ends[1] - ends[0])


def edges_of(rings: list[np.ndarray]) -> np.ndarray:
    """The edges of all rings, in order."""
    ends = [part for ring in rings for part in (ring[1:], ring[:1])]
    return np.stack([np.concatenate(rings), np.concatenate(ends)], axis=1)


def lengths_of(edges: np.ndarray) -> np.ndarray:
    """The length of each edge."""
    return np.hypot(*(edges[:, 1] - edges[:, 0]).T)


def area_within(edges: np.ndarray) -> float:
    """The integral of the winding number."""
    x, y = edges[..., 0] - edges[0, 0, 0], edges[..., 1]
    return float(((x[:, 0] + x[:, 1]) * (y[:, 1] - y[:, 0])).sum() / 2)


def divide(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The starts of the equal pieces of each edge, of which there are `counts`."""
    rows, index = expand(np.zeros_like(counts), counts)
    return edges[rows, 0] + (index / counts[rows])[:, None] * (edges[rows, 1] - edges[rows, 0])


def expand(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a row and an integer in its range."""
    counts = np.maximum(stops - starts, 0)
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + (starts + counts - counts.cumsum())[rows]


def pairs(starts: np.ndarray, stops: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pairs of `expand`, a bounded number at a time."""
    for first, last in _runs(np.maximum(stops - starts, 0)):
        rows, index = expand(starts[first:last], stops[first:last])
        yield rows + first, index


def x_at(edges: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Where edges that are not horizontal are at the heights `y`, of shape (..., edge)."""
    (x0, y0), (x1, y1) = edges[:, 0].T, edges[:, 1].T
    return x0 + (y - y0) / (y1 - y0) * (x1 - x0)


def contains(edges: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each point is inside. One on an edge belongs to the side right of it, or above."""
    # Parts that share an edge must round it alike, though they run along it in opposite ways.
    rising = edges[:, 1, 1] > edges[:, 0, 1]
    upward = np.where(rising[:, None, None], edges, edges[:, ::-1])
    order = np.argsort(points[:, 1])
    x, y = points[order].T
    winding = np.zeros(len(points))
    for rows, index in pairs(*np.searchsorted(y, upward[..., 1].T)):
        passed = x_at(upward[rows], y[index]) > x[index]
        winding += np.bincount(index, passed * np.where(rising[rows], 1, -1), len(points))
    inside = np.empty(len(points), bool)
    inside[order] = winding > 0
    return inside


def sweep(edges: np.ndarray, levels: np.ndarray | None = None) -> Iterator[Pieces]:
    """The pieces between ascending `levels`, which include all ends, some slabs at a time."""
    levels = np.unique(edges[..., 1]) if levels is None else levels
    start, end = np.searchsorted(levels, edges[..., 1].T)
    low, high, steps = np.minimum(start, end), np.maximum(start, end), np.sign(start - end)
    changes = np.bincount(low, minlength=len(levels)) - np.bincount(high, minlength=len(levels))
    for first, last in _runs(changes.cumsum()):
        edge, slab = expand(np.maximum(low, first), np.minimum(high, last))
        y = levels[np.stack([slab, slab + 1])]
        x = x_at(edges[edge], y)
        order = np.lexsort((x[0] + x[1], slab))
        step = steps[edge[order]]
        yield Pieces(edge[order], slab[order], x[:, order], y[:, order], step.cumsum(), step)


def boundary_of(rings: list[np.ndarray]) -> np.ndarray:
    """Edges that wind exactly once about the polygon, even where its rings overlap."""
    edges = edges_of(rings)
    if len(rings) == 1:
        return edges[edges[:, 0, 1] != edges[:, 1, 1]]
    levels, rounding = np.unique(edges[..., 1]), 16 * EPS * np.abs(edges).max()
    for _ in range(_MAX_ROUNDS):
        kept, crossings = [], []
        for pieces in sweep(edges, levels):
            crossed = np.flatnonzero((pieces.widths() < -rounding).any(axis=0))
            crossings.append(pieces.meetings(crossed)[:, 1])
            outer = (pieces.winding > 0) != (pieces.winding - pieces.step > 0)
            kept.append(_runs_of(pieces.edge[outer], pieces.slab[outer]))
        finer = np.union1d(levels, np.concatenate(crossings))
        if len(finer) == len(levels):
            break
        levels, used = finer, levels
    else:
        levels = used
    edge, bottom, top = np.concatenate(kept, axis=1)
    y = levels[np.stack([bottom, top])]
    y = np.where(edges[edge, 1, 1] > edges[edge, 0, 1], y, y[::-1])
    return np.stack([x_at(edges[edge], y).T, y.T], axis=-1)


def _runs_of(edge: np.ndarray, slab: np.ndarray) -> np.ndarray:
    """Rejoin the pieces of an edge that follow each other: its row, first level and last level."""
    order = np.lexsort((slab, edge))
    edge, slab = edge[order], slab[order]
    first = (np.diff(edge, prepend=-1) != 0) | (np.diff(slab, prepend=-2) != 1)
    return np.stack([edge[first], slab[first], slab[np.roll(first, -1)] + 1])


def _runs(counts: np.ndarray) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of rows whose counts sum to about `_PAIRS`."""
    if counts.sum() <= _PAIRS:
        return iter([(0, len(counts))])
    cuts = (np.flatnonzero(np.diff(counts.cumsum() // _PAIRS)) + 1).tolist()
    return zip([0, *cuts], [*cuts, len(counts)], strict=True)
