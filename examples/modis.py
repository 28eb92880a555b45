"""Land-surface temperature under clouds: the satellite benchmark of Heaton et al. (2019).

Run it with `python modis.py satellite.csv.gz`. The file has the columns lon, lat, temp and split
(train, test or missing), and a row for each pixel. It needs `jaxgmrf[plot,xarray]`, and writes
modis.png to the current folder. The data come from NASA's MODIS instrument; see
doi:10.1007/s13253-018-00348-w.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpyro.distributions import constraints
from scipy.ndimage import gaussian_filter

import jaxgmrf as jg
from jaxgmrf import plot

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="the satellite data, as CSV or gzipped CSV")
parser.add_argument("--validate", action="store_true", help="score on the training pixels alone")
args = parser.parse_args()
table = pd.read_csv(args.path).set_index(["lat", "lon"]).to_xarray().sortby("lat", ascending=False)
train, test = table["split"].values == "train", table["split"].values == "test"
if args.validate:  # hide what the mirrored clouds would cover
    train, test = train & train[::-1], train & ~train[::-1]

# On a torus a filter's determinant is known. A margin with no data parts the opposite edges.
image = np.pad(np.where(train, table["temp"], np.nan), (0, 12), constant_values=np.nan)
pixels = jg.Grid(image.shape, boundary="periodic")
coarse = jg.Grid.around(pixels.points, spacing=6, padding=8)
trend = np.column_stack([np.ones(pixels.size), pixels.points / pixels.shape - 0.5])


def local_mean(values: np.ndarray) -> np.ndarray:
    """A blur that skips gaps, and far inside them gives the overall mean."""
    seen = np.isfinite(values)
    total = gaussian_filter(np.nan_to_num(values), 10) + 0.02 * values[seen].mean()
    return total / (gaussian_filter(1.0 * seen, 10) + 0.02)


# Each pixel is regressed on the twelve before it in a 5 x 5 window, at first by least squares.
before = [(i, j) for i in range(-2, 1) for j in range(-2, 3) if (i, j) < (0, 0)]
detail = image - local_mean(image)
lagged = np.stack([np.roll(detail, (-i, -j), (0, 1)) for i, j in before], -1)
whole = np.isfinite(detail + lagged.sum(axis=-1))
weights = np.linalg.lstsq(lagged[whole], detail[whole])[0]
roughness = local_mean((detail - lagged @ weights) ** 2).ravel() ** 0.5
A = {"texture": jg.diagonal(roughness), "regional": coarse.projector(pixels.points)}


def build(p: dict) -> jg.LinearGaussian:
    taps = {(0, 0): 1.0, **dict(zip(before, -p["weights"], strict=True))}
    whiten = jg.stencil(taps, pixels.shape, periodic=True) / p["sd"]
    fields = {
        "texture": jg.GMRF(jg.gram(whiten)),
        "regional": jg.matern(coarse, p["range"], p["sigma"]),
    }
    # The temperatures are stored in steps of 0.02, and the data ask for no other noise.
    return jg.LinearGaussian(fields, A, 0.02, covariates=trend)


guess = {"weights": weights, "sd": 1.0, "range": len(image) / 5, "sigma": np.nanstd(image) / 2}
bounds = dict.fromkeys(["sd", "range", "sigma"], constraints.positive)
fit_key, predict_key = jax.random.split(jax.random.key(0))
fit = jg.fit(build, image.ravel(), guess, fit_key, constraints=bounds, probes=4)
print(fit)

found = fit.predict(A, predict_key, covariates=trend, noise=True, probes=64)
mean, sd = (pixels.crop(part)[:-12, :-12] for part in (found.mean, found.sd))
print(f"\nOn the {test.sum():,} test pixels:")
print(jg.scores(table["temp"].values[test], mean[test], sd[test]))

figure, axes = plt.subplots(2, 2, figsize=(13, 7.4), layout="constrained")
grid, degrees = jg.Grid.like(table["temp"]), {"cmap": "inferno", "vmin": 30, "vmax": 55}
plot.field(grid, image[:-12, :-12], ax=axes[0, 0], title="training data, °C", **degrees)
plot.field(grid, table["temp"], ax=axes[0, 1], title="the truth", **degrees)
plot.field(grid, mean, ax=axes[1, 0], title="predictive mean", **degrees)
plot.field(grid, sd, ax=axes[1, 1], title="predictive sd", vmin=0)
figure.savefig("modis.png", dpi=80)
print("Saved modis.png")
