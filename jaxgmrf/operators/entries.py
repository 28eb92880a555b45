"""The entries of an operator in basic algebra, as a function of its arrays. Host code.

Where the entries are, and which products make up each, is worked out once for a structure. New
values then take a few gathers. They may be complex, which is how the host differentiates.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from jaxgmrf._compile import jit
from jaxgmrf._pytree import is_traced
from jaxgmrf.operators import algebra
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Dense, Diagonal, Zero
from jaxgmrf.operators.laplacian import ShiftedLaplacian
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.operators.sparse import Sparse
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.operators.structured import Structured

_STORED = Zero | Diagonal | Dense | Sparse | Stencil | ShiftedLaplacian
_BLOCKS = BlockDiagonal | algebra.SideBySide | algebra.Stacked
_PRODUCTS = algebra.Product | algebra.Gram | algebra.Kronecker | Congruence
_COMPOSED = _BLOCKS | _PRODUCTS | algebra.Scaled | algebra.Sum | algebra.Transposed
#: A product's terms are listed up to so many for each entry of its factors. Beyond that SciPy
#: multiplies them, or BLAS if both have entries in over this share of their places.
_MOST_LISTED, _FULL = 8, 0.05


class NoEntries(Exception):
    """An operator is known only by its products, and is too large to be formed."""


def spelled_out(operator: Operator) -> Operator:
    """The same matrix in the basic algebra that `entries_of` can read. This much can be traced."""
    if isinstance(operator, _STORED):
        return operator
    if isinstance(operator, Structured):
        return spelled_out(operator._plain())
    if isinstance(operator, _COMPOSED):
        return jax.tree.map(
            lambda part: spelled_out(part) if isinstance(part, Operator) else part,
            operator,
            is_leaf=lambda part: part is not operator and isinstance(part, Operator),
        )
    # Entries that were rounded to float32 would lose a product's weakest modes unnoticed.
    if max(operator.shape) > DENSE_LIMIT or operator.dtype != np.float64:
        raise NoEntries
    return Dense(_formed(operator))


@jit
def _formed(operator: Operator) -> Any:
    return operator._dense()


class Terms(NamedTuple):
    """The places of a matrix's terms, which add up where they repeat."""

    rows: np.ndarray
    columns: np.ndarray
    #: Gives their values, for any operator of the same structure.
    values: Callable[[Any], np.ndarray]

    def of_part(self, part: Callable[[Any], Any]) -> Terms:
        """The same, as a function of an operator that holds this one."""
        return self._replace(values=lambda whole: self.values(part(whole)))

    def transposed(self) -> Terms:
        return Terms(self.columns, self.rows, self.values)

    def merged(self) -> Terms:
        """With each place once, sorted by row and then by column."""
        width = self.columns.max(initial=0) + 1
        codes = self.rows.astype(np.int64) * width + self.columns
        if np.all(codes[1:] > codes[:-1]):
            return self
        order = np.argsort(codes, kind="stable")
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        sums = sp.csr_array((np.ones(len(order)), order, np.append(starts, [len(order)])))
        return Terms(
            self.rows[order[starts]], self.columns[order[starts]], lambda x: sums @ self.values(x)
        )


def entries_of(operator: Operator) -> Terms:
    """For an operator that is `spelled_out`, and has NumPy's arrays."""
    size = operator.shape[0]
    match operator:
        case Zero():
            return _on_diagonal(0, lambda _: np.zeros(0))
        case Diagonal():
            return _on_diagonal(size, lambda x: np.full(size, x.entries))
        case Dense():
            rows, columns = np.indices(operator.shape).reshape(2, -1)
            return Terms(rows, columns, lambda x: np.ravel(x.matrix))
        case Sparse():
            return _of_sparse(operator)
        case Stencil():
            ends, inside = operator.pattern.neighbours()
            offsets, rows = np.nonzero(inside)
            picks = offsets if operator.coefficients.ndim == 1 else offsets * size + rows
            return Terms(rows, ends[inside], lambda x: np.ravel(x.coefficients)[picks])
        case ShiftedLaplacian():
            return entries_of(_as_stencil(operator)).of_part(_as_stencil)
        case algebra.Scaled(_, base):
            own = entries_of(base)
            return own._replace(values=lambda x: x.scale * own.values(x.base))
        case algebra.Transposed(base):
            return entries_of(base).transposed().of_part(lambda x: x.base)
        case algebra.Sum():
            return _together(_parts(operator, "terms"))
        case algebra.Product():
            return functools.reduce(product, _parts(operator, "factors"))
        case algebra.Gram(factor):
            own = entries_of(factor).merged()
            shared = own._replace(values=np.asarray)  # so that both sides take one evaluation
            return product(shared.transposed(), shared).of_part(lambda x: own.values(x.factor))
        case Congruence(design, inner):
            outer = entries_of(design).merged().of_part(lambda x: x.design)
            left = product(outer, entries_of(inner).of_part(lambda x: x.inner))
            return product(left, outer.transposed())
        case algebra.Kronecker(outer, inner):
            a, b = entries_of(outer).merged(), entries_of(inner).merged()
            rows = np.add.outer(a.rows * inner.shape[0], b.rows).ravel()
            columns = np.add.outer(a.columns * inner.shape[1], b.columns).ravel()
            return Terms(
                rows, columns, lambda x: np.outer(a.values(x.outer), b.values(x.inner)).ravel()
            )
    assert isinstance(operator, _BLOCKS)
    steps = [not isinstance(operator, kind) for kind in (algebra.SideBySide, algebra.Stacked)]
    corners = np.cumsum([(0, 0), *(block.shape for block in operator.blocks)], axis=0) * steps
    blocks = zip(_parts(operator, "blocks"), corners, strict=False)
    return _together([Terms(x.rows + i, x.columns + j, x.values) for x, (i, j) in blocks])


