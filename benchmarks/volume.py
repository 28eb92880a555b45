"""A 50³ Matérn field with noise and half its nodes missing, beside CHOLMOD.

CHOLMOD's time is extrapolated: a few of its likelihoods are timed, and multiplied by the number
that its whole fit takes on a 24³ volume of the same model.
"""

import jax
import numpy as np

import jaxgmrf as jg
from benchmarks.matern_fits import CholmodFit, our_fit
from benchmarks.timing import medians, timed

TRUTH = np.log([8.0, 1.0, 0.3])
START = np.log([16.0, 2.0, 1.0])


def simulate(side: int) -> tuple[np.ndarray, np.ndarray]:
    random, grid = np.random.default_rng(0), jg.Grid((side,) * 3)
    range_, sigma, noise_sd = np.exp(TRUTH)
    field = grid.crop(np.asarray(jg.matern(grid, range_, sigma).sample(jax.random.key(100))))
    seen = random.random(grid.shape) < 0.5
    return seen, field[seen] + noise_sd * random.normal(size=seen.sum())


def main() -> None:
    smaller = CholmodFit(*simulate(24))
    smaller.run(START)
    seen, y = simulate(50)
    fit, cold = timed(lambda: our_fit(seen, y, START, 0))
    peer, analysis = timed(lambda: CholmodFit(seen, y))
    shape = np.array([TRUTH[0], TRUTH[2] - TRUTH[1]])
    ours, each = medians([lambda: our_fit(seen, y, START, 0), lambda: peer.profile(shape)], 3)
    theirs = analysis + smaller.factorisations * each
    print(f"jaxgmrf  {ours:.1f} s warm; the first fit took {cold - ours:.1f} s more, to compile")
    print(
        f"CHOLMOD  {theirs:.0f} s, extrapolated: {smaller.factorisations} x {each:.1f} s + analysis"
    )
    print(f"ratio    {theirs / ours:.1f} warm, {theirs / cold:.1f} with compilation")
    print("Estimates less the truth, in SEs:", np.round((fit.params - TRUTH) / fit.stderr, 2))


if __name__ == "__main__":
    main()
