"""Global CO2 from NASA's AIRS instrument, as a Matérn field on a sphere of 324,002 vertices.

Run it with `python co2.py airs.csv.gz`, for a file with the columns lon, lat, co2avgret and co2std,
such as the readings of May 2003 in the R package FRK. A tenth of the readings are held out. The
script writes co2.png to the current folder.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from numpyro.distributions import constraints

import jaxgmrf as jg
from jaxgmrf.numpyro import pc_range, pc_sigma

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="the readings, as CSV or gzipped CSV")
parser.add_argument("--divisions", type=int, default=180, help="of each edge of the icosahedron")
options = parser.parse_args()
table = np.genfromtxt(options.path, delimiter=",", names=True)
held_out = np.random.default_rng(0).random(len(table)) < 0.1
train, test = table[~held_out], table[held_out]

mesh = jg.Mesh.sphere(options.divisions, radius=6371.0)  # so that ranges are in km
A = mesh.projector(np.column_stack([train["lon"], train["lat"]]))


def trend(lat: np.ndarray) -> np.ndarray:
    return np.vander(np.sin(np.radians(lat)), 3, increasing=True)


def noise_sd(p: dict, readings: np.ndarray) -> jax.Array:
    """The instrument's stated error, and what else varies between days and within a cell."""
    return jnp.hypot(readings["co2std"], p["nugget"])


def build(p: dict) -> jg.LinearGaussian:
    field = jg.matern(mesh, range=p["range"], sigma=p["sigma"])
    return jg.LinearGaussian(field, A, noise_sd(p, train), covariates=trend(train["lat"]))


def log_prior(p: dict) -> jax.Array:
    return pc_range(100, 0.05).log_prob(p["range"]) + pc_sigma(10, 0.05).log_prob(p["sigma"])


fit_key, predict_key = jax.random.split(jax.random.key(0))
guess = {"range": 1000.0, "sigma": 2.0, "nugget": 2.0}
fit = jg.fit(
    build, train["co2avgret"], guess, fit_key, constraints=constraints.positive, log_prior=log_prior
)
print(mesh, fit, sep="\n")

# One call predicts the held-out readings and the pixels of a map.
lon, lat = np.meshgrid(np.arange(-179.75, 180, 0.5), np.arange(-89.75, 90, 0.5))
places = np.column_stack([np.r_[test["lon"], lon.ravel()], np.r_[test["lat"], lat.ravel()]])
prediction = fit.predict(mesh.projector(places), predict_key, covariates=trend(places[:, 1]))
(test_mean, mean), (test_sd, sd) = (
    np.split(x, [len(test)]) for x in (prediction.mean, prediction.sd)
)

error = test["co2avgret"] - test_mean
covered = np.abs(error) < 1.96 * np.hypot(test_sd, noise_sd(fit.params, test))
print(f"On {len(test):,} held-out readings the RMSE is {np.sqrt(np.mean(error**2)):.3f} ppm,")
print(f"and 95% intervals cover {covered.mean():.1%}.")

figure, axes = plt.subplots(
    2, 1, figsize=(9, 9), layout="constrained", subplot_kw={"projection": "mollweide"}
)
panels = [("posterior mean", mean, "inferno"), ("posterior sd", sd, "viridis")]
for axis, (title, values, colours) in zip(axes, panels, strict=True):
    drawn = axis.pcolormesh(
        np.radians(lon), np.radians(lat), values.reshape(lon.shape), cmap=colours
    )
    figure.colorbar(drawn, label="ppm", shrink=0.8)
    axis.set(title=title, xticks=[])
figure.savefig("co2.png", dpi=110)
print("Saved co2.png")
