"""Fill the holes in a noisy elevation model, and say how sure the filling is.

Run it with `python quickstart.py`. It needs `jaxgmrf[plot]`, downloads nothing, and writes
quickstart.png to the current folder. The terrain is the Jacksboro fault in Tennessee, from
matplotlib's sample data.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from numpyro.distributions import constraints
from scipy import ndimage, stats

import jaxgmrf as jg

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--step", type=int, default=1, help="keep every so many rows and columns")
step = parser.parse_args().step

# Real terrain in metres, seen with 10 m of noise through clouds that hide a quarter of it.
terrain = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][::step, ::step]
random = np.random.default_rng(0)
noisy = terrain + 10 * random.normal(size=terrain.shape)
vapour = ndimage.gaussian_filter(random.normal(size=terrain.shape), 6 / step)
seen = vapour < np.quantile(vapour, 0.75)

grid = jg.Grid(terrain.shape)
A = grid.projector(np.argwhere(seen))
level = noisy[seen].mean()


def build(p: dict) -> jg.LinearGaussian:
    field = jg.matern(grid, range=p["range"], sigma=p["sigma"], mean=level)
    return jg.LinearGaussian(field, A, noise_sd=p["noise_sd"])


fit_key, predict_key = jax.random.split(jax.random.key(0))
guess = {"range": 10.0, "sigma": 100.0, "noise_sd": 30.0}
fit = jg.fit(build, noisy[seen], guess, fit_key, constraints=constraints.positive)
print(fit)

prediction = fit.predict(None, predict_key)  # None: at every node
mean, sd = np.asarray(grid.crop(prediction.mean)), np.asarray(grid.crop(prediction.sd))

z = ((terrain - mean) / sd)[~seen]
crps = sd[~seen] * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
print(f"\nAgainst the true terrain under the clouds ({len(z):,} cells):")
print(f"  RMSE {np.sqrt(np.mean((terrain - mean)[~seen] ** 2)):.1f} m, CRPS {crps.mean():.1f} m")
print(f"  95% intervals cover {np.mean(np.abs(z) < 1.96):.1%}")

figure, axes = plt.subplots(1, 3, figsize=(15, 4.2), layout="constrained")
heights = {"cmap": "terrain", "vmin": terrain.min(), "vmax": terrain.max()}
panels = [
    ("data", np.where(seen, noisy, np.nan), heights),
    ("posterior mean", mean, heights),
    ("posterior sd", sd, {"cmap": "magma", "vmin": 0}),
]
for axis, (title, image, style) in zip(axes, panels, strict=True):
    figure.colorbar(axis.imshow(image, interpolation="none", **style), label="m", shrink=0.8)
    axis.set(title=title, xticks=[], yticks=[], facecolor="0.3")
figure.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")
