"""Leroux's field, and separable products of intrinsic or constrained factors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import biject_to
from scipy import stats

import jaxgmrf as jg
from jaxgmrf.numpyro import distribution

STEPS = 4
#: Two paths, one of them with a shortcut, and an island.
EDGES = [(k, k + 1) for k in range(19) if k != 11] + [(0, 5)]
GRAPH = jg.Graph.from_edges(EDGES, 21)
W = GRAPH.adjacency.toarray()
LAPLACIAN = np.diag(W.sum(1)) - W
ICAR = LAPLACIAN + np.diag(W.sum(1) == 0)


def walk(order):
    differences = np.diff(np.eye(STEPS), order, axis=0)
    return differences.T @ differences


def ar1_given_its_sum():
    C = 0.6 ** abs(np.subtract.outer(*[np.arange(STEPS)] * 2))
    return C - np.outer(C.sum(0), C.sum(0)) / C.sum()


TIMES = {
    "iid": (lambda: jg.iid(STEPS), np.eye(STEPS)),
    "walk": (lambda: jg.random_walk(STEPS), np.linalg.pinv(walk(1))),
    "second order": (lambda: jg.random_walk(STEPS, order=2), np.linalg.pinv(walk(2))),
    "constrained": (lambda: jg.ar1(STEPS, 0.6).constrain(np.ones(STEPS)), ar1_given_its_sum()),
}
SPACES = {
    "iid": (lambda sigma: jg.iid(GRAPH.size, sigma), np.eye(GRAPH.size)),
    "icar": (lambda sigma: jg.icar(GRAPH, sigma**-2), np.linalg.pinv(ICAR)),
}
KNORR_HELD = [("iid", "iid"), ("walk", "iid"), ("iid", "icar"), ("walk", "icar")]
OTHERS = [("second order", "icar"), ("constrained", "icar")]


@pytest.mark.parametrize("rho", [0.0, 0.7])
def test_leroux_has_its_precision_and_determinant(rho):
    Q = (rho * LAPLACIAN + (1 - rho) * np.eye(GRAPH.size)) / 1.5**2
    field, x = jg.leroux(GRAPH, rho, 1.5), np.sin(np.arange(GRAPH.size))
    np.testing.assert_allclose(field.precision @ np.eye(GRAPH.size), Q, atol=1e-12)
    exact = stats.multivariate_normal(cov=np.linalg.inv(Q)).logpdf(x)
    for method in ("auto", "iterative"):
        assert field.log_prob(x, jax.random.key(0), method=method) == pytest.approx(exact)
    draws = field.sample(jax.random.key(1), 4000, method="iterative")
    np.testing.assert_allclose(draws.var(0), np.diag(np.linalg.inv(Q)), rtol=0.1)


def test_leroux_refuses_the_intrinsic_end():
    with pytest.raises(ValueError, match=r"use jg\.icar"):
        jg.leroux(GRAPH, 1.0)


@pytest.mark.parametrize("route", ["host", "traced", "iterative"])
@pytest.mark.parametrize(("time", "space"), KNORR_HELD + OTHERS)
def test_a_product_matches_dense_algebra(time, space, route):
    (in_time, T), (in_space, S) = TIMES[time], SPACES[space]
    C, random = 0.8**2 * np.kron(T, S), np.random.default_rng(0)
    seen = random.permutation(len(C))[:60]
    y, key = random.normal(size=len(seen)), jax.random.key(0)
    total = C[np.ix_(seen, seen)] + 0.25 * np.eye(len(seen))
    gain = np.linalg.solve(total, C[seen]).T
    A, method = jg.indicators(seen, len(C)), "iterative" if route == "iterative" else "cholesky"

    def answers(sigma):
        model = jg.LinearGaussian(jg.separable(in_time(), in_space(sigma)), A, 0.5, method=method)
        return model.log_likelihood(y, key, probes=128), model.predict(y, None, key, probes=512)

    value, found = (jax.jit(answers) if route == "traced" else answers)(0.8)
    exact = stats.multivariate_normal(cov=total).logpdf(y)
    assert abs(value.value - exact) < 4 * value.stderr + 1e-6 and value.stderr < 0.7
    np.testing.assert_allclose(found.mean, gain @ y, atol=1e-5)
    sd = np.sqrt(np.diag(C - gain @ C[seen]))
    np.testing.assert_allclose(found.sd, sd, rtol=0.15 if route == "iterative" else 1e-6)


def test_the_smaller_factor_may_come_second():
    field = jg.separable(SPACES["icar"][0](1.0), TIMES["walk"][0]())
    C = np.kron(SPACES["icar"][1], TIMES["walk"][1])
    np.testing.assert_allclose(field.variances(), np.diag(C), atol=1e-9)
    x = np.asarray(field.sample(jax.random.key(0)))
    exact = stats.multivariate_normal(cov=C, allow_singular=True).logpdf(x)
    assert field.log_prob(x) == pytest.approx(exact)


def test_a_large_products_null_space_is_not_written_out():
    ring = jg.Graph.from_edges([(k, (k + 1) % 3000) for k in range(3000)])
    field = jg.separable(jg.random_walk(20), jg.icar(ring))
    assert sum(leaf.size for leaf in jax.tree.leaves(field)) < 5 * field.size


def test_numpyro_maps_free_coordinates_on_to_a_products_subspace():
    field = jg.separable(jg.random_walk(STEPS), jg.icar(GRAPH))
    transform = biject_to(distribution(field).support)
    free = jnp.eye(transform.inverse_shape((field.size,))[0])
    rows = np.asarray(transform(free))
    C = np.kron(TIMES["walk"][1], SPACES["icar"][1])
    np.testing.assert_allclose(rows.T @ rows, C @ np.linalg.pinv(C, 1e-10), atol=1e-8)
    np.testing.assert_allclose(transform.inv(rows), free, atol=1e-9)
