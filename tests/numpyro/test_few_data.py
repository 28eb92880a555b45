"""A site with few data on a large field, which the chain solves in the space of its data."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf._status import Status
from jaxgmrf.numpyro import DeterminantFree, distribution
from jaxgmrf.numpyro.stations import Stations, has_few_data
from jaxgmrf.problem.marginal import Latent
from tests import reference as ref
from tests.numpyro.chains import KEY, assert_follows, chain, moments

random = np.random.default_rng(0)
GRID, POINTS = jg.Grid((36, 30)), random.uniform(0, 29, (45, 2))
A = GRID.projector(np.vstack([POINTS, POINTS[:5]]))  # some stations are read twice


def signal(length):
    rows = ref.dense(A)
    return rows @ np.linalg.solve(ref.matern_precision(GRID.shape, length, 1.0), rows.T)


def stations(length, sd):
    return Stations.of(Latent(jg.matern(GRID, length, 1.0).precision, A, jnp.asarray(sd)))


@jax.jit
def solve(here, anchor, b):
    return here.solve(anchor.inverse(), b, 0.02)


@pytest.mark.parametrize("sd", [10.0, 0.3, 1e-3, 1e-6])
def test_a_solve_meets_its_error_far_from_the_anchor(sd):
    root = np.hstack(
        [np.linalg.cholesky(signal(6.0)[:45, :45])[np.arange(50) % 45], sd * np.eye(50)]
    )
    noise = random.normal(size=(95, 3)) * [1, 1e-5, 0]
    x, status = solve(stations(6.0, sd), stations(20.0, 5 * sd), root @ noise)
    exact = np.linalg.lstsq(root, root @ noise)[0]  # FᵀS⁻¹b, for S = FFᵀ
    assert status == 0
    assert (np.linalg.norm(root.T @ x - exact, axis=0) <= [0.02, 2e-5, 0]).all()


def test_a_solve_that_cannot_be_trusted_fails():
    b, sound = np.ones((50, 3)) + np.arange(50)[:, None], stations(6.0, 0.3)
    assert solve(stations(6.0, 1e-11), stations(6.0, 1e-11), b)[1] != 0
    assert solve(sound, sound, b * np.nan)[1] == Status.NOT_FINITE
    indefinite = Stations(sound.basis, sound.variances.at[-1].multiply(-1), sound.sd)
    assert solve(indefinite, sound, b)[1] == Status.NOT_POSITIVE_DEFINITE


@pytest.mark.parametrize(
    "precision",
    [
        lambda: jg.matern(jg.Grid((36, 30), boundary="periodic"), 5.0, 2.0).precision,
        lambda: jg.spectral(random.uniform(1, 9, (4, 270)), ("dst", "dct")),
        lambda: 3 * jg.identity(1080),
    ],
)
def test_the_covariance_in_any_basis(precision):
    Q, sd, rows = precision(), random.uniform(0.1, 1, 50), ref.dense(A)
    marginal = Latent(Q, A, jnp.asarray(sd))
    S = rows @ np.linalg.solve(ref.dense(Q), rows.T) + np.diag(sd**2)

    @jax.jit
    def answers(marginal):
        found = Stations.of(marginal)
        return found.form(jnp.eye(50)), found.simulate(KEY, 400)

    assert has_few_data(marginal)
    form, draws = answers(marginal)
    assert_allclose(form, S, atol=1e-10)
    ref.assert_has_covariance(draws.T, S)


@pytest.mark.cpu
def test_other_models_keep_their_form():
    Q, sd = jg.matern(GRID, 5.0, 1.0).precision, jnp.asarray(0.3)
    in_slabs = jg.matern(jg.Grid(GRID.shape, devices=jax.devices()[:2]), 5.0, 1.0).precision
    assert not has_few_data(Latent(in_slabs, A, sd))
    assert not has_few_data(Latent(Q, A, sd, "cholesky"))
    assert not has_few_data(Latent(Q, jg.identity(1080), sd))
    assert not has_few_data(Latent(Q + jg.diagonal(np.linspace(1, 2, 1080)), A, sd))


X, SEEN = np.c_[np.ones(50), np.arange(50) % 45], np.arange(50) % 9 != 7
Y = np.linalg.cholesky(signal(6.0) + 0.09 * np.eye(50)) @ random.normal(size=50) + X @ [40, 1]


def model():
    length, sd = (numpyro.sample(n, dist.LogNormal(c, 0.5)) for n, c in (("range", 2), ("sd", -1)))
    data = jg.LinearGaussian(jg.matern(GRID, length, 1.0), A, sd, covariates=X)
    numpyro.sample("y", distribution(data), obs=np.where(SEEN, Y, np.nan))


def assert_exact(samples):
    lengths, sds = np.ix_(np.linspace(0.5, 3.5, 25), np.linspace(-3, 0.5, 36))
    density = np.array(
        [
            [
                ref.gaussian_log_density(Y[SEEN], C + np.exp(2 * sd) * np.eye(len(C)), X[SEEN])
                for sd in sds.ravel()
            ]
            for C in (signal(np.exp(length))[SEEN][:, SEEN] for length in lengths.ravel())
        ]
    )
    density -= 2 * ((lengths - 2) ** 2 + (sds + 1) ** 2)
    for name, nodes in (("range", lengths), ("sd", sds)):
        assert_follows(np.log(samples[name]), *moments(density, nodes))


@pytest.mark.slow
def test_the_posterior_with_gaps_and_covariates_is_exact():
    mcmc = chain(model, draws=700, warmup=100, num_chains=2, chain_method="vectorized")
    mcmc.run(KEY)
    assert mcmc.last_state.anchors["y"].solutions.shape == (2, 50, 3)
    assert not mcmc.last_state.failures.any()
    assert_exact(mcmc.get_samples(True))


@pytest.mark.slow
def test_a_stored_chain_keeps_the_form_that_it_had(monkeypatch):
    kernel = DeterminantFree(model)
    with monkeypatch.context() as earlier:
        earlier.setattr("jaxgmrf.numpyro.stations._MOST_DATA", 0)
        stored = pickle.dumps(kernel.init(KEY, 10))
    for state in (pickle.loads(stored), pickle.loads(pickle.dumps(kernel.init(KEY, 10)))):
        after = jax.eval_shape(lambda s: kernel.sample(s, (), {}), state)
        assert jax.tree.structure(after) == jax.tree.structure(state)
        assert all(jax.tree.leaves(jax.tree.map(lambda a, b: a.shape == b.shape, after, state)))
