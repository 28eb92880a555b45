"""Preconditioned conjugate gradients, judged by the true residual and a bound on the error.

A small residual bounds the error only through the smallest eigenvalue of the preconditioned matrix.
A short run cannot supply that: it may never touch an isolated eigenvalue whose mode holds most of
the solution. So a pilot run on white noise comes first, in which every mode has the same weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._status import Status, flag
from jaxgmrf.krylov.columns import Matvec, divide, dot, fixed_noise, norm

#: The chance that the pilot's noise is too weak in some one mode to expose it.
_MISS_CHANCE = 1e-4
#: Rounding moves the smallest eigenvalue by eps times the largest; this share of it is too much.
ROUNDING_LIMIT = 0.05


class Tolerance(NamedTuple):
    """When to stop. None of these is static, so changing them does not recompile."""

    #: The target for ‖b - Ax‖ / ‖b‖.
    relative: ArrayLike
    #: A residual that is accepted if rounding errors keep the target out of reach.
    acceptable: ArrayLike
    #: A further target for the error ‖x - A⁻¹b‖ in the norm of A. For a precision matrix this
    #: bounds the error of any linear function of x, in its standard deviations.
    energy: ArrayLike
    max_iterations: int | Array
    #: 1 / λ_min of the preconditioned matrix, from an earlier `Outcome`. Zero asks for a pilot run.
    amplification: ArrayLike = 0.0


class Outcome(NamedTuple):
    """The iterates, and for each column how it ended."""

    x: Array
    iterations: Array
    residual: Array
    status: Array
    #: One number for all columns, which saves the next solve its pilot run. Zero if unknown.
    amplification: Array


class _Ritz(NamedTuple):
    """The extreme Ritz values so far, from scalars alone (Meurant and Tichý 2019).

    Search directions are orthogonal in the norm of A. Among their combinations of unit length, the
    longest in the preconditioner's norm is tracked, by adding one direction at a time.
    """

    #: That combination's squared length, which is about 1 / λ_min.
    amplification: Array
    #: Its inner product with the last direction.
    overlap: Array
    largest: Array

    def including(self, beta: Array, p_m_p: Array, curvature: Array) -> "_Ritz":
        own, length = p_m_p / curvature, jnp.sqrt(curvature)
        cross = beta * self.overlap / length
        angle = jnp.arctan2(2 * cross, self.amplification - own) / 2
        top = (self.amplification + own + jnp.hypot(self.amplification - own, 2 * cross)) / 2
        overlap = (jnp.cos(angle) * cross + jnp.sin(angle) * own) * length
        return _Ritz(top, overlap, jnp.maximum(self.largest, 1 / own))


class _Sweep(NamedTuple):
    x: Array
    r: Array
    p: Array
    rr: Array
    rz: Array
    #: The factor by which rz last fell.
    fall: Array
    p_m_p: Array
    ritz: _Ritz
    iterations: Array
    status: Array
    active: Array


class _Goal(NamedTuple):
    """When a sweep stops, for right-hand sides of unit length. `energy` is squared."""

    residual: Array
    energy: Array
    amplification: Array
    max_iterations: ArrayLike
    #: False for the pilot, which leaves x alone.
    solving: Array


class _Round(NamedTuple):
    """Between sweeps. The pilot's goes through the same loop, so that it compiles once."""

    outcome: Outcome
    active: Array
    piloting: Array
    first: Array


