"""`distribution` under NumPyro's own algorithms, and averaging over their samples."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import potential_energy
from scipy.special import digamma, polygamma

import jaxgmrf as jg
from jaxgmrf.numpyro import distribution, predict, sample_fields
from tests.numpyro.chains import moments
from tests.reference import laplacian, matern_precision, shifted, shuffled

KEY = jax.random.key(0)
L = shuffled(laplacian((34, 32)))
N, OPERATOR = L.shape[0], jg.as_operator(L)


def model(y=None):
    shift = jnp.exp(numpyro.sample("log_shift", dist.Normal(0, 0.5)))
    numpyro.sample("y", distribution(jg.GMRF(OPERATOR + shift * jg.identity(N))), obs=y)


@pytest.fixture(scope="module")
def problem():
    values, vectors = np.linalg.eigh(L.toarray())
    coefficients = np.random.default_rng(0).normal(size=N) / np.sqrt(values + 0.7)
    nodes = np.linspace(-2, 2, 2001)
    spectra = values + np.exp(nodes[:, None])
    density = np.sum(np.log(spectra) - spectra * coefficients**2, 1) / 2 - 2 * nodes**2
    return vectors @ coefficients, *moments(density, nodes)


@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_the_posterior_that_fixed_probes_give_to_nuts_and_svi(problem):
    """Both see only this energy and its gradient, so quadrature stands in for their long runs."""
    y, mean, sd = problem
    energy = jax.jit(
        jax.value_and_grad(lambda x: potential_energy(model, (y,), {}, {"log_shift": x}))
    )
    nodes = mean + sd * np.linspace(-4, 4, 9)
    values, slopes = np.array([energy(node) for node in nodes]).T
    found = moments(-values, nodes)
    # Each probe's error in the score is at most that of the data themselves.
    assert abs(found[0] - mean) < 2 * sd / np.sqrt(32)
    assert_allclose(found[1], sd, rtol=0.02)
    # NUTS needs the two to agree: Simpson's rule, in nats.
    rises = sd / 3 * (slopes[:-2] + 4 * slopes[1:-1] + slopes[2:])
    assert_allclose(values[2:] - values[:-2], rises, atol=0.1)


@pytest.mark.slow
def test_svi():
    y = np.random.default_rng(0).normal(size=200)

    def scaled():
        precision = numpyro.sample("precision", dist.Gamma(2, 1))
        numpyro.sample("y", distribution(jg.GMRF(precision * jg.identity(200))), obs=y)

    optimiser = numpyro.optim.Adam(lambda i: 0.1 / (1 + i / 30))
    svi = SVI(scaled, AutoNormal(scaled), optimiser, Trace_ELBO(16))
    params = svi.run(KEY, 1000, progress_bar=False).params
    shape, rate = 102, 1 + y @ y / 2
    sd = polygamma(1, shape) ** 0.5
    assert abs(params["precision_auto_loc"] - digamma(shape) + np.log(rate)) < 0.2 * sd
    assert_allclose(params["precision_auto_scale"], sd, rtol=0.1)


@pytest.mark.usefixtures("matrix_free")
def test_predictive():
    draws = Predictive(model, {"log_shift": jnp.zeros(10)})(KEY)["y"]
    energy = np.sum(draws.T * (shifted(L, 1.0) @ draws.T)) / draws.size
    assert abs(energy - 1) < 4 * np.sqrt(2 / draws.size)


@pytest.mark.slow
def test_predictions_and_draws_average_over_the_samples():
    grid, seen = jg.Grid((6, 7)), np.arange(0, 42, 2)
    A, y = grid.projector(grid.points[seen]), np.random.default_rng(0).normal(size=21)
    samples = {"range": np.array([2.0, 9.0]), "noise": np.array([0.1, 2.0])}

    def build(p):
        return jg.LinearGaussian(jg.matern(grid, p["range"], 1.0), A, p["noise"])

    means, variances = [], []
    for range_, noise in zip(*samples.values(), strict=True):
        rows = np.eye(42)[seen] / noise
        covariance = np.linalg.inv(matern_precision((6, 7), range_, 1.0) + rows.T @ rows)
        means.append(covariance @ rows.T @ y / noise)
        variances.append(np.diag(covariance))
    mean, variance = np.mean(means, 0), np.mean(variances, 0) + np.var(means, 0)

    found = predict(build, samples, y, None, KEY, noise=True)
    assert_allclose(found.mean, mean, atol=1e-8)
    assert_allclose(found.sd**2, variance + np.mean(samples["noise"] ** 2))
    draws = sample_fields(build, samples, y, KEY, num_samples=300)
    assert np.abs((draws.mean(0) - mean) / np.sqrt(variance / 300)).max() < 4
    assert abs(np.mean(draws.var(0) / variance) - 1) < 0.1


@pytest.mark.slow
def test_an_average_over_few_samples_states_their_error():
    y, random = np.ones(3), np.random.default_rng(0)

    def build(noise):
        return jg.LinearGaussian(jg.iid(3), None, noise)

    found = [predict(build, random.uniform(0.2, 2, 20), y, None, KEY) for _ in range(20)]
    real, stated = np.std([x.sd[0] for x in found]), np.mean([x.sd_stderr[0] for x in found])
    assert 0.6 < real / stated < 1.5
