import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import (
    assert_has_covariance,
    clouds,
    gaussian_log_density,
    laplacian,
    matern_precision,
    shuffled,
)

KEY = jax.random.key(0)
THETA = jnp.array([6.0, 1.3, 0.4, 0.5, 0.3])


class Problem:
    """Scattered points with unequal noise, a mean, covariates and a design with a parameter."""

    def __init__(self, shape, count, method="auto"):
        random = np.random.default_rng(0)
        self.grid, self.method = jg.Grid(shape), method
        self.design, self.new = (
            self.grid.projector(random.random((k, 2)) * (np.array(shape) - 1)) for k in (count, 300)
        )
        self.spread, self.gain = 0.5 + random.random(count), random.normal(size=count)
        self.X, self.X_new = (np.c_[np.ones(k), 50 + random.normal(size=k)] for k in (count, 300))
        self.y = self.X @ [5.0, -2.0] + np.linalg.cholesky(self.dense(THETA)[2]) @ random.normal(
            size=count
        )

    def model(self, t):
        field = jg.matern(self.grid, range=t[0], sigma=t[1], mean=t[3])
        A = jg.diagonal(jnp.exp(t[4] * self.gain)) @ self.design
        return jg.LinearGaussian(field, A, t[2] * self.spread, self.X, method=self.method)

    def dense(self, t):
        A = jnp.exp(t[4] * self.gain)[:, None] * (self.design @ np.eye(self.grid.size))
        Q = matern_precision(self.grid.shape, t[0], t[1])
        return A, Q, A @ jnp.linalg.solve(Q, A.T) + jnp.diag((t[2] * self.spread) ** 2)

    def log_density(self, t):
        A, _, S = self.dense(t)
        return gaussian_log_density(self.y - t[3] * A.sum(axis=1), S, self.X)

    def posterior(self):
        """The joint mean and covariance of the field and the coefficients."""
        A, Q, _ = self.dense(THETA)
        joint, n = np.c_[A, self.X] / (THETA[2] * self.spread[:, None]), self.grid.size
        prior = np.pad(Q, (0, 2))
        covariance = np.linalg.inv(prior + joint.T @ joint)
        pull = joint.T @ (self.y / (THETA[2] * self.spread)) + THETA[3] * prior[:, :n].sum(axis=1)
        return covariance @ pull, covariance


def to_second_order(function, theta):
    """The value, the gradient and the Hessian, from one program."""

    def gradient(t):
        value, slope = jax.value_and_grad(function)(t)
        return slope, (value, slope)

    hessian, lower = jax.jit(jax.jacfwd(gradient, has_aux=True))(theta)
    return *lower, hessian


@pytest.fixture(scope="module")
def small():
    return Problem((9, 11), 150)


@pytest.fixture(scope="module")
def large():
    return Problem((34, 32), 900, method="iterative")


@pytest.mark.slow
def test_a_small_likelihood_is_exact_to_second_order(small):
    def ours(t):
        return small.model(t).log_prob(small.y)

    found, exact = (to_second_order(f, THETA) for f in (ours, small.log_density))
    for own, expected, rtol in zip(found, exact, (1e-10, 1e-7, 1e-6), strict=True):
        assert_allclose(own, expected, rtol)


@pytest.mark.slow
def test_a_large_likelihood_and_its_gradient(large):
    ours = jax.jit(jax.value_and_grad(lambda t, key: large.model(t).log_prob(large.y, key)))
    values, gradients = zip(*(ours(THETA, key) for key in jax.random.split(KEY, 16)), strict=True)
    value, gradient, hessian = to_second_order(large.log_density, THETA)
    assert abs(np.mean(values) - value) < 4 * np.std(values) / 4 < 2
    # The score's sd is the root of the information, and 32 probes leave 1/√32 of that at most.
    score_sd = np.sqrt(-np.diag(hessian))
    errors = (np.array(gradients) - gradient) / score_sd
    assert np.abs(errors.mean(axis=0)).max() < 4 / np.sqrt(32 * 16)
    assert errors.std(axis=0).max() < 1.3 / np.sqrt(32)


