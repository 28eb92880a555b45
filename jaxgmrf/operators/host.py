"""A matrix that SciPy holds, for work that compiles nothing."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Hashable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from jaxgmrf._host import to_host
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.entries import Terms, entries_of, matches, product, spelled_out
from jaxgmrf.operators.patterns import MatrixPattern, Pattern, wide_rows
from jaxgmrf.operators.subspace import NullSpace

#: The pairs of entries within a row are listed for rows up to this long, and for longer ones until
#: there are so many.
_LONGEST_LISTED, _MOST_PAIRS = 32, 10_000_000


class Structure:
    """Where a matrix has entries. It is made once, and is known to caches by its identity."""

    def __init__(
        self, terms: Terms, shape: tuple[int, int], symmetric: bool, blocks: tuple[int, ...] = ()
    ) -> None:
        """`symmetric` is True if that is certain. `blocks` has the sizes of joined fields."""
        self.rows, self.columns, self.values = terms.merged()
        self.shape, self.symmetric, self.blocks = shape, symmetric, blocks or shape[:1]
        #: The host's route keeps here where the entries go in a factor.
        self.kept: dict[Hashable, Any] = {}
        starts = np.searchsorted(self.rows, np.arange(shape[0] + 1))
        self._blank = sp.csr_array((np.ones(len(self.rows)), self.columns, starts), shape)

    @staticmethod
    def of(operator: Operator) -> Structure:
        """That of an operator that is `spelled_out`, and has NumPy's arrays."""
        leaves, tree = jax.tree.flatten(operator)
        indices = hashlib.sha1(usedforsecurity=False)
        for leaf in leaves:
            indices.update(leaf.tobytes() if leaf.dtype.kind == "i" else repr(leaf.shape).encode())
        return _structure(_Example((tree, indices.digest()), operator))

    def filled(self, values: np.ndarray) -> sp.csr_array:
        return _filled(self._blank, values)

    @functools.cached_property
    def pattern(self) -> Pattern:
        """A symmetric one that covers it, and the diagonal."""
        return MatrixPattern(self._blank + self._blank.T + sp.eye_array(self.shape[0]))

    @functools.cached_property
    def apart(self) -> np.ndarray:
        """Which rows stay out of AᵀA's entries, and join a factor as a change of low rank."""
        return wide_rows(self._blank) & (self.shape[0] != self.shape[1])

    @functools.cached_property
    def wide(self) -> np.ndarray:
        """Which rows are too long for `pairs`, or so full that dense algebra is quicker."""
        ranked = np.sort(lengths := np.diff(self._blank.indptr).astype(np.int64))
        longest = ranked[np.cumsum(ranked**2) <= _MOST_PAIRS].max(initial=_LONGEST_LISTED)
        return (lengths > longest) | (lengths > max(8, self.shape[1] / 4)) | self.apart

    @functools.cached_property
    def pairs(self) -> Pairs:
        """Every two entries that share a row, unless it is `wide`."""
        listed, width = np.flatnonzero(~self.wide[self.rows]), self.shape[1]
        first, second = (listed[x] for x in matches(self.rows[listed], self.rows[listed]))
        codes = self.columns[first].astype(np.int64) * width + self.columns[second]
        distinct = np.sort(codes)
        distinct = distinct[np.diff(distinct, prepend=-1) > 0]
        starts = np.append(0, np.cumsum((np.diff(self._blank.indptr) * ~self.wide) ** 2))
        entries = np.ones(len(codes), bool), np.searchsorted(distinct, codes), starts
        shares = sp.csr_array(entries, (self.shape[0], len(distinct)))
        return Pairs(first, second, *np.divmod(distinct, width), shares)


class Pairs(NamedTuple):
    """The indices of each pair's two entries, and the places of AᵀA that the pairs add to."""

    first: np.ndarray
    second: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    #: An entry for each pair, in the design's row and in the column of its place.
    shares: sp.csr_array


def _filled(blank: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    matrix = sp.csr_array.__new__(sp.csr_array)  # SciPy's checks take longer than a product
    vars(matrix).update(vars(blank), data=values)
    return matrix


@dataclasses.dataclass(frozen=True)
class _Example:
    """An operator that stands for all those with its key."""

    key: tuple
    operator: Operator = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=16)
