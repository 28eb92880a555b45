"""A BYM2 field with its hidden nodes exposed, against the dense covariance."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests import reference as ref

GRAPH = jg.Graph.from_edges(ref.map_edges(30), size=32)  # with two islands
RANDOM = np.random.default_rng(0)
A, B, Y = RANDOM.random((25, 32)), RANDOM.random((25, 3)), RANDOM.normal(size=25)


@pytest.mark.parametrize("rho", [0.0, 0.6, 1 - 1e-9])
@pytest.mark.slow
def test_the_likelihood_its_slope_and_predictions_in_a_sum_of_fields(rho):
    def model(rho):
        return jg.LinearGaussian([jg.iid(3), jg.bym2(GRAPH, rho, 1.5, mean=0.2)], [B, A], 0.5)

    spatial = np.linalg.pinv(ref.dense(jg.icar(GRAPH, scaled=True).precision), 1e-10, True)

    def covariance(rho):
        return 1.5**2 * (rho * spatial + (1 - rho) * np.eye(32))

    def S(rho):
        return A @ covariance(rho) @ A.T + B @ B.T + 0.25 * np.eye(25)

    residual = Y - 0.2 * A.sum(axis=1)
    exact = jax.value_and_grad(lambda rho: ref.gaussian_log_density(residual, S(rho)))(rho)
    assert_allclose(jax.jit(jax.value_and_grad(lambda r: model(r).log_prob(Y)))(rho), exact, 1e-4)
    found, cross = model(rho).predict(Y, {1: None}), covariance(rho) @ A.T
    gain = cross @ np.linalg.inv(S(rho))
    assert_allclose(found.mean, 0.2 + gain @ residual, atol=1e-6)
    assert_allclose(found.sd**2, np.diagonal(covariance(rho) - gain @ cross.T), 1e-6)
