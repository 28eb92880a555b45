"""The first experiment of Ellam et al. (2017): y has precision Q / γ + γI, for a random sparse Q.

A Cholesky factor of such a matrix fills in, and the paper could not compute one at 100,000 rows.
Try `python random_precision.py --size 1000000`.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.sparse as sp
from numpyro.infer import MCMC

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=100_000)
parser.add_argument("--samples", type=int, default=500)
options = parser.parse_args()
n = options.size

random = np.random.default_rng(0)
pairs = sp.coo_array((random.normal(0, 0.5, n), random.integers(n, size=(2, n))), shape=(n, n))
Q = jg.as_operator(pairs + pairs.T + n * sp.identity(n))


def field(ln_gamma: float) -> jg.GMRF:
    return jg.GMRF(jnp.exp(-ln_gamma) * Q + jnp.exp(ln_gamma) * jg.identity(n))


def model(y: jax.Array) -> None:
    ln_gamma = numpyro.sample("ln_gamma", dist.ImproperUniform(dist.constraints.real, (), ()))
    numpyro.sample("y", distribution(field(ln_gamma)), obs=y)


data_key, chain_key = jax.random.split(jax.random.key(0))
mcmc = MCMC(DeterminantFree(model), num_warmup=100, num_samples=options.samples)
mcmc.run(chain_key, field(-3.0).sample(data_key))
mcmc.print_summary()
samples = mcmc.get_samples()["ln_gamma"]
print(f"ln γ is {samples.mean():.4f} ± {samples.std():.4f}; the truth is -3")
