"""Three published posteriors for counts on maps of regions, by NUTS; and two by `infer`."""

import argparse
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxgmrf as jg
from benchmarks.timing import timed
from jaxgmrf.numpyro import distribution
from tests import published

WARMUP = 1000
#: A model, and the published mean and sd of its parameters.
Problem = tuple[Callable[[], None], dict[str, tuple[float, float]]]


def _table(path: Path) -> np.ndarray:
    return np.genfromtxt(path, delimiter=",", names=True)


def _observe(log_mean: jax.Array, counts: np.ndarray) -> None:
    numpyro.sample("y", dist.Poisson(jnp.exp(log_mean)).to_event(1), obs=counts.astype(int))


def _bym2_effect(graph: jg.Graph, sigma_scale: float) -> jax.Array:
    sigma = numpyro.sample("sigma", dist.HalfNormal(sigma_scale))
    rho = numpyro.sample("rho", dist.Beta(0.5, 0.5))
    return sigma * numpyro.sample("effect", distribution(jg.bym2(graph, rho)))


def scotland_bym2(data: Path) -> Problem:
    table = _table(data / "scotland_lip" / "scotland.csv")
    graph = jg.read_graph(data / "scotland_lip" / "scotland_edges.csv")

    def model() -> None:
        beta0, beta1 = (numpyro.sample(name, dist.Normal(0, 5)) for name in ("beta0", "beta1"))
        trend = np.log(table["E"]) + beta0 + beta1 * table["aff"] / 10
        _observe(trend + _bym2_effect(graph, 5.0), table["y"])

    return model, {
        "beta0": (-0.217, 0.129),
        "beta1": (0.365, 0.134),
        "sigma": (0.514, 0.089),
        "rho": (0.878, 0.144),
    }


def scotland_car(data: Path) -> Problem:
    table = _table(data / "scotland_lip" / "scotland.csv")
    graph = jg.read_graph(data / "scotland_lip" / "carstan_edges.csv")
    x = (table["aff"] - table["aff"].mean()) / table["aff"].std(ddof=1)

    def model() -> None:
        beta0, beta1 = (numpyro.sample(name, dist.Normal(0, 1)) for name in ("beta0", "beta1"))
        tau, alpha = (
            numpyro.sample("tau", dist.Gamma(2, 2)),
            numpyro.sample("alpha", dist.Uniform()),
        )
        effect = numpyro.sample("effect", distribution(jg.car(graph, alpha, tau)))
        _observe(np.log(table["E"]) + beta0 + beta1 * x + effect, table["y"])

    return model, {
        "beta0": (-0.012, 0.263),
        "beta1": (0.272, 0.094),
        "tau": (1.64, 0.50),
        "alpha": (0.933, 0.063),
    }


def new_york_bym2(data: Path) -> Problem:
    table = _table(data / "nyc_tracts" / "tracts.csv")
    graph = jg.read_graph(data / "nyc_tracts" / "edges.csv")

    def model() -> None:
        trend = np.log(np.maximum(table["pop_2001"], 10)) + numpyro.sample("beta0", dist.Normal())
        _observe(trend + _bym2_effect(graph, 1.0), table["events_2001"])

    return model, {"beta0": (-6.61, 0.023), "rho": (0.540, 0.040), "sigma": (1.18, 0.034)}


PROBLEMS = {problem.__name__: problem for problem in (scotland_bym2, scotland_car, new_york_bym2)}


def run(name: str, data: Path, samples: int) -> None:
    model, expected = PROBLEMS[name](data)
    mcmc = MCMC(NUTS(model), num_warmup=WARMUP, num_samples=samples, progress_bar=False)
    seconds = timed(lambda: (mcmc.run(jax.random.key(0)), mcmc.get_samples()))[1]
    divergences = mcmc.get_extra_fields()["diverging"].sum()
    print(f"{name}: {samples} samples in {seconds:.0f} s, {divergences} divergences")
    for site, (mean, sd) in expected.items():
        chain = np.asarray(mcmc.get_samples()[site])
        print(
            f"  {site:6} {chain.mean():7.3f} ({chain.std():.3f}), published {mean} ({sd}): "
            f"{(chain.mean() - mean) / sd:+.2f} sd; {effective_sample_size(chain[None]):.0f} "
            "effective samples",
            flush=True,
        )
    if name.endswith("bym2"):
        against_chain(data, name.removesuffix("_bym2"), mcmc.get_samples(), seconds)


def against_chain(data: Path, place: str, chain: dict, seconds: float) -> None:
    """The chain's time is scaled to 400 effective samples, with warm-up at the same pace."""
    jax.clear_caches()
    found, own = timed(lambda: jg.infer(*published.bym2(data, place), progress=False))
    pairs = enumerate(zip(found.coefficients, found.coefficient_sd, strict=True))
    ours = {k: (found.params[k], found.sd[k]) for k in found.params} | {
        f"beta{k}": x for k, x in pairs
    }
    for site, (mean, sd) in ours.items():
        gap, ratio = (mean - chain[site].mean()) / chain[site].std(), sd / chain[site].std()
        print(f"  infer: {site:6} {mean:7.3f} ({sd:.3f}), {gap:+.2f} sd off, sd times {ratio:.3f}")
    count, least = len(chain["rho"]), min(effective_sample_size(chain[k][None]) for k in ours)
    needed = seconds * (WARMUP + count * 400 / least) / (WARMUP + count)
    print(f"  infer took {own:.0f} s, NUTS needs {needed:.0f}: {needed / own:.1f} times that")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds scotland_lip/ and nyc_tracts/")
    parser.add_argument("names", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--samples", type=int, default=4000)
    options = parser.parse_args()
    for name in options.names:
        run(name, options.data, options.samples)


if __name__ == "__main__":
    main()
