"""A function of a matrix whose spectrum is known to lie in an interval, as one polynomial.

It takes as many matvecs as the slowest term of a rational approximation, but no inner product and
no vector for each shift, and it is exactly linear.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf.krylov.columns import Matvec

MAX_DEGREE = 2**15


def degree_for(condition: Array, tolerance: float) -> Array:
    """The degree for a relative tolerance, for a power from -1 to 0."""
    return jnp.ceil(0.5 * jnp.sqrt(condition) * (jnp.log(4 * condition) / 2 - math.log(tolerance)))


def chebyshev(
    matvec: Matvec,
    function: Callable[[Array], Array],
    b: Array,
    bounds: tuple[Array, Array],
    degree: Array,
) -> Array:
    """f(A) b by Clenshaw's recurrence; NaN if the degree is too high."""
    lower, width = bounds[0], bounds[1] - bounds[0]
    angles = jnp.linspace(0, np.pi, MAX_DEGREE + 1, dtype=b.dtype)
    values = function(lower + width * jnp.sin(angles / 2) ** 2)
    coefficients = jnp.fft.irfft(values.astype(jnp.result_type(values, 1j))).astype(b.dtype)

    def mapped(x: Array) -> Array:
        return (x - 2 / width * (matvec(x) - lower * x)).astype(b.dtype)

    def two_steps(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        last, before = state
        order = 2 * (pairs - index)
        before = 2 * coefficients[order] * b + 2 * mapped(last) - before
        return 2 * coefficients[order - 1] * b + 2 * mapped(before) - last, before

    possible = degree <= MAX_DEGREE
    pairs = jnp.where(possible, jnp.ceil(degree / 2), 0).astype(jnp.int32)
    last, before = lax.fori_loop(0, pairs, two_steps, (jnp.zeros_like(b),) * 2)
    return nan_unless(possible, coefficients[0] * b + mapped(last) - before)
