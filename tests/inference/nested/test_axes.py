"""`infer` with over 30 parameters, beside posteriors that quadrature gives."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxgmrf as jg


def groups_of(count, rows):
    random = np.random.default_rng(0)
    return random.normal(1, np.exp(random.normal(0, 0.5, count))[:, None], (count, rows))


def exact(y):
    """Each group has an sd of its own, and all share a mean: log p(y), and the marginal moments."""
    sds, means = np.geomspace(0.03, 30, 400), np.linspace(0.6, 1.4, 81)
    logs = stats.norm.logpdf(y[..., None, None], means[:, None], sds).sum(axis=1)
    logs += stats.norm.logpdf(np.log(sds)) + np.log(np.log(sds[1] / sds[0]))
    joint = special.logsumexp(logs, axis=2).sum(axis=0) + stats.norm.logpdf(means, 0, 3)
    chances = np.einsum("m,gms->gs", weights := special.softmax(joint), special.softmax(logs, 2))
    moments = [
        (p @ x, np.sqrt(p @ x**2 - (p @ x) ** 2)) for p, x in ((chances, sds), (weights, means))
    ]
    return special.logsumexp(joint) + np.log(0.01), *moments


@pytest.mark.parametrize("count", [32, pytest.param(100, marks=pytest.mark.slow)])
def test_many_skewed_parameters_match_quadrature(count):
    y = groups_of(count, 8)

    def build(sds):
        A, prior = jg.indicators(np.zeros(y.size, int)), dist.Normal(0, 3)
        return jg.LinearGaussian(
            jg.iid(1, 1e-6), A, jnp.repeat(sds, 8), np.ones(y.size), coefficient_prior=prior
        )

    found = jg.infer(build, y.ravel(), dist.LogNormal(np.zeros(count), 1), jax.random.key(0))
    evidence, (mean, sd), (level, level_sd) = exact(y)
    assert found.reliable and "With over 30 parameters" in found.message
    assert np.max(abs(found.params - mean) / sd) < 0.1
    np.testing.assert_allclose(found.sd, sd, 0.12)
    assert abs(found.coefficients[0] - level) < 0.15 * level_sd
    assert found.coefficient_sd[0] == pytest.approx(level_sd, 0.1)
    assert found.log_evidence == pytest.approx(evidence, abs=0.5)


@pytest.mark.slow
def test_a_funnel_of_parameters_is_flagged():
    y = np.random.default_rng(0).normal(0, 1.1, 35)
    priors = {"z": dist.Normal(np.zeros(35), 1), "log_sd": dist.Normal(0, 1.5)}
    with pytest.warns(RuntimeWarning, match="approximation may be poor"):
        jg.infer(lambda p: jg.iid(35, mean=jnp.exp(p["log_sd"]) * p["z"]), y, priors)
