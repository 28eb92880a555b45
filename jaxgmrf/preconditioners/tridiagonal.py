"""Block tridiagonal matrices, the form that a graph takes when ordered by distance from a side."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxgmrf._pytree import pytree
from jaxgmrf.operators.arrays import matmul


@pytree
class BlockFactors:
    """L S Lᵀ, for a block diagonal S, and an L with one block to the left of each identity."""

    #: The inverse of each block of S.
    inverses: Array
    #: The block of L below each identity; the last is zero.
    gains: Array
    logdet: Array

    @classmethod
    def of(cls, blocks: Array) -> BlockFactors:
        """From an array (count, 2, width, width) of each diagonal block and the one below it."""
        identity = jnp.eye(blocks.shape[-1], dtype=blocks.dtype)

        def eliminate(explained: Array, pair: Array) -> tuple[Array, tuple]:
            lower = jnp.linalg.cholesky(pair[0] - explained)
            whiten = solve_triangular(lower, identity, lower=True)
            below = matmul(pair[1], whiten.T)
            logdet = 2 * jnp.log(jnp.diagonal(lower)).sum()
            parts = matmul(whiten.T, whiten), matmul(below, whiten), logdet
            return matmul(below, below.T), parts

        inverses, gains, logdets = lax.scan(eliminate, 0 * identity, blocks)[1]
        return cls(inverses, gains, logdets.sum())

    def solve(self, b: Array) -> Array:
        """For b of shape (count, width, k)."""

        def forward(passed: Array, block: tuple) -> tuple[Array, Array]:
            gain, own = block
            return matmul(gain, own - passed), own - passed

        def backward(later: Array, block: tuple) -> tuple[Array, Array]:
            inverse, gain, own = block
            x = matmul(inverse, own) - matmul(gain.T, later)
            return x, x

        zero = jnp.zeros(b.shape[1:], jnp.result_type(b, self.gains))
        reduced = lax.scan(forward, zero, (self.gains, b))[1]
        return lax.scan(backward, zero, (self.inverses, self.gains, reduced), reverse=True)[1]

    def selected_inverse(self) -> Array:
        """The blocks of the inverse, laid out as those of the matrix (Takahashi's recursion)."""

        def backward(later: Array, block: tuple) -> tuple[Array, Array]:
            inverse, gain = block
            below = -matmul(later, gain)
            own = inverse - matmul(gain.T, below)
            return own, jnp.stack([own, below])

        zero = jnp.zeros_like(self.gains[0])
        return lax.scan(backward, zero, (self.inverses, self.gains), reverse=True)[1]
