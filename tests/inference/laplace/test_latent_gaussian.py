import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density

import jaxgmrf as jg
from jaxgmrf.numpyro import distribution
from tests import reference

KEY = jax.random.key(0)


def normal(sd, y, eta):
    return dist.Normal(eta, sd).log_prob(y)


#: Ours, and NumPyro's version, for a parameter t.
LIKELIHOODS = {
    "poisson": (lambda t: jg.poisson(t), lambda t, eta: dist.Poisson(t * jnp.exp(eta))),
    "binomial": (lambda t: jg.binomial(7), lambda t, eta: dist.Binomial(7, logits=eta)),
    "negative binomial": (
        lambda t: jg.negative_binomial(t, 2.0),
        lambda t, eta: dist.NegativeBinomial2(2 * jnp.exp(eta), t),
    ),
    "closure": (
        lambda t: jg.likelihood(lambda _, y, eta: dist.Gamma(t, t * jnp.exp(-eta)).log_prob(y)),
        lambda t, eta: dist.Gamma(t, t * jnp.exp(-eta)),
    ),
}


class Case:
    def __init__(self, shape, count, name):
        random, self.grid = np.random.default_rng(0), jg.Grid(shape)
        self.A = self.grid.projector(random.uniform(0, np.array(shape) - 1, (count, 2)))
        self.X = np.column_stack([np.ones(count), random.normal(size=count)])
        self.ours, self.theirs = LIKELIHOODS[name]
        self.design, self.truth = np.c_[self.A @ np.eye(self.grid.size), self.X], np.log([5, 1, 3])
        eta = self.A @ jg.matern(self.grid, 5.0, 1.0).sample(KEY) + self.X @ [0.5, 0.4]
        self.y = self.theirs(3.0, eta).sample(jax.random.key(1))

    def build(self, p):
        field = jg.matern(self.grid, *jnp.exp(p[:2]))
        method = "iterative" if field.size > 1000 else "auto"
        return jg.LatentGaussian(field, self.A, self.ours(jnp.exp(p[2])), self.X, method=method)

    def dense(self, p):
        """The Laplace value, mode and Hessian, with derivatives through unrolled Newton steps."""
        Q = reference.matern_precision(self.grid.shape, *jnp.exp(p[:2]))
        prior, B = jnp.pad(Q, (0, 2)), self.design

        def total(eta):
            return self.theirs(jnp.exp(p[2]), eta).log_prob(self.y).sum()

        def newton(x, prior, damping=1.0):
            slope, bend = jax.jvp(jax.grad(total), (B @ x,), (jnp.ones(len(B)),))
            H = prior - B.T @ (bend[:, None] * B)
            step = jnp.linalg.solve(H, B.T @ slope - prior @ x)
            return x + step / jnp.maximum(damping * jnp.abs(step).max(), 1), H

        x = jax.lax.fori_loop(
            0, 12, lambda _, x: jax.lax.stop_gradient(newton(x, prior)[0]), jnp.zeros(len(prior))
        )
        x = newton(newton(x, prior, 0)[0], prior, 0)[0]
        H = newton(x, prior)[1]
        volumes = jnp.linalg.slogdet(Q)[1] - jnp.linalg.slogdet(H)[1] + 2 * np.log(2 * np.pi)
        return total(B @ x) + (volumes - x @ prior @ x) / 2, (x, H)


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_value_and_gradient_match_dense_autodiff(name):
    case = Case((7, 6), 90, name)
    found = jax.jit(jax.value_and_grad(lambda p: case.build(p).log_prob(case.y)))(case.truth)
    (value, _), gradient = jax.jit(jax.value_and_grad(case.dense, has_aux=True))(case.truth)
    assert_allclose(np.hstack(found), np.r_[value, gradient], atol=1e-5)


@pytest.mark.slow
def test_second_derivatives_through_the_mode():
    y, line = np.array([0, 3, 1, 9, 4, 0]), jg.Grid(6)

    def ours(t):
        return jg.LatentGaussian(jg.matern(line, 3.0, t), None, jg.poisson()).log_prob(y)

    slopes = jax.jit(lambda t: jax.jvp(jax.grad(ours), (t,), (1.0,)))
    assert_allclose(slopes(1.0)[1], (slopes(1.001)[0] - slopes(0.999)[0]) / 0.002, rtol=1e-4)


@pytest.mark.parametrize(
    ("shape", "count", "slack"),
    [((12, 10), 400, 0.06), ((34, 31), 900, 0.7)],
)
@pytest.mark.slow
def test_fit_and_predict(shape, count, slack):
    case = Case(shape, count, "negative binomial")
    fit = jg.fit(case.build, case.y, case.truth + np.log([4, 0.3, 5]), KEY, progress=False)
    exact = jax.jit(jax.value_and_grad(case.dense, has_aux=True))
    (value, (mode, H)), gradient = exact(fit.params)
    shifted = [exact(fit.params + 1e-4 * step)[1] for step in np.eye(3)]
    covariance = np.linalg.inv((gradient - np.array(shifted)) / 1e-4)
    assert np.abs(covariance @ gradient / fit.stderr).max() < 0.06 + 3.5 * fit.probe_error
    assert np.sqrt(gradient @ covariance @ gradient) < 2 * slack
    assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=0.1)
    assert_allclose(fit.coefficients, mode[-2:], atol=2e-3)

    prediction, B = fit.predict(case.A, KEY, covariates=case.X), case.design
    assert_allclose(prediction.mean, B @ mode, atol=1e-4)
    sd = np.sum(B * np.linalg.solve(H, B.T).T, 1) ** 0.5
    reference.assert_errors_hold(prediction.sd, prediction.sd_stderr, sd, 1e-4)

    if case.grid.size > 1000:
        reference.assert_within_error(fit.log_likelihood(KEY), value)
        miss = jax.grad(lambda p: case.build(p).log_prob(case.y, KEY))(fit.params) - gradient
        # Three parameters, each with a variance of 1 / 32 at most, in standard errors.
        assert miss @ covariance @ miss < scipy.stats.chi2.isf(1e-3, 3) / 32


