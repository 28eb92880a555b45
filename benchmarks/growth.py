"""Time and memory as rows, levels, components or the nodes in an average grow ten times.

Each size runs once, in a process of its own. The figures cover building the design and the model, a
fit and its compilation, but not the imports or the simulation of the data.
"""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import constraints

import jaxgmrf as jg
from benchmarks.timing import in_new_process, resident_bytes, verdict

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
MOST_GROWTH = 12


def fitted(build: Callable[[dict], Any], y: np.ndarray, **init: float) -> jg.Fit:
    limits = dict.fromkeys(init, constraints.positive)
    if "rho" in init:
        limits["rho"] = constraints.unit_interval
    fit = jg.fit(build, y, init, jax.random.key(0), constraints=limits, progress=False)
    assert fit.converged
    return fit


def on_mesh(rows: int, levels: int) -> Callable[[], Any]:
    """Scattered points on a mesh of about 2,000 vertices, with a slope and a factor."""
    random = np.random.default_rng(0)
    points, level = random.random((rows, 2)), random.permutation(rows) % levels
    table = pd.DataFrame({"slope": random.normal(size=rows), "level": pd.Categorical(level)})
    table["level"] = table["level"] if levels > 1 else 1.0
    y = random.normal(size=levels)[level] + random.normal(0, 0.3, rows)
    for _ in range(60):  # waves from the spectrum of a Matérn field with a range of 0.3
        wave = 9.4 * random.normal(size=2) / random.chisquare(2) ** 0.5
        y += np.cos(points @ wave + random.uniform(0, 2 * np.pi)) / 30**0.5
    mesh = jg.Mesh.around(SQUARE, spacing=0.035, buffer=0.4)

    def work() -> jg.Fit:
        A = mesh.projector(points)

        def build(p: dict) -> jg.LinearGaussian:
            return jg.LinearGaussian(jg.matern(mesh, p["range"], p["sigma"]), A, p["sd"], table)

        return fitted(build, y, range=0.5, sigma=1.0, sd=0.5)

    return work


def on_map(components: int) -> Callable[[], Any]:
    """Counts in 6,400 regions: detached pairs, and a mainland that is 40 regions wide."""
    size, random = 6400, np.random.default_rng(0)
    nodes, mainland = np.arange(size), size - 2 * (components - 1)
    along, across = nodes[: mainland - 1][nodes[1:mainland] % 40 > 0], nodes[: mainland - 40]
    starts = (along, 1), (across, 40), (nodes[mainland::2], 1)
    edges = np.vstack([np.c_[first, first + step] for first, step in starts])
    counts = random.poisson(20 * np.exp(np.cos(nodes / 300) / 2 + random.normal(0, 0.3, size)))

    def work() -> jg.Fit:
        graph = jg.Graph.from_edges(edges, size=size)

        def build(p: dict) -> jg.LatentGaussian:
            field = jg.bym2(graph, p["rho"], p["sigma"])
            return jg.LatentGaussian(field, None, jg.poisson(20.0), np.ones(size))

        return fitted(build, counts, rho=0.5, sigma=0.5)

    return work


def of_areas(nodes: int) -> Callable[[], Any]:
    """16 averages over squares of a 200 × 200 grid, and then the sd of every node."""
    grid, y = jg.Grid((200, 200)), np.random.default_rng(0).normal(size=16)
    corners = 49 * np.indices((4, 4)).reshape(2, -1).T

    def work() -> Any:
        A = grid.averages([corner + (nodes**0.5 - 1) * SQUARE for corner in corners])

        def build(p: dict) -> jg.LinearGaussian:
            return jg.LinearGaussian(jg.matern(grid, 50.0, p["sigma"]), A, 0.1)

        return fitted(build, y, sigma=1.0).predict(None)

    return work


#: For each, the usual size, and a function from a size to the work.
CASES: dict[str, tuple[int, Callable[[int], Callable[[], Any]]]] = {
    "rows": (100_000, lambda size: on_mesh(size, 1)),
    "levels": (300, lambda size: on_mesh(20_000, size)),
    "components": (200, on_map),
    "nodes in an average": (250, of_areas),
}


def one_size(name: str, size: int) -> dict:
    work = CASES[name][1](size)
    before, start = resident_bytes("VmRSS"), time.process_time()
    jax.block_until_ready(work())
    return {"time": time.process_time() - start, "peak memory": resident_bytes() - before}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=2, metavar=("NAME", "SIZE"))
    if one := parser.parse_args().one:
        return print(json.dumps(one_size(one[0], int(one[1]))))
    for name, (usual, _) in CASES.items():
        runs = []
        for size in (usual, 10 * usual):
            run = json.loads(in_new_process("-m", "benchmarks.growth", "--one", name, size)[0])
            seconds, peak = run.values()
            print(
                f"  {size:9,} {name}: {seconds:4.1f} CPU s, peak {peak / 1e6:4.0f} MB", flush=True
            )
            runs.append(run)
        for figure, small in runs[0].items():
            growth = runs[1][figure] / small
            verdict(f"{name}: growth of the {figure}", growth, MOST_GROWTH, at_most=True)


if __name__ == "__main__":
    main()
