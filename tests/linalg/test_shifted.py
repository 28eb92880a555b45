import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import laplacian, shifted, shuffled

SHAPE, N = (12, 13), 156
K = shifted(laplacian(SHAPE), 0.09)
b = np.random.default_rng(0).normal(size=(N, 5)) * [1, 1e-9, 1e9, 0, 1]
SHIFTS = {"real": np.array([-0.05, 0, 2, 1e6]), "complex": np.array([1j, -3 + 0.1j, 2, 5 - 9j])}


@pytest.mark.parametrize("kind", SHIFTS)
@pytest.mark.parametrize("route", ["dense", "spectral", "iterative"])
def test_every_shift_meets_the_tolerance(kind, route):
    Q = jg.matern(jg.Grid(SHAPE), kappa=0.3, tau=1, alpha=1).precision if route == "spectral" else K
    result = jg.solve_shifted(Q, b, SHIFTS[kind], method=route if route == "iterative" else "auto")
    assert result.method in (route, "cg-m", "cocg-m")
    assert result.residual.shape == (4, 5)
    for shift, x in zip(SHIFTS[kind], np.asarray(result.value), strict=True):
        misfit = np.linalg.norm(K @ x + shift * x - b, axis=0)
        assert np.all(misfit <= 1e-8 * np.linalg.norm(b, axis=0))


@pytest.mark.slow
def test_one_matvec_per_iteration_serves_all_shifts():
    calls = []

    def matvec(Q, x):
        jax.debug.callback(lambda: calls.append(1))
        return Q @ x

    Q = jg.from_function(matvec, jg.as_operator(K), size=N)
    result = jg.solve_shifted(Q, b[:, 0], np.linspace(0, 5, 30), method="iterative")
    jax.effects_barrier()
    assert result.value.shape == (30, N)
    # Beside the iterations: a test of symmetry, and one batch for the true residuals.
    assert result.iterations < len(calls) <= result.iterations + 2
    assert result.iterations <= 1.15 * jg.solve(Q, b[:, 0], method="iterative").iterations


@pytest.mark.slow
@pytest.mark.parametrize("kind", SHIFTS)
def test_transformations(kind):
    Q, d, theta = jg.as_operator(shuffled(K)), np.linspace(0, 1, N), jnp.array([0.7, 1.2])

    def ours(t):
        arguments = Q + jg.diagonal(t[0] * d), b[:, 0] ** 2 * t[1], t[1] * SHIFTS[kind]
        return jnp.sum(jnp.abs(jg.solve_shifted(*arguments, rtol=1e-11, method="iterative").value))

    def dense(t):
        matrices = (
            shuffled(K).toarray()
            + jnp.diag(t[0] * d)
            + t[1] * SHIFTS[kind][:, None, None] * np.eye(N)
        )
        return jnp.sum(jnp.abs(jnp.linalg.inv(matrices) @ (b[:, 0] ** 2 * t[1])))

    batch = jnp.stack([theta, 1.1 * theta])
    assert_allclose(
        jax.jit(jax.vmap(jax.grad(ours)))(batch), jax.vmap(jax.grad(dense))(batch), 1e-7
    )
    assert_allclose(jax.jit(jax.hessian(ours))(theta), jax.jit(jax.hessian(dense))(theta), 1e-6)


def test_failures_are_loud():
    options = {"method": "iterative"}
    with pytest.raises(ValueError, match="not positive definite"):
        jg.solve_shifted(K, b[:, 0], [-0.2, 1.0], **options)
    with pytest.raises(jg.ConvergenceError, match="max_iterations"):
        jg.solve_shifted(K, b[:, 0], [0.0, 1.0], max_iterations=3, **options)
    with pytest.raises(ValueError, match="NaN"):
        jg.solve_shifted(K, b[:, 0], [np.nan])
    assert jg.solve_shifted(laplacian(SHAPE), b[:, 0], [0.1, 1.0], **options).converged
