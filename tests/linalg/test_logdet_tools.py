import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.linalg.dissection import dissect
from jaxgmrf.preconditioners.coarse import Coarse, coarse_space
from tests.reference import clouds, laplacian, shifted, shuffled

pytestmark = pytest.mark.usefixtures("matrix_free")

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 30)
SHAPE, N = (40, 32), 40 * 32
K = shifted(laplacian(SHAPE), 0.001)
VALUES, VECTORS = np.linalg.eigh(K.toarray())
EXACT = np.log(VALUES).sum()


def assess(Q, exact, **options):
    """The stated error, having checked it against the real one; and the iterations."""
    Q = jg.as_operator(Q)
    results = [jg.logdet(Q, key, **options) for key in KEYS]
    errors = np.array([result.value for result in results]) - exact
    real = np.sqrt(np.mean(errors**2))
    assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(len(KEYS))
    stated = np.sqrt(np.mean([result.stderr**2 for result in results]))
    assert 0.55 < real / stated < 1.25
    return stated, results[0].iterations


@functools.cache
def unaided(on_lattice):
    return assess(K if on_lattice else shuffled(K), EXACT)


@pytest.mark.slow
def test_deterministic_probes_give_the_papers_sum():
    torus = shifted(laplacian((36, 32), "periodic"), 0.05)
    values, vectors = np.linalg.eigh(torus.toarray())
    misses = []
    for distance in (2, 6):
        probing = jg.Probing(distance=distance, kind="deterministic")
        found, colours = jg.logdet(torus, probes=probing), probing.colours(torus)
        weights = np.sum((vectors.T @ np.eye(colours.max() + 1)[colours]) ** 2, axis=1)
        assert_allclose(found.value, weights @ np.log(values), atol=0.02)
        assert np.isnan(found.stderr) and found.probes == colours.max() + 1
        misses.append(found.value - np.log(values).sum())
    assert misses[0] < 5 * misses[1] < 0


@pytest.mark.slow
def test_the_kinds_of_random_probes():
    crude = assess(K, EXACT, probes=jg.Probing(kind="hutchinson"))[0]
    assert assess(K, EXACT, probes=jg.Probing(distance=4))[0] < crude / 2


@pytest.mark.slow
def test_wavelets_on_a_second_order_walk():
    Q = jg.random_walk(512, order=2).precision
    plain, compressed = (
        jg.logdet(Q, probes=jg.Probing(30, kind="deterministic", basis=W), method="iterative").value
        - np.log(512**2 * (512**2 - 1) / 12)
        for W in (None, jg.wavelet(512))
    )
    assert abs(compressed) < abs(plain) / 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "options", "error_share", "step_share"),
    [
        (K, {"deflate": "coarse"}, 0.5, 0.5),
        (shuffled(K), {"deflate": "coarse"}, 0.95, 0.7),
        (K, {"deflate": 12}, 1.1, 0.7),
        (K, {"deflate": VECTORS[:, :12] @ np.tri(12)}, 1.1, 0.7),
        (K, {"dissect": 3}, 0.4, 0.7),
    ],
    ids=["splines", "aggregates", "eigenpairs", "vectors", "dissection"],
)
def test_a_part_that_is_taken_exactly(matrix, options, error_share, step_share):
    Q, data = jg.as_operator(matrix), 0.01 * clouds(SHAPE)
    error, iterations = assess(Q, EXACT, **options)
    plain_error, plain_iterations = unaided(matrix is K)
    assert error < error_share * plain_error
    if "dissect" in options:  # the record counts its tight solves, so the quadrature is run alone
        iterations = jg.logdet(dissect(Q, options["dissect"], jnp.int32(N))[0], KEY).iterations
    assert iterations < step_share * plain_iterations

    def slope(key):
        return jax.grad(lambda t: jg.logdet(Q + jg.diagonal(t * data), key, **options).value)(0.0)

    slopes = np.array(list(map(jax.jit(slope), KEYS[:10])))
    exact = np.diag(np.linalg.inv(matrix.toarray())) @ data
    assert abs(slopes.mean() - exact) < 4 * slopes.std() / 3 < 0.03 * exact


@pytest.mark.parametrize(
    "matrix",
    [
        K @ K,
        shuffled(K),
        shifted(laplacian((12, 3, 21), ("periodic", "dirichlet", "periodic")), 0.1),
    ],
    ids=["fourth order", "graph", "torus"],
)
@pytest.mark.slow
def test_the_coarse_inverse_is_exact(matrix):
    Q = jg.as_operator(matrix)
    space = coarse_space(Q._pattern(), Q.dtype)
    P, coarse = np.asarray(space.basis._dense()), jax.jit(Coarse.of)(Q, space)
    inverse = P @ np.linalg.solve(P.T @ matrix @ P, P.T)
    assert_allclose(coarse.factors.logdet, np.linalg.slogdet(P.T @ matrix @ P)[1], atol=1e-6)
    assert_allclose(coarse @ np.eye(len(P)), inverse, atol=1e-7 * inverse.max())
    pairs = enumerate(np.asarray(coarse.weights()))
    selected = sum(P @ weights @ space.coloured(batch, float).T for batch, weights in pairs)
    assert_allclose(
        selected[matrix.nonzero()], inverse[matrix.nonzero()], atol=1e-7 * inverse.max()
    )


