"""Chebyshev series on (-1, 1), and short polynomials that match them where a spectrum lies."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf.krylov.moments import TERMS

#: Functions are tabulated at the cosines of so many equal steps from 0 to π.
_STEPS = 4096
NODES = np.cos(np.linspace(0, np.pi, _STEPS + 1))
#: This share of the eigenvalues is spread evenly, so that no fit grows wild where there are none.
_RIDGE = 1e-4
#: So many eigenvalues at each end may be isolated. Colours catch those, so they set no standard.
_OUTLIERS = 4
#: No fit need be closer than the moments are.
_EPSILON = float(np.finfo(np.float32).eps)


def decay(radius: Array) -> Array:
    """The ratio by which the terms fall, in the series of a function with a pole at -1 / radius."""
    return radius / (1 + jnp.sqrt(1 - radius**2))


def log_and_inverse(radius: Array) -> Array:
    """The series of log(1 + radius x) and of 1 / (1 + radius x), as two rows."""
    ratio, orders = decay(radius), np.arange(1, TERMS)
    terms = np.where(orders % 2, -2, 2) * ratio**orders
    logarithm = jnp.append(-jnp.log1p(ratio**2), -terms / orders)
    return jnp.stack([logarithm, jnp.append(1, terms) / jnp.sqrt(1 - radius**2)])


def tabulated(series: Array) -> Array:
    """Its values at the NODES."""
    return jnp.fft.rfft(series, 2 * _STEPS).real


def density(moments: Array, degree: Array) -> Array:
    """How many eigenvalues lie at each of the NODES. Jackson's kernel keeps that positive."""
    orders, step = np.arange(TERMS), np.pi / (degree + 2)
    kernel = (degree + 2 - orders) * jnp.cos(step * orders) + jnp.sin(step * orders) / jnp.tan(step)
    damped = moments * kernel / (degree + 2) * np.where(orders, 2, 1)
    return jnp.maximum(tabulated(damped), 0) / _STEPS * np.where(abs(NODES) == 1, 0.5, 1)


class _Fit(NamedTuple):
    degree: Array
    #: The last orthonormal polynomial and the next one, which is not yet normalised.
    previous: Array
    current: Array
    #: The rest have a row for each function.
    rest: Array
    errors: Array
    allowed: Array
    #: The degree at which the fit ended, or -1.
    degrees: Array


def shortened(
    series: Array, counts: Array, start: int, share: float, strides: np.ndarray, most: Array
) -> tuple[Array, Array, Array]:
    """For each row, the least-squares polynomial over eigenvalues with these `counts`.

    Its degree is the least number of `strides`, up to `most`, at which the sum of squared errors
    is a `share` of the bulk's at the degree `start`. That number and that sum are returned too.
    """
    weights, values = counts + _RIDGE * counts.mean(), tabulated(series)
    before = jnp.cumsum(counts)
    bulk = (before > _OUTLIERS) & (before < before[-1] - _OUTLIERS)
    nodes, least = NODES.astype(values.dtype), _EPSILON**2 * counts.sum()

    def project(state: _Fit) -> _Fit:
        """Stieltjes's recurrence gives the next orthogonal polynomial."""
        degree, previous, current, rest = state.degree + 1, *state[1:4]
        moved = nodes * current
        sums = jnp.sum(jnp.vstack([current, moved, rest]) * weights * current, axis=1)
        length = jnp.sqrt(sums[0])
        following = (moved - sums[1] / sums[0] * current) / length - length * previous
        rest -= (state.degrees < 0)[:, None] * sums[2:, None] / sums[0] * current
        errors = jnp.sum(weights * rest**2, axis=1)
        standard = share * jnp.sum(bulk * counts * rest**2, axis=1)
        allowed = jnp.where(degree <= start, jnp.maximum(standard, least), state.allowed)
        enough = ~(errors > allowed) & (degree > start) | (degree >= strides * most)
        ends = enough & (lax.rem(degree, strides.astype(np.int32)) == 0) & (state.degrees < 0)
        degrees = jnp.where(ends, degree, state.degrees)
        return _Fit(degree, current / length, following, rest, errors, allowed, degrees)

    one, blank, none = jnp.ones_like(nodes), jnp.zeros(len(series)), jnp.int32(-1)
    first = _Fit(none, 0 * one, one, values, blank, blank, jnp.full(len(series), none))
    end = lax.while_loop(lambda state: state.degrees.min() < 0, project, first)
    orders = np.arange(TERMS)
    fits = jnp.fft.irfft(values - end.rest + 0j)[:, :TERMS] * np.where(orders, 2, 1)
    rounds = lax.div(end.degrees, strides.astype(np.int32))
    return jnp.where(orders <= end.degrees[:, None], fits, 0), rounds, end.errors
