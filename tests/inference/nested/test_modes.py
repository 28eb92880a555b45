"""Posteriors with several modes, against quadrature over the log precisions."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxgmrf as jg
from jaxgmrf.fitting.search import Search
from jaxgmrf.nested import modes

KEY, GROUPS = jax.random.key(0), np.repeat(np.arange(10), 5)
A, RATE, LOGS = jg.indicators(GROUPS), 5e-5, np.arange(-24, 13, 0.05)


def log_prior(logs):
    return logs + np.log(RATE) - RATE * np.exp(logs)


def infer(build, y, names, start=None, key=None):
    priors = dict.fromkeys(names, dist.Gamma(1.0, RATE))
    return jg.infer(
        build, y, priors, key, init=start and dict.fromkeys(names, start), progress=False
    )


def assert_marginals(posterior, names, grids, density):
    """The quantiles and the evidence. It gives the weights of the grid's points."""
    weights, levels = special.softmax(density), [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]
    for axis, (name, grid) in enumerate(zip(names, grids, strict=True)):
        own = np.moveaxis(weights, axis, 0).reshape(len(grid), -1).sum(axis=1)
        logs = np.log([posterior.quantile(level)[name] for level in levels])
        assert_allclose(np.interp(logs, grid, own.cumsum() - own / 2), levels, atol=0.015)
    cell = np.prod([grid[1] - grid[0] for grid in grids])
    assert posterior.log_evidence == pytest.approx(special.logsumexp(density, b=cell), abs=0.03)
    assert posterior.reliable
    return weights


def one_way(p):
    return jg.LinearGaussian(jg.iid(10, p["u"] ** -0.5), A, p["e"] ** -0.5, np.ones(50))


def measurements(unit, ratio):
    random = np.random.default_rng(1)
    return unit * (ratio * random.normal(size=10)[GROUPS] + random.normal(size=50))


# In the smallest unit a ridge joins the modes. The prior's middle starts nearer the other mode.
@pytest.mark.parametrize("start", [None, "from the data"])
@pytest.mark.parametrize(("unit", "ratio"), [(0.1, 0.8), (10, 1.5), (1e4, 2.8)])
def test_a_field_that_may_vanish(unit, ratio, start):
    y, logs = measurements(unit, ratio), np.arange(-2, 2, 0.04) - 2 * np.log(unit)
    means = y.reshape(10, 5).mean(axis=1)
    field, noise = np.exp(-LOGS)[:, None], np.exp(-logs)
    total = noise + 5 * field
    energy = np.sum((y - means[GROUPS]) ** 2) / noise + 50 * means.var() / total
    volume = 40 * np.log(noise) + 9 * np.log(total) + 49 * np.log(2 * np.pi) + np.log(50)
    density = log_prior(LOGS)[:, None] + log_prior(logs) - (energy + volume) / 2
    posterior = infer(one_way, y, "ue", start and unit**-2)
    weights = assert_marginals(posterior, "ue", (LOGS, logs), density)
    vanished = field < 0.02 * unit**2
    assert 0.1 < np.sum(weights * vanished) < 0.9 and "2 modes" in posterior.message
    assert_allclose(posterior.coefficient_sd, np.sum(weights * total / 50) ** 0.5, 0.02)
    if start:
        return
    kept, deviations = 5 * field / total, means - means.mean()
    mean, variance = np.sum(weights * kept), np.sum(weights * field * (1 - 0.9 * kept))
    sd = np.sqrt(variance + deviations**2 * np.sum(weights * (kept - mean) ** 2))
    found = posterior.predict(None, covariates=np.zeros(10))
    assert np.all(abs(found.mean - mean * deviations) < 0.02 * sd)
    assert_allclose(found.sd, sd, 0.03)
    # Each draw of the field must have the size that its own precision gives it.
    draws = posterior.sample(KEY, 2000)
    sizes = np.log(np.mean(draws.field**2, axis=1) * draws.params["u"])
    assert np.mean(abs(sizes) > 3) < 0.005


@pytest.mark.parametrize(
    ("unit", "sd", "start", "method"),
    [
        (0.1, 0.55, None, "auto"),
        (1, 0.65, 1.0, "auto"),
        (5, 0.7, None, "auto"),
        pytest.param(1, 0.65, None, "iterative", marks=pytest.mark.slow),
    ],
)
def test_counts(unit, sd, start, method):
    random = np.random.default_rng(2)
    y = random.poisson(4 * np.exp(sd * random.normal(size=10))[GROUPS] / 2)

    def build(p):
        field = jg.iid(10, p["u"] ** -0.5 / unit)
        return jg.LatentGaussian(field, A, jg.poisson(np.full(50, 2.0)), method=method)

    sds = np.exp(-LOGS / 2)[:, None, None] / unit
    eta, totals = np.minimum(sds, 0.5) * np.linspace(-8, 8, 161), np.bincount(GROUPS, y)[:, None]
    terms = totals * (eta + np.log(2)) - 10 * np.exp(eta) + stats.norm(0, sds).logpdf(eta)
    each = special.logsumexp(terms, axis=2, b=np.minimum(sds, 0.5) / 10)
    density = log_prior(LOGS) + each.sum(axis=1) - special.gammaln(y + 1).sum()
    posterior = infer(build, y, "u", start, KEY)
    weights = assert_marginals(posterior, "u", (LOGS,), density)
    assert 0.05 < weights @ (sds.ravel() < 0.2) < 0.95
    rates = weights @ np.sum(special.softmax(terms, axis=2) * np.exp(eta), axis=2)
    assert_allclose(posterior.predict(None, KEY, scale="response").mean, rates, 0.03)


