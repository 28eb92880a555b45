"""`method="cholesky"` is exact for every kind of field and model. See also test_routes.py."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution
from tests import reference as ref

KEY, EXACT = jax.random.key(0), {"method": "cholesky"}
random = np.random.default_rng(0)
SHAPE, N = (9, 8), 72
L, SLOPE, B = ref.laplacian(SHAPE), random.uniform(0.2, 1, N), random.normal(size=N)


@pytest.mark.usefixtures("either_plan")
def test_an_intrinsic_field_with_islands():
    graph = jg.Graph.from_edges(np.vstack([ref.map_edges(80), [[80, 81], [81, 82]]]), 85)
    W = graph.adjacency.toarray()
    matrix = 2 * (np.diag(np.maximum(W.sum(axis=1), 1)) - W)
    Q, covariance = jg.icar(graph, 2.0).precision, np.linalg.pinv(matrix, hermitian=True)
    assert_allclose(jg.logdet(Q, **EXACT).value, np.log(np.linalg.eigvalsh(matrix)[2:]).sum())
    assert_allclose(jg.inverse_diagonal(Q, **EXACT).value, covariance.diagonal())
    ref.assert_has_covariance(jg.draw(Q, KEY, 400, **EXACT).value.T, covariance)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.slow
def test_a_posterior_whose_data_have_decided_a_flat_direction(traced):
    D, ones = np.diff(np.eye(12), 2, axis=0), np.ones((1, 12))
    prior = jg.GMRF(sp.csr_array(D.T @ D), null_space=np.vander(np.arange(12), 2)).constrain(ones)
    Q = jg.LinearGaussian(prior, None, 1.0).condition(B[:12]).precision

    def logdet(Q):
        return jg.logdet(Q, **EXACT).value

    exact = ref.on_subspace(D.T @ D + np.eye(12), ones)[1]
    assert_allclose((jax.jit(logdet) if traced else logdet)(Q), exact)


GRID, POINTS = jg.Grid((36, 30)), random.uniform(0, 29, (300, 2))
GROUPS, Y = random.integers(5, size=300), np.sin(POINTS / 4).sum(axis=1) + random.normal(size=300)
X, PATH = np.c_[np.ones(300), POINTS[:, 0]], ref.laplacian((5,)).toarray()


@pytest.mark.slow
def test_a_large_sum_of_fields_with_constraints_and_covariates_needs_no_key():
    fields = {"field": jg.matern(GRID, 7.0, 1.0), "walk": jg.random_walk(5).constrain(np.ones(5))}
    designs = {"field": GRID.projector(POINTS), "walk": jg.indicators(GROUPS)}
    model = jg.LinearGaussian(fields, designs, 0.5, X, **EXACT)
    model = dataclasses.replace(pickle.loads(pickle.dumps(model)), noise_sd=0.3)
    joint = scipy.linalg.block_diag(
        np.linalg.inv(ref.matern_precision(GRID.shape, 7.0, 1.0)), np.linalg.pinv(PATH)
    )
    A = np.hstack([*map(ref.dense, designs.values())])
    S = A @ joint @ A.T + 0.09 * np.eye(300)
    found = model.log_likelihood(Y)
    assert found.stderr == 0
    assert_allclose(found.value, ref.gaussian_log_density(Y, S, X), 1e-9)

    new = {"field": GRID.projector(POINTS[:, ::-1]), "walk": jg.indicators(GROUPS[::-1])}
    # An average over the whole grid is too wide for the selected inverse.
    for given, rows, covariates in (
        (new, np.hstack([*map(ref.dense, new.values())]), X),
        (
            {"field": np.full((1, 1080), 1 / 1080), "walk": 0},
            np.pad([[1 / 1080] * 1080], [(0, 0), (0, 5)]),
            X[:1],
        ),
    ):
        found = model.predict(Y, given, covariates=covariates)
        prior = np.sum(rows @ joint * rows, axis=1)
        expected = ref.kriging(S, rows @ joint @ A.T, prior, Y, X, covariates)
        assert_allclose([found.mean, found.sd], expected, 1e-6)


@pytest.mark.slow
def test_a_covariance_is_factorised_too():
    points = random.uniform(0, 1, (1050, 2))
    y, C = np.sin(9 * points[:, 0]), np.asarray(ref.wendland_covariance(points, 0.08, 1.0))
    model, S = (
        jg.LinearGaussian(jg.wendland(points, 0.08), None, 0.4, **EXACT),
        C + 0.16 * np.eye(1050),
    )
    assert_allclose(model.log_prob(y), ref.gaussian_log_density(y, S), 1e-9)
    found = model.predict(y, sp.eye_array(1050, format="csr")[:6])
    assert_allclose([found.mean, found.sd], ref.kriging(S, C[:6], np.ones(6), y), 1e-6)


@pytest.mark.slow
def test_a_laplace_fit_on_a_large_map_is_exact():
    graph = jg.Graph.from_edges(ref.map_edges(1050))
    W = graph.adjacency.toarray()
    D = np.diag(W.sum(axis=1))
    x = np.linalg.solve(np.linalg.cholesky(D - 0.9 * W).T, random.normal(size=1050))
    y = random.poisson(20 * np.exp(x))

    def build(p):
        return jg.LatentGaussian(jg.car(graph, *p), None, jg.poisson(20.0), **EXACT)

    def exact(p):
        Q, mode = p[1] * (D - p[0] * W), x.copy()
        for _ in range(7):
            H = Q + np.diag(20 * np.exp(mode))
            mode += scipy.linalg.solve(H, y - 20 * np.exp(mode) - Q @ mode, assume_a="pos")
        volumes = np.linalg.slogdet(Q)[1] - np.linalg.slogdet(H)[1]
        return (
            scipy.stats.poisson.logpmf(y, 20 * np.exp(mode)).sum() + (volumes - mode @ Q @ mode) / 2
        )

    fit = jg.fit(build, y, np.array([0.8, 2.0]), progress=False)
    assert fit.converged and fit.probe_error == 0
    p, found = np.asarray(fit.params), fit.log_likelihood()
    assert found.stderr == 0 and abs(found.value - exact(p)) < 1e-5
    for step in 0.01 * np.diag(fit.stderr):
        assert abs(exact(p + step) - found.value) < 0.01 * 0.1


@pytest.mark.slow
def test_the_determinant_free_chain():
    K = ref.shifted(ref.shuffled(L), 0.2)
    Q, (values, vectors) = jg.as_operator(K), np.linalg.eigh(K.toarray())

    def model():
        field = jg.GMRF(Q * jnp.exp(numpyro.sample("t", dist.Normal())))
        numpyro.sample("y", distribution(jg.LinearGaussian(field, None, 0.3, **EXACT)), obs=B)

    kernel = DeterminantFree(model)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=1000, progress_bar=False)
    mcmc.run(KEY)
    nodes, draws = np.linspace(-4, 4, 801), np.asarray(mcmc.get_samples()["t"])
    total = np.exp(-nodes[:, None]) / values + 0.09
    weights = jax.nn.softmax(
        -(np.sum(np.log(total) + (B @ vectors) ** 2 / total, 1) + nodes**2) / 2
    )
    error = draws.std() / effective_sample_size(draws[None]) ** 0.5
    assert abs(draws.mean() - weights @ nodes) < 4 * error < 0.05


@pytest.mark.slow
def test_a_small_model_can_be_made_to_iterate():
    field = jg.GMRF(jg.gram(ref.shifted(L, 0.5)))
    model = jg.LinearGaussian(field, None, 0.3, method="iterative")
    found, exact = (
        model.log_likelihood(B, KEY),
        dataclasses.replace(model, method="auto").log_prob(B),
    )
    assert found.stderr > 0
    ref.assert_within_error(found, exact)
    with pytest.raises(ValueError, match="method must be one of"):
        jg.LinearGaussian(field, None, 0.3, method="exact")


@pytest.mark.usefixtures("either_plan")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(platform):
    def work(t):
        Q = jg.as_operator(L.astype("float32")) + jg.diagonal(t * SLOPE.astype("float32"))
        return jg.logdet(Q, **EXACT).value + jg.draw(Q, KEY, **EXACT).value.sum()

    traced = jax.jit(jax.grad(work)).trace(np.float32(1))
    assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()
