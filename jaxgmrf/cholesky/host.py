"""The factor, its solves and its selected inverse in LAPACK, with nothing to compile.

It has the device's ordering. But its fronts go one at a time and need no padding, so small ones are
merged until their arithmetic outweighs Python's overhead. Only lower triangles are valid.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from jaxgmrf.cholesky.symbolic import analyse
from jaxgmrf.operators.patterns import Pattern

#: A matrix up to this size is one front, and needs no ordering.
_WHOLE = 128
#: What a front costs beyond its arithmetic, in flops: in all, and for each entry that it passes on.
_PER_FRONT, _PER_ENTRY = 6e5, 60
#: Up to this many columns are solved one at a time, since for several BLAS copies each block.
_NARROW = 2
#: With more nodes, ordering is mostly NumPy's sorts, during which other threads can run.
_WORTH_A_THREAD = 30_000


class Front(NamedTuple):
    """Nodes are numbered in the order of their elimination."""

    pivots: slice
    border: np.ndarray
    parent: int
    #: The border's rows in the parent's front.
    places: np.ndarray
    #: Where its columns of the factor are, among those of all the fronts.
    panel: slice

    @property
    def shape(self) -> tuple[int, int]:
        count = self.pivots.stop - self.pivots.start
        return count + len(self.border), count


class HostPlan:
    """The fronts of a symmetric pattern, from the leaves up."""

    def __init__(self, owners: np.ndarray, borders: np.ndarray, parents: np.ndarray) -> None:
        """`borders` has a code, front × size + node, for each node of each front's border."""
        size, count = len(owners), len(parents)
        self.order = np.argsort(owners, kind="stable")
        self.ranks, self._owners = np.argsort(self.order), owners[self.order]
        fronts, nodes = np.divmod(borders, size)
        own = self._owners * size + np.arange(size)
        #: The same codes for every row of every front, with the nodes numbered anew.
        self._rows = np.sort(np.concatenate([own, fronts * size + self.ranks[nodes]]))
        self._first_rows = np.searchsorted(self._rows, np.arange(count + 1) * size)
        self._first_pivots = np.searchsorted(self._owners, np.arange(count + 1))
        widths, self._heights = np.diff(self._first_pivots), np.diff(self._first_rows)
        self._panels = np.append(0, np.cumsum(widths * self._heights))
        self.numbers, self.fronts = int(self._panels[-1]), []
        for index, parent in enumerate(parents.tolist()):
            first, end = self._first_rows[index : index + 2]
            border = self._rows[first + widths[index] : end] - index * size
            places = np.searchsorted(self._rows, parent * size + border) - self._first_rows[parent]
            pivots, panel = (
                slice(*x[index : index + 2].tolist()) for x in (self._first_pivots, self._panels)
            )
            self.fronts.append(Front(pivots, border, parent, places, panel))
        self.diagonal = self.locate(np.arange(size), np.arange(size))

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The place of each entry or of its mirror image among the panels; -1 if it has none."""
        rows, columns = self.ranks[rows], self.ranks[columns]
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        front = self._owners[columns]
        codes = front * len(self.order) + rows
        found = np.searchsorted(self._rows, codes).clip(max=len(self._rows) - 1)
        within = (columns - self._first_pivots[front]) * self._heights[front]
        places = self._panels[front] + within + found - self._first_rows[front]
        return np.where(self._rows[found] == codes, places, -1)


@functools.lru_cache(maxsize=4)
def host_plan(pattern: Pattern) -> HostPlan:
    """The plan for a symmetric pattern with its diagonal."""
    size = pattern.size
    if size <= _WHOLE:
        return HostPlan(np.zeros(size, int), np.zeros(0, int), np.zeros(1, int))
    fronts = analyse(pattern, np.dtype(float)).fronts
    analyse.cache_clear()  # it is large, and was kept only for this
    tree, count = fronts.tree, fronts.tree.starts[-1]
    of_border, nodes = np.divmod(fronts.borders, size)
    pivots, widths = (np.bincount(x, minlength=count).tolist() for x in (tree.owner, of_border))
    heirs, parents = np.arange(count), tree.parent.tolist()
    # From the leaves up, a front joins its parent if the two are cheaper as one.
    for child in range(count - 1, 0, -1):
        parent = parents[child]
        apart = _flops(pivots[child], widths[child]) + _flops(pivots[parent], widths[parent])
        if not pivots[child] or _flops(pivots[child] + pivots[parent], widths[parent]) < apart:
            pivots[parent] += pivots[child]
            heirs[child] = parent
    kept = heirs == np.arange(count)
    for _ in tree.starts:
        heirs = heirs[heirs]
    numbers = (kept.sum() - np.cumsum(kept))[heirs]
    borders = (numbers[of_border] * size + nodes)[kept[of_border]]
    return HostPlan(numbers[tree.owner], borders, numbers[tree.parent.clip(0)][kept][::-1])


@contextlib.contextmanager
def planned_meanwhile(pattern: Pattern | None) -> Iterator[None]:
    """Make a large pattern's plan in a second thread. Any error comes again when it is used."""
    with ThreadPoolExecutor(1) as pool:
        if pattern is not None and pattern.size > _WORTH_A_THREAD:
            pool.submit(host_plan, pattern)
        yield