def test_either_of_two_fields_may_vanish():
    random, K = np.random.default_rng(0), 0.7 ** scipy.linalg.toeplitz(np.arange(10))
    y = 30 * (3 * np.sin(GROUPS) + random.normal(size=10)[GROUPS] + random.normal(size=50))

    def build(p):
        fields = [jg.ar1(10, 0.7, p["a"] ** -0.5), jg.iid(10, p["b"] ** -0.5)]
        return jg.LinearGaussian(fields, [A, A], 30.0)

    (values, vectors), means = np.linalg.eigh(K), y.reshape(10, 5).mean(axis=1)
    logs = LOGS[::2]
    variances = np.exp(-logs)[:, None, None] * values + np.exp(-logs)[:, None] + 900 / 5
    density = stats.norm(0, variances**0.5).logpdf(means @ vectors).sum(axis=2)
    density += stats.norm(means[GROUPS], 30).logpdf(y).sum() + 5 * np.log(2 * np.pi * 900 / 5)
    density += log_prior(logs)[:, None] + log_prior(logs)
    weights = assert_marginals(infer(build, y, "ab"), "ab", (logs, logs), density)
    assert min(weights[logs > 0].sum(), weights[:, logs > 0].sum()) > 0.05


def test_a_mode_that_the_data_rule_out_costs_no_search(monkeypatch):
    runs, run = [], Search.run
    monkeypatch.setattr(Search, "run", lambda *given: runs.append(0) or run(*given))
    y = np.random.default_rng(0).normal(size=400)
    posterior = infer(lambda p: jg.iid(400, p["u"] ** -0.5), y, "u")
    assert len(runs) == 1 and "modes" not in posterior.message


def test_modes_that_cannot_be_reached_or_weighed_are_warned_of(monkeypatch):
    run = functools.partial(infer, one_way, measurements(10, 1.5), "ue", 0.01)
    exact = modes.ModeFinder._likelihood_anew
    monkeypatch.setattr(modes.ModeFinder, "_likelihood_anew", lambda *x: (exact(*x)[0], 0.5))
    with pytest.warns(RuntimeWarning, match="too noisy to weigh the modes"):
        assert not run().reliable
    monkeypatch.setattr(modes, "_MAX_SEARCHES", 0)
    with pytest.warns(RuntimeWarning, match="another mode along .*u"):
        assert not run().reliable


@pytest.mark.parametrize(("order", "height", "seed"), [(1, 0.7, 0), (2, 4, 8)])
def test_a_faint_walk_may_take_the_place_of_the_noise(order, height, seed):
    y = height * np.sin(np.arange(40)) + np.random.default_rng(seed).normal(size=40)
    differences, y, logs = np.diff(np.eye(40), order, axis=0), y / 10, np.arange(-4, 13, 0.1)
    _, roots, vectors = np.linalg.svd(differences, full_matrices=False)
    variances = np.exp(-logs)[:, None, None] / roots**2 + np.exp(-logs)[:, None]
    density = stats.norm(0, variances**0.5).logpdf(vectors @ y).sum(axis=2)
    density += log_prior(logs)[:, None] + log_prior(logs)

    def build(p):
        walk = jg.random_walk(40, p["u"] ** -0.5, order=order)
        return jg.LinearGaussian(walk, None, p["e"] ** -0.5)

    weights = assert_marginals(infer(build, y, "ue", 100.0), "ue", (logs, logs), density)
    assert 0.03 < weights[:, logs > 7].sum() < 0.97


VAGUE = stats.gamma(0.001, scale=1000)


@pytest.mark.parametrize(
    ("unit", "ratio", "seed"),
    [
        (1e4, 0, 1),
        (1e4, 0.5, 2),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(100, 0, 1), (1e6, 0.5, 2)]),
    ],
)
def test_a_vague_prior_leaves_a_long_shelf_where_a_field_has_vanished(unit, ratio, seed):
    random, logs = np.random.default_rng(seed), np.arange(-2, 2, 0.04) - 2 * np.log(unit)
    y = unit * (ratio * random.normal(size=10)[GROUPS] + random.normal(size=50))
    means, grid = y.reshape(10, 5).mean(axis=1), np.arange(-40, 13, 0.05)
    total = (noise := np.exp(-logs)) + 5 * np.exp(-grid)[:, None]
    energy = np.sum((y - means[GROUPS]) ** 2) / noise + 50 * means.var() / total
    volume = 40 * np.log(noise) + 9 * np.log(total) + 49 * np.log(2 * np.pi) + np.log(50)
    first, second = (VAGUE.logpdf(np.exp(x)) + x for x in (grid, logs))
    density = first[:, None] + second - (energy + volume) / 2
    priors = dict.fromkeys("ue", dist.Gamma(0.001, 0.001))
    posterior = jg.infer(one_way, y, priors, progress=False)
    weights = assert_marginals(posterior, "ue", (grid, logs), density)
    assert_allclose(posterior.coefficient_sd, np.sum(weights * total / 50) ** 0.5, 0.02)
