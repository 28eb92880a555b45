import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import laplacian, shifted

KEY = jax.random.key(0)
K = shifted(laplacian((34, 32)), 0.3)
VALUES, VECTORS = np.linalg.eigh(K.toarray())


def test_exact_routes():
    spectral = jg.matern(jg.Grid((34, 32)), kappa=0.3**0.5, tau=1.0, alpha=1).precision
    assert_allclose(jg.function_diagonal(spectral, "log").value, VECTORS**2 @ np.log(VALUES))
    walk = jg.random_walk(20).precision
    expected = np.diag(np.linalg.pinv(walk @ np.eye(20)))
    assert_allclose(jg.function_diagonal(walk, -1).value, expected)


@pytest.mark.parametrize(("function", "exact"), [("log", np.log), (-1, np.reciprocal)])
@pytest.mark.slow
def test_the_errors_hold(function, exact):
    found = jg.function_diagonal(K, function, KEY)
    misses = found.value - VECTORS**2 @ exact(VALUES)
    assert np.mean(np.abs(misses) < 2 * found.stderr) > 0.87
    assert 0.85 < np.linalg.norm(misses) / np.linalg.norm(found.stderr) < 1.15
    assert np.abs(misses).max() < 0.06


@pytest.mark.slow
def test_deterministic_probes_and_the_derivative():
    Q, probing = jg.as_operator(K), jg.Probing(distance=9, kind="deterministic")

    def diagonal(t):
        return jg.function_diagonal(Q + t * jg.identity(len(VALUES)), 0.5, probes=probing).value

    value, slope = jax.jit(lambda t: jax.jvp(diagonal, (t,), (1.0,)))(0.0)
    assert_allclose(value, VECTORS**2 @ VALUES**0.5, atol=5e-4)
    assert_allclose(slope, VECTORS**2 @ VALUES**-0.5 / 2, atol=5e-3)
