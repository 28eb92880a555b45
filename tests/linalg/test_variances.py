import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import (
    assert_errors_hold,
    clouds,
    laplacian,
    matern_precision,
    shifted,
    shuffled,
)

KEY = jax.random.key(0)
SHAPE, N = (34, 32), 34 * 32
K = shifted(laplacian(SHAPE), 0.1)
Q = np.asarray(matern_precision(SHAPE, 8.0, 1.0))
d = 25.0 * clouds(SHAPE)


def matern():
    return jg.matern(jg.Grid(SHAPE), range=8.0, sigma=1.0).precision


@pytest.mark.parametrize(
    ("make", "dense"),
    [
        (lambda: matern() + jg.diagonal(d), Q + np.diag(d)),
        (lambda: shuffled(K), shuffled(K).toarray()),
        (lambda: jg.from_function(lambda Q, x: Q @ x, jg.as_operator(K), size=N), K.toarray()),
    ],
    ids=["root", "no root", "black box"],
)
@pytest.mark.slow
def test_estimates_are_unbiased_and_their_errors_hold(make, dense):
    result = jg.inverse_diagonal(make(), KEY, probes=256, method="iterative")
    exact = np.diag(np.linalg.inv(dense))
    assert abs(np.mean(result.value / exact) - 1) < 0.01
    assert 0.85 < np.std((result.value - exact) / result.stderr) < 1.2
    assert np.std(result.value / exact) < 1.1 * np.sqrt(2 / 256)


@pytest.mark.slow
def test_noise_over_six_orders_of_magnitude():
    noise = np.logspace(-6, 0, 256)[np.random.default_rng(0).permutation(256)]
    P = shifted(laplacian((16, 16), "periodic"), 1) + sp.diags(1 / noise)
    result = jg.inverse_diagonal(P, KEY, method="iterative")
    assert_allclose(result.value, np.diag(np.linalg.inv(P.toarray())), rtol=0.05)


@pytest.mark.slow
def test_derivative_under_jit():
    B = shuffled(K)
    factor = jg.as_operator(B)

    def ours(t):
        P = jg.gram(factor) + jg.diagonal(t * d + 1)
        return jg.inverse_diagonal(P, KEY, method="iterative").value.mean()

    def dense(t):
        return jnp.trace(jnp.linalg.inv((B @ B).toarray() + jnp.diag(t * d + 1))) / N

    assert_allclose(jax.jit(jax.value_and_grad(ours))(0.1), jax.value_and_grad(dense)(0.1), 0.02)


@pytest.mark.slow
def test_derivative_where_a_term_vanishes():
    def ours(c):
        P = matern() + c * jg.diagonal(d)
        return jg.inverse_diagonal(P, KEY, probes=512, method="iterative").value.mean()

    covariance = np.linalg.inv(Q)
    exact = -np.trace(covariance * d @ covariance) / N
    assert_allclose(jax.jit(jax.vmap(jax.grad(ours)))(jnp.array([0.0, 1e-9])), exact, rtol=0.1)


@pytest.mark.slow
def test_long_range_is_taken_exactly_in_a_coarse_space():
    grid, random = jg.Grid(SHAPE), np.random.default_rng(0)
    A, new = (grid.projector(random.uniform(0, 31, (count, 2))) for count in (12, 300))
    model = jg.LinearGaussian(jg.matern(grid, 40.0, 1.0), A, 0.5, method="iterative")
    found = model.predict(np.zeros(12), new, KEY)
    seen, rows = A @ np.eye(N), new @ np.eye(N)
    covariance = np.linalg.inv(matern_precision(SHAPE, 40.0, 1.0) + 4 * seen.T @ seen)
    exact = np.sqrt(np.sum(rows @ covariance * rows, axis=1))
    assert np.std(found.sd / exact) < 0.01  # draws alone give 0.06
    assert 0.7 < np.std((found.sd - exact) / found.sd_stderr) < 1.3


@pytest.mark.slow
def test_a_long_intrinsic_field():
    L = laplacian((110, 10))
    field = jg.GMRF(L, null_space=np.ones(1100))
    found = jg.inverse_diagonal(field.precision, KEY, method="iterative")
    exact = np.diag(np.linalg.inv(L.toarray() + 1 / 1100)) - 1 / 1100
    assert_errors_hold(found.value, found.stderr, exact)
    assert np.mean(found.stderr / found.value) < 1.1 * np.sqrt(2 / 128)
