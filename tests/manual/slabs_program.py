"""A whole analysis on a grid in slabs, for `test_hosts.py` to run on one host or on several.

Each host writes its results, and the shapes of all that any device held, as JSON.
"""

import argparse
import json
import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution

SHAPE = 198, 23

parser = argparse.ArgumentParser()
parser.add_argument("folder", type=Path)
parser.add_argument("--coordinator", default="127.0.0.1:7654")
parser.add_argument("--hosts", type=int, default=1)
parser.add_argument("--index", type=int, default=0)
args = parser.parse_args()
jax.config.update("jax_enable_x64", True)
if args.hosts > 1:
    # With six in all, no batch of shares is as long as one whole vector.
    jax.config.update("jax_num_cpu_devices", 6 // args.hosts)
    jax.distributed.initialize(
        coordinator_address=args.coordinator,
        coordinator_bind_address=args.coordinator,
        num_processes=args.hosts,
        process_id=args.index,
        cluster_detection_method="deactivate",
    )

held, read = set(), []


def look(event="backend_compile_duration", *_, **__):
    """Note the arrays that exist now, and those inside every program."""
    if not event.endswith("backend_compile_duration"):
        return
    held.update(array.sharding.shard_shape(array.shape) for array in jax.live_arrays())
    for program in jax.local_devices()[0].client.live_executables():
        if not any(program is other for other in read):
            read.append(program)
            shapes = re.findall(r"\w\[([\d,]+)\]", program.hlo_modules()[0].to_string())
            held.update(tuple(map(int, shape.split(","))) for shape in set(shapes))


jax.monitoring.register_event_duration_secs_listener(look)

grid, key, random = (
    jg.Grid(SHAPE, devices=jax.devices()),
    jax.random.key(0),
    np.random.default_rng(0),
)
rows, columns = np.indices(SHAPE)
X = np.column_stack([np.ones(grid.size), random.normal(size=grid.size)])
image = np.sin(rows / 3) + np.cos(columns / 2) + random.normal(0, 0.3, SHAPE)
image[60:75, 5:15] = np.nan
slabs = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
y = jax.make_array_from_callback((grid.size,), slabs, (image.ravel() + X[:, 1]).__getitem__)
start = np.array([2.5, 0.3, -1.2])


def build(p):
    field = jg.matern(grid, jnp.exp(p[0]), jnp.exp(p[1]))
    return jg.LinearGaussian(field, None, jnp.exp(p[2]), X, method="iterative")


def model():
    p = numpyro.sample("p", dist.Normal(fit.params, 0.1).to_event(1))
    numpyro.sample("y", distribution(build(p)), obs=y)


fit = jg.fit(build, y, start, key, probes=8, progress=False)
prediction = build(start).predict(y, None, key, covariates=X, probes=8)
plain = jg.LinearGaussian(build(start).field, None, 0.3, method="iterative")
vectors = {
    "mean": prediction.mean,
    "sd": prediction.sd,
    "fitted": fit.fitted(key, probes=8).mean,
    "simulated": plain.sample(key),
    "draw": plain.condition(y).sample(key, method="iterative"),
}
chain = numpyro.infer.MCMC(DeterminantFree(model), num_warmup=0, num_samples=3, progress_bar=False)
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "DeterminantFree: The chain has not settled")
    chain.run(key, extra_fields=("potential_energy", "accept_prob"))
look()


def own_parts(vector):
    parts = vector.addressable_shards
    return {part.index[0].start or 0: np.asarray(part.data).tolist() for part in parts}


found = {
    "params": fit.params.tolist(),
    "stderr": fit.stderr.tolist(),
    "chain": chain.get_samples()["p"].tolist(),
    "energy": chain.get_extra_fields()["potential_energy"].tolist(),
    "vectors": {name: own_parts(vector) for name, vector in vectors.items()},
    "held": sorted(held),
}
(args.folder / f"{args.index}_of_{args.hosts}.json").write_text(json.dumps(found))
