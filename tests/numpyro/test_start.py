"""The default start, in any units and under any prior."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import init_to_value
from scipy import stats

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution, pc_range
from jaxgmrf.numpyro.start import first_params
from tests.numpyro.chains import KEY, assert_follows, moments, runner
from tests.reference import matern_precision

SHAPE, NOISE = (12, 12), 0.3
GRID = jg.Grid(SHAPE)
COVARIANCE = np.linalg.inv(matern_precision(SHAPE, 4.0, 1.0)) + NOISE**2 * np.eye(144)
Y = 1100 + np.linalg.cholesky(COVARIANCE) @ np.random.default_rng(0).normal(size=144)
LOG_RANGE, LOG_SIGMA, MEAN = np.ix_(
    np.linspace(0, 3.5, 50), np.linspace(-1.2, 2, 60), np.linspace(1094, 1106, 121)
)
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


@functools.cache
def log_likelihood():
    found = []
    for log_range in LOG_RANGE.ravel():
        values, vectors = np.linalg.eigh(matern_precision(SHAPE, np.exp(log_range), 1.0))
        variances = np.exp(2 * LOG_SIGMA[0]) / values + NOISE**2
        squares = ((Y - MEAN[0].T) @ vectors) ** 2
        found.append(-0.5 * (np.log(variances).sum(1)[:, None] + (1 / variances) @ squares.T))
    return np.array(found)


def observe(length, sigma, mean, unit):
    field = jg.matern(GRID, length / unit, sigma, mean=mean)
    numpyro.sample("y", distribution(jg.LinearGaussian(field, None, NOISE * unit)), obs=Y * unit)


def assert_exact(samples, unit, log_prior):
    found = samples["range"] - np.log(unit), samples["sigma"] - np.log(unit), samples["mean"] / unit
    for values, nodes in zip(found, (LOG_RANGE, LOG_SIGMA, MEAN), strict=True):
        assert_follows(values, *moments(log_likelihood() + log_prior, nodes))


@pytest.mark.slow
def test_the_posterior_is_the_same_in_any_units():
    def model(unit):
        length = numpyro.sample("range", dist.LogNormal(jnp.log(3 * unit), 0.3))
        sigma = numpyro.sample("sigma", dist.LogNormal(jnp.log(unit), 1))
        observe(length, sigma, numpyro.sample("mean", dist.Normal(1000 * unit, 100 * unit)), unit)

    log_prior = -0.5 * (
        ((LOG_RANGE - np.log(3)) / 0.3) ** 2 + LOG_SIGMA**2 + (MEAN / 100 - 10) ** 2
    )
    sample = runner(model, 2000, 150)
    for unit in (1e-3, 1.0, 1e5):
        assert_exact(sample(0, unit), unit, log_prior)


@pytest.mark.slow
def test_priors_that_say_nothing_of_the_units():
    """The range's is centred far below the cell size, and sigma's far above the data."""
    unit = 300.0

    def model():
        length = numpyro.sample("range", dist.Gamma(1e-3, 1e-3))
        sigma = numpyro.sample("sigma", dist.HalfCauchy(1e8))
        observe(length, sigma, numpyro.sample("mean", FLAT), unit)

    sample = runner(model, 6000, 200)
    for seed in range(3):
        assert_exact(sample(seed), unit, 1e-3 * (LOG_RANGE - unit * np.exp(LOG_RANGE)) + LOG_SIGMA)


@pytest.mark.slow
def test_a_chain_starts_in_the_middle_of_each_prior():
    path = jg.Graph.from_edges([[0, 1], [1, 2]])
    middles = {
        "normal": (dist.Normal(jnp.array([1e6, 0]), 1e5).expand([3, 2]).to_event(2), [1e6, 0]),
        "log-normal": (dist.LogNormal(np.log(335), 20), 335),
        "range": (pc_range(100.0, 0.5), 100),
        "vague": (dist.Gamma(1e-3, 1e-3), 1),
        "flat": (FLAT, 0),
        "positive": (dist.ImproperUniform(dist.constraints.positive, (), (2,)), 1),
        "simplex": (dist.Dirichlet(jnp.array([1.0, 2, 5])), [0.125, 0.25, 0.625]),
        "intrinsic": (distribution(jg.GMRF(jg.icar(path).precision, 1e4)), 1e4),
    }

    def model():
        for name, (prior, _) in middles.items():
            numpyro.sample(name, prior)

    kernel = DeterminantFree(model)
    state = kernel.init(KEY, 10, first_params(model, None, KEY))  # without the jitter
    start = kernel.postprocess_fn((), {})(state.z)
    for name, (prior, middle) in middles.items():
        assert_allclose(
            start[name], np.broadcast_to(middle, prior.shape()), 1e-6, 1e-9, err_msg=name
        )


def test_a_start_compiles_few_programs(compilations):
    def model():
        length, sigma = (numpyro.sample(name, dist.LogNormal(1.0, 1)) for name in "ab")
        observe(length, sigma, numpyro.sample("mean", FLAT), 1.0)

    kernel = DeterminantFree(model)
    with compilations() as found:
        kernel.postprocess_fn((), {})(kernel.init(KEY, 10).z)
    assert len(found) <= 5


def test_a_model_that_is_invalid_at_its_start_says_why():
    def model():
        observe(3.0, numpyro.sample("sigma", dist.Normal(-1.0, 1)), 0.0, 1.0)

    with pytest.raises(ValueError, match="sigma must be positive"):
        DeterminantFree(model).init(KEY, 10)


def bounded_by_data():
    """The data rule out the prior's middle."""
    top = numpyro.sample("top", dist.LogNormal())
    numpyro.factor("below", jnp.where(top > 2, 0, -jnp.inf))
    numpyro.sample("y", distribution(jg.iid(3, top)), obs=np.ones(3))


