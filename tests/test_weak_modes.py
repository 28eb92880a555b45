"""A few eigenvalues far below the rest hold most of the variance, and a short solve can miss them.

On the iterative route every answer is within its stated error of dense algebra, or fails loudly.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

import jaxgmrf as jg
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.numpyro import DeterminantFree, auxiliary, distribution
from jaxgmrf.numpyro.sites import Site
from jaxgmrf.problem.binding import unbound
from jaxgmrf.routes.iterative import Iterative
from jaxgmrf.routes.request import Question
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("matrix_free")

KEY = jax.random.key(0)
SIZE = 1024
#: Each of the three patterns compiles on its own, so two are left to the slow tests.
SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed % 3 > 0)) for seed in range(12)]


def expander(size):
    nodes = np.arange(size)
    ends = [(a * nodes + b) % size for a, b in ((1, 1), (17, 1), (101, 5))]
    return np.column_stack([np.tile(nodes, 3), np.concatenate(ends)])


@functools.cache
def edges_of(kind):
    """Three patterns serve all the seeds, since each compiles. Their weights are drawn anew."""
    if kind == "lattice":
        return np.column_stack(sp.triu(ref.laplacian((32, 32)), 1).nonzero())
    if kind == "map":
        return jg.Graph.from_edges(ref.map_edges(SIZE)).edges
    pairs = np.random.default_rng(0).integers(SIZE, size=(4 * SIZE, 2))
    return jg.Graph.from_edges(np.vstack([expander(SIZE)[:SIZE], pairs])).edges


class Problem:
    """Q = BᵀB + shift I, for a signed graph that falls into one to four weakly linked parts.

    Each part has a mode that is neither smooth nor constant, 1e3 to 1e8 times below the rest.
    Every fourth seed has none.
    """

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        edges = edges_of(("random", "map", "lattice")[seed % 3])
        self.shift = 0.1 if seed % 4 == 3 else 10.0 ** -(3 + (2 * seed + seed // 3) % 6)
        part = np.arange(SIZE) * random.integers(1, 5) // SIZE
        if seed % 3 == 1:
            part = (np.random.default_rng(0).random((SIZE, 2))[:, 0] * (part.max() + 1)).astype(int)
        within = part[edges[:, 0]] == part[edges[:, 1]]
        weights = random.uniform(0.5, 2, len(edges)) * np.where(within, 1, self.shift / 10)
        signs = random.choice([-1, 1], SIZE) if seed % 2 == 0 else np.ones(SIZE)
        values = np.sqrt(weights)[:, None] * signs[edges] * [1, -1]
        rows = np.repeat(np.arange(len(edges)), 2)
        B = sp.csr_array((values.ravel(), (rows, edges.ravel())))
        self.root, self.structure = jg.as_operator(B), (B.T @ B).toarray()
        self.values, self.vectors = np.linalg.eigh(self.structure)
        self.values += self.shift
        self.matrix = self.structure + self.shift * np.eye(SIZE)
        self.covariance = self.vectors / self.values @ self.vectors.T
        self.draws = self.vectors @ (random.normal(size=(SIZE, 4)) / self.values[:, None] ** 0.5)

    def precision(self, logs=(0.0, 0.0)):
        return precision(self.root, self.shift, jnp.asarray(logs))

    def length(self, errors):
        """In standard deviations."""
        return np.sqrt(np.sum(errors * (self.matrix @ errors), axis=0))


def precision(root, shift, logs):
    return jnp.exp(logs[0]) * jg.gram(root) + shift * jnp.exp(logs[1]) * jg.identity(SIZE)


@pytest.fixture(scope="module", params=SEEDS)
def problem(request):
    return Problem(request.param)


def test_solves(problem):
    b, solver = problem.matrix @ problem.draws, Iterative(problem.precision()).ready(Question.SOLVE)
    for error in (1.0, 0.03, 1e-4):
        # A warm start that is right but for the weakest mode has hardly any residual.
        weakest = problem.vectors[:, :1] / problem.values[0] ** 0.5
        for start in (0 * b, problem.draws + 3 * weakest):
            found = solver.solve(jnp.asarray(b), statistical_tolerance(error, SIZE), start)
            assert not found.status.any()
            assert problem.length(found.x - problem.draws).max() <= error


def test_draws(problem):
    found = jg.draw(problem.precision(), KEY, 12, atol=0.03, method="iterative")
    root = problem.precision()._root()
    exact = problem.covariance @ (root @ jax.random.normal(KEY, (root.shape[1], 12)))
    assert problem.length(found.value - exact).max() <= found.error == 0.03


def test_variances(problem):
    found = jg.inverse_diagonal(problem.precision(), KEY, method="iterative")
    misses = (found.value - problem.covariance.diagonal()) / found.stderr
    # Nodes that share a weak mode share their error too.
    assert np.abs(misses).max() < 6 and np.sqrt(np.mean(misses**2)) < 3


@jax.jit
def probed_gradient(root, shift, y, key):
    def log_prob(logs):
        return jg.LinearGaussian(jg.GMRF(precision(root, shift, logs)), None, 3.0).log_prob(y, key)

    return jax.grad(log_prob)(jnp.zeros(2))


@pytest.mark.slow
def test_gradients(problem):
    y = problem.draws[:, 0] + 3 * np.random.default_rng(0).normal(size=SIZE)
    total, squares = 1 / problem.values + 9, (problem.vectors.T @ y) ** 2
    slopes = -np.array([problem.values - problem.shift, 0 * total + problem.shift])
    slopes = slopes / problem.values**2 / total
    score, information = slopes @ (squares / total - 1) / 2, np.sum(slopes**2, axis=1) / 2
    keys = jax.random.split(KEY, 4)
    found = np.mean([probed_gradient(problem.root, problem.shift, y, key) for key in keys], 0)
    # Each simulated data set has the score's own variance at most.
    np.testing.assert_array_less(np.abs(found - score), 4 * np.sqrt(information / (4 * 32)))


@jax.jit
def energies(root, shift, x, steps):
    """z, and the chain's energy with it after each step from where it was drawn."""

    def site_at(logs):
        return Site(unbound(jg.GMRF(precision(root, shift, logs))).observed(), x[None])

    site = site_at(jnp.zeros(2))
    anchor = auxiliary.blank_anchor(site)
    anchor = auxiliary.renew_anchor(anchor, site, anchor.solutions, 1.0)
    drawn, anchor, status = auxiliary.draw_auxiliary(site, anchor, KEY)

    def energy(logs):
        return auxiliary.site_energy(site_at(logs), anchor, drawn, anchor.solutions, False)[:2]

    return drawn.weights[:, 0], status, jax.lax.map(energy, steps)


