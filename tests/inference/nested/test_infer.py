"""`infer` against dense quadrature, importance sampling and real refits."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxgmrf as jg
from jaxgmrf.numpyro import pc_sigma
from tests import reference as ref

KEY, N = jax.random.key(0), 24
RANDOM = np.random.default_rng(0)
X = np.c_[np.ones(N), RANDOM.normal(size=N)]
SIGNAL = np.sin(np.arange(N) / 3) + X @ [1, 0.5]
Y, COUNTS = SIGNAL + 0.4 * RANDOM.normal(size=N), RANDOM.poisson(np.exp(SIGNAL)).astype(float)
Y[5] = COUNTS[5] = np.nan
SEEN, K = ~np.isnan(Y), 0.85 ** abs(np.subtract.outer(*[np.arange(N)] * 2))
FRAME, PRIOR = pd.DataFrame(X, columns=["level", "slope"]), {"coefficient_prior": dist.Normal(0, 2)}


def linear(p):
    return jg.LinearGaussian(jg.ar1(N, 0.85, p["sigma"]), None, p["noise"], FRAME, **PRIOR)


def counts(sigma, method="auto"):
    return jg.LatentGaussian(jg.ar1(N, 0.85, sigma), None, jg.poisson(), X, method=method, **PRIOR)


@functools.cache
def gaussian_posterior():
    priors = {"sigma": pc_sigma(1, 0.3), "noise": dist.LogNormal(-1, 0.5)}
    return jg.infer(linear, Y, priors, progress=False)


@functools.cache
def count_posterior():
    return jg.infer(counts, COUNTS, dist.LogNormal(-0.3, 0.4), progress=False)


def on_a_grid(seen=SEEN):
    """The parameters, their weights, the evidence, and the means and variances of η and β."""
    logs = np.stack(np.meshgrid(np.linspace(-6, 1.8, 70), np.linspace(-3.5, 1, 46)), -1).reshape(
        -1, 2
    )
    (sigma, noise), area = np.exp(logs.T)[..., None, None], 7.8 / 69 * 0.1
    C = sigma**2 * K + 4 * X @ X.T
    S, cross = (
        C[:, seen][..., seen] + noise**2 * np.eye(seen.sum()),
        np.concatenate([C, 4 * X.T + 0 * sigma], 1)[..., seen],
    )
    gain, variances = (
        cross @ (inverse := np.linalg.inv(S)),
        np.c_[C.diagonal(0, 1, 2), np.full((len(C), 2), 4)],
    )
    density = -(np.linalg.slogdet(2 * np.pi * S)[1] + inverse @ Y[seen] @ Y[seen]) / 2
    density += (
        stats.expon(scale=-1 / np.log(0.3)).logpdf(sigma.ravel())
        + logs[:, 0]
        + stats.norm(-1, 0.5).logpdf(logs[:, 1])
    )
    evidence = special.logsumexp(density) + np.log(area)
    return (
        np.exp(logs),
        special.softmax(density),
        evidence,
        gain @ Y[seen],
        variances - np.sum(gain * cross, -1),
    )


def assert_moments(found_mean, found_sd, weights, means, variances=0, error=0.03):
    sd = np.sqrt(weights @ (variances + (means - (mean := weights @ means)) ** 2))
    assert np.all(abs(np.asarray(found_mean) - mean) < error * sd)
    assert_allclose(found_sd, sd, error)


@pytest.mark.slow
def test_gaussian_data_against_quadrature():
    posterior, (values, weights, evidence, means, variances) = gaussian_posterior(), on_a_grid()
    names = ("sigma", "noise")
    assert_moments(
        [posterior.params[k] for k in names], [posterior.sd[k] for k in names], weights, values
    )
    assert_moments(
        posterior.coefficients, posterior.coefficient_sd, weights, means[:, N:], variances[:, N:]
    )
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.02) and posterior.reliable
    found = pickle.loads(pickle.dumps(posterior)).predict(None, covariates=FRAME)
    assert_moments(found.mean, found.sd, weights, means[:, :N], variances[:, :N])
    above = lambda t: weights @ special.ndtr((means[:, :N] - t) / variances[:, :N] ** 0.5)  # noqa: E731
    assert_allclose(found.exceedance(1.0), above(1.0), atol=0.005)
    assert_allclose(
        list(map(above, np.asarray(found.quantile([0.05, 0.9])))),
        [[0.95] * N, [0.1] * N],
        atol=0.005,
    )
    assert [line.split()[0] for line in str(posterior).splitlines()[1:5]] == [
        "noise",
        "sigma",
        "level",
        "slope",
    ]


@pytest.mark.slow
def test_leave_one_out_is_what_refits_give():
    found = gaussian_posterior().loo(KEY)
    assert found.doubtful.sum() <= 1  # the data have one outlier
    for row in np.flatnonzero(SEEN):
        values, weights, _, means, variances = on_a_grid(SEEN & (np.arange(N) != row))
        predictive = stats.norm(means[:, row], np.sqrt(variances[:, row] + values[:, 1] ** 2))
        error = found.log_density[row] - np.log(weights @ predictive.pdf(Y[row]))
        assert abs(error) < (0.3 if found.doubtful[row] else 0.03)
        assert found.pit[row] == pytest.approx(weights @ predictive.cdf(Y[row]), abs=0.005)
    assert np.isnan(found.pit[5]) and found.elpd == pytest.approx(np.nansum(found.log_density))


def test_draws_carry_the_parameters_with_the_field():
    posterior, (values, weights, _, means, variances) = gaussian_posterior(), on_a_grid()
    draws = posterior.sample(KEY, 6000)
    every = np.c_[draws.predict(None, covariates=FRAME), draws.coefficients]
    assert_moments(every.mean(axis=0), every.std(axis=0), weights, means, variances, 0.06)
    sigma = np.asarray(draws.params["sigma"])
    assert_moments(sigma.mean(), sigma.std(), weights, values[:, 0], error=0.06)
    assert np.corrcoef(sigma, np.std(draws.field, axis=1))[0, 1] > 0.3
    assert np.mean(sigma < posterior.quantile(0.8)["sigma"]) == pytest.approx(0.8, abs=0.02)


def test_arviz_reads_it():
    import arviz

    data = gaussian_posterior().to_arviz(KEY)
    assert data.posterior["field"].shape == (4, 250, N)
    draws = {name: np.asarray(x).reshape(1000, -1) for name, x in data.posterior.data_vars.items()}
    expected = stats.norm(draws["field"] + draws["coefficients"] @ X.T, draws["noise"]).logpdf(Y)
    assert_allclose(
        np.reshape(data.log_likelihood["y"].values, (1000, -1)), expected[:, SEEN], 1e-9
    )
    assert list(arviz.summary(data, var_names=["sigma"]).index) == ["sigma"]


@functools.cache
def by_importance(left_out=5):
    """Weighted draws of σ and η from the exact posterior of the counts, and its evidence."""
    random, seen, parts = np.random.default_rng(0), SEEN & (np.arange(N) != left_out), []
    y = np.where(seen, COUNTS, 0)
    for log_sigma in np.linspace(-2.2, 1.2, 35):
        C, eta = np.exp(2 * log_sigma) * K + 4 * X @ X.T, np.log(y + 1)
        for _ in range(30):
            H = np.linalg.inv(C) + np.diag(seen * np.exp(eta))
            eta = eta + np.linalg.solve(H, seen * (y - np.exp(eta)) - np.linalg.solve(C, eta))
        proposal = stats.multivariate_t(eta, np.linalg.inv(H), df=30, seed=random)
        draws = proposal.rvs(8000)
        logs = stats.multivariate_normal(cov=C).logpdf(draws) - proposal.logpdf(draws)
        logs += stats.poisson.logpmf(y, np.exp(draws)) @ seen + stats.norm(-0.3, 0.4).logpdf(
            log_sigma
        )
        parts.append((np.full(8000, np.exp(log_sigma)), draws, logs))
    sigma, eta, logs = map(np.concatenate, zip(*parts, strict=True))
    return sigma, eta, special.softmax(logs), special.logsumexp(logs) + np.log(0.1 / 8000)


@pytest.mark.slow
def test_counts_against_importance_sampling():
    posterior, (sigma, eta, weights, evidence) = count_posterior(), by_importance()
    assert_moments(posterior.params, posterior.sd, weights, sigma)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.05)
    link, response = (posterior.predict(None, covariates=X, scale=s) for s in ("link", "response"))
    assert_moments(link.mean, link.sd, weights, eta, error=0.05)
    assert_allclose(response.mean, weights @ np.exp(eta), 0.02)
    assert_allclose(response.exceedance(3.0), weights @ (eta > np.log(3)), atol=0.03)
    assert_allclose(response.quantile(0.1), np.exp(link.quantile(0.1)), 1e-6)
    mode = posterior.model.predict(COUNTS, None, covariates=X).mean
    assert abs((mode - weights @ eta) / link.sd).max() > 0.15  # so the correction matters here
    totals = posterior.sample(KEY, 4000).predict(None, covariates=X, scale="response").sum(axis=1)
    assert_moments(totals.mean(), totals.std(), weights, np.exp(eta).sum(axis=1), error=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("row", [2, 14])
def test_leave_one_out_for_counts(row):
    found, (_, eta, weights, _) = count_posterior().loo(KEY), by_importance(row)
    predictive = stats.poisson(np.exp(eta[:, row]))
    assert found.log_density[row] == pytest.approx(
        np.log(weights @ predictive.pmf(COUNTS[row])), abs=0.05
    )
    below, upto = (weights @ predictive.cdf(COUNTS[row] - step) for step in (1, 0))
    assert below - 0.01 < found.pit[row] < upto + 0.01


@pytest.mark.slow
def test_the_iterative_route_agrees(optimised):
    grid = jg.Grid((28, 30))
    truth = jg.LatentGaussian(jg.matern(grid, 8.0, 0.8, mean=1.0), None, jg.poisson())
    y, ones = (
        np.where(ref.clouds(grid.shape).ravel(), truth.sample(KEY), np.nan),
        np.ones(grid.size),
    )

    def infer(method):
        def build(p):
            return jg.LatentGaussian(jg.matern(grid, *p), None, jg.poisson(), ones, method=method)

        return jg.infer(
            build, y, dist.LogNormal(jnp.log(jnp.array([6.0, 1.0])), 0.5), KEY, progress=False
        )

    exact, found = infer("auto"), infer("iterative")
    assert np.all(abs(found.params - exact.params) < 0.15 * exact.sd)
    assert np.all(abs(found.coefficients - exact.coefficients) < 0.15 * exact.coefficient_sd)
    assert_allclose(
        np.r_[found.sd, found.coefficient_sd], np.r_[exact.sd, exact.coefficient_sd], 0.1
    )
    ours, theirs = (x.predict(None, KEY, covariates=ones) for x in (found, exact))
    assert np.all(abs(ours.mean - theirs.mean) < 0.15 * theirs.sd)
    assert np.mean(abs(ours.sd - theirs.sd) < 3 * ours.sd_stderr + 0.02 * theirs.sd) > 0.95
    table = jg.compare({"exact": exact, "found": found}, KEY)
    assert abs(table.value["found"] - exact.log_evidence) < 3 * table.stderr["found"] + 0.1
    assert found.loo(KEY, probes=64).elpd == pytest.approx(exact.loo(KEY).elpd, rel=0.005)


@pytest.mark.slow
def test_it_warns_where_laplace_is_poor():
    size = 300
    y = jg.LatentGaussian(jg.ar1(size, 0.5, 4.0), None, jg.binomial()).sample(KEY)
    build = lambda sigma: jg.LatentGaussian(jg.ar1(size, 0.5, sigma), None, jg.binomial())  # noqa: E731
    with pytest.warns(RuntimeWarning, match="may be poor.*NUTS"):
        assert not jg.infer(build, y, dist.LogNormal(np.log(4), 0.3), progress=False).reliable


@pytest.mark.slow
def test_replicates_of_a_bare_field_have_the_conjugate_posterior():
    y, build = RANDOM.normal(size=(3, 5)), lambda p: jg.GMRF(p["precision"] * jg.identity(5))
    posterior = jg.infer(
        build, y, {"precision": dist.Gamma(2, 1)}, init={"precision": 30}, progress=False
    )
    exact = stats.gamma(2 + 7.5, scale=1 / (1 + np.sum(y**2) / 2))
    assert_allclose(
        jax.tree.leaves((posterior.params, posterior.sd)), [exact.mean(), exact.std()], 0.005
    )
    assert "precision" in str(posterior)
    with pytest.raises(TypeError, match="observed directly"):
        posterior.predict(None)


@pytest.mark.parametrize(
    ("priors", "message"),
    [({"sigma": 1.0}, r"priors\[sigma\]"), (dist.Poisson(1), "continuous"), ({}, "empty")],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.infer(counts, COUNTS, priors)


def test_the_response_of_a_probability_and_of_a_stack():
    likelihood = jg.stack([(jg.binomial(5), 12), (jg.normal(0.4), 12)])
    y = np.r_[np.arange(12) % 6, Y[12:]]
    build = lambda p: jg.LatentGaussian(jg.ar1(N, 0.85, jnp.exp(p)), None, likelihood)  # noqa: E731
    fit = jg.fit(build, y, 0.0, progress=False)
    with pytest.raises(ValueError, match="different responses"):
        fit.predict(None, scale="response")
    link, found = fit.predict(None), fit.predict(None, scale=jg.binomial())
    normal = stats.norm(float(link.mean[3]), float(link.sd[3]))
    mean = normal.expect(special.expit)
    assert found.mean[3] == pytest.approx(mean)
    assert found.sd[3] ** 2 == pytest.approx(
        normal.expect(lambda x: (special.expit(x) - mean) ** 2)
    )
    assert_allclose(found.exceedance(0.5), link.exceedance(0.0))


@pytest.mark.slow
@pytest.mark.parametrize("data", ["Gaussian", "counts"])
def test_float32(data):
    wide = gaussian_posterior() if data == "Gaussian" else count_posterior()
    with jax.enable_x64(False):
        priors = {"sigma": pc_sigma(1, 0.3), "noise": dist.LogNormal(-1, 0.5)}
        parts = (
            (linear, Y, priors)
            if data == "Gaussian"
            else (counts, COUNTS, dist.LogNormal(-0.3, 0.4))
        )
        found = jg.infer(*parts, progress=False)
        assert found.predict(None, covariates=X, scale="response").mean.dtype == np.float32
    ours, theirs, sds = (np.array(jax.tree.leaves(x)) for x in (found.params, wide.params, wide.sd))
    assert np.all(abs(ours - theirs) < 0.05 * sds)


@pytest.mark.parametrize("shape", [1, np.float64(1)])
def test_a_prior_with_no_mean_has_its_conjugate_posterior(shape):
    prior, y = dist.InverseGamma(shape, 5e-5), SIGNAL - 1
    found = jg.infer(lambda v: jg.iid(N, v**0.5), y, prior, progress=False)
    exact = stats.invgamma(1 + N / 2, scale=5e-5 + y @ y / 2)
    assert_allclose([found.params, found.quantile(0.9)], [exact.mean(), exact.ppf(0.9)], 0.01)
