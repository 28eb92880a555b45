"""Diagonal and dense matrices."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import scipy.sparse as sp
from jax import Array

from jaxgmrf._checks import as_count, as_finite
from jaxgmrf._pytree import pytree, static
from jaxgmrf.operators.arrays import matmul, safe_sqrt
from jaxgmrf.operators.base import Operator, Symmetric
from jaxgmrf.operators.patterns import DiagonalPattern, MatrixPattern, Pattern
from jaxgmrf.operators.spectral import Spectral


def diagonal(entries: Any) -> Operator:
    """The diagonal matrix with the given vector of entries.

    Returns:
        An (n, n) operator, for n entries.

    Raises:
        ValueError: unless `entries` is a finite vector.
    """
    entries = as_finite(entries, "entries")
    if entries.ndim != 1:
        raise ValueError(
            f"diagonal() takes a vector, but got shape {entries.shape}. Flatten it with "
            ".ravel(), or write c * jg.identity(n) for a constant."
        )
    return Diagonal(entries, len(entries))


def identity(size: int) -> Operator:
    """The identity matrix. Adding a multiple of it keeps a spectral operator spectral.

    Returns:
        A (size, size) operator.
    """
    return Diagonal(as_finite(1.0, "one"), as_count(size, "size"))


@pytree
class Diagonal(Symmetric):
    """`entries` is a vector, or a scalar for a multiple of the identity."""

    entries: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _apply(self, columns: Array) -> Array:
        return self.entries[..., None] * columns

    def _diagonal(self) -> Array:
        return jnp.broadcast_to(self.entries, (self.size,))

    def _pattern(self) -> DiagonalPattern:
        return DiagonalPattern(self.size)

    def _spectrum(self) -> Spectral:
        return Spectral(self.entries, (self.size,), ("identity",))

    def _root(self) -> Operator:
        return Diagonal(safe_sqrt(self.entries), self.size)


@pytree
class Zero(Operator):
    """A matrix of zeros."""

    dimensions: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    def _apply(self, columns: Array) -> Array:
        return jnp.zeros((self.shape[0], columns.shape[1]), columns.dtype)

    def _transpose(self) -> Operator:
        return Zero(self.dimensions[::-1])

    def _pattern(self) -> Pattern:
        return MatrixPattern(sp.csr_array(self.dimensions, dtype=bool))


@pytree
class Dense(Operator):
    """A matrix held entry by entry."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def _apply(self, columns: Array) -> Array:
        return matmul(self.matrix, columns)

    def _transpose(self) -> Operator:
        return Dense(self.matrix.T)

    def _diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def _dense(self) -> Array:
        return self.matrix
