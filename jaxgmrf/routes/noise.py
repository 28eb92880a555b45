"""Turn white noise into draws with a given covariance."""

import abc
import itertools

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._pytree import knows
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.operators.algebra import add, terms_of
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.facts import root_of
from jaxgmrf.powers.rational import semidefinite_sqrt
from jaxgmrf.routes.dense import Small


class Derived(Operator):
    """The covariance of a linear function of another field, through which it is drawn."""

    @abc.abstractmethod
    def source(self) -> Operator:
        """That field's covariance."""

    @abc.abstractmethod
    def transform(self, draws: Array) -> Array:
        """The function; NaN if a solve in it fails."""


def noise_size(covariance: Operator) -> int:
    """How much white noise a draw with this covariance takes."""
    if isinstance(covariance, Derived):
        return noise_size(covariance.source())
    if isinstance(covariance, BlockDiagonal):
        return sum(map(noise_size, covariance.blocks))
    if _is_piecewise(covariance):
        return sum(map(noise_size, terms_of(covariance)))
    root = jax.eval_shape(root_of, covariance)
    return (covariance if root is None else root).shape[1]


def colour(covariance: Operator, noise: Array, rtol: float | None) -> tuple[Array, Array]:
    """Turn columns of white noise into draws with this covariance; also give a status."""
    if isinstance(covariance, Derived):
        draws, status = colour(covariance.source(), noise, rtol)
        draws = covariance.transform(draws)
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
    return semidefinite_sqrt(covariance, noise, rtol, Small.holds(covariance))


def _is_piecewise(covariance: Operator) -> bool:
    terms = terms_of(covariance)
    return len(terms) > 1 and any(isinstance(term, Derived) for term in terms)
