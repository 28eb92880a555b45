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
from tqdm import tqdm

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


def in_space(p: dict) -> jg.GMRF:
    return jg.matern(grid, p["range"], p["sigma"], anisotropy=jax.numpy.array([p["zonal"] ** 2, 1]))


def in_space_and_time(p: dict) -> jg.LinearGaussian:
    return jg.LinearGaussian(jg.separable(jg.ar1(months, p["rho"]), in_space(p)), None, p["noise"])


def one_month(p: dict) -> jg.LinearGaussian:
    return jg.LinearGaussian(in_space(p), None, p["noise"])


def log_prior(p: dict) -> jax.Array:
    """The data are smooth analyses, whose noise would otherwise be estimated as zero."""
    return -((0.005 / p["noise"]) ** 2)


key, guess = jax.random.key(0), {"range": 30.0, "sigma": 0.7, "zonal": 1.5, "noise": 0.03}
bounds = dict.fromkeys(guess, constraints.positive)
fit = jg.fit(
    in_space_and_time,
    y.ravel(),
    {**guess, "rho": 0.7},
    key,
    constraints={**bounds, "rho": constraints.interval(-1, 1)},
    log_prior=log_prior,
    probes=4,  # a million values make the standard errors tiny in any case
)
print(fit)
found = fit.predict(None, key, noise=True, probes=64)
mean, sd = (np.asarray(part).reshape(months, -1) for part in (found.mean, found.sd))
print("Space and time:", jg.scores(anomaly[held], mean[held], sd[held]))

alone = np.zeros((2, *y.shape))
for month in tqdm(np.flatnonzero(held.any(axis=1)), "month by month"):
    own = jg.fit(
        one_month, y[month], guess, key, constraints=bounds, log_prior=log_prior, progress=False
    )
    found = own.predict(None, key, noise=True)
    alone[:, month] = found.mean, found.sd
print("Month by month:", jg.scores(anomaly[held], *alone[:, held]))

month = np.where(held, anomaly**2, 0).sum(axis=1).argmax()
limit, land = np.nanmax(np.abs(anomaly[month])), np.isnan(anomaly[month])
figure, axes = plt.subplots(2, 2, figsize=(13, 5.5), layout="constrained")
panels = {
    "truth": anomaly[month],
    "data": y[month],
    "space and time": np.where(land, np.nan, mean[month]),
    "this month alone": np.where(land, np.nan, alone[0, month]),
}
for ax, (title, values) in zip(axes.flat, panels.items(), strict=True):
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    plot.field(grid, values, ax=ax, title=title, image=False, **style)
figure.savefig("sea_temperature.png", dpi=110)
print("Saved sea_temperature.png")
