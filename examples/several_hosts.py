"""One computation on several hosts, through `jax.distributed`.

Start it once on each host, with the same coordinator, which is the address of the first:

    python several_hosts.py --coordinator 127.0.0.1:7654 --hosts 2 --index 0 &
    python several_hosts.py --coordinator 127.0.0.1:7654 --hosts 2 --index 1

Every host runs the same program on the same data, and gets the same results.
"""

import argparse

import jax
import numpy as np

import jaxgmrf as jg

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--coordinator", default="127.0.0.1:7654")
parser.add_argument("--hosts", type=int, default=1)
parser.add_argument("--index", type=int, default=0)
parser.add_argument("--side", type=int, default=512, help="of the grid")
args = parser.parse_args()

jax.config.update("jax_enable_x64", True)
if args.hosts > 1:
    # By default JAX would listen on every interface, and look for a cluster manager.
    jax.distributed.initialize(
        coordinator_address=args.coordinator,
        coordinator_bind_address=args.coordinator,
        num_processes=args.hosts,
        process_id=args.index,
        cluster_detection_method="deactivate",
    )

shape, key = (args.side, args.side), jax.random.key(0)
seen = np.random.default_rng(0).random(shape).ravel() < 0.5


def posterior_precision(grid: jg.Grid) -> jg.Operator:
    return jg.matern(grid, range=8.0, sigma=1.0).precision + jg.diagonal(10.0 * seen)


# Each device of each host takes some of the probes.
found = jg.logdet(posterior_precision(jg.Grid(shape)), key, probes=64, devices=jax.devices())
print(f"log det {found.value:.4f} ± {found.stderr:.2f}, on {jax.device_count()} devices")

# Each holds a slab of the field, and of the multigrid hierarchy.
slabs = posterior_precision(jg.Grid(shape, devices=jax.devices()))
mean = jg.solve(slabs, 10.0 * seen).value
print(f"mean {mean.mean():.6f}; a device holds {mean.addressable_shards[0].data.size} nodes")

# A projector reads each point from the slab that has it.
grid = jg.Grid(shape, devices=jax.devices())
points = np.random.default_rng(1).uniform(0, args.side - 1, (500, 2))
model = jg.LinearGaussian(jg.matern(grid, range=8.0, sigma=1.0), grid.projector(points), 0.3)
field = model.condition(1 + np.sin(points / 5).sum(axis=1)).mean
print(f"from points {field.mean():.6f}; a device has {field.addressable_shards[0].data.size} nodes")
