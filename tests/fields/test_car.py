import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg
from tests import reference

KEY = jax.random.key(0)


def dense_car(graph, rho, precision):
    W = graph.adjacency.toarray()
    return precision * (np.diag(np.where(W.any(axis=1), W.sum(axis=1), 1)) - rho * W)


@pytest.mark.parametrize("rho", [-0.7, 0.0, 0.95])
def test_a_small_weighted_graph_with_islands_is_exact(rho):
    edges = [[0, 1], [1, 2], [2, 0], [3, 4]]
    graph = jg.Graph.from_edges(edges, 7, weights=[0.2, 1, 3, 0.1])
    x, covariance = np.arange(7.0), np.linalg.inv(dense_car(graph, rho, 2.5))
    field = jg.car(graph, rho, 2.5, mean=1.0)
    assert_allclose(field.log_prob(x), stats.multivariate_normal(np.ones(7), covariance).logpdf(x))
    assert_allclose(field.variances(), np.diag(covariance))


def test_every_form_of_one_graph_gives_the_same_density():
    edges = np.array([[0, 1], [1, 2], [2, 3], [1, 3]])
    both = np.vstack([edges, edges[:, ::-1]])
    rows, columns = np.vstack([both, both[:2], [[0, 3]]]).T
    untidy = sp.coo_array((np.r_[np.ones(10), 0], (rows, columns)), (4, 4))
    tidy = sp.csr_array((np.ones(8), both.T))
    graphs = [
        *map(jg.Graph, (tidy, untidy, tidy.toarray())),
        *map(jg.Graph.from_edges, (edges, both)),
    ]
    x = np.array([0.3, -1, 2, 0.5])
    covariance = np.linalg.inv(np.diag([1, 3, 2, 2]) - 0.8 * tidy.toarray())
    expected = stats.multivariate_normal(cov=covariance).logpdf(x)
    assert_allclose([jg.car(graph, 0.8).log_prob(x) for graph in graphs], expected)


@pytest.mark.usefixtures("matrix_free")
@pytest.mark.slow
def test_a_large_graph_matches_dense_algebra_for_any_rho(compilations):
    graph = jg.Graph.from_edges(np.vstack([reference.map_edges(1200), [[1200, 1201]]]), 1205)
    degrees = np.diag(dense_car(graph, 0, 1))
    normalised = graph.adjacency.toarray() / np.sqrt(np.outer(degrees, degrees))
    spectrum, vectors = np.linalg.eigh(normalised)
    colours = jg.Probing(64).colours(graph.adjacency + sp.identity(1205))
    mixed = (colours[:, None] == colours) & ~np.eye(1205, dtype=bool)

    @jax.jit
    def study(rho):
        def value(rho):
            return jg.logdet(jg.car(graph, rho, 3.0).precision).value

        return (
            jg.logdet(jg.car(graph, rho, 3.0).precision),
            jax.grad(value)(rho),
            jax.hessian(value)(rho),
        )

    study(0.5)
    with compilations() as compiled:
        found = {rho: jax.tree.map(np.asarray, study(rho)) for rho in (-0.9, 0.3, 0.9, 0.99999)}
    assert not compiled
    for rho, (result, slope, curvature) in found.items():
        exact = np.log(3 * degrees * (1 - rho * spectrum)).sum()
        assert abs(result.value - exact) < 4 * result.stderr + result.truncation
        # The probes' variance is that of the entries within a colour, less the exact unit modes.
        logs = np.where(spectrum < 1 - 1e-9, np.log1p(-rho * spectrum), 0)
        sd = np.linalg.norm((vectors * logs @ vectors.T)[mixed])
        # It is estimated from 32 pairs, and so to an eighth.
        assert abs(result.stderr / sd - 1) < 3.5 / 8 and result.truncation < sd
        assert_allclose(slope, -np.sum(spectrum / (1 - rho * spectrum)), rtol=0.02)
        assert_allclose(curvature, -np.sum((spectrum / (1 - rho * spectrum)) ** 2), rtol=0.05)
    assert np.isnan(study(1.2)[0].value) and np.isnan(study(1.2)[1])

    for rho in (0.99, -0.9):
        draws = jg.car(graph, rho, 3.0).sample(KEY, 100)
        reference.assert_has_covariance(draws, np.linalg.inv(dense_car(graph, rho, 3.0)))

    gradient = jax.grad(jg.car(graph, 0.9, 3.0).log_prob)(draws[0])
    assert_allclose(gradient, -dense_car(graph, 0.9, 3.0) @ draws[0], atol=1e-10)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_the_torus():
    graph = jg.Graph(4 * sp.identity(300**2) - reference.laplacian((300, 300), "periodic"))
    result = jg.logdet(jg.car(graph, 0.9).precision, KEY)
    assert abs(result.value - 111_954.185) < 3 * result.stderr + result.truncation < 3


@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_fit_finds_rho_with_no_key():
    graph = jg.Graph.from_edges(reference.map_edges(1200))
    x = np.linalg.solve(
        np.linalg.cholesky(dense_car(graph, 0.9, 2.0)).T, np.random.default_rng(0).normal(size=1200)
    )
    fit = jg.fit(
        lambda p: jg.car(graph, jnp.tanh(p[0]), jnp.exp(p[1])), x, np.zeros(2), progress=False
    )
    assert np.all(np.abs(fit.params - np.array([np.arctanh(0.9), np.log(2)])) < 3 * fit.stderr)


def test_bad_input_is_named():
    graph = jg.Graph.from_edges([[0, 1], [1, 2]])
    with pytest.raises(ValueError, match="icar"):
        jg.car(graph, 1.0)
    with pytest.raises(ValueError, match="precision must be positive"):
        jg.car(graph, 0.5, -1)
    with pytest.raises(TypeError, match=r"jg\.Graph"):
        jg.car(graph.adjacency, 0.5)
