"""Problems that are large in one respect: right answers, from work that does not grow with it."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.cholesky.host import HostFactor
from jaxgmrf.fitting.search import Search
from jaxgmrf.inputs.columns import independence, unit_columns
from jaxgmrf.objective.objective import Curvature, Evaluation
from jaxgmrf.operators.algebra import weighted_gram
from jaxgmrf.operators.patterns import MatrixPattern
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.cholesky import pattern_of_factor
from tests import reference as ref

KEY = jax.random.key(0)


@pytest.fixture
def work(monkeypatch):
    """The most entries of any pattern, columns of any solve on the host, and rows of any data."""
    most = dict.fromkeys(("entries", "columns", "rows"), 0)
    pattern, solve, weigh = MatrixPattern.__init__, HostFactor.solve, Workspace.weigh

    def noted_weigh(self, residuals, *rest):
        most["rows"] = max(most["rows"], len(residuals))
        return weigh(self, residuals, *rest)

    def noted_pattern(self, matrix, *rest):
        most["entries"] = max(most["entries"], matrix.nnz)
        pattern(self, matrix, *rest)

    def noted_solve(self, b):
        most["columns"] = max(most["columns"], b.shape[1])
        return solve(self, b)

    monkeypatch.setattr(MatrixPattern, "__init__", noted_pattern)
    monkeypatch.setattr(HostFactor, "solve", noted_solve)
    monkeypatch.setattr(Workspace, "weigh", noted_weigh)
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


def averages(size, seed, count=6, points=30):
    """Overlapping weighted means over most of the nodes, and then single nodes."""
    random = np.random.default_rng(seed)
    wide = random.random((count, size)) * (
        abs(np.arange(size) - random.choice(size, (count, 1))) < 500
    )
    picks = np.eye(size)[random.choice(size, points)]
    return np.vstack([wide / wide.sum(axis=1, keepdims=True), picks])


@pytest.mark.parametrize("intrinsic", [False, True])
def test_wide_rows_are_exact_without_their_squares(intrinsic, work):
    size, random = 1100, np.random.default_rng(1)
    A, lags = averages(size, int(intrinsic)), abs(np.subtract.outer(*[np.arange(size)] * 2))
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


@pytest.mark.parametrize(
    ("form", "levels", "noise"), [(sp.csr_array, 2, 1e-6), (np.asarray, 32, 0.3)]
)
def test_wide_rows_beside_tiny_noise_or_many_levels(form, levels, noise, work):
    random, size, count = np.random.default_rng(0), 400, 5 * levels + 10
    A, X = random.random((count, size)) / 20, np.eye(levels)[np.arange(count) % levels]
    y, design = A @ random.normal(size=size) + noise * random.normal(size=count), form(A)
    fit = fitted(lambda t: jg.LinearGaussian(jg.iid(size, jnp.exp(t[0])), design, noise, X), y, 1)
    white = noise**2 * np.eye(count)
    assert_is_optimum(fit, lambda t: restricted_density(np.exp(2 * t[0]) * A @ A.T + white, y, X))
    assert form is np.asarray or work["entries"] < size**2


@pytest.mark.parametrize(
    ("rho", "noise", "refused"),
    [pytest.param(0.0, 1e-7, False, marks=pytest.mark.slow), (0.9, 6e-8, True), (0.0, 1e-8, True)],
)
def test_overlapping_wide_rows_with_almost_no_noise_are_right_or_refused(rho, noise, refused):
    """Together they outweigh the prior a hundred times more than any one does."""
    size, random = 1100, np.random.default_rng(0)
    A = averages(size, 0, 200, 0)
    C = rho ** abs(np.subtract.outer(*[np.arange(size)] * 2))
    y, design = A @ np.linalg.cholesky(C) @ random.normal(size=size), sp.csr_array(A)

    def build(t):
        return jg.LinearGaussian(jg.ar1(size, rho, jnp.exp(t[0])), design, noise)

    def density(t):
        S = np.exp(2 * t[0]) * A @ C @ A.T + noise**2 * np.eye(200)
        return restricted_density(S, y, A[:, :0])

    if refused:
        with pytest.raises(jg.ConvergenceError, match="raise noise_sd"):
            fitted(build, y, 1)
    else:
        assert_is_optimum(fitted(build, y, 1), density)


def test_the_likelihood_with_tiny_noise_and_covariates_that_the_field_mimics():
    random, noise = np.random.default_rng(0), 1e-5
    A, X = np.eye(20)[random.integers(20, size=200)], np.eye(5)[random.integers(5, size=200)]
    y = A @ random.normal(size=20) + X @ random.normal(size=5) + noise * random.normal(size=200)
    lengths = abs(np.linalg.qr(np.r_[np.c_[A, X, y] / noise, np.eye(20, 26)], "r").diagonal())
    expected = -(lengths[-1] ** 2 + 195 * np.log(2 * np.pi)) / 2 - np.log(lengths[:-1]).sum()
    found = jg.LinearGaussian(jg.iid(20), sp.csr_array(A), noise, X).log_likelihood(y).value
    assert found == pytest.approx(expected - 200 * np.log(noise), abs=0.01)


def test_the_device_writes_out_wide_rows_only_for_an_exact_answer():
    A = averages(1100, 2)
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


def in_precision_form(B, precisions, r, sd):
    """The log-likelihood, mean and covariance for r = Bz + noise. A precision of 0 is flat."""
    covariance = np.linalg.inv(np.diag(precisions) + B.T @ B / sd**2)
    mean, proper = covariance @ B.T @ r / sd**2, precisions[precisions > 0]
    energy = np.sum((r - B @ mean) ** 2) / sd**2 + precisions @ mean**2
    volume = np.log(proper).sum() + np.linalg.slogdet(covariance)[1] - 2 * len(r) * np.log(sd)
    constant = (len(r) - len(precisions) + len(proper)) * np.log(2 * np.pi)
    return (volume - energy - constant) / 2, mean, covariance


@pytest.mark.parametrize(
    "kind", ["plain", "prior", "moving", pytest.param("device", marks=pytest.mark.slow)]
)
def test_a_fit_merges_rows_that_see_the_same_nodes(kind, work, monkeypatch):
    """With two fields, gaps, an offset and two replicates. A design that moves is not merged."""
    rows, random = 10_500, np.random.default_rng(3)
    points = random.uniform(0, 3, (rows, 2))
    points[:3000] = points[:3000].round()  # these rows have fewer entries, and no full rank
    designs = [jg.Grid((4, 4)).projector(points), jg.indicators(np.arange(rows) % 3)]
    X, offset = np.c_[np.ones(rows), random.normal(size=rows)], np.cos(np.arange(rows))
    B = np.hstack([*map(ref.dense, designs), X])
    y = random.normal(offset + random.normal(size=(2, 21)) @ B.T, 0.5)
    y[:, ::50], seen = np.nan, np.arange(rows) % 50 > 0
    prior = dist.Normal(0.0, 0.1) if kind == "prior" else None
    if kind == "device":
        monkeypatch.setattr("jaxgmrf.problem.host._may_use_host", lambda *_: False)

    def build(t):
        sigma, loading = (1.0, jnp.exp(t[0])) if kind == "moving" else (jnp.exp(t[0]), None)
        own = designs if loading is None else [loading * designs[0], designs[1]]
        options = {"offset": offset, "coefficient_prior": prior}
        return jg.LinearGaussian([jg.iid(16, sigma), jg.iid(3)], own, jnp.exp(t[1]), X, **options)

    def answers(t):
        precisions = np.repeat([np.exp(-2 * t[0]), 1, 100 * (kind == "prior")], [16, 3, 2])
        return [in_precision_form(B[seen], precisions, r[seen], np.exp(t[1])) for r in y - offset]

    fit = fitted(build, y)
    assert (work["rows"] < 500) == (kind != "moving")
    assert_is_optimum(fit, lambda t: sum(own[0] for own in answers(t)))
    _, means, covariances = map(np.array, zip(*answers(np.asarray(fit.params)), strict=True))
    assert_allclose(fit.coefficients, means[:, -2:], 1e-6)
    assert_allclose(fit.coefficient_stderr[0], covariances[0].diagonal()[-2:] ** 0.5, 1e-6)


def factor_data(rows=400, levels=40):
    """Covariates with a factor between two other columns; a design of groups; and a signal."""
    random = np.random.default_rng(4)
    ones = np.eye(levels)[random.permutation(rows) % levels][:, 1:]
    X, groups = np.c_[np.ones(rows), ones, random.normal(size=rows)], random.choice(12, rows)
    signal = X @ random.normal(0, 0.3, X.shape[1]) + random.normal(0, 0.5, 12)[groups]
    return X, groups, signal


@pytest.mark.parametrize("unit", [1.0, 1e20])
def test_the_levels_of_a_factor_take_no_column_each(unit, work):
    X, groups, signal = factor_data()
    y, A = unit * np.random.default_rng(5).normal(signal, 0.5), jg.indicators(groups)
    B = np.c_[np.eye(12)[groups], X]

    def answers(t):
        precisions = np.repeat([(unit * np.exp(t[0])) ** -2, 0], [12, X.shape[1]])
        return in_precision_form(B, precisions, y, unit * np.exp(t[1]))

    def build(t):
        return jg.LinearGaussian(jg.iid(12, unit * jnp.exp(t[0])), A, unit * jnp.exp(t[1]), X)

    assert_is_optimum(fit := fitted(build, y), lambda t: answers(t)[0])
    value, mean, covariance = answers(np.asarray(fit.params))
    assert_allclose(fit.log_likelihood().value, value, 1e-9)
    assert_allclose(fit.coefficients, mean[12:], 1e-7)
    assert_allclose(fit.coefficient_stderr, covariance.diagonal()[12:] ** 0.5, 1e-7)
    new = np.c_[np.eye(12), np.random.default_rng(6).normal(size=(12, X.shape[1]))]
    found = fit.predict(None, covariates=new[:, 12:])
    assert_allclose(
        [found.mean, found.sd**2], [new @ mean, np.diag(new @ covariance @ new.T)], 1e-7
    )
    assert work["columns"] < 20


def test_levels_beside_hidden_nodes_gaps_and_a_prior(work, monkeypatch):
    """The reference keeps the levels as covariates, which other tests check by dense algebra."""
    X, groups, signal = factor_data()
    counts = np.where(np.arange(400) % 9, np.random.default_rng(7).poisson(np.exp(signal)), np.nan)
    field, A = jg.bym2(jg.Graph.from_edges(ref.map_edges(12)), 0.6, 0.5), jg.indicators(groups)
    model = jg.LatentGaussian(field, A, jg.poisson(), X, coefficient_prior=dist.Normal(0.2, 0.7))

    def answers():
        found = model.predict(counts, A, covariates=X)
        return np.r_[model.log_prob(counts), found.mean, found.sd]

    found = answers()
    assert work["columns"] < 20
    monkeypatch.setattr("jaxgmrf.problem.levels.Levels.of", lambda *_: None)
    assert_allclose(found, answers(), 1e-6, 1e-7)


def test_infer_reports_the_levels_among_the_coefficients(work):
    X, groups, signal = factor_data()
    y, A = np.random.default_rng(5).normal(signal, 0.5), jg.indicators(groups)
    found = jg.infer(
        lambda sd: jg.LinearGaussian(jg.iid(12, 0.5), A, sd, X), y, dist.LogNormal(-0.7, 0.01)
    )
    precisions = np.repeat([4.0, 0], [12, X.shape[1]])
    _, mean, covariance = in_precision_form(
        np.c_[np.eye(12)[groups], X], precisions, y, np.exp(-0.7)
    )
    assert_allclose(found.coefficients, mean[12:], atol=1e-3)
    assert_allclose(found.coefficient_sd, covariance.diagonal()[12:] ** 0.5, 0.01)
    assert work["columns"] < 20


def test_many_levels_are_checked_with_little_dense_algebra(monkeypatch):
    X, groups, _ = factor_data()
    crossed, widths, qr = np.c_[X, np.eye(12)[groups][:, 1:]], [], np.linalg.qr
    expected = np.linalg.svd(unit_columns(crossed), compute_uv=False)[-1]
    monkeypatch.setattr(np.linalg, "qr", lambda x, **k: widths.append(x.shape[1]) or qr(x, **k))
    assert_allclose(independence(crossed), expected, 1e-10)

    def model(X):
        return jg.LatentGaussian(jg.iid(12), jg.indicators(groups), jg.poisson(), X)

    with pytest.raises(ValueError, match="Column 41 of covariates is collinear"):
        model(np.c_[X, X[:, :40] @ np.sqrt(np.arange(40))])
    with pytest.raises(ValueError, match="Column 7 of covariates separates"):
        model(X).log_prob(3 * (1 - X[:, 7]))
    assert np.isfinite(model(X).log_prob(np.random.default_rng(8).poisson(3, 400)))
    assert max(widths) < 32  # of 41 columns or more
    with pytest.raises(ValueError, match="A combination of the columns 0, 1, 2"):
        model(X).log_prob(3 * X[:, 1:40].sum(axis=1))  # the reference level has only zeros


@pytest.mark.parametrize(
    ("start", "noise", "bend"), [(0.7, 0.01, 6), (1.0, 100.0, 6), (1.08, 1e-9, 1)]
)
def test_more_probes_do_not_make_the_search_forget_the_curvature(start, noise, bend):
    """A quadratic that bends six times as much as its information says, as after a poor fit.

    The probes rise at the first step, which overshoots; or later, when their error hides the slope.
    In the last case the information is right, but the few probes agree by chance.
    """

    def evaluate(theta, probes, *_, **__):
        score, blank = -bend * theta + 0.5 * (probes < 32), [None] * 6
        return Evaluation(theta, score, np.full((1, 1), noise), 1.0, 1, 0, 0, *blank)

    zero = np.zeros((1, 1))
    curvature = Curvature(np.eye(1), zero, zero, np.full(1, 100.0), False, np.zeros(1, bool))
    objective = SimpleNamespace(
        exact=False,
        few_probes=4,
        evaluate=evaluate,
        sound_score=lambda *given: evaluate(*given).score,
        curvature=lambda *_: curvature,
        distance=lambda *_: 0.0,
    )
    search = Search(objective, SimpleNamespace(start=[start]), None, 32, adapt=False)
    search.run(20, lambda _: None)
    gaps = [abs(step.theta[0]) for step in search.steps if step.probes == 32]
    assert search.trouble is None and gaps[-1] < 0.01 and max(gaps) == gaps[0]
