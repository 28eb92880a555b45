"""Daily maps of air pollution in Piemonte, from 24 monitoring stations.

Run it with `python stations.py pm10.csv.gz border.csv.gz`. The first file has a row for each
station and day, with the columns date, UTMX and UTMY (km), A (altitude, m), PM10 (µg/m³) and split
(train or validation); the second has the border's x and y. It needs `jaxgmrf[mesh,plot]`,
and writes stations.png and stations_series.png. The data are from Arpa Piemonte, by way of
Cameletti, Lindgren, Simpson and Rue (2013).
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxgmrf as jg
from jaxgmrf import plot

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("readings")
parser.add_argument("border")
parser.add_argument("--days", type=int, default=30, help="how many, from the first")
parser.add_argument("--spacing", type=float, default=20.0, help="of the mesh, in km")
args = parser.parse_args()
data, border = pd.read_csv(args.readings, parse_dates=["date"]), pd.read_csv(args.border)
days = np.unique(data["date"])[: args.days]
data = data[data["date"].isin(days)]
data = data.assign(altitude=data["A"] / 1000, site=data.groupby(["UTMX", "UTMY"]).ngroup())
train, places = data["split"] == "train", data[["UTMX", "UTMY"]]

mesh = jg.Mesh.from_polygon(border, args.spacing, buffer=200.0, points=places[train])
field = "ar1(date):matern(UTMX, UTMY, domain=mesh, name='weather')"
fit = jg.formula(f"log(PM10) ~ altitude + {field} + iid(site)", data[train]).fit()
print(fit)

found = fit.predict(data[~train], noise=True).to_dataframe(data.index[~train])
truth = np.log(data["PM10"][~train])
print("At the stations held out:", jg.scores(truth, found["mean"], found["sd"]))

weather = fit.predict({"weather": None})
mean, sd = (np.reshape(part, (len(days), mesh.size)) for part in (weather.mean, weather.sd))
level = mean @ mesh.weights(border)
low, high, limit = level.argmin(), level.argmax(), np.abs(mean).max()
figure, axes = plt.subplots(1, 3, figsize=(14, 4.8), layout="constrained")
for ax, day in zip(axes, (low, high), strict=False):
    title = f"ln PM10 less its usual level, {pd.Timestamp(days[day]):%d %B}"
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    plot.field(mesh, mean[day], ax=ax, title=title, clip=border, **colours)
colours = {"cmap": "magma", "vmin": 0, "vmax": 1.2 * sd.mean()}
plot.field(mesh, sd[high], ax=axes[2], title="its sd", clip=border, **colours)
for ax in axes:
    ax.plot(*border.to_numpy().T, "k", linewidth=0.7)
    ax.plot(*places[train].to_numpy().T, "o", color="white", markeredgecolor="k", markersize=4)
figure.savefig("stations.png", dpi=80)

figure, axes = plt.subplots(1, 3, figsize=(14, 3), sharey=True, layout="constrained")
for ax, (place, rows) in zip(axes, data[~train].groupby(["UTMX", "UTMY"]), strict=False):
    band = np.exp(found.loc[rows.index])
    ax.fill_between(rows["date"], band["2.5%"], band["97.5%"], alpha=0.25)
    ax.plot(rows["date"], band["mean"], rows["date"], rows["PM10"], "k.")
    ax.set(title="held out, at {:.0f}, {:.0f}".format(*place), xticks=days[::9])
axes[0].set_ylabel("PM10, µg/m³")
figure.savefig("stations_series.png", dpi=80)
print("Saved stations.png and stations_series.png")
