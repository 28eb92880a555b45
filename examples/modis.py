"""Land-surface temperature under clouds: the satellite benchmark of Heaton et al. (2019).

Run it with `python modis.py satellite.csv.gz`. The file has the columns lon, lat, temp and split
(train, test or missing), and a row for each pixel, with longitude running fastest. It writes
modis.png to the current folder. The data come from NASA's MODIS instrument; see
doi:10.1007/s13253-018-00348-w.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from numpyro.distributions import constraints
from scipy import stats

import jaxgmrf as jg

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="the satellite data, as CSV or gzipped CSV")
table = np.genfromtxt(parser.parse_args().path, delimiter=",", names=True, dtype=None)
table = table.reshape(-1, len(np.unique(table["lon"])))
temperature, train, test = table["temp"], table["split"] == "train", table["split"] == "test"

grid = jg.Grid(temperature.shape)
A = grid.projector(np.argwhere(train))
level = temperature[train].mean()


def build(p: dict) -> jg.LinearGaussian:
    field = jg.matern(grid, range=p["range"], sigma=p["sigma"], mean=level)
    return jg.LinearGaussian(field, A, noise_sd=p["noise_sd"])


fit_key, predict_key = jax.random.split(jax.random.key(0))
guess = {"range": 20.0, "sigma": 4.0, "noise_sd": 0.5}
fit = jg.fit(build, temperature[train], guess, fit_key, constraints=constraints.positive)
print(fit)

prediction = fit.predict(None, predict_key, noise=True)
mean, sd = np.asarray(grid.crop(prediction.mean)), np.asarray(grid.crop(prediction.sd))

error, spread = (temperature - mean)[test], sd[test]
z, quantile = error / spread, stats.norm.ppf(0.975)
scores = {
    "MAE": np.abs(error).mean(),
    "RMSE": np.sqrt(np.mean(error**2)),
    "CRPS": np.mean(
        spread * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    ),
    "interval score": np.mean(spread * (2 * quantile + 40 * np.maximum(np.abs(z) - quantile, 0))),
    "coverage": np.mean(np.abs(z) < quantile),
}
print(f"\nOn the {len(error):,} test pixels:")
print(", ".join(f"{name} {value:.3f}" for name, value in scores.items()))

figure, axes = plt.subplots(1, 3, figsize=(16, 3.4), layout="constrained")
extent = (table["lon"][0, 0], table["lon"][0, -1], table["lat"][-1, 0], table["lat"][0, 0])
degrees = {"cmap": "inferno", "vmin": temperature[train].min(), "vmax": temperature[train].max()}
panels = [
    ("training data", np.where(train, temperature, np.nan), degrees),
    ("predictive mean", mean, degrees),
    ("predictive sd", sd, {"cmap": "viridis", "vmin": 0}),
]
for axis, (title, image, style) in zip(axes, panels, strict=True):
    drawn = axis.imshow(image, extent=extent, interpolation="none", **style)
    figure.colorbar(drawn, label="°C", shrink=0.9)
    axis.set(title=title, xlabel="longitude", ylabel="latitude")
figure.savefig("modis.png", dpi=110)
print("Saved modis.png")
