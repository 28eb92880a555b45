"""Declared null spaces and hard constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests import reference

KEY = jax.random.key(0)


def matern(side):
    grid = jg.Grid((side, side))
    return jg.matern(grid, 5.0, 2.0, mean=1.0), reference.matern_precision(grid.shape, 5.0, 2.0)


def rootless(side):
    matrix = reference.shuffled(reference.shifted(reference.laplacian((side, side)), 0.3))
    return jg.GMRF(matrix, 1.0), matrix.toarray()


def intrinsic(side):
    matrix = reference.laplacian((side, side))
    return jg.GMRF(matrix, 1.0, null_space=np.ones(side**2)), matrix.toarray()


def wendland(side):
    points = jg.Grid((side, side)).points
    covariance = reference.wendland_covariance(points, 2.5, 2.0)
    return jg.wendland(points, 2.5, 2.0, mean=1.0), np.linalg.inv(covariance)


@pytest.mark.parametrize(
    ("make", "side"),
    [(matern, 5), (intrinsic, 5), *((m, 32) for m in (matern, rootless, intrinsic, wendland))],
)
@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_constraints_on_any_field(make, side):
    field, Q = make(side)
    size, e = side**2, np.array([2.0, -1.0, 0.5])
    C = np.vstack([np.arange(size) < size / 2, np.eye(size)[3], np.cos(np.arange(size))])
    field = field.constrain(sp.csr_array(C[:2]), e[:2]).constrain(C[2], e[2])
    covariance, logdet, rank = reference.on_subspace(Q, C)
    saddle = np.block([[Q, C.T], [C, np.zeros((3, 3))]])
    mean = np.linalg.solve(saddle, np.r_[Q @ np.ones(size), e])[:size]
    assert_allclose(field.mean, mean, atol=1e-5)

    draws = field.sample(KEY, 40)
    assert_allclose(draws @ C.T, np.tile(e, (40, 1)), atol=1e-6)
    reference.assert_has_covariance(draws - mean, covariance)
    found = jg.logdet(field.precision, KEY)
    assert abs(found.value - logdet) < 3.5 * found.stderr + 1e-5 < 10.5
    r = draws[0] - mean
    expected = 0.5 * (found.value - r @ Q @ r - rank * np.log(2 * np.pi))
    assert_allclose(field.log_prob(np.stack([draws[0], draws[0] + 1]), KEY), [expected, -np.inf])


@pytest.mark.parametrize(("side", "slack"), [(6, 1e-7), (33, 1.0)])
@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_the_likelihood_and_posterior_of_a_constrained_field(side, slack):
    grid, random = jg.Grid((side, side)), np.random.default_rng(0)
    A = grid.projector(random.uniform(0, side - 1, (side**2 // 3, 2)))
    C, design = np.vstack([np.ones(grid.size), np.arange(grid.size) == 7]), A @ np.eye(grid.size)

    def build(p):
        return jg.LinearGaussian(
            jg.matern(grid, p[0], p[1]).constrain(C, jnp.array([0, p[3]])), A, p[2]
        )

    def prior(p):
        free = jnp.linalg.inv(reference.matern_precision(grid.shape, p[0], p[1]))
        gain = free @ C.T @ jnp.linalg.inv(C @ free @ C.T)
        return gain[:, 1] * p[3], free - gain @ C @ free

    def exact(p):
        mean, covariance = prior(p)
        S = design @ covariance @ design.T + p[2] ** 2 * np.eye(len(y))
        return reference.gaussian_log_density(y - design @ mean, S)

    p = jnp.array([5.0, 2.0, 0.5, 3.0])
    mean, covariance = prior(p)
    y = design @ random.multivariate_normal(mean, covariance, check_valid="ignore")
    y += 0.5 * random.normal(size=len(y))

    def likelihood(p):
        found = build(p).log_likelihood(y, KEY, probes=64)
        return found.value, found

    gradient, found = jax.grad(likelihood, has_aux=True)(p)
    value, score = jax.jit(jax.value_and_grad(exact))(p)
    reference.assert_within_error(found, value)
    assert np.all(np.abs(gradient - score) < slack * np.array([1, 2, 4, 0.01]) + 1e-6)

    gain = np.linalg.solve(
        design @ covariance @ design.T + 0.25 * np.eye(len(y)), design @ covariance
    ).T
    posterior = build(p).condition(y)
    assert_allclose(posterior.mean, mean + gain @ (y - design @ mean), atol=1e-4)
    reference.assert_has_covariance(
        posterior.sample(KEY, 40) - posterior.mean, covariance - gain @ design @ covariance
    )


@pytest.mark.slow
def test_a_declared_null_space_is_deflated_with_its_derivatives():
    L = reference.shuffled(reference.laplacian((16, 70)))
    operator, squared, size = jg.as_operator(L), jg.gram(L), L.shape[0]
    values, vectors = (part[..., 1:] for part in np.linalg.eigh(L.toarray()))
    b = np.random.default_rng(0).normal(size=size) + 3

    def study(t):
        Q = jg.GMRF(operator + t * squared, null_space=np.ones(size)).precision
        found = jg.logdet(Q, KEY, method="iterative")
        return jnp.stack([b @ jg.solve(Q, b, method="iterative").value, found.value]), found

    value, slope, found = jax.jit(lambda t: jax.jvp(study, (t,), (1.0,), has_aux=True))(0.3)
    spectrum, weights = values + 0.3 * values**2, (b @ vectors) ** 2
    assert_allclose(value[0], np.sum(weights / spectrum), rtol=1e-6)
    assert_allclose(slope[0], -np.sum(weights * (values / spectrum) ** 2), rtol=1e-6)
    reference.assert_within_error(found, np.log(spectrum).sum())
    assert_allclose(slope[1], np.sum(values**2 / spectrum), rtol=0.01)


@pytest.mark.slow
def test_bad_input_is_named():
    L = reference.laplacian((6,))
    field = jg.GMRF(L, null_space=np.ones(6))
    with pytest.raises(ValueError, match="not in the null space"):
        jg.GMRF(L, null_space=np.arange(6))
    with pytest.raises(ValueError, match="Row 1 of C"):
        field.constrain(np.ones((2, 6)))
    with pytest.raises(ValueError, match=r"needs \(6,\) or \(k, 6\)"):
        field.constrain(np.ones((6, 2)))
    with pytest.raises(TypeError, match="must be fixed"):
        jax.jit(lambda C: field.constrain(C).mean)(np.ones(6))
    with pytest.raises(ValueError, match="kron"):
        jg.kron(field.precision, L)
    with pytest.raises(ValueError, match="not positive definite"):
        jg.GMRF(sp.block_diag([L, L]), null_space=np.ones(12)).sample(KEY)

    def density(shift):
        return jg.GMRF(jg.as_operator(L) + shift * jg.identity(6), null_space=np.ones(6)).log_prob(
            np.zeros(6)
        )

    assert np.isnan(jax.vmap(density)(jnp.array([0.0, 0.1]))).tolist() == [False, True]
