"""Effective samples per second for the field of the `bei` trees, at fixed parameters."""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.interpolate import griddata

import jaxgmrf as jg
from benchmarks.timing import compile_seconds, timed
from jaxgmrf.numpyro import NonCentered, distribution

#: As examples/trees.py estimates them.
RANGE, SIGMA, COEFFICIENTS = 44.2, 1.37, np.array([-6.12, 0.375, 0.634])
_WATCHED = 500


def report(name: str, watched: np.ndarray, steps: int, seconds: float, warmup: float) -> float:
    """`watched` has a column for each of some cells, and last the log of the expected total."""
    sizes = effective_sample_size(watched[None])
    low, middle, total = np.quantile(sizes[:-1], 0.05), np.median(sizes[:-1]), sizes[-1]
    print(
        f"{name}: {steps} steps in {seconds:.0f} s, after {warmup:.0f} s of warm-up. Effective "
        f"samples per second: {low / seconds:.2f} (5% of cells), {middle / seconds:.2f} (median), "
        f"{total / seconds:.2f} (total, {np.exp(watched[:, -1]).mean():.0f} trees)",
        flush=True,
    )
    return low / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds bei.csv and covariates.csv.gz")
    folder = parser.parse_args().data
    terrain = np.loadtxt(folder / "covariates.csv.gz", delimiter=",", skiprows=1)
    grid = jg.Grid.tiling((0, 0), (1000, 500), (256, 128))
    counts, exposure = grid.bin(np.loadtxt(folder / "bei.csv", delimiter=",", skiprows=1))
    X = griddata(terrain[:, :2], terrain[:, 2:], grid.points)
    trend = np.column_stack([np.ones(grid.size), (X - X.mean(0)) / X.std(0)]) @ COEFFICIENTS
    field = jg.matern(grid, RANGE, SIGMA, mean=trend)
    model = jg.LatentGaussian(field, None, jg.poisson(exposure), method="iterative")
    cells = np.random.default_rng(0).choice(grid.size, _WATCHED, replace=False)

    def watch(draws: np.ndarray) -> np.ndarray:
        return np.column_stack([draws[:, cells], np.log(np.exp(draws) @ exposure)])

    rates = {}
    for metric, warmup, thinning in (("fisher", 400, 4), ("prior", 2000, 20)):
        run = functools.partial(
            jg.sample_posterior, model, counts, jax.random.key(0), metric=metric, progress=False
        )
        run(num_warmup=200, num_samples=20)  # compiles
        before = timed(functools.partial(run, num_warmup=warmup, num_samples=20))[1]
        chain, seconds = timed(
            functools.partial(run, num_warmup=warmup, num_samples=1000, thinning=thinning)
        )
        print(chain)
        rates[metric] = report(
            metric, watch(chain.field), 1000 * thinning, seconds - before, before
        )

    def non_centred() -> None:
        with numpyro.handlers.reparam(config={"x": NonCentered()}):
            x = numpyro.sample("x", distribution(field))
        numpyro.sample("y", dist.Poisson(exposure * jnp.exp(x)).to_event(1), obs=counts)

    start = numpyro.infer.init_to_uniform(radius=0.5)
    mcmc = MCMC(
        NUTS(non_centred, init_strategy=start), num_warmup=100, num_samples=100, progress_bar=False
    )
    times = []
    for work in (mcmc.warmup, mcmc.run):
        before = compile_seconds()
        seconds = timed(lambda work=work: (work(jax.random.key(0)), mcmc.last_state))[1]
        times.append(seconds - (compile_seconds() - before))
    rates["NUTS"] = report("NUTS", watch(np.asarray(mcmc.get_samples()["x"])), 100, *times[::-1])
    for peer in ("prior", "NUTS"):
        print(f"ratio to {peer}: {rates['fisher'] / rates[peer]:.1f}")


if __name__ == "__main__":
    main()
