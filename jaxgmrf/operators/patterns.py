"""Sparsity patterns: hashable host objects that travel with an operator through `jit`."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import math
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from jaxgmrf._devices import Devices

Offset = tuple[int, ...]

#: A pattern that reaches further than this along an axis is not treated as a stencil.
MAX_REACH = 4
#: A product whose pattern would take more work than this is treated as having none.
_MAX_PRODUCT_WORK = 300_000_000
#: Wide rows are treated like any others while they add no more entries than this to AᵀA.
_FEW_ENTRIES = 100_000


@dataclasses.dataclass(frozen=True)
class Lattice:
    """A box of nodes in C order. `spacing` is relative, and tells which axes couple weakly."""

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    spacing: tuple[float, ...]
    #: Those that each hold a slab of the first axis.
    devices: Devices = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> list[int]:
        """How far a step along each axis moves in the nodes' order."""
        return [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]

    def wrap(self, offsets: np.ndarray) -> np.ndarray:
        """Take the short way round periodic axes. The last dimension runs over the axes."""
        shape = np.array(self.shape)
        back = (shape - 1) // 2
        return np.where(self.periodic, (offsets + back) % shape - back, offsets)

    def offsets_between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The steps that lead from the nodes `rows` to the nodes `columns`."""
        start, end = (np.stack(np.unravel_index(i, self.shape), -1) for i in (rows, columns))
        return self.wrap(end - start)

    def has_neighbour(self, offset: Offset) -> np.ndarray:
        """For each node, whether `offset` leads to another."""
        inside = np.ones(self.shape, bool)
        for axis, index in enumerate(np.indices(self.shape, sparse=True)):
            if not self.periodic[axis]:
                inside &= (index + offset[axis] >= 0) & (index + offset[axis] < self.shape[axis])
        return inside


@dataclasses.dataclass(frozen=True)
class DiagonalPattern:
    """Entries on the diagonal only."""

    size: int

    def matrix(self) -> sp.csr_array:
        return sp.csr_array(sp.identity(self.size, dtype=bool))


@dataclasses.dataclass(frozen=True)
class StencilPattern:
    """Each node of a lattice couples to those at the same few offsets."""

    lattice: Lattice
    offsets: tuple[Offset, ...]

    @classmethod
    def of(cls, lattice: Lattice, offsets: Iterable[Offset]) -> StencilPattern:
        """Keep one copy of each offset that leads to a node."""
        steps = lattice.wrap(np.array(list(offsets), int).reshape(-1, len(lattice.shape)))
        steps = steps[(np.abs(steps) < lattice.shape).all(axis=1)]
        return cls(lattice, tuple(sorted(set(map(tuple, steps.tolist())))))

    @property
    def size(self) -> int:
        return self.lattice.size

    @property
    def centre(self) -> Offset:
        return (0,) * len(self.lattice.shape)

    @property
    def reach(self) -> tuple[int, ...]:
        steps = np.array(self.offsets, int).reshape(-1, len(self.lattice.shape))
        return tuple(np.abs(steps).max(axis=0, initial=0).tolist())

    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """For each offset and node, the node that it leads to, and whether there is one."""
        nodes = np.arange(self.size, dtype=np.int32).reshape(self.lattice.shape)
        ends = [np.roll(nodes, np.negative(o), range(nodes.ndim)).ravel() for o in self.offsets]
        inside = [self.lattice.has_neighbour(o).ravel() for o in self.offsets]
        return np.stack(ends), np.stack(inside)

    def matrix(self) -> sp.csr_array:
        ends, inside = self.neighbours()
        rows, columns = np.nonzero(inside)[1], ends[inside]
        return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (self.size, self.size))


class MatrixPattern:
    """Any pattern. Equal by content, so rebuilding an operator does not recompile."""

    #: If it couples fields that are otherwise independent, their sizes; a hint for the ordering.
    fields: tuple[int, ...] = ()

    def __init__(self, matrix: sp.sparray, fields: tuple[int, ...] = ()) -> None:
        source, self.fields = sp.csr_array(matrix), fields
        structure = (np.ones(source.nnz, bool), source.indices.copy(), source.indptr.copy())
        self._matrix = sp.csr_array(structure, shape=source.shape)
        self._matrix.sum_duplicates()
        digest = hashlib.sha1(repr(source.shape + fields).encode(), usedforsecurity=False)
        digest.update(self._matrix.indptr.astype(np.int64))
        digest.update(self._matrix.indices.astype(np.int32))
        self._digest = digest.digest()

    @property
    def size(self) -> int:
        """The number of rows."""
        return self._matrix.shape[0]

    def matrix(self) -> sp.csr_array:
        return self._matrix

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MatrixPattern) and self._digest == other._digest


@dataclasses.dataclass(frozen=True)
class BlockPattern:
    """Patterns along the diagonal."""

    blocks: tuple[Pattern, ...]

    @property
    def size(self) -> int:
        return sum(self.fields)

    @property
    def fields(self) -> tuple[int, ...]:
        return tuple(block.size for block in self.blocks)

    def matrix(self) -> sp.csr_array:
        return sp.csr_array(sp.block_diag([block.matrix() for block in self.blocks]))


Pattern = DiagonalPattern | StencilPattern | MatrixPattern | BlockPattern


def pattern_of(matrix: sp.sparray, fields: tuple[int, ...] = ()) -> DiagonalPattern | MatrixPattern:
    """The pattern of the stored entries of a sparse matrix."""
    entries = matrix.tocoo()
    if matrix.shape[0] == matrix.shape[1] and np.array_equal(entries.row, entries.col):
        return DiagonalPattern(matrix.shape[0])
    return MatrixPattern(matrix, fields)


def wide_rows(design: sp.csr_array) -> np.ndarray:
    """Marks the rows that take less room as dense columns than as their squares in AᵀA."""
    lengths, size = np.diff(design.indptr).astype(float), design.shape[1]
    wide = lengths**2 > size
    touched = np.count_nonzero(np.bincount(design[wide].indices))
    filled = min(np.sum(lengths[wide] ** 2), touched**2)
    return wide & (filled > max(_FEW_ENTRIES, size * np.count_nonzero(wide)))


@functools.lru_cache(maxsize=32)
def without_wide_rows(design: Pattern | None) -> tuple[Pattern | None, int]:
    """The pattern of a design's other rows, and the number of its `wide_rows`."""
    if not isinstance(design, MatrixPattern | BlockPattern):
        return design, 0
    matrix = design.matrix()
    # A square factor is a precision's root, whose hubs the factorisation deals with.
    if matrix.shape[0] == matrix.shape[1] or not (wide := wide_rows(matrix)).any():
        return design, 0
    return MatrixPattern(matrix[~wide]), int(wide.sum())


