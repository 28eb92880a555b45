import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.fft
import scipy.optimize
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from numpyro.distributions import constraints

import jaxgmrf as jg
from tests.reference import (
    clouds,
    gaussian_log_density,
    laplacian,
    matern_precision,
    shifted,
    shuffled,
)

KEY = jax.random.key(0)
TRUTH = {"range": 6.0, "sigma": 2.0, "noise": 0.5}
POSITIVE = {"constraints": constraints.positive, "progress": False}


def dense_optimum(log_density, start):
    """The maximum and its standard errors, by Newton's method on dense algebra."""
    theta, unravel = ravel_pytree(start)

    def loss(t):
        return -log_density(unravel(t))

    gradient, hessian = jax.jit(jax.grad(loss)), jax.jit(jax.hessian(loss))
    curvature = hessian(theta)
    for _ in range(4):
        theta = theta - jnp.linalg.solve(curvature, gradient(theta))
    return theta, jnp.sqrt(jnp.diag(jnp.linalg.inv(hessian(theta))))


def assert_matches(fit, optimum, distance, spread=0.1):
    theta, stderr = optimum
    assert fit.converged
    distance = min(distance, 0.1 + 3.5 * fit.probe_error)
    assert np.abs((ravel_pytree(fit.params)[0] - theta) / stderr).max() < distance
    assert_allclose(ravel_pytree(fit.stderr)[0], stderr, rtol=spread)


class Image:
    def __init__(self, shape, method="auto"):
        self.method = method
        self.grid, self.seen = jg.Grid(shape), np.flatnonzero(clouds(shape))
        self.A = self.grid.projector(self.grid.points[self.seen])
        noise = np.random.default_rng(0).normal(size=len(self.seen))
        self.y = np.linalg.cholesky(self.covariance(TRUTH)) @ noise

    def build(self, p, **options):
        field = jg.matern(self.grid, range=p["range"], sigma=p["sigma"])
        return jg.LinearGaussian(field, self.A, noise_sd=p["noise"], method=self.method, **options)

    def covariance(self, p):
        prior = jnp.linalg.inv(matern_precision(self.grid.shape, p["range"], p["sigma"]))
        return prior[self.seen][:, self.seen] + p["noise"] ** 2 * jnp.eye(len(self.seen))

    def log_density(self, p):
        return gaussian_log_density(self.y, self.covariance(p))


@pytest.fixture(scope="module")
def small():
    image = Image((20, 18))
    start = jg.fit(image.build, image.y, TRUTH, **POSITIVE).params
    return image, dense_optimum(image.log_density, start)


@pytest.fixture(scope="module")
def large():
    image = Image((34, 32), method="iterative")
    fit = jg.fit(image.build, image.y, TRUTH, KEY, **POSITIVE)
    return image, dense_optimum(image.log_density, fit.params)


@pytest.mark.parametrize("powers", list(np.ndindex(2, 2, 2)), ids=str)
@pytest.mark.slow
def test_it_converges_from_ten_times_off(large, powers):
    image, optimum = large
    init = {name: TRUTH[name] * 10.0 ** (2 * p - 1) for name, p in zip(TRUTH, powers, strict=True)}
    fit = jg.fit(image.build, image.y, init, jax.random.key(sum(powers)), **POSITIVE)
    assert_matches(fit, optimum, 0.5, 0.2)
    assert len(fit.history) < 40


@pytest.mark.slow
def test_the_probes_error_is_as_stated(large):
    image, (theta, stderr) = large
    fits = [jg.fit(image.build, image.y, TRUTH, jax.random.key(k), **POSITIVE) for k in range(10)]
    misses = np.array([(ravel_pytree(fit.params)[0] - theta) / stderr for fit in fits])
    worst = np.sqrt(np.mean(misses**2, axis=0)).max()
    assert worst < 0.25
    assert 0.5 < worst / np.mean([fit.probe_error for fit in fits]) < 2


