import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxgmrf as jg
from jaxgmrf.numpyro import NonCentered, distribution
from tests import reference

KEY = jax.random.key(0)


class Cox:
    """A sparse pattern, where the Laplace approximation is visibly off."""

    def __init__(self, side):
        random, self.grid = np.random.default_rng(0), jg.Grid((side, side), 1 / side)
        self.field, self.exposure = jg.matern(self.grid, 0.4, 1.2), 40 / side**2
        self.X = np.column_stack([np.ones(side**2), self.grid.points[:, 0]])
        self.y = random.poisson(self.exposure * np.exp(self.field.sample(KEY)))
        self.model = jg.LatentGaussian(self.field, None, jg.poisson(self.exposure), self.X)

    def summaries(self, field, coefficients):
        eta = field + coefficients @ self.X.T
        cells = eta[:, :: self.grid.size // 7]
        return np.column_stack([cells, coefficients, np.exp(eta).mean(1), np.diff(field).std(1)])

    @functools.cached_property
    def nuts(self):
        def model():
            beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
            x = numpyro.sample("x", distribution(self.field))
            rate = self.exposure * jnp.exp(x + self.X @ beta)
            numpyro.sample("y", dist.Poisson(rate).to_event(1), obs=self.y)

        kernel = NUTS(numpyro.handlers.reparam(model, {"x": NonCentered()}))
        mcmc = MCMC(kernel, num_warmup=300, num_samples=1500, progress_bar=False)
        mcmc.run(KEY)
        return self.summaries(*(np.asarray(mcmc.get_samples()[name]) for name in ("x", "beta")))


def assert_agree(ours, theirs):
    errors = [chain.var(0) / effective_sample_size(chain[None]) for chain in (ours, theirs)]
    assert np.all(np.abs(ours.mean(0) - theirs.mean(0)) < 4 * np.sqrt(sum(errors)))
    assert np.all(sum(errors) < 0.01 * theirs.var(0))
    np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.15)


cox = functools.cache(Cox)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "metric", "thinning"),
    [
        ("auto", "fisher", 5),
        ("auto", "position", 14),
        ("auto", "prior", 100),
        ("iterative", "fisher", 5),
        ("cholesky", "fisher", 5),
    ],
)
def test_the_chain_agrees_with_nuts(method, metric, thinning):
    case = cox(8)
    options = {"num_samples": 1500, "thinning": thinning, "metric": metric, "progress": False}
    chain = jg.sample_posterior(
        dataclasses.replace(case.model, method=method), case.y, KEY, **options
    )
    assert chain.failures == 0
    assert_agree(case.summaries(chain.field, chain.coefficients), case.nuts)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jg.stationary(jg.Grid(1100), lambda d: jnp.exp(-d / 9), mean=2.0),
        lambda: jg.wendland(np.arange(30.0), 6.0),
        lambda: jg.random_walk(30, 0.3),
        lambda: jg.ar1(30, 0.8).constrain(np.ones(30), 4.0),
    ],
)
@pytest.mark.slow
def test_a_gaussian_posterior_is_sampled_independently(make):
    field = make()
    A, y = np.eye(field.size)[:20], 3 + np.random.default_rng(0).normal(size=20)
    gaussian = jg.likelihood(lambda _, y, eta: -((y - eta) ** 2) / 2)
    chain = jg.sample_posterior(
        jg.LatentGaussian(field, A, gaussian), y, KEY, num_warmup=100, progress=False
    )
    posterior = jg.LinearGaussian(field, A, 1.0).condition(y)
    covariance = jg.solve(posterior.precision, np.eye(field.size)[:, :30]).value[:30]
    reference.assert_has_covariance((chain.field - posterior.mean)[:, :30], covariance)
    assert chain.accept_prob > 0.9