def distinct_offsets(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `steps`, all within MAX_REACH, and which of them each row is."""
    box = (2 * MAX_REACH + 1,) * steps.shape[1]
    codes = np.ravel_multi_index(tuple((steps + MAX_REACH).T), box)
    used = np.bincount(codes, minlength=math.prod(box)) > 0
    offsets = np.stack(np.unravel_index(np.flatnonzero(used), box), -1) - MAX_REACH
    return offsets, (np.cumsum(used) - 1)[codes]


@functools.lru_cache(maxsize=32)
def on_lattice(pattern: Pattern, lattice: Lattice) -> StencilPattern | None:
    """A stencil on `lattice` that covers the pattern, if a short one does."""
    if isinstance(pattern, DiagonalPattern):
        return StencilPattern(lattice, ((0,) * len(lattice.shape),))
    if isinstance(pattern, StencilPattern) and pattern.lattice == lattice:
        return pattern
    entries = pattern.matrix().tocoo()
    if entries.shape != (lattice.size, lattice.size):
        return None
    steps = lattice.offsets_between(entries.row, entries.col)
    if np.abs(steps).max(initial=0) > MAX_REACH:
        return None
    return StencilPattern.of(lattice, distinct_offsets(steps)[0])


def _as_stencils(first: Pattern, second: Pattern) -> tuple[StencilPattern, StencilPattern] | None:
    lattices = [p.lattice for p in (first, second) if isinstance(p, StencilPattern)]
    # Try first the lattice that says the most about the geometry.
    lattices.sort(key=lambda box: (len(box.shape), len(set(box.spacing))), reverse=True)
    for lattice in lattices:
        left, right = on_lattice(first, lattice), on_lattice(second, lattice)
        if left is not None and right is not None:
            return left, right
    return None


def stencil_union(first: Pattern, second: Pattern) -> StencilPattern | None:
    """The pattern of a sum, if it is a stencil."""
    if stencils := _as_stencils(first, second):
        return StencilPattern.of(stencils[0].lattice, stencils[0].offsets + stencils[1].offsets)
    return None


@functools.lru_cache(maxsize=32)
def union(first: Pattern | None, second: Pattern | None) -> Pattern | None:
    """The pattern of a sum."""
    if first is None or second is None:
        return None
    if first == second:
        return first
    fields = getattr(first, "fields", ()) or getattr(second, "fields", ())
    return stencil_union(first, second) or pattern_of(first.matrix() + second.matrix(), fields)


@functools.lru_cache(maxsize=32)
def product(first: Pattern | None, second: Pattern | None) -> Pattern | None:
    """The pattern of a matrix product."""
    if first is None or second is None:
        return None
    if isinstance(first, DiagonalPattern):
        return second
    if isinstance(second, DiagonalPattern):
        return first
    if stencils := _as_stencils(first, second):
        sums = (tuple(np.add(a, b)) for a in stencils[0].offsets for b in stencils[1].offsets)
        return StencilPattern.of(stencils[0].lattice, sums)
    left, right = first.matrix(), second.matrix()
    if np.diff(right.indptr)[left.indices].sum(dtype=np.int64) > _MAX_PRODUCT_WORK:
        return None
    return pattern_of(left @ right)


@functools.lru_cache(maxsize=32)
def transpose(pattern: Pattern | None) -> Pattern | None:
    """The pattern of a transpose."""
    if isinstance(pattern, StencilPattern):
        return StencilPattern.of(pattern.lattice, (tuple(np.negative(o)) for o in pattern.offsets))
    if isinstance(pattern, MatrixPattern):
        return MatrixPattern(pattern.matrix().T)
    return pattern


@functools.lru_cache(maxsize=32)
def side_by_side(*blocks: Pattern | None) -> Pattern | None:
    """The pattern of a block row."""
    matrices = [block.matrix() for block in blocks if block is not None]
    return pattern_of(sp.hstack(matrices, "csr")) if len(matrices) == len(blocks) else None


@functools.lru_cache(maxsize=32)
def kronecker(first: Pattern | None, second: Pattern | None) -> Pattern | None:
    """The pattern of a Kronecker product."""
    if first is None or second is None:
        return None
    if isinstance(first, DiagonalPattern) and isinstance(second, DiagonalPattern):
        return DiagonalPattern(first.size * second.size)
    outer, inner = (
        on_lattice(p, Lattice((p.size,), (False,), (1.0,))) if isinstance(p, DiagonalPattern) else p
        for p in (first, second)
    )
    if isinstance(outer, StencilPattern) and isinstance(inner, StencilPattern):
        a, b = outer.lattice, inner.lattice
        lattice = Lattice(a.shape + b.shape, a.periodic + b.periodic, a.spacing + b.spacing)
        return StencilPattern(lattice, tuple(i + j for i in outer.offsets for j in inner.offsets))
    left, right = first.matrix(), second.matrix()
    if left.nnz * right.nnz > _MAX_PRODUCT_WORK:
        return None
    return pattern_of(sp.kron(left, right, format="csr"))
