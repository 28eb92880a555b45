"""Exact answers on real data. These skip where the data are absent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg
from tests import published
from tests.reference import assert_within_error

KEY = jax.random.key(0)


@pytest.mark.slow
def test_the_modis_reference_model(data, optimised):
    table = np.genfromtxt(
        data / "modis" / "satellite.csv.gz", delimiter=",", names=True, dtype=None
    )
    train, test, values = (
        table["split"] == "train",
        table["split"] == "test",
        table["temp"] - 44.538694,
    )
    grid = jg.Grid((300, 500))
    A = grid.projector(grid.points[train])

    def build(p):
        field = jg.matern(grid, *jnp.exp(p[:2]))
        return jg.LinearGaussian(field, A, jnp.exp(p[2]), method="iterative")

    exact, stderr = np.log([13.8049, 3.07598, 0.190618]), np.array([0.0156, 0.0145, 0.0219])
    fit = jg.fit(build, values[train], exact + np.log([10, 0.1, 10]), KEY, progress=False)
    assert np.abs((fit.params - exact) / stderr).max() < 0.45
    assert_allclose(fit.stderr, stderr, rtol=0.06)
    assert_within_error(build(exact).log_likelihood(values[train], KEY, probes=16), -118_554.917)
    prediction = fit.predict(grid.projector(grid.points[test]), KEY, noise=True)
    z = (values[test] - prediction.mean) / prediction.sd
    crps = prediction.sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert_allclose([np.sqrt(np.mean((z * prediction.sd) ** 2)), crps.mean()], [2, 1], atol=0.02)
    solved = jg.solve(fit.posterior().precision, A.T @ values[train], rtol=1e-8, method="iterative")
    assert solved.iterations <= 40


@pytest.mark.slow
def test_the_crime_likelihood(data):
    table = np.genfromtxt(data / "ellam_crime" / "crime.csv.gz", delimiter=",", names=True)
    field = jg.wendland(np.column_stack([table["lon"], table["lat"]]), 0.0551, 0.1310**0.5)
    model = jg.LinearGaussian(field, None, 2.1123**-0.5, method="iterative")
    assert_within_error(model.log_likelihood(table["residual"], KEY, atol=2.0), -5330.573852)


def assert_summary(posterior, expected, error, share):
    """Against (mean, sd) for each parameter and then each coefficient."""
    means, sds = np.transpose(expected)
    found = np.r_[jax.tree.leaves(posterior.params), posterior.coefficients]
    assert np.all(abs(found - means) < error * sds)
    assert_allclose(np.r_[jax.tree.leaves(posterior.sd), posterior.coefficient_sd], sds, share)


@pytest.mark.slow
def test_the_exact_posterior_of_spdetoy(data, optimised):
    exact = [(0.5248, 0.057), (0.4189, 0.111), (2.002, 0.400), (9.473, 0.810)]
    assert_summary(jg.infer(*published.spdetoy(data), progress=False), exact, 0.05, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "chain"),
    [
        ("scotland", [(0.878, 0.144), (0.514, 0.089), (-0.217, 0.129), (0.365, 0.134)]),
        ("new_york", [(0.546, 0.041), (1.187, 0.035), (-6.613, 0.023)]),
    ],
)
def test_bym2_agrees_with_long_chains(data, place, chain):
    """Scotland's is published. New York's is from `benchmarks.areal`, for one more digit."""
    assert_summary(jg.infer(*published.bym2(data, place), progress=False), chain, 0.15, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "mean", "sd"), [("A", 0.6883, 0.5168), ("B", -1.338, 1.25)])
def test_the_intercept_of_the_gorilla_nests(data, optimised, case, mean, sd):
    posterior = jg.infer(*published.gorillas(data, case), progress=False)
    assert abs(posterior.coefficients[0] - mean) < 0.05 * sd


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The range")  # the published mesh of pcod is that coarse
@pytest.mark.parametrize(("case", "least"), [("A", 2947.738), ("C", 3008.886), (None, 5985.670)])
def test_the_likelihoods_of_pcod_and_leukaemia(data, case, least):
    *problem, bounds = published.pcod(data, case) if case else published.leukaemia(data)
    fit = jg.fit(*problem, constraints=bounds, coefficients="maximised", progress=False)
    assert -fit.log_likelihood().value == pytest.approx(least, abs=0.02)


@pytest.mark.slow
def test_the_barrier_model_of_the_archipelago(data, optimised):
    modes = published.log_modes(*published.archipelago(data)[1](True, False))
    found = [modes["range"], modes["sigma"], -2 * modes["sd"]]
    assert_allclose(found, published.ARCHIPELAGO[True, False], atol=0.1)
