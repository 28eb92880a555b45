import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import (
    assert_within_error,
    clouds,
    laplacian,
    matern_precision,
    shifted,
    shuffled,
)

KEY = jax.random.key(0)
SHAPE, N = (34, 32), 34 * 32
K = shuffled(shifted(laplacian(SHAPE), 0.05))
Q = np.asarray(matern_precision(SHAPE, 8.0, 1.0))
d = 4.0 * clouds(SHAPE)


def matern():
    return jg.matern(jg.Grid(SHAPE), range=8.0, sigma=1.0).precision


@pytest.mark.parametrize(
    ("make", "dense"),
    [
        (lambda: K[:200, :200], K[:200, :200].toarray()),
        (matern, Q),
        (lambda: matern() + jg.diagonal(d), Q + np.diag(d)),
        (lambda: K, K.toarray()),
        (lambda: jg.gram(K) + jg.diagonal(d - 1e-3), (K @ K).toarray() + np.diag(d - 1e-3)),
    ],
    ids=["cholesky", "spectral", "solve", "rational", "negative term"],
)
@pytest.mark.slow
def test_draws_have_the_right_covariance_in_rough_and_smooth_modes(make, dense):
    method = "iterative" if len(dense) > 1000 else "auto"
    draws = jg.GMRF(make(), mean=3.0).sample(KEY, 400, method=method)
    values, vectors = np.linalg.eigh(dense)
    white = (draws - 3) @ vectors * np.sqrt(values)
    for modes in (white, white[:, :10], white[:, -10:]):
        assert abs(np.mean(modes**2) - 1) < 4 * np.sqrt(2 / modes.size)


@pytest.mark.slow
def test_the_identity_as_a_black_box_gives_unit_draws():
    draws = jg.GMRF(jg.from_function(lambda _, x: x, size=10_000)).sample(KEY, (2, 1))
    assert draws.shape == (2, 1, 10_000)
    assert abs(draws.std() - 1) < 0.02


@pytest.mark.parametrize("make", [matern, lambda: jg.gram(K), lambda: jg.as_operator(K)])
@pytest.mark.slow
def test_draws_are_differentiable(make):
    operator = make()
    draw, slope = jax.jvp(
        lambda c: jg.GMRF(c * operator).sample(KEY, method="iterative"), (4.0,), (1.0,)
    )
    assert_allclose(slope, -draw / 8, atol=1e-6 * np.abs(draw).max())


@pytest.mark.slow
def test_log_prob_matches_scipy():
    x, mean = np.random.default_rng(0).normal(size=(2, N)), np.linspace(0, 1, N)
    expected = scipy.stats.multivariate_normal(mean, np.linalg.inv(Q)).logpdf(x)
    assert_allclose(jg.GMRF(matern(), mean).log_prob(x), expected, rtol=1e-9)
    expected = scipy.stats.multivariate_normal(mean, np.linalg.inv(K.toarray())).logpdf(x[0])
    assert_within_error(jg.GMRF(K, mean).log_likelihood(x[0], KEY, method="iterative"), expected)


def test_a_field_passes_through_jit_and_vmap():
    fields = jax.vmap(lambda sigma: jg.matern(jg.Grid((5, 6)), 3.0, sigma))(jnp.array([1.0, 2.0]))
    variances = jax.jit(jax.vmap(lambda field: field.variances()))(fields)
    exact = np.diag(np.linalg.inv(matern_precision((5, 6), 3.0, 1.0)))
    assert_allclose(variances, [exact, 4 * exact])


def test_bad_input():
    with pytest.raises(ValueError, match="mean has shape"):
        jg.GMRF(K, np.zeros(SHAPE))
    with pytest.raises(ValueError, match="not positive definite"):
        jg.GMRF(-matern()).sample(KEY)
