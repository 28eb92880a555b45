"""Operators that know more than the basic algebra that they are made of."""

from __future__ import annotations

import abc

import jax
from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.patterns import Pattern


class Structured(Operator):
    """A symmetric matrix that is, unless a subclass says otherwise, its `_plain` form."""

    @abc.abstractmethod
    def _plain(self) -> Operator:
        """The matrix in basic algebra, or failing that one near enough to precondition it."""

    def _apply(self, columns: Array) -> Array:
        return self._plain()._apply(columns)

    def _is_symmetric(self) -> bool:
        return True

    def _diagonal(self) -> Array | None:
        return self._plain()._diagonal()

    def _pattern(self) -> Pattern | None:
        return self._plain()._pattern()

    def _root(self) -> Operator | None:
        return self._plain()._root()

    def _dense(self) -> Array:
        return self._plain()._dense()


class Approximated(Structured):
    """An operator whose plain form only steers iterations, and so tells no exact fact."""

    @abc.abstractmethod
    def _apply(self, columns: Array) -> Array: ...

    def _diagonal(self) -> Array | None:
        return None

    def _pattern(self) -> Pattern | None:
        return None

    def _root(self) -> Operator | None:
        return None

    def _dense(self) -> Array:
        return Operator._dense(self)


@pytree
class Factored(Structured):
    """A matrix that is quicker to apply than its root, with that root."""

    base: Operator
    root: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    def _plain(self) -> Operator:
        return self.base

    def _root(self) -> Operator:
        return self.root


def plain(operator: Operator) -> Operator:
    """The operator with each structured part in its plain form: what preconditioners work on."""

    def is_structured(node: object) -> bool:
        return isinstance(node, Structured)

    return jax.tree.map(
        lambda node: plain(node._plain()) if is_structured(node) else node,
        operator,
        is_leaf=is_structured,
    )
