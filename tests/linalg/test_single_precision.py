"""A large stencil's one pass in float32, and its fallback, against dense algebra."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxgmrf as jg
from jaxgmrf.linalg import single_precision
from jaxgmrf.linalg.links import links_of
from tests import reference as ref

KEY, SHAPE, SIZE = jax.random.key(0), (27, 23), 27 * 23
NODES, ONES = np.arange(SIZE).reshape(SHAPE), np.ones(SIZE)
LAPLACIAN = ref.laplacian(SHAPE)


@pytest.fixture
def small(monkeypatch):
    """Treat these lattices as large."""
    monkeypatch.setattr(single_precision, "CACHED_SIZE", 0)
    monkeypatch.setattr(single_precision, "_LEAST_FLOOR_TIMES_SIZE", 1)


def linked(weights, corners=False):
    """Each diagonal entry is the sum of its row's absolute `weights(count)`."""
    ends = [(NODES[:-1], NODES[1:]), (NODES[:, :-1], NODES[:, 1:])]
    ends += corners * [(NODES[:-1, :-1], NODES[1:, 1:]), (NODES[:-1, 1:], NODES[1:, :-1])]
    rows, columns = (np.concatenate([pair[k].ravel() for pair in ends]) for k in (0, 1))
    upper = sp.csr_array((weights(len(rows)), (rows, columns)), (SIZE, SIZE))
    return sp.csr_array(sp.diags_array(abs(upper + upper.T).sum(axis=1)) - upper - upper.T)


def logdet(Q, t, key, **options):
    return jg.logdet(Q + jg.diagonal(t), key, method="iterative", **options)


@jax.jit
def with_gradient(Q, t, key):
    return jax.grad(lambda t: ((found := logdet(Q, t, key)).value, found), has_aux=True)(t)[::-1]


