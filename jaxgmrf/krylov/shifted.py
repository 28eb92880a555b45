"""Multi-shift CG: (A + σI)⁻¹b for many real or complex σ, with one matvec per iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._status import Status, flag
from jaxgmrf.krylov.columns import Matvec, norm
from jaxgmrf.krylov.lanczos import Lanczos


class ShiftedOutcome(NamedTuple):
    """The solutions or their weighted sum, and for each column how it ended."""

    x: Array
    iterations: Array
    status: Array


class _State(NamedTuple):
    lanczos: Lanczos
    x: Array
    directions: Array
    #: Each shift's residual is this multiple of the Lanczos vector.
    residuals: Array
    momentum: Array
    gaps: Array
    fence_gaps: Array
    outside: Array
    iterations: Array


def shifted_cg(
    matvec: Matvec,
    b: Array,
    shifts: Array,
    targets: Array,
    max_iterations: ArrayLike,
    weights: Array | None = None,
    bounds: tuple[Array, Array] | None = None,
) -> ShiftedOutcome:
    """Iterate each shift until its relative residual meets its target, then drop it.

    A itself must be positive definite. Complex shifts use COCG's bilinear recurrences.

    Args:
        matvec: the product with A.
        b: real right-hand sides, (n, k).
        shifts: the values σ, (s,).
        targets: a relative residual for each shift; one of 1 or more skips the shift.
        max_iterations: the most matvecs to use.
        weights: if given, return Re Σ weight * solution, (n, k), in place of (s, n, k).
        bounds: if given, fail as soon as a Ritz value leaves this interval.
    """
    column_shifts = shifts[:, None]
    fences = -jnp.stack(bounds or (0.0, 0.0)).astype(b.dtype)[:, None]

    def wanted(state: _State) -> Array:
        sound = (state.lanczos.status == 0) & ~state.outside
        return (jnp.abs(state.residuals) > targets[:, None]) & sound

    def advance(state: _State) -> _State:
        live = wanted(state)
        lanczos = state.lanczos.step(matvec)
        pivots, gaps = lanczos.shifted(column_shifts, state.gaps)
        steps = jnp.where(live, 1 / pivots, 0)
        fresh = jnp.where(live, state.residuals * state.lanczos.vector_scale, 0)
        momentum = jnp.where(live, state.momentum, 0)
        order = jnp.argsort(~live.any(axis=1))

        def update(position: Array, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
            (x, directions), j = vectors, order[position]
            direction = fresh[j] * state.lanczos.r + momentum[j] * directions[j]
            directions = lax.dynamic_update_index_in_dim(directions, direction, j, 0)
            # Reading the stored direction back lets both updates run in place.
            if weights is None:
                x = lax.dynamic_update_index_in_dim(x, x[j] + steps[j] * directions[j], j, 0)
            else:
                x = x + (weights[j] * steps[j] * directions[j]).real
            return x, directions

        x, directions = lax.fori_loop(
            0, live.any(axis=1).sum(), update, (state.x, state.directions)
        )
        ratios = jnp.sqrt(lanczos.shrinkage) * lanczos.pivot * steps
        fence_pivots, fence_gaps = lanczos.shifted(fences, state.fence_gaps)
        crossed = ((fence_pivots[0] <= 0) | (fence_pivots[1] >= 0)) & live.any(axis=0)
        outside = state.outside if bounds is None else state.outside | crossed
        iterations = state.iterations + live.any(axis=0)
        residuals = state.residuals * ratios
        return _State(
            lanczos, x, directions, residuals, ratios**2, gaps, fence_gaps, outside, iterations
        )

    start = Lanczos.start(b)
    directions = jnp.zeros((len(shifts), *b.shape), shifts.dtype)
    ones = jnp.ones((len(shifts), b.shape[1]), shifts.dtype)
    end = lax.while_loop(
        lambda state: wanted(state).any() & (state.iterations.max() < max_iterations),
        advance,
        _State(
            lanczos=start,
            x=directions if weights is None else jnp.zeros_like(b),
            directions=directions,
            residuals=ones * start.shrinkage,
            momentum=0 * ones,
            gaps=column_shifts * ones,
            fence_gaps=jnp.broadcast_to(fences, (2, b.shape[1])),
            outside=jnp.zeros(b.shape[1], bool),
            iterations=jnp.zeros(b.shape[1], jnp.int32),
        ),
    )
    status = jnp.maximum(end.lanczos.status, flag(end.outside, Status.OUTSIDE_BOUNDS))
    status = jnp.maximum(status, flag(wanted(end).any(axis=0), Status.ITERATION_LIMIT))
    return ShiftedOutcome(end.x * norm(b), end.iterations, status)
