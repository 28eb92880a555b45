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
from numpyro.infer import init_to_value

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution
from tests.numpyro.chains import KEY, assert_follows, chain, moments, run
from tests.reference import clouds, laplacian, shifted, shuffled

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


@pytest.mark.parametrize("method", ["sequential", "vectorized", "parallel"])
@pytest.mark.slow
def test_chains_of_each_kind(method):
    mcmc = run(scaled_fields, Y, draws=400, warmup=100, num_chains=2, chain_method=method)
    samples = mcmc.get_samples(True)
    assert samples["precision"].shape == (2, 400)
    assert not np.allclose(*samples["precision"])
    assert_follows(samples["precision"], conjugate(Y).mean, conjugate(Y).variance ** 0.5)
    # Half a period would only flip a parameter that the auxiliary variables do not touch.
    assert_follows(samples["bystander"], 5.0, 0.1)
    assert effective_sample_size(np.asarray(samples["bystander"] - 5) ** 2) > 0.3 * 800


@pytest.mark.slow
def test_summary_arviz_progress_and_resuming(capsys, bar):
    mcmc = run(scaled_fields, Y, draws=150, warmup=50, progress_bar=True)
    mcmc.print_summary()
    printed = capsys.readouterr()
    assert "acc. prob" in printed.err
    assert "precision" in printed.out
    assert "Number of divergences: 0" in printed.out
    converted = arviz.from_numpyro(mcmc)
    assert set(converted.posterior.data_vars) == {"precision", "sigma", "bystander"}
    assert max(leaf.size for leaf in jax.tree.leaves(mcmc._states)) == 150

    copy = pickle.loads(pickle.dumps(mcmc))
    for each in (mcmc, copy):
        each.post_warmup_state = each.last_state
        each.run(each.post_warmup_state.rng_key, Y)
    assert_allclose(copy.get_samples()["precision"], mcmc.get_samples()["precision"])
    assert copy.last_state.i == 350


@pytest.mark.slow
def test_new_data_are_used_without_recompiling_the_chain(compilations, bar):
    mcmc = run(scaled_fields, Y, draws=400, warmup=50, jit_model_args=True, progress_bar=True)
    with compilations() as found:
        mcmc.run(KEY, 3 * Y)
    assert not found
    posterior = conjugate(3 * Y)
    assert_follows(mcmc.get_samples()["precision"], posterior.mean, posterior.variance**0.5)


FIELDS = (
    *("energy", "potential_energy", "num_steps", "accept_prob", "mean_accept_prob", "i"),
    *("r", "trajectory_length", "z.precision", "adapt_state.step_size"),
    *("adapt_state.inverse_mass_matrix", "adapt_state.mass_matrix_sqrt"),
)


@pytest.mark.parametrize("move", ["hmc", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_extra_fields_of_nuts(move):
    mcmc = chain(scaled_fields, kernel={"move": move})
    mcmc.run(KEY, Y, extra_fields=FIELDS)
    fields = mcmc.get_extra_fields()
    assert set(FIELDS) <= set(fields)
    # The kinetic energy of two parameters is a unit exponential.
    assert_follows(fields["energy"] - fields["potential_energy"], 1, 1)
    assert_allclose(np.exp(fields["z.precision"]), mcmc.get_samples()["precision"])
    inverse, root = (fields[name][-1] for name in FIELDS[-2:])
    assert_allclose(inverse @ root @ root.T, np.eye(2), atol=1e-10)
    assert_allclose(inverse[0, 0], 0.1**2, rtol=0.1)  # the bystander's variance


@pytest.mark.slow
def test_a_run_starts_from_the_last_draw_of_another(bar):
    mcmc = run(scaled_fields, Y, draws=20, warmup=30, progress_bar=True)
    last = mcmc.last_state.z
    assert dict(mcmc.sampler.init(KEY, 10, last, (Y,)).z) == dict(last)
    mcmc.run(jax.random.key(1), Y, init_params=last)
    posterior = conjugate(Y)
    assert abs(mcmc.get_samples()["precision"].mean() - posterior.mean) < posterior.variance**0.5


@pytest.mark.slow
def test_a_state_stored_without_the_later_fields_resumes_in_every_chain():
    def model():
        numpyro.sample(
            "y", distribution(jg.iid(3, numpyro.sample("a", dist.LogNormal()))), obs=Y[0, :3]
        )

    kernel = DeterminantFree(model)
    state = kernel.init(jax.random.split(KEY), 10)
    stored = state._replace(adapt_state=type(state.adapt_state)(*state.adapt_state[:6]))
    opened = type(state)(*stored[:15])
    after = jax.eval_shape(lambda s: kernel.sample(s, (), {}), opened)
    assert jax.tree.map(jnp.shape, after) == jax.tree.map(jnp.shape, opened)


@pytest.mark.slow
def test_a_param_keeps_its_random_start():
    def model():
        centre = numpyro.param("centre", lambda key: 10 * jax.random.normal(key))
        numpyro.deterministic("kept", centre)
        numpyro.sample("a", dist.Normal(centre, 1))
        numpyro.sample("y", distribution(jg.iid(3)), obs=np.ones(3))

    samples = run(model).get_samples()
    assert np.ptp(samples["kept"]) == 0
    assert_follows(samples["a"], samples["kept"][0], 1)


def scale_posterior(variances, noise, coefficients):
    """The mean and sd of log sigma under N(0, 1), for independent data."""
    nodes = np.linspace(-3, 3, 3001)
    total = np.exp(2 * nodes[:, None]) * variances + noise
    return moments(-0.5 * (np.sum(np.log(total) + coefficients**2 / total, 1) + nodes**2), nodes)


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
        data = distribution(jg.LinearGaussian(field(sigma), A, 0.5, method="iterative"))
        numpyro.sample("y", data, obs=vectors @ coefficients)

    samples = run(model, draws=450, warmup=50).get_samples()["log_sigma"]
    assert_follows(samples, *scale_posterior(variances, 0.25, coefficients))
    assert effective_sample_size(np.asarray(samples)[None]) > 0.4 * 450


@pytest.mark.parametrize(
    "move", ["hmc", *(pytest.param(m, marks=pytest.mark.slow) for m in ("nuts", "random_walk"))]
)
@pytest.mark.slow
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


@pytest.mark.parametrize("bar", [False, True])
@pytest.mark.slow
def test_with_the_persistent_cache_a_run_has_no_callback_and_still_warns(monkeypatch, bar):
    def model():
        field = jg.GMRF(jg.diagonal(jnp.array([numpyro.sample("shift", dist.Normal(0, 1)), 1.0])))
        numpyro.sample("y", distribution(field), obs=np.ones(2))

    for module in ("kernel", "reporting"):
        monkeypatch.setattr(f"jaxgmrf.numpyro.{module}.is_cached", lambda: True)
    monkeypatch.delattr(jax.debug, "callback")
    kernel = DeterminantFree(model, init_strategy=init_to_value(values={"shift": 1.0}))
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=50, num_samples=300, progress_bar=bar)
    with pytest.warns(RuntimeWarning, match="cut off part of the posterior") as caught:
        mcmc.run(KEY)
    assert sum("cut off" in str(warning.message) for warning in caught) == 1


@pytest.mark.slow
def test_the_step_has_no_host_callback():
    kernel = DeterminantFree(scaled_fields)
    state = kernel.init(KEY, 10, None, (Y,))
    assert "callback" not in str(jax.make_jaxpr(lambda s: kernel.sample(s, (Y,), {}))(state))


@pytest.mark.usefixtures("matrix_free")
@pytest.mark.slow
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
