import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.operators.stencil import Stencil
from tests.reference import laplacian

random = np.random.default_rng(0)


def with_hubs(n=400):
    matrix = sp.random(n, n, 0.005, random_state=0, format="lil")
    matrix[3], matrix[:, 7], matrix[10] = random.normal(size=n), random.normal(size=(n, 1)), 0
    matrix[20, :50] = 1
    return matrix.tocsr()


MATRICES = {
    "hubs": with_hubs(),
    "symmetric": with_hubs() + with_hubs().T,
    "wide": sp.random(30, 200, 0.4, random_state=1),
    "empty": sp.csr_array((5, 5)),
    "integers": sp.csc_matrix(np.array([[1, 0, 2], [0, 0, 3]])),
    "repeats": sp.coo_array(([1.0, 2.0, 0.0, 4.0], ([0, 0, 1, 2], [1, 1, 2, 0])), shape=(3, 3)),
    "one-sided lattice": sp.tril(laplacian((12, 11), "periodic")),
}


@pytest.mark.parametrize("name", MATRICES)
def test_products_match_scipy(name):
    matrix = MATRICES[name]
    operator = jg.as_operator(matrix)
    x, z = random.normal(size=matrix.shape[1]), random.normal(size=(matrix.shape[0], 5))
    assert_allclose(operator @ x, matrix @ x, atol=1e-12)
    assert_allclose(operator.T @ z, matrix.T @ z, atol=1e-12)
    if matrix.shape[0] == matrix.shape[1]:
        assert_allclose(operator._diagonal(), matrix.diagonal())


@pytest.mark.parametrize("kind", [BCOO, BCSR])
def test_jax_formats_work_concrete_and_traced(kind):
    dense = with_hubs(60).toarray()
    matrix, x = kind.fromdense(dense, nse=np.count_nonzero(dense) + 3), random.normal(size=60)
    assert_allclose(jg.as_operator(matrix) @ x, dense @ x, atol=1e-12)
    assert_allclose(jax.jit(lambda m: jg.as_operator(m).T @ x)(matrix), x @ dense, atol=1e-12)

    def total(scale):
        indices = (matrix.indices,) if kind is BCOO else (matrix.indices, matrix.indptr)
        return jnp.sum(jg.as_operator(kind((scale * matrix.data, *indices), shape=(60, 60))) @ x)

    assert_allclose(jax.jit(jax.grad(total))(2.0), (dense @ x).sum())


@pytest.mark.parametrize("shape", [(200,), (20, 31), (12, 13, 14)])
@pytest.mark.parametrize("boundary", ["reflecting", "periodic"])
def test_a_lattice_is_recognised(shape, boundary):
    matrix = laplacian(shape, boundary) @ laplacian(shape, boundary)
    operator, x = jg.as_operator(matrix), random.normal(size=matrix.shape[0])
    assert isinstance(operator, Stencil)
    assert operator.pattern.lattice.shape == shape
    assert_allclose(operator @ x, matrix @ x, atol=1e-11)


def test_converting_again_gives_the_same_structure():
    first, second = (jg.as_operator(scale * MATRICES["hubs"]) for scale in (1, 2))
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_a_nan_entry_is_located():
    with pytest.raises(ValueError, match=r"entry \(2, 1\)"):
        jg.as_operator(sp.coo_array(([1.0, np.nan], ([0, 2], [0, 1])), shape=(3, 3)))
