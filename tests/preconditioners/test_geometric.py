import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxgmrf as jg
from tests.reference import clouds, laplacian, relative_error, shifted


def posterior(grid, range_, noise_sd, seen, alpha=2):
    prior = jg.matern(grid, range=range_, sigma=1.0, alpha=alpha).precision
    return prior + jg.diagonal(seen / noise_sd**2)


@pytest.mark.parametrize(
    ("grid", "alpha"),
    [
        (jg.Grid(5001), 1),
        (jg.Grid((67, 51), boundary=("periodic", "dirichlet")), 2),
        (jg.Grid((2, 1501)), 2),
        (jg.Grid((60, 50), spacing=(1, 6)), 2),
        (jg.Grid((55, 56)), 3),
        (jg.Grid((17, 12, 15)), 2),
    ],
    ids=str,
)
@pytest.mark.slow
def test_any_shape_converges_quickly(grid, alpha):
    seen = clouds(grid.shape)
    P, b = posterior(grid, 25.0, 0.1, seen, alpha), np.random.default_rng(0).normal(size=grid.size)
    result = jg.solve(P, b, method="iterative")
    assert result.method == "cg+multigrid"
    assert result.iterations <= 40
    assert relative_error(P @ result.value, b) <= 1e-8


@pytest.mark.slow
def test_it_follows_the_parameters_and_the_gaps_without_recompiling(compilations):
    grid, random = jg.Grid((97, 120)), np.random.default_rng(0)
    b = jnp.asarray(random.normal(size=grid.size))
    solve = jax.jit(lambda *arguments: jg.solve(posterior(grid, *arguments), b, method="iterative"))
    gaps = [clouds(grid.shape), random.random(grid.size) < 0.01, np.arange(grid.size) < 3000]
    solve(1.0, 1.0, gaps[0])
    with compilations() as found:
        results = [
            solve(range_, noise_sd, seen)
            for seen in gaps
            for range_ in (2.0, 100.0)
            for noise_sd in (1e-4, 0.1, 10.0)
        ]
    assert not found
    assert all(result.converged and result.iterations <= 30 for result in results)


def test_data_terms_that_are_no_stencil_are_lumped():
    shape = (48, 48)
    blocks = sp.kron(*[sp.kron(sp.identity(6), np.ones((1, 8)) / 8)] * 2)
    K = shifted(laplacian(shape), 0.01)
    b = np.random.default_rng(0).normal(size=K.shape[0])
    result = jg.solve(jg.gram(K) + jg.gram(blocks), b, method="iterative")
    assert result.method == "cg+multigrid"
    assert result.iterations <= 60
    assert relative_error((K @ K + blocks.T @ blocks) @ result.value, b) <= 1e-8
