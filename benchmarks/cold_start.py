"""First calls in a new process, with and without JAX's persistent cache; a fit at new points;
and the likelihood of a volume with a hole.

Given another checkout, it runs the same programs on that one too. With `--first-calls` it times
only the README's chain and gradient, beside those checkouts and under a second interpreter.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import verdict

ROOT = Path(__file__).parents[1]
FORMULA, *BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
# Earlier releases have no formulas, so only the first block's data are taken from it.
BLOCKS[0] = FORMULA.partition("\nresult = ")[0].replace(", jaxgmrf.plot", "") + "\n" + BLOCKS[0]
README = "\n".join(BLOCKS)
MODEL = BLOCKS[0].partition("\nfit = ")[0] + "\nimport time, numpy as np, jaxgmrf.numpyro\n"
GRADIENT = "jax.block_until_ready(jax.jit(jax.grad(lambda p: build(p).log_prob(values)))(guess))"
VOLUME = """
grid = jg.Grid((40, 40, 40))
gappy = np.where(np.random.default_rng(0).random(grid.size) < 0.3, np.nan, 1.0)
float(jg.LinearGaussian(jg.matern(grid, 8.0, 1.0), None, 0.3).log_prob(gappy, jax.random.key(0)))
"""
#: Each with the gain that it should show over the release 8603584.
FIRST_CALLS = {
    "the README's chain": (BLOCKS[1], 2.5),
    "jit(grad(log_prob)) of its model": ("values = y.to_numpy(float)\n" + GRADIENT, 2),
    "its fit and map": (BLOCKS[0][BLOCKS[0].index("\nfit = ") :], None),
    "log_prob of 40³ with gaps": (VOLUME, None),
}
CACHE = "import jax; jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
PRELUDE = """
import time, jax, jax.numpy as jnp, numpy as np, jaxgmrf as jg
jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
"""
TRACTS = """
table = np.genfromtxt("{folder}/tracts.csv", delimiter=",", names=True, dtype=None)
graph = jg.read_graph("{folder}/edges.csv")
likelihood, ones = jg.poisson(np.maximum(table["pop_2001"], 10)), np.ones(graph.size)
def build(p):
    field = jg.bym2(graph, jax.nn.sigmoid(p[0]), jnp.exp(p[1]))
    return jg.LatentGaussian(field, None, likelihood, ones)
assert jg.fit(build, table["events_2001"], np.zeros(2), key, progress=False).converged
"""
NEW_POINTS = """
grid, random, compiled = jg.Grid((60, 50), padding=3), np.random.default_rng(0), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
for count in (300, 315):
    points = random.uniform(0, [59, 49], (count, 2))
    A, y = grid.projector(points), random.normal(np.sin(points / 3).sum(axis=1), 0.3)
    def build(p):
        return jg.LinearGaussian(jg.matern(grid, jnp.exp(p[0]), jnp.exp(p[1])), A, jnp.exp(p[2]))
    compiled.clear()
    start = time.perf_counter()
    jg.fit(build, y, np.array([2.0, 0, -1]), key, progress=False)
programs = sum(event.endswith("backend_compile_duration") for event in compiled)
print(f"{time.perf_counter() - start:.2f} s, and {programs} programs compiled")
"""
HOLE = """
grid = jg.Grid((50, 50, 50))
model, times, values = jg.LinearGaussian(jg.matern(grid, 8.0, 1.0), None, 0.3), [], []
hole = (abs(np.indices(grid.shape) - 24.5) < 15).all(axis=0)
y = np.where(hole.ravel(), np.nan, model.sample(key))
for seed in range(9):
    start = time.perf_counter()
    values.append(float(model.log_prob(y, jax.random.key(seed))))
    times.append(time.perf_counter() - start)
variance, seconds = np.var(values, ddof=1), np.median(times)
print(f"variance {variance:.3g} × {seconds:.1f} s = {variance * seconds:.3g}")
"""


def run(
    checkout: Path, code: str, python: str = sys.executable, **environment: str
) -> tuple[float, str]:
    """The seconds that a process takes, and what it prints."""
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve()), **environment}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "examples").symlink_to(ROOT / "examples")  # the README reads its data there
        command, start = [python, "-c", code], time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return time.perf_counter() - start, done.stdout.strip()


def first_call(checkout: Path, code: str, python: str = sys.executable) -> float:
    """The seconds in a new process, without its imports."""
    timed = f"{MODEL}start = time.perf_counter()\n{code}\nprint(time.perf_counter() - start)"
    return float(run(checkout, timed, python)[1].split()[-1])


def first_calls(others: list[Path], python: str | None, repeats: int) -> None:
    for name, (code, target) in FIRST_CALLS.items():
        runs = [(checkout, code) for checkout in (ROOT, *(others if target else ()))]
        runs += [(ROOT, code, python)] if python else []
        rounds = [[first_call(*arguments) for arguments in runs] for _ in range(repeats)]
        own, *rest = map(min, zip(*rounds, strict=True))
        print(f"{name}: {own:.1f} s", flush=True)
        if python:
            verdict(f"  time under {python}, over this", rest.pop() / own, 1.2, at_most=True)
        for checkout, seconds in zip(others, rest, strict=False):
            verdict(f"  times faster than {checkout}, at {seconds:.1f} s", seconds / own, target)


def report(checkout: Path, data: Path) -> None:
    print(f"{checkout}\n  the README: {run(checkout, README)[0]:.1f} s")
    with tempfile.TemporaryDirectory() as cache:
        times = [run(checkout, CACHE + README, JAX_COMPILATION_CACHE_DIR=cache) for _ in range(2)]
    print(f"  the README, from the cache: {times[1][0]:.1f} s")
    tracts = PRELUDE + TRACTS.format(folder=data.resolve() / "nyc_tracts")
    print(f"  BYM2 on New York's tracts: {run(checkout, tracts)[0]:.1f} s")
    print(f"  a second fit, at new points: {run(checkout, PRELUDE + NEW_POINTS)[1]}")
    print(f"  log_prob of 50³ with a hole of 30³: {run(checkout, PRELUDE + HOLE)[1]}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data")
    parser.add_argument("others", type=Path, nargs="*", help="other checkouts")
    parser.add_argument("--first-calls", action="store_true", help="time only those")
    parser.add_argument("--python", help="a second interpreter for them, with a later jax")
    parser.add_argument("--repeats", type=int, default=3, help="of which the quickest counts")
    args = parser.parse_args()
    first_calls(args.others, args.python, args.repeats)
    for checkout in () if args.first_calls else (ROOT, *args.others):
        report(checkout, args.data)
