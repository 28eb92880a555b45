"""Every verb, on the host's factor and on the device's, against dense algebra."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxgmrf as jg
from jaxgmrf.cholesky.factor import SparseFactor
from jaxgmrf.cholesky.host import HostFactor
from tests import reference as ref

KEY, RANDOM, ROWS = jax.random.key(0), np.random.default_rng(0), 90
GRID, GRAPH = jg.Grid((7, 6)), jg.Graph.from_edges(ref.map_edges(88), size=ROWS)
POINTS, YEAR = RANDOM.uniform(0, [6, 5], (ROWS, 2)), np.arange(ROWS) % 3
A, X = GRID.projector(POINTS), np.c_[np.ones(ROWS), RANDOM.normal(size=ROWS)]
SIGNAL = np.sin(POINTS[:, 0]) * (1 + YEAR) / 2 + np.cos(POINTS[:, 1]) + X[:, 1]
MEASURED = np.where(np.arange(ROWS) % 11, RANDOM.normal(SIGNAL, 0.4), np.nan)
YEARLY, STEPS = jg.row_kron(jg.indicators(YEAR), A), jg.indicators(np.arange(ROWS) // 6)


def years(t):
    """A field beside one for each year, whose design moves."""
    field = jg.matern(GRID, 3 * jnp.exp(t[0] / 4), 1.0)
    fields, designs = [field, jg.separable(jg.iid(3), field)], [A, jnp.exp(t[1]) * YEARLY]
    return jg.LinearGaussian(fields, designs, 0.4, X, method="cholesky")


def subspaces(t):
    """An intrinsic field beside a constrained one, with a mean and a noise that move."""
    fields = [
        jg.random_walk(15, 0.1, order=2, mean=t[0] * np.cos(np.arange(15))),
        jg.matern(GRID, 3.0, 1.0).constrain(np.ones(GRID.size)),
    ]
    return jg.LinearGaussian(fields, [STEPS, A], jnp.exp(t[1]), X[:, 1], method="cholesky")


def counts(t):
    """BYM2 with islands, an offset, and a prior on the coefficients."""
    options = {"method": "cholesky", "offset": 2.0, "coefficient_prior": dist.Normal(0.3, 2.0)}
    field = jg.bym2(GRAPH, jax.nn.sigmoid(t[0]), jnp.exp(t[1]))
    return jg.LatentGaussian(field, None, jg.poisson(), X, **options)


SPATIAL = np.linalg.pinv(ref.dense(jg.icar(GRAPH, scaled=True).precision), 1e-10, True)
RISKS = RANDOM.multivariate_normal(X[:, 1] / 3, 0.3 * SPATIAL + 0.2 * np.eye(ROWS), method="eigh")
MODELS = {
    "years": (years, MEASURED),
    "subspaces": (subspaces, MEASURED),
    "counts": (counts, RANDOM.poisson(np.exp(2 + RISKS))),
}
DESIGNS = [ref.dense(x) for x in (A, YEARLY, STEPS)]


@functools.cache
def matern(range_):
    return np.asarray(ref.matern_precision(GRID.shape, range_, 1.0))


def dense_prior(name, t):
    """The mean and the covariance of η, the columns that have a flat prior, and any noise's sd."""
    space, yearly, steps = DESIGNS
    if name == "years":
        C = np.linalg.inv(matern(3 * np.exp(t[0] / 4)))
        own = np.exp(2 * t[1]) * yearly @ np.kron(np.eye(3), C) @ yearly.T
        return np.zeros(ROWS), space @ C @ space.T + own, X, 0.4
    if name == "subspaces":
        differences = np.diff(np.eye(15), 2, axis=0)
        walk = 0.01 * np.linalg.pinv(differences.T @ differences)
        held = np.asarray(ref.on_subspace(matern(3.0), np.ones((1, GRID.size)))[0])
        flat = np.c_[X[:, 1], steps @ scipy.linalg.null_space(differences)]
        C = steps @ walk @ steps.T + space @ held @ space.T
        return t[0] * steps @ np.cos(np.arange(15)), C, flat, np.exp(t[1])
    rho = special.expit(t[0])
    C = np.exp(2 * t[1]) * (rho * SPATIAL + (1 - rho) * np.eye(ROWS)) + 4 * X @ X.T
    return 2 + 0.3 * X.sum(axis=1), C, X[:, :0], None


def dense_answers(name, t, y=None):
    """The log-likelihood, and the mean and the sd of η in every row."""
    (mean, C, flat, sd), y = dense_prior(name, t), MODELS[name][1] if y is None else y
    seen, eta = ~np.isnan(y), np.log(y + 1.0) if sd is None else None
    for _ in range(1 if sd else 8):
        data = y if sd else eta + y * np.exp(-eta) - 1
        noise = np.full(ROWS, sd**2) if sd else np.exp(-eta)
        S, r, F = (C + np.diag(noise))[np.ix_(seen, seen)], (data - mean)[seen], flat[seen]
        shift, spread = ref.kriging(S, C[:, seen], C.diagonal(), r, F, flat)
        eta = mean + shift
    bordered = np.block([[S, F], [F.T, np.zeros((F.shape[1],) * 2)]])
    energy = r @ np.linalg.solve(bordered, np.r_[r, 0 * F[0]])[: len(r)]
    value = (
        -(energy + np.linalg.slogdet(bordered)[1] + (len(r) - F.shape[1]) * np.log(2 * np.pi)) / 2
    )
    if sd is None:
        value += np.sum(
            stats.poisson.logpmf(y, np.exp(eta)) - stats.norm.logpdf(data, eta, noise**0.5)
        )
    return value, eta, spread


