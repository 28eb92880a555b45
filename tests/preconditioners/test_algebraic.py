import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import jaxgmrf as jg
from tests.reference import clouds, laplacian, map_edges, relative_error, shifted, shuffled


def noise(size):
    return np.random.default_rng(0).normal(size=size)


@pytest.mark.slow
def test_iterations_stay_level_as_a_mesh_grows_64_fold():
    points, counts = np.random.default_rng(0).uniform([-180, -30], [180, 90], (500, 2)), []
    for mesh in map(jg.Mesh.sphere, (10, 80)):
        Q = jg.matern(mesh, 0.5, 1.0).precision + 100 * jg.gram(mesh.projector(points))
        counts.append(jg.solve(Q, noise(mesh.size), rtol=1e-8, method="iterative").iterations)
    assert counts[1] <= 2 * counts[0] <= 50


def plain_matrices():
    L = shuffled(laplacian((90, 70)))
    anisotropic = shuffled(laplacian((90, 70), "dirichlet", [1, 30]), seed=1)
    differences = sp.csr_array(sp.diags([-1.0, 1.0], [0, 1], (2999, 3000)))[
        :, np.argsort(noise(3000))
    ]
    gaps = sp.diags(1e6 * clouds((90, 70))[np.random.default_rng(0).permutation(6300)])
    return {
        "laplacian": (shifted(L, 1e-4), None, 15),
        "tiny units": (1e-60 * shifted(L, 1e-4), None, 15),
        "anisotropic": (anisotropic, None, 20),
        "fourth order": (shifted(L, 1e-2) @ shifted(L, 1e-2), None, 60),
        "precise data": (L @ L + gaps, jg.gram(L) + gaps, 60),
        "differences": (
            shifted(differences.T @ differences, 1e-6),
            jg.gram(differences) + 1e-6 * jg.identity(3000),
            20,
        ),
    }


@pytest.mark.parametrize("name", list(plain_matrices()))
@pytest.mark.slow
def test_plain_sparse_matrices(name):
    matrix, operator, most = plain_matrices()[name]
    b = noise(matrix.shape[0])
    found = jg.solve(matrix if operator is None else operator, b, method="iterative")
    assert found.method == "cg+amg" and found.iterations <= most
    assert relative_error(found.value, spsolve(sp.csc_array(matrix), b)) < 1e-5


@pytest.mark.slow
def test_the_cycle_follows_the_parameters_and_serves_derivatives(compilations):
    graph = jg.Graph.from_edges(np.vstack([map_edges(400, k) + 399 * k for k in range(12)]))
    b, W = noise(graph.size), graph.adjacency

    @jax.jit
    def study(rho):
        def solved(rho):
            found = jg.solve(jg.car(graph, rho).precision, b, max_iterations=25, method="iterative")
            return b @ found.value

        return jax.value_and_grad(solved)(rho)

    study(0.5)
    for rho in (-0.5, 0.99999):
        with compilations() as compiled:
            found = study(rho)
        assert not compiled
        x = spsolve(sp.csc_array(sp.diags(W.sum(axis=1)) - rho * W), b)
        assert_allclose(found, [b @ x, x @ W @ x], rtol=1e-5)


def test_it_is_left_out_where_it_does_not_pay():
    L = shuffled(laplacian((90, 70)))
    shortcuts = jg.Graph.from_edges(np.random.default_rng(0).integers(6300, size=(20_000, 2)), 6300)
    for Q in (shifted(L, 2.0), jg.car(shortcuts, 0.999).precision):
        assert jg.solve(Q, noise(6300), method="iterative").method == "cg+jacobi"
    with pytest.raises(ValueError, match="Algebraic multigrid needs"):
        jg.solve(jg.diagonal(jnp.ones(6300)), noise(6300), preconditioner="amg")


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(ValueError, match="not positive definite"):
        jg.solve(shifted(shuffled(laplacian((90, 70))), -0.01), noise(6300), method="iterative")


@pytest.mark.slow
def test_single_precision():
    mesh = jg.Mesh.sphere(20)
    Q = jg.matern(mesh, np.float32(0.3), np.float32(1.0)).precision
    found = jg.solve(Q, noise(mesh.size).astype(np.float32), method="iterative")
    assert found.value.dtype == np.float32 and found.iterations < 20


@pytest.mark.parametrize("name", ["1138_bus", "ani4"])
@pytest.mark.slow
def test_matrices_from_other_fields(data, name):
    matrix = sp.csc_array(scipy.io.mmread(data / "spd" / f"{name}.mtx"))
    b = noise(matrix.shape[0])
    found = jg.solve(matrix, b, preconditioner="amg")
    assert found.iterations < 60
    assert relative_error(found.value, spsolve(matrix, b)) < 1e-6
