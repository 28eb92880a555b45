"""The likelihood as a record, whose standard error holds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests import reference as ref

KEY = jax.random.key(0)
SHAPE, SIZE = (34, 31), 34 * 31
#: With no spectrum, so that the prior's determinant is estimated too.
K = ref.shuffled(ref.shifted(ref.laplacian(SHAPE), 0.3))


@functools.cache
def gaussian():
    y = np.random.default_rng(0).normal(size=SIZE)
    y[::3] = np.nan
    seen = ~np.isnan(y)
    S = np.linalg.inv(K.toarray())[seen][:, seen] + 0.09 * np.eye(seen.sum())
    model = jg.LinearGaussian(jg.GMRF(K), None, 0.3, method="iterative")
    return model, y, ref.gaussian_log_density(y[seen], S)


@functools.cache
def poisson():
    Q, x = K.toarray(), np.zeros(SIZE)
    y = np.random.default_rng(0).poisson(2 * np.exp(np.sin(np.arange(SIZE))))
    for _ in range(12):
        H = Q + np.diag(2 * np.exp(x))
        x += scipy.linalg.solve(H, y - 2 * np.exp(x) - Q @ x, assume_a="pos")
    volumes = np.linalg.slogdet(Q)[1] - np.linalg.slogdet(H)[1]
    exact = scipy.stats.poisson.logpmf(y, 2 * np.exp(x)).sum() + (volumes - x @ Q @ x) / 2
    return jg.LatentGaussian(jg.GMRF(K), None, jg.poisson(2.0), method="iterative"), y, exact


@pytest.mark.parametrize("case", [gaussian, poisson])
@pytest.mark.slow
def test_two_standard_errors_cover_the_exact_value(case):
    model, y, exact = case()
    estimate = jax.jit(lambda key: model.log_likelihood(y, key))
    found = [estimate(key) for key in jax.random.split(KEY, 100)]
    misses = np.array([(each.value - exact) / each.stderr for each in found])
    assert all(each.converged for each in found) and "probes" in found[0].method
    assert 90 <= np.sum(np.abs(misses) <= 2) <= 99
    assert abs(misses.mean()) < 0.35 and 0.7 < misses.std() < 1.15


@pytest.mark.slow
def test_a_tolerance_is_met_or_the_failure_shows():
    model, y, exact = gaussian()
    rough = model.log_likelihood(y, KEY)
    assert rough.value == model.log_prob(y, KEY)
    fine = model.log_likelihood(y, KEY, atol=float(rough.stderr))
    assert abs(fine.value - exact) < 3 * fine.stderr <= 1.5 * rough.stderr
    with pytest.raises(jg.ConvergenceError, match=r"did not reach atol.*With 32 probes"):
        model.log_likelihood(y, KEY, atol=1e-3, max_probes=32)
    best = model.log_likelihood(y, KEY, atol=1e-3, max_probes=32, strict=False)
    assert not best.converged and abs(best.value - exact) < 3 * best.stderr


def test_under_jit_a_failure_is_nan_and_the_record_says_why():
    model, y = jg.LatentGaussian(jg.iid(4), None, jg.poisson(), np.ones(4)), np.zeros(4)
    found = jax.jit(model.log_likelihood)(y)
    assert np.isnan(found.value) and not found.converged and "no mode" in found.message


def test_a_fit_s_small_likelihood_is_exact_and_adds_its_replicates():
    y = np.random.default_rng(0).normal(size=(3, 20))
    fit = jg.fit(lambda t: jg.iid(20, jnp.exp(t)), y, 0.5, progress=False)
    found = fit.log_likelihood()
    assert found.stderr == 0 and found.converged and fit.probe_error == 0
    assert_allclose(found.value, scipy.stats.norm.logpdf(y, 0, np.exp(fit.params)).sum())


@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_the_estimate_that_is_made_once_for_a_graph_counts_in_every_error():
    """Shuffling the nodes gives the graph other probes, and leaves the exact answers alone."""
    edges, random = ref.map_edges(1100), np.random.default_rng(0)
    W = jg.Graph.from_edges(edges).adjacency.toarray()
    D = np.diag(W.sum(axis=1))
    x = np.linalg.solve(np.linalg.cholesky(D - 0.9 * W).T, random.normal(size=1100))
    values = scipy.linalg.eigvalsh(W, D)

    def exact(rho):
        determinant = np.log(D.diagonal() * (1 - rho * values) / (2 * np.pi)).sum()
        return (determinant - x @ (D - rho * W) @ x) / 2

    graph = jg.Graph.from_edges(edges)
    fit = jg.fit(lambda rho: jg.car(graph, rho), x, 0.8, progress=False)
    found = fit.log_likelihood()
    assert abs(found.value - exact(fit.params)) < 3 * found.stderr < 3
    assert "estimated determinant moved" in str(fit)

    misses = []
    for _ in range(12):
        order = random.permutation(1100)
        shuffled = jg.Graph.from_edges(order[edges])
        slope = jax.grad(lambda rho, graph=shuffled: jg.logdet(jg.car(graph, rho).precision).value)
        misses.append((slope(fit.params) + np.sum(values / (1 - fit.params * values))) / 2)
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) * fit.stderr / fit.probe_error < 2
