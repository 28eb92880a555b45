"""The covariance of a linear function of a field."""

from __future__ import annotations

from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf.operators import patterns
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.picking import picked_variances, picks_nodes
from jaxgmrf.operators.spectral import Spectral, direct_inverse_root
from jaxgmrf.operators.structured import Structured


@pytree
class Congruence(Operator):
    """A C Aᵀ."""

    design: Operator
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape[0], self.design.shape[0]

    def _apply(self, columns: Array) -> Array:
        return self.design._apply(self.inner._apply(self.design.T._apply(columns)))

    def _is_symmetric(self) -> bool:
        return self.inner._is_symmetric()

    def _diagonal(self) -> Array | None:
        entries = self.inner._diagonal() if picks_nodes(self.design) else None
        return None if entries is None else picked_variances(self.design, entries)

    def _pattern(self) -> Pattern | None:
        outer = self.design._pattern()
        left = patterns.product(outer, self.inner._pattern())
        return patterns.product(left, patterns.transpose(outer))

    def _spectrum(self) -> Spectral | None:
        return (self.design @ self.inner @ self.design.T)._spectrum()

    def _root(self) -> Operator | None:
        root = self.inner._root()
        return None if root is None else self.design @ root


@pytree
class Rescaled(Structured):
    """D Q D for a positive diagonal D: the precision of a field whose nodes are divided by D."""

    scaling: Diagonal
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def _plain(self) -> Operator:
        return Congruence(self.scaling, self.inner)

    def _inverse_root(self) -> Operator | None:
        root = direct_inverse_root(self.inner)
        return None if root is None else Diagonal(1 / self.scaling.entries, self.shape[0]) @ root

    def _dense(self) -> Array:
        return self.scaling._apply(self.scaling._apply(self.inner._dense()).T)
