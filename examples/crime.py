"""The second experiment of Ellam et al. (2017): anti-social crime in London's 4,826 small areas.

Run it with `python crime.py crime.csv.gz`, for a file with the columns lon, lat and log_rate. The
authors' data, from UK government statistics, are in the repository lellam/det_free_method. The
log rate is a radial-basis trend, plus a field with Wendland's covariance, plus noise. The script
writes crime.png to the current folder.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, init_to_value
from scipy.cluster.vq import kmeans
from scipy.spatial.distance import cdist, pdist

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution, predict

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="the crime data, as CSV or gzipped CSV")
parser.add_argument("--samples", type=int, default=300)
options = parser.parse_args()
table = np.genfromtxt(options.path, delimiter=",", names=True)
points, y = np.column_stack([table["lon"], table["lat"]]), table["log_rate"]

# The paper's trend: five bumps at k-means centres, fitted by least squares and then held fixed.
centres = kmeans(points, 5, seed=0)[0]
bumps = np.exp(-0.5 * (cdist(points, centres) / pdist(centres).min()) ** 2)
basis = np.column_stack([np.ones(len(y)), bumps])
trend = basis @ np.linalg.lstsq(basis, y)[0]


def build(p: dict) -> jg.LinearGaussian:
    length_scale, sigma = jnp.exp(p["ln_l"]), jnp.exp(p["ln_s"] / 2)
    field = jg.wendland(points, length_scale, sigma, max_support=0.12, mean=trend)
    return jg.LinearGaussian(field, None, noise_sd=jnp.exp(-p["ln_tau"] / 2))


def model(y: np.ndarray) -> None:
    p = {name: numpyro.sample(name, dist.Normal(0, 10)) for name in ("ln_s", "ln_l", "ln_tau")}
    numpyro.sample("y", distribution(build(p)), obs=y)


chain_key, predict_key = jax.random.split(jax.random.key(0))
kernel = DeterminantFree(model, init_strategy=init_to_value(values={"ln_l": -3.5}))
mcmc = MCMC(kernel, num_warmup=100, num_samples=options.samples)
mcmc.run(chain_key, y)
mcmc.print_summary()
prediction = predict(build, mcmc.get_samples(), y, None, predict_key, num_samples=16, probes=64)

figure, axes = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
rates = {"cmap": "inferno", "vmin": np.quantile(y, 0.01), "vmax": np.quantile(y, 0.99)}
panels = [
    ("log crime rate", y, rates),
    ("radial-basis trend", trend, rates),
    ("posterior mean", prediction.mean, rates),
    ("posterior sd", prediction.sd, {"cmap": "viridis"}),
]
for axis, (title, values, style) in zip(axes.flat, panels, strict=True):
    figure.colorbar(axis.scatter(*points.T, c=values, s=9, linewidths=0, **style))
    axis.set(title=title, aspect=1 / np.cos(np.radians(points[:, 1].mean())))
figure.savefig("crime.png", dpi=110)
print("Saved crime.png")
