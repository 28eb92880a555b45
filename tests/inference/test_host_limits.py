"""Models at the edge of what the host takes, which must still get right answers or errors."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg

RANDOM = np.random.default_rng(0)


def test_collinear_covariates_that_move_are_refused_in_float32():
    x, y = RANDOM.normal(size=(2, 60))

    def build(p):
        X = jnp.exp(p) * np.c_[np.ones(60), x, (1 + x) / 3]
        return jg.LinearGaussian(jg.iid(60, 0.5), None, jnp.exp(p), X)

    with jax.enable_x64(False), pytest.raises(ValueError, match=r"Column 2 .* is collinear"):
        jg.fit(build, y, 0.0)


def test_an_own_likelihood_in_float32_keeps_the_values_that_it_closed_over():
    y, models = RANDOM.poisson(3.0, 9), []
    with jax.enable_x64(False):
        for shift in (0.5, 1.0):
            own = jg.likelihood(lambda _, y, eta: y * (eta + shift) - jnp.exp(eta + shift))  # noqa: B023
            models.append(jg.LatentGaussian(jg.iid(9, 0.5), None, own))
        found = models[0].predict(y, None).mean
    assert_allclose(y - np.exp(found + 0.5), 4 * found, atol=1e-3)


def test_a_small_function_that_states_a_pattern():
    T, y = (
        sp.diags_array([-1.0, 2.5, -1.0], offsets=(-1, 0, 1), shape=(400, 400)),
        RANDOM.random(400),
    )

    def matvec(shift, x):
        return shift * x - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0))

    model = jg.LinearGaussian(
        jg.GMRF(jg.from_function(matvec, 2.5, size=400, pattern=T)), None, 0.5
    )
    S = np.linalg.inv(T.toarray()) + 0.25 * np.eye(400)
    assert_allclose(model.log_prob(y), stats.multivariate_normal(cov=S).logpdf(y), 1e-10)


@pytest.mark.parametrize(("rows", "nodes"), [(20_000, 30), (400, 250)])
def test_dense_factors_and_designs_take_memory_like_their_own(rows, nodes):
    B, A = RANDOM.normal(size=(2 * nodes, nodes)), RANDOM.normal(size=(rows, nodes))
    model, y = jg.LinearGaussian(jg.GMRF(jg.gram(B)), A, 1.0), RANDOM.normal(size=rows)
    tracemalloc.start()
    found, peak = model.predict(y, A), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    covariance = np.linalg.inv(B.T @ B + A.T @ A)
    assert_allclose(found.mean, A @ (covariance @ (A.T @ y)), atol=1e-12)
    assert_allclose(found.sd**2, np.sum(A @ covariance * A, axis=1), 1e-10)
    assert peak < 40 * (A.nbytes + B.nbytes)


def test_a_fitted_model_whose_points_moved_has_a_design_with_a_pattern():
    grid, points = jg.Grid((8, 8)), RANDOM.uniform(2, 5, (40, 2))

    def build(p):
        field = jg.matern(grid, 4.0, 0.1, mean=grid.points[:, 0])
        return jg.LinearGaussian(field, grid.projector(points + p), 0.1)

    fit = jg.fit(build, RANDOM.normal(points[:, 0] + 0.4, 0.1), 0.0)
    assert abs(fit.params - 0.4) < 3 * fit.stderr and fit.model.A._pattern() is not None
