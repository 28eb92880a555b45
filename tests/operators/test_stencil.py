import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import dense, laplacian, shifted

random = np.random.default_rng(0)


@pytest.mark.parametrize("periodic", [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("varying", [False, True])
def test_against_a_loop_over_nodes(periodic, varying):
    shape = (3, 5)
    offsets = [(0, 0), (1, 0), (-2, 1), (0, -2), (2, 2), (0, 7)]
    weights = {offset: random.normal(size=shape if varying else ()) for offset in offsets}
    dense = np.zeros(shape + shape)
    for offset, weight in weights.items():
        for node in np.ndindex(shape):
            end = np.where(periodic, np.add(node, offset) % shape, np.add(node, offset))
            if ((end >= 0) & (end < shape)).all():
                dense[(*node, *end)] += np.broadcast_to(weight, shape)[node]
    operator, dense = jg.stencil(weights, shape, periodic=periodic), dense.reshape(15, 15)
    assert_allclose(operator @ np.eye(15), dense, atol=1e-14)
    assert_allclose(operator.T @ np.eye(15), dense.T, atol=1e-14)
    assert_allclose(operator._diagonal(), np.diag(dense))


def test_bad_weights_are_refused():
    with pytest.raises(ValueError, match="2 integers"):
        jg.stencil({1: 1.0}, (4, 4))
    with pytest.raises(ValueError, match="has shape"):
        jg.stencil({(0, 0): np.ones(16)}, (4, 4))


@pytest.mark.slow
def test_a_large_product_copies_no_coefficients():
    Q, x = jg.as_operator(shifted(laplacian((900, 900)), 0.1)), jnp.ones(810_000)
    memory = jax.jit(lambda Q, x: Q @ x).lower(Q, x).compile().memory_analysis()
    assert memory.temp_size_in_bytes <= 1.1 * x.nbytes
    assert_allclose(Q @ x, 0.1)


def test_a_filter_on_a_torus_has_a_known_determinant():
    G = jg.stencil({(0, 0): 1.0, (0, -1): -0.5, (-1, 2): 0.3}, (5, 6), periodic=True) / 0.7
    found, matrix = jg.logdet(jg.gram(G)), dense(G)
    assert found.method == "spectral"
    np.testing.assert_allclose(found.value, 2 * np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(
        jg.solve(jg.gram(G), matrix.T @ matrix).value, np.eye(30), atol=1e-12
    )
