"""Geometric multigrid for any operator with a stencil pattern.

The lattices depend on the pattern alone. The coefficients of every level are read off the level
above inside compiled code, so the hierarchy follows the parameters with no host work.
"""

import math

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from jaxgmrf._pytree import pytree
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import matmul
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import Lattice, StencilPattern
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.preconditioners.transfer import can_coarsen, coarser_pattern, prolong, restrict
from jaxgmrf.probing.recovery import assemble_stencil

_COARSEST_SIZE = 750
_WIDE = 100
_LEAST_FREEDOM = 1e-6
#: Where data hold every node, entries shrink from level to level, and would underflow.
_LEAST_DIAGONAL = 1e-30


@pytree
class Level:
    """One lattice of the hierarchy."""

    matrix: Stencil
    #: Reciprocal absolute row sums, which put the scaled spectrum in (0, 1].
    smoother: Array
    #: Damps the coarse correction at nodes that data hold in place. Without it, precise
    #: observations make every coarse function near them expensive, and convergence slows.
    freedom: Array

    @classmethod
    def of(cls, matrix: Stencil) -> "Level":
        ones = jnp.ones(len(matrix.coefficients), matrix.dtype)
        smoother = 1 / matmul(ones, jnp.abs(matrix.coefficients))
        freedom = 2 * smoother * matmul(ones, jnp.maximum(-matrix.coefficients, 0))
        return cls(matrix, smoother[:, None], jnp.clip(freedom, _LEAST_FREEDOM, 1)[:, None])

    @property
    def lattices(self) -> tuple[Lattice, Lattice]:
        return coarser_pattern(self.matrix.pattern).lattice, self.matrix.pattern.lattice

    def down(self, columns: Array) -> Array:
        return restrict(self.freedom * columns, *self.lattices)

    def up(self, columns: Array) -> Array:
        return self.freedom * prolong(columns, *self.lattices)

    def relax(self, x: Array, b: Array, step_lengths: list[float]) -> Array:
        for step_length in step_lengths:
            x = x + step_length * self.smoother * (b - self.matrix._apply(x))
        return x

    def galerkin(self) -> Stencil:
        """The matrix of the level below."""

        def matvec(columns: Array) -> Array:
            return self.down(self.matrix._apply(isolated(lambda: self.up(columns))))

        return assemble_stencil(matvec, coarser_pattern(self.matrix.pattern), self.matrix.dtype)


@pytree
class Multigrid(Operator):
    """One symmetric V-cycle. Single precision will do: a level handles few scales."""

    levels: tuple[Level, ...]
    coarsest_inverse: Array
    scale: Array

    @property
    def shape(self) -> tuple[int, int]:
        size = len(self.levels[0].smoother if self.levels else self.coarsest_inverse)
        return size, size

    def _apply(self, columns: Array) -> Array:
        return self._cycle(0, columns.astype(jnp.float32)).astype(columns.dtype) / self.scale

    def _cycle(self, depth: int, b: Array) -> Array:
        if depth == len(self.levels):
            return matmul(self.coarsest_inverse, b).astype(b.dtype)
        level = self.levels[depth]
        # Coarse stencils in three dimensions are so wide that a second sweep does not pay.
        steps = _step_lengths(1 if depth and len(level.matrix.coefficients) > _WIDE else 2)
        smoothed = level.relax(steps[0] * level.smoother * b, b, steps[1:])
        correction = self._cycle(depth + 1, level.down(b - level.matrix._apply(smoothed)))
        corrected = isolated(lambda: smoothed + level.up(correction))
        return isolated(lambda: level.relax(corrected, b, steps))


def _step_lengths(degree: int) -> list[float]:
    """Reciprocal roots of the fourth-kind Chebyshev smoother on (0, 1]."""
    return [math.sin(math.pi * j / (2 * degree + 1)) ** -2 for j in range(degree, 0, -1)]


def multigrid(operator: Operator, pattern: StencilPattern) -> Multigrid:
    """Build the hierarchy of a symmetric positive definite operator that fits in `pattern`."""
    dtype = operator.dtype
    pattern = StencilPattern.of(pattern.lattice, (pattern.centre, *pattern.offsets))
    fine = assemble_stencil(operator._apply, pattern, dtype)
    # The geometric mid-range keeps the whole diagonal inside the range of float32.
    scale = jnp.sqrt(fine._diagonal().min()) * jnp.sqrt(fine._diagonal().max())
    matrix = _lifted(Stencil(fine.coefficients / scale, pattern, True))
    levels = []
    while matrix.shape[0] > _COARSEST_SIZE and can_coarsen(matrix.pattern.lattice):
        levels.append(Level.of(matrix))
        matrix = _lifted(levels[-1].galerkin())
    factor = jnp.linalg.cholesky(matrix._dense())
    inverse = jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(factor), dtype=dtype))
    single = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), tuple(levels))
    return Multigrid(single, inverse, scale)


def _lifted(matrix: Stencil) -> Stencil:
    """Raise the diagonal by more than rounding, which could make coarse levels indefinite."""
    pattern, dtype = matrix.pattern, matrix.dtype
    centre = np.array([[offset == pattern.centre] for offset in pattern.offsets], dtype)
    lift = 8 * jnp.finfo(dtype).eps * matrix.coefficients + _LEAST_DIAGONAL
    return Stencil(matrix.coefficients + centre * lift, pattern, True)
