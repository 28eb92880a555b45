"""Offsets; coefficients with a normal prior, or maximised; joint draws; and `compare`."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution
from tests import reference as ref

KEY, GRID, N = jax.random.key(0), jg.Grid((7, 8)), 45
RANDOM = np.random.default_rng(0)
POINTS = RANDOM.uniform(0, [6, 7], (N, 2))
A, X, OFFSET = (
    GRID.projector(POINTS),
    np.c_[np.ones(N), RANDOM.normal(size=N)],
    RANDOM.normal(size=N),
)
Y = np.sin(POINTS).sum(axis=1) + X @ [2, 0.5] + OFFSET + 0.3 * RANDOM.normal(size=N)
GAPPED = np.where(np.arange(N) % 9 == 4, np.nan, Y)
SEEN, LOC, SCALE = ~np.isnan(GAPPED), np.array([1.0, -0.5]), np.array([2.0, 0.3])
OPTIONS = {"offset": OFFSET, "coefficient_prior": dist.Normal(LOC, SCALE)}
FIELDS = {
    "matern": lambda: jg.matern(GRID, 4.0, 1.2),
    "covariance": lambda: jg.wendland(GRID.points, 3.0, 1.2),
    "bym2": lambda: jg.bym2(jg.Graph(abs(ref.laplacian((7, 8)).toarray()) == 1), 0.7, 1.2),
}


def joint_posterior(field):
    """Of the field and the coefficients; and the log density of the data."""
    prior = scipy.linalg.block_diag(np.linalg.inv(ref.dense(field.precision)), np.diag(SCALE**2))
    B, mean = np.c_[ref.dense(A), X][SEEN], np.r_[np.zeros(field.size), LOC]
    S, r = B @ prior @ B.T + 0.09 * np.eye(len(B)), (Y - OFFSET)[SEEN] - B @ mean
    gain = prior @ B.T @ np.linalg.inv(S)
    return mean + gain @ r, prior - gain @ B @ prior, float(ref.gaussian_log_density(r, S))


@pytest.mark.parametrize(
    ("name", "kind"),
    [("matern", "linear"), ("matern", "latent")]
    + [pytest.param(name, "linear", marks=pytest.mark.slow) for name in ("covariance", "bym2")],
)
def test_a_normal_prior_and_an_offset(name, kind):
    field = FIELDS[name]()
    mean, covariance, density = joint_posterior(field)
    model = jg.LinearGaussian(field, A, 0.3, X, **OPTIONS)
    if kind == "latent":
        model = jg.LatentGaussian(field, A, jg.normal(0.3), X, **OPTIONS)
    model = dataclasses.replace(pickle.loads(pickle.dumps(model)), method="auto")
    assert model.log_prob(GAPPED) == pytest.approx(density, abs=1e-6)
    found, B = model.predict(GAPPED, A, covariates=X, offset=3.0), np.c_[ref.dense(A), X]
    assert_allclose(found.mean, B @ mean + 3, atol=1e-6)
    assert_allclose(found.sd**2, np.sum(B @ covariance * B, axis=1), 1e-6)
    assert_allclose(found.exceedance(found.quantile(0.9)), 0.1)
    assert_allclose(model.condition(GAPPED).mean, mean[:-2], atol=1e-6)


@pytest.mark.slow
def test_the_same_on_the_iterative_route_and_in_chains():
    field = FIELDS["matern"]()
    mean, covariance, density = joint_posterior(field)
    model = jg.LinearGaussian(field, A, 0.3, X, method="iterative", **OPTIONS)
    ref.assert_within_error(model.log_likelihood(GAPPED, KEY), density)
    assert_allclose(model.condition(GAPPED).mean, mean[:-2], atol=1e-5)
    latent = jg.LatentGaussian(field, A, jg.normal(0.3), X, **OPTIONS)
    draws = jg.sample_posterior(latent, GAPPED, KEY, num_warmup=50, progress=False).coefficients
    assert np.all(abs(draws.mean(axis=0) - mean[-2:]) < 0.2 * np.diagonal(covariance)[-2:] ** 0.5)

    def sampled():
        sd = numpyro.sample("sd", dist.LogNormal(-1, 1))
        numpyro.sample("y", distribution(jg.LinearGaussian(field, A, sd, X, **OPTIONS)), obs=GAPPED)

    mcmc = numpyro.infer.MCMC(
        DeterminantFree(sampled), num_warmup=100, num_samples=400, progress_bar=False
    )
    mcmc.run(KEY)
    build = lambda sd: jg.LinearGaussian(field, A, sd, X, **OPTIONS)  # noqa: E731
    posterior = jg.infer(build, GAPPED, dist.LogNormal(-1, 1), progress=False)
    assert abs(mcmc.get_samples()["sd"].mean() - posterior.params) < 0.3 * posterior.sd


@pytest.mark.slow
def test_a_prior_allows_collinear_covariates_and_simulation():
    twice = np.c_[X[:, 1], X[:, 1]]
    model = jg.LinearGaussian(jg.iid(N), None, 0.3, twice, **OPTIONS)
    S, mean = twice * SCALE**2 @ twice.T + 1.09 * np.eye(N), OFFSET + twice @ LOC
    assert model.log_prob(Y) == pytest.approx(float(ref.gaussian_log_density(Y - mean, S)))
    ref.assert_has_covariance(np.asarray(model.sample(KEY, 4000)) - mean, S)


def test_other_priors_are_refused():
    with pytest.raises(TypeError, match="Normal, but is a Cauchy"):
        jg.LinearGaussian(jg.iid(N), None, 1.0, X, coefficient_prior=dist.Cauchy())
    with pytest.raises(ValueError, match="each of the 2 covariates"):
        jg.LinearGaussian(jg.iid(N), None, 1.0, X, coefficient_prior=dist.Normal(np.zeros(3)))


def fitted(covariates, **options):
    def build(p):
        field = jg.matern(GRID, 4.0, jnp.exp(p[0]))
        return jg.LinearGaussian(field, A, jnp.exp(p[1]), covariates, offset=OFFSET)

    return jg.fit(build, Y, np.zeros(2), progress=False, **options)


def test_maximised_coefficients_give_the_plain_likelihood():
    K = ref.dense(A) @ np.linalg.inv(ref.matern_precision((7, 8), 4.0, 1.0)) @ ref.dense(A).T

    def loss(p):
        S = np.exp(2 * p[0]) * K + np.exp(2 * p[1]) * np.eye(N)
        return -stats.multivariate_normal(OFFSET + X @ p[2:], S).logpdf(Y)

    exact, fit = scipy.optimize.minimize(loss, np.zeros(4)), fitted(X, coefficients="maximised")
    errors = np.r_[fit.stderr, fit.coefficient_stderr]
    assert np.all(abs(np.r_[fit.params, fit.coefficients] - exact.x) < 0.06 * errors)
    assert fit.log_likelihood().value == pytest.approx(-exact.fun, abs=0.003)
    steps = 0.01 * np.diag(errors)
    H = [
        [
            loss(exact.x + a + b)
            - loss(exact.x + a - b)
            - loss(exact.x - a + b)
            + loss(exact.x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(np.diagonal(np.linalg.inv(np.array(H) / 4e-4)), 1, 0.1)


@pytest.mark.slow
def test_compare_does_not_depend_on_a_covariates_units():
    useless = np.random.default_rng(4).normal(size=N)
    designs = {"plain": X, "small": np.c_[X, 1e-3 * useless], "large": np.c_[X, 1e3 * useless]}
    found = jg.compare({k: fitted(x, coefficients="maximised") for k, x in designs.items()})
    assert found.value["small"] == pytest.approx(found.value["large"], abs=0.005)
    assert 0 <= found.value["small"] - found.value["plain"] < 1
    assert found.names[0] == "plain" and found.parameters == {"plain": 4, "small": 5, "large": 5}
    assert "log-likelihood" in str(found)
    for other in ("plain", "large"):
        with pytest.raises(ValueError, match=r'cannot be compared.*coefficients="maximised"'):
            jg.compare({"small": fitted(designs["small"]), other: fitted(designs[other])})
    assert jg.compare([fitted(X), fitted(X[:, ::-1])]).difference[1] == pytest.approx(0, abs=1e-3)
    with pytest.raises(ValueError, match="different data"):
        jg.compare([fitted(X), dataclasses.replace(fitted(X), y=Y + 1)])


@pytest.mark.slow
def test_shared_probes_make_a_difference_precise():
    grid, base = jg.Grid((24, 25)), fitted(X)
    seen = np.random.default_rng(0).random(grid.size) < 0.5
    y = np.where(seen, jg.LinearGaussian(jg.matern(grid, 8.0, 1.0), None, 0.3).sample(KEY), np.nan)

    def at(range_, method):
        model = jg.LinearGaussian(jg.matern(grid, range_, 1.0), None, 0.3, method=method)
        return dataclasses.replace(base, model=model, y=y)

    exact = jg.compare({r: at(r, "auto") for r in (8.0, 9.0)})
    found = jg.compare({r: at(r, "iterative") for r in (8.0, 9.0)}, KEY)
    worse = exact.names[1]
    assert not any(exact.stderr.values())
    assert 0 < found.difference_stderr[worse] < 0.4 * found.stderr[worse]
    assert (
        abs(found.difference[worse] - exact.difference[worse]) < 3 * found.difference_stderr[worse]
    )


@pytest.mark.parametrize(
    "name", ["matern", *(pytest.param(n, marks=pytest.mark.slow) for n in ("covariance", "bym2"))]
)
def test_joint_draws_have_the_joint_covariance(name):
    model = jg.LinearGaussian(FIELDS[name](), A, 0.3, X, **OPTIONS)
    mean, covariance, _ = joint_posterior(model.field)
    draws = dataclasses.replace(fitted(X), model=model, y=GAPPED).sample(KEY, 3000)
    ref.assert_has_covariance(np.c_[draws.field, draws.coefficients] - mean, covariance)
    average = draws.predict(A, covariates=X, offset=0).mean(axis=1)
    row = np.c_[ref.dense(A), X].mean(axis=0)
    assert average.std() == pytest.approx(np.sqrt(row @ covariance @ row), rel=0.05)


def test_draws_hold_the_level_of_an_intrinsic_field():
    model = jg.LinearGaussian(jg.random_walk(N), None, 0.3, X[:, 1])
    fit = dataclasses.replace(fitted(X), model=model, y=Y + 10)
    draws, exact = (
        fit.sample(KEY, 2000).predict(None, covariates=X[:, 1]),
        fit.predict(None, covariates=X[:, 1]),
    )
    assert np.all(abs(draws.mean(axis=0) - exact.mean) < 0.1 * exact.sd)
    assert_allclose(draws.std(axis=0), exact.sd, 0.07)