def to_scipy(matrix: Any, name: str) -> sp.csr_array:
    """The non-zero entries of a fixed matrix, in its own dtype."""
    operator = as_operator(matrix)
    if is_traced(operator) or not isinstance(operator, Sparse | Diagonal | Stencil | Dense):
        raise TypeError(f"{name} must be a fixed matrix or a projector, made outside the model.")
    if isinstance(operator, Dense):
        return sp.csr_array(np.asarray(operator.matrix))
    rows, columns, values = entries_of(host := jax.tree.map(np.asarray, operator))
    entries = sp.csr_array((values(host), (rows, columns)), host.shape)
    entries.eliminate_zeros()
    return entries


def _on_diagonal(size: int, values: Callable[[Any], np.ndarray]) -> Terms:
    return Terms(np.arange(size), np.arange(size), values)


def _parts(operator: Operator, name: str) -> list[Terms]:
    """Those of the operators in one of its attributes."""
    return [
        entries_of(part).merged().of_part(itemgetter(index)).of_part(attrgetter(name))
        for index, part in enumerate(getattr(operator, name))
    ]


def _together(parts: list[Terms]) -> Terms:
    rows, columns = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    return Terms(rows, columns, lambda x: np.concatenate([part.values(x) for part in parts]))


def matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of every pair of equal numbers, one from each array."""
    order = np.argsort(right, kind="stable")
    counts = np.bincount(right, minlength=left.max(initial=0) + 1)
    firsts = np.repeat(np.arange(len(left)), counts[left])
    skipped = (np.cumsum(counts) - counts)[left] - (np.cumsum(counts[left]) - counts[left])
    return firsts, order[np.arange(len(firsts)) + skipped[firsts]]


def product(left: Terms, right: Terms) -> Terms:
    """Those of a matrix product, whose factors take their values from the same argument."""
    shared = max(left.columns.max(initial=0), right.rows.max(initial=0)) + 1
    count = np.bincount(right.rows, minlength=shared)[left.columns].sum()
    if count <= _MOST_LISTED * (len(left.rows) + len(right.rows)):
        a, b = matches(left.columns, right.rows)
        return Terms(
            left.rows[a],
            right.columns[b],
            lambda x: left.values(x).take(a) * right.values(x).take(b),
        ).merged()

    def multiplied(first: np.ndarray, second: np.ndarray) -> Any:
        a = sp.coo_array((first, (left.rows, left.columns)), (left.rows.max() + 1, shared))
        b = sp.coo_array((second, (right.rows, right.columns)), (shared, right.columns.max() + 1))
        is_full = all(x.nnz > _FULL * x.shape[0] * x.shape[1] for x in (a, b))
        return a.toarray() @ b.toarray() if is_full else a.tocsr() @ b.tocsr()

    rows, columns = multiplied(np.ones(len(left.rows)), np.ones(len(right.rows))).nonzero()
    return Terms(
        rows, columns, lambda x: multiplied(left.values(x), right.values(x))[rows, columns]
    ).merged()


def _as_stencil(matrix: ShiftedLaplacian) -> Stencil:
    degrees, couplings = np.ix_(*matrix.degrees()), matrix._couplings()
    centre = matrix.shift + sum(x * weight for x, weight in zip(degrees, couplings, strict=True))
    neighbours = [-coupling for coupling in couplings for _ in (-1, 1)]
    rows: Any = np.stack(np.broadcast_arrays(np.ravel(centre), *neighbours))
    return Stencil(rows, StencilPattern(matrix.lattice, tuple(matrix._offsets())))


def _of_sparse(matrix: Sparse) -> Terms:
    def flat(operator: Sparse, part: int) -> list[Any]:
        return [bucket.by_row()[part].ravel() for bucket in operator.rows.buckets]

    size, places = matrix.shape[0], matrix.rows.places
    counts, widths = np.transpose([bucket.by_row()[0].shape for bucket in matrix.rows.buckets])
    rows = (np.arange(size) if places is None else np.argsort(places)).repeat(widths.repeat(counts))
    columns = np.concatenate(flat(matrix, 0))
    # Short rows are padded with zeros in the first column, which may be outside the pattern.
    in_first = matrix.pattern.matrix()[:, :1].toarray().any(axis=1)
    kept = np.flatnonzero((columns > 0) | in_first[rows])
    own = Terms(rows[kept], columns[kept], lambda x: np.concatenate(flat(x, 1))[kept])
    if matrix.transposed_rows is not None or matrix.entries is None:
        return own
    return _together([own, _on_diagonal(size, lambda x: x.entries)])
