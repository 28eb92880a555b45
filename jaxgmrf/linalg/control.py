"""A control variate for the log-determinant of a spectral prior plus data that have gaps.

Nearly all of the probes' error arises in the gaps. There the matrix is the prior, whose logarithm
is known, so one transform of each probe tells most of that error.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmrf.krylov.columns import divide, dot
from jaxgmrf.operators.algebra import add, terms_of
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.transforms import transform

#: Colours remove the error of all but about this share of the modes, the smoothest.
_SMOOTH_SHARE = 0.03
_SAMPLED_MODES = 4001
#: Modes that are this much weaker again are too long for any gap.
_LEAST_MODE = 1e-4


class Control(NamedTuple):
    """The matrix W log(Q) W, for weights W that are 1 deep in a gap and 0 among data."""

    logarithm: Spectral
    weights: Array

    @classmethod
    def of(cls, operator: Operator) -> Control | None:
        """None unless the matrix is a stencil with a spectral term beside others."""
        pattern = operator._pattern()
        if not isinstance(pattern, StencilPattern) or pattern.lattice.devices:
            return None
        spectra = [(term, term._spectrum()) for term in terms_of(operator)]
        priors = [x for _, x in spectra if x is not None and not x.is_diagonal]
        data = [term for term, x in spectra if x is None or x.is_diagonal]
        if len(priors) != 1 or not data:
            return None
        prior, ones = priors[0], jnp.ones((operator.shape[0], 1), operator.dtype)
        values = jnp.abs(prior.on_grid()).ravel()
        some = jnp.sort(values[:: len(values) // _SAMPLED_MODES | 1])
        level = some[int(_SMOOTH_SHARE * len(some))] + jnp.finfo(values.dtype).eps * some[-1]
        free = level / (level + jnp.abs(add(*data)._apply(ones)))
        around = prior.map(lambda x: 1 / (1 + jnp.abs(x) / level))._apply(free)
        logarithm = prior.map(lambda x: jnp.log(jnp.abs(x) / level + _LEAST_MODE))
        return cls(logarithm, jnp.nan_to_num(free * jnp.clip(around, 0, 1) ** 3))

    def forms(self, columns: Array) -> Array:
        """For each probe."""
        grid, bases = self.logarithm.grid, self.logarithm.bases
        modes = transform((self.weights * columns).reshape(*grid, -1), bases).reshape(columns.shape)
        return dot(modes, self.logarithm.on_grid().reshape(-1, 1) * modes)

    def trace(self) -> Array:
        """What the forms of all the probes add up to, on average."""
        return jnp.sum(self.weights[:, 0] ** 2 * self.logarithm._diagonal())


def best_share(noise: Array, explained: Array) -> Array:
    """How much of a control to subtract, from differences within pairs of probes.

    Those are uncorrelated with the pairs' sums, so the estimate stays unbiased.
    """
    return jnp.clip(divide(noise @ explained, explained @ explained), 0, 1)
