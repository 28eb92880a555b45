import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from benchmarks.simpson import bounds_and_errors, paper_matrix
from tests import reference

KEY = jax.random.key(0)
GRID = jg.Grid((34, 32))
K = reference.shifted(reference.laplacian(GRID.shape), 0.05)
DATA = 3.0 * reference.clouds(GRID.shape)
P = sp.csr_array(K @ K + sp.diags(DATA))
PRIOR = jg.matern(GRID, kappa=0.05**0.5, tau=1.0).precision
POSTERIOR = PRIOR + jg.diagonal(DATA)

FACTORED = {
    "spectral": lambda: jg.Preconditioner.spectral(PRIOR + 0.5 * jg.identity(GRID.size)),
    "incomplete": lambda: jg.Preconditioner.incomplete_cholesky(P, 1e-3),
    "inverse": lambda: jg.Preconditioner.approximate_inverse(P, 2),
    "own": lambda: jg.Preconditioner(np.linalg.inv(K.toarray() + 0.5 * np.eye(GRID.size))),
}


@pytest.mark.parametrize(
    ("route", "Q", "dense", "options"),
    [
        ("cg+multigrid", POSTERIOR, P, {"method": "iterative"}),
        ("lanczos", P, P, {"method": "iterative"}),
        ("lanczos", POSTERIOR, P, {"method": "lanczos"}),
        ("rational", POSTERIOR, P, {"method": "rational"}),
        ("rational", P, P, {"method": "rational"}),
    ],
)
@pytest.mark.slow
def test_every_iteration_has_the_right_covariance(route, Q, dense, options):
    found = jg.draw(Q, KEY, 200, **options)
    assert found.method == route
    reference.assert_has_covariance(found.value.T, np.linalg.inv(dense.toarray()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "spectral",
        "incomplete",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("inverse", "own")),
    ],
)
def test_a_factored_preconditioner_serves_draws_solves_and_determinants(name):
    M, b = FACTORED[name](), np.ones(GRID.size)
    root = np.asarray(M.root @ np.eye(GRID.size))
    values, vectors = np.linalg.eigh(root.T @ P @ root)
    exact = root @ (vectors / np.sqrt(values)) @ vectors.T @ jax.random.normal(KEY, (GRID.size, 4))
    found = jg.draw(POSTERIOR, KEY, 4, preconditioner=M)
    misses = np.asarray(found.value - exact)
    assert np.sqrt(np.sum(misses * (P @ misses), axis=0)).max() <= found.error < 1.1e-4
    assert found.iterations < 0.6 * jg.draw(POSTERIOR, KEY, 4, preconditioner="none").iterations
    draws = jg.GMRF(POSTERIOR).sample(KEY, 100, preconditioner=M)
    reference.assert_has_covariance(draws, np.linalg.inv(P.toarray()))
    assert_allclose(P @ jg.solve(POSTERIOR, b, preconditioner=M).value, b, atol=1e-6)

    if name == "own":
        with pytest.raises(ValueError, match="preconditioner's own"):
            jg.logdet(POSTERIOR, KEY, preconditioner=M)
        M = jg.Preconditioner(M.root, -2 * np.linalg.slogdet(root)[1])
    assert_allclose(M.logdet, -2 * np.linalg.slogdet(root)[1])

    def logdet(t):
        result = jg.logdet(PRIOR + jg.diagonal(t * DATA), KEY, preconditioner=M)
        return result.value, result.stderr

    (value, stderr), slope = jax.jit(jax.value_and_grad(logdet, has_aux=True))(1.0)
    assert abs(value - np.linalg.slogdet(P.toarray())[1]) < 4 * stderr < 25
    assert_allclose(slope, np.diag(np.linalg.inv(P.toarray())) @ DATA, rtol=0.03)


@pytest.mark.slow
def test_the_papers_matrix():
    Q, counts = paper_matrix(), []
    for drop in (1e-1, 1e-3, 1e-6):
        M = jg.Preconditioner.incomplete_cholesky(Q, drop)
        counts.append(int(jg.draw(Q, KEY, preconditioner=M).iterations))
        bound, error = bounds_and_errors(Q, M, [1, 2, counts[-1] // 2 + 1, counts[-1]]).T
        assert np.all(bound >= error)
    assert counts[0] > counts[1] > counts[2]
    bound, error = bounds_and_errors(Q, jg.Preconditioner(jg.identity(900)), [33, 200, 2000]).T
    assert np.all(bound >= error) and error[-1] < 1e-4


@pytest.mark.slow
def test_circulant_preconditioning_does_not_feel_the_resolution():
    counts = []
    for side in (40, 160):
        grid = jg.Grid((side, side), 1 / side, boundary="periodic")
        fisher = 400 / side**2 * np.exp(np.sin(2 * np.pi * grid.points).prod(axis=1))
        metric = jg.matern(grid, 0.3, 1.0).precision + jg.diagonal(fisher)
        counts.append(jg.draw(metric, KEY, preconditioner="spectral").iterations)
    assert abs(counts[1] - counts[0]) <= 2 and counts[0] < 15


@pytest.mark.parametrize(
    "choice",
    ["spectral", *(pytest.param(n, marks=pytest.mark.slow) for n in ("jacobi", "incomplete"))],
)
@pytest.mark.slow
def test_a_draw_is_differentiable(choice):
    M = FACTORED[choice]() if choice == "incomplete" else choice

    def spread(t):
        Q = PRIOR + jg.diagonal(t * (DATA + 0.1))
        return jnp.sum(jnp.sin(jg.draw(Q, KEY, atol=1e-8, preconditioner=M).value))

    at = jax.jit(jax.value_and_grad(spread))
    assert_allclose(at(1.0)[1], (at(1.001)[0] - at(0.999)[0]) / 0.002, rtol=1e-4)


def test_failures_are_loud():
    with pytest.raises(jg.ConvergenceError, match="iteration limit"):
        jg.draw(P, KEY, max_iterations=3, method="iterative")
    with pytest.raises(ValueError, match="not positive definite"):
        jg.draw(reference.shifted(K, -0.06), KEY, method="iterative")
    with pytest.raises(ValueError, match="not positive definite"):
        jg.Preconditioner.approximate_inverse(reference.shifted(K, -1.9))
    with pytest.raises(TypeError, match="with a factor"):
        jg.draw(P, KEY, preconditioner=jg.identity(GRID.size))
    with pytest.raises(TypeError, match="SciPy"):
        jg.Preconditioner.incomplete_cholesky(POSTERIOR)
