"""The cost of a fit's step as fields are added, and of a fractional smoothness on a mesh."""

import argparse
import time

import jax
import numpy as np
from numpyro.distributions import constraints
from scipy.ndimage import gaussian_filter

import jaxgmrf as jg
from benchmarks.timing import verdict

KEY = jax.random.key(0)


def per_step(label: str, build: object, y: np.ndarray, truth: dict) -> float:
    """The warm time of a fit from half as much again as the truth, over its steps."""
    start = jax.tree.map(lambda x: 1.5 * x, truth)
    options = {"constraints": constraints.positive, "progress": False, "probes": 8}
    times = []
    for _ in range(2):
        began = time.perf_counter()
        fit = jg.fit(build, y, start, KEY, **options)
        times.append(time.perf_counter() - began)
    steps, iterations = len(fit.history.iterations), int(np.median(fit.history.iterations))
    print(
        f"  {label}: {times[1] / steps:.2f} s for each of {steps} steps, with {iterations} "
        f"iterations; the first fit took {times[0]:.0f} s"
    )
    return times[1] / steps


def sums(side: int) -> None:
    """Fields of ever longer range on ever coarser grids, seen with little noise under clouds."""
    pixels, random = jg.Grid((side, side)), np.random.default_rng(0)
    clouds = gaussian_filter(random.normal(size=pixels.shape), side / 25).ravel()
    grids = [pixels, *(jg.Grid.around(pixels.points, step, padding=4) for step in (3, 9, 18))]
    designs = [None, *(grid.projector(pixels.points) for grid in grids[1:])]

    def build(p: dict) -> jg.LinearGaussian:
        fields = [jg.matern(grid, *own) for grid, own in zip(grids, p["fields"], strict=False)]
        return jg.LinearGaussian(fields, designs[: len(fields)], p["noise"], method="iterative")

    costs = {}
    for count in (2, 3, 4):
        truth = {"fields": [(r, 1.0) for r in (4.0, 16.0, 50.0, 120.0)[:count]], "noise": 0.2}
        y = np.where(clouds < np.quantile(clouds, 0.7), build(truth).sample(KEY), np.nan)
        costs[count] = per_step(f"{count} fields", build, y, truth)
    verdict("Three fields over two", costs[3] / costs[2], 2, at_most=True)


def fractional(side: int) -> None:
    points = np.random.default_rng(0).uniform(0, side / 2, (side**2 // 4, 2))
    mesh = jg.Mesh.around(points, 1.0, buffer=5.0)
    A, truth = mesh.projector(points), {"range": 15.0, "sigma": 1.0, "noise": 0.2}
    for alpha in (2, 1.5, 2.5):

        def build(p: dict, alpha: float = alpha) -> jg.LinearGaussian:
            field = jg.matern(mesh, p["range"], p["sigma"], alpha=alpha)
            return jg.LinearGaussian(field, A, p["noise"], method="iterative")

        per_step(
            f"alpha = {alpha} on {mesh.size:,} vertices", build, build(truth).sample(KEY), truth
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=200, help="of the image")
    parser.add_argument("--only", choices=["sums", "fractional"])
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in (sums, fractional):
        if args.only in (None, part.__name__):
            part(args.side)


if __name__ == "__main__":
    main()
