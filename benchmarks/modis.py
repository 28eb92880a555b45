"""The MODIS reference model: accuracy against the exact answers, and time beside CHOLMOD."""

import argparse

import jax
import numpy as np

import jaxgmrf as jg
from benchmarks.matern_fits import CholmodFit, our_fit
from benchmarks.timing import in_new_process, measure, timed, verdict

START = np.log([20.0, 4.0, 0.5])
EXACT = np.log([13.8049, 3.07598, 0.190618])
EXACT_STDERR = np.array([0.0156, 0.0145, 0.0219])


def from_cold(who: str, seen: np.ndarray, y: np.ndarray) -> None:
    """The fit, and the mean and sd at every node. CHOLMOD takes the sd from 128 draws."""
    if who == "CHOLMOD":
        peer = CholmodFit(seen, y)
        peer.predict(peer.run(START), 128)
    else:
        jax.block_until_ready(our_fit(seen, y, START, 0).predict(None, jax.random.key(1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="satellite.csv.gz")
    parser.add_argument("--cold", choices=("jaxgmrf", "CHOLMOD"), help="time one of them only")
    args = parser.parse_args()
    table = np.genfromtxt(args.path, delimiter=",", names=True, dtype=None).reshape(300, 500)
    train, test = table["split"] == "train", table["split"] == "test"
    values = table["temp"] - table["temp"][train].mean()
    y = values[train]
    if args.cold:
        return print(timed(lambda: from_cold(args.cold, train, y))[1])

    fits, exact = [], []
    works = {
        "jaxgmrf": lambda: fits.append(our_fit(train, y, START, len(fits))),
        "CHOLMOD with L-BFGS": lambda: exact.append(CholmodFit(train, y).run(START)),
    }
    ours, theirs = measure(works, 3)
    verdict("Warm: times faster", theirs.warm / ours.warm, 6)
    ours, theirs = (
        float(in_new_process("-m", "benchmarks.modis", args.path, "--cold", who)[0])
        for who in ("jaxgmrf", "CHOLMOD")
    )
    verdict(
        f"Cold, with prediction, {ours:.1f} s and {theirs:.1f} s: times faster", theirs / ours, 1.3
    )

    misses = np.array([(fit.params - EXACT) / EXACT_STDERR for fit in fits])
    print(f"For (range, sigma, noise sd), over {len(fits)} keys:")
    print(
        "  RMS distance from the exact estimates, in SEs ", np.sqrt(np.mean(misses**2, 0)).round(2)
    )
    print(
        "  CHOLMOD's distance                            ",
        ((exact[0] - EXACT) / EXACT_STDERR).round(2),
    )
    ratios = np.array([fit.stderr / EXACT_STDERR for fit in fits])
    print(
        "  standard errors over the exact ones           ",
        ratios.min(0).round(2),
        "to",
        ratios.max(0).round(2),
    )

    fit, A_test = fits[0], jg.Grid(train.shape).projector(np.argwhere(test))
    fit.predict(A_test, jax.random.key(1), noise=True)
    prediction, seconds = timed(lambda: fit.predict(A_test, jax.random.key(1), noise=True))
    print(f"{jg.scores(values[test], prediction.mean, prediction.sd)} ({seconds:.1f} s)")
    noise = np.random.default_rng(0).normal(size=(train.size, 3))
    solved = jg.solve(
        fit.posterior().precision, np.c_[fit.model.A.T @ y, noise], rtol=1e-8, method="iterative"
    )
    print(f"Posterior solves to 1e-8: {solved.iterations} iterations ({solved.method})")


if __name__ == "__main__":
    main()
