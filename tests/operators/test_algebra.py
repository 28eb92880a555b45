import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.probing.recovery import find_diagonal
from tests.reference import laplacian, matern_precision, shifted, shuffled

SHAPE, N = (6, 7), 42
random = np.random.default_rng(0)
d = 1 + random.random(N)
B = sp.random(60, N, 0.1, random_state=1, format="csr")
K = shifted(laplacian(SHAPE), 0.3)
scattered = shuffled(K)
small = random.normal(size=(3, 3))


def matern():
    return jg.matern(jg.Grid(SHAPE), range=3.0, sigma=2.0).precision


def black_box(**known):
    return jg.from_function(lambda M, x: M @ x, scattered.toarray(), size=N, **known)


Q = np.asarray(matern_precision(SHAPE, 3.0, 2.0))
D, k, s, b = np.diag(d), K.toarray(), scattered.toarray(), B.toarray()
EXPRESSIONS = {
    "diagonal": (lambda: jg.diagonal(d), D),
    "matern": (matern, Q),
    "scaled sum": (lambda: 2.0 * (jg.as_operator(K) + jg.diagonal(d)), 2 * (k + D)),
    "numpy scalar": (lambda: np.float64(3) * jg.as_operator(scattered) / 2, 1.5 * s),
    "jax scalar": (lambda: jnp.array(3.0) * matern(), 3 * Q),
    "difference": (lambda: 9 * jg.identity(N) - jg.as_operator(K), 9 * np.eye(N) - k),
    "with scipy": (lambda: scattered + matern() + K, s + Q + k),
    "shifted matern": (lambda: matern() + 0.5 * jg.identity(N), Q + 0.5 * np.eye(N)),
    "product": (lambda: jg.diagonal(d) @ jg.as_operator(K) @ scattered, D @ k @ s),
    "gram": (lambda: jg.gram(B), b.T @ b),
    "posterior": (lambda: sum([matern(), jg.gram(B), jg.diagonal(d)]), Q + b.T @ b + D),
    "rectangular": (lambda: jg.as_operator(B) @ matern(), b @ Q),
    "kron": (lambda: jg.kron(small, K), np.kron(small, k)),
    "kron of rectangles": (lambda: jg.kron(B[:4, :5], B[:5, :4]), np.kron(b[:4, :5], b[:5, :4])),
    "spectral kron": (lambda: jg.kron(jg.diagonal(d[:3]), matern()), np.kron(D[:3, :3], Q)),
    "function": (black_box, s),
    "function with pattern": (lambda: black_box(pattern=scattered), s),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_everything_an_operator_knows_is_true(name):
    make, dense = EXPRESSIONS[name]
    operator = make()
    x, z = random.normal(size=(dense.shape[1], 3)), random.normal(size=dense.shape[0])
    assert operator.shape == dense.shape
    assert_allclose(jax.jit(lambda q: q @ x)(operator), dense @ x, atol=1e-11)
    assert_allclose(operator.T @ z, dense.T @ z, atol=1e-11)
    assert_allclose(z @ operator, z @ dense, atol=1e-11)
    if operator._is_symmetric():
        assert_allclose(dense, dense.T, atol=1e-12)
    if (pattern := operator._pattern()) is not None:
        assert not dense[~pattern.matrix().toarray()].any()
    if dense.shape[0] == dense.shape[1] and (entries := find_diagonal(operator)) is not None:
        assert_allclose(entries, np.diag(dense), atol=1e-11)
    if (spectrum := operator._spectrum()) is not None:
        assert_allclose(spectrum @ x, dense @ x, atol=1e-11)
    if (root := operator._root()) is not None:
        assert_allclose(root @ (root.T @ x), dense @ x, atol=1e-11)


def test_knowledge_survives_the_algebra():
    posterior = EXPRESSIONS["posterior"][0]()
    assert posterior._root() is not None
    assert find_diagonal(posterior) is not None
    assert find_diagonal(black_box(pattern=scattered)) is not None
    assert EXPRESSIONS["shifted matern"][0]()._spectrum() is not None
    assert EXPRESSIONS["spectral kron"][0]()._spectrum() is not None


@pytest.mark.slow
def test_a_function_that_closes_over_a_parameter_has_its_derivative():
    def total(c):
        operator = jg.from_function(lambda _, x: c * x, size=1200)
        return jg.solve(operator, np.ones(1200)).value.sum()

    assert_allclose(jax.grad(total)(2.0), -1200 / 4)
    assert_allclose(jax.jit(jax.grad(total))(2.0), -1200 / 4)


def test_a_python_scale_keeps_single_precision():
    operator = 2.0 * jg.as_operator(K.astype(np.float32)) + jg.identity(N)
    assert operator.dtype == (operator @ np.ones(N, np.float32)).dtype == np.float32


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: jg.diagonal(d) + jg.identity(3), "different shapes"),
        (lambda: jg.diagonal(d) @ jg.identity(3), "Cannot multiply"),
        (lambda: jg.diagonal(d) @ np.ones(SHAPE), "ravel"),
        (lambda: d * jg.diagonal(d), "single number"),
        (lambda: jg.diagonal(d) + 1.0, "identity"),
        (lambda: jg.diagonal([1.0, np.nan]), r"entries\[1\] is NaN"),
        (lambda: jg.from_function(lambda _, x: x[:3], size=5), "matvec must map"),
        (lambda: jg.as_operator(lambda x: x), "from_function"),
    ],
)
def test_bad_input_names_its_cause(action, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        action()
