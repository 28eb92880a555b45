"""Control variates: the errors that the same probes make for a stationary matrix like Q.

For a spectral prior plus data, nearly all of the error arises in the gaps. There the matrix is the
prior, whose logarithm is known, so one transform of each probe tells most of that error.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array

from jaxgmrf.krylov.columns import divide, dot
from jaxgmrf.operators.algebra import add, terms_of
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.operators.transforms import transform

#: Colours remove the error of all but about this share of the modes, the smoothest.
_SMOOTH_SHARE = 0.03
_SAMPLED_MODES = 4001
#: Modes that are this much weaker again are too long for any gap.
_LEAST_MODE = 1e-4
#: With fewer probes, fitting a control's share would hide too much of the error.
LEAST_FOR_CONTROL = 24
#: So many empty nodes keep the ends of an axis apart in a transform.
_PADDING = 16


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


def stationary_errors(
    mean: Stencil, floor: Array, signs: Array, colours: Array, count: int, even: bool, sloped: bool
) -> Array:
    """Each row of `signs`' error at each node, in the diagonal of log M, and if `sloped` of M⁻¹.

    M has the `mean` stencil everywhere. The `count` colours must be linear in the coordinates, so
    that one convolution serves them all. With `even`, only nodes an even distance apart add error.
    The result is (functions, rows, nodes). Its expectation is zero, whatever M is.
    """
    lattice = mean.pattern.lattice
    box = tuple(scipy.fft.next_fast_len(n + min(n - 1, _PADDING), True) for n in lattice.shape)
    places = tuple(np.transpose(mean.pattern.offsets) % np.array(box)[:, None])
    filled = jnp.zeros(box, signs.dtype).at[places].add(mean.coefficients.astype(signs.dtype))
    values = jnp.maximum(jnp.fft.rfftn(filled).real, floor.astype(signs.dtype))
    lags = np.ix_(*(((np.arange(n) + n // 2) % n - n // 2).astype(np.int32) for n in box))
    gradient = colours[np.minimum(lattice.strides, lattice.size - 1)].astype(np.int32)
    alike = sum(gradient[axis] * lag for axis, lag in enumerate(lags)) % count == 0
    distance = sum(jnp.abs(lag) for lag in lags)
    alike &= (distance > 0) & (distance % (1 + even) == 0)

    # One transform at a time, since each is several times the size of a vector.
    def of_function(inverse: Array) -> Array:
        kernel = jnp.fft.irfftn(jnp.where(inverse, 1 / values, jnp.log(values)), box)
        spectrum = jnp.fft.rfftn(jnp.where(alike, kernel, 0)).real

        def of_row(row: Array) -> Array:
            sums = jnp.fft.irfftn(spectrum * jnp.fft.rfftn(row.reshape(lattice.shape), box), box)
            return row * sums[tuple(map(slice, lattice.shape))].ravel()

        return jax.lax.map(of_row, signs)

    return jax.lax.map(of_function, np.array([False, True][: 1 + sloped]))


def best_share(noise: Array, explained: Array) -> Array:
    """How much of a control to subtract, from differences within pairs of probes.

    Those are uncorrelated with the pairs' sums, so the estimate stays unbiased.
    """
    return jnp.clip(divide(noise @ explained, explained @ explained), 0, 1)
