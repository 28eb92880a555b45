import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, init_to_value

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution
from tests.reference import clouds, laplacian, matern_precision, shifted, shuffled

KEY = jax.random.key(0)
GRID = jg.Grid((10, 10))
UNIT = jg.matern(GRID, 4.0, 1.0)
Y = np.asarray(2 * UNIT.sample(KEY, 3))


def scaled_fields(y):
    """Two Gaussian sites, one of them under a plate, among ordinary ones."""
    precision = numpyro.sample("precision", dist.Gamma(2.0, 1.0))
    numpyro.deterministic("sigma", precision**-0.5)
    field = distribution(jg.GMRF(precision * UNIT.precision))
    numpyro.sample("first", field, obs=y[0])
    with numpyro.plate("replicates", 2):
        numpyro.sample("others", field, obs=y[1:])
    numpyro.sample("bystander", dist.Normal(5.0, 0.1))


def conjugate(y):
    return dist.Gamma(2 + y.size / 2, 1 + np.sum(y.T * (UNIT.precision @ y.T)) / 2)


def assert_follows(samples, mean, sd):
    """Both moments, within four Monte Carlo errors that are themselves small."""
    white = (np.atleast_2d(samples) - mean) / sd
    for values in (white, white**2 - 1):
        error = values.std() / np.sqrt(effective_sample_size(np.asarray(values)))
        assert abs(values.mean()) < 4 * error < 0.5


def run(model, *args, draws=1000, kernel=None, warmup=200, **options):
    options = {"num_warmup": warmup, "num_samples": draws, "progress_bar": False, **options}
    mcmc = MCMC(DeterminantFree(model, **(kernel or {})), **options)
    mcmc.run(KEY, *args)
    return mcmc


@pytest.mark.parametrize("method", ["sequential", "vectorized", "parallel"])
@pytest.mark.slow
def test_chains_of_each_kind(method):
    samples = run(scaled_fields, Y, num_chains=2, chain_method=method).get_samples(True)
    assert samples["precision"].shape == (2, 1000)
    assert not np.allclose(*samples["precision"])
    assert_follows(samples["precision"], conjugate(Y).mean, conjugate(Y).variance ** 0.5)
    # Half a period would only flip a parameter that the auxiliary variables do not touch.
    assert_follows(samples["bystander"], 5.0, 0.1)
    assert effective_sample_size(np.asarray(samples["bystander"] - 5) ** 2) > 600


@pytest.fixture
def bar(monkeypatch):
    """NumPyro hides its progress bar in CI, and without it compiles its own loop on each run."""
    for name in ("CI", "PYTEST_XDIST_WORKER"):
        monkeypatch.delenv(name, raising=False)


def test_summary_arviz_progress_and_resuming(capsys, bar):
    mcmc = run(scaled_fields, Y, progress_bar=True)
    mcmc.print_summary()
    printed = capsys.readouterr()
    assert "acc. prob" in printed.err
    assert "precision" in printed.out
    assert "Number of divergences: 0" in printed.out
    converted = arviz.from_numpyro(mcmc)
    assert set(converted.posterior.data_vars) == {"precision", "sigma", "bystander"}
    assert max(leaf.size for leaf in jax.tree.leaves(mcmc._states)) == 1000

    copy = pickle.loads(pickle.dumps(mcmc))
    for chain in (mcmc, copy):
        chain.post_warmup_state = chain.last_state
        chain.run(chain.post_warmup_state.rng_key, Y)
    assert_allclose(copy.get_samples()["precision"], mcmc.get_samples()["precision"])
    assert copy.last_state.i == 2200


def test_new_data_are_used_without_recompiling_the_chain(compilations, bar):
    mcmc = run(scaled_fields, Y, jit_model_args=True, progress_bar=True)
    with compilations() as found:
        mcmc.run(KEY, 3 * Y)
    assert not found
    posterior = conjugate(3 * Y)
    assert_follows(mcmc.get_samples()["precision"], posterior.mean, posterior.variance**0.5)


