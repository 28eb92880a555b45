"""An index of the biomass of Pacific cod, from nine trawl surveys of Queen Charlotte Sound.

Run it with `python survey.py tows.csv grid.csv.gz`. The first file has a row for each tow, with the
columns year, X and Y (km), depth (m) and density (kg/km²); the second has X, Y and depth for each
cell of 4 km². It needs `jaxgmrf[plot]`, and writes survey.png and survey_residuals.png. The surveys
are by Fisheries and Oceans Canada, by way of the R package sdmTMB.
"""

import sys

import jax
import matplotlib.pyplot as plt
import pandas as pd

import jaxgmrf as jg
from jaxgmrf import plot

jax.config.update("jax_enable_x64", True)

tows, cells = map(pd.read_csv, sys.argv[1:])
mesh = jg.Mesh.around(tows[["X", "Y"]], spacing=10, buffer=40)
fields = "matern(X, Y, domain=mesh, name='w') + iid(year):matern(X, Y, domain=mesh, name='e')"
text = f"density ~ 0 + C(year) + smooth(log(depth), name='depth') + {fields}"
model = jg.formula(text, tows, "tweedie", priors={"e.range": "w.range"})
print(fit := model.fit())
cells["depth"] = cells["depth"].clip(tows["depth"].min(), tows["depth"].max())
print(index := fit.total(cells.merge(tows[["year"]].drop_duplicates(), "cross"), 4 / 1000, "year"))
plot.residuals(fit, jax.random.key(0)).savefig("survey_residuals.png", dpi=80)
print(jg.cross_validate(model, jg.blocks(tows[["X", "Y"]], size=50, folds=4), init=fit.params))

figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
axes[0].vlines(index.index, index["2.5%"], index["97.5%"])
axes[0].plot(index["mean"], "o")
axes[0].set(title="biomass in tonnes, with 95% intervals", ylim=0)
plot.effect(fit, "depth", ax=axes[1])
plot.effect(fit, "w", ax=axes[2], cmap="RdBu_r", vmin=-3, vmax=3)
figure.savefig("survey.png", dpi=80)
print("Saved survey.png and survey_residuals.png")
