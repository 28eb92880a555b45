"""Arrays that overflow a CPU's cache take code of their own, which gives the same numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.krylov.columns import dot
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.problem.gauges import gauges
from jaxgmrf.problem.marginal import Latent
from tests.preconditioners.test_stationary import cycle_of, posterior
from tests.reference import clouds, relative_error


@pytest.fixture
def lengthen(monkeypatch):
    return lambda: monkeypatch.setattr("jaxgmrf.operators.fusion._STREAMED", 1)


@pytest.mark.parametrize("shape", [(1003,), (5, 2), (1003, 1), (80_003, 4)])
def test_inner_products_are_numpys(lengthen, shape):
    left, right = np.random.default_rng(0).normal(size=(2, *shape))
    lengthen()
    assert_allclose(jax.jit(lambda a, b: dot(a, b))(left, right), (left * right).sum(axis=0))


def test_the_cycle_is_the_same_when_unrolled(lengthen):
    grid = jg.Grid((41, 37))
    cycle = cycle_of(posterior(grid, 25.0 * clouds(grid.shape)))
    b = np.random.default_rng(0).normal(size=(grid.size, 1))
    expected = cycle @ b
    lengthen()
    unrolled = jax.jit(lambda b: cycle._apply(b))
    assert "stablehlo.while" not in unrolled.lower(b).as_text()
    assert relative_error(unrolled(b), expected) < 1e-4


def test_the_gauges_of_two_fields_are_the_same_column_by_column(lengthen):
    fields = [jg.matern(jg.Grid((30, 20)), reach, 1.0).precision for reach in (3.0, 9.0)]
    marginal = Latent(BlockDiagonal(tuple(fields)), jg.identity(1200), jnp.asarray(0.3))
    expected = jax.jit(lambda x: gauges(x, local=True))(marginal)
    lengthen()
    for found, own in zip(jax.jit(lambda x: gauges(x, True))(marginal), expected, strict=True):
        assert_allclose(found, own, atol=1e-9)
