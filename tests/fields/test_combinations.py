import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests import reference as ref

KEY = jax.random.key(0)
TIME = scipy.linalg.toeplitz(0.8 ** np.arange(30))
GRID = jg.Grid((7, 5))
SPACES = {
    "matern": (
        lambda: jg.matern(GRID, 3.0, 2.0),
        lambda: ref.general_matern_covariance(GRID, 3.0, 2.0),
    ),
    "wendland": (
        lambda: jg.wendland(GRID.points, 2.5),
        lambda: ref.wendland_covariance(GRID.points, 2.5, 1),
    ),
}


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.usefixtures("matrix_free")
@pytest.mark.slow
def test_a_separable_field_has_an_exact_density_and_the_right_draws(space):
    mean = np.arange(30 * 35).reshape(30, 35) / 100
    field = jg.separable(jg.ar1(30, 0.8, mean=1.0), SPACES[space][0](), mean=mean)
    covariance, x = np.kron(TIME, SPACES[space][1]()), np.random.default_rng(0).normal(size=1050)
    assert_allclose(
        field.log_prob(x), ref.gaussian_log_density(x - mean.ravel() - 1, covariance), 1e-6
    )
    ref.assert_has_covariance(field.sample(KEY, 40) - mean.ravel() - 1, covariance)


def test_an_intrinsic_factor_is_refused_beside_a_covariance():
    with pytest.raises(ValueError, match=r"jg\.ar1"):
        jg.separable(jg.random_walk(5), jg.GMRF.from_covariance(np.eye(3) + 0.5))


PATH = np.eye(30, k=1) + np.eye(30, k=-1)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(30) - 0.9 * PATH / PATH.sum(axis=1, keepdims=True), "not symmetric"),
        (0.3 * (np.diag(PATH.sum(axis=1)) - PATH), "positive definite"),
    ],
)
def test_a_faulty_factor_is_refused(matrix, message):
    field = jg.separable(jg.ar1(10, 0.5), jg.GMRF(matrix))
    for call in (
        lambda: field.sample(KEY),
        field.variances,
        lambda: jg.solve(field.precision, np.ones(300)),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_definite_sum_may_have_kronecker_factors_that_are_not():
    line, seen = jg.as_operator(ref.laplacian((35,))), 1.0 * (np.arange(1225) % 7 > 0)
    links = jg.stencil({(1,): 1.0, (-1,): 1.0}, (35,))
    for Q in (
        jg.kron(line, line + jg.identity(35)) + jg.diagonal(seen + (np.arange(1225) < 35)),
        5.0 * jg.identity(1225) - jg.kron(links, links),
    ):
        found = jg.solve(Q, seen, method="iterative")
        assert_allclose(found.value, np.linalg.solve(ref.dense(Q), seen), atol=1e-6)
