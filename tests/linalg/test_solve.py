import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import clouds, laplacian, relative_error, shifted, shuffled

pytestmark = pytest.mark.usefixtures("matrix_free")

random = np.random.default_rng(0)
SHAPE, N = (34, 32), 34 * 32
L = laplacian(SHAPE)
TORUS = shifted(laplacian((64, 64), "periodic"), 0.01)
b = random.normal(size=N)
d = clouds(SHAPE) * 3.0


def black_box(matrix):
    return jg.from_function(lambda Q, x: Q @ x, jg.as_operator(matrix), size=matrix.shape[0])


def spectral_prior():
    return jg.matern(jg.Grid(SHAPE), kappa=0.3, tau=1.0, alpha=1).precision


K = shifted(L, 0.09)
eigenvalues = 1 + np.abs(np.fft.fftfreq(N)) * 100
circulant = np.fft.ifft(eigenvalues[:, None] * np.fft.fft(np.eye(N), axis=0), axis=0).real
tiny = np.array([[2.0, 1], [1, 3]])
ROUTES = {
    "cholesky": (lambda: shuffled(K)[:500, :500], lambda: shuffled(K)[:500, :500]),
    "spectral": (spectral_prior, lambda: K),
    "cg+multigrid": (
        lambda: jg.gram(spectral_prior()) + jg.diagonal(d),
        lambda: K @ K + np.diag(d),
    ),
    "cg+jacobi": (lambda: K, lambda: K),
    "cg+amg": (lambda: shuffled(K), lambda: shuffled(K)),
    "cg+spectral": (
        lambda: jg.spectral(eigenvalues) + jg.diagonal(d),
        lambda: circulant + np.diag(d),
    ),
    "cg+kronecker": (lambda: jg.kron(tiny, shuffled(K)), lambda: sp.kron(tiny, shuffled(K))),
    "cg": (lambda: black_box(K), lambda: K),
}


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_is_chosen_and_meets_the_tolerance_in_every_column(route):
    operator, dense = (make() for make in ROUTES[route])
    columns = random.normal(size=(dense.shape[0], 6)) * [1e-150, 1e-8, 1, 1e8, 1e150, 1]
    result = jg.solve(operator, columns)
    scales = np.abs(columns).max(axis=0)
    misfit = (dense @ np.asarray(result.value) - columns) / scales
    residuals = np.linalg.norm(misfit, axis=0) / np.linalg.norm(columns / scales, axis=0)
    assert result.method == route
    assert result.converged
    assert residuals.max() <= 1e-8
    assert_allclose(result.residual, residuals, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [L @ L, shuffled(L)], ids=["multigrid", "jacobi"])
def test_derivatives_where_the_change_does_not_commute(matrix):
    operator, theta = jg.as_operator(matrix), jnp.array([0.7, 0.4])

    def ours(t):
        Q = t[0] * operator + jg.diagonal(0.1 + t[1] ** 2 * d)
        return jnp.sum(jnp.sin(jg.solve(Q, t[1] * b, x0=b, rtol=1e-11).value))

    def dense(t):
        Q = t[0] * matrix.toarray() + jnp.diag(0.1 + t[1] ** 2 * d)
        return jnp.sum(jnp.sin(jnp.linalg.solve(Q, t[1] * b)))

    assert_allclose(jax.grad(ours)(theta), jax.grad(dense)(theta), rtol=1e-7)
    if matrix.nnz == L.nnz:
        batch = jnp.stack([theta, 2 * theta])
        assert_allclose(jax.jvp(ours, (theta,), (theta,)), jax.jvp(dense, (theta,), (theta,)), 1e-7)
        assert_allclose(jax.jit(jax.hessian(ours))(theta), jax.hessian(dense)(theta), rtol=1e-6)
        assert_allclose(jax.vmap(jax.grad(ours))(batch), jax.vmap(jax.grad(dense))(batch), 1e-7)


def test_a_warm_start_saves_iterations():
    cold = jg.solve(shuffled(K), b)
    assert jg.solve(shuffled(K), b, x0=cold.value).iterations == 0
    assert jg.solve(shuffled(K), b, x0=3 * cold.value).iterations <= 1
    nearby = cold.value + 1e-5 * np.roll(cold.value, 1)
    assert 0 < jg.solve(shuffled(K), b, x0=nearby).iterations < 0.7 * cold.iterations


