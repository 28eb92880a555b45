"""Each likelihood against SciPy, and its Laplace approximation against dense algebra."""

import decimal
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxgmrf as jg
from tests import reference as ref

KEY, N = jax.random.key(0), 40
ETA = np.linspace(-1.5, 2, N)
MEAN, SHARE, CENSORED = np.exp(ETA), special.expit(ETA), np.arange(N) % 3 == 0

PLAIN = {
    "normal": (jg.normal(0.7), stats.norm(ETA, 0.7)),
    "gamma": (jg.gamma(2.5), stats.gamma(2.5, scale=MEAN / 2.5)),
    "beta": (jg.beta(6.0), stats.beta(6 * SHARE, 6 * (1 - SHARE))),
    "student_t": (jg.student_t(4.0, 0.6), stats.t(4, ETA, 0.6)),
    "weibull": (jg.weibull(1.7), stats.weibull_min(1.7, scale=MEAN ** (-1 / 1.7))),
    "poisson": (jg.poisson(), stats.poisson(MEAN)),
    "negative_binomial": (jg.negative_binomial(3.0), stats.nbinom(3, 3 / (3 + MEAN))),
    "binomial": (jg.binomial(), stats.binom(1, SHARE)),
}


def log_density(exact, y):
    return exact.logpmf(y) if hasattr(exact.dist, "pmf") else exact.logpdf(y)


@pytest.mark.parametrize("name", PLAIN)
def test_density_distribution_and_mean_are_scipys(name):
    likelihood, exact = PLAIN[name]
    y = exact.rvs(N, random_state=0).astype(float)
    assert_allclose(likelihood.log_prob(y, ETA), log_density(exact, y), 1e-11, 1e-12)
    assert_allclose(
        likelihood._cdf_range(y, ETA),
        [exact.cdf(y - 1e-9 * abs(y) - 1e-300), exact.cdf(y)],
        atol=1e-6,
    )
    assert_allclose(likelihood._link()(ETA), exact.mean(), 1e-11, 1e-12)


def test_a_censored_time_has_its_chance_of_survival():
    y, exact = np.linspace(0.1, 3, N), PLAIN["weibull"][1]
    expected = np.where(CENSORED, exact.logsf(y), exact.logpdf(y))
    assert_allclose(jg.weibull(1.7, censored=CENSORED).log_prob(y, ETA), expected, 1e-11)


@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "binomial", "gamma", "beta"])
def test_zero_inflation_and_hurdles(name):
    base, exact = PLAIN[name]
    y = np.where(CENSORED, 0.0, exact.rvs(N, random_state=0))
    at_zero = exact.pmf(0) if hasattr(exact.dist, "pmf") else 0
    some = np.log(0.7) + log_density(exact, np.where(y == 0, 0.5, y))
    expected = np.where(y == 0, np.log(0.3 + 0.7 * at_zero), some)
    assert_allclose(jg.zero_inflated(base, 0.3).log_prob(y, ETA), expected, 1e-11)


def tweedie_by_its_definition(y, mean, power, dispersion):
    """Every term of the Poisson mixture of gammas, added in 50 digits."""
    count = mean ** (2 - power) / (dispersion * (2 - power))
    j, scale = np.arange(1, 40_000), dispersion * (power - 1) * mean ** (power - 1)
    logs = stats.poisson.logpmf(j, count) + stats.gamma.logpdf(
        y, j * (2 - power) / (power - 1), 0, scale
    )
    with decimal.localcontext(prec=50):
        return float(sum(decimal.Decimal(x).exp() for x in logs[logs > logs.max() - 80]).ln())


@pytest.mark.parametrize("power", [1.02, 1.3, 1.58, 1.97])
@pytest.mark.parametrize("dispersion", [0.02, 1.0, 14.0])
def test_tweedies_series(power, dispersion):
    y = np.array([1e-3, 0.4, 3.0, 17.0, 60.0, 400.0])
    expected = [tweedie_by_its_definition(x, 1.2 * x, power, dispersion) for x in y]
    likelihood = jg.tweedie(power, dispersion)
    assert_allclose(likelihood.log_prob(y, np.log(1.2 * y)), expected, 1e-8, 1e-8)
    assert likelihood.log_prob(0.0, 0.0) == pytest.approx(-1 / (dispersion * (2 - power)))


