"""Each kind of model against dense algebra, just large enough for the iterative path."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.linalg

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution
from jaxgmrf.operators.structured import plain
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("matrix_free")

KEY = jax.random.key(0)
GRID = jg.Grid((36, 30))
COARSE = jg.Grid((7, 6), 6.0)
MESH = jg.Mesh.sphere(11, 10.0)
SEEN = np.argwhere(ref.clouds(GRID.shape).reshape(GRID.shape))[::2]
GROUPS = np.random.default_rng(0).integers(9, size=len(SEEN))
PLACES = np.random.default_rng(0).uniform([-180, -50], [90, 80], (400, 2))


class Case(NamedTuple):
    """Parameters are near zero. The last is the logarithm of the noise, relative to 0.1."""

    count: int
    field: Callable
    covariance: Callable
    A: Callable
    method: str


def waves(points):
    return np.sin(points[:, 0] / 7), np.cos(points[:, 1] / 5)


def sheared(a, b):
    """`ellipse`, written independently."""
    a, b = np.broadcast_arrays(a, b)
    return scipy.linalg.expm(np.moveaxis(np.array([[a, b], [b, -a]]), (0, 1), (-2, -1)))


def local_parameters(p, exp):
    u, v = waves(GRID.points)
    return 6 * exp(p[0] * v + 0.3 * u), exp(p[1] * u + 0.2 * v), (0.3 * u, p[2] + 0.2 * v)


def local_field(p):
    range_, sigma, axes = local_parameters(p, jnp.exp)
    return jg.matern(GRID, range_, sigma, anisotropy=jg.ellipse(*axes))


def local_covariance(p):
    range_, sigma, axes = local_parameters(p, np.exp)
    return ref.general_matern_covariance(GRID, range_, sigma, 2, sheared(*axes))


def ar1(size, rho):
    return scipy.linalg.toeplitz(rho ** np.arange(size))


def some_of_eight_times(space):
    random = np.random.default_rng(0)
    step, node = np.divmod(random.choice(8 * space.size, 600, replace=False), space.size)
    return jg.row_kron(jg.indicators(step, 8), jg.indicators(node, space.size))


def diffusing(space):
    times = np.array([0, 1, 2, 2.5, 4, 5, 7, 8])
    return Case(
        3,
        lambda p: jg.diffusion(times, space, 5 * jnp.exp(p[0]), 8 * jnp.exp(p[1]), 1.0),
        lambda p: np.linalg.inv(
            ref.diffusion_precision(times, space, 5 * np.exp(p[0]), 8 * np.exp(p[1]), 1.0)
        ),
        lambda: some_of_eight_times(space),
        "cg+separable",
    )


def coastal(domain, land, design, method):
    unit = functools.cache(
        lambda log: np.linalg.inv(ref.barrier_precision(domain, 6 * np.exp(log), 1.0, land))
    )
    return Case(
        3,
        lambda p: jg.matern(domain, 6 * jnp.exp(p[0]), jnp.exp(p[1]), barrier=land),
        lambda p: np.exp(2 * p[1]) * unit(float(p[0])),
        design,
        method,
    )


def space_time(space):
    return Case(
        3,
        lambda p: jg.separable(jg.ar1(8, 0.8 + p[0] / 9), jg.matern(space, 5 * jnp.exp(p[1]), 1)),
        lambda p: np.kron(
            ar1(8, 0.8 + p[0] / 9), ref.general_matern_covariance(space, 5 * np.exp(p[1]), 1)
        ),
        lambda: some_of_eight_times(space),
        "cg+separable",
    )


CASES = {
    "sum": Case(
        4,
        lambda p: {
            "groups": jg.iid(9, jnp.exp(p[0])),
            "fine": jg.matern(GRID, 4 * jnp.exp(p[1]), 1.0),
            "coarse": jg.matern(COARSE, 20.0, 2 * jnp.exp(p[2])),
        },
        lambda p: scipy.linalg.block_diag(
            np.exp(2 * p[0]) * np.eye(9),
            ref.general_matern_covariance(GRID, 4 * np.exp(p[1]), 1.0),
            ref.general_matern_covariance(COARSE, 20.0, 2 * np.exp(p[2])),
        ),
        lambda: {
            "fine": GRID.projector(SEEN),
            "coarse": COARSE.projector(SEEN),
            "groups": jg.indicators(GROUPS),
        },
        "cg+block",
    ),
    "varying": Case(4, local_field, local_covariance, lambda: GRID.projector(SEEN), "cg+multigrid"),
    "fractional": Case(
        3,
        lambda p: jg.matern(GRID, 8 * jnp.exp(p[0]), 1.0, alpha=1.6 + p[1]),
        lambda p: ref.general_matern_covariance(GRID, 8 * np.exp(p[0]), 1.0, 1.6 + p[1]),
        lambda: GRID.projector(SEEN),
        "cg+multigrid",
    ),
    "space-time": space_time(jg.Grid((13, 11))),
    "fractional sphere": Case(
        3,
        lambda p: jg.matern(
            MESH, 6.0, 1.0, alpha=1.6 + p[0], anisotropy=jnp.array([1, 1, jnp.exp(p[1] - 1)])
        ),
        lambda p: ref.general_matern_covariance(
            MESH, 6.0, 1.0, 1.6 + p[0], np.diag([1, 1, np.exp(p[1] - 1)])
        ),
        lambda: MESH.projector(PLACES),
        "cg+amg",
    ),
    "space-time sphere": space_time(jg.Mesh.sphere(4, 5.0)),
    "diffusion": diffusing(jg.Grid((13, 11))),
    "diffusion sphere": diffusing(jg.Mesh.sphere(4, 5.0)),
    "barrier": coastal(
        GRID, ~ref.clouds(GRID.shape, 1), lambda: GRID.projector(SEEN), "cg+multigrid"
    ),
    "barrier sphere": coastal(
        MESH,
        np.sin(MESH.vertices[MESH.cells[:, 0], 0]) > 0.8,
        lambda: MESH.projector(PLACES),
        "cg+amg",
    ),
}


class Problem:
    def __init__(self, name):
        self.case, self.A = CASES[name], CASES[name].A()
        self.truth = np.zeros(self.case.count)
        parts = ["groups", "fine", "coarse"] if name == "sum" else None
        self.matrix = np.hstack(
            [ref.dense(self.A[k]) for k in parts] if parts else [ref.dense(self.A)]
        )
        self.X = np.ones((len(self.matrix), 1))
        white = np.random.default_rng(1).normal(size=len(self.X))
        self.y = 3 + np.linalg.cholesky(self.covariance(self.truth)) @ white

    def build(self, p):
        return jg.LinearGaussian(self.case.field(p), self.A, 0.1 * jnp.exp(p[-1]), self.X)

    def covariance(self, p):
        signal = self.matrix @ self.case.covariance(p) @ self.matrix.T
        return signal + 0.01 * np.exp(2 * p[-1]) * np.eye(len(signal))

    def score(self, p):
        """The exact restricted score, and Fisher's information."""
        S, steps = self.covariance(p), 1e-6 * np.eye(len(p))
        W = np.linalg.inv(S)
        W -= W @ self.X @ np.linalg.solve(self.X.T @ W @ self.X, self.X.T @ W)
        slopes = np.array([W @ (self.covariance(p + step) - S) / 1e-6 for step in steps])
        score = (self.y @ slopes @ W @ self.y - np.trace(slopes, 0, 1, 2)) / 2
        return score, np.einsum("aij,bji->ab", slopes, slopes, optimize=True) / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_its_gradient_and_predictions(name):
    problem = Problem(name)
    p, y, X = problem.truth, problem.y, problem.X
    probes = 32 if name == "fractional sphere" else 128  # its products are the dearest by far
    model, S, C = problem.build(p), problem.covariance(p), problem.case.covariance(p)

    def likelihood(p):
        found = problem.build(p).log_likelihood(y, KEY, probes=probes)
        return found.value, found

    gradient, found = jax.grad(likelihood, has_aux=True)(p)
    score, information = problem.score(p)
    ref.assert_within_error(found, ref.gaussian_log_density(y, S, X))
    np.testing.assert_array_less(
        abs(gradient - score), 4 * (information.diagonal() / probes) ** 0.5
    )

    nodes = slice(-COARSE.size, None) if name == "sum" else slice(None)
    zeros = np.zeros((len(C[nodes]), 1))
    A_new, X_new = ({"coarse": None}, None) if name == "sum" else (None, zeros)
    found = model.predict(y, A_new, KEY, covariates=X_new, probes=probes)
    mean, sd = ref.kriging(S, C[nodes] @ problem.matrix.T, C.diagonal()[nodes], y, X, zeros)
    np.testing.assert_allclose(found.mean, mean, atol=1e-4)
    ref.assert_errors_hold(found.sd, found.sd_stderr, sd)
    assert ref.relative_error(found.sd, sd) < 0.08 * (128 / probes) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_fit_finds_the_exact_optimum(name):
    problem = Problem(name)
    fit = jg.fit(
        problem.build,
        problem.y,
        problem.truth + 0.2,
        KEY,
        progress=False,
        log_prior=lambda p: -p @ p,
    )
    score, information = problem.score(np.asarray(fit.params))
    score, information = score - 2 * fit.params, information + 2 * np.eye(len(score))
    assert fit.converged and score @ np.linalg.solve(information, score) < 0.5
    assert fit.history.iterations.max() < 60

    def solved(field):
        precision = jg.LinearGaussian(field, problem.A, 0.01).condition(problem.y).precision
        return jg.solve(precision, np.ones(precision.shape[0]), rtol=1e-6)

    found, most = solved(problem.case.field(fit.params)), 100
    if name == "fractional sphere":
        # Data this precise slow a mesh's multigrid at any alpha. A blend of whole powers stands in
        # for the real one, and may cost the root of their condition number over its own.
        Q = problem.case.field(fit.params).precision
        exact = np.linalg.inv(problem.case.covariance(np.asarray(fit.params)))
        low, high = scipy.linalg.eigvalsh(exact, ref.dense(plain(Q)))[[0, -1]]
        most = min((high / low) ** 0.5 * solved(jg.GMRF(plain(Q))).iterations, 150)
    if name == "barrier sphere":  # for the same reason, it is held to the field without its barrier
        most = 2 * solved(jg.matern(MESH, 6.0, 1.0)).iterations
    assert found.method == problem.case.method and found.iterations < most


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sum", "fractional", "space-time", "diffusion"])
def test_the_determinant_free_chain_finds_the_exact_posterior(name):
    problem = Problem(name)
    direction = np.eye(problem.case.count)[1]

    def model():
        t = numpyro.sample("t", dist.Uniform(-0.5, 0.5))
        numpyro.sample("y", distribution(problem.build(t * direction)), obs=problem.y)

    mcmc = numpyro.infer.MCMC(
        DeterminantFree(model), num_warmup=60, num_samples=300, progress_bar=False
    )
    mcmc.run(KEY)
    draws = np.asarray(mcmc.get_samples()["t"])
    nodes = np.clip(draws.mean() + draws.std() * np.linspace(-4, 4, 13), -0.5, 0.5)
    S = (problem.covariance(t * direction) for t in nodes)
    logs = np.array([ref.gaussian_log_density(problem.y, each, problem.X) for each in S])
    weights = np.exp(logs - logs.max()) * np.gradient(nodes)
    mean = np.average(nodes, weights=weights)
    sd = np.average((nodes - mean) ** 2, weights=weights) ** 0.5
    assert abs(draws.mean() - mean) < 0.3 * sd and 0.8 < draws.std() / sd < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diffusion sphere", "barrier"])
