"""`infer` beside `fit` on the MODIS image and on a 50³ volume, each in a process of its own."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxgmrf as jg
from benchmarks.timing import in_new_process, resident_bytes, timed, verdict


def problem(name: str, path: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if name == "volume":
        grid, seen = jg.Grid((50,) * 3), np.random.default_rng(0).random((50,) * 3) < 0.5
        truth = jg.LinearGaussian(jg.matern(grid, 8.0, 1.0), None, 0.3)
        return seen, np.asarray(truth.sample(jax.random.key(9)))[seen.ravel()], np.log([16, 2, 1])
    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None).reshape(300, 500)
    y = table["temp"][seen := table["split"] == "train"]
    return seen, y - y.mean(), np.log([20, 4, 0.5])


def run(verb: str, seen: np.ndarray, y: np.ndarray, start: np.ndarray) -> None:
    grid, key = jg.Grid(seen.shape), jax.random.key(0)
    A = grid.projector(np.argwhere(seen))

    def build(p: jax.Array) -> jg.LinearGaussian:
        return jg.LinearGaussian(jg.matern(grid, *jnp.exp(p[:2])), A, jnp.exp(p[2]))

    given = start if verb == "fit" else dist.Normal(start, 2.0)
    runs = [timed(lambda: getattr(jg, verb)(build, y, given, key, progress=False)) for _ in "12"]
    print(runs[0][0], runs[0][1], runs[1][1], resident_bytes(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="satellite.csv.gz")
    parser.add_argument("--one", nargs=2, metavar=("PROBLEM", "VERB"))
    args = parser.parse_args()
    if args.one:
        run(args.one[1], *problem(args.one[0], args.path))
    for name in () if args.one else ("modis", "volume"):
        figures = []
        for verb in ("fit", "infer"):
            text = in_new_process(
                "-m", "benchmarks.large_posteriors", args.path, "--one", name, verb
            )
            print(text[0])
            figures.append(np.array(text[0].split()[-3:], float))
        labels = ("first call", "second call", "peak memory")
        for label, ratio, most in zip(labels, figures[1] / figures[0], (8, 8, 2), strict=True):
            verdict(f"{name}, {label}: infer over fit", ratio, most, at_most=True)
