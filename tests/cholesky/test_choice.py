"""What "auto" takes, and the exact route for a matrix with a hidden field."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.routes.prepare import choose
from jaxgmrf.routes.request import Question, Request, Work
from tests import reference as ref

KEY = jax.random.key(0)
LIKELIHOOD = Work(1, quadratures=32, determinant=True)
FIT = Work(4, 12, recurs=True, determinant=True)


def posterior(shape, dtype=np.float64):
    prior = jg.matern(jg.Grid(shape), kappa=dtype(0.2), tau=dtype(1)).precision
    return prior + jg.diagonal((np.arange(prior.shape[0]) % 3).astype(dtype))


def is_exact(operator, work, **limits):
    return not choose(operator, Question.SOLVE, Request(work=work, **limits)).iterates


def test_the_choice_depends_on_the_question_and_the_shape():
    image = posterior((300, 500))
    assert is_exact(image, LIKELIHOOD) and not is_exact(image, FIT)
    assert is_exact(posterior((40, 40)), FIT)
    assert not is_exact(posterior((50, 50, 50)), LIKELIHOOD)
    assert is_exact(image, FIT, exact=True) and not is_exact(image, LIKELIHOOD, sparse=False)


def test_only_recurring_work_leaves_the_dense_route_below_a_thousand_nodes():
    def kind(shape, work):
        return type(choose(posterior(shape), Question.SOLVE, Request(work=work))).__name__

    assert kind((30, 30), FIT) == "Cholesky"
    assert kind((30, 30), LIKELIHOOD) == kind((20, 20), FIT) == "Small"


def test_float32_factorises_a_product_only_for_want_of_a_key():
    Q = posterior((40, 40), np.float32)
    assert not is_exact(Q, LIKELIHOOD) and is_exact(Q, LIKELIHOOD, exact=True)


def test_what_cannot_be_factorised_is_refused_at_once():
    volume = posterior((160, 160, 160))
    with pytest.raises(MemoryError, match=r"would take [\d,]+ GB.*iterative"):
        jg.logdet(volume, method="cholesky")
    with pytest.raises(ValueError, match="Pass a key"):
        jg.logdet(posterior((70, 70, 70)))


@pytest.mark.slow
def test_a_sparse_matrix_needs_no_key_unless_the_probes_are_tuned():
    matrix = ref.shifted(ref.shuffled(ref.laplacian((35, 30))), 0.05)
    Q, exact = jg.as_operator(matrix), np.linalg.slogdet(matrix.toarray())[1]
    for key in (None, KEY):
        found = jg.logdet(Q, key)
        assert found.stderr == 0 and found.method == "cholesky"
        assert_allclose(found.value, exact, 1e-12)
    assert jg.logdet(Q, KEY, probes=jg.Probing(8)).stderr > 0

    indefinite = Q - 0.1 * jg.identity(1050)
    for verb in (jg.logdet, jg.inverse_diagonal):
        with pytest.raises(ValueError, match="not positive definite"):
            verb(indefinite)
    squared = 2 * np.linalg.slogdet(matrix.toarray() - 0.1 * np.eye(1050))[1]
    assert_allclose(jg.logdet(jg.gram(indefinite)).value, squared, 1e-7)


@pytest.mark.slow
def test_bym2_beside_an_intrinsic_field_is_exact_on_a_large_map():
    size, random = 1040, np.random.default_rng(0)
    graph = jg.Graph.from_edges(
        np.vstack([ref.map_edges(1035), [[1035, 1036], [1036, 1037]]]), size
    )
    W = graph.adjacency.toarray()
    R = jg.scaling_factors(graph)[graph.components, None] * (np.diag(np.maximum(W.sum(1), 1)) - W)
    spatial, groups = np.linalg.pinv(R, hermitian=True), random.integers(5, size=size)
    walk = np.linalg.pinv(ref.laplacian((5,)).toarray())[np.ix_(groups, groups)]
    y, X = random.normal(size=size), np.ones((size, 1))

    def model(rho):
        fields = [jg.bym2(graph, rho, 1.3), jg.random_walk(5).constrain(np.ones(5))]
        return jg.LinearGaussian(fields, [None, jg.indicators(groups)], 0.5, X)

    def signal(rho):
        return 1.69 * (rho * spatial + (1 - rho) * np.eye(size)) + walk

    def exact(rho):
        return ref.gaussian_log_density(y, signal(rho) + 0.25 * np.eye(size), X)

    both = jax.jit(jax.value_and_grad(lambda rho: model(rho).log_prob(y)))
    for rho in (0.0, 0.7, 0.9999):
        slope = (exact(rho + 1e-6) - exact(rho - 1e-6)) / 2e-6
        assert_allclose(both(jnp.asarray(rho)), [exact(rho), slope], 1e-6)
    found = model(0.7).predict(y, [None, jg.indicators(groups)], covariates=X)
    C = signal(0.7)
    expected = ref.kriging(C + 0.25 * np.eye(size), C, C.diagonal(), y, X, X)
    assert_allclose([found.mean, found.sd], expected, 1e-6, 1e-9)


@pytest.mark.slow
def test_a_product_shares_its_pieces_factors_with_solves():
    K, D = ref.shifted(ref.laplacian((9, 8)), 0.3), np.linspace(1, 2, 72)
    Q = 2.0 * jg.kron(sp.csr_array([[2.0, -1], [-1, 2]]), jg.gram(jg.diagonal(D) @ K))
    matrix = 2 * np.kron([[2.0, -1], [-1, 2]], K.T @ np.diag(D**2) @ K)
    route = choose(Q, Question.SOLVE, Request("cholesky", FIT)).ready(Question.SOLVE)
    assert route.inner()
    assert_allclose(ref.dense(route.inverse()), scipy.linalg.inv(matrix), 1e-8, 1e-12)
    found = jg.GMRF(Q).log_prob(np.zeros(144), method="cholesky")
    assert_allclose(2 * found, np.linalg.slogdet(matrix / (2 * np.pi))[1], 1e-10)


@pytest.mark.slow
def test_a_gradient_in_single_entries_is_symmetric():
    def summaries(weights):
        Q = jg.stencil(dict(zip((-1, 0, 1), weights, strict=True)), (40,))
        found = jg.logdet(Q, method="cholesky"), jg.inverse_diagonal(Q, method="cholesky")
        return jnp.stack([each.value.sum() for each in found])

    changes = [np.eye(40, k=k) for k in (-1, 0, 1)]
    inverse = np.linalg.inv(2.3 * changes[1] - changes[0] - changes[2])
    expected = [[np.sum(x * change) for change in changes] for x in (inverse, -inverse @ inverse)]
    assert_allclose(jax.jit(jax.jacrev(summaries))(jnp.array([-1, 2.3, -1])), expected, 1e-10)


def test_a_pattern_of_your_own_is_factorised_only_for_want_of_a_key():
    Q = posterior((40, 40))
    wrapped = jg.from_function(lambda Q, x: Q @ x, Q, size=1600, pattern=Q)
    assert not is_exact(wrapped, LIKELIHOOD) and is_exact(wrapped, LIKELIHOOD, exact=True)


def test_a_singular_system_with_a_solution_is_left_to_the_iteration():
    L = ref.laplacian((1200,))
    b = L @ np.cos(np.arange(1200))
    assert ref.relative_error(L @ np.asarray(jg.solve(L, b).value), b) < 1e-6


def test_a_wide_row_of_a_design_is_not_squared():
    mean = jg.as_operator(sp.csr_array(np.ones((1, 12_100))))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxgmrf.routes.cholesky.Gram", None)
        route = choose(posterior((110, 110)), Question.VARIANCES, Request(exact=True, design=mean))
    assert route.by_rows


def test_the_cost_counts_long_links_and_the_colours_of_a_clique():
    def is_factorised(extra):
        matrix = ref.shifted(ref.laplacian((141, 141)), 0.1) + extra.T @ extra
        return is_exact(jg.as_operator(ref.shuffled(matrix)), LIKELIHOOD)

    def rows(count, width):
        columns = np.random.default_rng(0).integers(141**2, size=count * width)
        entries = np.ones(len(columns)), (np.arange(count).repeat(width), columns)
        return sp.csr_array(entries, (count, 141**2))

    assert is_factorised(rows(3, 2))
    assert not is_factorised(rows(1500, 2)) and not is_factorised(rows(1, 1500))


@pytest.mark.slow
def test_bym2_is_refused_where_rounding_spoils_its_derivative():
    field = jg.bym2(jg.Graph.from_edges(ref.map_edges(30)), 1 - 1e-8)
    with pytest.raises(jg.ConvergenceError, match="rounding"):
        jg.logdet(field.precision, method="cholesky")
