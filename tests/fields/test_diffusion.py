import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxgmrf as jg
from tests import reference as ref

KEY = jax.random.key(0)
TIMES = np.array([0.0, 1.0, 1.5, 3.5, 4.0])
GRID = jg.Grid((5, 4), (1.0, 1.5))
DOMAINS = {
    "grid": (GRID, None),
    "stretched torus": (jg.Grid((5, 4), boundary="periodic"), np.diag([2.0, 0.7])),
    "sheared grid": (GRID, np.array([[1.0, 0.3], [0.3, 1.0]])),
    "line": (jg.Grid(9, 0.5, boundary="dirichlet"), None),
    "volume": (jg.Grid((3, 3, 2), 0.8), None),
    "mesh": (jg.Mesh.around([[0, 0], [2, 1]], 1.2, buffer=0.5), None),
    "sheared mesh": (jg.Mesh.around([[0, 0], [2, 1]], 1.2, buffer=0.5), np.diag([2.0, 0.7])),
}


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.slow
def test_the_precision_its_determinant_and_its_draws(name):
    domain, H = DOMAINS[name]
    given = H.diagonal() if name == "stretched torus" else H
    Q = jg.diffusion(TIMES, domain, 4.0, 6.0, 1.5, anisotropy=given).precision
    expected = ref.diffusion_precision(TIMES, domain, 4.0, 6.0, 1.5, H)
    assert ref.relative_error(ref.dense(Q), expected) < 1e-12
    assert_allclose(jg.logdet(Q).value, np.linalg.slogdet(expected)[1], rtol=1e-9)
    assert_allclose(jg.logdet(Q, method="cholesky").value, np.linalg.slogdet(expected)[1], 1e-9)
    root = ref.dense(Q._root())
    assert ref.relative_error(root @ root.T, expected) < 1e-10
    ref.assert_has_covariance(jg.GMRF(Q).sample(KEY, 1000), np.linalg.inv(expected))


@pytest.mark.parametrize("name", ["grid", "mesh"])
def test_the_density_has_the_gradient_of_dense_algebra(name):
    domain, p = DOMAINS[name][0], np.array([4.0, 6.0, 1.5])
    x = np.random.default_rng(0).normal(size=len(TIMES) * domain.size)

    def exact(p):
        Q = ref.diffusion_precision(TIMES, domain, *p)
        return (np.linalg.slogdet(Q)[1] - x @ Q @ x) / 2

    expected = [(exact(p + step) - exact(p - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    found = jax.jit(jax.grad(lambda p: jg.diffusion(TIMES, domain, *p).log_prob(x)))(p)
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("kind", ["grid", "mesh"])
def test_the_variance_and_both_ranges_are_as_stated(kind):
    """With uneven steps, and in units far from those of the cells."""
    times = 100 * np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 60))
    if kind == "grid":
        domain = jg.Grid((31, 31), 0.01, origin=-0.15)
        points, mass = domain.points, np.ones(domain.size)
    else:
        domain = jg.Mesh.around([[-0.08, -0.08], [0.08, -0.08], [0, 0.1]], 0.01, buffer=0.07)
        points, mass = domain.vertices, domain.mass
    field = jg.diffusion(times, domain, 0.08, 2000.0, 1.5)
    centre, lags = np.hypot(*points.T).argmin(), np.abs(times - times[30])
    unit = np.eye(1, field.size, 30 * domain.size + centre)[0]
    covariance = np.asarray(jg.solve(field.precision, unit).value).reshape(60, -1)
    assert covariance[30, centre] == pytest.approx(1.5**2, rel=0.1)
    x = 8**0.5 / 0.08 * np.hypot(*(points - points[centre]).T)
    near = (x > 1) & (x < 3)
    assert_allclose(covariance[30, near], 1.5**2 * x[near] * special.k1(x[near]), rtol=0.1)
    broadest = covariance @ mass
    assert_allclose(broadest / broadest[30], np.exp(-2 * lags / 2000), rtol=0.02)
    later = (lags > 200) & (lags < 2000)
    assert_allclose(covariance[later, centre], 1.5**2 * special.expn(2, lags[later] / 1000), 0.1)


def test_the_ends_of_the_series_have_the_variance_of_its_middle():
    variances = np.asarray(jg.diffusion(30, GRID, 4.0, 25.0, 1.0).variances()).reshape(30, -1)
    assert_allclose(variances[[0, -1]], variances[[15, 15]], rtol=0.05)


@pytest.mark.slow
def test_float32_is_followed():
    with jax.enable_x64(False):
        Q = jg.diffusion(TIMES, GRID, 3.0, 6.0, 1.5).precision
        assert Q.dtype == np.float32
        expected = np.linalg.slogdet(ref.diffusion_precision(TIMES, GRID, 3.0, 6.0, 1.5))[1]
        assert float(jg.logdet(Q).value) == pytest.approx(expected, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [jg.Grid((40, 36)), jg.Mesh.sphere(11, 10.0)], ids=repr)
def test_multigrid_solves_the_posterior_in_tens_of_iterations(domain):
    field, random = jg.diffusion(12, domain, 8.0, 10.0, 1.0), np.random.default_rng(0)
    seen = ref.clouds((12, domain.size))
    posterior = field.precision + jg.diagonal(100.0 * seen)
    x = jnp.asarray(random.normal(size=field.size))
    found = jg.solve(posterior, posterior @ x, rtol=1e-9, method="iterative")
    assert found.method == "cg+separable" and found.iterations < 90
    assert ref.relative_error(found.value, x) < 1e-4


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"times": [0, 2, 1]}, ValueError, "2 is followed by 1"),
        ({"times": np.array([3, 1], np.uint8)}, ValueError, "increase"),
        ({"times": [0, 1, 1]}, ValueError, "np.unique"),
        ({"times": [0, np.nan]}, ValueError, "finite"),
        ({"times": [1.0]}, ValueError, "two or more"),
        ({"times": ["spring", "summer"]}, TypeError, "times must"),
        ({"time_range": -1.0}, ValueError, "time_range"),
        ({"time_range": 0.5}, UserWarning, "longest step"),
        ({"domain": jg.Grid((2,) * 4)}, ValueError, "at most 3"),
        ({"domain": np.ones(3)}, TypeError, "jg.Grid"),
        ({"mean": np.ones(3)}, ValueError, r"\(5, 20\)"),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    arguments = {"times": TIMES, "domain": GRID, "range": 4.0, "time_range": 6.0, "sigma": 1.0}
    with pytest.raises(error, match=message):
        jg.diffusion(**arguments | changes)