def test_determinant_free_energies(problem):
    x, steps = problem.draws[:, 0], np.array([[0, 0], [0.05, -0.9], [-0.05, 2], [0, -2]])
    z, status, (found, statuses) = energies(problem.root, problem.shift, x, steps)
    assert status == 0 and not statuses.any()
    spectra = np.exp(steps) @ [problem.values - problem.shift, np.full(SIZE, problem.shift)]
    exact = spectra @ (problem.vectors.T @ x) ** 2 + 1 / spectra @ (problem.vectors.T @ z) ** 2
    assert_allclose(found, exact / 2, rtol=0, atol=auxiliary._ERROR**2 / 2)
    # z has the covariance Q, so a solve that missed the weakest mode would leave it out.
    assert (problem.vectors[:, 0] @ z) ** 2 / problem.values[0] > 1e-4


@pytest.mark.parametrize("shift", [1e-3, 1e-5, 1e-8])
@pytest.mark.slow
def test_single_precision_is_right_or_says_that_it_is_not(shift):
    problem = Problem(0)
    root = jax.tree.map(lambda x: x.astype("float32") if x.dtype == float else x, problem.root)
    Q = jg.gram(root) + np.float32(shift) * jg.identity(SIZE)
    found = jg.inverse_diagonal(Q, KEY, method="iterative", strict=False)
    exact = problem.vectors**2 @ (1 / (problem.values - problem.shift + shift))
    assert found.converged or (shift < 1e-3 and "float64" in found.message)
    assert not found.converged or np.abs((found.value - exact) / found.stderr).max() < 6


@pytest.mark.slow
def test_the_variances_of_a_car_that_is_nearly_intrinsic():
    Q = jg.car(jg.Graph.from_edges(expander(1201)), 0.99999).precision
    found = jg.inverse_diagonal(Q, KEY)
    assert abs(found.value.mean() - 14.117) < 3 * found.stderr.mean() < 0.3


@pytest.mark.slow
def test_the_chain_finds_how_nearly_intrinsic_a_car_is():
    graph = jg.Graph.from_edges(expander(1201))
    W, degrees = graph.adjacency.toarray(), graph.adjacency.sum(axis=1)
    values, vectors = scipy.linalg.eigh(W, np.diag(degrees))
    waves = np.random.default_rng(0).normal(size=1201) / np.sqrt(1 - (1 - np.exp(-12)) * values)

    def model():
        rho = 1 - jnp.exp(numpyro.sample("gap", dist.Uniform(-16, -1)))
        numpyro.sample("x", distribution(jg.car(graph, rho)), obs=vectors @ waves)

    mcmc = MCMC(DeterminantFree(model), num_warmup=150, num_samples=600, progress_bar=False)
    mcmc.run(KEY)
    nodes, draws = np.linspace(-16, -1, 1501), np.asarray(mcmc.get_samples()["gap"])
    spectra = 1 - (1 - np.exp(nodes[:, None])) * values
    weights = jax.nn.softmax(np.sum(np.log(spectra) - spectra * waves**2, axis=1) / 2)
    error = draws.std() / effective_sample_size(draws[None]) ** 0.5
    assert abs(draws.mean() - weights @ nodes) < 4 * error < 0.5
