"""The intrinsic CAR, its scaling, and BYM2."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg
from jaxgmrf.fields import laplacians
from tests import reference

KEY = jax.random.key(0)


def archipelago(mainland):
    """A mainland, five pairs and two islands."""
    pairs = mainland + np.arange(10).reshape(5, 2)
    return jg.Graph.from_edges(np.vstack([reference.map_edges(mainland), pairs]), mainland + 12)


def dense_covariance(graph, scaled):
    W = graph.adjacency.toarray()
    covariance = np.linalg.pinv(np.diag(W.sum(axis=1) + ~W.any(axis=1)) - W, 1e-10, hermitian=True)
    logs = np.bincount(graph.components, np.log(np.diag(covariance))) / np.bincount(
        graph.components
    )
    return covariance / np.exp(scaled * logs)[graph.components], np.exp(logs)


def test_a_cycle():
    field = jg.icar(jg.Graph.from_edges([[0, 1], [1, 2], [2, 3], [3, 0]]))
    assert_allclose(field.sample(KEY, 5).sum(axis=1), 0, atol=1e-12)
    assert_allclose(field.variances(), 5 / 16)


def test_two_paths_and_an_island():
    graph = jg.Graph.from_edges([[0, 1], [1, 2], [3, 4]], 6)
    draws = jg.icar(graph).sample(KEY, 5)
    assert_allclose([draws[:, :3].sum(axis=1), draws[:, 3:5].sum(axis=1)], 0, atol=1e-12)
    assert_allclose(jg.icar(graph).variances(), [5 / 9, 2 / 9, 5 / 9, 1 / 4, 1 / 4, 1])
    assert_allclose(jg.scaling_factors(graph), [0.409337, 0.25, 1], atol=1e-6)


def test_islands_alone_are_white_noise():
    graph, x = jg.Graph(np.zeros((3, 3))), np.array([0.5, -1, 2])
    for field in (jg.icar(graph), jg.car(graph, 0.5), jg.bym2(graph, 0.5)):
        assert_allclose(field.log_prob(x), stats.norm.logpdf(x).sum())


@pytest.mark.parametrize(("mainland", "scaled"), [(30, True), (1100, False)])
@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_density_draws_and_solves(mainland, scaled):
    graph = archipelago(mainland)
    covariance, factors = dense_covariance(graph, scaled)
    assert_allclose(jg.scaling_factors(graph), factors)
    field, covariance = jg.icar(graph, 4.0, scaled=scaled), covariance / 4
    draws = field.sample(KEY, 100)
    reference.assert_has_covariance(draws, covariance)
    expected = stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(draws[0])
    assert_allclose(field.log_prob(draws[0]), expected)
    b = np.random.default_rng(0).normal(size=(graph.size, 4)) + 5
    assert reference.relative_error(jg.solve(field.precision, b).value, covariance @ b) < 1e-6
    found = jg.inverse_diagonal(field.precision, KEY)
    reference.assert_errors_hold(found.value, found.stderr, np.diag(covariance))
    probed = jg.logdet(field.precision, KEY, method="iterative")
    assert abs(probed.value - jg.logdet(field.precision).value) < 4 * probed.stderr < 10


@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_graphs_too_wide_for_an_exact_factor(monkeypatch):
    monkeypatch.setattr(laplacians, "_MAX_BAND", 0)
    graph = archipelago(1101)
    covariance, factors = dense_covariance(graph, False)
    assert_allclose(jg.scaling_factors(graph)[0], factors[0], rtol=0.05)
    result = jg.logdet(jg.icar(graph).precision)
    exact = -np.log(np.linalg.eigvalsh(covariance)[6:]).sum()
    assert 0 < abs(result.value - exact) < 4 * result.stderr + result.truncation < 5


@pytest.mark.parametrize(
    ("mainland", "slack"), [(30, 1e-6), pytest.param(1100, 1.0, marks=pytest.mark.slow)]
)
@pytest.mark.usefixtures("matrix_free")
@pytest.mark.slow
def test_bym2(mainland, slack):
    graph = archipelago(mainland)
    spatial = dense_covariance(graph, True)[0]

    def covariance(p):
        return p[1] ** 2 * (p[0] * spatial + (1 - p[0]) * jnp.eye(graph.size))

    p = jnp.array([0.7, 1.5])
    draws = jg.bym2(graph, *p).sample(KEY, 100)
    reference.assert_has_covariance(draws, covariance(p))
    found = jax.jit(jax.value_and_grad(lambda p, x: jg.bym2(graph, *p).log_prob(x), (0, 1)))
    expected = jax.value_and_grad(
        lambda p, x: reference.gaussian_log_density(x, covariance(p)), (0, 1)
    )
    (value, slopes), (exact, exact_slopes) = found(p, draws[0]), expected(p, draws[0])
    stderr = jg.logdet(jg.bym2(graph, *p).precision).stderr / 2
    assert abs(value - exact) < min(slack, 3.5 * stderr + 1e-6)
    assert_allclose(slopes[0], exact_slopes[0], atol=2 * slack)
    assert_allclose(slopes[1], exact_slopes[1], atol=1e-6)
    white = stats.norm(scale=1.5).logpdf(draws[0]).sum()
    assert abs(found(jnp.array([0.0, 1.5]), draws[0])[0] - white) < slack


def test_the_limits_of_bym2():
    graph = jg.Graph.from_edges([[0, 1], [1, 2]])
    assert_allclose(
        jg.bym2(graph, 1.0, 2.0).variances(), 4 * np.array([5, 2, 5]) / 9 / 0.409337, 1e-5
    )
    with pytest.raises(ValueError, match="between 0 and 1"):
        jg.bym2(graph, 1.5)


def test_published_scaling_factors(data):
    germany = jg.read_graph(data / "graphs" / "germany.graph")
    scotland = jg.read_graph(data / "scotland_lip" / "scotland_edges.csv")
    new_york = jg.read_graph(data / "nyc_tracts" / "edges.csv")
    assert_allclose(jg.scaling_factors(germany), [0.561134], atol=1e-6)
    assert_allclose(jg.scaling_factors(scotland), [0.4853], atol=5e-5)
    assert_allclose(jg.scaling_factors(new_york), [0.713677], atol=1e-6)
