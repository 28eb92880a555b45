"""Sudden infant deaths in the 100 counties of North Carolina, from 1974 to 1978.

Run it with `python infant_deaths.py sids2.shp sids2.gal`; both come with the package libpysal. The
first file has each county's polygon, id (FIPSNO), deaths (SID74), births (BIR74) and non-white
births (NWBIR74), and the second the neighbours. It needs geopandas and `jaxgmrf[plot]`, and writes
infant_deaths.png. The data are those of Cressie, Statistics for Spatial Data (1993).
"""

import argparse

import geopandas
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import jaxgmrf as jg
from jaxgmrf import plot
from jaxgmrf.numpyro import pc_sigma

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("counties", help="any file that geopandas reads")
parser.add_argument("graph", help="any file that jg.read_graph reads")
args = parser.parse_args()
counties = geopandas.read_file(args.counties)
graph = jg.read_graph(args.graph, ids=counties["FIPSNO"])  # which gives its ids the table's type
deaths, births = counties["SID74"], counties["BIR74"]
counties["expected"] = expected = births * deaths.sum() / births.sum()
counties["nonwhite"] = counties["NWBIR74"] / births

text = "SID74 ~ center(nonwhite) + bym2(FIPSNO, graph, name='county')"
priors = {"priors": {"county.sigma": pc_sigma(1, 0.05)}, "coefficient_prior": dist.Normal(0, 5)}
posterior = jg.formula(text, counties, "poisson", exposure="expected", **priors).infer()
print(posterior)
risk = posterior.fitted(scale="response")
print(risk.to_dataframe(counties["FIPSNO"]).nlargest(3, "mean").round(2))

figure, axes = plt.subplots(3, 1, figsize=(9, 9), layout="constrained")
ratios = {"cmap": "RdBu_r", "norm": plt.matplotlib.colors.TwoSlopeNorm(1, 0, 3)}
plot.regions(counties, deaths / expected, ax=axes[0], title="deaths / expected", **ratios)
plot.regions(counties, risk.mean, ax=axes[1], title="relative risk", **ratios)
chance = np.asarray(risk.exceedance(1.0))
plot.regions(counties, chance, ax=axes[2], title="P(risk > 1)", cmap="Purples", vmin=0, vmax=1)
figure.savefig("infant_deaths.png", dpi=80)
print("Saved infant_deaths.png")