def _flops(pivots: int, width: int) -> float:
    arithmetic = pivots * (pivots**2 / 3 + pivots * width + width**2)
    return _PER_FRONT + _PER_ENTRY * (width**2 + (pivots + width) ** 2 / 4) + arithmetic


class HostFactor:
    """L, as each front's triangle and the block below it. NaN if the matrix is not definite."""

    def __init__(self, plan: HostPlan, panels: np.ndarray) -> None:
        """`panels` has the matrix's entries at the places that the plan `locate`s."""
        self.plan, self._blocks = plan, []
        passed: list[list] = [[] for _ in plan.fronts]
        for front, updates in zip(plan.fronts, passed, strict=True):
            size, count = front.shape
            flat = np.zeros(size * size)
            flat[: size * count] = panels[front.panel]
            while updates:
                places, update = updates.pop()
                np.add.at(flat, (places[:, None] * size + places).ravel(), update.ravel("F"))
            whole = flat.reshape(size, size).T
            lower, failed = lapack.dpotrf(whole[:count, :count], lower=1)
            lower, below = lower * np.nan if failed else lower, whole[count:, :count]
            if size > count:
                below = blas.dtrsm(1.0, lower, below, side=1, lower=1, trans_a=1)
                update = blas.dsyrk(-1.0, below, 1.0, whole[count:, count:], lower=1)
                passed[front.parent].append((front.places, update))
            self._blocks.append((lower, below))
        #: The squares of L's diagonal, by node.
        self.pivots = np.concatenate([x.diagonal() for x, _ in self._blocks])[plan.ranks] ** 2

    def solve(self, b: np.ndarray) -> np.ndarray:
        """(LLᵀ)⁻¹b."""
        if 0 < b.shape[1] <= _NARROW:
            return np.column_stack([self._solve_vector(column) for column in b.T])
        x = np.array(b[self.plan.order], float, order="C")
        for front, (lower, below) in zip(self.plan.fronts, self._blocks, strict=True):
            own = x[front.pivots]  # its transpose is in Fortran's order, and is solved in place
            blas.dtrsm(1.0, lower, own.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            x[front.border] = x.take(front.border, 0) - below @ own
        return self.colour(x)

    def _solve_vector(self, b: np.ndarray) -> np.ndarray:
        x, pairs = (
            b[self.plan.order].astype(float),
            list(zip(self.plan.fronts, self._blocks, strict=True)),
        )
        for front, (lower, below) in pairs:
            x[front.border] -= below.dot(blas.dtrsv(lower, x[front.pivots], lower=1, overwrite_x=1))
        for front, (lower, below) in reversed(pairs):
            rest = x[front.pivots] - x[front.border].dot(below)
            x[front.pivots] = blas.dtrsv(lower, rest, lower=1, trans=1, overwrite_x=1)
        return x[self.plan.ranks]

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """L⁻ᵀ times columns that have a row for each pivot."""
        x = np.array(noise, float, order="C")
        for front, (lower, below) in zip(self.plan.fronts[::-1], self._blocks[::-1], strict=True):
            own = x[front.pivots]
            own -= below.T @ x.take(front.border, 0)
            blas.dtrsm(1.0, lower, own.T, side=1, lower=1, overwrite_b=1)
        return x[self.plan.ranks]

    def inverted(self) -> np.ndarray:
        """The inverse's entries in the places of the panels, by Takahashi's recursion."""
        fronts, found = self.plan.fronts, np.empty(self.plan.numbers)
        #: Each front's transposed inverse, until its last child has read it.
        above: dict[int, np.ndarray] = {}
        last_children = {x.parent: k for k, x in reversed(list(enumerate(fronts))) if len(x.border)}
        for index in reversed(range(len(fronts))):
            front, (lower, below) = fronts[index], self._blocks[index]
            size, count = front.shape
            whole = np.empty((size, size if index in last_children else count), order="F")
            own = lapack.dpotri(lower, lower=1)[0]
            if size > count:
                border = above[front.parent].take(front.places, 0).take(front.places, 1).T
                if last_children[front.parent] == index:
                    del above[front.parent]
                gain = blas.dtrsm(-1.0, lower, below, side=1, lower=1)
                whole[count:, :count] = cross = blas.dsymm(1.0, border, gain, lower=1)
                own = blas.dgemm(1.0, gain, cross, 1.0, own, trans_a=1, overwrite_c=1)
                if index in last_children:
                    whole[count:, count:] = border
            whole[:count, :count] = own
            found[front.panel] = whole[:, :count].ravel("F")
            if index in last_children:
                above[index] = whole.T
        return found