@pytest.mark.parametrize("make", [jg.as_operator, black_box])
def test_too_few_iterations_never_give_a_plausible_number(make):
    operator, rhs = make(TORUS), random.normal(size=4096)

    def capped(scale, **options):
        return jg.solve(scale * operator, rhs, max_iterations=5, **options)

    with pytest.raises(jg.ConvergenceError, match="max_iterations"):
        capped(1.0)
    best = capped(1.0, strict=False)
    assert not best.converged
    assert_allclose(best.residual, relative_error(TORUS @ best.value, rhs), rtol=1e-6)
    if make is black_box:
        traced = jax.jit(jax.vmap(capped))(jnp.array([1.0, 2.0]))
        assert np.isnan(traced.value).all()
        assert not traced.converged.any()
        assert "iteration limit" in traced.message
        assert np.isnan(jax.jit(jax.grad(lambda scale: capped(scale).value.sum()))(1.0))


@pytest.mark.slow
def test_single_precision_stagnates_soon_and_names_the_remedy():
    matrix, rhs = (TORUS @ TORUS).astype(np.float32), random.normal(size=4096).astype(np.float32)
    result = jg.solve(matrix, rhs, rtol=1e-10, strict=False)
    assert result.value.dtype == np.float32
    assert not result.converged
    assert result.iterations < 200
    assert "float64" in result.message


@pytest.mark.parametrize("method", ["auto", "iterative"])
def test_a_zero_column(method):
    def solve(entries):
        return jg.solve(jg.diagonal(entries), np.array([[0, 1]] * 3), method=method)

    entries = jnp.array([1.0, 2.0, 3.0])
    assert_allclose(solve(entries).value, [[0, 1], [0, 1 / 2], [0, 1 / 3]])
    assert_allclose(jax.grad(lambda e: solve(e).value.sum())(entries), -(entries**-2))


@pytest.mark.slow
def test_the_derivative_uses_the_preconditioner_and_shows_its_failure():
    entries = np.logspace(0, 6, 1200)
    operator = jg.from_function(lambda e, x: e * x, entries, size=1200)

    def total(scale, rhs, preconditioner):
        options = {"preconditioner": preconditioner, "max_iterations": 3}
        return jg.solve(scale * operator, rhs, **options).value.sum()

    gradient = jax.grad(total)(1.0, np.ones(1200), jg.diagonal(1 / entries))
    assert_allclose(gradient, -np.sum(1 / entries))
    # An eigenvector is solved at once, but the derivative's right-hand side is not one.
    value, gradient = jax.value_and_grad(total)(1.0, np.eye(1200)[0], "none")
    assert_allclose(value, 1)
    assert np.isnan(gradient)


def one_negative_eigenvalue(size):
    u = np.random.default_rng(1).normal(size=size)
    return jg.from_function(lambda u, x: x - 2 * u * (u @ x) / (u @ u), u, size=size)


BROKEN = {
    "NaN": lambda n: jg.from_function(lambda _, x: x * jnp.nan, size=n),
    "not positive definite": one_negative_eigenvalue,
    "not symmetric": lambda n: sp.diags([3.0, 1.0], [0, 7], (n, n)),
    "singular": lambda n: laplacian((n // 20, 20)),
    "Check its signs": lambda n: shifted(laplacian((n // 20, 20)), -0.001),
}


@pytest.mark.parametrize("cause", BROKEN)
@pytest.mark.parametrize("size", [100, 1200])
@pytest.mark.slow
def test_every_verb_names_what_is_wrong_with_a_matrix(cause, size):
    matrix, key = BROKEN[cause](size), jax.random.key(0)
    with pytest.raises(ValueError, match=cause):
        jg.solve(matrix, 1 + random.normal(size=size))
    with pytest.raises(ValueError, match=cause):
        jg.logdet(matrix, key)
    with pytest.raises(ValueError, match=cause):
        jg.inverse_diagonal(matrix, key)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((K, b[1:]), {}, "has shape"),
        ((K[1:], b), {}, "square"),
        ((K, np.where(d, b, np.nan)), {}, "NaN"),
        ((K, b), {"rtol": -1.0}, "rtol"),
        ((K, b), {"x0": b[1:]}, "x0"),
        ((K, b), {"preconditioner": "ilu"}, "one of"),
        ((shuffled(K), b), {"preconditioner": "multigrid"}, "stencil"),
    ],
)
def test_bad_arguments(arguments, options, cause):
    with pytest.raises(ValueError, match=cause):
        jg.solve(*arguments, **options)


def test_new_values_do_not_recompile(compilations):
    jg.solve(shuffled(K), b, rtol=1e-6)
    with compilations() as found:
        result = jg.solve(2 * shuffled(K), -b, rtol=1e-9)
    assert not found
    assert relative_error(2 * shuffled(K) @ result.value, -b) <= 1e-9
