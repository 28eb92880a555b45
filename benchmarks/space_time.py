"""Fit a diffusion seen through moving clouds, at 100,000 nodes and at a million.

Both grids resolve one field, so the larger has longer ranges in cells, which is the harder case.
"""

import argparse

import jax
import numpy as np
from numpyro.distributions import constraints
from scipy.ndimage import gaussian_filter

import jaxgmrf as jg
from benchmarks.timing import in_new_process, resident_bytes, timed, verdict


def fit(side: int, steps: int) -> None:
    jax.config.update("jax_enable_x64", True)
    grid, times = jg.Grid((side, side), 1 / side), np.linspace(0, 1, steps)
    truth = {"range": 0.3, "time_range": 0.4, "sigma": 1.0, "noise": 0.1}

    def build(p: dict) -> jg.LinearGaussian:
        field = jg.diffusion(times, grid, p["range"], p["time_range"], p["sigma"])
        return jg.LinearGaussian(field, None, p["noise"], method="iterative")

    white = np.random.default_rng(0).normal(size=(steps, side, side))
    clouds = gaussian_filter(white, (steps / 20, side / 12, side / 12)).ravel()
    y = np.where(clouds < np.quantile(clouds, 0.7), build(truth).sample(jax.random.key(0)), np.nan)
    start = {"range": 0.15, "time_range": 0.2, "sigma": 2.0, "noise": 0.3}
    found, seconds = timed(
        lambda: jg.fit(build, y, start, jax.random.key(1), constraints=constraints.positive)
    )
    posterior = found.posterior().precision
    b = np.random.default_rng(0).normal(size=y.size)
    tight = jg.solve(posterior, b, rtol=1e-6, method="iterative").iterations
    print(found, f"The truth is {truth}, and the steps took {found.history.iterations}.", sep="\n")
    print(seconds, resident_bytes(), found.history.iterations.max(), tight)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, help="fit one size alone: side and steps")
    if shape := parser.parse_args().shape:
        return fit(*shape)
    rows = []
    for side, steps in ((50, 40), (108, 86)):
        *report, last = in_new_process("-m", __spec__.name, "--shape", side, steps)[0].splitlines()
        rows.append(np.array(last.split(), float))
        print(f"{side**2 * steps:,} nodes, in {rows[-1][0]:.0f} s:", *report, sep="\n")
    verdict("Minutes", rows[1][0] / 60, 15, at_most=True)
    verdict("Gigabytes", rows[1][1] / 1e9, 4, at_most=True)
    for label, column in (("the fit's most iterations", 2), ("iterations to 1e-6", 3)):
        ratio = rows[1][column] / rows[0][column]
        verdict(f"Growth of {label}, from {rows[0][column]:.0f}", ratio, 1.5, at_most=True)


if __name__ == "__main__":
    main()