@pytest.fixture(params=["host", pytest.param("device", marks=pytest.mark.slow)])
def factor(request, monkeypatch):
    """Leads to one of the two factors, and asserts that it alone ran."""
    made = collections.Counter()

    def counted(name, function):
        return lambda *arguments: made.update([name]) or function(*arguments)

    # A graph's scaling takes a factor on the host once, whichever route then solves the model.
    monkeypatch.setattr("jaxgmrf.routes.host.HostFactor", counted("host", HostFactor))
    monkeypatch.setattr(SparseFactor, "of", counted("device", SparseFactor.of))
    if request.param == "device":
        monkeypatch.setattr("jaxgmrf.problem.host._may_use_host", lambda *_: False)
    yield
    assert set(made) == {request.param}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("factor")
def test_a_fit_and_all_that_follows_it(name):
    build, y = MODELS[name]
    fit = jg.fit(build, y, np.zeros(2), log_prior=lambda t: -t @ t / 2)
    t, model = np.asarray(fit.params), fit.model

    def slope(f, t):
        return np.array([f(t + h) - f(t - h) for h in 1e-3 * np.eye(2)]) / 2e-3

    gradient = functools.partial(slope, lambda t: dense_answers(name, t)[0] - t @ t / 2)
    covariance = np.linalg.inv(-slope(gradient, t))
    assert gradient(t) @ covariance @ gradient(t) < 0.06**2
    assert_allclose(fit.stderr, covariance.diagonal() ** 0.5, 0.03)

    value, mean, sd = dense_answers(name, t)
    assert_allclose(fit.log_likelihood().value, value, 1e-7)
    rows = {"covariates": model.covariates, "offset": model.offset}
    found = fit.predict(model.A, **rows)
    assert_allclose([found.mean, found.sd], [mean, sd], 1e-5, 1e-7)
    trend = model.covariates @ fit.coefficients + (0 if model.offset is None else model.offset)
    assert_allclose(model.A @ fit.posterior().mean + trend, mean, atol=2e-3)
    draws = (fit.sample(KEY, 1600).predict(model.A, **rows) - mean) / sd
    assert abs(draws.mean(axis=0)).max() < 0.1 and abs(draws.std(axis=0) - 1).max() < 0.08


@pytest.mark.parametrize("name", ["years", "counts"])
@pytest.mark.usefixtures("factor")
def test_a_posterior_and_its_leave_one_out(name):
    (build, y), line = MODELS[name], np.linspace(-2, 0.6, 27)
    found = jg.infer(lambda s: build(jnp.array([0, 1]) * s), y, dist.Normal(-0.5, 0.4), KEY)

    def log_joint(y):
        values = [dense_answers(name, [0, s], y)[0] for s in line]
        return values + stats.norm.logpdf(line, -0.5, 0.4)

    weights = special.softmax(whole := log_joint(y))
    mean, sd = weights @ line, np.cov(line, aweights=weights, ddof=0) ** 0.5
    # For counts the dense answer is Laplace's, which `infer` improves on.
    slack = 0.15 if name == "counts" else 0.02
    assert abs(found.params - mean) < slack * sd and abs(found.sd / sd - 1) < 0.03
    evidence = special.logsumexp(whole) + np.log(0.1)
    assert found.log_evidence == pytest.approx(evidence, abs=4 * slack)
    if name == "years":
        without = log_joint(np.where(np.arange(ROWS) == 5, np.nan, y))
        expected = special.logsumexp(whole) - special.logsumexp(without)
        assert found.loo(KEY).log_density[5] == pytest.approx(expected, abs=0.005)


def test_a_trace_takes_the_device(monkeypatch):
    monkeypatch.delattr(HostFactor, "__init__")
    found = jax.jit(lambda t: subspaces(t).log_prob(MEASURED))(np.array([0.2, -0.7]))
    assert_allclose(found, dense_answers("subspaces", [0.2, -0.7])[0], 1e-8)


def test_float32_is_factorised_in_float64():
    """The entries of this precision, rounded to float32, are not positive definite."""
    grid, y = jg.Grid((40, 30)), np.sin(np.arange(ROWS))
    exact = jg.LinearGaussian(jg.matern(grid, 400.0, 1.0), grid.projector(5 * POINTS), 0.5)
    expected = exact.log_prob(y), exact.predict(y, None).sd
    with jax.enable_x64(False):
        model = jg.LinearGaussian(jg.matern(grid, 400.0, 1.0), grid.projector(5 * POINTS), 0.5)
        value, sd = model.log_prob(y), model.predict(y, None).sd
    assert value.dtype == sd.dtype == np.float32
    assert_allclose(value, expected[0], atol=2e-3)
    assert_allclose(sd, expected[1], 1e-4)
