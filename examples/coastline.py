"""Smelt larvae in the Finnish archipelago, with a field that goes round the islands.

Run it with `python coastline.py larvae.csv water.csv.gz`. The first file has a row for each haul,
with its count (smelt), exposure and place (locx, locy, in units of 5 km). The second has the sea's
outline and its islands, with the columns ring, hole, x and y. It needs `jaxgmrf[mesh,plot]`,
and writes coastline.png. The survey is by Kallasvuo, Vanhatalo and Veneranta (2016).
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxgmrf as jg
from jaxgmrf import plot
from jaxgmrf.numpyro import pc_range, pc_sigma

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("hauls")
parser.add_argument("water")
parser.add_argument("--spacing", type=float, default=0.5, help="of the mesh")
args = parser.parse_args()
hauls, water = pd.read_csv(args.hauls), pd.read_csv(args.water)
sea, *islands = (ring[["x", "y"]] for _, ring in water.groupby(["hole", "ring"]))

mesh = jg.Mesh.from_polygon(sea, args.spacing, holes=islands, buffer=8.0)
land = ~mesh.inside(sea, holes=islands)
print(mesh)

hauls["haul"] = range(len(hauls))  # counts vary more than Poisson's do, so each gets an effect
model = jg.formula(
    "smelt ~ matern(locx, locy, domain=mesh, barrier=land, name='sea') + iid(haul, name='haul')",
    hauls,
    "poisson",
    exposure="exposure",
    priors={
        "sea.range": pc_range(6, 0.5),
        "sea.sigma": (sd := pc_sigma(3, 0.01)),
        "haul.sigma": sd,
    },
    coefficient_prior=dist.Normal(0, 30),
)
print(posterior := model.infer())
vertices = pd.DataFrame(mesh.vertices, columns=["locx", "locy"])
found = posterior.predict(vertices, terms=["Intercept", "sea"])

# The covariance with one place is a solve with the precision.
field = jg.matern(mesh, posterior.params["sea.range"], 1.0, barrier=land)
source = hauls[["locx", "locy"]].sort_values("locy").iloc[[3 * len(hauls) // 4]]
column = jg.solve(field.precision, mesh.projector(source).T @ np.ones(1)).value
correlation = column / np.sqrt(field.variances() * (mesh.projector(source) @ column))

figure, axes = plt.subplots(2, 2, figsize=(11, 10), layout="constrained")
axes[0, 0].triplot(*mesh.vertices.T, mesh.cells, color="steelblue", linewidth=0.3)
axes[0, 0].set(title="the mesh, and the hauls", aspect="equal")
plot.field(mesh, correlation, ax=axes[0, 1], title="correlation with one place", vmin=0, vmax=1)
plot.field(mesh, found.mean, ax=axes[1, 0], title="ln density of larvae")
plot.field(mesh, found.sd, ax=axes[1, 1], title="its sd", cmap="magma", vmin=0, vmax=4)
shore = plt.matplotlib.colors.ListedColormap(["0.85"])
for ax in axes.flat:
    ax.tripcolor(*mesh.vertices.T, mesh.cells, facecolors=1.0 * land, mask=~land, cmap=shore)
    ax.set(xlim=(sea["x"].min(), sea["x"].max()), ylim=(sea["y"].min(), sea["y"].max()))
axes[0, 0].scatter(
    hauls["locx"], hauls["locy"], 4 + 3 * hauls["smelt"] ** 0.5, "firebrick", zorder=3
)
axes[0, 1].plot(*source.to_numpy().T, "r+")
figure.savefig("coastline.png", dpi=80)
print("Saved coastline.png")
