import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import clouds, laplacian, matern_precision, shifted, shuffled

pytestmark = pytest.mark.usefixtures("matrix_free")

KEY = jax.random.key(0)
SHAPE, N = (34, 32), 34 * 32
L = laplacian(SHAPE)
K = shifted(L, 0.1)
d = 0.5 + np.random.default_rng(0).random(N)


def dense_logdet(matrix):
    return np.linalg.slogdet(matrix.toarray() if sp.issparse(matrix) else matrix)[1]


def matern():
    return jg.matern(jg.Grid(SHAPE), range=6.0, sigma=2.0).precision


Q = np.asarray(matern_precision(SHAPE, 6.0, 2.0))
small, smaller = shuffled(K)[:50, :50], shuffled(K, 1)[:30, :30]
EXACT = {
    "small": (lambda: small, small),
    "diagonal": (lambda: jg.diagonal(d), np.diag(d)),
    "spectral": (lambda: 3.0 * matern() + jg.identity(N), 3 * Q + np.eye(N)),
    "product": (lambda: jg.diagonal(d) @ matern() @ jg.diagonal(d), d[:, None] * Q * d),
    "gram": (lambda: jg.gram(-matern() @ jg.diagonal(d - 1)), np.diag(d - 1) @ Q @ Q * (d - 1)),
    "kronecker": (lambda: 2.0 * jg.kron(small, smaller), 2 * sp.kron(small, smaller)),
    "two minus signs": (lambda: jg.kron(-small, -smaller), sp.kron(small, smaller)),
}


@pytest.mark.parametrize("name", EXACT)
def test_structure_makes_it_exact(name):
    make, dense = EXACT[name]
    result = jg.logdet(make())
    assert result.stderr == 0
    assert_allclose(result.value, dense_logdet(dense), rtol=1e-8)


def black_box(matrix, **known):
    size = matrix.shape[0]
    return jg.from_function(lambda Q, x: Q @ x, jg.as_operator(matrix), size=size, **known)


@pytest.mark.parametrize(
    ("operator", "method", "largest_error"),
    [(K, "coloured", 1.0), (shuffled(K), "coloured", 1.2), (black_box(K), "hutchinson", 8.0)],
    ids=["lattice", "graph", "black box"],
)
@pytest.mark.slow
def test_the_error_bar_holds(operator, method, largest_error):
    operator = jg.as_operator(operator)
    results = [jg.logdet(operator, key) for key in jax.random.split(KEY, 60)]
    errors = np.array([result.value for result in results]) - dense_logdet(K)
    stated = np.array([result.stderr for result in results])
    assert method in results[0].method
    assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(60)
    assert 0.75 < (1 + 5 / 32) * errors.std() / np.sqrt(np.mean(stated**2)) < 1.3
    assert errors.std() < largest_error


@pytest.mark.slow
def test_derivatives_where_the_change_does_not_commute():
    matrix, mask = shuffled(L), clouds(SHAPE)
    operator, theta = jg.as_operator(matrix), jnp.array([0.7, 1.4])

    def ours(t, key=KEY):
        return jg.logdet(t[0] * operator + jg.diagonal(0.2 + t[1] ** 2 * mask), key).value

    def dense(t):
        return jnp.linalg.slogdet(t[0] * matrix.toarray() + jnp.diag(0.2 + t[1] ** 2 * mask))[1]

    gradients = jax.jit(jax.vmap(jax.grad(ours), (None, 0)))(theta, jax.random.split(KEY, 20))
    misses = (gradients.mean(0) - jax.grad(dense)(theta)) / (gradients.std(0) / np.sqrt(20))
    assert np.abs(misses).max() < 4
    gradient = jax.grad(ours)(theta)
    assert_allclose(gradient, jax.grad(dense)(theta), rtol=3e-3)
    assert_allclose(jax.jvp(ours, (theta,), (theta,))[1], gradient @ theta, rtol=1e-6)
    assert_allclose(jax.jit(jax.hessian(ours))(theta), jax.hessian(dense)(theta), atol=2)


