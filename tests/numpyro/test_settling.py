"""The warning that a chain has not settled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxgmrf as jg
from jaxgmrf.numpyro import distribution
from tests.numpyro.chains import KEY, chain

GRID = jg.Grid(200)
Y = np.asarray(jg.matern(GRID, 8.0, 1.0).sample(KEY))


def model():
    length, sigma = (numpyro.sample(name, dist.LogNormal(1, 1)) for name in ("range", "sigma"))
    numpyro.sample("bystander", dist.Normal())
    numpyro.sample("y", distribution(jg.matern(GRID, length, sigma)), obs=Y)


@functools.cache
def compiled():
    """One chain serves every test, so that it compiles once."""
    return chain(model, 100, 100, progress_bar=True)


def resume(state):
    mcmc = compiled()
    mcmc.post_warmup_state = state
    mcmc.run(state.rng_key)
    jax.block_until_ready(mcmc.last_state)
    jax.effects_barrier()
    return mcmc.last_state


def start(warmup, seed=0, params=None):
    return compiled().sampler.init(jax.random.key(seed), warmup, params)


@pytest.mark.slow
def test_a_warm_up_that_ends_before_the_bulk(bar):
    far = {"range": jnp.array(2.0), "sigma": jnp.array(25.0), "bystander": jnp.array(0.0)}
    with pytest.warns(RuntimeWarning, match="not settled.*far from the bulk.*Raise num_warmup"):
        resume(start(5, params=far))


@pytest.mark.parametrize(
    ("factor", "shift", "sign"),
    [(30.0, 0.0, "hardly ever accepts"), (0.002, 0.0, "far too short"), (0.01, 300.0, "drifting")],
)
@pytest.mark.slow
def test_a_chain_whose_tuning_is_wrong_warns_once(bar, factor, shift, sign):
    state = resume(start(100))
    state.z["bystander"] += shift
    # The first row is the bystander's, whose values no solve depends on.
    tuning = state.adapt_state._replace(scale=state.adapt_state.scale.at[0].multiply(factor))
    with pytest.warns(RuntimeWarning, match=f"not settled.*{sign}") as caught:
        resume(state._replace(adapt_state=tuning))
    assert len(caught) == 1


@pytest.mark.slow
def test_short_healthy_chains_are_quiet(bar, recwarn):
    for seed, warmup in enumerate((20, 20, 50, 100)):
        state = resume(start(warmup, seed))
        assert resume(state).i == 200
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]