@pytest.mark.parametrize("has_root", [True, False])
@pytest.mark.slow
def test_second_derivatives_on_the_iterative_path(has_root):
    shape, random = (34, 32), np.random.default_rng(1)
    L, seen = shuffled(laplacian(shape)), np.flatnonzero(clouds(shape))
    operator, A = jg.as_operator(L), jg.Grid(34 * 32).projector(seen)
    y, theta = random.normal(size=len(seen)), jnp.array([0.8, 0.7])

    def ours(t):
        K = operator + t[0] * jg.identity(34 * 32)
        field = jg.GMRF(jg.gram(K) if has_root else K)
        return jg.LinearGaussian(field, A, t[1], method="iterative").log_prob(y, KEY, probes=64)

    def dense(t):
        K = L.toarray() + t[0] * jnp.eye(34 * 32)
        S = jnp.linalg.inv(K @ K if has_root else K)[seen][:, seen] + t[1] ** 2 * jnp.eye(len(y))
        return gaussian_log_density(y, S)

    hessian = to_second_order(dense, theta)[2]
    assert_allclose(jax.jit(jax.hessian(ours))(theta), hessian, atol=0.02 * np.abs(hessian).max())


@pytest.mark.parametrize("size", ["small", pytest.param("large", marks=pytest.mark.slow)])
def test_predictions_and_the_posterior(size, request):
    problem = request.getfixturevalue(size)
    model, (mean, covariance), n = problem.model(THETA), problem.posterior(), problem.grid.size
    rows = np.c_[problem.new @ np.eye(n), problem.X_new]
    sd = np.sqrt(np.sum(rows @ covariance * rows, axis=1) + 0.1**2)
    found = model.predict(
        problem.y, problem.new, KEY, covariates=problem.X_new, noise=0.1, probes=512
    )
    assert_allclose(found.mean, rows @ mean, atol=1e-5)
    assert np.all(np.abs(found.sd - sd) <= 5 * found.sd_stderr + 1e-8)
    assert abs(np.mean(found.sd / sd) - 1) < 0.005

    field = model.condition(problem.y)
    assert_allclose(field.mean, mean[:n], atol=1e-5)
    assert_allclose(field.precision @ covariance[:n, :3], np.eye(n, 3), atol=1e-7)
    draws = field.sample(KEY, 200, method=problem.method)
    assert_has_covariance(draws - mean[:n], covariance[:n, :n])


@pytest.mark.slow
def test_gaps_are_filled_right_however_precise_the_data():
    shape = (34, 32)
    grid, seen = jg.Grid(shape), clouds(shape)
    field, Q = jg.matern(grid, 8.0, 1.0), np.asarray(matern_precision(shape, 8.0, 1.0))
    y = np.asarray(field.sample(KEY))[seen]
    model = jg.LinearGaussian(field, grid.projector(grid.points[seen]), 1e-7, method="iterative")
    posterior = model.condition(y)
    expected = -np.linalg.solve(Q[~seen][:, ~seen], Q[~seen][:, seen] @ y)
    assert_allclose(posterior.mean[~seen], expected, atol=1e-4)


def test_simulated_data_have_the_marginal_covariance(small):
    model = small.model(THETA)
    draws = jg.LinearGaussian(model.field, model.A, model.noise_sd).sample(KEY, 500)
    A, _, S = small.dense(THETA)
    white = np.linalg.solve(np.linalg.cholesky(S), (draws - THETA[3] * A.sum(axis=1)).T)
    assert abs(np.mean(white**2) - 1) < 0.02


def test_bad_input_names_its_cause(small):
    model, y, X = small.model(THETA), small.y, small.X
    field, A = model.field, model.A
    for action, cause in [
        (lambda: jg.LinearGaussian(field, A, -0.1), "noise_sd must be positive"),
        (lambda: jg.LinearGaussian(field, A, np.ones(3)), "noise_sd has shape"),
        (lambda: jg.LinearGaussian(field, np.ones((150, 2)), 1.0), "projector"),
        (lambda: jg.LinearGaussian(field, A, 1.0, np.c_[X, X[:, 0]]), "Column 2.*collinear"),
        (lambda: model.log_prob(y[1:]), "y has shape"),
        (lambda: model.log_prob(np.r_[y[:-1], np.inf]), r"y\[149\] is inf"),
        (lambda: jg.LinearGaussian(field, A, 1.0, np.ma.masked_less(X, X.mean())), "masked"),
        (lambda: model.predict(y, A), "has covariates"),
        (lambda: model.predict(y, A, covariates=X, noise=True), "ambiguous"),
    ]:
        with pytest.raises(ValueError, match=cause):
            action()