FAMILIES = {
    "gamma": (jg.gamma, 2.5),
    "beta": (jg.beta, 6.0),
    "student_t": (lambda scale: jg.student_t(3.0, scale), 0.5),
    "tweedie": (lambda power: jg.tweedie(power, 1.5), 1.4),
    "weibull": (jg.weibull, 1.7),
    "zero_inflated": (lambda chance: jg.zero_inflated(jg.poisson(3.0), chance), 0.3),
    "hurdle": (lambda chance: jg.zero_inflated(jg.gamma(2.0), chance), 0.3),
    "stack": (
        lambda sd: jg.stack([(jg.student_t(4.0, sd), 15), (jg.poisson(), range(15, N))]),
        0.5,
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_have_the_distribution_and_slopes_are_the_densitys(name):
    likelihood = FAMILIES[name][0](FAMILIES[name][1])
    y = np.asarray(likelihood.sample(KEY, jnp.tile(ETA, (100, 1))), float)
    below, upto = likelihood._cdf_range(y, np.tile(ETA, (100, 1)))
    pit = below + np.random.default_rng(0).random(y.shape) * (upto - below)
    assert stats.kstest(pit.ravel(), "uniform").pvalue > 1e-3
    slope = jax.grad(lambda eta: likelihood.log_prob(y[0], eta).sum())
    slopes, bends = jax.jit(lambda: jax.jvp(slope, (ETA,), (np.ones(N),)))()
    (found, curvature), true = likelihood._slopes(y[0], ETA), likelihood._true_curvature(y[0], ETA)
    assert_allclose(found, slopes, 1e-9, 1e-12)
    assert_allclose(curvature if true is None else true, -bends, 1e-9, 1e-12)
    assert np.all(curvature >= np.maximum(-bends - 1e-12, 0))


def model_at(name, p, method="auto"):
    field = jg.matern(jg.Grid(N), 12.0, p[0])
    return jg.LatentGaussian(field, None, FAMILIES[name][0](p[1]), np.ones(N), method=method)


def dense_laplace(likelihood, y, sigma):
    Q = np.pad(ref.dense(jg.matern(jg.Grid(N), 12.0, sigma).precision), (0, 1))
    B, density = (
        np.c_[np.eye(N), np.ones(N)],
        jax.jit(lambda eta: likelihood.log_prob(y, eta).sum()),
    )
    slopes = jax.jit(lambda eta: likelihood._slopes(y, eta))
    gradient = lambda x: Q @ x - B.T @ slopes(B @ x)[0]  # noqa: E731
    loss = lambda x: x @ Q @ x / 2 - density(B @ x)  # noqa: E731
    x = scipy.optimize.root(
        gradient, scipy.optimize.minimize(loss, np.zeros(N + 1), jac=gradient).x, tol=1e-13
    ).x
    H = Q + B.T @ (np.asarray(slopes(B @ x)[1])[:, None] * B)
    return (
        np.linalg.slogdet(Q[:N, :N])[1] - np.linalg.slogdet(H)[1] + math.log(2 * math.pi)
    ) / 2 - loss(x)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_laplace_value_its_gradient_and_the_fit(name):
    make, p = FAMILIES[name][0], np.array([0.8, FAMILIES[name][1]])
    y = np.asarray(make(p[1]).sample(KEY, jnp.sin(jnp.arange(N) / 4)), float)
    value, gradient = jax.jit(jax.value_and_grad(lambda p: model_at(name, p).log_prob(y)))(p)
    assert value == pytest.approx(float(dense_laplace(make(p[1]), y, p[0])), abs=1e-5)
    ends = [[dense_laplace(make(q[1]), y, q[0]) for q in (p + h, p - h)] for h in 1e-4 * np.eye(2)]
    assert_allclose(gradient, -np.diff(ends)[:, 0] / 2e-4, 2e-3, 1e-3)
    fit = jg.fit(
        lambda t: model_at(name, p * jnp.exp(t / 4)),
        y,
        np.zeros(2),
        log_prior=lambda t: -t @ t / 8,
        progress=False,
    )
    t, steps = np.asarray(fit.params), 0.2 * np.diag(fit.stderr)
    top, *around = (
        dense_laplace(make(p[1] * np.exp(s[1] / 4)), y, p[0] * np.exp(s[0] / 4)) - s @ s / 8
        for s in (t, *(t + steps), *(t - steps))
    )
    assert fit.converged and top > max(around)


@pytest.mark.slow
def test_outliers_on_the_iterative_route():
    y, p = np.sin(np.arange(N) / 4) + 5 * CENSORED * (np.arange(N) % 4 == 0), np.array([0.8, 0.2])
    exact, found = (
        model_at("student_t", p, m).predict(y, None, KEY, covariates=np.ones(N))
        for m in ("auto", "iterative")
    )
    assert_allclose(found.mean, exact.mean, atol=1e-4)
    assert abs(exact.mean - np.sin(np.arange(N) / 4)).max() < 0.3


@pytest.mark.parametrize(
    ("likelihood", "bad"),
    [
        (jg.gamma(2.0), 0.0),
        (jg.beta(2.0), 1.0),
        (jg.weibull(2.0), -1.0),
        (jg.tweedie(1.5, 1.0), -0.1),
        (jg.zero_inflated(jg.gamma(2.0), 0.2), -1.0),
        (jg.stack([(jg.normal(1.0), 5), (jg.gamma(1.0), 5)]), -1.0),
    ],
)
def test_data_outside_the_support_are_refused_with_their_row(likelihood, bad):
    y = np.array([np.nan, *[0.5] * 6, bad, np.nan, 0.5])
    with pytest.raises(ValueError, match=r"y must .* but y\[7\] is"):
        jg.LatentGaussian(jg.iid(10), None, likelihood).log_prob(y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.tweedie(2.0, 1.0), "between 1 and 2"),
        (lambda: jg.weibull(1.0, censored=[0, 2]), "True or False"),
        (lambda: jg.zero_inflated(jg.poisson(), 1.0), "below 1"),
        (lambda: jg.stack([(jg.poisson(), 3), (jg.poisson(), range(4, 6))]), "start at row 3"),
        (lambda: jg.LatentGaussian(jg.iid(5), None, jg.stack([(jg.poisson(), 4)])), "4 rows"),
    ],
)
def test_bad_likelihoods_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_level_with_only_zero_catches_is_named():
    y, X = np.array([0, 0, 0, 1.5, 0, 2.0]), np.c_[np.ones(6), np.arange(6) < 3]
    with pytest.raises(ValueError, match="Column 1 of covariates separates"):
        jg.LatentGaussian(jg.iid(6), None, jg.tweedie(1.7, 1.0), X).log_prob(y)


