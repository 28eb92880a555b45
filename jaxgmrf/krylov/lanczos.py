"""The Lanczos process in CG's two-term form, and its scalars for shifted matrices.

With T = LDLᵀ the tridiagonal matrix, step j gives the pivot d_j and the factor by which CG's
squared residual shrinks. The pivots of T + σI follow as d_j + δ_j(σ), with no cancellation for
positive σ. So one run serves every shift, in memory that does not grow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._status import Status, flag
from jaxgmrf.krylov.columns import Matvec, divide, dot, fixed_noise, norm


class Lanczos(NamedTuple):
    """The state for a batch of columns. Vectors are rescaled at each step, and cannot underflow."""

    r: Array
    p: Array
    #: ‖r‖², which is the last step's shrinkage.
    shrinkage: Array
    pivot: Array
    #: ‖p‖² / ‖r‖².
    spread: Array
    #: CG's squared residual, relative to the start.
    residual: Array
    largest: Array
    status: Array

    @classmethod
    def start(cls, b: Array) -> "Lanczos":
        length = norm(b)
        r, one = divide(b, length), jnp.ones_like(length)
        status = flag(~jnp.isfinite(length), Status.NOT_FINITE)
        alive = jnp.where(length > 0, one, 0)
        return cls(r, r, alive, one, one, alive, 0 * one, status)

    @property
    def vector_scale(self) -> Array:
        """What turns r into a Lanczos vector of unit length."""
        return divide(1.0, jnp.sqrt(self.shrinkage))

    @property
    def unseen_weight(self) -> Array:
        """A bound on the start's squared weight on eigenvalues at or below zero."""
        return self.residual / self.spread

    def step(self, matvec: Matvec) -> "Lanczos":
        """Advance. A column that has used up its Krylov space stays at zero."""
        alive, scale = self.shrinkage > 0, self.vector_scale
        q = matvec(self.p)
        pivot = jnp.where(alive, dot(self.p, q) * scale**2, 1)
        r = scale * (self.r - q / pivot)
        shrinkage = dot(r, r)
        rayleigh = pivot / self.spread
        largest = jnp.maximum(self.largest, rayleigh)
        singular = alive & (rayleigh <= jnp.finfo(r.dtype).eps * largest)
        status = jnp.where(
            jnp.isfinite(pivot),
            flag(singular, Status.NOT_POSITIVE_DEFINITE),
            int(Status.NOT_FINITE),
        )
        status = jnp.where(self.status == 0, status, self.status)
        p = r + shrinkage * scale * self.p
        spread, residual = 1 + shrinkage * self.spread, self.residual * shrinkage
        return Lanczos(r, p, shrinkage, pivot, spread, residual, largest, status)

    def shifted(self, shifts: Array, gaps: Array) -> tuple[Array, Array]:
        """The last step's pivots for shifted matrices, and the gaps δ for the next step."""
        pivots = self.pivot + gaps
        return pivots, shifts + self.shrinkage * gaps * (self.pivot / pivots)


def spectral_bounds(
    matvec: Matvec, size: int, dtype: jnp.dtype, max_iterations: ArrayLike
) -> tuple[Array, Array, Array]:
    """Estimate an interval that holds the spectrum, with a margin; also return a status.

    The signs of the pivots of T - tI tell whether t is below or above all Ritz values.
    """
    start = Lanczos.start(fixed_noise(size, 1, dtype))
    typical = dot(start.r, matvec(start.r))
    powers = jnp.arange(jnp.finfo(dtype).negep, 33, dtype=dtype)[:, None] + 0.5
    trials = typical * 2**powers

    def unfinished(state: tuple) -> Array:
        lanczos, *_, iteration = state
        exploring = (lanczos.unseen_weight > 1e-3 / size) & (lanczos.status == 0)
        return exploring.any() & (iteration < max_iterations)

    def advance(state: tuple) -> tuple:
        lanczos, gaps, below, above, iteration = state
        lanczos = lanczos.step(matvec)
        pivots, gaps = lanczos.shifted(-trials, gaps)
        return lanczos, gaps, below & (pivots > 0), above & (pivots < 0), iteration + 1

    everywhere = jnp.ones(trials.shape, bool)
    lanczos, _, below, above, _ = lax.while_loop(
        unfinished, advance, (start, -trials, everywhere, everywhere, 0)
    )
    lower = jnp.max(jnp.where(below, trials, trials[0])) / 2
    upper = jnp.min(jnp.where(above, trials, trials[-1])) * 1.5
    cut_short = flag(lanczos.unseen_weight > 1e-3 / size, Status.ITERATION_LIMIT)
    return lower, upper, jnp.maximum(lanczos.status, cut_short)[0]
