"""Small, skewed posteriors against quadrature, for each way of giving a field."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution
from jaxgmrf.problem.workspace import Workspace
from tests.reference import gaussian_log_density, laplacian, wendland_covariance

N = 12
random = np.random.default_rng(3)
L, POINTS, y = laplacian((3, 4)).toarray(), random.random((N, 2)), random.normal(size=N)
WHITENER = np.eye(N) - 0.7 * np.eye(N, k=-1)
X = np.ones((N, 1))

# Each gives the model and its dense covariance for a in (0, 1) and b > 0.
WAYS = {
    "precision": (
        lambda a, b: jg.GMRF(b * jg.as_operator(L) + a * jg.identity(N)),
        lambda a, b: jnp.linalg.inv(b * L + a * np.eye(N)),
    ),
    "covariance": (
        lambda a, b: jg.LinearGaussian(jg.wendland(POINTS, a, b, max_support=1), None, 0.4),
        lambda a, b: wendland_covariance(POINTS, a, b) + 0.16 * np.eye(N),
    ),
    "whitening": (
        lambda a, b: jg.LinearGaussian(jg.GMRF(jg.gram(WHITENER / b)), None, a, covariates=X),
        lambda a, b: b**2 * np.linalg.inv(WHITENER.T @ WHITENER) + a**2 * np.eye(N),
    ),
}
PRIORS = dist.Beta(2.0, 2.0), dist.LogNormal(0.0, 1.0)


def discrepancies(way, move, draws):
    """How many Monte Carlo errors the first three moments of (a, log b) are from quadrature."""
    build, covariance = WAYS[way]

    def model():
        a, b = (numpyro.sample(name, prior) for name, prior in zip("ab", PRIORS, strict=True))
        numpyro.sample("y", distribution(build(a, b)), obs=y)

    kernel = DeterminantFree(model, move=move)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    samples = np.column_stack([mcmc.get_samples()["a"], np.log(mcmc.get_samples()["b"])])

    nodes = np.stack(np.meshgrid(np.arange(0.005, 1, 0.01), np.linspace(-6, 4, 200)), -1).reshape(
        -1, 2
    )

    def log_density(node):
        S = covariance(node[0], jnp.exp(node[1]))
        likelihood = gaussian_log_density(y, S, X if way == "whitening" else None)
        return likelihood + PRIORS[0].log_prob(node[0]) - node[1] ** 2 / 2

    weights = jax.nn.softmax(jax.jit(jax.vmap(log_density))(nodes))
    centre = weights @ nodes
    ours, exact = (np.hstack([(x - centre) ** k for k in (1, 2, 3)]) for x in (samples, nodes))
    errors = ours.std(axis=0) / np.sqrt(effective_sample_size(np.asarray(ours)[None]))
    assert errors[:2].max() < 0.05 * np.sqrt(weights @ exact[:, 2:4]).max()
    return np.abs(ours.mean(axis=0) - weights @ exact) / errors


@pytest.mark.parametrize(
    ("way", "move", "draws"),
    [
        ("precision", "hmc", 6000),
        pytest.param("covariance", "hmc", 6000, marks=pytest.mark.slow),
        pytest.param("whitening", "hmc", 6000, marks=pytest.mark.slow),
        pytest.param("precision", "nuts", 6000, marks=pytest.mark.slow),
        pytest.param("precision", "random_walk", 40_000, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_chain_matches_quadrature(way, move, draws):
    assert discrepancies(way, move, draws).max() < 4


@pytest.mark.slow
def test_an_auxiliary_draw_with_the_wrong_covariance_would_be_caught(monkeypatch):
    right = Workspace.draw_weights
    monkeypatch.setattr(Workspace, "draw_weights", lambda *arguments: 1.1 * right(*arguments))
    assert discrepancies("precision", "hmc", 6000).max() > 6
