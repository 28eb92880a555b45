"""The MODIS reference model: accuracy against the exact answers, and time beside CHOLMOD."""

import argparse

import jax
import numpy as np
from scipy import stats

import jaxgmrf as jg
from benchmarks.matern_fits import CholmodFit, our_fit
from benchmarks.timing import medians, timed

START = np.log([20.0, 4.0, 0.5])
EXACT = np.log([13.8049, 3.07598, 0.190618])
EXACT_STDERR = np.array([0.0156, 0.0145, 0.0219])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="satellite.csv.gz")
    table = np.genfromtxt(parser.parse_args().path, delimiter=",", names=True, dtype=None)
    table = table.reshape(300, 500)
    train, test = table["split"] == "train", table["split"] == "test"
    values = table["temp"] - table["temp"][train].mean()
    y = values[train]

    _, cold = timed(lambda: our_fit(train, y, START, 0))
    fits = []
    peer = CholmodFit(train, y)
    exact = peer.run(START)
    ours, theirs = medians(
        [
            lambda: fits.append(our_fit(train, y, START, len(fits))),
            lambda: CholmodFit(train, y).run(START),
        ],
        5,
    )
    print(f"jaxgmrf  {ours:.1f} s warm; the first fit took {cold - ours:.1f} s more, to compile")
    print(f"CHOLMOD  {theirs:.1f} s, with {peer.factorisations} factorisations")
    print(f"ratio    {theirs / ours:.2f} warm, {theirs / cold:.2f} with compilation")

    misses = np.array([(fit.params - EXACT) / EXACT_STDERR for fit in fits])
    print("For (range, sigma, noise sd), over 5 keys:")
    print(
        "  RMS distance from the exact estimates, in SEs ", np.sqrt(np.mean(misses**2, 0)).round(2)
    )
    print(
        "  CHOLMOD's distance                            ",
        ((exact - EXACT) / EXACT_STDERR).round(2),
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
    error, sd = values[test] - np.asarray(prediction.mean), np.asarray(prediction.sd)
    z = error / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    print(f"Test RMSE {np.sqrt(np.mean(error**2)):.3f}, CRPS {crps.mean():.3f} ({seconds:.1f} s)")
    noise = np.random.default_rng(0).normal(size=(train.size, 3))
    solved = jg.solve(fit.posterior().precision, np.c_[fit.model.A.T @ y, noise], rtol=1e-8)
    print(f"Posterior solves to 1e-8: {solved.iterations} iterations ({solved.method})")


if __name__ == "__main__":
    main()
