"""Preconditioned conjugate gradients, judged by the true residual."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._status import Status, flag
from jaxgmrf.krylov.columns import Matvec, divide, dot, norm


class Tolerance(NamedTuple):
    """When to stop. None of these is static, so changing them does not recompile."""

    #: The target for ‖b - Ax‖ / ‖b‖.
    relative: ArrayLike
    #: A residual that is accepted if rounding errors keep the target out of reach.
    acceptable: ArrayLike
    #: A further target for the estimated error ‖x - A⁻¹b‖ in the norm of A. For a precision
    #: matrix this bounds the error of any linear function of x, in its standard deviations.
    energy: ArrayLike
    max_iterations: int | Array


class Outcome(NamedTuple):
    """The iterates, and for each column how it ended."""

    x: Array
    iterations: Array
    residual: Array
    status: Array


class _Sweep(NamedTuple):
    x: Array
    r: Array
    p: Array
    rz: Array
    #: The factor by which rz last fell.
    fall: Array
    p_m_p: Array
    smallest: Array
    largest: Array
    iterations: Array
    status: Array
    active: Array


def conjugate_gradients(
    matvec: Matvec, precondition: Matvec, b: Array, x0: Array, tolerance: Tolerance
) -> Outcome:
    """Solve for each column of b, restarting from the true residual when the recursion drifts."""
    scale = norm(b)
    b, x0 = divide(b, scale), divide(x0, scale)
    energy = divide(jnp.asarray(tolerance.energy, b.dtype), scale) ** 2
    eps = jnp.finfo(b.dtype).eps

    def restart(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        (x, iterations, previous, status), active, first = state
        image = matvec(x)
        # A warm start is first given its best length, which makes it exact for a rescaled matrix.
        stretch = jnp.where(first, divide(dot(b, x), dot(x, image)), 1)
        stretch = jnp.where(stretch >= 0, stretch, 1)
        x, r = stretch * x, b - stretch * image
        residual = jnp.sqrt(dot(r, r))  # b has length 1, so this needs no guard
        missed = ~(residual <= tolerance.relative)
        stuck = missed & ~first & (residual > 0.7 * previous)
        wanted = missed | (first & (residual > 0) & jnp.isfinite(tolerance.energy))
        verdict = jnp.select(
            [~jnp.isfinite(residual), ~wanted, iterations >= tolerance.max_iterations],
            [Status.NOT_FINITE, Status.CONVERGED, Status.ITERATION_LIMIT],
            flag(stuck & (residual > tolerance.acceptable), Status.STAGNATED),
        )
        status = jnp.where(active & (status == 0), verdict, status).astype(status.dtype)
        active = active & wanted & ~stuck & (status == 0)
        # Aim lower after a near miss, but not beyond what one sweep can deliver.
        target = jnp.maximum(jnp.where(first, 1, 0.3) * tolerance.relative, eps * residual)
        zero = jnp.zeros_like(residual)
        scalars = zero, zero + 1, zero, zero + jnp.inf, zero
        sweep = _Sweep(x, r, jnp.zeros_like(r), *scalars, iterations, status, active)
        sweep = lax.while_loop(
            lambda s: s.active.any(),
            lambda s: _step(matvec, precondition, s, target, energy, tolerance.max_iterations),
            sweep,
        )
        return Outcome(sweep.x, sweep.iterations, residual, sweep.status), active, jnp.array(False)

    count = jnp.zeros(b.shape[1], jnp.int32)
    start = Outcome(x0, count, jnp.zeros_like(scale), count), count == 0, jnp.array(True)
    outcome = lax.while_loop(lambda state: state[1].any(), restart, start)[0]
    return outcome._replace(x=outcome.x * scale)


def _step(
    matvec: Matvec, precondition: Matvec, s: _Sweep, target: Array, energy: Array, limit: ArrayLike
) -> _Sweep:
    z = precondition(s.r).astype(s.r.dtype)
    rz = dot(s.r, z)
    beta = jnp.where(s.active, divide(rz, s.rz), 0)
    p = z + beta * s.p
    q = matvec(p)
    curvature = dot(p, q)

    # Rayleigh quotients of the preconditioned matrix, from scalars alone.
    p_m_p = rz + beta**2 * s.p_m_p
    smallest = jnp.minimum(s.smallest, curvature / p_m_p)
    largest = jnp.maximum(s.largest, curvature / p_m_p)
    # The matrix gave finite values for the residual, so a NaN here is a failed factorisation.
    healthy = (rz > 0) & (smallest > jnp.finfo(rz.dtype).eps * largest)
    moving = s.active & healthy
    alpha = rz / curvature
    x = jnp.where(moving, s.x + alpha * p, s.x)
    r = jnp.where(moving, s.r - alpha * q, s.r)

    # rz / smallest estimates the last iterate's error, and this one is better by about beta. One
    # steep fall is no evidence of that, since a first step may remove all the easy error at once.
    fall = jnp.where(beta > 0, jnp.minimum(beta, 1), 1)
    error = rz / smallest * jnp.maximum(fall, s.fall)
    rr = dot(r, r)
    reached = (rr <= target**2) & ((error <= energy) | (rr <= (1e-6 * jnp.finfo(r.dtype).eps) ** 2))
    iterations = s.iterations + moving
    out_of_time = moving & ~reached & (iterations >= limit)
    status = jnp.maximum(s.status, flag(out_of_time, Status.ITERATION_LIMIT))
    status = jnp.maximum(status, flag(s.active & ~healthy, Status.NOT_POSITIVE_DEFINITE))
    active = moving & ~reached & ~out_of_time
    return _Sweep(x, r, p, rz, fall, p_m_p, smallest, largest, iterations, status, active)
