"""Precisions of fields that live on a subspace: intrinsic ones, and those under constraints.

Both are ΠQΠ, where Π projects out a few directions. Inverses and determinants are those on the
rest of the space.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator, Symmetric, with_parts_changed
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.structured import Approximated, Structured, Wrapper


@pytree
class Deflation(Approximated):
    """I - UUᵀ for a few orthonormal columns U. A change of low rank costs CG few iterations."""

    basis: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.shape[0], self.basis.shape[0]

    def _apply(self, columns: Array) -> Array:
        return columns - matmul(self.basis, matmul(self.basis.T, columns))

    def _plain(self) -> Operator:
        return Diagonal(jnp.ones((), self.dtype), self.shape[0])


@pytree
class NullSpace(Symmetric):
    """Orthonormal directions, which have no derivative. As an operator, the projection Π."""

    #: Directions in which constraints hold the field still: dense, with disjoint supports, or
    #: Kronecker products.
    fixed: Operator
    #: A row for each of them. Except in products, `fixed` is symmetric and semidefinite there.
    pivots: Array
    #: Directions in which the density is flat, so that data alone decide them.
    flat: Array
    #: Ones at nodes whose pinning makes Q definite; None if it is so already.
    pins: Array | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.fixed.shape[0], self.fixed.shape[0]

    @property
    def dimension(self) -> int:
        return self.fixed.shape[1] + self.flat.shape[1]

    def _apply(self, columns: Array) -> Array:
        if self.flat.shape[1]:
            columns = Deflation(self.flat)._apply(columns)
        return columns - self.fixed_part(columns) if self.fixed.shape[1] else columns

    def fixed_part(self, columns: Array) -> Array:
        return self.fixed._apply(self.fixed.T._apply(columns))


@pytree
class Intrinsic(Wrapper, Structured):
    """A semidefinite matrix with its null space."""

    base: Operator
    null: NullSpace

    def _null_space(self) -> NullSpace:
        return self.null


@pytree
class Restricted(Wrapper):
    """ΠQΠ, for a Q that is definite on the subspace."""

    base: Operator
    null: NullSpace

    def _apply(self, columns: Array) -> Array:
        return self.null._apply(self.base._apply(self.null._apply(columns)))

    def _root(self) -> Operator | None:
        root = self.base._root()
        return None if root is None else self.null @ root

    def _null_space(self) -> NullSpace:
        return self.null


@pytree
class Completed(Wrapper):
    """A singular matrix made definite, with the eigenvalue `level` on its null space."""

    base: Operator
    null: NullSpace
    level: Array

    def _apply(self, columns: Array) -> Array:
        return self.base._apply(columns) + self.level * (columns - self.null._apply(columns))


def rank_of(operator: Operator) -> int:
    """The size, less the dimension of any declared null space."""
    null = operator._null_space()
    return operator.shape[0] - (0 if null is None else null.dimension)


def project(operator: Operator, columns: Array) -> Array:
    """The columns without their part in any declared null space."""
    null = operator._null_space()
    return columns if null is None else null @ columns


def unrestricted(operator: Operator) -> Operator:
    """The matrix Q behind an operator's declared null space."""
    return _at_declaration(operator, lambda node: node.base)


def uncompleted(operator: Operator) -> Operator:
    """The singular matrix behind any `Completed` one."""
    return with_parts_changed(operator, Completed, lambda part: part.base)


def with_null_space(operator: Operator, null: NullSpace) -> Operator:
    """The same matrix, with its null space divided in another way."""
    return _at_declaration(operator, lambda node: dataclasses.replace(node, null=null))


def _at_declaration(
    operator: Operator, change: Callable[[Intrinsic | Restricted], Operator]
) -> Operator:
    if operator._null_space() is None:
        return operator
    return with_parts_changed(operator, Intrinsic | Restricted, change)


def held_fixed(matrix: Operator, null: NullSpace | None) -> Operator:
    """The matrix under the constraints of `null`, with its flat directions left free."""
    if null is None or not null.fixed.shape[1]:
        return matrix
    return Restricted(matrix, dataclasses.replace(null, flat=null.flat[:, :0]))
