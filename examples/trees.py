"""A log-Gaussian Cox process for 3,604 trees of Beilschmiedia pendula on Barro Colorado Island.

Run it with `python trees.py bei.csv covariates.csv.gz`. The first file has the columns x and y, in
a plot of 1000 m by 500 m; the second has x, y, elev and grad on a grid. The data, by Hubbell,
Foster and Condit, are `bei` in the R package spatstat.data. The script writes trees.png to the
current folder.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from numpyro.distributions import constraints
from scipy.interpolate import griddata

import jaxgmrf as jg

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("trees")
parser.add_argument("covariates")
parser.add_argument("--rows", type=int, default=128, help="cells along the short side")
options = parser.parse_args()
trees = np.loadtxt(options.trees, delimiter=",", skiprows=1)
terrain = np.loadtxt(options.covariates, delimiter=",", skiprows=1)

grid = jg.Grid.tiling((0, 0), (1000, 500), (2 * options.rows, options.rows))
counts, exposure = grid.bin(trees)
X = griddata(terrain[:, :2], terrain[:, 2:], grid.points)
X = np.column_stack([np.ones(grid.size), (X - X.mean(axis=0)) / X.std(axis=0)])


def build(p: dict) -> jg.LatentGaussian:
    field = jg.matern(grid, range=p["range"], sigma=p["sigma"])
    return jg.LatentGaussian(field, None, jg.poisson(exposure), covariates=X)


fit_key, chain_key = jax.random.split(jax.random.key(0))
fit = jg.fit(
    build, counts, {"range": 100.0, "sigma": 1.0}, fit_key, constraints=constraints.positive
)
print(fit)

# The Laplace approximation gave the parameters. Given those, the chain is exact.
chain = jg.sample_posterior(fit.model, counts, chain_key, num_samples=400, thinning=5)
print(chain)
for name, draws in zip(("intercept", "elevation", "slope"), chain.coefficients.T, strict=True):
    print(f"{name:10} {draws.mean():7.3f} ± {draws.std():.3f}")
log_intensity = chain.field + chain.coefficients @ X.T
totals = np.exp(log_intensity) @ exposure
print(f"The expected total is {totals.mean():.0f} ± {totals.std():.0f}, for {len(trees)} trees.")

figure, axes = plt.subplots(3, 1, figsize=(8, 10), layout="constrained")
axes[0].scatter(*trees.T, s=1, color="black")
axes[0].set(title="trees", aspect=1, xlim=(0, 1000), ylim=(0, 500))
panels = [
    ("mean intensity, per hectare", 1e4 * np.exp(log_intensity).mean(axis=0), {"norm": LogNorm()}),
    ("sd of the log intensity", log_intensity.std(axis=0), {"cmap": "magma"}),
]
for axis, (title, values, style) in zip(axes[1:], panels, strict=True):
    drawn = axis.imshow(grid.crop(values).T, origin="lower", extent=(0, 1000, 0, 500), **style)
    figure.colorbar(drawn)
    axis.set_title(title)
figure.savefig("trees.png", dpi=110)
print("Saved trees.png")
