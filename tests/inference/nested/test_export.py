"""What `to_arviz` gives, against SciPy's densities at the exported draws."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg

KEY, N = jax.random.key(0), 40
Z = np.linspace(-1, 1, N)
Y = np.random.default_rng(0).normal(size=N)


def exported(posterior, count=40):
    data = posterior.to_arviz(KEY, count)
    draws = {name: x.values.reshape(count, -1) for name, x in data.posterior.data_vars.items()}
    return draws, data.log_likelihood["y"].values.reshape(count, -1)


@functools.cache
def uneven_noise():
    def build(p):
        return jg.LinearGaussian(jg.iid(N, 0.3), None, p["field"] * jnp.exp(p["chain"] * Z))

    priors = {"field": dist.Exponential(1.0), "chain": dist.Normal(0, 1)}
    return jg.infer(build, Y, priors, progress=False)


def test_each_rows_noise_is_the_draws_own_and_no_name_is_lost(tmp_path):
    jg.save(tmp_path / "posterior", uneven_noise())
    assert (tmp_path / "posterior").stat().st_size < 8192 * N * 8 / 2  # no sd for each row and draw
    for posterior in (jg.load(tmp_path / "posterior"), pickle.loads(pickle.dumps(uneven_noise()))):
        draws, found = exported(posterior)
        assert set(draws) == {"field", "params.field", "params.chain"}
        sd = draws["params.field"] * np.exp(draws["params.chain"] * Z)
        assert_allclose(found, stats.norm(draws["field"], sd).logpdf(Y), 1e-8, 1e-8)


def test_an_early_posterior_says_that_its_noise_is_only_near():
    with pytest.warns(UserWarning, match="nearby parameters"):
        exported(dataclasses.replace(uneven_noise(), _likelihoods=None))


def test_another_likelihood_has_its_own_parameters_too():
    y = np.where(np.arange(N) == 3, np.nan, np.exp(Y))

    def build(shape):
        return jg.LatentGaussian(jg.iid(N, 0.3), None, jg.gamma(shape), offset=0.4)

    draws, found = exported(jg.infer(build, y, dist.LogNormal(0, 1), progress=False))
    density = stats.gamma(draws["value"], scale=np.exp(draws["field"] + 0.4) / draws["value"])
    assert_allclose(found, np.delete(density.logpdf(y), 3, axis=1), 1e-9)
