"""Memory over many fits in one process, each at new points. It reads /proc, and so needs Linux.

python -m benchmarks.repeated_fits [number of fits]
"""

import os
import sys
import time
from pathlib import Path

import jax
import numpy as np
from numpyro.distributions import constraints

import jaxgmrf as jg

GRID = jg.Grid((24, 24))


def fit_at_new_points(seed: int) -> jg.Fit:
    random = np.random.default_rng(seed)
    points = random.uniform(0, 23, (200, 2))
    A, y = GRID.projector(points), np.sin(points / 3).sum(axis=1) + 0.3 * random.normal(size=200)

    def build(p: dict) -> jg.LinearGaussian:
        return jg.LinearGaussian(jg.matern(GRID, p["range"], p["sigma"]), A, p["noise"])

    init, key = {"range": 8.0, "sigma": 1.0, "noise": 0.5}, jax.random.key(seed)
    return jg.fit(build, y, init, key, constraints=constraints.positive, progress=False)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("fit  seconds    maps  resident MB  converged")
    for number in range(1, 1 + int(sys.argv[1] if sys.argv[1:] else 60)):
        start = time.perf_counter()
        converged = fit_at_new_points(number).converged
        seconds = time.perf_counter() - start
        maps = Path("/proc/self/maps").read_bytes().count(b"\n")
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        resident = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
        print(f"{number:3}  {seconds:7.1f}  {maps:6}  {resident:11.0f}  {converged}", flush=True)