@pytest.mark.slow
def test_other_starts():
    kernel = DeterminantFree(bounded_by_data)
    assert kernel.init(KEY, 10).z["top"] > np.log(2)
    assert jax.jit(lambda key: kernel.init(key, 10).z["top"])(KEY) > np.log(2)
    kernel = DeterminantFree(bounded_by_data, init_strategy=init_to_value(values={"top": 70.0}))
    assert_allclose(kernel.init(KEY, 10).z["top"], np.log(70))


@pytest.mark.slow
def test_chains_start_apart_unless_told_where():
    def model():
        numpyro.sample("y", distribution(jg.iid(3)), obs=np.ones(3))
        numpyro.sample("a", dist.Normal(5.0, 1e-4).expand([20]).to_event(1))

    def first_draws(params):
        """In prior sds. One step of the walk goes about a tenth of one."""
        state = kernel.init(jax.random.split(KEY, 4), 0, params)
        return (step(state).z["a"] - 5) / 1e-4

    kernel = DeterminantFree(model, move="random_walk")
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    assert 0.2 < first_draws(None).std(axis=0, ddof=1).mean() < 0.4
    assert first_draws({"a": np.full((4, 20), 5.0)}).std() < 0.12


@pytest.mark.slow
def test_a_latent_field_in_any_units():
    y = Y - 1100

    def model(unit):
        sigma = numpyro.sample("sigma", dist.LogNormal(jnp.log(unit), 1))
        x = numpyro.sample("x", distribution(jg.matern(GRID, 4.0, sigma, mean=50 * unit)))
        numpyro.sample("y", dist.Normal(x, NOISE * unit).to_event(1), obs=(y + 50) * unit)

    values, vectors = np.linalg.eigh(matern_precision(SHAPE, 4.0, 1.0))
    nodes = np.linspace(-2, 2, 1001)
    sds = np.sqrt(np.exp(2 * nodes[:, None]) / values + NOISE**2)
    exact = moments(stats.norm.logpdf(y @ vectors, 0, sds).sum(1) - nodes**2 / 2, nodes)
    sample = runner(model, 1000, 300)
    for unit in (1e-4, 1e5):
        assert_follows(sample(0, unit)["sigma"] - np.log(unit), *exact)