def test_a_latent_field():
    y = Y[0] + 0.3 * np.random.default_rng(0).normal(size=100)

    def model():
        sigma = jnp.exp(numpyro.sample("log_sigma", dist.Normal(0, 1)))
        x = numpyro.sample("x", distribution(jg.matern(GRID, 4.0, sigma)))
        numpyro.sample("y", dist.Normal(x, 0.3).to_event(1), obs=y)

    values, vectors = np.linalg.eigh(matern_precision((10, 10), 4.0, 1.0))
    mean, sd = scale_posterior(1 / values, 0.09, vectors.T @ y)
    assert_follows(run(model, draws=2000, warmup=400).get_samples()["log_sigma"], mean, sd)


def scale_posterior(variances, noise, coefficients):
    """The mean and sd of log sigma under N(0, 1), for independent data."""
    nodes = np.linspace(-3, 3, 3001)
    total = np.exp(2 * nodes[:, None]) * variances + noise
    weights = jax.nn.softmax(-0.5 * (np.sum(np.log(total) + coefficients**2 / total, 1) + nodes**2))
    return weights @ nodes, np.sqrt(weights @ nodes**2 - (weights @ nodes) ** 2)


@pytest.mark.parametrize("way", ["multigrid", "rational", "covariance"])
@pytest.mark.slow
def test_the_iterative_path(way):
    shape, random = (40, 38), np.random.default_rng(1)
    K, seen = shifted(laplacian(shape), 0.2), np.flatnonzero(clouds(shape))
    K = K if way == "multigrid" else shuffled(K)
    operator, A = jg.as_operator(K), jg.Grid(K.shape[0]).projector(seen)
    assert len(seen) > 1000
    power, field = {
        "multigrid": (-2, lambda sigma: jg.GMRF(jg.gram(operator / sigma))),
        "rational": (-1, lambda sigma: jg.GMRF(operator / sigma**2)),
        "covariance": (1, lambda sigma: jg.GMRF.from_covariance(operator * sigma**2)),
    }[way]
    variances = np.linalg.matrix_power(K.toarray(), power)[seen][:, seen]
    variances, vectors = np.linalg.eigh(variances)
    coefficients = np.sqrt(2 * variances + 0.25) * random.normal(size=len(seen))

    def model():
        sigma = jnp.exp(numpyro.sample("log_sigma", dist.Normal(0, 1)))
        data = distribution(jg.LinearGaussian(field(sigma), A, 0.5))
        numpyro.sample("y", data, obs=vectors @ coefficients)

    samples = run(model, draws=600, warmup=60).get_samples()["log_sigma"]
    assert_follows(samples, *scale_posterior(variances, 0.25, coefficients))
    assert effective_sample_size(np.asarray(samples)[None]) > 0.4 * 600


@pytest.mark.parametrize("move", ["hmc", "nuts", "random_walk"])
def test_failed_solves_are_counted_and_reported(move):
    def model():
        shift = numpyro.sample("shift", dist.Normal(0, 1))
        field = jg.GMRF(jg.diagonal(jnp.array([shift, 1.0])))
        numpyro.sample("y", distribution(field), obs=np.ones(2))

    options = {"move": move, "init_strategy": init_to_value(values={"shift": 1.0})}
    with pytest.warns(RuntimeWarning, match="cut off part of the posterior.*not positive definite"):
        mcmc = run(model, draws=300, kernel=options)
        fields = jax.block_until_ready(mcmc.get_extra_fields())
        jax.effects_barrier()
    assert mcmc.last_state.failures == fields["solver_failed"].sum() > 0
    assert fields["diverging"][fields["solver_failed"]].all()


def test_the_step_has_no_host_callback():
    kernel = DeterminantFree(scaled_fields)
    state = kernel.init(KEY, 10, None, (Y,))
    assert "callback" not in str(jax.make_jaxpr(lambda s: kernel.sample(s, (Y,), {}))(state))


def test_models_that_it_cannot_sample_exactly_are_refused():
    Q = jg.as_operator(shifted(laplacian((34, 32)), 0.2))

    def masked():
        field = jg.GMRF(numpyro.sample("c", dist.LogNormal()) * Q)
        with numpyro.handlers.scale(scale=0.5):
            numpyro.sample("y", distribution(field), obs=np.ones(Q.shape[0]))

    with pytest.raises(NotImplementedError, match="cannot remove this determinant"):
        run(masked)
    with pytest.raises(ValueError, match="Use NUTS"):
        run(lambda: numpyro.sample("a", dist.Normal()))
    with pytest.raises(ValueError, match="NaN"):
        run(scaled_fields, Y * np.nan)
