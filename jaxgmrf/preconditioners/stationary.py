"""A multigrid cycle that stores no stencil, for a stationary Matérn field that is seen at nodes.

The matrix is K² + diag(d), for a shifted Laplacian K. Each level applies the same K at its own
spacing, with d averaged down. So there is next to nothing to set up, store or compile. The cycle is
positive definite however poorly a level matches the one above, since each smooths its own matrix.
For a few outcomes with the precision T between them, the matrix is T ⊗ K² + diag(d).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._compile import jit
from jaxgmrf._pytree import pytree, static
from jaxgmrf.operators.algebra import Gram, scale_of, terms_of, unscaled
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import Separable
from jaxgmrf.operators.fusion import is_streamed, isolated
from jaxgmrf.operators.laplacian import ShiftedLaplacian
from jaxgmrf.operators.patterns import DiagonalPattern
from jaxgmrf.preconditioners.resampling import coarser, resampled
from jaxgmrf.preconditioners.separable import MAX_FULL, NodeInverses

_COARSEST_SIZE = 650
#: The sweeps on each side of a coarse correction, on the finest level and on the others.
_SWEEPS = 3, 5
#: Smoothing aims at the eigenvalues above this share of the largest.
_ROUGH = 0.04
#: Data hold a node with at most this share of the prior's own weight on it. Beyond that the field
#: bends round the node, which a coarse level cannot see.
_GRIP = 0.3


def is_stationary(operator: Operator) -> bool:
    """Whether it is a multiple of K² or of T ⊗ K², on one device, plus diagonal terms."""
    priors = [x for x in terms_of(operator) if not isinstance(x._pattern(), DiagonalPattern)]
    if len(priors) != 1:
        return False
    if isinstance(prior := unscaled(priors[0]), Separable) and _is_full(prior.outer):
        prior = unscaled(prior.inner)
    factor = prior.factor if isinstance(prior, Gram) else None
    return isinstance(factor, ShiftedLaplacian) and factor.lattice.devices is None


def _is_full(outer: Operator) -> bool:
    size, pattern = outer.shape[0], outer._pattern()
    return 1 < size <= MAX_FULL and (pattern is None or pattern.matrix().nnz == size**2)


@pytree
class _Level:
    factor: ShiftedLaplacian
    #: The diagonal d, in the lattice's shape.
    data: Array

    def _largest(self) -> Array:
        """The largest eigenvalue of K²."""
        return self.factor.largest_eigenvalue() ** 2

    def smoother(self) -> Array:
        """A diagonal that puts the scaled spectrum in (0, 1]."""
        return 1 / (self._largest() + self.data)

    def freedom(self) -> Array:
        """How far each node follows a coarse correction."""
        grip = _GRIP * self._largest() / 4
        return grip / (grip + self.data)

    def each(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A function of an array in the lattice's shape, as one of this level's arrays."""
        return function

    def mixed(self, x: Array) -> Array:
        return x

    def smoothed(self, step: Any, residual: Array) -> Array:
        return step * self.smoother() * residual

    def resampled(self, work: Callable[[], Array], *factors: ShiftedLaplacian) -> Array:
        return resampled(work, *factors)


@pytree
class _Outcomes(_Level):
    """Its arrays have a leading axis for the outcomes."""

    mixing: Array
    #: The smoother's matrix at each node, and each outcome's precision given the others.
    inverses: Array
    weights: Array

    @classmethod
    def of(cls, factor: ShiftedLaplacian, data: Array, mixing: Array) -> _Outcomes:
        shape, stiffness = (len(data), *[1] * (data.ndim - 1)), factor.largest_eigenvalue() ** 2
        nodes = NodeInverses.of(mixing[None], stiffness.reshape(1, 1), data.reshape(len(data), -1))
        weights = jnp.diagonal(mixing)
        inverses = nodes.inverses.reshape(-1, *data.shape)
        return cls(factor, data, mixing.reshape(-1, *shape), inverses, weights.reshape(shape))

    def freedom(self) -> Array:
        grip = self.weights * _GRIP * self._largest() / 4
        return grip / (grip + self.data)

    def each(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return jax.vmap(function)

    def mixed(self, x: Array) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, self.mixing, x))

    def smoothed(self, step: Any, residual: Array) -> Array:
        parts = map(jnp.multiply, self.inverses, isolated(lambda: residual))
        return step * functools.reduce(jnp.add, parts)

    def resampled(self, work: Callable[[], Array], *factors: ShiftedLaplacian) -> Array:
        return jax.vmap(lambda x: resampled(lambda: x, *factors))(isolated(work))