@pytest.mark.slow
def test_a_second_fit_with_new_data_and_a_new_closure_compiles_nothing(large, compilations):
    image, _ = large
    first = jg.fit(lambda p: image.build(p), image.y, TRUTH, KEY, progress=False)
    with compilations() as found:
        second = jg.fit(lambda p: image.build(p), 2 * image.y, TRUTH, KEY, progress=False)
    assert not found
    assert_allclose(second.params["sigma"], 2 * first.params["sigma"], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_unconstrained_parameters_in_any_units(small, unit):
    image, (theta, stderr) = small
    init = {"range": 40.0, "sigma": 0.3 * unit, "noise": 4.0 * unit}
    fit = jg.fit(image.build, image.y * unit, init, progress=False)
    units = np.array([unit, 1, unit])
    assert_matches(fit, (theta * units, stderr * units), 0.06)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.slow
def test_any_optax_optimiser(large, optimizer):
    image, optimum = large
    init = {"range": 10.0, "sigma": 1.0, "noise": 1.0}
    assert_matches(
        jg.fit(image.build, image.y, init, KEY, optimizer=optimizer, **POSITIVE), optimum, 0.5, 0.2
    )


@pytest.mark.slow
def test_a_prior_moves_the_mode(small):
    image, (plain, stderr) = small

    def log_prior(p):
        return -0.5 * ((p["range"] - 3.0) / 0.3) ** 2

    fit = jg.fit(image.build, image.y, TRUTH, log_prior=log_prior, **POSITIVE)
    assert_matches(
        fit, dense_optimum(lambda p: image.log_density(p) + log_prior(p), fit.params), 0.06
    )
    assert abs(fit.params["range"] - plain[1]) > stderr[1]


@pytest.mark.slow
def test_covariates_a_mean_and_a_design_with_a_parameter(large):
    image, _ = large
    random = np.random.default_rng(1)
    X, gain = random.normal(size=(len(image.y), 2)), random.normal(size=len(image.y))
    y = np.exp(0.2 * gain) * (image.y + 300) + X @ [1.0, -2.0]

    def build(p):
        field = jg.matern(image.grid, jnp.exp(p[0]), jnp.exp(p[1]), mean=p[4])
        A = jg.diagonal(jnp.exp(p[3] * gain)) @ image.A
        noise_sd = jnp.exp(p[2]) * np.exp(0.2 * gain)
        return jg.LinearGaussian(field, A, noise_sd, covariates=X, method="iterative")

    def covariance(p):
        prior = image.covariance({"range": jnp.exp(p[0]), "sigma": jnp.exp(p[1]), "noise": 0.0})
        scale = jnp.exp(p[3] * gain)
        return scale[:, None] * prior * scale + jnp.diag(jnp.exp(2 * p[2] + 0.4 * gain))

    def log_density(p):
        return gaussian_log_density(y - p[4] * jnp.exp(p[3] * gain), covariance(p), X)

    fit = jg.fit(build, y, jnp.array([1.0, 1.0, 0.0, 0.0, 0.0]), KEY, progress=False)
    assert_matches(fit, dense_optimum(log_density, fit.params), 0.5, 0.2)
    weighted = np.linalg.solve(covariance(fit.params), X)
    errors = np.linalg.inv(X.T @ weighted)
    residuals = y - fit.params[4] * np.exp(fit.params[3] * gain)
    assert_allclose(fit.coefficients, errors @ weighted.T @ residuals, atol=2e-3)
    assert_allclose(fit.coefficient_stderr, np.sqrt(np.diag(errors)), rtol=1e-2)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_a_plain_sparse_precision(noisy):
    L, n = shuffled(laplacian((34, 32))), 34 * 32
    random = np.random.default_rng(2)
    y = np.linalg.solve(np.linalg.cholesky(shifted(L, 0.3).toarray()).T, random.normal(size=n))
    y += noisy * 0.3 * random.normal(size=n)

    def build(p):
        field = jg.GMRF(p[0] * jg.as_operator(L) + p[1] * jg.identity(n))
        return jg.LinearGaussian(field, None, 0.3) if noisy else field

    def log_density(p):
        S = jnp.linalg.inv(p[0] * L.toarray() + p[1] * jnp.eye(n)) + noisy * 0.09 * jnp.eye(n)
        return gaussian_log_density(y, S)

    fit = jg.fit(build, y, (10.0, 0.03), KEY, **POSITIVE)
    assert_matches(fit, dense_optimum(log_density, fit.params), 0.6, 0.2)


def test_a_directly_observed_matern_field_is_fitted_exactly():
    grid = jg.Grid((60, 70))
    x = np.asarray(jg.matern(grid, 9.0, 2.0).sample(KEY))
    fit = jg.fit(lambda p: jg.matern(grid, *p), x, [1.5, 20.0], **POSITIVE)
    eigenvalues = np.add.outer(*(4 * np.sin(np.pi * np.arange(n) / 2 / n) ** 2 for n in grid.shape))
    power = scipy.fft.dctn(x.reshape(grid.shape), norm="ortho") ** 2

    def log_density(p):
        spectrum = (8 / p[0] ** 2 + eigenvalues) ** 2 * p[0] ** 2 / (32 * np.pi * p[1] ** 2)
        return 0.5 * jnp.sum(jnp.log(spectrum) - spectrum * power)

    assert_matches(fit, dense_optimum(log_density, fit.params), 0.06)
    with pytest.raises(TypeError, match="observed directly"):
        fit.predict(None)


@pytest.mark.slow
def test_single_precision(large):
    image, optimum = large
    with jax.enable_x64(False):
        single = Image.__new__(Image)
        single.method = image.method
        single.grid, single.A = image.grid, image.grid.projector(image.grid.points[image.seen])
        fit = jg.fit(single.build, image.y, dict.fromkeys(TRUTH, 1.0), KEY, **POSITIVE)
        prediction = fit.predict(None, KEY)
    assert prediction.sd.dtype == np.float32
    assert_matches(fit, optimum, 0.5, 0.2)
    assert_allclose(prediction.mean, image.build(fit.params).condition(image.y).mean, atol=2e-3)


def test_the_result_prints_pickles_and_predicts(small, capsys, monkeypatch):
    image, _ = small
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fit = jg.fit(image.build, image.y, TRUTH)
    assert "standard errors to go" in capsys.readouterr().err
    row = next(line for line in str(fit).splitlines() if line.startswith("range")).split()
    assert_allclose(np.array(row[1:], float), [fit.params["range"], fit.stderr["range"]], rtol=0.01)
    bare, noisy = (pickle.loads(pickle.dumps(fit)).predict(None, noise=n) for n in (False, True))
    assert_allclose(bare.sd**2, fit.posterior().variances())
    assert_allclose(noisy.sd**2 - bare.sd**2, fit.params["noise"] ** 2)


@pytest.mark.parametrize("surface", [lambda u, v: np.sin(u / 8), lambda u, v: u + v])
@pytest.mark.slow
def test_data_far_smoother_than_the_model(small, surface):
    """The average information is then many times too small along the range-sigma ridge."""
    image, _ = small
    y = surface(*image.grid.points[image.seen].T) + 0.5 * np.random.default_rng(0).normal(
        size=len(image.y)
    )

    def build(p):
        return image.build(dict(zip(TRUTH, jnp.exp(p), strict=True)))

    def log_density(p):
        return gaussian_log_density(y, image.covariance(dict(zip(TRUTH, jnp.exp(p), strict=True))))

    fit = jg.fit(build, y, jnp.zeros(3), progress=False)
    assert_matches(fit, dense_optimum(log_density, fit.params), 0.1)


@pytest.mark.parametrize("start", [0.1, 10.0])
@pytest.mark.slow
def test_a_gain_in_the_design_from_ten_times_off(small, start):
    image, _ = small

    def build(gain):
        return jg.LinearGaussian(jg.matern(image.grid, 6.0, 1.0), gain * image.A, 0.5)

    fit = jg.fit(build, image.y, 2 * start, progress=False)
    assert_matches(
        fit, dense_optimum(lambda g: image.log_density({**TRUTH, "sigma": g}), fit.params), 0.06
    )
    assert len(fit.history) < 20


@pytest.mark.slow
def test_a_nonlinear_mean_in_a_dataclass(small):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Front:
        height: float
        place: float
        width: float

    image, _ = small
    u = image.grid.points[:, 0]

    def build(p):
        mean = p.height * jnp.tanh((u - p.place) / p.width)
        return jg.LinearGaussian(jg.matern(image.grid, 6.0, 2.0, mean=mean), image.A, 0.5)

    y = image.y + 20 * np.tanh((u[image.seen] - 8) / 2)
    rules = Front(None, None, constraints.positive)
    fit = jg.fit(build, y, Front(0.0, 11.0, 1.0), constraints=rules, progress=False)
    misses = (ravel_pytree(fit.params)[0] - np.array([20, 8, 2])) / ravel_pytree(fit.stderr)[0]
    assert np.abs(misses).max() < 3


@pytest.mark.slow
def test_constant_data_give_a_warning_and_no_crash(small):
    image, _ = small
    with pytest.warns(RuntimeWarning, match="NOT converge|do not identify"):
        jg.fit(image.build, np.ones(len(image.y)), TRUTH, **POSITIVE)


def test_stopping_early_says_so(small):
    image, _ = small
    with pytest.warns(RuntimeWarning, match="did NOT converge"):
        fit = jg.fit(image.build, image.y, dict.fromkeys(TRUTH, 50.0), max_steps=2, **POSITIVE)
    assert not fit.converged
    assert "NOT converge" in str(fit)


def test_parameters_without_information_are_named(small):
    image, _ = small
    with pytest.warns(RuntimeWarning, match="do not identify unused"):
        fit = jg.fit(image.build, image.y, {**TRUTH, "unused": 1.0}, **POSITIVE)
    assert np.isinf(fit.stderr["unused"])
    assert np.isfinite(fit.stderr["range"])
    smooth = image.A @ jg.matern(image.grid, 6.0, 2.0, alpha=4).sample(KEY)
    with pytest.warns(RuntimeWarning, match="do not identify noise"):
        jg.fit(image.build, smooth, TRUTH, **POSITIVE)


def test_bad_input_names_its_cause(small):
    image, _ = small
    for arguments, options, cause in [
        ((image.build, image.y[1:], TRUTH), {}, "y has shape"),
        ((image.build, image.y * np.nan, TRUTH), {}, "missing"),
        ((image.build, image.y, {**TRUTH, "noise": -1.0}), {}, "noise_sd must be positive"),
        ((image.build, image.y, {**TRUTH, "noise": -1.0}), POSITIVE, r"init\[noise\]"),
        ((image.build, image.y, TRUTH), {"constraints": {"rnage": constraints.positive}}, "rnage"),
        ((lambda p: jg.GMRF(-p * np.eye(3)), np.ones(3), 1.0), {}, "not positive definite"),
        ((lambda p: p, image.y, 1.0), {}, "build must return"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            jg.fit(*arguments, **options)


@pytest.mark.usefixtures("matrix_free")
@pytest.mark.slow
def test_a_large_field_that_is_observed_directly():
    matrix = laplacian((34, 32))
    L, (values, vectors) = jg.as_operator(matrix), np.linalg.eigh(matrix.toarray())
    waves = np.random.default_rng(0).normal(size=len(values)) / (values + 0.3)

    def build(shift):
        return jg.GMRF(jg.gram(L + jnp.exp(shift) * jg.identity(len(values))))

    def score(shift):
        return np.sum(1 / (values + shift) - (values + shift) * waves**2)

    fit = jg.fit(build, vectors @ waves, 1.0, jax.random.key(0), progress=False)
    assert abs(fit.params - np.log(scipy.optimize.brentq(score, 0.01, 3))) < 0.4 * fit.stderr
