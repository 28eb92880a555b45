import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy import special

import jaxgmrf as jg
from tests import reference as ref

KEY = jax.random.key(0)


def varying(domain, level):
    points = domain.points if isinstance(domain, jg.Grid) else domain.vertices
    return level * np.exp(0.3 * np.sin(3 * points / np.ptp(points)).sum(axis=1))


def tensors(domain, axes):
    roots = np.eye(axes) + 0.3 * np.random.default_rng(0).normal(size=(domain.size, axes, axes))
    return roots @ roots.mT + 0.1 * np.eye(axes)


PLANE = jg.Mesh.around(np.array([[0, 0], [5, 4.0]]), 0.9, buffer=1.0)
SOLID = jg.Mesh.around(np.array([[0, 0, 0], [2, 2, 2.0]]), 1.2, buffer=1.0)
SHEARED = np.array([[2.0, 0.7], [0.7, 1.0]])


@pytest.mark.parametrize(
    ("domain", "alpha", "H", "local"),
    [
        (jg.Grid((6, 7), (1, 0.7)), 2, SHEARED, False),
        (jg.Grid((6, 7), boundary="periodic"), 1.6, SHEARED, False),
        (jg.Grid((6, 7), boundary="dirichlet"), 3, "local", True),
        (jg.Grid((2, 7), boundary="periodic"), 2.4, "local", True),
        (jg.Grid((3, 4, 5), 0.5), 2.3, np.array([1, 2, 5.0]), False),
        (jg.Grid((3, 4, 5), 0.5), 3, "local", True),
        (jg.Grid((4, 2, 5), boundary="dirichlet"), 2, np.eye(3) + 0.4, False),
        (jg.Grid(20), 1, None, True),
        (PLANE, 2, None, True),
        (SOLID, 3, None, True),
        (jg.Mesh.sphere(2, 3.0), 3, "local", True),
    ],
)
@pytest.mark.slow
def test_the_precision_and_its_root_match_a_dense_construction(domain, alpha, H, local):
    axes = domain.ndim if isinstance(domain, jg.Grid) else domain.vertices.shape[1]
    H = tensors(domain, axes) if isinstance(H, str) else H
    range_, sigma = (varying(domain, 4), varying(domain, 2) ** -1) if local else (4, 0.5)
    Q = jg.matern(domain, range_, sigma, alpha=alpha, anisotropy=H).precision
    full = np.diag(H) if np.ndim(H) == 1 else H
    expected = np.linalg.inv(ref.general_matern_covariance(domain, range_, sigma, alpha, full))
    root = ref.dense(jax.jit(lambda Q: Q._root())(Q))
    assert ref.relative_error(ref.dense(Q), expected) < 1e-9
    assert ref.relative_error(root @ root.T, expected) < 1e-9
    assert jg.logdet(Q).value == pytest.approx(np.linalg.slogdet(expected)[1], abs=1e-6)


def test_constant_arrays_and_an_identity_change_nothing():
    grid = jg.Grid((5, 4, 3), (0.3, 0.5, 0.4), padding=1)
    expected = ref.matern_precision(grid.shape, 2.0, 1.5, spacing=grid.spacing)
    ones = np.ones(grid.shape)
    field = jg.matern(grid, 2 * ones, 1.5 * ones.ravel(), anisotropy=7 * np.eye(3))
    assert ref.relative_error(ref.dense(field.precision), expected) < 1e-12
    tau = (special.gamma(0.5) / (4 * np.pi) ** 1.5) ** 0.5 / 1.5
    same = jg.matern(grid, kappa=ones, tau=tau * ones)
    assert ref.relative_error(ref.dense(same.precision), expected) < 1e-12


@pytest.mark.parametrize("alpha", [1.5, 2.7])
def test_the_covariance_is_materns_along_the_ellipse(alpha):
    grid, nu, angle, ratio = jg.Grid((256, 256), boundary="periodic"), alpha - 1, 0.5, 2.0
    H = jg.ellipse(np.log(ratio) * np.cos(2 * angle), np.log(ratio) * np.sin(2 * angle))
    field = jg.matern(grid, 30.0, 2.0, alpha=alpha, anisotropy=H)
    found = jg.solve(field.precision, np.eye(1, grid.size)[0]).value.reshape(grid.shape)
    lags = np.array([[6, 0], [0, 6], [12, 7], [-7, 12], [20, 10]])
    along, across = lags @ [np.cos(angle), np.sin(angle)], lags @ [-np.sin(angle), np.cos(angle)]
    x = np.sqrt(8 * nu) / 30 * np.hypot(along / ratio**0.5, across * ratio**0.5)
    expected = 4 * 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.testing.assert_allclose(found[*lags.T], expected, rtol=0.02)


