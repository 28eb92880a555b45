import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import matern_precision


@pytest.mark.parametrize(
    ("shape", "alpha", "spacing", "boundary"),
    [
        ((9,), 1, (0.5,), "dirichlet"),
        ((5, 6), 2, (2.0, 0.7), "reflecting"),
        ((5, 2), 3, (1.0, 1.0), "periodic"),
        ((3, 4, 1), 4, (1.0, 2.0, 3.0), ("periodic", "dirichlet", "reflecting")),
    ],
)
def test_precision_and_spectrum_match_the_formula(shape, alpha, spacing, boundary):
    grid = jg.Grid(shape, spacing, boundary=boundary)
    Q = jg.matern(grid, range=4.0, sigma=1.5, alpha=alpha).precision
    dense = matern_precision(shape, 4.0, 1.5, alpha, spacing, boundary)
    assert_allclose(Q @ np.eye(grid.size), dense, atol=1e-10 * dense.max())
    assert_allclose(jg.solve(Q, dense).value, np.eye(grid.size), atol=1e-9)


def test_covariance_is_materns_away_from_the_boundary():
    grid = jg.Grid((301, 301), spacing=0.1)
    impulse = np.zeros(grid.shape)
    impulse[150, 150] = 1
    Q = jg.matern(grid, range=4.0, sigma=3.0).precision
    covariance = grid.crop(jg.solve(Q, impulse.ravel()).value)[150, 150:200]
    scaled = np.sqrt(8) / 4 * 0.1 * np.arange(1, 50)
    assert_allclose(covariance, 9 * np.r_[1, scaled * scipy.special.k1(scaled)], rtol=0.01)


def test_kappa_and_tau():
    grid = jg.Grid((5, 6), 0.5)
    kappa = np.sqrt(8) / 3
    Q = jg.matern(grid, kappa=kappa, tau=1 / (2 * kappa * np.sqrt(4 * np.pi))).precision
    assert_allclose(Q @ np.eye(30), matern_precision((5, 6), 3.0, 2.0, spacing=(0.5, 0.5)))


def test_bad_parameters():
    grid = jg.Grid((5, 5))
    with pytest.raises(ValueError, match="sigma must be positive"):
        jg.matern(grid, range=2.0, sigma=-1.0)
    with pytest.raises(ValueError, match="kappa and tau"):
        jg.matern(grid, range=2.0, sigma=1.0, alpha=1)
    with pytest.raises(ValueError, match="alpha must be positive"):
        jg.matern(grid, range=2.0, sigma=1.0, alpha=-2)
    with pytest.warns(UserWarning, match="below the cell size"):
        jg.matern(grid, range=0.5, sigma=1.0)
    density = jax.value_and_grad(lambda s: jg.matern(grid, 2.0, s).log_prob(np.ones(25)))
    assert np.isnan(density(-1.0)).all()
