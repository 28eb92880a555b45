"""Chebyshev moments, against the eigenvalues of a diagonal matrix."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmrf.krylov.moments import UNROLL, as_moments, inner_products, log_bounds, log_series


def moments_of(values, rounds):
    values = jnp.asarray(values, jnp.float32)
    found = inner_products(lambda x: values * x, jnp.ones_like(values), rounds)
    return as_moments(np.asarray(found)[: UNROLL * rounds])


@pytest.mark.parametrize("rounds", [1, 3, 8])
def test_the_bounds_hold_and_close(rounds):
    values = np.cos(np.random.default_rng(0).uniform(0.05, 3.1, 1001))
    exact, moments = np.log1p(0.99 * values).sum(), moments_of(values, rounds)
    upper, gap = log_bounds(moments, 0.99)
    assert upper - gap - 1e-3 <= exact <= upper + 1e-3
    assert (gap < 0.1 and abs(log_series(moments, 0.99) - exact) < 0.1) == (rounds == 8)


def test_moments_that_rounding_has_spoilt_are_refused():
    assert log_bounds(moments_of(np.linspace(-0.3, 0.3, 500), 6), 0.99) is None
