"""Fields given by a covariance: its inverse, and its conditioning on data."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf.operators.algebra import add
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.spectral import Spectral, direct_inverse_root
from jaxgmrf.routes.implicit import Solves
from jaxgmrf.routes.noise import Derived
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import MATRIX_FREE, Question


@pytree
class Inverse(Operator):
    """The precision of a given covariance. Each product is a solve, and NaN if that fails."""

    covariance: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.covariance.shape

    def _apply(self, columns: Array) -> Array:
        return _solved(self.covariance, columns)

    def _is_symmetric(self) -> bool:
        return True

    def _spectrum(self) -> Spectral | None:
        spectrum = self.covariance._spectrum()
        return None if spectrum is None else spectrum.map(jnp.reciprocal)

    def _inverse(self) -> Operator:
        return self.covariance


@pytree
class _Implied(Inverse):
    """The other way round: the covariance of a given precision."""

    def _root(self) -> Operator | None:
        precision = self.covariance
        if (root := direct_inverse_root(precision)) is not None:
            return root
        root = precision._root()
        return None if root is None else self @ root


def covariance_of(precision: Operator) -> Operator:
    """The inverse of a precision, in the cheapest form that is known."""
    if (covariance := precision._inverse()) is not None:
        return covariance
    spectrum = precision._spectrum()
    return _Implied(precision) if spectrum is None else spectrum.map(jnp.reciprocal)


@pytree
class Conditioned(Derived):
    """C - C Aᵀ S⁻¹ A C: a field's covariance after seeing it through A with noise."""

    prior: Operator
    design: Operator
    noise_sd: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.prior.shape

    def krige(self, data: Array) -> Array:
        """C Aᵀ S⁻¹ times the columns of data."""
        noise = Diagonal(self.noise_sd**2, self.design.shape[0])
        weights = _solved(add(Congruence(self.design, self.prior), noise), data)
        return self.prior @ (self.design.T @ weights)

    def source(self) -> Operator:
        white = Diagonal(jnp.ones((), self.dtype), self.design.shape[0])
        return BlockDiagonal((self.prior, white))

    def transform(self, draws: Array) -> Array:
        # A prior draw less the kriging of its own simulated data is a posterior draw.
        field, noise = jnp.split(draws, [self.shape[0]])
        return field - self.krige(self.design @ field + self.noise_sd[..., None] * noise)

    def _apply(self, columns: Array) -> Array:
        spread = self.prior._apply(columns)
        return spread - self.krige(self.design._apply(spread))

    def _is_symmetric(self) -> bool:
        return True


def _solved(operator: Operator, columns: Array) -> Array:
    return Solves(prepare(operator, Question.SOLVE, MATRIX_FREE))._apply(columns)