def conjugate_gradients(
    matvec: Matvec, precondition: Matvec, b: Array, x0: Array, tolerance: Tolerance
) -> Outcome:
    """Solve for each column of b, restarting from the true residual when the recursion drifts."""
    scale, (size, width), eps = norm(b), b.shape, jnp.finfo(b.dtype).eps
    b, x0 = divide(b, scale), divide(x0, scale)
    bounded = jnp.isfinite(tolerance.energy)
    energy = divide(jnp.asarray(tolerance.energy, b.dtype), scale) ** 2
    # The noise has about unit length, so each mode starts at about 1 / √size in each column.
    exposure = _MISS_CHANCE ** (1 / max(width, 1)) / size**0.5
    zero = jnp.zeros_like(scale)

    def advance(state: _Round) -> _Round:
        (x, iterations, previous, status, amplification), active, piloting, first = state
        image = matvec(x)
        # A warm start is first given its best length, which makes it exact for a rescaled matrix.
        stretch = jnp.where(first, divide(dot(b, x), dot(x, image)), 1)
        stretch = jnp.where(stretch >= 0, stretch, 1)
        x, r = stretch * x, b - stretch * image
        residual = jnp.sqrt(dot(r, r))  # b has length 1, so this needs no guard
        missed = ~(residual <= tolerance.relative)
        stuck = missed & ~first & (residual > 0.7 * previous)
        wanted = missed | (first & (residual > 0) & bounded)
        verdict = jnp.select(
            [~jnp.isfinite(residual), ~wanted, iterations >= tolerance.max_iterations],
            [Status.NOT_FINITE, Status.CONVERGED, Status.ITERATION_LIMIT],
            flag(stuck & (residual > tolerance.acceptable), Status.STAGNATED),
        )
        status = jnp.where(active & (status == 0), verdict, status).astype(status.dtype)
        active = (piloting | (active & wanted & ~stuck)) & (status == 0)
        # Aim lower after a near miss, but not beyond what one sweep can deliver.
        target = jnp.maximum(jnp.where(first, 1, 0.3) * tolerance.relative, eps * residual)
        goal = _Goal(
            residual=jnp.where(piloting, exposure, target),
            energy=jnp.where(piloting, jnp.inf, energy),
            amplification=amplification,
            max_iterations=tolerance.max_iterations,
            solving=~piloting,
        )
        r = jnp.where(piloting, fixed_noise(size, width, b.dtype) * (3 / size) ** 0.5, r)
        scalars = dot(r, r), zero, zero + 1, zero, _Ritz(zero, zero, zero)
        end = lax.while_loop(
            lambda s: s.active.any(),
            lambda s: _step(matvec, precondition, s, goal),
            _Sweep(x, r, jnp.zeros_like(r), *scalars, iterations, status, active),
        )
        seen = jnp.where(bounded, end.ritz.amplification, 0)
        # Rounding errors in a mode that weak would escape the bound.
        lost = flag(eps * seen * end.ritz.largest > ROUNDING_LIMIT, Status.STAGNATED)
        # A pilot that ran out of time leaves the solve to assume the worst.
        cut_short = piloting & active & (end.status == Status.ITERATION_LIMIT)
        seen = jnp.where(cut_short, 1 / (eps * end.ritz.largest), seen)
        status = jnp.maximum(jnp.where(cut_short, 0, end.status), lost)
        amplification = jnp.maximum(amplification, seen.max(initial=0))
        outcome = Outcome(end.x, end.iterations * goal.solving, residual, status, amplification)
        return _Round(outcome, active, jnp.array(False), piloting)

    count, known = jnp.zeros(width, jnp.int32), jnp.asarray(tolerance.amplification, b.dtype)
    start = Outcome(x0, count, zero, count, known)
    first = _Round(start, count == 0, bounded & (known == 0), jnp.array(True))
    outcome = lax.while_loop(lambda state: state.active.any(), advance, first).outcome
    return outcome._replace(x=outcome.x * scale)


def _step(matvec: Matvec, precondition: Matvec, s: _Sweep, goal: _Goal) -> _Sweep:
    z = precondition(s.r).astype(s.r.dtype)
    rz = dot(s.r, z)
    beta = jnp.where(s.active, divide(rz, s.rz), 0)
    p = z + beta * s.p
    q = matvec(p)
    curvature, p_m_p, eps = dot(p, q), rz + beta**2 * s.p_m_p, jnp.finfo(rz.dtype).eps
    # The matrix gave finite values for the residual, so a NaN here is a failed factorisation.
    healthy = (rz > 0) & (curvature / p_m_p > eps * s.ritz.largest)
    moving = s.active & healthy
    ritz = s.ritz.including(beta, p_m_p, curvature)
    ritz = _Ritz(*(jnp.where(moving, new, old) for new, old in zip(ritz, s.ritz, strict=True)))
    alpha = rz / curvature
    x = jnp.where(moving & goal.solving, s.x + alpha * p, s.x)
    r = jnp.where(moving, s.r - alpha * q, s.r)
    rr = dot(r, r)

    # The next rz would cost another preconditioning, so it is foretold from the slowest recent
    # fall. One steep fall is no evidence, since a first step may remove all the easy error at once.
    fall = jnp.where(beta > 0, jnp.minimum(beta, 1), 1)
    slowest = jnp.maximum(jnp.maximum(fall, s.fall), rr / s.rr)
    # Gauss-Radau's bound on the squared error is at most rz² / (p_m_p λ_min).
    error = rz / (1 / slowest + p_m_p / rz) * jnp.maximum(goal.amplification, ritz.amplification)
    reached = (rr <= goal.residual**2) & (~(error > goal.energy) | (rr <= (1e-6 * eps) ** 2))
    iterations = s.iterations + moving
    out_of_time = moving & ~reached & (iterations >= goal.max_iterations)
    status = jnp.maximum(s.status, flag(out_of_time, Status.ITERATION_LIMIT))
    status = jnp.maximum(status, flag(s.active & ~healthy, Status.NOT_POSITIVE_DEFINITE))
    active = moving & ~reached & ~out_of_time
    return _Sweep(x, r, p, rr, rz, fall, p_m_p, ritz, iterations, status, active)