def over_keys(matrix, t, count):
    """Records, and gradients in the diagonal."""
    Q = jg.as_operator(matrix)
    results = [with_gradient(Q, t, jax.random.key(seed)) for seed in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def random(seed=0):
    return np.random.default_rng(seed)


#: A matrix, a diagonal to add, and the most noise in the gradient along that diagonal.
CASES = {
    "stationary": (LAPLACIAN, 0.05 * ONES, 0.02),
    "dirichlet": (ref.laplacian(SHAPE, "dirichlet"), 0.01 * ONES, 0.02),
    "wide diagonal": (LAPLACIAN, 10 ** random().uniform(-6, 6, SIZE), 1e-4),
    "gaps": (LAPLACIAN, np.where(NODES % 23 < 12, 0.01, 50).ravel(), 3e-3),
    "either sign": (linked(lambda n: random().normal(size=n)), 0.05 * ONES, 0.01),
    "beyond float32": (1e60 * LAPLACIAN, 1e59 * ONES, 0.02),
    "too good to round": (LAPLACIAN, 30 * ONES, 1e-6),
    "long range": (LAPLACIAN, 1e-6 * ONES, 1e-3),
    "not dominant": (linked(lambda n: random().choice([-1.0, 1], n)), -0.1 * ONES, 0.02),
    "corners": (linked(np.ones, True), 0.1 * ONES, 0.02),
    "isolated mode": (linked(lambda n: np.where(np.arange(n) == 300, 2e3, 1), True), ONES, 0.02),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_errors_cover_and_gradients_are_unbiased(name, small):
    matrix, t, noise = CASES[name]
    dense = matrix.toarray() + np.diag(t)
    found, gradients = over_keys(matrix, t, 40 if name in ("long range", "not dominant") else 200)
    assert "chebyshev" in found.method and not found.status.any()
    misses, stated = found.value - np.linalg.slogdet(dense)[1], np.asarray(found.stderr)
    assert np.mean(abs(misses) <= 2 * stated + found.truncation) >= 0.9
    assert stated.mean() < 3 * misses.std() and np.all(found.truncation < 0.5 * stated.mean())
    assert abs(misses.mean()) < 4 * misses.std() / len(misses) ** 0.5 + found.truncation.mean()
    terms, exact = np.asarray(gradients) * t, np.diag(np.linalg.inv(dense)) * t
    ref.assert_errors_hold(terms.mean(axis=0), terms.std(axis=0) / len(terms) ** 0.5, exact, 1e-5)
    assert np.sqrt(np.mean((terms.sum(axis=1) / exact.sum() - 1) ** 2)) < noise


@pytest.mark.slow
@pytest.mark.parametrize("fault", [-0.01, -5.0, np.nan, np.inf])
def test_a_matrix_that_is_not_definite_spoils_value_and_gradient(fault, small):
    t = np.where(NODES.ravel() == 300, fault, 0.0)
    found, gradients = over_keys(LAPLACIAN, t, 2)
    assert found.status.all() and np.isnan(found.value).all() and np.isnan(gradients).all()


@pytest.mark.slow
def test_asymmetry_and_too_few_iterations_are_flagged(small):
    skewed = LAPLACIAN + 0.3 * sp.triu(LAPLACIAN, 1)
    found = jax.jit(lambda Q, most: logdet(Q, ONES, KEY, max_iterations=most))
    for matrix, most in ((skewed, 1000), (LAPLACIAN, 2)):
        result = found(jg.as_operator(matrix), most)
        assert result.status and np.isnan(result.value)


@pytest.mark.parametrize("shape", [(9,), (5, 2), (3, 1, 4)])
def test_links_are_the_scaled_sum(shape):
    size, offsets = np.prod(shape), itertools.product((-1, 0, 1), repeat=len(shape))
    box = jg.stencil({offset: 0.1 if any(offset) else 3.0 for offset in offsets}, shape)
    plain = jg.stencil({(0,) * len(shape): random().uniform(1, 2, shape)}, shape)
    Q = 2.0 * box + plain + jg.diagonal(random(1).uniform(1, 9, size))
    dense = np.asarray(Q @ np.eye(size))
    found = jax.jit(lambda Q: links_of(Q)[0] @ np.eye(size))(Q)
    np.testing.assert_allclose(found, dense / np.sqrt(np.outer(*[np.diag(dense)] * 2)), atol=1e-14)


ROUGH = linked(lambda n: random().lognormal(size=n))


def of_parameters(theta, key=KEY):
    Q = theta[0] * jg.as_operator(LAPLACIAN) + theta[1] * jg.as_operator(ROUGH)
    return logdet(Q, theta[2] * ONES, key).value


@functools.cache
def exact_derivatives(*theta):
    parts = np.stack([LAPLACIAN.toarray(), ROUGH.toarray(), np.eye(SIZE)])
    dense = np.tensordot(theta, parts, 1)
    solved = np.linalg.inv(dense) @ parts
    return np.einsum("aii->a", solved), -np.einsum("aij,bji->ab", solved, solved)


@pytest.mark.slow
def test_a_batch_may_mix_the_pass_the_fallback_and_a_failure(small):
    thetas = np.array([[1, 0.5, 0.3], [1, 0.5, 1e-5], [1, 0.5, -0.01]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(of_parameters)))(thetas)
    forward = jax.jit(jax.jacfwd(of_parameters))
    for theta, gradient in zip(thetas[:2], gradients, strict=False):
        np.testing.assert_allclose(gradient, exact_derivatives(*theta)[0], rtol=0.02)
        np.testing.assert_allclose(forward(theta), gradient, rtol=1e-5)
        assert np.isclose(theta @ gradient, SIZE, rtol=1e-9)  # along Q itself it is exact
    np.testing.assert_allclose(values[0], jax.jit(of_parameters)(thetas[0]), rtol=1e-7)
    assert np.isnan(values[2]) and np.isnan(gradients[2]).all()


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives(outer, small):
    hessian = jax.jit(outer(jax.grad(of_parameters)))
    for theta in ((1, 0.5, 0.3), (1, 0.5, 1e-3)):
        np.testing.assert_allclose(hessian(np.array(theta)), exact_derivatives(*theta)[1], rtol=0.1)


@pytest.mark.slow
def test_an_eager_gradient_holds_no_fallback_and_leaves_other_matrices_alone(small):
    def value(shift):
        found = logdet(jg.as_operator(LAPLACIAN), shift * ONES, KEY, deflate="none")
        return found.value, found

    eigenvalues = np.linalg.eigvalsh(LAPLACIAN.toarray())
    gradient, found = jax.grad(value, has_aux=True)(0.2)
    assert found.method.endswith("(chebyshev)")
    ref.assert_within_error(found, np.log(eigenvalues + 0.2).sum())
    assert np.isclose(gradient, np.sum(1 / (eigenvalues + 0.2)), rtol=0.02)
    assert jax.jvp(value, (1e-4,), (1.0,), has_aux=True)[2].method.endswith("(lanczos)")


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_large_volume_in_single_precision(x64):
    shape = (40, 38, 36)
    values = sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape)))

    def value(shift, Q):
        found = logdet(Q, jnp.full(values.size, shift), KEY)
        return found.value, found

    with jax.enable_x64(x64):
        Q = jg.as_operator(ref.laplacian(shape).astype(np.float32))
        program = jax.jit(jax.grad(value, has_aux=True))
        for shift in np.float32([0.0625, 32]):
            gradient, found = jax.tree.map(np.asarray, program(shift, Q))
            assert found.value.dtype == found.stderr.dtype == gradient.dtype == np.float32
            miss = float(found.value) - np.log(values + shift).sum()
            assert abs(miss) <= 3.5 * found.stderr + found.truncation < 4
            assert np.isclose(gradient, np.sum(1 / (values + shift)), rtol=1e-3)
