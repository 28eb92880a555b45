"""Land-surface temperature under clouds: the satellite benchmark of Heaton et al. (2019).

Run it with `python modis.py satellite.csv.gz`. The file has the columns lon, lat, temp and split
(train, test or missing), and a row for each pixel, with longitude running fastest. It writes
modis.png to the current folder. The data come from NASA's MODIS instrument; see
doi:10.1007/s13253-018-00348-w.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from numpyro.distributions import constraints

import jaxgmrf as jg
from jaxgmrf import plot

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="the satellite data, as CSV or gzipped CSV")
table = np.genfromtxt(parser.parse_args().path, delimiter=",", names=True, dtype=None)
y = np.where(table["split"] == "train", table["temp"], np.nan)

pixels = jg.Grid(table.reshape(-1, len(np.unique(table["lon"]))).shape)
coarse = jg.Grid.around(pixels.points, spacing=4, padding=12)
A = {"streaks": None, "regional": coarse.projector(pixels.points)}
trend = np.column_stack([np.ones(pixels.size), pixels.points / pixels.shape - 0.5])


def build(p: dict) -> jg.LinearGaussian:
    # The finest texture runs in streaks. The grid cannot resolve their width, so that is fixed.
    ellipse = jg.ellipse(3 * jnp.cos(2 * p["angle"]), 3 * jnp.sin(2 * p["angle"]))
    fields = {
        "streaks": jg.matern(pixels, **p["streaks"], anisotropy=ellipse),
        "regional": jg.matern(coarse, **p["regional"], alpha=1.5),  # exponential covariance
    }
    return jg.LinearGaussian(fields, A, p["noise_sd"], covariates=trend)


guess = {
    "streaks": {"range": 2.0, "sigma": 3.0},
    "angle": -1.0,
    "regional": {"range": 80.0, "sigma": 2.0},
    "noise_sd": 0.2,
}
bounds = dict.fromkeys(["streaks", "regional", "noise_sd"], constraints.positive)
fit_key, predict_key = jax.random.split(jax.random.key(0))
fit = jg.fit(build, y, guess, fit_key, constraints=bounds, probes=8)
print(fit)

found = fit.predict(A, predict_key, covariates=trend, noise=True, probes=64)
test = table["split"] == "test"
print(f"\nOn the {test.sum():,} test pixels:")
print(jg.scores(np.where(test, table["temp"], np.nan), found.mean, found.sd))

figure, axes = plt.subplots(1, 3, figsize=(16, 3.4), layout="constrained")
degrees = {"cmap": "inferno", "vmin": np.nanmin(y), "vmax": np.nanmax(y)}
plot.field(pixels, y, ax=axes[0], title="training data, °C", **degrees)
plot.field(pixels, found.mean, ax=axes[1], title="predictive mean", **degrees)
plot.field(pixels, found.sd, ax=axes[2], title="predictive sd", vmin=0)
figure.savefig("modis.png", dpi=110)
print("Saved modis.png")
