"""Ellam's experiments: posteriors against the exact ones, and speed beside CHOLMOD.

The peer is a random walk with the optimal proposal. Its time per iteration is measured between
our runs, and its effective samples per iteration on a long chain for a Gaussian posterior of the
same dimension. That is its best case, and far less noisy than a chain that CHOLMOD could afford.
"""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, init_to_value

from benchmarks.ellam_cholmod import PEERS
from benchmarks.ellam_models import PROBLEMS, Problem
from benchmarks.matrix_free import never_factorise
from benchmarks.timing import compile_seconds, timed
from jaxgmrf.numpyro import DeterminantFree

WARMUP, ROUNDS = 100, 4


def walk_efficiency(dimension: int, length: int = 300_000) -> float:
    """Effective samples per iteration of the best random walk on a standard normal."""
    random, x = np.random.default_rng(0), np.zeros(dimension)
    steps = 2.38 / np.sqrt(dimension) * random.normal(size=(length, dimension))
    chain = []
    for step, threshold in zip(steps, np.log(random.random(length)), strict=True):
        if threshold < -(2 * x + step) @ step / 2:
            x = x + step
        chain.append(x)
    return float(effective_sample_size(np.array(chain)[None]).mean()) / length


def run(name: str, problem: Problem, samples: int) -> None:
    kernel = DeterminantFree(problem.model, init_strategy=init_to_value(values=problem.start))
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=samples // ROUNDS, progress_bar=False)
    peer = PEERS[name](*problem.parts) if name in PEERS else None
    centre = {site: mean for site, (mean, _) in problem.exact.items()}

    def advance(work: Callable[[jax.Array], None]) -> tuple[float, float]:
        """The seconds spent running, and compiling."""
        before = compile_seconds()
        seconds = timed(lambda: (work(jax.random.key(len(draws))), mcmc.last_state))[1]
        mcmc.post_warmup_state = mcmc.last_state
        return seconds - (compile_seconds() - before), compile_seconds() - before

    draws, seconds, peer_seconds = [], 0.0, []
    warmup, compilation = advance(lambda _: mcmc.warmup(jax.random.key(100)))
    for _ in range(ROUNDS):
        seconds += advance(mcmc.run)[0]
        draws.append(mcmc.get_samples())
        if peer:
            peer_seconds += [timed(lambda: peer(centre))[1] for _ in range(3)]

    print(f"{name}: {samples} samples, {mcmc.last_state.failures} failed solves")
    effective = []
    for site, (mean, sd) in problem.exact.items():
        chain = np.concatenate([draw[site] for draw in draws])
        effective.append(float(effective_sample_size(chain[None])))
        errors = (chain.mean() - mean) / (chain.std() / np.sqrt(effective[-1]))
        print(
            f"  {site:9} {chain.mean():8.4f} ({chain.std():.4f}), exact {mean} ({sd}): "
            f"{errors:+.1f} Monte Carlo errors, sd x {chain.std() / sd:.2f}"
        )
    ours = min(effective) / seconds
    print(f"  worst parameter: {min(effective) / samples:.2f} per iteration, {ours:.2f} per second")
    print(f"  {seconds / samples:.3f} s each; warm-up {warmup:.0f} s, compile {compilation:.0f} s")
    if peer:
        each, efficiency = statistics.median(peer_seconds), walk_efficiency(len(centre))
        print(f"  CHOLMOD: {efficiency:.3f} per iteration, {efficiency / each:.3f} per second")
        print(f"  ratio {ours * each / efficiency:.1f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds ellam_crime/ and ellam_synthetic/")
    parser.add_argument("names", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--samples", type=int, default=1000)
    options = parser.parse_args()
    never_factorise()
    for name in options.names:
        run(name, PROBLEMS[name](options.data), options.samples)


if __name__ == "__main__":
    main()
