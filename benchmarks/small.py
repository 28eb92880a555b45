"""A thousand nodes with default settings, beside a dense Cholesky factorisation in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

import jaxgmrf as jg
from benchmarks import matrices
from benchmarks.timing import measure, verdict

matrix = matrices.laplacian(matrices.roads(1000), 0.1)
Q, dense = jg.as_operator(matrix), jnp.asarray(matrix.toarray())
b = jnp.asarray(np.random.default_rng(0).normal(size=1000))


@jax.jit
def dense_solve(matrix: jax.Array, b: jax.Array) -> jax.Array:
    return cho_solve((jnp.linalg.cholesky(matrix), True), b)


@jax.jit
def dense_logdet(matrix: jax.Array) -> jax.Array:
    return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix))).sum()


@jax.jit
@jax.value_and_grad
def our_density(shift: float, Q: jg.Operator) -> jax.Array:
    return jg.GMRF(Q + shift * jg.identity(1000)).log_prob(b)


@jax.jit
@jax.value_and_grad
def dense_density(shift: float, matrix: jax.Array) -> jax.Array:
    shifted = matrix + shift * jnp.eye(1000)
    return (dense_logdet(shifted) - b @ shifted @ b) / 2


PAIRS = {
    "solve": (lambda: jg.solve(Q, b).value, lambda: dense_solve(dense, b)),
    "logdet": (lambda: jg.logdet(Q).value, lambda: dense_logdet(dense)),
    "density and gradient": (lambda: our_density(0.1, Q), lambda: dense_density(0.1, dense)),
}

if __name__ == "__main__":
    for name, (our_work, their_work) in PAIRS.items():
        ours, theirs = measure({"jaxgmrf": our_work, "dense Cholesky": their_work}, 21)
        verdict(f"{name}: times the dense one", ours.warm / theirs.warm, 1.5, at_most=True)
