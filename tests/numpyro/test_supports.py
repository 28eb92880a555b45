"""Latent sites on subspaces."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxgmrf as jg
from benchmarks import areal
from jaxgmrf.numpyro import DeterminantFree, distribution
from tests.numpyro.chains import KEY, assert_follows

PAIRS = jg.Graph.from_edges([[0, 9], [1, 2], [2, 3], [4, 8], [5, 6], [10, 7]], 12)
PATH = jg.Graph.from_edges(np.c_[np.arange(11), np.arange(1, 12)])


@pytest.mark.parametrize(
    ("make", "freedom"),
    [
        (lambda: jg.icar(PAIRS, mean=2.0), 7),
        (lambda: jg.icar(PATH), 11),
        (lambda: jg.ar1(12, 0.5).constrain(np.vander(np.arange(12), 2).T, [1, 2]), 10),
        (lambda: jg.bym2(PAIRS, 0.9, 2.0), 12),
    ],
)
@pytest.mark.slow
def test_free_coordinates_cover_the_support_with_the_stated_jacobian(make, freedom):
    site = distribution(make())
    chart = dist.biject_to(site.support)
    draws = site.sample(KEY, (3,))
    free = chart.inv(draws)
    assert free.shape == (3, freedom) and site.support(draws).all()
    assert_allclose(chart(free), draws, atol=1e-10)
    jacobian = jax.jacobian(chart)(free[0])
    volume = np.linalg.slogdet(jacobian.T @ jacobian)[1] / 2
    assert_allclose(chart.log_abs_det_jacobian(free, draws), np.full(3, volume), atol=1e-10)


@pytest.mark.slow
def test_a_constraint_that_depends_on_another_site():
    def model():
        total = numpyro.sample("total", dist.Normal(3, 2))
        numpyro.sample("x", distribution(jg.iid(4).constrain(np.ones(4), total)))

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    samples = mcmc.get_samples()
    assert_allclose(samples["x"].sum(axis=1), samples["total"], atol=1e-10)
    for values in samples["x"].T:
        assert_follows(values, 3 / 4, np.sqrt(0.75 + 4 / 16))


@pytest.mark.parametrize("kernel", [NUTS, DeterminantFree])
@pytest.mark.slow
def test_the_precision_of_an_intrinsic_field_is_conjugate(kernel):
    x = jg.icar(PAIRS, 2.0).sample(KEY)
    energy = np.sum(np.diff(x[PAIRS.edges]) ** 2) + x[11] ** 2

    def model():
        precision = numpyro.sample("precision", dist.Gamma(2, 1))
        numpyro.sample("x", distribution(jg.icar(PAIRS, precision)), obs=x)

    mcmc = MCMC(kernel(model), num_warmup=200, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    chain, exact = mcmc.get_samples()["precision"], dist.Gamma(2 + 7 / 2, 1 + energy / 2)
    assert_follows(chain, exact.mean, jnp.sqrt(exact.variance))


@pytest.mark.parametrize(
    ("problem", "length"), [(areal.scotland_bym2, 1200), (areal.scotland_car, 6000)]
)
@pytest.mark.slow
def test_published_posteriors(data, problem, length):
    model, published = problem(data)
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=length, progress_bar=False)
    mcmc.run(KEY)
    for site, (mean, sd) in published.items():
        draws = np.asarray(mcmc.get_samples(True)[site])
        error = sd / np.sqrt(effective_sample_size(draws))
        # The published figures are rounded, and come from a chain too.
        assert abs(draws.mean() - mean) < 3 * error + 0.05 * sd < 0.4 * sd
