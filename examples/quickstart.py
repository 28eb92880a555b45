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
from scipy import ndimage

import jaxgmrf as jg
from jaxgmrf import plot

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

grid = jg.Grid(terrain.shape, padding=26 // step)  # half a range keeps the boundary away
y = np.where(seen, noisy, np.nan)
level = np.nanmean(y)


def build(p: dict) -> jg.LinearGaussian:
    field = jg.matern(grid, range=p["range"], sigma=p["sigma"], mean=level)
    return jg.LinearGaussian(field, None, noise_sd=p["noise_sd"])  # None: a datum for each pixel


fit_key, predict_key = jax.random.split(jax.random.key(0))
guess = {"range": 10.0, "sigma": 100.0, "noise_sd": 30.0}
fit = jg.fit(build, y, guess, fit_key, constraints=constraints.positive)
print(fit)

prediction = fit.predict(None, predict_key)  # None: at every node
hidden = np.where(seen, np.nan, terrain)
print(f"\nAgainst the true terrain under the clouds ({(~seen).sum():,} cells), in metres:")
print(jg.scores(hidden, grid.crop(prediction.mean), grid.crop(prediction.sd)))

figure, axes = plt.subplots(1, 3, figsize=(15, 4.2), layout="constrained")
heights = {"cmap": "terrain", "vmin": terrain.min(), "vmax": terrain.max()}
plot.field(grid, fit.y, ax=axes[0], title="data", **heights).set(facecolor="0.3")
plot.field(grid, prediction.mean, ax=axes[1], title="posterior mean", **heights)
plot.field(grid, prediction.sd, ax=axes[2], title="posterior sd", cmap="magma", vmin=0)
figure.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")
