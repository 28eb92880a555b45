"""The cycle that stores no stencil."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.preconditioners import choice
from jaxgmrf.preconditioners.resampling import coarser, resampled
from jaxgmrf.preconditioners.stationary import StationaryCycle
from tests.reference import clouds, relative_error


def posterior(grid, weights, range_=9.0, sigma=1.0):
    return jg.matern(grid, range_, sigma).precision + jg.diagonal(weights)


def cycle_of(precision):
    cycle = choice.build(precision, "multigrid")
    assert isinstance(cycle, StationaryCycle)
    return cycle


@pytest.mark.parametrize("boundary", ["reflecting", "periodic", "dirichlet"])
@pytest.mark.parametrize("length", [40, 41])
def test_a_smooth_wave_is_resampled_and_restriction_is_the_transpose(boundary, length):
    fine = cycle_of(posterior(jg.Grid(length, boundary=boundary), np.ones(length))).coarsest
    coarse = coarser(fine)

    def wave(count):
        if boundary == "dirichlet":
            return np.sin(np.pi * np.arange(1, count + 1) / (count + 1))
        return np.cos(2 * np.pi * (np.arange(count) + 0.5) / count + (boundary == "periodic"))

    def matrix(source, target):
        return jax.vmap(lambda x: resampled(lambda: x, source, target))(jnp.eye(source.shape[0])).T

    up, down = matrix(coarse, fine), matrix(fine, coarse)
    assert_allclose(up @ wave(coarse.shape[0]), wave(length), atol=0.012)
    assert_allclose(down, up.T / coarse.lattice.spacing[0], atol=1e-12)


@pytest.mark.parametrize(
    "grid",
    [
        jg.Grid((27, 30), boundary=("periodic", "dirichlet")),
        pytest.param(jg.Grid((9, 10, 11)), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_cycle_is_symmetric_and_near_the_inverse(grid):
    P = posterior(grid, 100.0 * clouds(grid.shape))
    units = np.eye(grid.size)
    inverse, root = np.asarray(cycle_of(P) @ units), np.linalg.cholesky(P @ units)
    product = root.T @ inverse @ root
    assert_allclose(product, product.T, atol=1e-4)
    eigenvalues = np.linalg.eigvalsh(product)
    assert eigenvalues[0] > 0.25 and eigenvalues[-1] < 1.6


@pytest.mark.slow
def test_a_volume_is_solved_in_any_units_with_few_iterations_and_little_memory():
    grid, random = jg.Grid((25, 22, 27)), np.random.default_rng(0)
    b, slices = random.normal(size=(grid.size, 2)), np.indices(grid.shape)[0].ravel() % 12 == 0
    for seen in (clouds(grid.shape), random.random(grid.size) < 0.01, slices):
        for range_, noise, unit in ((3.0, 1.0, 1.0), (30.0, 0.1, 1e-25), (100.0, 1e-3, 1e25)):
            P = posterior(grid, seen / (noise * unit) ** 2, range_, unit)
            found = jg.solve(P, b, method="iterative")
            assert found.iterations <= 40
            assert relative_error(P @ found.value, b) <= 1e-8
    cycle = cycle_of(P)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(cycle.levels)) < 5 * grid.size


@pytest.mark.slow
def test_it_lowers_for_accelerators_without_a_branch(monkeypatch):
    grid = jg.Grid((41, 37))
    cycle, b = cycle_of(posterior(grid, 25.0 * clouds(grid.shape))), np.ones((grid.size, 4))
    expected = cycle @ b
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    unrolled = jax.jit(lambda b: cycle._apply(b))
    assert "stablehlo.case" not in jax.export.export(unrolled, platforms=["cuda"])(b).mlir_module()
    assert relative_error(unrolled(b), expected) < 1e-4
