"""Fields given by a covariance: its inverse, its conditioning on data, and its draws."""

from __future__ import annotations

import itertools

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._checks import nan_unless
from jaxgmrf._pytree import knows, pytree
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.linalg.functions import semidefinite_sqrt
from jaxgmrf.linalg.solver import Solver, precise_tolerance, root_of
from jaxgmrf.operators.algebra import add, terms_of
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.spectral import Spectral, direct_inverse_root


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
class Conditioned(Operator):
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

    def _apply(self, columns: Array) -> Array:
        spread = self.prior._apply(columns)
        return spread - self.krige(self.design._apply(spread))

    def _is_symmetric(self) -> bool:
        return True


def _solved(operator: Operator, columns: Array) -> Array:
    columns = columns.astype(jnp.result_type(columns, operator.dtype))
    outcome = Solver.of(operator).solve(columns, precise_tolerance(columns.dtype, len(columns)))
    return nan_unless(outcome.status == 0, outcome.x)


def noise_size(covariance: Operator) -> int:
    """How much white noise a draw with this covariance takes."""
    if isinstance(covariance, Conditioned):
        return noise_size(covariance.prior) + covariance.design.shape[0]
    if isinstance(covariance, BlockDiagonal):
        return sum(map(noise_size, covariance.blocks))
    if _is_piecewise(covariance):
        return sum(map(noise_size, terms_of(covariance)))
    root = jax.eval_shape(root_of, covariance)
    return (covariance if root is None else root).shape[1]


def colour(covariance: Operator, noise: Array, rtol: float | None) -> tuple[Array, Array]:
    """Turn columns of white noise into draws with this covariance; also give a status."""
    if isinstance(covariance, Conditioned):
        # A prior draw less the kriging of its own simulated data is a posterior draw.
        field_noise, data_noise = jnp.split(noise, [noise_size(covariance.prior)])
        draws, status = colour(covariance.prior, field_noise, rtol)
        data = covariance.design @ draws + covariance.noise_sd[..., None] * data_noise
        draws = draws - covariance.krige(data)
        return draws, jnp.where(status == 0, flag(jnp.isnan(draws).any(), Status.STAGNATED), status)
    if isinstance(covariance, BlockDiagonal):
        ends = list(itertools.accumulate(map(noise_size, covariance.blocks)))
        pieces = zip(covariance.blocks, jnp.split(noise, ends[:-1]), strict=True)
        blocks, statuses = zip(*(colour(block, own, rtol) for block, own in pieces), strict=True)
        return jnp.vstack(blocks), worst(*statuses)
    if _is_piecewise(covariance):
        first, *rest = terms_of(covariance)
        own, other = jnp.split(noise, [noise_size(first)])
        (a, a_status), (b, b_status) = colour(first, own, rtol), colour(add(*rest), other, rtol)
        return a + b, worst(a_status, b_status)
    if knows(root_of, covariance):
        draws = root_of(covariance) @ noise
        return draws, flag(jnp.isnan(draws).any(), Status.NOT_POSITIVE_DEFINITE)
    return semidefinite_sqrt(covariance, noise, rtol)


def _is_piecewise(covariance: Operator) -> bool:
    terms = terms_of(covariance)
    return len(terms) > 1 and any(isinstance(term, Conditioned) for term in terms)