@pytree
class StationaryCycle(Operator):
    """One symmetric V-cycle in float32, for the matrix divided by `scale`."""

    levels: tuple[_Level, ...]
    #: The lattice below the levels, and the inverse of its matrix.
    coarsest: ShiftedLaplacian
    coarsest_inverse: Array
    scale: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _factor(self, depth: int) -> ShiftedLaplacian:
        return self.levels[depth].factor if depth < len(self.levels) else self.coarsest

    def _apply(self, columns: Array) -> Array:
        def cycle(column: Array) -> Array:
            b = column.astype(jnp.float32) if self.levels else column
            return self._cycle(
                0, b.reshape(self.levels[0].data.shape if self.levels else -1)
            ).ravel()

        # With the lattice's own axis last, the loops fill the CPU's vectors.
        images = cycle(columns[:, 0])[None] if columns.shape[1] == 1 else jax.vmap(cycle)(columns.T)
        return images.T.astype(columns.dtype) / self.scale

    def _cycle(self, depth: int, b: Array) -> Array:
        if depth == len(self.levels):
            return matmul(self.coarsest_inverse, b.ravel()).astype(b.dtype).reshape(b.shape)
        level, below = self.levels[depth], self._factor(depth + 1)
        factor, half = level.factor, _step_lengths(_SWEEPS[depth > 0])
        steps = np.array([*half, 0, *reversed(half)], b.dtype)

        product = level.each(factor.on_lattice)

        def bend(x: Array) -> Array:
            return product(level.mixed(x))

        def residual(x: Array, bent: Array) -> Array:
            return b - product(bent) - level.data * x

        def smooth(step: Array, x: Array, bent: Array) -> Array:
            return x + level.smoothed(step, residual(x, bent))

        def correct(_: Array, x: Array, bent: Array) -> Array:
            coarse = level.resampled(lambda: level.freedom() * residual(x, bent), factor, below)
            return x + level.freedom() * level.resampled(
                lambda: self._cycle(depth + 1, coarse), below, factor
            )

        def sweep(x: Array, step: ArrayLike) -> tuple[Array, None]:
            return lax.cond(step == 0, correct, smooth, step, x, bend(x)), None

        x = level.smoothed(steps[0], b)
        if jax.default_backend() == "cpu" and not is_streamed(b):
            return lax.scan(sweep, x, steps[1:])[0]  # one loop compiles each stencil once
        # That loop copies x in each sweep, and on an accelerator its branch waits for the host.
        for step in steps[1:]:
            given = step, x, isolated(functools.partial(bend, x))
            x = isolated(functools.partial(smooth, *given)) if step else correct(*given)
        return x


def _step_lengths(degree: int) -> list[float]:
    """Reciprocal roots of Chebyshev's polynomial on the rough part of the spectrum."""
    cosines = (math.cos(math.pi * (j + 0.5) / degree) for j in range(degree))
    return [2 / (1 + _ROUGH + (1 - _ROUGH) * cosine) for cosine in cosines]


def stationary_cycle(operator: Operator) -> StationaryCycle:
    """For an operator that `is_stationary`."""
    data = jnp.zeros(operator.shape[0], operator.dtype)
    for term in terms_of(operator):
        if isinstance(term._pattern(), DiagonalPattern):
            data += term._apply(jnp.ones_like(data)[:, None])[:, 0]
            continue
        weight, prior, mixing = jnp.abs(scale_of(term)), unscaled(term), None
        if isinstance(prior, Separable):
            typical = jnp.diagonal(mixing := prior.outer._dense()).mean()
            weight, mixing = jnp.abs(weight * typical * scale_of(prior.inner)), mixing / typical
            prior = unscaled(prior.inner)
    return _levels(weight, prior.factor, jnp.maximum(data, 0), mixing)  # type: ignore[attr-defined]


@jit
def _levels(
    weight: Array, factor: ShiftedLaplacian, data: Array, mixing: Array | None
) -> StationaryCycle:
    # The geometric mid-range keeps the whole diagonal inside the range of float32.
    weight = jnp.maximum(weight, 1e-20 * data.min() / factor.largest_eigenvalue() ** 2)
    prior = weight * factor.largest_eigenvalue() ** 2
    scale, size = jnp.sqrt(prior + data.min()) * jnp.sqrt(prior + data.max()), len(data)
    factor, levels = factor.times(jnp.sqrt(weight / scale)), []
    data = (data / scale).reshape(*(() if mixing is None else [len(mixing)]), *factor.lattice.shape)
    while data.size > _COARSEST_SIZE:
        level = _Level(factor, data) if mixing is None else _Outcomes.of(factor, data, mixing)
        level = jax.tree.map(lambda x: x.astype(jnp.float32), level)
        below = coarser(factor)
        held = functools.partial(jnp.multiply, level.freedom(), level.data)
        factor, data = below, jnp.maximum(level.resampled(held, factor, below), 0)
        levels.append(level)
    units = jnp.eye(factor.shape[0], dtype=scale.dtype)
    matrix = jax.vmap(factor.on_lattice)(units.reshape(-1, *factor.lattice.shape))
    matrix = matmul(*[matrix.reshape(units.shape)] * 2)
    units = jnp.eye(data.size, dtype=scale.dtype)
    matrix = (matrix if mixing is None else jnp.kron(mixing, matrix)) + units * data.ravel()
    # Rounding could make the matrix of a very long range indefinite.
    lower = jnp.linalg.cholesky(matrix * (1 + 8 * jnp.finfo(units.dtype).eps * units))
    inverse = jax.scipy.linalg.cho_solve((lower, True), units)
    return StationaryCycle(tuple(levels), factor, inverse, scale, size)
