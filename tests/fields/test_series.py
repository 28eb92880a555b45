import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg
from tests import reference

KEY = jax.random.key(0)


def test_independent_effects():
    sigma, x = np.array([0.5, 1, 2]), np.array([1.0, -2, 3])
    assert_allclose(jg.iid(3, sigma, mean=1).log_prob(x), stats.norm(1, sigma).logpdf(x).sum())
    assert_allclose(jg.iid(5000, 2.0).variances(), 4)


@pytest.mark.parametrize("size", [1, 1100])
@pytest.mark.usefixtures("matrix_free")
@pytest.mark.slow
def test_ar1(size):
    def covariance(p):
        return p[1] ** 2 * p[0] ** scipy.linalg.toeplitz(np.arange(size))

    p = jnp.array([0.9, 2.0])
    draws = jg.ar1(size, *p).sample(KEY, 100)
    reference.assert_has_covariance(draws, covariance(p))
    found = jax.value_and_grad(lambda p: jg.ar1(size, *p).log_prob(draws[0]))(p)
    expected = jax.value_and_grad(
        lambda p: reference.gaussian_log_density(draws[0], covariance(p))
    )(p)
    assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-6)
    with pytest.raises(ValueError, match="random_walk"):
        jg.ar1(size, 1.0)


@pytest.mark.parametrize("order", [1, 2])
def test_a_small_random_walk(order):
    D = np.diff(np.eye(12), order, axis=0) / 0.5
    field, covariance = jg.random_walk(12, 0.5, order=order), np.linalg.pinv(D.T @ D, 1e-10)
    assert_allclose(field.variances(), np.diag(covariance))
    x = field.sample(KEY)
    expected = stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(x)
    assert_allclose(field.log_prob(np.stack([x, x + 7 * np.arange(12) ** (order - 1)])), expected)
    assert_allclose(jg.solve(field.precision, x + 1, rtol=1e-10).value, covariance @ x, atol=1e-7)


def test_a_long_second_order_walk_is_drawn_exactly():
    x = np.asarray(jg.random_walk(100_000, 0.1, order=2).sample(KEY))
    assert_allclose(np.diff(x, 2).std(), 0.1, rtol=0.01)
    assert np.abs(np.polyfit(np.linspace(-1, 1, len(x)), x, 1)).max() < 1e-9 * x.std()


@pytest.mark.parametrize(("size", "method"), [(40, "auto"), (1100, "iterative")])
@pytest.mark.slow
def test_smoothing_follows_the_level_and_slope_of_the_data(size, method):
    random = np.random.default_rng(0)
    A = np.eye(size)[random.random(size) < 0.6]
    y = A @ (100 + 0.3 * np.arange(size) + np.sin(np.arange(size) / 9)) + random.normal(size=len(A))
    D = np.diff(np.eye(size), 2, axis=0)
    covariance = np.linalg.inv(D.T @ D / 0.05**2 + A.T @ A / 0.8**2)
    mean = covariance @ A.T @ y / 0.8**2

    model = jg.LinearGaussian(
        jg.random_walk(size, 0.05, order=2), sp.csr_array(A), 0.8, method=method
    )
    prediction, posterior = model.predict(y, None, KEY), model.condition(y)
    assert_allclose(prediction.mean, mean, atol=1e-3)
    assert_allclose(posterior.mean, mean, atol=1e-3)
    reference.assert_errors_hold(prediction.sd, prediction.sd_stderr, np.diag(covariance) ** 0.5)
    assert reference.relative_error(prediction.sd, np.sqrt(np.diag(covariance))) < 0.08
    reference.assert_has_covariance(posterior.sample(KEY, 40, method=method) - mean, covariance)

    energy = np.sum((y - A @ mean) ** 2) / 0.8**2 + np.sum((D @ mean) ** 2) / 0.05**2
    volumes = np.linalg.slogdet(D @ D.T / 0.05**2)[1] + np.linalg.slogdet(covariance)[1]
    exact = 0.5 * (volumes - energy - len(y) * np.log(2 * np.pi * 0.8**2) + 2 * np.log(2 * np.pi))
    reference.assert_within_error(model.log_likelihood(y, KEY), exact)


@pytest.mark.slow
def test_an_intercept_needs_a_sum_to_zero():
    random = np.random.default_rng(0)
    y, ones = 5 + np.cumsum(random.normal(size=60)) + random.normal(size=60), np.ones(60)
    with pytest.raises(ValueError, match="constrain"):
        jg.LinearGaussian(jg.random_walk(60), None, 1.0, covariates=ones)

    def free(p):
        return jg.LinearGaussian(jg.random_walk(60, jnp.exp(p)), None, 1.0)

    def centred(p):
        return jg.LinearGaussian(jg.random_walk(60, jnp.exp(p)).constrain(ones), None, 1.0, ones)

    first, second = (jg.fit(build, y, 0.5, progress=False) for build in (free, centred))
    assert_allclose(first.params, second.params, atol=0.01)
    assert first.coefficients.shape == (0,)
    assert_allclose(second.coefficients, y.mean())
