"""Turn white noise into draws with a given covariance."""

import abc
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._pytree import knows
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.operators.algebra import terms_of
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
    if sources := _sources(covariance):
        return sum(map(noise_size, sources))
    root = jax.eval_shape(root_of, covariance)
    return (covariance if root is None else root).shape[1]


def colour(covariance: Operator, noise: Array, rtol: float | None) -> tuple[Array, Array]:
    """Turn columns of white noise into draws with this covariance; also give a status."""
    if isinstance(covariance, Derived):
        draws, status = colour(covariance.source(), noise, rtol)
        draws = covariance.transform(draws)
        return draws, jnp.where(status == 0, flag(jnp.isnan(draws).any(), Status.STAGNATED), status)
    if sources := _sources(covariance):
        ends = list(itertools.accumulate(map(noise_size, sources[:-1])))
        pieces = zip(sources, jnp.split(noise, ends), strict=True)
        parts, statuses = zip(*(colour(source, own, rtol) for source, own in pieces), strict=True)
        stacked = isinstance(covariance, BlockDiagonal)
        return jnp.vstack(parts) if stacked else sum(parts[1:], parts[0]), worst(*statuses)
    if knows(root_of, covariance):
        draws = root_of(covariance) @ noise
        return draws, flag(jnp.isnan(draws).any(), Status.NOT_POSITIVE_DEFINITE)
    return semidefinite_sqrt(covariance, noise, rtol, Small.holds(covariance))


def _sources(covariance: Operator) -> Sequence[Operator]:
    """The covariances of the independent fields from which this one is drawn, if there are any."""
    if isinstance(covariance, Derived):
        return (covariance.source(),)
    if isinstance(covariance, BlockDiagonal):
        return covariance.blocks
    terms = terms_of(covariance)
    return terms if len(terms) > 1 and any(isinstance(term, Derived) for term in terms) else ()
