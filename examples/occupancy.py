"""Where ovenbirds live in the Hubbard Brook forest, from visits that may have missed them.

Run it with `python occupancy.py sites.csv visits.csv`. The first file has a row for each site, with
the columns site, x and y (m) and elevation (m); the second has a row for each visit, with site,
day, tod (the minute of the day) and OVEN (0 or 1). It needs `jaxgmrf[plot]`, and writes
occupancy.png. The counts are by Rodenhouse and Sillett (2019), by way of the R package
spOccupancy.
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpyro.distributions as dist
import pandas as pd

import jaxgmrf as jg

jax.config.update("jax_enable_x64", True)

sites, visits = map(pd.read_csv, sys.argv[1:])
sites["height"] = (sites["elevation"] - sites["elevation"].mean()) / sites["elevation"].std()
grid = jg.Grid.around(sites[["x", "y"]], spacing=200, padding=6)
formulas = {
    "occupancy": "OVEN ~ height + I(height**2) + matern(x, y, domain=grid, name='w')",
    "detection": "~ scale(day) + scale(tod)",
}
prior = dist.Normal(0, 1.65)
model = jg.formula(formulas, visits.merge(sites), "occupancy", site="site", coefficient_prior=prior)
print(posterior := model.infer())
print(posterior.total(sites, 1 / len(sites), part="occupancy").round(3))

chance = posterior.predict(sites, part="occupancy", scale="response")
terms = ["Intercept", "height", "I(height**2)"]
rows = sites.sort_values("height")
curve = posterior.predict(rows, part="occupancy", scale="response", terms=terms).to_dataframe()
seen = sites["site"].map(visits.groupby("site")["OVEN"].max())

figure, axes = plt.subplots(1, 3, figsize=(14, 3.6), layout="constrained")
for ax, values in zip(axes, (seen, chance.mean), strict=False):
    dots = ax.scatter(sites["x"] / 1000, sites["y"] / 1000, 22, values, marker="s", vmin=0, vmax=1)
    ax.set(aspect="equal", xlabel="km")
axes[0].set_title("whether any visit found one")
axes[1].set_title("the chance of occupancy")
figure.colorbar(dots, ax=axes[1], shrink=0.8)
axes[2].fill_between(rows["elevation"], curve["2.5%"], curve["97.5%"], alpha=0.3)
axes[2].plot(rows["elevation"], curve["mean"])
axes[2].set(title="the same where the field is zero", xlabel="elevation, m")
figure.savefig("occupancy.png", dpi=80)
print("Saved occupancy.png")
