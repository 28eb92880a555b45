"""vᵀ log(A) v by Gauss quadrature, with the Gauss-Radau bound on its error.

log x = ∫ 1/(1 + t) - 1/(x + t) dt over t > 0. The trapezoid rule in log t is exact to rounding,
and for each t the quadrature of 1/(x + t) is a running sum of the shifted Lanczos scalars.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._status import Status, flag
from jaxgmrf.krylov.columns import Matvec, divide, dot
from jaxgmrf.krylov.lanczos import Lanczos

_LOG_STEP = 0.6
#: Iterate until this fraction of one eigenvalue at most could hide at or below zero.
_HIDDEN_EIGENVALUES = 0.2


class Quadrature(NamedTuple):
    """For each column; the true value lies between `value - truncation` and `value`."""

    value: Array
    truncation: Array
    iterations: Array
    status: Array
    #: A⁻¹v, if it was asked for.
    solution: Array | None = None


class _State(NamedTuple):
    lanczos: Lanczos
    gaps: Array
    #: The gap for the shift by minus the floor.
    floor_gap: Array
    residuals: Array
    value: Array
    iteration: Array
    #: CG's iterate, for probes of unit length.
    solution: Array | None


def log_quadrature(
    matvec: Matvec,
    probes: Array,
    allowance: Callable[[Array], Array],
    max_iterations: ArrayLike,
    share: float = 1.0,
    floor: ArrayLike = 0.0,
    rtol: ArrayLike | None = None,
) -> Quadrature:
    """Iterate until the summed truncation bound is within `allowance(values)`.

    The probes' outer products should sum to about the identity, with those of any other batches;
    `share` is this batch's part of all. A positive `floor`, known to be below every eigenvalue,
    tightens the bound and saves the search for negative ones. With `rtol` the run also solves for
    the probes, until its own account of the relative residual is that small.
    """
    eps = float(jnp.finfo(probes.dtype).eps)
    weights = dot(probes, probes)
    origin = Lanczos.start(probes)
    first = origin.step(matvec)
    reach = -math.log(eps)
    nodes = np.exp(np.arange(-reach - 2, reach / 2 + 12, _LOG_STEP)).astype(probes.dtype)
    shifts = nodes[:, None] * first.pivot
    lowering = jnp.where(weights > 0, -jnp.asarray(floor), 0).astype(probes.dtype)

    def integrate(values: Array) -> Array:
        return _LOG_STEP * weights * jnp.sum(shifts * values, axis=0)

    def absorb(lanczos: Lanczos, gaps: Array, residuals: Array) -> tuple[Array, Array, Array]:
        pivots, gaps = lanczos.shifted(shifts, gaps)
        gain = integrate(residuals / pivots)
        return gaps, residuals * lanczos.shrinkage * (lanczos.pivot / pivots) ** 2, gain

    def advance(state: _State) -> _State:
        lanczos = state.lanczos.step(matvec)
        gaps, residuals, gain = absorb(lanczos, state.gaps, state.residuals)
        floor_gap = lanczos.shifted(lowering, state.floor_gap)[1]
        value, solution, last = state.value - gain, state.solution, state.lanczos
        if solution is not None:
            solution += jnp.sqrt(last.residual) * last.vector_scale / lanczos.pivot * last.p
        return _State(lanczos, gaps, floor_gap, residuals, value, state.iteration + 1, solution)

    def truncation(state: _State) -> Array:
        # With a node fixed at the floor, Radau's extra pivot is a difference of the next gaps.
        return integrate(divide(state.residuals, state.gaps - jnp.minimum(state.floor_gap, 0)))

    def unfinished(state: _State) -> Array:
        allowed = jnp.maximum(allowance(state.value), 10 * eps * weights.sum())
        hidden = jnp.sum(weights * state.lanczos.unseen_weight * (lowering == 0))
        rough = (truncation(state).sum() > allowed) | (hidden > _HIDDEN_EIGENVALUES * share)
        return rough if rtol is None else rough | (state.lanczos.residual.max() > rtol**2)

    def running(state: _State) -> Array:
        sound = (state.lanczos.status == 0).all()
        return unfinished(state) & sound & (state.iteration < max_iterations)

    # The first step's integral is the logarithm of its pivot; the later ones decay at both ends.
    gaps, residuals, _ = absorb(first, shifts, jnp.ones_like(shifts))
    floor_gap, value = first.shifted(lowering, lowering)[1], weights * jnp.log(first.pivot)
    solution = None if rtol is None else origin.p / first.pivot
    start = _State(first, gaps, floor_gap, residuals, value, jnp.int32(1), solution)
    end = lax.while_loop(running, advance, start)
    status = jnp.maximum(end.lanczos.status, flag(unfinished(end), Status.ITERATION_LIMIT))
    iterations = jnp.full(status.shape, end.iteration)
    solution = None if end.solution is None else end.solution * jnp.sqrt(weights)
    return Quadrature(end.value, truncation(end), iterations, status, solution)
