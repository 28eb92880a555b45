"""Chebyshev's recurrence and series, against the eigenvalues of a diagonal matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev

from jaxgmrf.krylov.moments import TERMS, UNROLL, Product, recur
from jaxgmrf.krylov.series import NODES, density, log_and_inverse, shortened, tabulated

RADIUS = 0.95
VALUES = np.cos(np.random.default_rng(0).uniform(0.05, 3.1, 1001))


@jax.jit
def run(rounds, series, series_rounds):
    values = jnp.asarray(RADIUS * VALUES, jnp.float32)
    product, probe = Product(lambda x, _: (values * x, None)), jnp.ones_like(values)
    return recur(product, jnp.asarray(RADIUS), probe, rounds, False, series, series_rounds)


@pytest.mark.parametrize(("rounds", "series_rounds"), [(1, 4), (4, 1), (0, 2)])
def test_moments_and_polynomial_each_end_where_they_are_told(rounds, series_rounds):
    series, degree = np.random.default_rng(1).normal(size=TERMS), 2 * UNROLL * rounds
    moments, image = run(rounds, series, series_rounds)
    expected = chebyshev.chebvander(VALUES, degree).sum(axis=0)
    np.testing.assert_allclose(moments, np.pad(expected, (0, TERMS - degree - 1)), atol=5e-3)
    polynomial = np.append(0, series[1 : UNROLL * series_rounds + 1])
    np.testing.assert_allclose(image, chebyshev.chebval(VALUES, polynomial), atol=1e-4)


def test_the_series_are_those_of_the_logarithm_and_the_inverse():
    expected = np.log1p(RADIUS * NODES), 1 / (1 + RADIUS * NODES)
    found = jax.jit(lambda radius: tabulated(log_and_inverse(radius)))(RADIUS)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_short_polynomial_misses_what_it_states_and_less_than_the_cut_series():
    values, degree = np.linspace(-0.5, 0.9, 5000), 200
    moments = np.pad(chebyshev.chebvander(values, degree).sum(axis=0), (0, TERMS - degree - 1))

    @jax.jit
    def fitted(moments):
        series, counts = log_and_inverse(RADIUS), density(moments, degree)
        return series, shortened(series, counts, 1, 0.03, np.array([2, 1]), jnp.array([50, 50]))

    series, (fits, rounds, stated) = jax.tree.map(np.asarray, fitted(moments))
    for row, exact in enumerate([np.log1p(RADIUS * values), 1 / (1 + RADIUS * values)]):
        length = (2 - row) * rounds[row] + 1
        assert length < 12 and not fits[row, length:].any()
        own, cut = (chebyshev.chebval(values, x[row, :length]) - exact for x in (fits, series))
        assert own @ own <= stated[row] < cut @ cut
