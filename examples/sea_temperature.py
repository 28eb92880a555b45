"""Fill gaps in Pacific sea-surface temperature anomalies, with a field in space and time.

Run it with `python sea_temperature.py sst_anomaly.csv.gz`. The file has a row for each cell of a
regular grid, with its lon and lat and then a column for each month; land is blank. It writes
sea_temperature.png to the current folder. The data are NOAA's, from the R package STRbook.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from numpyro.distributions import constraints
from scipy.ndimage import gaussian_filter

import jaxgmrf as jg
from jaxgmrf import plot

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="the anomalies, as CSV or gzipped CSV")
parser.add_argument("--blocks", type=int, default=20, help="how many blocks to hold out")
args = parser.parse_args()

table = np.genfromtxt(args.path, delimiter=",", skip_header=1)
places, months = table[:, :2], table.shape[1] - 2
grid = jg.Grid.around(places, spacing=np.diff(np.unique(places[:, 0])).min())
anomaly = np.full((months, grid.size), np.nan)
anomaly[:, np.rint(grid.projector(places) @ np.arange(grid.size)).astype(int)] = table[:, 2:].T

# Each block is a sixth of the longitudes and a third of the latitudes, for three months.
random, held = np.random.default_rng(0), np.zeros((months, *grid.shape), bool)
extent = np.array([3, grid.shape[0] // 6, grid.shape[1] // 3])
for corner in random.integers(held.shape - extent + 1, size=(args.blocks, 3)):
    held[*map(slice, corner, corner + extent)] = True
held = held.reshape(months, -1) & np.isfinite(anomaly)
y = np.where(held, np.nan, anomaly)
print(f"{np.isfinite(anomaly).sum():,} values, of which {held.sum():,} are held out")


# The cold tongue varies three times as much as the warm pool, so each cell gets a scale of its own.
change = np.ma.masked_invalid(np.diff(y, axis=0)).std(axis=0)
scale = gaussian_filter((change / change.mean()).filled(1).reshape(grid.shape), 1)
A = jg.diagonal(np.tile(scale.ravel(), months))


def build(p: dict) -> jg.LinearGaussian:
    zonal = jax.numpy.array([p["zonal"] ** 2, 1])
    space = jg.matern(grid, p["range"], p["sigma"], anisotropy=zonal)
    # The anomalies have no noise beyond their rounding.
    return jg.LinearGaussian(jg.separable(jg.ar1(months, p["rho"]), space), A, 0.02)


# These analyses were smoothed between neighbouring cells. Fitted to those, the field would be too
# smooth at the size of the gaps, and its intervals too narrow. So the fit sees every second cell.
apart = (np.indices(grid.shape) % 2 == 0).all(axis=0).ravel()
key, guess = jax.random.key(0), {"range": 30.0, "sigma": 0.7, "zonal": 1.5, "rho": 0.7}
bounds = {**dict.fromkeys(guess, constraints.positive), "rho": constraints.interval(-1, 1)}
fit = jg.fit(build, np.where(apart, y, np.nan).ravel(), guess, key, constraints=bounds, probes=4)
print(fit)

found = fit.model.predict(y.ravel(), A, key, noise=True, probes=32)
mean, sd = (np.asarray(part).reshape(months, -1) for part in (found.mean, found.sd))
print("Held out:", jg.scores(anomaly[held], mean[held], sd[held]))

month = np.where(held, anomaly**2, 0).sum(axis=1).argmax()
limit, land = np.nanmax(np.abs(anomaly[month])), np.isnan(anomaly[month])
figure, axes = plt.subplots(2, 2, figsize=(13, 5.5), layout="constrained")
panels = {
    "truth": anomaly[month],
    "data": y[month],
    "prediction": np.where(land, np.nan, mean[month]),
    "twice its sd": np.where(land, np.nan, 2 * sd[month]),
}
for ax, (title, values) in zip(axes.flat, panels.items(), strict=True):
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    plot.field(grid, values, ax=ax, title=title, image=False, **style)
figure.savefig("sea_temperature.png", dpi=110)
print("Saved sea_temperature.png")
