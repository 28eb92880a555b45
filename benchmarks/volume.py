"""A 50³ Matérn field with noise and half its nodes missing, beside CHOLMOD.

CHOLMOD's time is extrapolated: a few of its likelihoods are timed, and multiplied by the number
that its whole fit takes on a 24³ volume of the same model.
"""

import jax
import numpy as np

import jaxgmrf as jg
from benchmarks.matern_fits import CholmodFit, our_fit
from benchmarks.timing import measure, timed, verdict

TRUTH = np.log([8.0, 1.0, 0.3])
START = np.log([16.0, 2.0, 1.0])


def simulate(side: int, axes: int = 3, hole: int = 0) -> tuple[np.ndarray, np.ndarray]:
    random, grid = np.random.default_rng(0), jg.Grid((side,) * axes)
    range_, sigma, noise_sd = np.exp(TRUTH)
    field = grid.crop(np.asarray(jg.matern(grid, range_, sigma).sample(jax.random.key(100))))
    seen = random.random(grid.shape) < 0.5
    seen[(slice(side // 3, side // 3 + hole),) * axes] = False
    return seen, field[seen] + noise_sd * random.normal(size=seen.sum())


def main() -> None:
    smaller = CholmodFit(*simulate(24))
    smaller.run(START)
    seen, y = simulate(50)
    peer, analysis = timed(lambda: CholmodFit(seen, y))
    shape, fits = np.array([TRUTH[0], TRUTH[2] - TRUTH[1]]), []
    works = {
        "jaxgmrf": lambda: fits.append(our_fit(seen, y, START, 0)),
        "CHOLMOD, one likelihood": lambda: peer.profile(shape),
    }
    ours, each = measure(works, 2)
    theirs, fit = analysis + smaller.factorisations * each.warm, fits[0]
    verdict(
        f"CHOLMOD's {smaller.factorisations} take {theirs:.0f} s: times faster",
        theirs / ours.warm,
        80,
    )
    print("Estimates less the truth, in SEs:", np.round((fit.params - TRUTH) / fit.stderr, 2))


if __name__ == "__main__":
    main()
