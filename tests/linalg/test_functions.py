import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import laplacian, relative_error, shifted, shuffled

N = 120
random = np.random.default_rng(0)
BASIS, b = np.linalg.qr(random.normal(size=(N, N)))[0], random.normal(size=N)
FUNCTIONS = {
    "invsqrt": -0.5,
    "sqrt": 0.5,
    "log": None,
    0.3: 0.3,
    -0.8: -0.8,
    1.5: 1.5,
    -1.25: -1.25,
}


def scalar(name, x):
    return jnp.log(x) if FUNCTIONS[name] is None else x ** FUNCTIONS[name]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("method", ["auto", "iterative"])
@pytest.mark.slow
def test_the_tolerance_is_met_at_any_condition(name, method):
    for condition in (1.0, 1e2, 1e4, 1e6, 1e8):
        values = 7e3 * np.geomspace(1 / condition, 1, N)
        Q, exact = (BASIS * values) @ BASIS.T, BASIS @ (scalar(name, values) * (BASIS.T @ b))
        result = jg.matrix_function(Q, name, b, rtol=1e-6, method=method)
        assert np.linalg.norm(result.value - exact) <= 1e-6 * np.linalg.norm(
            b if name == "log" else exact
        )


def test_a_spectral_operator_is_exact():
    Q = jg.matern(jg.Grid((40, 30)), kappa=0.3, tau=1.0, alpha=1).precision
    x = random.normal(size=1200)
    root = jg.matrix_function(Q, "sqrt", x)
    assert root.method == "spectral"
    assert_allclose(jg.matrix_function(Q, 0.5, root.value).value, Q @ x, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [("invsqrt", "iterative"), ("log", "iterative"), (0.3, "auto")]
)
def test_derivatives_where_the_change_does_not_commute(name, method):
    K, d, theta = (
        shuffled(shifted(laplacian((10, 12)), 0.1)),
        random.random(N),
        jnp.array([0.7, 1.2]),
    )
    operator = jg.as_operator(K)

    def ours(t):
        Q = t[1] * operator + jg.diagonal(t[0] ** 2 * d)
        return jnp.sum(jnp.sin(jg.matrix_function(Q, name, t[1] * b, method=method).value))

    def dense(t):
        values, vectors = jnp.linalg.eigh(t[1] * K.toarray() + jnp.diag(t[0] ** 2 * d))
        return jnp.sum(jnp.sin(vectors @ (scalar(name, values) * (vectors.T @ (t[1] * b)))))

    assert_allclose(jax.jit(jax.grad(ours))(theta), jax.grad(dense)(theta), rtol=1e-6)
    if name == "invsqrt":
        assert_allclose(jax.jit(jax.hessian(ours))(theta), jax.jit(jax.hessian(dense))(theta), 1e-5)


def test_repeated_eigenvalues_have_a_derivative():
    slope = jax.grad(lambda c: jg.matrix_function(c * np.eye(5), "sqrt", np.ones(5)).value.sum())(
        4.0
    )
    assert_allclose(slope, 5 / 4)


@pytest.mark.slow
def test_bounds_follow_the_parameters_and_wrong_ones_are_noticed(compilations):
    K = shifted(laplacian((10, 12)), 0.1)
    operator, (values, vectors) = jg.as_operator(K), np.linalg.eigh(K.toarray())
    root = jax.jit(lambda c: jg.matrix_function(c * operator, "sqrt", b, method="iterative").value)
    root(1.0)
    with compilations() as found:
        results = {c: np.asarray(root(c)) for c in (1e-12, 1e12)}
    assert not found
    for c, result in results.items():
        assert relative_error(result, vectors @ (np.sqrt(c * values) * (vectors.T @ b))) < 1e-8

    def bounded(bounds):
        return jg.matrix_function(operator, "sqrt", b, bounds=bounds, method="iterative")

    assert bounded((values[0], values[-1])).converged
    for bounds in [(0.2, 10.0), (0.01, 7.0)]:
        with pytest.raises(jg.ConvergenceError, match="outside the bounds"):
            bounded(bounds)
    assert np.isnan(jax.jit(bounded)((0.2, 10.0)).value).all()


def test_single_precision_refuses_what_it_cannot_resolve():
    Q = ((BASIS * np.geomspace(1, 3e6, N)) @ BASIS.T).astype(np.float32)
    with pytest.raises(jg.ConvergenceError, match="float64"):
        jg.matrix_function(Q, "invsqrt", b.astype(np.float32), method="iterative")


@pytest.mark.slow
def test_logdet_by_the_rational_route_agrees_with_lanczos():
    K, key = shifted(laplacian((34, 32)), 0.1), jax.random.key(0)
    rational, lanczos = (jg.logdet(K, key, method=method) for method in ("rational", "iterative"))
    assert "rational" in rational.method
    assert abs(rational.value - lanczos.value) <= lanczos.truncation + rational.truncation
    assert abs(rational.value - np.linalg.slogdet(K.toarray())[1]) < 3 * rational.stderr
