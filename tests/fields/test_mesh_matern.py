import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests import reference

KEY = jax.random.key(0)
SQUARE = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])


def dense_precision(mesh, kappa, tau, alpha):
    K = kappa**2 * np.diag(mesh.mass) + mesh.stiffness.toarray()
    return tau**2 * K @ jnp.linalg.matrix_power(K / mesh.mass[:, None], alpha - 1)


@pytest.mark.parametrize("alpha", [1, 2, 3, 4])
@pytest.mark.usefixtures("matrix_free")
@pytest.mark.slow
def test_the_precision_its_determinant_and_draws(alpha):
    mesh = jg.Mesh.sphere(11, radius=6371.0)
    field, Q = (
        jg.matern(mesh, kappa=1e-3, tau=30.0, alpha=alpha),
        dense_precision(mesh, 1e-3, 30.0, alpha),
    )
    x = np.random.default_rng(0).normal(size=mesh.size)
    assert reference.relative_error(field.precision @ x, Q @ x) < 1e-12
    if alpha < 4:
        found = jg.logdet(field.precision, KEY)
        assert abs(found.value - np.linalg.slogdet(Q)[1]) < 4 * found.stderr < 8
        reference.assert_has_covariance(field.sample(KEY, 40), np.linalg.inv(Q))


def covariance_with(mesh, field, point):
    node = np.linalg.norm(mesh.vertices - point, axis=1).argmin()
    column = jg.solve(field.precision, np.arange(mesh.size) == node).value
    return np.linalg.norm(mesh.vertices - mesh.vertices[node], axis=1), np.asarray(column), node


@pytest.mark.parametrize(("ndim", "spacing", "slack"), [(2, 0.05, 0.025), (3, 0.1, 0.1)])
@pytest.mark.slow
def test_the_matern_formulas_in_flat_space(ndim, spacing, slack):
    corners = np.indices((2,) * ndim).reshape(ndim, -1).T - 0.5
    mesh, nu = jg.Mesh.around(corners, spacing, buffer=1.2), 2 - ndim / 2
    distance, column, node = covariance_with(mesh, jg.matern(mesh, 1.0, 3.0), 0)
    assert_allclose(column[node], 9, rtol=slack)
    near = (distance > 0) & (distance < 0.8)
    x = math.sqrt(8 * nu) * distance[near]
    correlation = 2 ** (1 - nu) / math.gamma(nu) * x**nu * scipy.special.kv(nu, x)
    assert_allclose(column[near] / column[node], correlation, atol=0.6 * slack)


@pytest.mark.slow
def test_the_matern_formulas_on_the_sphere():
    mesh, degrees = jg.Mesh.sphere(40), np.arange(3000)
    chord, column, node = covariance_with(mesh, jg.matern(mesh, 0.6, 3.0), [0.3, 0.5, 0.8])
    kappa2 = 8 / 0.6**2
    spectrum = 9 * kappa2 * (2 * degrees + 1) / (kappa2 + degrees * (degrees + 1)) ** 2
    assert_allclose(column, np.polynomial.legendre.legval(1 - chord**2 / 2, spectrum), atol=0.25)
    assert_allclose(column[node], 9, rtol=0.04)


@pytest.mark.slow
@pytest.mark.lowest
@pytest.mark.usefixtures("matrix_free")
def test_a_fit_agrees_with_dense_algebra_and_new_values_do_not_recompile(compilations):
    random = np.random.default_rng(0)
    points = 1000 * random.random((600, 2)) + np.array([5e5, 6e6])
    mesh = jg.Mesh.around(points, 40.0, buffer=200.0)
    assert mesh.size > 1000
    A = mesh.projector(points)
    design = np.asarray(A @ np.eye(mesh.size))

    def build(p):
        return jg.LinearGaussian(jg.matern(mesh, *jnp.exp(p[:2])), A, jnp.exp(p[2]))

    def exact(p):
        kappa = math.sqrt(8) / jnp.exp(p[0])
        Q = dense_precision(mesh, kappa, 1 / (math.sqrt(4 * math.pi) * kappa * jnp.exp(p[1])), 2)
        S = design @ jnp.linalg.solve(Q, design.T) + jnp.exp(2 * p[2]) * np.eye(600)
        return reference.gaussian_log_density(y, S)

    truth = np.log([300, 2, 0.5])
    y = build(truth).sample(KEY)
    fit = jg.fit(build, y, truth + np.log([5, 0.2, 3]), KEY, progress=False)
    assert fit.converged and fit.history.iterations.max() < 40
    assert np.abs(jax.grad(exact)(fit.params) * fit.stderr).max() < 1
    assert np.all(np.abs(fit.params - truth) < 3 * fit.stderr)

    @jax.jit
    def posterior_mean(log_range):
        return build(jnp.array([log_range, *truth[1:]])).condition(y).mean

    posterior_mean(5.0)
    for length in (10.0, 1e5):
        with compilations() as compiled:
            found = posterior_mean(math.log(length))
        assert not compiled
        kappa = math.sqrt(8) / length
        Q = dense_precision(mesh, kappa, 1 / (math.sqrt(4 * math.pi) * kappa * 2), 2)
        expected = np.linalg.solve(Q + design.T @ design / 0.25, design.T @ y / 0.25)
        assert reference.relative_error(found, expected) < 1e-4


def test_a_range_below_the_cell_size_warns():
    with pytest.warns(UserWarning, match="below the cell size"):
        jg.matern(jg.Mesh.around(SQUARE, 0.2), 0.05, 1.0)


@pytest.mark.slow
def test_a_large_fractional_field_has_the_derivatives_of_its_eigenvalues():
    mesh = jg.Mesh.sphere(11, 10.0)
    b, root = np.random.default_rng(0).normal(size=mesh.size), np.sqrt(mesh.mass)
    values, vectors = np.linalg.eigh(mesh.stiffness.toarray() / np.outer(root, root))

    def energy(p):
        return b @ (jg.matern(mesh, kappa=p[0], tau=1.0, alpha=p[1]).precision @ (p[2] * b))

    def exact(p):
        return p[2] * jnp.sum((vectors.T @ (root * b)) ** 2 * (p[0] ** 2 + values) ** p[1])

    p = np.array([0.4, 1.6, 1.3])
    np.testing.assert_allclose(jax.jit(jax.grad(energy))(p), jax.grad(exact)(p), rtol=1e-6)
    bends = (
        jax.jit(lambda p, f=f: jax.jvp(jax.grad(f), (p,), (p,))[1])(p) for f in (energy, exact)
    )
    np.testing.assert_allclose(*bends, rtol=1e-5)
