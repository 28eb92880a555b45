"""The Lanczos sampler of Simpson, Turner, Strickland and Pettitt (2013): ‖z‖ V T^(-1/2) e₁.

Its error is g(A) r, where r is CG's residual for z and 0 ≤ g(λ) ≤ λ^(-1/2). So it is at most
‖r‖ / √λ_min, and at most ‖r‖ in the norm of A, which measures it in standard deviations.

The basis V is not stored. A first pass finds T, and a second repeats the steps to add V up.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._status import Status, flag
from jaxgmrf.krylov.cg import ROUNDING_LIMIT
from jaxgmrf.krylov.columns import Matvec, norm
from jaxgmrf.krylov.lanczos import Lanczos
from jaxgmrf.krylov.rational import power_rule

_BLOCK = 32


class Draws(NamedTuple):
    """The approximations to A^(-1/2) z, and for each column the bound on its error in A's norm."""

    x: Array
    error: Array
    iterations: Array
    status: Array
    #: That of the solve behind the draws, if they took one.
    amplification: Array | None = None


class _Pass(NamedTuple):
    lanczos: Lanczos
    x: Array
    #: The pivot and the shrinkage of each step.
    scalars: Array
    smallest: Array
    steps: Array


def lanczos_draws(
    matvec: Matvec, z: Array, target: ArrayLike, max_iterations: ArrayLike, capacity: int
) -> Draws:
    """Iterate until every column's bound meets the target. `capacity` is a fixed step limit."""
    lengths, eps = norm(z), jnp.finfo(z.dtype).eps
    shape = (-(-capacity // _BLOCK) * _BLOCK, z.shape[1])

    def bound(state: _Pass) -> Array:
        return lengths * jnp.sqrt(state.lanczos.residual)

    def running(state: _Pass) -> Array:
        unfinished = (bound(state) > target).any() & (state.lanczos.status == 0).all()
        return unfinished & (state.steps < jnp.minimum(max_iterations, capacity))

    # Both passes run the same compiled steps, since Lanczos amplifies any change of rounding.
    def one_pass(number: Array, carried: tuple[Array, _Pass]) -> tuple[Array, _Pass]:
        weights = carried[0]

        def advance(state: _Pass) -> _Pass:
            old, new = state.lanczos, state.lanczos.step(matvec)
            x = state.x + weights[state.steps] * old.vector_scale * old.r
            scalars = state.scalars.at[state.steps].set(jnp.stack([new.pivot, new.shrinkage]))
            rayleigh = jnp.where(old.shrinkage > 0, new.pivot / old.spread, jnp.inf)
            return _Pass(new, x, scalars, jnp.minimum(state.smallest, rayleigh), state.steps + 1)

        end = lax.while_loop(running, advance, start)
        return _first_column(end.scalars, (number == 0) * end.steps), end

    scalars = jnp.zeros((shape[0], 2, shape[1]), z.dtype)
    start = _Pass(Lanczos.start(z), jnp.zeros_like(z), scalars, lengths + jnp.inf, jnp.int32(0))
    end = lax.fori_loop(0, 2, one_pass, (jnp.zeros(shape, z.dtype), start))[1]
    condition = end.lanczos.largest / end.smallest
    status = jnp.maximum(end.lanczos.status, flag(bound(end) > target, Status.ITERATION_LIMIT))
    status = jnp.maximum(status, flag(eps * condition > ROUNDING_LIMIT, Status.STAGNATED))
    rounding = 100 * eps * jnp.sqrt(condition) * lengths
    return Draws(end.x * lengths, bound(end) + rounding, jnp.full(status.shape, end.steps), status)


def _first_column(scalars: Array, steps: Array) -> Array:
    """T^(-1/2) e₁, as a weighted sum of (T + σI)⁻¹ e₁, with a row per step.

    Those solves need a forward recurrence in reverse order. It is kept at the start of each
    block of steps, and repeated within the block.
    """
    pivots, shrinkage, eps = scalars[:, 0], scalars[:, 1], float(jnp.finfo(scalars.dtype).eps)
    # Three times T's largest diagonal entry bounds its spectrum, by Gershgorin's theorem.
    top = 3 * jnp.max(pivots + jnp.roll(pivots * shrinkage, 1, axis=0), axis=0)
    top = jnp.where(top > 0, top, 1)
    one = jnp.ones((), scalars.dtype)
    rule = power_rule(-0.5, eps * one, one, 10 * eps)
    shifts, weights = rule.shifts[:, None] * top, rule.weights[:, None] * jnp.sqrt(top)
    blocks = (steps + _BLOCK - 1) // _BLOCK

    def forward(block: Array, state: Array) -> tuple[Array, tuple]:
        def step(state: Array, index: Array) -> tuple[Array, tuple]:
            (gaps, residuals), (pivot, shrunk) = state, scalars[index]
            length = jnp.where(index < steps, 1 / (pivot + gaps), 0)
            ratios = jnp.sqrt(shrunk) * pivot * length
            state = jnp.stack([shifts + shrunk * gaps * pivot * length, residuals * ratios])
            return state, (residuals, length, ratios)

        return lax.scan(step, state, block * _BLOCK + jnp.arange(_BLOCK))

    def keep(block: Array, starts: Array) -> Array:
        return starts.at[block + 1].set(forward(block, starts[block])[0])

    starts = jnp.zeros((len(scalars) // _BLOCK, 2, *shifts.shape), scalars.dtype)
    starts = starts.at[0].set(jnp.stack([shifts, jnp.ones_like(shifts)]))
    starts = lax.fori_loop(0, blocks - 1, keep, starts)

    def backward(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def step(later: Array, values: tuple) -> tuple[Array, Array]:
            residuals, length, ratios = values
            total = length + ratios**2 * later
            return total, jnp.sum(weights * residuals * total, axis=0)

        block = blocks - 1 - done
        later, rows = lax.scan(step, state[0], forward(block, starts[block])[1], reverse=True)
        return later, lax.dynamic_update_slice_in_dim(state[1], rows, block * _BLOCK, 0)

    return lax.fori_loop(0, blocks, backward, (jnp.zeros_like(shifts), jnp.zeros_like(pivots)))[1]
