"""Seeded properties that hold for every operator, unit, node order and transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.probing.recovery import find_diagonal
from tests import reference as ref

KEY = jax.random.key(0)


def definite(random, size, depth, kinds):
    """A random positive definite expression, and its dense matrix. `kinds` gains its parts'."""
    kind = random.choice(
        ["sum", "scale", "gram", "kron"]
        if depth
        else ["diag", "sparse", "matern", "ar1", "function"]
    )
    kinds.append(kind)
    if kind == "kron" and size % 2 == 0 and size > 6:
        (P, p), (Q, q) = (
            definite(random, 2, 0, kinds),
            definite(random, size // 2, depth - 1, kinds),
        )
        return jg.kron(P, Q), np.kron(p, q)
    if depth:
        (P, p), (Q, q), c = (
            definite(random, size, depth - 1, kinds),
            definite(random, size, 0, kinds),
            random.uniform(0.5, 2),
        )
        if kind == "gram":
            return jg.gram(P @ Q.T), q @ p @ p @ q
        return (c * P, c * p) if kind == "scale" else (P + Q / c, p + q / c)
    entries = random.uniform(1, 2, size)
    if kind == "diag":
        return jg.diagonal(entries), np.diag(entries)
    if kind == "ar1":
        return jg.ar1(size, 0.3).precision, np.linalg.inv(
            scipy.linalg.toeplitz(0.3 ** np.arange(size))
        )
    if kind == "matern":
        matrix = ref.shifted(ref.laplacian((size,)), 4).toarray() / 4
        return jg.matern(jg.Grid(size), kappa=2.0, tau=0.5, alpha=1).precision, matrix
    links = sp.random(size, size, min(2 / size, 1), random_state=random) / 8
    matrix = (links + links.T + sp.diags(entries)).toarray()
    if kind == "sparse":
        return jg.as_operator(sp.csr_array(matrix)), matrix
    return jg.from_function(jnp.matmul, matrix, size=size), matrix


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.slow] * (s > 3)) for s in range(16)]
)
def test_random_expressions_match_dense_algebra(seed):
    random, kinds = np.random.default_rng(seed), []
    Q, matrix = definite(random, 24, 2, kinds)
    b = random.normal(size=24)

    @jax.jit
    def facts(Q):
        root = Q._root()
        return {
            "product": Q @ b,
            "diagonal": find_diagonal(Q),
            "root": None if root is None else root @ (root.T @ b),
            "logdet": jg.logdet(Q).value,
            "solve": jg.solve(Q, b, method="iterative").value,
            "variances": jg.inverse_diagonal(Q).value,
        }

    inverse = np.linalg.inv(matrix)
    expected = {
        "product": matrix @ b,
        "diagonal": matrix.diagonal(),
        "root": matrix @ b,
        "logdet": np.linalg.slogdet(matrix)[1],
        "solve": inverse @ b,
        "variances": inverse.diagonal(),
    }
    # Only a function hides its diagonal. It and a bare matrix have no root, unless squared.
    may_lack = {
        "diagonal": "function" in kinds,
        "root": kinds[0] != "gram" and not {"function", "sparse"}.isdisjoint(kinds),
    }
    for name, found in facts(Q).items():
        if found is None:
            assert may_lack.get(name), name
        else:
            assert ref.relative_error(found, expected[name]) < 1e-6, name


K = ref.shifted(ref.laplacian((40, 26)), 0.3)
B = np.random.default_rng(0).normal(size=1040)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_the_verbs_do_not_depend_on_units(dtype):
    def in_plain_units(unit):
        Q, b = jg.as_operator((unit * K).astype(dtype)), (B / unit**0.5).astype(dtype)
        return (
            jg.solve(Q, b, method="iterative").value * unit**1.5,
            jg.solve_shifted(Q, b, np.array([unit], dtype)).value * unit**1.5,
            jg.matrix_function(Q, "sqrt", b).value,
            jg.logdet(Q, KEY, method="iterative").value - 1040 * float(np.log(unit)),
            jg.draw(Q, KEY, method="iterative").value * unit**0.5,
            jg.inverse_diagonal(Q, KEY, probes=8, method="iterative").value * unit,
        )

    expected = in_plain_units(1.0)
    for unit in (1e-12, 1e12):
        for found, plain in zip(in_plain_units(unit), expected, strict=True):
            assert found.dtype == dtype
            assert ref.relative_error(found, plain) < (1e-6 if dtype == np.float64 else 1e-3)


@pytest.mark.slow
def test_a_fit_does_not_depend_on_units():
    points = np.random.default_rng(0).uniform(0, 1039, 500)
    y = np.sin(points / 9) + 0.3 * B[:500]
    y[::50] = np.nan

    def in_plain_units(length, size):
        grid = jg.Grid(1040, spacing=length)
        A = grid.projector(points * length)

        def build(p):
            field = jg.matern(grid, *jnp.exp(p[:2]))
            return jg.LinearGaussian(field, A, jnp.exp(p[2]), method="iterative")

        units = np.log([length, size, size])
        fit = jg.fit(build, y * size, units + np.array([3.0, 0, 0]), KEY, progress=False)
        found = fit.predict(None, KEY, probes=8)
        value = fit.model.log_prob(y * size, KEY) + 490 * np.log(size)
        return fit.params - units, found.mean / size, found.sd / size, value

    expected = in_plain_units(1.0, 1.0)
    for units in ((1e-12, 1e12), (1e12, 1e-12)):
        for found, plain in zip(in_plain_units(*units), expected, strict=True):
            assert_allclose(found, plain, rtol=0.01, atol=0.01)


