"""Problems that are large in one respect: right answers, from work that does not grow with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.cholesky.host import HostFactor
from jaxgmrf.operators.algebra import weighted_gram
from jaxgmrf.operators.patterns import MatrixPattern
from jaxgmrf.routes.cholesky import pattern_of_factor
from tests import reference as ref

KEY = jax.random.key(0)


@pytest.fixture
def work(monkeypatch):
    """The most entries of any pattern, and the most columns and rows of any solve on the host."""
    most = dict.fromkeys(("entries", "columns"), 0)
    pattern, solve = MatrixPattern.__init__, HostFactor.solve

    def noted_pattern(self, matrix, *rest):
        most["entries"] = max(most["entries"], matrix.nnz)
        pattern(self, matrix, *rest)

    def noted_solve(self, b):
        most["columns"] = max(most["columns"], b.shape[1])
        return solve(self, b)

    monkeypatch.setattr(MatrixPattern, "__init__", noted_pattern)
    monkeypatch.setattr(HostFactor, "solve", noted_solve)
    return most


def restricted_density(S, r, X):
    bordered = np.block([[S, X], [X.T, np.zeros((X.shape[1],) * 2)]])
    energy = r @ np.linalg.solve(bordered, np.r_[r, 0 * X[0]])[: len(r)]
    constant = (len(r) - X.shape[1]) * np.log(2 * np.pi)
    return -(energy + np.linalg.slogdet(bordered)[1] + constant) / 2


def assert_is_optimum(fit, density):
    """The estimates and their errors are those of a dense log-likelihood, under N(0, 1) priors."""
    t = np.asarray(fit.params)

    def slope(f, t):
        return np.array([f(t + h) - f(t - h) for h in 1e-3 * np.eye(len(t))]) / 2e-3

    def gradient(t):
        return slope(density, t) - t

    covariance = np.linalg.inv(-slope(gradient, t))
    assert gradient(t) @ covariance @ gradient(t) < 0.06**2
    assert_allclose(fit.stderr, covariance.diagonal() ** 0.5, 0.04)


def fitted(build, y, count=2):
    return jg.fit(build, y, np.zeros(count), log_prior=lambda t: -t @ t / 2)


def assert_draws_match(draws, mean, sd):
    white = (np.asarray(draws) - mean) / sd
    limit = 4.5 / len(white) ** 0.5
    assert abs(white.mean(axis=0)).max() < limit and abs(white.std(axis=0) - 1).max() < limit


def averages(size, count=6, points=30):
    """Overlapping weighted means over most of the nodes, and then single nodes."""
    random = np.random.default_rng(0)
    wide = random.random((count, size)) * (
        abs(np.arange(size) - random.choice(size, (count, 1))) < 500
    )
    picks = np.eye(size)[random.choice(size, points)]
    return np.vstack([wide / wide.sum(axis=1, keepdims=True), picks])


@pytest.mark.parametrize("intrinsic", [False, True])
def test_wide_rows_are_exact_without_their_squares(intrinsic, work):
    size, random = 1100, np.random.default_rng(1)
    A, lags = averages(size), abs(np.subtract.outer(*[np.arange(size)] * 2))
    # A walk's covariance is this one, but for terms that its flat level absorbs.
    C = (size - lags) / 200 if intrinsic else 0.99**lags
    design, X = jg.as_operator(sp.csr_array(A)), np.ones((len(A), int(intrinsic)))
    field = jg.random_walk(size, 0.1) if intrinsic else jg.ar1(size, 0.99)
    signal = A @ C @ A.T
    y = random.multivariate_normal(0 * A[:, 0], signal + 0.04 * np.eye(len(A)))

    fit = fitted(lambda t: jg.LinearGaussian(field, jnp.exp(t[0]) * design, jnp.exp(t[1])), y)

    def covariance(t):
        return np.exp(2 * t[0]) * signal + np.exp(2 * t[1]) * np.eye(len(A))

    def density(t):
        return restricted_density(covariance(t), y, np.exp(t[0]) * X / size**0.5)

    assert_is_optimum(fit, density)
    t = np.asarray(fit.params)
    assert_allclose(fit.log_likelihood().value, density(t), 1e-8)
    new = np.vstack([A[:8], np.eye(size)[::100]])
    cross, prior = np.exp(t[0]) * new @ C @ A.T, np.diag(new @ C @ new.T)
    mean, sd = ref.kriging(covariance(t), cross, prior, y, np.exp(t[0]) * X, X[: len(new)])
    found = fit.predict(rows := sp.csr_array(new))
    assert_allclose([found.mean, found.sd], [mean, sd], 1e-7, 1e-9)
    assert_draws_match(fit.sample(KEY, 800).predict(rows), mean, sd)
    assert work["entries"] < 20 * size


def test_the_device_writes_out_wide_rows_only_for_an_exact_answer():
    A = averages(1100)
    system = jg.ar1(1100, 0.5).precision + weighted_gram(
        jg.as_operator(sp.csr_array(A)), np.ones(36)
    )
    assert pattern_of_factor(system) is None
    whole = pattern_of_factor(system, thorough=True).matrix().toarray()
    assert whole[A.T @ A != 0].all()


def archipelago(pairs=25, triples=10, mainland=60):
    """With two single islands, and its nodes shuffled. Also its Laplacian."""
    sizes = [mainland] + [2] * pairs + [3] * triples + [1] * 2
    links = scipy.linalg.block_diag(*(np.eye(size, k=1) for size in sizes))
    order = np.random.default_rng(0).permutation(len(links))
    links = (links + links.T)[np.ix_(order, order)]
    degrees = np.maximum(links.sum(axis=1), 1)
    return jg.Graph.from_edges(np.argwhere(np.triu(links)), size=len(links)), np.diag(
        degrees
    ) - links


@pytest.mark.parametrize("kind", ["icar", "bym2"])
def test_small_components_take_no_column_each(kind, work):
    """Groups that cut across the components join them all in the posterior."""
    (graph, laplacian), random = archipelago(), np.random.default_rng(2)
    size, spatial = graph.size, np.linalg.pinv(laplacian, 1e-10, True)
    groups, X = np.arange(size) % 7, np.ones((size, 1))
    shared, designs = 0.09 * (groups[:, None] == groups), [None, jg.indicators(groups)]
    if kind == "bym2":
        logs = np.bincount(graph.components, np.log(spatial.diagonal()))
        scales = np.exp(logs / np.bincount(graph.components))[graph.components]
        spatial = 0.7 * spatial / scales + 0.3 * np.eye(size)
    y = random.multivariate_normal(X[:, 0], spatial + shared + 0.25 * np.eye(size))

    def build(t):
        sigma = jnp.exp(t[0])
        field = jg.icar(graph, sigma**-2) if kind == "icar" else jg.bym2(graph, 0.7, sigma)
        return jg.LinearGaussian([field, jg.iid(7, 0.3)], designs, jnp.exp(t[1]), X)

    def density(t):
        S = np.exp(2 * t[0]) * spatial + shared + np.exp(2 * t[1]) * np.eye(size)
        return restricted_density(S, y, X)

    assert_is_optimum(fit := fitted(build, y), density)
    t = np.asarray(fit.params)
    assert_allclose(fit.log_likelihood().value, density(t), 1e-8)
    C = np.exp(2 * t[0]) * spatial
    S = C + shared + np.exp(2 * t[1]) * np.eye(size)
    mean, sd = ref.kriging(S, C, C.diagonal(), y, X, 0 * X)
    found = fit.predict({0: None})
    assert_allclose([found.mean, found.sd], [mean, sd], 1e-7, 1e-9)
    assert_draws_match(fit.sample(KEY, 800).predict({0: None}), mean, sd)
    assert work["columns"] <= 16
