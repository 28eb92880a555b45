"""The wait for a first answer in a new process, with no disk cache and imports not counted: the
README's model by hand, and a disease map that then gains a covariate. Also two warm large fits.

Given another checkout, it runs the same programs on that one too, so they use only public names.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.cold_start import BLOCKS
from benchmarks.timing import verdict

ROOT = Path(__file__).parents[1]
PRELUDE = """
import contextlib, json, sys, time
import jax, numpy as np, numpyro.distributions as dist, pandas as pd, xarray, jaxgmrf as jg
jax.config.update("jax_enable_x64", True)
_events, _figures = [], {}
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: _events.append(event))

@contextlib.contextmanager
def measured(name):
    _events.clear()
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    _figures[name] = seconds, sum(event.endswith("backend_compile_duration") for event in _events)
"""
README = """
with measured("the README"):
    exec({block!r}, {{}})
"""
TRACTS = """
rows, graph = pd.read_csv(sys.argv[1] + "/tracts.csv"), jg.read_graph(sys.argv[1] + "/edges.csv")
y, offset = rows["events_2001"].to_numpy(), np.log(np.maximum(rows["pop_2001"].to_numpy(), 10))
priors = {"rho": dist.Beta(0.5, 0.5), "sigma": dist.HalfNormal(1.0)}
ones, north = np.ones(len(y)), ((rows["lat"] - rows["lat"].mean()) / rows["lat"].std()).to_numpy()

def model(X):
    def build(p):
        field, prior = jg.bym2(graph, p["rho"], p["sigma"]), dist.Normal(0, 1.0)
        options = {"coefficient_prior": prior, "offset": offset}
        return jg.LatentGaussian(field, None, jg.poisson(), X, **options)
    return build, X

plain, wider = model(ones), model(np.c_[ones, north])
for name, (build, X) in {"BYM2": plain, "BYM2, warm": plain, "one more covariate": wider}.items():
    with measured(name):
        posterior = jg.infer(build, y, priors, progress=False)
        risk = posterior.predict(None, covariates=X, offset=0, scale="response")
        loo = posterior.loo(jax.random.key(0))
        jax.block_until_ready((risk.mean, risk.sd, loo.pit))
"""

#: The fits that iterate. Each is run once to compile, and then timed.
LARGE = """
from benchmarks import modis, volume
from benchmarks.matern_fits import our_fit

table = pd.read_csv(sys.argv[1])
seen = (table["split"] == "train").to_numpy()
y = table["temp"].to_numpy()[seen]
cases = {
    "MODIS": (seen.reshape(300, 500), y - y.mean(), modis.START),
    "50³": (*volume.simulate(50), volume.START),
}
for name, case in cases.items():
    our_fit(*case, 0)
    with measured(name):
        our_fit(*case, 0), our_fit(*case, 1)
"""


def run(checkout: Path, code: str, *arguments: Path) -> dict[str, float]:
    """Print what the code measures in a new process, and return the seconds."""
    command = [sys.executable, "-c", f"{PRELUDE}{code}\nprint(json.dumps(_figures))", *arguments]
    settings = {"PYTHONPATH": str(checkout.resolve()), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    environment = os.environ | settings
    done = subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    figures = json.loads(done.stdout.splitlines()[-1])
    for name, (seconds, programs) in figures.items():
        print(f"  {name}: {seconds:.2f} s, and {programs} programs compiled", flush=True)
    return {name: seconds for name, (seconds, _) in figures.items()}


def report(checkout: Path, data: Path) -> dict[str, float]:
    print(checkout, flush=True)
    block = BLOCKS[0]
    readme = run(checkout, README.format(block=block))
    large = run(checkout, LARGE, data.resolve() / "modis" / "satellite.csv.gz")
    return readme | run(checkout, TRACTS, data.resolve() / "nyc_tracts") | large


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data")
    parser.add_argument("other", type=Path, nargs="?", help="another checkout")
    args = parser.parse_args()
    ours = report(ROOT, args.data)
    if args.other is not None:
        theirs = report(args.other, args.data)
        for name in ("the README", "BYM2"):
            verdict(f"{name}, times faster", theirs[name] / ours[name], 5)
        for name in ("MODIS", "50³"):
            verdict(f"two warm fits of {name}, times faster", theirs[name] / ours[name], 1)
    extra = ours["one more covariate"] - ours["BYM2, warm"]
    verdict("one more covariate, seconds over the warm call", extra, 1, at_most=True)
