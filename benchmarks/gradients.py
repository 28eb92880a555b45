"""The likelihood's gradient for a range field with 500 parameters, beside that for 3."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmrf as jg
from benchmarks.timing import measure, verdict

grid, key = jg.Grid((160, 200)), jax.random.key(0)
y = jg.LinearGaussian(jg.matern(grid, 8.0, 1.0), None, 0.1).sample(key)
y = np.where(np.random.default_rng(0).random(grid.size) < 0.7, y, np.nan)
to_nodes = jg.Grid((20, 25), spacing=(159 / 19, 199 / 24)).projector(grid.points)


def log_prob(log_range: jax.Array, rest: jax.Array) -> jax.Array:
    field = jg.matern(grid, 8 * jnp.exp(log_range), jnp.exp(rest[0]))
    model = jg.LinearGaussian(field, None, 0.1 * jnp.exp(rest[1]), method="iterative")
    return model.log_prob(y, key)


CASES = {
    "502, varying": (lambda p: log_prob(to_nodes @ p[2:], p), 502),
    "3, varying": (lambda p: log_prob(p[2] * grid.points[:, 0] / 160, p), 3),
    "3, stationary": (lambda p: log_prob(p[2], p), 3),
}

if __name__ == "__main__":
    gradients = {name: (jax.jit(jax.grad(f)), np.full(n, 0.1)) for name, (f, n) in CASES.items()}
    many, *few = measure({name: lambda g=g, p=p: g(p) for name, (g, p) in gradients.items()}, 7)
    for name, timing in zip(list(CASES)[1:], few, strict=True):
        verdict(f"502 parameters over {name}", many.warm / timing.warm, 2, at_most=True)