def test_a_multiple_of_the_identity_as_a_black_box():
    def value(c):
        return jg.logdet(jg.from_function(lambda c, x: c * x, c, size=1001), KEY).value

    assert_allclose(jax.value_and_grad(value)(0.5), (1001 * np.log(0.5), 2002))


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_published_tori():
    torus = shifted(laplacian((64, 64), "periodic"), 0.01)
    squared = jg.logdet(torus @ torus, KEY)
    assert abs(squared.value - 9612.955) < 3 * squared.stderr < 30
    assert jg.logdet(torus @ torus, KEY).value == squared.value
    car = jg.logdet(shifted(0.9 * laplacian((300, 300), "periodic"), 0.4), KEY)
    assert abs(car.value - 111_954.185) < 3 * car.stderr < 10


@pytest.mark.slow
def test_factors_are_estimated_apart_and_an_indefinite_one_is_no_obstacle():
    split = jg.logdet(jg.gram(-K), KEY)
    assert abs(split.value - 2 * dense_logdet(K)) < 3 * split.stderr
    assert split.iterations < 60
    indefinite = sp.csr_array(sp.diags(10.0 * np.sign(d - 1)) + K - 4 * sp.identity(N))
    whole = jg.logdet(jg.gram(indefinite), KEY)
    assert abs(whole.value - 2 * dense_logdet(indefinite)) < 3 * whole.stderr


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("name", "exact"), [("lund_a", 2397.220804), ("1138_bus", 4240.821185), ("ani4", -1433.765824)]
)
def test_matrices_from_other_fields(data, name, exact):
    Q = jg.as_operator(scipy.io.mmread(data / "spd" / f"{name}.mtx"))
    results = [jg.logdet(Q, key, method="iterative") for key in jax.random.split(KEY, 30)]
    assert np.mean([abs(result.value - exact) < 2 * result.stderr for result in results]) >= 0.9
    assert max(result.stderr for result in results) < 10


@pytest.mark.slow
def test_failure_spoils_the_value_and_the_gradient():
    operator = black_box(K)

    def capped(c, **options):
        return jg.logdet(operator + c * jg.identity(N), KEY, max_iterations=3, **options)

    with pytest.raises(jg.ConvergenceError):
        capped(0.01)
    assert np.isnan(jax.jit(jax.value_and_grad(lambda c: capped(c).value))(0.01)).all()
    best = capped(0.01, strict=False)
    assert not best.converged
    excess = best.value - dense_logdet(shifted(K, 0.01))
    assert 0 < excess < best.truncation
    assert np.isnan(jax.grad(lambda c: jg.logdet(c * matern()).value)(-1.0))


def test_an_estimate_needs_a_key():
    with pytest.raises(ValueError, match="Pass a key"):
        jg.logdet(K)


def test_memory_does_not_grow_with_the_iterations():
    def temporaries(limit):
        program = jax.jit(lambda Q: jg.logdet(Q, KEY, max_iterations=limit).value)
        return program.lower(black_box(K)).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(100_000) == temporaries(10)


def test_new_values_do_not_recompile(compilations):
    first = jg.logdet(shuffled(K), KEY)
    with compilations() as found:
        second = jg.logdet(2 * shuffled(K), KEY)
    assert not found
    assert_allclose(second.value - first.value, N * np.log(2))


@pytest.mark.parametrize(
    "matrix", [K, shuffled(K), K @ K], ids=["stencil", "sparse", "not dominant"]
)
@pytest.mark.slow
def test_the_truncation_bound_holds_with_and_without_a_floor(matrix):
    """Deterministic probes leave only the truncation to differ from the rational rule."""
    Q, probes = jg.as_operator(matrix), jg.Probing(kind="deterministic", distance=1)
    found, exact = (jg.logdet(Q, probes=probes, method=m) for m in ("iterative", "rational"))
    assert (
        0 <= found.value - exact.value + exact.truncation <= found.truncation + 2 * exact.truncation
    )
