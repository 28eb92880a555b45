"""The third experiment of Ellam et al. (2017): a field given by its whitening operator.

The Dirichlet Laplacian over γ turns the field into white noise. It is seen with noise of
precision τ at scattered points. The script writes whitening.png to the current folder.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution, predict

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=120)
parser.add_argument("--samples", type=int, default=500)
options = parser.parse_args()

grid = jg.Grid((options.side, options.side), spacing=1 / (options.side - 1))
L = jg.stencil({(0, 0): 4, (1, 0): -1, (-1, 0): -1, (0, 1): -1, (0, -1): -1}, grid.shape)
random = np.random.default_rng(0)
A = grid.projector(random.random((grid.size, 2)))


def build(p: dict) -> jg.LinearGaussian:
    field = jg.GMRF(jg.gram(L / jnp.exp(p["ln_gamma"])))
    return jg.LinearGaussian(field, A, noise_sd=jnp.exp(-p["ln_tau"] / 2))


def model(y: jax.Array) -> None:
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    p = {name: numpyro.sample(name, flat) for name in ("ln_gamma", "ln_tau")}
    numpyro.sample("y", distribution(build(p)), obs=y)


truth = {"ln_gamma": -1.0, "ln_tau": -2.0}
field_key, chain_key, predict_key = jax.random.split(jax.random.key(0), 3)
x = build(truth).field.sample(field_key)
y = A @ x + build(truth).noise_sd * random.normal(size=grid.size)

mcmc = MCMC(DeterminantFree(model), num_warmup=100, num_samples=options.samples)
mcmc.run(chain_key, y)
mcmc.print_summary()
prediction = predict(build, mcmc.get_samples(), y, None, predict_key)
covered = np.mean(np.abs(x - prediction.mean) < 1.96 * prediction.sd)
print(f"The truth is {truth}, and 95% intervals cover {covered:.1%} of the true field.")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
panels = {"true field": x, "posterior mean": prediction.mean, "posterior sd": prediction.sd}
for axis, (title, values) in zip(axes, panels.items(), strict=True):
    figure.colorbar(axis.imshow(grid.crop(values).T, origin="lower", extent=(0, 1, 0, 1)))
    axis.set_title(title)
figure.savefig("whitening.png", dpi=110)
print("Saved whitening.png")
