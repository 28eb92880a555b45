"""Rows that move together, and designs that follow the parameters, against quadrature."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxgmrf as jg
from jaxgmrf.numpyro import pc_sigma
from jaxgmrf.problem import groups

KEY = jax.random.key(0)
YEAR, SITE = np.divmod(np.arange(90), 30)
A, VAGUE = jg.indicators(SITE), 25.0
CATCH = np.random.default_rng(0).poisson(4, 90) * (YEAR > 0)
CODINGS = {"cells": np.eye(3)[YEAR], "contrasts": np.c_[YEAR**0, YEAR == 1, YEAR == 2] * 1.0}


def survey(coding, method="auto"):
    def build(sigma):
        options = {"coefficient_prior": dist.Normal(0, VAGUE), "method": method}
        return jg.LatentGaussian(jg.iid(30, sigma), A, jg.poisson(), CODINGS[coding], **options)

    return build


def empty_year(coding):
    """The first year's coefficient on a grid, and its chances. The sites' effects are tiny."""
    b = np.linspace(-150, 3, 15301)
    logs = stats.norm.logpdf(b, 0, VAGUE) - 30 * np.exp(b)
    if coding == "contrasts":
        logs += 2 * stats.norm.logpdf(np.log(4) - b, 0, VAGUE)
    return b, special.softmax(logs)


def assert_the_year_is_empty(result, coding):
    (b, chances), X = empty_year(coding), CODINGS[coding]
    found = result.predict(A, KEY, covariates=X, scale="response")
    assert np.sum(found.mean[:30]) == pytest.approx(chances @ (30 * np.exp(b)), rel=0.1)
    assert found.sd[0] == pytest.approx(np.sqrt(chances @ np.exp(2 * b)), rel=0.15)
    assert found.exceedance(1e-3)[0] == pytest.approx(chances @ (b > np.log(1e-3)), abs=0.01)
    totals = result.sample(KEY, 3000).predict(A, covariates=X, scale="response").reshape(-1, 3, 30)
    totals, sums = totals.sum(axis=2), CATCH.reshape(3, 30).sum(axis=1)
    assert np.mean(totals[:, 0] > 0.1) == pytest.approx(chances @ (30 * np.exp(b) > 0.1), abs=0.02)
    assert_allclose(totals[:, 1:].mean(axis=0), sums[1:], 0.03)
    assert_allclose(totals[:, 1:].std(axis=0), sums[1:] ** 0.5, 0.1)


@pytest.mark.parametrize(
    ("coding", "method"),
    [
        ("cells", "auto"),
        ("contrasts", "auto"),
        pytest.param("cells", "iterative", marks=pytest.mark.slow),
    ],
)
def test_a_year_with_no_catch(coding, method, tmp_path):
    posterior = jg.infer(survey(coding, method), CATCH, pc_sigma(0.3, 0.05), KEY, progress=False)
    jg.save(tmp_path / "posterior", posterior)
    posterior, (b, chances) = jg.load(tmp_path / "posterior"), empty_year(coding)
    sd = np.sqrt(chances @ (b - chances @ b) ** 2)
    assert posterior.reliable and abs(posterior.coefficients[0] - chances @ b) < 0.03 * sd
    assert posterior.coefficient_sd[0] == pytest.approx(sd, rel=0.03)
    ends = np.interp([0.025, 0.975], np.cumsum(chances), b)
    assert_allclose(posterior.fitted(KEY).quantile([0.025, 0.975])[:, 0], ends, atol=0.1 * sd)
    assert_allclose(np.float64(str(posterior).splitlines()[2].split()[-3::2]), ends, atol=0.1 * sd)
    assert_the_year_is_empty(posterior, coding)


def test_a_fit_has_that_year_empty_too():
    prior = lambda log: -((log + 2.5) ** 2) * 50  # noqa: E731
    build = lambda log: survey("cells")(jax.numpy.exp(log))  # noqa: E731
    assert_the_year_is_empty(jg.fit(build, CATCH, -2.0, log_prior=prior, progress=False), "cells")


@pytest.mark.parametrize("layout", ["summed", "rows", "rows with a trend"])
def test_binary_visits_give_one_posterior_however_they_are_split(layout):
    random, z, sigmas = np.random.default_rng(1), np.linspace(-7, 7, 281), np.linspace(1, 8, 71)
    trend = np.linspace(-0.5, 0.5, 6) * (layout == "rows with a trend")
    y = random.random((100, 6)) < special.expit(3.5 * random.normal(size=(100, 1)) + trend)
    logs = special.log_expit(np.outer(sigmas, z)[..., None, None] * [[-1], [1]] + [-trend, trend])
    logs = logs[..., 0, :] @ ~y.T + logs[..., 1, :] @ y.T + stats.norm.logpdf(z)[:, None]
    logs = special.logsumexp(logs + np.log(0.05), axis=1).sum(axis=1)
    logs += stats.expon.logpdf(sigmas, scale=5 / np.log(20))
    mean = (chances := special.softmax(logs)) @ sigmas
    evidence, sd = special.logsumexp(logs) + np.log(0.1), np.sqrt(chances @ (sigmas - mean) ** 2)

    parts, data = (jg.indicators(np.arange(600) // 6), jg.binomial()), y.ravel()
    if layout == "summed":
        parts, data = (None, jg.binomial(6)), y.sum(axis=1)
        evidence += np.log(special.comb(6, data)).sum()
    offset = np.resize(trend, len(data))
    build = lambda sigma: jg.LatentGaussian(jg.iid(100, sigma), *parts, offset=offset)  # noqa: E731
    posterior = jg.infer(build, data, pc_sigma(5, 0.05), progress=False)
    assert posterior.reliable and abs(posterior.params - mean) < 0.05 * sd
    assert posterior.sd == pytest.approx(sd, rel=0.05)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.05)


def test_zeros_that_may_be_inflated_or_rare():
    group, eta = np.arange(18) // 6, np.linspace(-14, 8, 2201)
    y = np.array([0] * 6 + [5, 0, 7, 6, 0, 4] + [12, 9, 0, 11, 14, 0])
    likelihood = jg.zero_inflated(jg.poisson(), 0.5)

    def build(sigma):
        return jg.LatentGaussian(jg.iid(3, sigma, mean=1.0), jg.indicators(group), likelihood)

    posterior = jg.infer(build, y, dist.LogNormal(0, 0.01), progress=False)
    chances = special.softmax(6 * np.log1p(np.exp(-np.exp(eta))) - (eta - 1) ** 2 / 2)
    found = posterior.predict(None, scale="response")
    assert found.mean[0] == pytest.approx(chances @ np.exp(eta) / 2, rel=0.03)


def test_groups_are_found_beyond_the_room_for_leaders(monkeypatch):
    monkeypatch.setattr(groups, "_MOST_LEADERS", 10)
    monkeypatch.setattr(groups, "_BLOCK", 16)
    random, owners = np.random.default_rng(0), np.arange(400) % 100
    common = random.normal(size=(100, groups.DRAWS))[owners]
    signs, own = np.where(np.arange(400) < 300, 1, -1), random.normal(size=common.shape)
    found = groups.Groups.of(signs[:, None] * common + 0.2 * own, np.ones(400), common[:, 0])
    assert np.array_equal(found.owners, owners)
    assert_allclose(found.correlations, signs / np.sqrt(1.04), atol=0.025)


def test_predictions_follow_a_loading():
    """A second outcome is the loading times the field, which the first outcome pins down."""
    u, second = np.array([2.0, -1.0, 0.5, 1.5]), np.repeat([0.0, 1.0], 4)
    y, noise = np.r_[u, 0.7 * u + [0.3, 0.1, -0.4, 0.2]], np.where(second, 0.6, 1e-3)
    twice = jg.indicators(np.arange(8) % 4)

    def design(p):
        return jg.diagonal(1 + second * (p["loading"] - 1)) @ twice

    build = lambda p: jg.LinearGaussian(jg.iid(4), design(p), noise, offset=0.0)  # noqa: E731
    posterior = jg.infer(build, y, {"loading": dist.Normal(0, 1)}, progress=False)
    variance = 1 / (1 + u @ u / 0.36)
    mean, sd = variance * (u @ y[4:]) / 0.36 * u, variance**0.5 * abs(u)
    own = posterior.model.A
    for found in posterior.fitted(), posterior.predict(design), posterior.predict(own):
        assert_allclose([found.mean[4:], found.sd[4:]], [mean, sd], 0.01)
    for new in design, own:
        assert_allclose(posterior.sample(KEY, 3000).predict(new).std(axis=0)[4:], sd, 0.06)


def test_fitted_has_the_rows_own_covariates_and_offset():
    random = np.random.default_rng(0)
    X, offset, y = np.c_[np.ones(12), random.normal(size=12)], np.arange(12.0), np.arange(12.0)
    y = np.where(np.arange(12) == 3, np.nan, y + random.normal(size=12))
    fields, designs = {"a": jg.ar1(12, 0.7), "b": jg.iid(3)}, {"a": None}
    designs["b"] = jg.indicators(np.arange(12) % 3)
    build = lambda log: jg.LinearGaussian(fields, designs, jax.numpy.exp(log), X, offset=offset)  # noqa: E731
    fit, seen = jg.fit(build, y, 0.0, log_prior=lambda x: -(x**2), progress=False), ~np.isnan(y)
    lags = abs(offset[:, None] - offset)
    C = 0.7**lags + (lags % 3 == 0) + 1e7 * X @ X.T
    gain = C[:, seen] @ np.linalg.inv(C[seen][:, seen] + np.exp(2 * fit.params) * np.eye(11))
    assert_allclose(fit.fitted().mean, offset + gain @ (y - offset)[seen], atol=1e-4)


def test_a_response_with_no_mean_says_so():
    y = np.r_[np.nan, 3, 5, 2]
    build = lambda sigma: jg.LatentGaussian(jg.iid(4, sigma), None, jg.poisson())  # noqa: E731
    posterior = jg.infer(build, y, dist.LogNormal(2, 1), progress=False)
    with pytest.warns(UserWarning, match="In 1 of the predictions the response has no mean") as w:
        found = posterior.fitted(scale="response")
    assert len(w) == 1 and found.quantile(0.5)[0] == pytest.approx(1)
