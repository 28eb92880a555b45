"""Operators made of other operators. Each passes on what its parts know."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._devices import split_rows_at
from jaxgmrf._host import precomputed
from jaxgmrf._pytree import pytree, static
from jaxgmrf.operators import patterns
from jaxgmrf.operators.base import DENSE_LIMIT, Operator, Symmetric
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Diagonal, Zero
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import DiagonalPattern, Pattern
from jaxgmrf.operators.spectral import Spectral, combine_spectra
from jaxgmrf.operators.subspace import NullSpace


def gram(B: Any) -> Operator:
    """BᵀB, kept as a product so that draws and determinants can use B.

    Returns:
        An (n, n) operator, for B of shape (m, n).
    """
    return Gram(as_operator(B))


def kron(P: Any, Q: Any) -> Operator:
    """The Kronecker product P ⊗ Q, with Q's index running fastest.

    Returns:
        An (ac, bd) operator, for P of shape (a, b) and Q of shape (c, d).

    Raises:
        ValueError: if a factor is the precision of an intrinsic or constrained field.
    """
    outer, inner = as_operator(P), as_operator(Q)
    if outer._null_space() is not None or inner._null_space() is not None:
        raise ValueError(
            "A factor is intrinsic or constrained, and kron cannot pass that on. Use the bare "
            "matrices, and give the product's null space to jg.GMRF."
        )
    return Kronecker(outer, inner)


def weighted_gram(design: Operator, weights: Array) -> Operator:
    """Aᵀ diag(weights) A for positive weights, as a diagonal matrix where it is one."""
    if isinstance(design, Lowered):
        blank, design = design.blocks
        return weighted_gram(design, weights[blank.shape[0] :])
    if isinstance(design, Diagonal):
        return Diagonal(weights * design.entries**2, design.size)
    return compact_gram(Diagonal(jnp.sqrt(weights), design.shape[0]) @ design)


def compact_gram(factor: Operator) -> Operator:
    """BᵀB, as a diagonal matrix where it is one."""
    product, size = Gram(factor), factor.shape[1]
    last = factor.factors[-1] if isinstance(factor, Product) else factor
    if isinstance(last, SideBySide) or not isinstance(product._pattern(), DiagonalPattern):
        return product
    return Diagonal(product._apply(jnp.ones((size, 1), product.dtype))[:, 0], size)


def add(*operators: Operator) -> Operator:
    """The sum, with nested sums flattened."""
    if len(shapes := {operator.shape for operator in operators}) > 1:
        raise ValueError(f"Cannot add operators of different shapes: {sorted(shapes)}.")
    terms = tuple(itertools.chain.from_iterable(map(terms_of, operators)))
    return Sum(terms) if len(terms) > 1 else terms[0]


def multiply(left: Operator, right: Operator) -> Operator:
    """The matrix product, with nested products flattened."""
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"Cannot multiply operators of shapes {left.shape} and {right.shape}.")
    parts = (side.factors if isinstance(side, Product) else (side,) for side in (left, right))
    return Product(tuple(itertools.chain.from_iterable(parts)))


def unscaled(operator: Operator) -> Operator:
    """The operator without the numbers that multiply it."""
    return unscaled(operator.base) if isinstance(operator, Scaled) else operator


def scale_of(operator: Operator) -> Array:
    """The product of the numbers that `unscaled` takes away."""
    scales: list[Any] = [np.ones((), operator.dtype)]
    while isinstance(operator, Scaled):
        scales, operator = [*scales, operator.scale], operator.base
    return precomputed(math.prod, scales)


def split_rows(columns: Array, blocks: Iterable[Operator]) -> list[Array]:
    """The rows that each block multiplies."""
    return split_rows_at(columns, [block.shape[1] for block in blocks])


def terms_of(operator: Operator) -> tuple[Operator, ...]:
    """The operator as a flat list of summands, with any outer scale multiplied in."""
    if isinstance(operator, Sum):
        return tuple(itertools.chain.from_iterable(map(terms_of, operator.terms)))
    if isinstance(operator, Scaled) and len(terms := terms_of(operator.base)) > 1:
        return tuple(Scaled(operator.scale, term, operator.negative) for term in terms)
    return (operator,)


def absolute_row_sums(operator: Operator) -> Array:
    """A bound on them, for sums and products of sparse, stencil and diagonal matrices."""

    def magnitude(leaf: Array) -> Array:
        return jnp.abs(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    ones = jnp.ones((operator.shape[1], 1), operator.dtype)
    return jax.tree.map(magnitude, operator)._apply(ones)[:, 0]


def all_known(values: Iterable[Any]) -> list[Any] | None:
    """The values, unless one is None."""
    known = list(values)
    return None if any(value is None for value in known) else known


@pytree
class Scaled(Operator):
    """`negative` marks a literal minus sign, which rules out a root."""

    scale: Array
    base: Operator
    negative: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    def _apply(self, columns: Array) -> Array:
        return self.scale * self.base._apply(columns)

    def _transpose(self) -> Operator:
        return Scaled(self.scale, self.base.T, self.negative)

    def _is_symmetric(self) -> bool:
        return self.base._is_symmetric()

    def _diagonal(self) -> Array | None:
        entries = self.base._diagonal()
        return None if entries is None else self.scale * entries

    def _pattern(self) -> Pattern | None:
        return self.base._pattern()

    def _spectrum(self) -> Spectral | None:
        spectrum = self.base._spectrum()
        return None if spectrum is None else spectrum.map(lambda values: self.scale * values)

    def _gram_spectrum(self) -> Spectral | None:
        spectrum = self.base._gram_spectrum()
        return None if spectrum is None else spectrum.map(lambda values: self.scale**2 * values)

    def _root(self) -> Operator | None:
        root = None if self.negative else self.base._root()
        return None if root is None else Scaled(jnp.sqrt(self.scale), root)

    def _inverse(self) -> Operator | None:
        inverse = self.base._inverse()
        return None if inverse is None else Scaled(1 / self.scale, inverse, self.negative)

    def _inverse_root(self) -> Operator | None:
        root = None if self.negative else self.base._inverse_root()
        return None if root is None else Scaled(self.scale**-0.5, root)

    def _null_space(self) -> NullSpace | None:
        return self.base._null_space()

    def _dense(self) -> Array:
        return self.scale * self.base._dense()


@pytree
class Sum(Operator):
    terms: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.terms[0].shape

    def _apply(self, columns: Array) -> Array:
        return functools.reduce(jnp.add, (term._apply(columns) for term in self.terms))

    def _transpose(self) -> Operator:
        return Sum(tuple(term.T for term in self.terms))

    def _is_symmetric(self) -> bool:
        return all(term._is_symmetric() for term in self.terms)

    def _diagonal(self) -> Array | None:
        diagonals = all_known(term._diagonal() for term in self.terms)
        return None if diagonals is None else functools.reduce(jnp.add, diagonals)

    def _pattern(self) -> Pattern | None:
        return functools.reduce(patterns.union, (term._pattern() for term in self.terms))

    def _spectrum(self) -> Spectral | None:
        return combine_spectra(self.terms, jnp.add)

    def _root(self) -> Operator | None:
        if (spectrum := self._spectrum()) is not None:
            return spectrum._root()
        roots = all_known(term._root() for term in self.terms)
        return None if roots is None else SideBySide(tuple(roots))

    def _dense(self) -> Array:
        return functools.reduce(jnp.add, (term._dense() for term in self.terms))


@pytree
class Product(Operator):
    factors: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors[0].shape[0], self.factors[-1].shape[1]

    def _apply(self, columns: Array) -> Array:
        for factor in reversed(self.factors):
            columns = factor._apply(columns)
        return columns

    def _transpose(self) -> Operator:
        return Product(tuple(factor.T for factor in reversed(self.factors)))

    def _is_symmetric(self) -> bool:
        return self._spectrum() is not None

    def _pattern(self) -> Pattern | None:
        return functools.reduce(patterns.product, (factor._pattern() for factor in self.factors))

    def _gram_pattern(self) -> Pattern | None:
        first, *rest = self.factors
        if not rest:
            return first._gram_pattern()
        later = Product(tuple(rest))
        if isinstance(first, Diagonal):
            return later._gram_pattern()
        if first._pattern() is not None:
            return super()._gram_pattern()
        left = patterns.product(patterns.transpose(later._pattern()), first._gram_pattern())
        return patterns.product(left, later._pattern())

    def _spectrum(self) -> Spectral | None:
        return combine_spectra(self.factors, jnp.multiply)


@pytree
class Gram(Symmetric):
    factor: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.factor.shape[1], self.factor.shape[1]

    def _apply(self, columns: Array) -> Array:
        return self.factor.T._apply(isolated(lambda: self.factor._apply(columns)))

    def _pattern(self) -> Pattern | None:
        has_wide_rows = patterns.without_wide_rows(self.factor._pattern())[1]
        return None if has_wide_rows else self.factor._gram_pattern()

    def _spectrum(self) -> Spectral | None:
        return self.factor._gram_spectrum()

    def _root(self) -> Operator:
        return self.factor.T

    def _dense(self) -> Array:
        if self.factor.shape[0] <= 8 * DENSE_LIMIT:
            return super()._dense()
        # A tall factor must not be formed whole.
        units = jnp.eye(self.shape[0], dtype=self.dtype)
        return jax.lax.map(lambda unit: self._apply(unit[:, None])[:, 0], units, batch_size=16)


@pytree
class Kronecker(Operator):
    outer: Operator
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        (a, b), (c, d) = self.outer.shape, self.inner.shape
        return a * c, b * d

    def _apply(self, columns: Array) -> Array:
        (outer_rows, outer_columns), inner_columns = self.outer.shape, self.inner.shape[1]
        blocks = self.outer._apply(columns.reshape(outer_columns, -1))
        blocks = blocks.reshape(outer_rows, inner_columns, -1).swapaxes(0, 1)
        blocks = self.inner._apply(blocks.reshape(inner_columns, -1))
        blocks = blocks.reshape(self.inner.shape[0], outer_rows, -1).swapaxes(0, 1)
        return blocks.reshape(self.shape[0], -1)

    def _transpose(self) -> Operator:
        return Kronecker(self.outer.T, self.inner.T)

    def _is_symmetric(self) -> bool:
        return self.outer._is_symmetric() and self.inner._is_symmetric()

    @property
    def has_square_factors(self) -> bool:
        return all(part.shape[0] == part.shape[1] for part in (self.outer, self.inner))

    def _diagonal(self) -> Array | None:
        if not self.has_square_factors:
            return None
        diagonals = all_known([self.outer._diagonal(), self.inner._diagonal()])
        return None if diagonals is None else jnp.kron(*diagonals)

    def _pattern(self) -> Pattern | None:
        return patterns.kronecker(self.outer._pattern(), self.inner._pattern())

    def _spectrum(self) -> Spectral | None:
        outer, inner = self.outer._spectrum(), self.inner._spectrum()
        if outer is None or inner is None:
            return None
        eigenvalues = jnp.outer(outer.on_grid(), inner.on_grid())
        if outer.is_diagonal and inner.is_diagonal:
            return Diagonal(eigenvalues.ravel(), eigenvalues.size)._spectrum()
        grid = outer.grid + inner.grid
        return Spectral(eigenvalues.reshape(grid), grid, outer.bases + inner.bases)

    def _root(self) -> Operator | None:
        roots = all_known([self.outer._root(), self.inner._root()])
        return None if roots is None else Kronecker(*roots)


@pytree
class SideBySide(Operator):
    """The block row [B₁ B₂ …]."""

    blocks: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks[0].shape[0], sum(block.shape[1] for block in self.blocks)

    def _apply(self, columns: Array) -> Array:
        pieces = zip(self.blocks, split_rows(columns, self.blocks), strict=True)
        return functools.reduce(jnp.add, (block._apply(piece) for block, piece in pieces))

    def _transpose(self) -> Operator:
        return Stacked(tuple(block.T for block in self.blocks))

    def _pattern(self) -> Pattern | None:
        return patterns.side_by_side(*(block._pattern() for block in self.blocks))


@pytree
class Stacked(Operator):
    """The block column [B₁; B₂; …]."""

    blocks: tuple[Operator, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(block.shape[0] for block in self.blocks), self.blocks[0].shape[1]

    def _apply(self, columns: Array) -> Array:
        return jnp.vstack([block._apply(columns) for block in self.blocks])

    def _transpose(self) -> Operator:
        return SideBySide(tuple(block.T for block in self.blocks))


@pytree
class Lowered(Stacked):
    """Rows of zeros, and below them a design, whose structure then still shows in AᵀA."""

    @classmethod
    def of(cls, design: Operator, rows: int) -> Operator:
        return cls((Zero((rows, design.shape[1])), design))

    def _pattern(self) -> Pattern | None:
        return patterns.transpose(self._transpose()._pattern())

    def _gram_pattern(self) -> Pattern | None:
        return self.blocks[1]._gram_pattern()


@pytree
class Extended(Stacked):
    """A design, and below it the rows whose noise has a negative variance."""

    def _pattern(self) -> Pattern | None:
        columns = (patterns.transpose(block._pattern()) for block in self.blocks)
        return patterns.transpose(patterns.side_by_side(*columns))


def split_extended(design: Operator) -> tuple[Operator, Operator]:
    """The two blocks of an `Extended` design, which may have gained rows ahead or a factor."""
    if isinstance(design, Lowered):
        upper, lower = split_extended(design.blocks[1])
        return Lowered((design.blocks[0], upper)), lower
    if isinstance(design, Product):
        rest = Product(design.factors[1:])
        upper, lower = split_extended(design.factors[0])
        return upper @ rest, lower @ rest
    assert isinstance(design, Extended)
    return design.blocks  # type: ignore[return-value]


@pytree
class Relief(Scaled):
    """A negative term of a definite sum, whose other terms are a good guide to the whole."""


@pytree
class Transposed(Operator):
    """The transpose of any operator, by automatic differentiation."""

    base: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape[1], self.base.shape[0]

    def _apply(self, columns: Array) -> Array:
        dtype = jnp.result_type(columns, self.base.dtype)
        origin = jnp.zeros((self.shape[0], columns.shape[1]), dtype)
        image, pull_back = jax.vjp(self.base._apply, origin)
        return pull_back(columns.astype(image.dtype))[0]

    def _transpose(self) -> Operator:
        return self.base

    def _diagonal(self) -> Array | None:
        return self.base._diagonal()

    def _pattern(self) -> Pattern | None:
        return patterns.transpose(self.base._pattern())