@pytest.mark.parametrize("method", ["cholesky", "iterative"])
def test_infer_finds_the_exact_posterior(name, method):
    problem = Problem(name)
    direction = np.eye(problem.case.count)[1]

    def build(t):
        return dataclasses.replace(problem.build(t * direction), method=method)

    posterior = jg.infer(build, problem.y, dist.Normal(0, 0.3), KEY, progress=False)
    nodes = float(posterior.params) + float(posterior.sd) * np.linspace(-4, 4, 11)
    S = (problem.covariance(t * direction) for t in nodes)
    logs = np.array([ref.gaussian_log_density(problem.y, each, problem.X) for each in S])
    weights = np.exp(logs - logs.max() - nodes**2 / 0.18)
    mean = np.average(nodes, weights=weights)
    sd = np.average((nodes - mean) ** 2, weights=weights) ** 0.5
    assert abs(posterior.params - mean) < (0.03 if method == "cholesky" else 0.4) * sd
    assert float(posterior.sd) == pytest.approx(sd, rel=0.1)


@pytest.mark.slow
def test_further_fields_add_few_iterations():
    pixels = jg.Grid((60, 60))
    grids = [pixels, *(jg.Grid.around(pixels.points, step, padding=2) for step in (3, 9))]
    y, counts = np.where(ref.clouds(pixels.shape), 0.0, np.nan), []
    for count in (2, 3):
        fields = [
            jg.matern(grid, r, 1.0) for grid, r in zip(grids[:count], (4, 16, 50), strict=False)
        ]
        designs = [None, *(grid.projector(pixels.points) for grid in grids[1:count])]
        P = jg.LinearGaussian(fields, designs, 0.1).condition(y).precision
        counts.append(jg.solve(P, np.random.default_rng(0).normal(size=P.shape[0])).iterations)
    assert counts[1] < 1.5 * counts[0]