@pytest.mark.slow
def test_the_default_gradient_uses_the_coarse_space():
    shape = (110, 12)
    L, values = jg.as_operator(laplacian(shape)), np.linalg.eigvalsh(laplacian(shape).toarray())
    theta, size = jnp.array([0.01, 1.0]), len(values)

    def ours(t, key, deflate="auto"):
        return jg.logdet(t[0] * jg.identity(size) + t[1] * L, key, deflate=deflate).value

    def exact(t):
        return jnp.log(t[0] + t[1] * values).sum()

    slope, errors = jax.jit(jax.grad(ours), static_argnums=2), []
    for deflate in ("auto", "none"):
        found = np.array([slope(theta, key, deflate) for key in KEYS])
        errors.append(np.sqrt(np.mean((found - jax.grad(exact)(theta)) ** 2, axis=0)))
        assert_allclose(found @ theta, size)
    assert np.all(errors[0] < errors[1] / 4)
    assert_allclose(jax.jit(jax.hessian(ours))(theta, KEY), jax.hessian(exact)(theta), rtol=0.02)


@pytest.mark.slow
def test_shared_probes_cancel_in_a_difference():
    P = sp.csr_array(K + sp.diags(0.02 * clouds(SHAPE)))
    exact = EXACT - np.linalg.slogdet(P.toarray())[1]
    assert assess(K, exact, minus=jg.as_operator(P))[0] < 0.7 * jg.logdet(K, KEY).stderr
    assert_allclose(jg.logdet(3 * jg.identity(5), minus=2 * np.eye(3)).value, np.log(3**5 / 8))


@pytest.mark.slow
def test_accuracy_on_request():
    Q = jg.as_operator(K)
    eager, traced = jg.logdet(Q, KEY, atol=0.5), jax.jit(lambda Q: jg.logdet(Q, KEY, atol=0.5))(Q)
    for found in (eager, traced):
        assert abs(found.value - EXACT) < 0.75 and 2 * found.stderr + found.truncation <= 0.5
    assert 32 < eager.probes <= traced.probes
    with pytest.raises(jg.ConvergenceError, match=r"did not reach atol.*With 128 probes"):
        jg.logdet(Q, KEY, atol=0.01, max_probes=128)
    short = jax.jit(lambda Q: jg.logdet(Q, KEY, atol=0.01, max_probes=128))(Q)
    assert np.isnan(short.value) and not short.converged


def test_refusals():
    box = jg.from_function(lambda Q, x: Q @ x, jg.as_operator(K), size=N)
    for options in ({"probes": jg.Probing(distance=2)}, {"deflate": "coarse"}, {"dissect": 1}):
        with pytest.raises(ValueError, match="pattern"):
            jg.logdet(box, KEY, **options)
    with pytest.raises(ValueError, match="orthogonal"):
        jg.Probing(basis=2 * jg.wavelet(8))
    with pytest.raises(ValueError, match="no error bar"):
        jg.logdet(K, probes=jg.Probing(kind="deterministic"), atol=1)
    with pytest.raises(ValueError, match="not positive definite"):
        jg.logdet(shifted(K, -0.002), KEY, deflate="coarse")


@pytest.mark.slow
def test_a_null_space_with_an_island_and_with_the_wrong_sign():
    L = sp.block_diag([laplacian(SHAPE), sp.csr_array((1, 1))], "csr")
    null = np.eye(2)[np.arange(N + 1) // N]
    found = jg.logdet(jg.GMRF(L, null_space=null).precision, KEY)
    assert abs(found.value - np.log(VALUES[1:] - 0.001).sum()) < 3 * found.stderr < 12
    with pytest.raises(ValueError, match="not positive definite"):
        jg.logdet(jg.GMRF(-laplacian((6, 5)), null_space=np.ones(30)).precision)


@pytest.mark.slow
def test_a_distance_counts_the_links_of_the_factor_that_is_probed():
    probing = jg.Probing.by_decay(jg.gram(-K), 0.02, kind="deterministic")
    assert probing.distance == jg.Probing.by_decay(K, 0.02).distance
    assert jg.logdet(jg.gram(K), probes=probing).probes == probing.colours(jg.gram(K)).max() + 1
