"""Simulated counts of any size against SciPy's distributions, in both precisions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxgmrf as jg

KEY, COUNT = jax.random.key(0), 40_000


def assert_follows(y, exact):
    y = np.asarray(y, float)
    edges = np.unique(np.floor(exact.mean() + exact.std() * np.linspace(-3, 3, 25)))
    assert_allclose(np.mean(y[:, None] <= edges, axis=0), exact.cdf(edges), atol=2 / COUNT**0.5)
    assert y.var() / exact.var() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("x64", [True, False])
def test_poisson_and_negative_binomial(x64):
    with jax.enable_x64(x64):
        eta = np.zeros(COUNT, float if x64 else np.float32)
        for mean in (3.5, 1001.25, 1e8, 1e9):
            assert_follows(jg.poisson(mean).sample(KEY, eta), stats.poisson(mean))
        for k in (2e4, 1e8):
            exact = stats.nbinom(k, k / (k + 1e8))
            assert_follows(jg.negative_binomial(k, 1e8).sample(KEY, eta), exact)


def test_binomial_in_float32():
    with jax.enable_x64(False):
        for trials, eta in ((20, 1), (1e5, -6.5), (1e8, 0.5), (1e8, -15), (1e9, 18)):
            y = jg.binomial(trials).sample(KEY, np.full(COUNT, eta, np.float32))
            assert_follows(y, stats.binom(int(trials), special.expit(eta)))


def test_a_tweedie_amount_of_many_parts():
    y = jg.tweedie(1.5, 2e-8).sample(KEY, np.zeros(COUNT))
    assert np.var(np.asarray(y)) / 2e-8 == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("make", [jg.poisson, jg.binomial])
def test_a_count_that_overflows_is_told(make):
    with jax.enable_x64(False), pytest.warns(UserWarning, match="cut off.*x64"):
        make(1e10).sample(KEY, np.zeros(COUNT, np.float32))
