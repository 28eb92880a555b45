"""Disease mapping with the BYM2 model in NumPyro.

Run it with `python disease_mapping.py scotland.csv scotland_edges.csv`. The first file has a row
for each region, with the columns id, y (cases), E (expected cases) and aff (the percentage who
work outdoors); the second is any graph file. The Scottish lip cancer data are in Mitzi Morris's
Stan case study on this model. The script writes disease_mapping.png to the current folder.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import print_summary
from numpyro.infer import MCMC, NUTS

import jaxgmrf as jg
from jaxgmrf.numpyro import distribution

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("regions", help="the counts, as CSV")
parser.add_argument("graph", help="the neighbours, in any format that jg.read_graph reads")
parser.add_argument("--samples", type=int, default=2000)
options = parser.parse_args()
table = np.genfromtxt(options.regions, delimiter=",", names=True)
graph = jg.read_graph(options.graph, ids=table["id"].astype(int))  # in the table's order


def model(cases: np.ndarray) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0, 5))
    slope = numpyro.sample("slope", dist.Normal(0, 5))
    sigma = numpyro.sample("sigma", dist.HalfNormal(5))
    rho = numpyro.sample("rho", dist.Beta(0.5, 0.5))
    effect = numpyro.sample("effect", distribution(jg.bym2(graph, rho=rho)))
    risk = numpyro.deterministic(
        "risk", jnp.exp(intercept + slope * table["aff"] / 10 + sigma * effect)
    )
    numpyro.sample("cases", dist.Poisson(table["E"] * risk).to_event(1), obs=cases)


mcmc = MCMC(NUTS(model), num_warmup=options.samples // 2, num_samples=options.samples)
mcmc.run(jax.random.key(0), table["y"].astype(int))
samples = mcmc.get_samples()
print(graph)
print_summary({name: samples[name][None] for name in ("intercept", "slope", "sigma", "rho")})

low, middle, high = np.quantile(samples["risk"], [0.05, 0.5, 0.95], axis=0)
ranks = np.argsort(np.argsort(middle))
figure, axis = plt.subplots(figsize=(10, 4.5), layout="constrained")
axis.errorbar(ranks, middle, [middle - low, high - middle], fmt="o", label="posterior, with 90%")
axis.plot(ranks, table["y"] / table["E"], "x", label="cases / expected")
axis.axhline(1, color="grey", linewidth=0.5)
axis.set(xlabel="regions, by rank", ylabel="relative risk")
axis.legend()
figure.savefig("disease_mapping.png", dpi=110)
print("Saved disease_mapping.png")
