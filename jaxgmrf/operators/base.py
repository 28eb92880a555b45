"""The interface that every operator shares."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf.operators import patterns

if TYPE_CHECKING:
    from jaxgmrf.operators.facts import Determinant, HiddenField
    from jaxgmrf.operators.patterns import Pattern
    from jaxgmrf.operators.spectral import Spectral
    from jaxgmrf.operators.subspace import NullSpace

#: Up to this many rows a dense matrix may be formed: it takes 8 MB, and 10 ms to factorise.
DENSE_LIMIT = 1000


class Operator(abc.ABC):
    """A matrix known by its action on vectors; an immutable pytree of arrays.

    Operators support `Q @ x`, `Q @ R`, `Q + R`, `Q - R`, `c * Q`, `Q / c`, `Q.T` and `A[rows]`, and
    have a `shape` and a `dtype`. Their underscored methods are the package's own interface:
    `_apply` is required, and the others return None for "unknown".
    """

    # Makes NumPy scalars and arrays defer to our reflected operators.
    __array_ufunc__ = None
    __array_priority__ = 1000
    #: The module `arithmetic`. Its results are subclasses, so the package sets it once they exist.
    _algebra: ClassVar[Any]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""

    @abc.abstractmethod
    def _apply(self, columns: Array) -> Array:
        """Multiply an (n, k) array. The batch comes last, so that coefficients load once."""

    def _transpose(self) -> Operator:
        return self._algebra.Transposed(self)

    def _is_symmetric(self) -> bool:
        """Whether symmetry is certain. False leaves it to be tested at run time."""
        return False

    def _diagonal(self) -> Array | None:
        return None

    def _pattern(self) -> Pattern | None:
        """Where entries can be non-zero, whatever the parameters."""
        return None

    def _gram_pattern(self) -> Pattern | None:
        """The same for AᵀA."""
        return patterns.product(patterns.transpose(pattern := self._pattern()), pattern)

    def _spectrum(self) -> Spectral | None:
        """The same matrix as eigenvalues in a fast basis."""
        return None

    def _gram_spectrum(self) -> Spectral | None:
        """The same for AᵀA."""
        spectrum = self._spectrum()
        return None if spectrum is None else spectrum.map(jnp.square)

    def _root(self) -> Operator | None:
        """Any F, square or not, with F Fᵀ equal to this matrix."""
        spectrum = self._spectrum()
        return None if spectrum is None else spectrum._root()

    def _inverse(self) -> Operator | None:
        """The inverse, where that is what was given and is the cheaper of the two."""
        return None

    def _inverse_root(self) -> Operator | None:
        """Any R with R Rᵀ equal to the inverse, where that is cheaper than a solve."""
        return None

    def _null_space(self) -> NullSpace | None:
        """The declared null space, outside which the inverse and the determinant are taken."""
        return None

    def _determinant(self) -> Determinant | None:
        """The log-determinant, where a formula gives it."""
        return None

    def _hidden_field(self) -> HiddenField | None:
        """For a dense matrix, further nodes with which it becomes sparse."""
        return None

    def _dense(self) -> Array:
        return self._apply(jnp.eye(self.shape[1], dtype=self.dtype))

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the entries."""
        return jnp.result_type(float, *filter(is_floating, one_of_each_type(self)))

    @property
    def T(self) -> Operator:
        """The transpose."""
        return self if self._is_symmetric() else self._transpose()

    def __matmul__(self, other: Any) -> Any:
        return self._algebra.times(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return self._algebra.times_from_left(self, other)

    def __getitem__(self, rows: Any) -> Operator:
        return self._algebra.chosen_rows(self, rows)

    # Or Python would iterate by indexing, and NumPy take an operator for a sequence.
    __iter__ = None

    def __add__(self, other: Any) -> Operator:
        return self._algebra.plus(self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Operator:
        return self._algebra.minus(self, other)

    def __rsub__(self, other: Any) -> Operator:
        return -self + other

    def __mul__(self, factor: Any) -> Operator:
        return self._algebra.scaled(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> Operator:
        return -1.0 * self

    def __truediv__(self, divisor: Any) -> Operator:
        return self * (1.0 / divisor)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} operator, {self.shape[0]:,} x {self.shape[1]:,}>"


class Symmetric(Operator):
    """A matrix that is symmetric whatever its arrays hold."""

    def _is_symmetric(self) -> bool:
        return True


def with_parts_changed(operator: Operator, kind: Any, change: Callable[..., Operator]) -> Operator:
    """The operator with `change(part)` in place of each outermost part of this kind."""
    return jax.tree.map(
        lambda part: change(part) if isinstance(part, kind) else part,
        operator,
        is_leaf=lambda part: isinstance(part, kind),
    )


def require_vectors(vectors: Array, size: int, name: str) -> None:
    """Refuse anything but an array of shape (size,) or (size, k)."""
    if vectors.ndim not in (1, 2) or vectors.shape[0] != size:
        raise ValueError(
            f"{name} has shape {vectors.shape}, but the operator needs ({size},) or ({size}, k). "
            "Flatten an image with .ravel(), and put several vectors in columns."
        )


def require_square(operator: Operator, name: str) -> None:
    """Refuse a rectangular operator."""
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {operator.shape}.")


def one_of_each_type(tree: Any) -> list[Any]:
    """Enough of the leaves to give their joint type, which is slow to find from many."""
    arrays = ((getattr(leaf, "dtype", None), leaf) for leaf in jax.tree.leaves(tree))
    return list({(t, type(x), getattr(x, "weak_type", None)): x for t, x in arrays}.values())


def is_floating(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
