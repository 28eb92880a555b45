"""Running chains, and comparing them with exact posteriors."""

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

from jaxgmrf.numpyro import DeterminantFree

KEY = jax.random.key(0)


def chain(model, draws=1000, warmup=200, kernel=None, **options):
    options = {"num_warmup": warmup, "num_samples": draws, "progress_bar": False, **options}
    return MCMC(DeterminantFree(model, **(kernel or {})), **options)


def run(model, *args, **options):
    mcmc = chain(model, **options)
    mcmc.run(KEY, *args)
    return mcmc


def runner(model, draws, warmup):
    """A function from a seed and arguments to unconstrained draws, which compiles only once."""
    kernel = DeterminantFree(model)

    @jax.jit
    def iterate(state, args):
        def step(state, _):
            state = kernel.sample(state, args, {})
            return state, state.z

        return jax.lax.scan(step, state, length=warmup + draws)[1]

    def sample(seed, *args):
        found = iterate(kernel.init(jax.random.key(seed), warmup, None, args), args)
        assert not found.news.any(), "The chain would have warned."
        return {name: np.asarray(values)[warmup:] for name, values in found.items()}

    return sample


def assert_follows(samples, mean, sd):
    """Both moments, within four Monte Carlo errors that are themselves small."""
    white = (np.atleast_2d(samples) - mean) / sd
    for values in (white, white**2 - 1):
        error = values.std() / np.sqrt(effective_sample_size(np.asarray(values)))
        assert abs(values.mean()) < 4 * error < 0.5


def moments(log_density, values):
    """The mean and sd of values on an even grid of nodes."""
    weights = np.exp(log_density - np.max(log_density))
    values = np.broadcast_to(values, weights.shape)
    mean = np.average(values, weights=weights)
    return mean, np.average((values - mean) ** 2, weights=weights) ** 0.5
