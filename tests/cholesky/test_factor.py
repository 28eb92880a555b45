"""The factor and its selected inverse on awkward patterns, and how it fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.cholesky.band import Band
from jaxgmrf.cholesky.factor import plan_for
from tests import reference as ref

KEY, EXACT = jax.random.key(0), {"method": "cholesky"}
random = np.random.default_rng(0)


def weighted(links):
    """A positive definite matrix with random entries of both signs, and rows of unequal scale."""
    links = sp.triu(links, 1).tocoo()
    upper = sp.coo_array((random.normal(size=links.nnz), links.coords), links.shape)
    matrix = upper + upper.T
    scales = sp.diags_array(np.exp(random.normal(size=links.shape[0])))
    return sp.csr_array(scales @ (matrix + sp.diags_array(abs(matrix).sum(axis=1) + 0.1)) @ scales)


def with_groups(links, count):
    groups = sp.csr_array(np.eye(count)[random.integers(count, size=links.shape[0])])
    return sp.block_array([[links, groups], [groups.T, np.ones((count, count))]])


def on_map(size):
    return jg.Graph.from_edges(ref.map_edges(size)).adjacency


PATTERNS = {
    "one node": lambda: sp.identity(1),
    "a torus": lambda: ref.laplacian((5, 6, 7), "periodic"),
    "islands and pieces": lambda: ref.shuffled(
        sp.block_diag([on_map(90), sp.identity(70), ref.laplacian((40,)), np.ones((5, 5))], "csr")
    ),
    "small pieces": lambda: sp.block_diag([np.ones((n, n)) for n in (2, 7, 6)], "csr"),
    "hubs": lambda: with_groups(on_map(200), 4),
    "a star": lambda: with_groups(sp.identity(150), 1),
    "a clique": lambda: sp.csr_array(np.ones((90, 90))),
    "no structure": lambda: sp.random_array((150, 150), density=0.06, rng=random),
}


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.usefixtures("either_plan")
@pytest.mark.slow
def test_any_pattern(name):
    matrix = weighted(PATTERNS[name]())
    Q, b = jg.as_operator(matrix), random.normal(size=matrix.shape[0])
    inverse = np.linalg.inv(matrix.toarray())
    assert_allclose(jg.logdet(Q, **EXACT).value, -np.linalg.slogdet(inverse)[1], 1e-10)
    assert_allclose(jg.inverse_diagonal(Q, **EXACT).value, inverse.diagonal(), 1e-10)
    solved = jg.solve(Q, b, **EXACT)
    assert solved.iterations == 0 and ref.relative_error(solved.value, inverse @ b) < 1e-10


@pytest.mark.parametrize(
    ("links", "is_band"),
    [
        (lambda: ref.shuffled(ref.laplacian((1500,))), True),
        (lambda: ref.laplacian((20, 30)) @ ref.laplacian((20, 30)), True),
        (lambda: ref.laplacian((80, 80)), False),
        (lambda: with_groups(sp.identity(400), 1), False),
    ],
)
@pytest.mark.cpu
def test_a_band_is_taken_only_where_it_is_narrow(links, is_band):
    plan = plan_for(jg.as_operator(weighted(links()))._pattern(), np.dtype(float))
    assert isinstance(plan, Band) == is_band


@pytest.mark.parametrize(
    ("size", "width", "dtype"),
    [(23, 1, "float64"), (48, 24, "float64"), (49, 25, "float32"), (101, 60, "float64")],
)
@pytest.mark.parametrize("either_plan", ["band"], indirect=True)
@pytest.mark.slow
def test_a_band_that_ends_anywhere_in_a_front(size, width, dtype, either_plan):
    matrix = weighted(sp.csr_array(np.tri(size, k=width))).astype(dtype)
    b, dense = random.normal(size=(size, 3)).astype(dtype), matrix.toarray().astype(float)

    @jax.jit
    def answers(Q):
        verbs = jg.logdet(Q, **EXACT), jg.inverse_diagonal(Q, **EXACT), jg.solve(Q, b, **EXACT)
        return [x.value for x in (*verbs, jg.draw(Q, KEY, 400, **EXACT))]

    *found, draws = answers(jg.as_operator(matrix))
    inverse = np.linalg.inv(dense)
    exact = np.linalg.slogdet(dense)[1], inverse.diagonal(), inverse @ b
    for ours, theirs in zip(found, exact, strict=True):
        assert ours.dtype == dtype and ref.relative_error(ours, theirs) < 300 * np.finfo(dtype).eps
    ref.assert_has_covariance(draws.T, inverse)


@pytest.mark.usefixtures("either_plan")
@pytest.mark.slow
def test_derivatives_that_pass_through_the_factor():
    matrix, slope = weighted(ref.shuffled(ref.laplacian((9, 7)))), random.uniform(0.2, 1, 63)

    def ours(t):
        Q = jg.as_operator(matrix) + jg.diagonal(t * slope)
        return jg.logdet(Q, **EXACT).value + slope @ jg.inverse_diagonal(Q, **EXACT).value

    def dense(t):
        Q = matrix.toarray() + jnp.diag(t * slope)
        return jnp.linalg.slogdet(Q)[1] + slope @ jnp.linalg.inv(Q).diagonal()

    found, exact = (
        jax.jit(jax.vmap(lambda t, f=f: jax.jvp(jax.value_and_grad(f), (t,), (1.0,))))(slope[:2])
        for f in (ours, dense)
    )
    assert_allclose(found, exact, 1e-9)


def test_the_fill_is_that_of_nested_dissection():
    """George's 31/4 n log₂ √n is for the plane's 9-point stencil; a band would take n √n."""
    for links in (ref.laplacian((150, 150)), ref.shuffled(ref.laplacian((150, 150)))):
        plan = plan_for(jg.as_operator(links)._pattern(), np.dtype(float))
        filled = 0
        for batch in (batch for level in plan.levels for batch in level):
            own = (np.asarray(batch.nodes) >= 0).sum(axis=1)
            border = np.count_nonzero(batch.parent.places, axis=1)
            filled += np.sum(own * (own + 1) // 2 + own * border)
        assert filled < 31 / 4 * 150**2 * np.log2(150)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "exact"), [("lund_a", 2397.220804), ("1138_bus", 4240.821185), ("ani4", -1433.765824)]
)
def test_matrices_from_other_fields(data, name, exact):
    found = jg.logdet(scipy.io.mmread(data / "spd" / f"{name}.mtx"), **EXACT)
    assert abs(found.value - exact) < 1e-6 and found.stderr == 0 and found.method == "cholesky"


L = ref.laplacian((9, 8))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ref.shifted(L, -0.2), "not positive definite"),
        (lambda: L, "not positive definite"),
        (lambda: -ref.shifted(L, 1), "not positive definite"),
        (lambda: ref.shifted(L + 0.1 * sp.triu(L), 1), "not symmetric"),
        (
            lambda: jg.from_function(
                jnp.matmul, ref.shifted(L, 1).toarray(), size=72, pattern=ref.laplacian((72,))
            ),
            "outside its pattern",
        ),
    ],
)
@pytest.mark.usefixtures("either_plan")
def test_a_bad_matrix_fails_as_on_other_routes(make, cause):
    Q = jg.as_operator(make())
    for verb in (jg.logdet, jg.inverse_diagonal, lambda Q, **options: jg.draw(Q, KEY, **options)):
        with pytest.raises(ValueError, match=cause):
            verb(Q, **EXACT)


@pytest.mark.usefixtures("either_plan")
def test_two_negative_definite_factors_make_a_positive_product():
    large, small = ref.shifted(ref.laplacian((40, 30)), 1), np.array([[2.0, 1], [1, 3]])

    def value(scale):
        return jg.logdet(jg.kron(scale * jg.as_operator(large), -small)).value

    exact = 2 * np.linalg.slogdet(1.5 * large.toarray())[1] + 1200 * np.log(5)
    assert_allclose(jax.jit(jax.value_and_grad(value))(-1.5), [exact, -2400 / 1.5])


def test_under_a_trace_a_failure_spoils_the_value_and_the_gradient():
    def value(shift):
        return jg.logdet(jg.as_operator(L) + shift * jg.identity(72), **EXACT).value

    found = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([1.0, -0.2]))
    assert np.isnan(found).tolist() == [[False, True]] * 2


@pytest.mark.usefixtures("either_plan")
def test_single_precision_does_not_hide_a_mode_that_rounding_has_lost():
    K = ref.shifted(ref.laplacian((40, 30)), 4e-3)
    with pytest.raises(jg.ConvergenceError, match="float64"):
        jg.logdet((K @ K).astype(np.float32), **EXACT)


@pytest.mark.slow
def test_a_factor_that_cannot_fit_is_refused_with_its_size():
    black_box = jg.from_function(lambda _, x: x, size=1_000_000)
    expander = sp.random_array((400_000,) * 2, density=1e-5, rng=np.random.default_rng(0))
    for Q in (black_box, expander + expander.T + 20 * sp.identity(400_000)):
        with pytest.raises(MemoryError, match=r"would take [\d,]+ GB.*iterative"):
            jg.logdet(Q, **EXACT)


@pytest.mark.slow
def test_draws_from_a_matrix_on_which_iterations_crawl(data):
    block = scipy.io.mmread(data / "spd" / "1138_bus.mtx")
    matrix = sp.block_diag([scale * block for scale in (1, 0.01, 3)], "csr")
    draws = np.asarray(jg.draw(matrix, KEY, 400, **EXACT).value)
    ref.assert_has_covariance(0.1 * draws[1138:2276].T, np.linalg.inv(block.toarray()))
