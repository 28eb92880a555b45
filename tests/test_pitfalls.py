"""Faults that cut across the layers. Those of one layer are beside its other tests."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution
from tests import reference as ref

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("shapes", "methods"),
    [
        (((40, 25), (13, 77)), ("cholesky", "cg+jacobi")),
        (((100, 11), (101, 11)), ("cg+jacobi", "cg+multigrid")),
        pytest.param(((100, 500), (100, 501)), ("cg+multigrid",) * 2, marks=pytest.mark.slow),
    ],
    ids=["dense or not", "multigrid or not", "probes in batches or singly"],
)
@pytest.mark.usefixtures("matrix_free")
@pytest.mark.slow
def test_one_family_on_both_sides_of_a_change_of_method(shapes, methods):
    for shape, method in zip(shapes, methods, strict=True):
        Q = jg.as_operator(ref.shifted(ref.laplacian(shape), 0.2))
        exact = jg.matern(jg.Grid(shape), kappa=0.2**0.5, tau=1.0, alpha=1).precision
        waves = np.add.outer(*(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in shape))
        b = np.random.default_rng(0).normal(size=Q.shape[0])
        solved, determinant = jg.solve(Q, b), jg.logdet(Q, KEY)
        assert solved.method == method
        assert ref.relative_error(solved.value, jg.solve(exact, b).value) < 1e-6
        error = abs(determinant.value - np.log(waves + 0.2).sum())
        assert error <= 3 * determinant.stderr + determinant.truncation + 1e-8


def test_intrinsic_variances_on_the_iterative_path():
    graph = jg.Graph.from_edges([(0, 1), (1, 2), (3, 4), (6, 7), (7, 8), (8, 9), (9, 6)], size=10)
    precision = jg.icar(graph).precision
    expected = [5 / 9, 2 / 9, 5 / 9, 1 / 4, 1 / 4, 1, *[5 / 16] * 4]
    covariance = jg.solve(precision, np.eye(10), method="iterative").value
    assert_allclose(np.diagonal(covariance), expected, 1e-7)
    draws = np.asarray(jg.draw(precision, KEY, 4, method="iterative").value)
    assert_allclose([part.sum(axis=0) for part in (draws[:3], draws[3:5], draws[6:])], 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_a_large_operator_in_a_numpyro_model_is_not_folded_into_the_program():
    """Folding arithmetic on its entries is what would make compilation grow with them."""
    Q = jg.as_operator(sp.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (1_000_000 // 3,) * 2))
    y = np.ones(Q.shape[0])

    def model():
        scale = numpyro.sample("scale", dist.LogNormal())
        numpyro.sample("y", distribution(jg.GMRF(scale * Q)), obs=y)

    kernel = DeterminantFree(model)
    state = kernel.init(KEY, 10)
    text = jax.jit(lambda s: kernel.sample(s, (), {})).lower(state).compile().as_text()
    large = [
        line for line in text.splitlines() if "constant({...})" in line and f"{len(y)}]" in line
    ]
    # Later versions of JAX pass closed-over arrays as arguments.
    embedded = not getattr(jax.config, "jax_use_simplified_jaxpr_constants", False)
    assert embedded <= len(large) <= 4


def test_set_up_that_is_first_done_in_a_derivative_rule_keeps_no_tracer():
    @jax.custom_jvp
    def rule_sets_up(x):
        return x

    made = []
    rule_sets_up.defjvp(lambda x, dx: (made.append(jg.as_operator(sp.identity(3))) or x[0], dx[0]))
    jax.grad(rule_sets_up)(1.0)
    assert_allclose(jax.jit(lambda x: made[0] @ x)(np.ones(3)), 1)
