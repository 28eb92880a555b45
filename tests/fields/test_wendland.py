import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import gaussian_log_density, wendland_covariance

KEY = jax.random.key(0)
random = np.random.default_rng(0)
POINTS = random.random((1400, 2))
POINTS[1] = POINTS[0]


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.slow
def test_the_covariance_and_its_derivative_follow_the_length_scale(axes, compilations):
    points, x = 5e6 + random.random((1500, axes)), random.normal(size=1500)

    def ours(length):
        return jg.solve(jg.wendland(points, length, 2.0, max_support=0.6).precision, x).value

    def dense(length):
        return wendland_covariance(points, length, 2.0) @ x

    compiled = jax.jit(lambda length: jax.jvp(ours, (length,), (1.0,)))
    compiled(0.3)
    with compilations() as found:
        results = {length: compiled(length) for length in (0.01, 0.2, 0.45, 0.6)}
        beyond = compiled(0.61)
    assert not found
    for length, result in results.items():
        assert_allclose(result, jax.jvp(dense, (length,), (1.0,)), atol=1e-8)
    assert np.isnan(beyond).all()


def test_refusals():
    with pytest.raises(ValueError, match="beyond max_support"):
        jg.wendland(POINTS, 0.3, max_support=0.2)
    with pytest.raises(TypeError, match="max_support"):
        jax.jit(lambda length: jg.wendland(POINTS, length))(0.1)
    with pytest.raises(ValueError, match="too many"):
        jg.wendland(random.random((50_000, 2)), 1000.0)


@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_draws_variances_and_density():
    field, C = (
        jg.wendland(POINTS[1:], 0.05, 2.0, mean=1.0),
        wendland_covariance(POINTS[1:], 0.05, 2.0),
    )
    draws = field.sample(KEY, 40)
    white = np.linalg.solve(np.linalg.cholesky(C), (draws - 1).T)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
    assert_allclose(field.variances(), 4)
    error = field.log_prob(draws[0], KEY) - gaussian_log_density(draws[0] - 1, C)
    assert abs(error) < 2 * jg.logdet(field.precision, KEY).stderr < 1


@pytest.mark.parametrize("size", [300, 1220])
@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_fit_and_predict(size):
    points, seen, support = POINTS[:size], size - 200, 6 / np.sqrt(size)
    A, A_new = (jg.Grid(size).projector(rows) for rows in np.split(np.arange(size), [seen]))
    X = np.c_[np.ones(size), points[:, 0]]

    def covariance(p):
        return wendland_covariance(points, jnp.exp(p[0]), jnp.exp(p[1])) + jnp.exp(
            2 * p[2]
        ) * np.eye(size)

    def build(p):
        field = jg.wendland(points, jnp.exp(p[0]), jnp.exp(p[1]), max_support=support)
        return jg.LinearGaussian(field, A, jnp.exp(p[2]), covariates=X[:seen])

    def loss(p):
        return -gaussian_log_density(y, covariance(p)[:seen, :seen], X[:seen])

    truth = jnp.log(jnp.array([support / 2, 1.0, 0.4]))
    y = (
        X @ [3, -1]
        + np.linalg.cholesky(covariance(truth)) @ np.random.default_rng(1).normal(size=size)
    )[:seen]
    fit = jg.fit(build, y, truth + jnp.array([-1.0, 2, -2]), KEY, progress=False)
    errors = np.linalg.inv(jax.jit(jax.hessian(loss))(fit.params))
    assert (
        np.abs(errors @ jax.jit(jax.grad(loss))(fit.params) / np.sqrt(np.diag(errors))).max() < 0.6
    )
    assert_allclose(fit.stderr, np.sqrt(np.diag(errors)), rtol=0.15)

    # Universal kriging, as the limit of a vague prior on the coefficients.
    S = np.asarray(covariance(fit.params)) + 1e6 * X @ X.T
    gain = np.linalg.solve(S[:seen, :seen], S[:seen, seen:]).T
    sd = np.sqrt(np.diag(S[seen:, seen:] - gain @ S[:seen, seen:]))
    found = fit.predict(A_new, KEY, covariates=X[seen:], noise=True)
    assert_allclose(found.mean, gain @ y, atol=1e-4)
    assert np.all(np.abs(found.sd - sd) <= 5 * found.sd_stderr + 1e-5)
    assert abs(np.mean(found.sd / sd) - 1) < 0.015

    C = np.asarray(wendland_covariance(points, *np.exp(fit.params[:2])))
    variances = np.diag(C - C[:, :seen] @ np.linalg.solve(S[:seen, :seen], C[:seen]))
    posterior = fit.posterior()
    assert abs(np.mean((posterior.sample(KEY, 40) - posterior.mean) ** 2 / variances) - 1) < 0.08
