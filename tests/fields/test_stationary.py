import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests import reference

KEY = jax.random.key(0)


def lags_of(grid):
    lags, period = grid.points[:, None] - grid.points, np.multiply(grid.shape, grid.spacing)
    return np.where(
        np.array(grid.boundary) == "periodic", (lags + period / 2) % period - period / 2, lags
    )


@pytest.mark.parametrize(
    "grid",
    [
        jg.Grid((7, 5, 6), (1, 2, 1)),
        jg.Grid((35, 31)),
        jg.Grid((34, 31), boundary=("periodic", "reflecting")),
    ],
)
@pytest.mark.slow
def test_the_covariance_is_exact(grid):
    def kernel(d):
        return 2 * jnp.exp(-d / 1.5)

    field, covariance = jg.stationary(grid, kernel), kernel(np.linalg.norm(lags_of(grid), axis=-1))
    draws = field.sample(KEY, 200)
    reference.assert_has_covariance(draws, covariance)
    assert_allclose(field.variances(), 2)
    assert_allclose(field.precision @ (covariance @ draws[0]), draws[0], atol=1e-5)
    assert (
        abs(field.log_prob(draws[0], KEY) - reference.gaussian_log_density(draws[0], covariance))
        < 12
    )


@pytest.mark.slow
def test_an_anisotropic_likelihood_and_its_gradient():
    grid, y = jg.Grid((9, 8)), np.random.default_rng(0).normal(size=72)

    def kernel(t, h):
        return jnp.exp(-(h[..., 0] ** 2 + t * h[..., 0] * h[..., 1] + h[..., 1] ** 2) / 2)

    def ours(t):
        field = jg.stationary(grid, lambda h: kernel(t, h), isotropic=False)
        return jg.LinearGaussian(field, None, 0.3).log_prob(y)

    def exact(t):
        return reference.gaussian_log_density(y, kernel(t, lags_of(grid)) + 0.09 * np.eye(72))

    assert_allclose(jax.jit(jax.value_and_grad(ours))(0.7), jax.value_and_grad(exact)(0.7))


def test_an_embedding_that_is_not_positive_definite():
    grid = jg.Grid((20, 20))

    def variance(length, **options):
        return jg.stationary(grid, lambda d: jnp.exp(-d / length), **options).variances()[0]

    with pytest.raises(ValueError, match=r"embedding is not positive definite.*enlarge"):
        variance(15.0)
    assert np.isnan(jax.jit(variance)(15.0))
    assert_allclose(variance(15.0, enlarge=6), 1)


def test_a_smooth_covariance_on_a_torus():
    field = jg.stationary(jg.Grid((48, 48), boundary="periodic"), lambda d: jnp.exp(-(d**2) / 16))
    assert_allclose(field.variances(), 1)
    assert_allclose(field.sample(KEY, 50).var(), 1, rtol=0.1)