def test_a_fit_does_not_run_the_programs_of_a_likelihood_with_the_same_shapes():
    y = (np.arange(N) // 7 % 2).astype(float)
    for likelihood in (jg.poisson(np.ones(N)), jg.binomial(np.ones(N))):

        def build(p, likelihood=likelihood):
            return jg.LatentGaussian(jg.ar1(N, 0.8, jnp.exp(p)), None, likelihood)

        fit = jg.fit(build, y, 0.0, log_prior=lambda p: -(p**2), progress=False)
        top, *around = (build(p).log_prob(y) - p**2 for p in fit.params + np.array([0, -0.1, 0.1]))
        assert top > max(around)
    assert jax.tree.structure(jg.poisson()) != jax.tree.structure(jg.binomial())


@pytest.mark.slow
def test_outliers_among_precise_data_that_are_far_from_the_prior_mean():
    signal, wild = 1000 + 3 * np.sin(np.arange(N) / 4), np.arange(N) % 13 == 6
    y = signal + 0.05 * np.random.default_rng(0).normal(size=N) + 4 * wild

    def build(p):
        field = jg.matern(jg.Grid(N), 30.0, jnp.exp(p[0]))
        return jg.LatentGaussian(field, None, jg.student_t(3.0, jnp.exp(p[1])), np.ones(N))

    priors = numpyro.distributions.Normal(np.array([1.0, -1.0]), 1.0)
    posterior = jg.infer(build, y, priors, progress=False)
    found = posterior.predict(None, covariates=np.ones(N))
    assert abs(found.mean - signal).max() < 0.3
    assert np.all(posterior.loo(KEY).pit[wild] > 0.99)

    # The reference is Gibbs's sampler, with Student's t as a mixture of normals.
    random, Q, draws = np.random.default_rng(0), ref.matern_precision((N,), 30.0, 1.0), []
    Q = Q - np.outer(Q.sum(axis=0), Q.sum(axis=0)) / Q.sum()  # the level is flat
    eta, scale, logs = signal, 0.1, np.linspace(-5, 5, 1001)

    def log_sd(squares, count, centre):
        density = -count * logs - squares * np.exp(-2 * logs) / 2 - (logs - centre) ** 2 / 2
        return logs[np.argmax(density + random.gumbel(size=len(logs)))]

    for _ in range(4000):
        weights = random.gamma(2, 2 / (3 + ((y - eta) / scale) ** 2))
        p = (
            log_sd((eta - 1000) @ Q @ (eta - 1000), N - 1, 1),
            log_sd(weights @ (y - eta) ** 2, N, -1),
        )
        scale = np.exp(p[1])
        root = np.linalg.cholesky(Q * np.exp(-2 * p[0]) + np.diag(weights / scale**2))
        half = np.linalg.solve(root, weights * (y - 1000) / scale**2) + random.normal(size=N)
        draws.append([*p, *(eta := 1000 + np.linalg.solve(root.T, half))])
    mean, sd = np.mean(draws[200:], axis=0), np.std(draws[200:], axis=0)
    assert np.all(abs(np.r_[posterior.params, found.mean] - mean) < 0.15 * sd)
    assert_allclose(np.r_[posterior.sd, found.sd], sd, 0.12)


def test_counts_with_next_to_no_exposure_do_not_drown_the_likelihood_in_rounding():
    """As when the points of a pattern are rows of their own."""
    y, field = np.arange(N) % 2.0, jg.ar1(N, 0.8)

    def value(tiny):
        model = jg.LatentGaussian(field, None, jg.poisson(np.where(y, tiny, 1)), np.ones(N))
        return model.log_prob(y) - y.sum() * np.log(tiny)

    assert_allclose([value(1e-9), value(3e-10)], value(1e-6), atol=1e-3)
