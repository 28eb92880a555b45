"""The multigrid V-cycle, for geometric and algebraic levels alike."""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxgmrf._pytree import pytree, static
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.fusion import isolated

_LEAST_FREEDOM = 1e-6
#: A step may be at most this long, or it would magnify the roughest errors.
_LONGEST_STEP = 1.8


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

    def smooth(self, residuals: Array) -> Array:
        """The smoother's approximate solve."""
        return self.smoother * residuals

    def coarse_product(self, matrix: Operator, columns: Array) -> Array:
        """The product with Galerkin's version of a matrix, on the level below."""
        return self.down(matrix._apply(isolated(lambda: self.up(columns))))


class Hierarchy(NamedTuple):
    """The levels of a matrix that was divided by `scale`, and the dense matrix below them."""

    levels: tuple[Level, ...]
    coarsest: Array
    scale: Array
    #: For each level and then below them all, further matrices that were carried down alike.
    others: Sequence[Sequence[Operator]]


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
    #: Whether to be exact, and not just good, for smooth data that hold their nodes in place.
    pinning: bool = static(default=False)

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Multigrid":
        levels, coarsest, scale, _ = hierarchy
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

    def _solve_coarsest(self, b: Array) -> Array:
        return matmul(self.coarsest_inverse, b)

    def _cycle(self, depth: int, b: Array) -> Array:
        if depth == len(self.levels):
            return self._solve_coarsest(b).astype(b.dtype)
        level = self.levels[depth]
        pinning = self.pinning and not depth
        steps = jnp.array([0.0] * pinning + step_lengths(level.sweeps(depth)), b.dtype)

        def change(sweep: Array | int, residuals: Array) -> Array:
            length = steps[sweep]
            if pinning:  # dividing by the row sum, not that of magnitudes, is exact for a constant
                exact = 1 / jnp.maximum(1 - level.freedom, 1 / _LONGEST_STEP)
                length = jnp.where(sweep == 0, exact, length)
            return (length * level.smooth(residuals)).astype(b.dtype)

        def before(sweep: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x = state[0] + change(sweep, state[1])
            return x, (b - level.matrix._apply(x)).astype(b.dtype)

        def after(sweep: Array, x: Array) -> Array:
            return x + change(len(steps) - 1 - sweep, isolated(lambda: b - level.matrix._apply(x)))

        # Loops, since each copy of a wide stencil takes long to compile.
        x, residuals = lax.fori_loop(0, len(steps), before, (jnp.zeros_like(b), b))
        correction = self._cycle(depth + 1, level.down(residuals).astype(b.dtype))
        x = isolated(lambda: x + level.up(correction).astype(b.dtype))
        return isolated(lambda: lax.fori_loop(0, len(steps), after, x))


def step_lengths(degree: int) -> list[float]:
    """Reciprocal roots of the fourth-kind Chebyshev smoother on (0, 1]."""
    return [math.sin(math.pi * j / (2 * degree + 1)) ** -2 for j in range(degree, 0, -1)]
