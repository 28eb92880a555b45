"""The multigrid V-cycle, for geometric and algebraic levels alike."""

import abc
import math

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import matmul
from jaxgmrf.operators.fusion import isolated

_LEAST_FREEDOM = 1e-6


class Level(abc.ABC):
    """One level of a hierarchy."""

    matrix: Operator
    #: Reciprocal absolute row sums, which put the scaled spectrum in (0, 1].
    smoother: Array
    #: Damps the coarse correction at nodes that data hold in place. Without it, precise
    #: observations make every coarse function near them expensive, and convergence slows.
    freedom: Array

    @abc.abstractmethod
    def down(self, columns: Array) -> Array:
        """Restrict to the level below."""

    @abc.abstractmethod
    def up(self, columns: Array) -> Array:
        """The transpose of `down`."""

    def sweeps(self, depth: int) -> int:
        return 2

    def relax(self, x: Array, b: Array, step_lengths: list[float]) -> Array:
        for step_length in step_lengths:
            x = x + step_length * self.smoother * (b - self.matrix._apply(x))
        return x

    def coarse_product(self, columns: Array) -> Array:
        """The product with Galerkin's matrix of the level below."""
        return self.down(self.matrix._apply(isolated(lambda: self.up(columns))))


def scalings(absolute_sums: Array, negative_sums: Array) -> tuple[Array, Array]:
    """A level's smoother and freedom, from row sums of magnitudes: all, and the negative ones."""
    freedom = jnp.clip(2 * negative_sums / absolute_sums, _LEAST_FREEDOM, 1)
    return 1 / absolute_sums[:, None], freedom[:, None]


@pytree
class Multigrid(Operator):
    """One symmetric V-cycle, in the precision of its levels."""

    levels: tuple[Level, ...]
    coarsest_inverse: Array
    scale: Array

    @classmethod
    def of(cls, levels: tuple[Level, ...], coarsest: Array, scale: Array) -> "Multigrid":
        factor = jnp.linalg.cholesky(coarsest)
        units = jnp.eye(len(factor), dtype=factor.dtype)
        return cls(levels, jax.scipy.linalg.cho_solve((factor, True), units), scale)

    @property
    def shape(self) -> tuple[int, int]:
        size = len(self.levels[0].smoother if self.levels else self.coarsest_inverse)
        return size, size

    def _apply(self, columns: Array) -> Array:
        dtype = self.levels[0].smoother.dtype if self.levels else columns.dtype
        return self._cycle(0, columns.astype(dtype)).astype(columns.dtype) / self.scale

    def _cycle(self, depth: int, b: Array) -> Array:
        if depth == len(self.levels):
            return matmul(self.coarsest_inverse, b).astype(b.dtype)
        level = self.levels[depth]
        steps = step_lengths(level.sweeps(depth))
        smoothed = level.relax(steps[0] * level.smoother * b, b, steps[1:])
        correction = self._cycle(depth + 1, level.down(b - level.matrix._apply(smoothed)))
        corrected = isolated(lambda: smoothed + level.up(correction))
        return isolated(lambda: level.relax(corrected, b, steps))


def step_lengths(degree: int) -> list[float]:
    """Reciprocal roots of the fourth-kind Chebyshev smoother on (0, 1]."""
    return [math.sin(math.pi * j / (2 * degree + 1)) ** -2 for j in range(degree, 0, -1)]
