"""The part C = P (PᵀQP)⁻¹ Pᵀ of Q⁻¹ that lies in a coarse space, known exactly.

Probes and draws make most of their error in smooth modes. They need only estimate what C leaves.
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from pyamg.graph import vertex_coloring

from jaxgmrf._host import spread
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.operators.algebra import Kronecker
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import DiagonalPattern, Pattern, StencilPattern
from jaxgmrf.operators.sparse import Sparse, take
from jaxgmrf.preconditioners.choice import choose
from jaxgmrf.preconditioners.coarse_basis import coarse_basis
from jaxgmrf.preconditioners.hierarchy import WIDTH, narrow
from jaxgmrf.preconditioners.tridiagonal import BlockFactors

#: Up to this many functions along an axis, a dense product is the quicker.
_DENSE_FUNCTIONS = 40


@pytree
class CoarseSpace:
    """The basis P, and how to read PᵀQP off a few products and lay it out in blocks."""

    basis: Operator
    #: No row of PᵀQP has two entries whose columns share a colour.
    colours: Array
    #: For each entry, its place among the products, and among the blocks.
    products: Array
    entries: Array
    #: The place of each function among the blocks' rows.
    places: Array
    #: The numbers of batches of colours and of blocks, and the blocks' width.
    batches: int = static()
    count: int = static()
    width: int = static()

    @classmethod
    def of(cls, basis: Operator, structure: sp.csr_array, blocks: np.ndarray) -> CoarseSpace:
        links = sp.csr_array(structure, dtype=np.float32)
        colours = vertex_coloring(narrow(links @ links), "MIS")
        sizes = np.bincount(blocks)
        width = int(sizes.max())
        slots = np.argsort(np.argsort(blocks, kind="stable")) - (np.cumsum(sizes) - sizes)[blocks]
        rows, columns = links.tocoo().coords
        batch, column = np.divmod(colours[columns], WIDTH)
        products = (batch * len(blocks) + rows) * WIDTH + column
        # An entry above the diagonal blocks takes the place of its mirror image.
        above = blocks[rows] < blocks[columns]
        rows, columns = np.where(above, columns, rows), np.where(above, rows, columns)
        entries = ((blocks[rows] + blocks[columns]) * width + slots[rows]) * width + slots[columns]
        arrays = (colours, products, entries, blocks * width + slots)
        a, b, c, d = (constant(array.astype(np.int32)) for array in arrays)
        return cls(basis, a, b, c, d, int(colours.max()) // WIDTH + 1, len(sizes), width)

    @classmethod
    def spanned_by(cls, vectors: Array) -> CoarseSpace:
        """For a few independent columns."""
        count = vectors.shape[1]
        return cls.of(Dense(vectors), sp.csr_array(np.ones((count, count))), np.zeros(count, int))

    @property
    def is_dense(self) -> bool:
        return isinstance(self.basis, Dense)

    def coloured(self, batch: Array, dtype: np.dtype) -> Array:
        """The sums of the functions of each of some colours."""
        indicators = self.colours[:, None] == batch * WIDTH + jnp.arange(WIDTH)
        return isolated(lambda: spread(self.basis._apply(indicators.astype(dtype))))


@pytree
class Coarse(Operator):
    """C, for one value of Q."""

    space: CoarseSpace
    #: The products that PᵀQP was read off, its diagonal, and its factors.
    sums: Array
    diagonal: Array
    factors: BlockFactors

    @classmethod
    def of(cls, operator: Operator, space: CoarseSpace) -> Coarse:
        def product(batch: Array) -> Array:
            image = isolated(lambda: operator._apply(space.coloured(batch, operator.dtype)))
            return space.basis.T._apply(image)

        sums, width = lax.map(product, jnp.arange(space.batches)), space.width
        blocks = jnp.zeros(space.count * 2 * width**2, sums.dtype)
        blocks = blocks.at[space.entries].set(take(sums.ravel(), space.products))
        blocks = blocks.reshape(space.count, 2, width, width)
        diagonals = jnp.diagonal(blocks[:, 0], axis1=1, axis2=2)
        # Spare rows get a one; the others a lift beyond their rounding errors.
        lift = (10 * jnp.finfo(sums.dtype).eps * diagonals).ravel()[space.places]
        lifts = jnp.ones(diagonals.size, sums.dtype).at[space.places].set(lax.stop_gradient(lift))
        own = np.arange(width)
        blocks = blocks.at[:, 0, own, own].add(lifts.reshape(diagonals.shape))
        return cls(space, sums, diagonals.ravel()[space.places], BlockFactors.of(blocks))

    @property
    def shape(self) -> tuple[int, int]:
        return self.space.basis.shape[0], self.space.basis.shape[0]

    def solve(self, b: Array) -> Array:
        """(PᵀQP)⁻¹ b."""
        space = self.space
        rows = jnp.zeros((space.count * space.width, b.shape[1]), b.dtype).at[space.places].set(b)
        solved = self.factors.solve(rows.reshape(space.count, space.width, -1))
        return take(solved.reshape(rows.shape), space.places)

    def _apply(self, columns: Array) -> Array:
        coefficients = self.solve(self.space.basis.T._apply(columns))
        return isolated(lambda: spread(self.space.basis._apply(coefficients)))

    def _is_symmetric(self) -> bool:
        return True

    def weights(self) -> Array:
        """Batches W such that Σ (P W) `coloured`ᵀ agrees with C wherever Q can have an entry."""
        entries = take(self.factors.selected_inverse().ravel(), self.space.entries)
        weights = jnp.zeros(self.sums.size, entries.dtype).at[self.space.products].set(entries)
        return weights.reshape(self.sums.shape)


@functools.lru_cache(maxsize=4)
def coarse_space(pattern: Pattern | None, dtype: np.dtype) -> CoarseSpace | None:
    """The coarse space of a pattern, if an affordable one can be found."""
    if pattern is None or isinstance(pattern, DiagonalPattern):
        return None
    if (basis := coarse_basis(pattern)) is None:
        return None
    factors = [_as_factor(factor, dtype, len(basis.factors) > 1) for factor in basis.factors]
    if isinstance(pattern, StencilPattern) and pattern.lattice.devices and len(factors) > 1:
        # A sparse product along the first axis would gather the slabs.
        factors[0] = Dense(constant(basis.factors[0].toarray().astype(dtype)))
    return CoarseSpace.of(functools.reduce(Kronecker, factors), basis.structure, basis.blocks)


def has_smooth_modes(operator: Operator) -> bool:
    """Whether the structure suggests that a coarse space pays: where multigrid does."""
    if operator._null_space() is not None:  # PᵀQP would be singular
        return False
    return choose(operator, False) in ("multigrid", "amg") and operator._pattern() is not None


def _as_factor(matrix: sp.csr_array, dtype: np.dtype, may_be_dense: bool) -> Operator:
    if may_be_dense and matrix.shape[1] <= _DENSE_FUNCTIONS:
        return Dense(constant(matrix.toarray().astype(dtype)))
    matrix.sort_indices()
    return Sparse.of(matrix, matrix.data.astype(dtype), False)