def test_results_do_not_depend_on_the_order_of_the_nodes():
    order = np.random.default_rng(1).permutation(1040)
    Q, inverse = jg.as_operator(K[order][:, order]), np.linalg.inv(K.toarray())
    solved = jg.solve(Q, B[order], method="iterative")
    assert ref.relative_error(solved.value, (inverse @ B)[order]) < 1e-7
    found = jg.logdet(Q, KEY, method="iterative")
    variances = jg.inverse_diagonal(Q, KEY, method="iterative")
    assert abs(found.value + np.linalg.slogdet(inverse)[1]) < 4 * found.stderr < 8
    assert 0.8 < np.std((variances.value - inverse.diagonal()[order]) / variances.stderr) < 1.3


SIZE = 12
SMALL = ref.shuffled(ref.shifted(ref.laplacian((4, 3)), 1.0))
SLOPE = np.linspace(0.2, 1, SIZE)


def of_matrix(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def white(dtype):
    return np.asarray(jax.random.normal(KEY, (SIZE, 1), dtype), float)[:, 0]


#: With a colour for every node, probes make no error.
EXACT = {"probes": jg.Probing(SIZE, kind="deterministic"), "method": "iterative"}
VERBS = {
    "solve": (
        lambda Q, b: jg.solve(Q, b, method="iterative"),
        lambda M, b, _: np.linalg.solve(M, b),
    ),
    "solve_shifted": (
        lambda Q, b: jg.solve_shifted(Q, b, [0.5], method="iterative"),
        lambda M, b, _: np.linalg.solve(M + 0.5 * np.eye(SIZE), b),
    ),
    "matrix_function": (
        lambda Q, b: jg.matrix_function(Q, "invsqrt", b, method="iterative"),
        lambda M, b, _: of_matrix(lambda x: x**-0.5, M) @ b,
    ),
    "logdet": (lambda Q, _: jg.logdet(Q, **EXACT), lambda M, *_: np.linalg.slogdet(M)[1]),
    "draw": (
        lambda Q, _: jg.draw(Q, KEY, preconditioner="none"),
        lambda M, _, dtype: of_matrix(lambda x: x**-0.5, M) @ white(dtype),
    ),
    "inverse_diagonal": (
        lambda Q, _: jg.inverse_diagonal(Q),
        lambda M, *_: np.linalg.inv(M).diagonal(),
    ),
    "function_diagonal": (
        lambda Q, _: jg.function_diagonal(Q, -0.5, **EXACT),
        lambda M, *_: of_matrix(lambda x: x**-0.5, M).diagonal(),
    ),
}


@pytest.mark.parametrize(
    ("verb", "dtype"),
    [
        # In float64 the other verbs are in test_routes.py.
        *((verb, np.float64) for verb in ("solve_shifted", "matrix_function", "function_diagonal")),
        *(pytest.param(verb, np.float32, marks=pytest.mark.slow) for verb in VERBS),
    ],
)
def test_every_verb_under_every_transformation(verb, dtype):
    (ours, theirs), base = VERBS[verb], jg.as_operator(SMALL.astype(dtype))
    b, slope = B[:SIZE].astype(dtype), SLOPE.astype(dtype)

    def total(t):
        return jnp.sum(ours(base + jg.diagonal(t**2 * slope), b).value * slope)

    def exact(t):
        return np.sum(theirs(SMALL.toarray() + np.diag(t**2 * SLOPE), b, dtype) * SLOPE)

    @jax.jit
    @jax.vmap
    def transformed(t):
        # A Hessian is the jvp of a gradient, and gives that gradient too.
        gradient, hessian = jax.jvp(jax.grad(total), (t,), (jnp.ones_like(t),))
        return *jax.jvp(total, (t,), (jnp.ones_like(t),)), gradient, hessian

    ts = np.array([0.6, 1.3], dtype)
    found = transformed(ts)
    for index, t in enumerate(ts.astype(float)):
        low, middle, high = (exact(t + step) for step in (-1e-3, 0, 1e-3))
        expected = [middle, *[(high - low) / 2e-3] * 2, (high - 2 * middle + low) / 1e-6]
        assert all(part.dtype == dtype for part in found)
        assert_allclose(
            [part[index] for part in found], expected, 2e-4 if dtype == np.float64 else 5e-3
        )


LOOPS = {
    "logdet": lambda Q: jg.logdet(Q, KEY, method="iterative").value,
    "function_diagonal": lambda Q: jg.function_diagonal(Q, -0.5, KEY, method="iterative").value,
    "inverse_diagonal": lambda Q: jg.inverse_diagonal(Q, KEY, probes=8, method="iterative").value,
    "a user's loop": lambda Q: jax.lax.map(
        lambda c: jg.solve(c * Q, SLOPE, method="iterative").value, jnp.array([1.0, 2.0])
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "logdet")) for n in LOOPS]
)
def test_reverse_mode_keeps_the_rules_inside_a_loop_for_a_second_derivative(name):
    base = jg.gram(SMALL)

    def total(t):
        return LOOPS[name](base + jg.diagonal(t**2 * SLOPE)).sum()

    def forward(function):
        return lambda t: jax.jvp(function, (t,), (1.0,))[1]

    found = jax.jit(jax.grad(jax.grad(total)))(0.6)
    assert_allclose(found, jax.jit(forward(forward(total)))(0.6), 1e-5)
