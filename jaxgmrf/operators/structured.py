"""Operators that know more than the basic algebra that they are made of."""

from __future__ import annotations

import abc

from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf.operators.base import Operator, Symmetric, with_parts_changed
from jaxgmrf.operators.patterns import Pattern


class Approximated(Symmetric):
    """A matrix with a plain form, which only steers iterations, and so tells no exact fact."""

    @abc.abstractmethod
    def _plain(self) -> Operator:
        """The matrix in basic algebra, or failing that one near enough to precondition it."""


class Structured(Approximated):
    """A matrix whose plain form is exact, and so gives any fact that a subclass does not."""

    def _apply(self, columns: Array) -> Array:
        return self._plain()._apply(columns)

    def _diagonal(self) -> Array | None:
        return self._plain()._diagonal()

    def _pattern(self) -> Pattern | None:
        return self._plain()._pattern()

    def _root(self) -> Operator | None:
        return self._plain()._root()

    def _dense(self) -> Array:
        return self._plain()._dense()


class Wrapper(Approximated):
    """A matrix whose plain form is its `base`."""

    base: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    def _plain(self) -> Operator:
        return self.base


@pytree
class Factored(Wrapper, Structured):
    """A matrix that is quicker to apply than its root, with that root."""

    base: Operator
    root: Operator

    def _root(self) -> Operator:
        return self.root


def plain(operator: Operator) -> Operator:
    """The operator with each structured part in its plain form: what preconditioners work on."""
    return with_parts_changed(operator, Approximated, lambda part: plain(part._plain()))
