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
    #: The first pivot, which is the unit of the shifts.
    unit: Array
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
    reach = -math.log(eps)
    nodes = np.exp(np.arange(-reach - 2, reach / 2 + 12, _LOG_STEP)).astype(probes.dtype)[:, None]
    lowering = jnp.where(weights > 0, -jnp.asarray(floor), 0).astype(probes.dtype)

    def integrate(values: Array, unit: Array) -> Array:
        return _LOG_STEP * weights * jnp.sum(nodes * unit * values, axis=0)

    # The first step is in the loop too, so that the product is compiled once.
    def advance(state: _State) -> _State:
        last, lanczos, first = state.lanczos, state.lanczos.step(matvec), state.iteration == 0
        unit = jnp.where(first, lanczos.pivot, state.unit)
        pivots, gaps = lanczos.shifted(nodes * unit, jnp.where(first, nodes * unit, state.gaps))
        residuals = state.residuals * lanczos.shrinkage * (lanczos.pivot / pivots) ** 2
        floor_gap = lanczos.shifted(lowering, state.floor_gap)[1]
        # Its integral is the logarithm of its pivot; the later ones decay at both ends.
        gain = integrate(state.residuals / pivots, unit)
        value = jnp.where(first, weights * jnp.log(unit), state.value - gain)
        if (solution := state.solution) is not None:
            solution += jnp.sqrt(last.residual) * last.vector_scale / lanczos.pivot * last.p
        iteration = state.iteration + 1
        return _State(lanczos, unit, gaps, floor_gap, residuals, value, iteration, solution)

    def truncation(state: _State) -> Array:
        # With a node fixed at the floor, Radau's extra pivot is a difference of the next gaps.
        pivots = state.gaps - jnp.minimum(state.floor_gap, 0)
        return integrate(divide(state.residuals, pivots), state.unit)

    def unfinished(state: _State) -> Array:
        allowed = jnp.maximum(allowance(state.value), 10 * eps * weights.sum())
        hidden = jnp.sum(weights * state.lanczos.unseen_weight * (lowering == 0))
        rough = (truncation(state).sum() > allowed) | (hidden > _HIDDEN_EIGENVALUES * share)
        return rough if rtol is None else rough | (state.lanczos.residual.max() > rtol**2)

    def running(state: _State) -> Array:
        sound = (state.lanczos.status == 0).all()
        going = unfinished(state) & sound & (state.iteration < max_iterations)
        return going | (state.iteration == 0)

    one, blank = jnp.ones_like(nodes * weights), jnp.zeros_like(weights)
    solution = None if rtol is None else jnp.zeros_like(probes)
    start = _State(Lanczos.start(probes), blank, one, lowering, one, blank, jnp.int32(0), solution)
    end = lax.while_loop(running, advance, start)
    status = jnp.maximum(end.lanczos.status, flag(unfinished(end), Status.ITERATION_LIMIT))
    iterations = jnp.full(status.shape, end.iteration)
    solution = None if end.solution is None else end.solution * jnp.sqrt(weights)
    return Quadrature(end.value, truncation(end), iterations, status, solution)
