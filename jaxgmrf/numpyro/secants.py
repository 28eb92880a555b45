"""Finding the directions in which the metric makes the chain's steps far too short.

Far from the bulk the energy is many times more curved than in it, and a running average takes
thousands of iterations to forget that. A batch of steps, with no memory, shows it at once.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmrf.numpyro.tuning import matching_scale, stretch, unstretch, whiten
from jaxgmrf.operators.arrays import matmul

#: A smaller shortfall is left to the running average, which is less noisy.
_TOLERATED = 3.0


class Secants(NamedTuple):
    """Second moments of steps, and of the changes of the gradient over them."""

    number: Array
    #: The scale at the first step, which whitens them all.
    frame: Array
    steps: Array
    changes: Array

    @classmethod
    def start(cls, scale: Array, count: Array) -> Secants:
        """Empty sums, in the shapes of these."""
        return cls(jnp.zeros_like(count), scale, jnp.zeros_like(scale), jnp.zeros_like(scale))

    def add(self, scale: Array, step: Array, change: Array) -> Secants:
        """The sums with one more pair, unless that is zero or not finite."""
        frame = jnp.where(self.number == 0, scale, self.frame)
        s, y = unstretch(frame, step), whiten(frame, change)
        length = jnp.sqrt(s @ s + y @ y)
        usable = jnp.isfinite(length) & (length > 0)
        s, y = jnp.where(usable, jnp.stack([s, y]) / length, 0)
        square = jnp.outer if frame.ndim == 2 else jnp.multiply
        steps, changes = self.steps + square(s, s), self.changes + square(y, y)
        return Secants(self.number + usable, frame, steps, changes)

    @property
    def is_full(self) -> Array:
        """Whether there are steps enough to have tried every direction."""
        return self.number >= (2 * len(self.frame) + 4 if self.frame.ndim == 2 else 12)

    def correct(self, scale: Array) -> tuple[Array, Array]:
        """The scale, lengthened where it is far too short; and the largest factor that it lacks."""
        ridge = max(1e-8, 10 * float(jnp.finfo(scale.dtype).eps)) * (self.number + 1) / len(scale)
        ridge = ridge.astype(scale.dtype)
        if scale.ndim == 1:
            factors = self.frame / scale * ((self.steps + ridge) / (self.changes + ridge)) ** 0.25
        else:
            ridge *= jnp.eye(len(scale), dtype=scale.dtype)
            wanted = stretch(self.frame, matching_scale(self.steps + ridge, self.changes + ridge))
            ratio = unstretch(scale, wanted)
            squares, axes = jnp.linalg.eigh(matmul(ratio, ratio.T))
            scale, factors = matmul(scale, axes), jnp.sqrt(jnp.abs(squares))
        return scale * jnp.where(factors > _TOLERATED, factors, 1), factors.max()