@pytest.mark.parametrize(("side", "method"), [(8, "auto"), (33, "iterative")])
@pytest.mark.slow
def test_a_gaussian_likelihood_gives_the_exact_marginal_likelihood(side, method):
    grid, random = jg.Grid((side, side)), np.random.default_rng(0)
    field, A = (
        jg.matern(grid, 5.0, 2.0, mean=1.0),
        grid.projector(random.uniform(0, side - 1, (200, 2))),
    )
    y, sd = random.normal(size=200), 0.5 + random.random(200)
    found = jg.LatentGaussian(field, A, jg.likelihood(normal, sd), method=method).log_prob(y, KEY)
    assert_allclose(
        found, jg.LinearGaussian(field, A, sd, method=method).log_prob(y, KEY), rtol=1e-8
    )


@pytest.mark.slow
def test_the_pines(data):
    points = np.loadtxt(data / "finpines" / "finpines.csv", delimiter=",", skiprows=1)[:, :2]
    grid = jg.Grid.tiling((0, 0), (1, 1), (30, 30))
    counts, exposure = grid.bin((points + np.array([5, 8])) / 10)
    field = jg.stationary(grid, lambda d: 1.91 * jnp.exp(-33 * d), mean=np.log(126) - 0.955)
    pattern = jg.likelihood(lambda area, y, x: y * x - area * jnp.exp(x), exposure)
    assert_allclose(jg.LatentGaussian(field, None, pattern).log_prob(counts), 505.2974, atol=1e-4)


def test_huge_counts_and_cells_with_no_exposure():
    y, exposure = np.array([3e7, 0, 0, 2e7, 5]), np.array([1, 0, 1, 1, 1e-9])
    whole = jg.LatentGaussian(jg.ar1(5, 0.5, 8.0), None, jg.poisson(exposure))
    seen = [0, 2, 3, 4]
    part = jg.LatentGaussian(whole.field, np.eye(5)[seen], jg.poisson(exposure[seen]))
    assert_allclose(whole.log_prob(y), part.log_prob(y[seen]), rtol=1e-5)
    mode = whole.condition(y).mean
    assert_allclose(whole.field.precision @ mode, y - exposure * np.exp(mode), atol=1e-3)


def test_in_numpyro():
    y = np.array([0, 3, 1, 9, 4, 0])

    def build(sigma):
        return jg.LatentGaussian(jg.ar1(6, 0.5, sigma), None, jg.poisson(2.0))

    def model(y=None):
        numpyro.sample("y", distribution(build(numpyro.sample("sigma", dist.Uniform()))), obs=y)

    assert_allclose(log_density(model, (y,), {}, {"sigma": 0.7})[0], build(0.7).log_prob(y))
    draws = numpyro.infer.Predictive(model, {"sigma": np.full(2000, 0.7)})(KEY)["y"]
    assert_allclose(draws.mean(), 2 * np.exp(0.49 / 2), rtol=0.05)


def test_bad_input_is_named():
    field, y = jg.iid(4), np.array([0, 3, 1, 2])
    counts = jg.LatentGaussian(field, None, jg.poisson())
    with pytest.raises(ValueError, match=r"y\[1\] is 1.5"):
        counts.log_prob(y / 2)
    with pytest.raises(ValueError, match="exceed trials"):
        jg.LatentGaussian(field, None, jg.binomial()).log_prob(y)
    with pytest.raises(ValueError, match="exposure has shape"):
        jg.LatentGaussian(field, None, jg.poisson(np.ones(3)))
    with pytest.raises(jg.ConvergenceError, match="no mode"):
        jg.LatentGaussian(field, None, jg.poisson(), np.ones(4)).log_prob(0 * y)
    heavy = jg.likelihood(lambda _, y, eta: dist.StudentT(2, eta).log_prob(y))
    with pytest.raises(ValueError, match="not concave"):
        jg.LatentGaussian(field, None, heavy).log_prob(10 * y)
    assert np.isnan(jax.jit(counts.log_prob)(-y))


@pytest.mark.parametrize("k", [5.0, 31.0, 1e6])
def test_a_large_concentration_in_single_precision(k):
    y = np.arange(8.0)
    exact = scipy.stats.nbinom.logpmf(y, k, k / (k + 1))
    assert_allclose(jg.negative_binomial(k).log_prob(y, 0 * y), exact, atol=1e-8)
    single = jg.negative_binomial(np.float32(k)).log_prob(*np.float32([y, 0 * y]))
    assert_allclose(single, exact, atol=1e-4)