def test_sigma_is_the_local_sd_whatever_the_local_range():
    grid = jg.Grid(900)
    range_, sigma = np.geomspace(8, 60, 900), np.linspace(1, 3, 900)
    sd = np.sqrt(jg.matern(grid, range_, sigma).variances())
    np.testing.assert_allclose(sd[20:-100], sigma[20:-100], rtol=0.02)


def test_the_ellipse_is_a_matrix_exponential_and_smooth_at_zero():
    for a, b in [(0.0, 0.0), (1e-3, -2e-3), (0.7, -1.1)]:
        np.testing.assert_allclose(jg.ellipse(a, b), scipy.linalg.expm([[a, b], [b, -a]]), 1e-12)
    np.testing.assert_allclose(jax.jacrev(jg.ellipse)(0.0, 0.0), np.diag([1, -1]))


def test_a_small_fractional_field_has_a_first_derivative_and_refuses_a_second():
    grid, x = jg.Grid((5, 5)), np.random.default_rng(0).normal(size=25)

    def density(p):  # the square's symmetry gives repeated eigenvalues
        return jg.matern(grid, p[0] * jnp.ones(25), 1.0, alpha=p[1]).log_prob(x)

    def exact(p):
        return ref.gaussian_log_density(x, ref.general_matern_covariance(grid, p[0], 1.0, p[1]))

    p = np.array([3.0, 2.0])
    expected = [(exact(p + step) - exact(p - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(density))(p), expected, rtol=1e-6)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(density), p)


@pytest.mark.slow
def test_large_fractional_products_and_their_derivatives_hold_for_every_exponent():
    grid, b = jg.Grid((36, 30)), np.random.default_rng(0).normal(size=1080)

    def product(range_, alpha):
        return jg.matern(grid, kappa=1 / range_, tau=1.0, alpha=alpha).precision @ b

    def with_slopes(ones):
        return jax.jit(lambda *p: jax.jvp(lambda r, a: product(r * ones, a), p, (1.0, 0.3)))

    iterative, spectral = with_slopes(np.ones(1080)), with_slopes(1.0)
    for alpha in (0.3, 1.0, 1.001, 1.5, 1.999, 3.4):
        for found, expected in zip(iterative(9.0, alpha), spectral(9.0, alpha), strict=True):
            assert ref.relative_error(found, expected) < 1e-6
    assert np.isnan(iterative(9.0, 4.5)[0]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"anisotropy": [[1, 2], [2, 1]]}, "positive definite"),
        ({"anisotropy": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"anisotropy": np.eye(3)}, r"needs \(2, 2\)"),
        ({"anisotropy": [1, -1]}, "must be positive"),
        ({"range": np.ones(7)}, "one for each of the 1,200 nodes"),
        ({"alpha": 0.9}, "no finite variance"),
        ({"alpha": 4.5, "anisotropy": np.eye(2)}, "at most 4"),
        ({"alpha": 1.5, "anisotropy": np.eye(2), "range": 1e5}, "too long"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jg.matern(jg.Grid((40, 30)), **{"range": 3.0, "sigma": 1.0, **arguments})


@pytest.mark.slow
def test_single_precision_at_long_range_is_right_or_refused():
    with jax.enable_x64(False):
        torus = jg.Grid((8, 8), boundary="periodic")
        plain, sheared = (jg.matern(torus, 2000.0, 1.0, anisotropy=H) for H in (None, np.eye(2)))
        np.testing.assert_allclose(sheared.variances(), plain.variances(), 1e-4)
        with pytest.raises(ValueError, match="use float64"):
            jg.matern(jg.Grid(3000), 1000.0, 1.0, alpha=1.5, anisotropy=np.eye(1))


def test_a_traced_alpha_beyond_the_limit_fails():
    def logdet(alpha):
        return jg.logdet(jg.matern(jg.Grid(30), np.full(30, 5.0), 1.0, alpha=alpha).precision)

    result = jax.jit(logdet)(4.5)
    assert np.isnan(result.value) and not result.converged
