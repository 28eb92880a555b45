"""Learn a range that varies over space, with 500 parameters and a plain optax loop.

Run it with `python range_field.py`. It simulates its data, and writes range_field.png to the
current folder. A gradient costs about the same however many parameters there are.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import jaxgmrf as jg
from jaxgmrf import plot

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=160, help="the grid has 1.25 times as many columns")
parser.add_argument("--steps", type=int, default=150)
args = parser.parse_args()

grid = jg.Grid((args.rows, args.rows * 5 // 4))
u, v = (grid.points / grid.shape).T
true_range = 7 * np.exp(0.7 * np.sin(2 * np.pi * u) * np.cos(2 * np.pi * v) + 0.6 * (v - 0.5))
truth = jg.LinearGaussian(jg.matern(grid, true_range, sigma=1.0), None, noise_sd=0.1)
y = truth.sample(jax.random.key(0))

# The log range is interpolated from 20 x 25 knots. Any JAX function would do, a network too.
knots = jg.Grid((20, 25), spacing=(np.array(grid.shape) - 1) / (19, 24))
to_nodes = knots.projector(grid.points)


def range_of(p: dict) -> jax.Array:
    return jnp.exp(p["level"] + to_nodes @ p["knots"])


def loss(p: dict, key: jax.Array) -> jax.Array:
    field = jg.matern(grid, range=range_of(p), sigma=jnp.exp(p["log_sigma"]))
    model = jg.LinearGaussian(field, None, noise_sd=jnp.exp(p["log_noise"]))
    prior = jg.matern(knots, range=args.rows / 2, sigma=0.5)
    return -model.log_prob(y, key, probes=4) - prior.log_prob(p["knots"])


optimizer = optax.adam(optax.cosine_decay_schedule(0.08, args.steps))


@jax.jit
def step(p: dict, state: optax.OptState, key: jax.Array) -> tuple[dict, optax.OptState]:
    # The gradient alone needs only solves. The value would need a log-determinant too.
    updates, state = optimizer.update(jax.grad(loss)(p, key), state)
    return optax.apply_updates(p, updates), state


p = {"level": np.log(4.0), "knots": np.zeros(knots.size), "log_sigma": -0.5, "log_noise": -1.5}
p = jax.tree.map(np.asarray, p)
state = optimizer.init(p)
for count in trange(args.steps):
    p, state = jax.block_until_ready(step(p, state, jax.random.key(count + 1)))

found = np.asarray(range_of(p))
error, correlation = np.log(found / true_range), np.corrcoef(np.log([found, true_range]))[0, 1]
print(f"sigma {np.exp(p['log_sigma']):.3f} (1), noise sd {np.exp(p['log_noise']):.3f} (0.1)")
print(
    f"The log range has RMS error {np.sqrt(np.mean(error**2)):.3f}, correlation {correlation:.3f}"
)

figure, axes = plt.subplots(1, 3, figsize=(15, 3.8), layout="constrained")
scale = {"vmin": true_range.min(), "vmax": true_range.max()}
plot.field(grid, y, ax=axes[0], title="data", cmap="RdBu_r")
plot.field(grid, true_range, ax=axes[1], title="true range", **scale)
plot.field(grid, found, ax=axes[2], title="estimated range", **scale)
figure.savefig("range_field.png", dpi=110)
print("Saved range_field.png")