def _structure(example: _Example) -> Structure:
    operator = example.operator
    parts = operator.blocks if isinstance(operator, BlockDiagonal) else ()
    sizes = tuple(part.shape[0] for part in parts)
    return Structure(entries_of(operator), operator.shape, operator._is_symmetric(), sizes)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HostMatrix(Operator):
    """It multiplies NumPy's arrays alone. To JAX it is an opaque leaf."""

    structure: Structure
    values: np.ndarray
    #: With a null space the matrix is ΠQΠ, where Π projects that out.
    null: NullSpace | None = None
    #: The pattern to plan a factor for, if that was chosen beforehand. Sums inherit it.
    cover: Pattern | None = None
    #: The `LocalConstraints` among those of `null`, if it has any.
    local: Any = None
    #: Rows R that add RᵀR to the matrix, outside its structure.
    low_rank: sp.csr_array | None = None

    @classmethod
    def from_scipy(cls, matrix: sp.sparray) -> HostMatrix:
        entries = matrix.tocoo()
        structure = Structure(Terms(entries.row, entries.col, np.asarray), matrix.shape, False)
        return cls(structure, structure.values(entries.data))

    @classmethod
    def of(cls, operator: Operator) -> HostMatrix:
        """The entries of a concrete operator; raises `NoEntries` if they cannot be had."""
        operator = to_host(spelled_out(to_host(operator)))
        structure = Structure.of(operator)
        return cls(structure, structure.values(operator))

    @functools.cached_property
    def matrix(self) -> sp.csr_array:
        return self.structure.filled(self.values)

    @property
    def shape(self) -> tuple[int, int]:
        return self.structure.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def _apply(self, columns: Any) -> Any:
        columns = columns if self.null is None else self.null._apply(columns)
        image = self.matrix @ columns
        if self.low_rank is not None:
            image = image + self.low_rank.T @ (self.low_rank @ columns)
        return image if self.null is None else self.null._apply(image)

    __matmul__ = _apply

    def _null_space(self) -> NullSpace | None:
        return self.null

    @functools.cached_property
    def T(self) -> Operator:  # type: ignore[override]
        return _Transposed(self.matrix.T)

    @functools.cached_property
    def products(self) -> sp.csr_array:
        """What each row adds to each place of AᵀA, for the structure's `pairs`."""
        pairs = self.structure.pairs
        return _filled(pairs.shares, self.values.take(pairs.first) * self.values.take(pairs.second))

    @functools.cached_property
    def _by_place(self) -> sp.csc_array:
        return self.products.T

    def times(self, other: HostMatrix) -> HostMatrix:
        """The matrix product."""
        structure = _product_of(self.structure, other.structure)
        return HostMatrix(structure, structure.values((self.values, other.values)))

    def plus_gram(self, design: Any, weights: Any) -> HostMatrix:
        """Q + Aᵀ diag(weights) A, for one weight or one for each row."""
        total = _sum_with_gram(self.structure, design.structure)
        weights, rows = weights * np.ones(design.shape[0]), None
        if (apart := design.structure.apart).any():
            rows = sp.diags_array(np.sqrt(weights[apart])) @ design.matrix[apart]
        values = total.values((self, design, weights))
        return dataclasses.replace(self, structure=total, values=values, low_rank=rows)


class _Transposed(Operator):
    def __init__(self, matrix: sp.sparray) -> None:
        self._matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape

    def _apply(self, columns: Any) -> Any:
        return self._matrix @ columns


@functools.lru_cache(maxsize=8)
def _product_of(left: Structure, right: Structure) -> Structure:
    terms = (Terms(x.rows, x.columns, itemgetter(k)) for k, x in enumerate((left, right)))
    return Structure(product(*terms), (left.shape[0], right.shape[1]), False)


@functools.lru_cache(maxsize=8)
def _sum_with_gram(precision: Structure, design: Structure) -> Structure:
    pairs, long = design.pairs, np.flatnonzero((design.wide & ~design.apart)[design.rows])
    i, j = design.rows[long], design.columns[long]
    of_wide = product(
        Terms(j, i, lambda given: given[1].values[long]),
        Terms(i, j, lambda given: given[1].values[long] * given[2][i]),
    )

    def values(given: tuple[HostMatrix, HostMatrix, np.ndarray]) -> np.ndarray:
        Q, A, weights = given
        return np.concatenate([Q.values, A._by_place @ weights, of_wide.values(given)])

    rows = np.concatenate([precision.rows, pairs.rows, of_wide.rows])
    columns = np.concatenate([precision.columns, pairs.columns, of_wide.columns])
    return Structure(Terms(rows, columns, values), precision.shape, precision.symmetric)
