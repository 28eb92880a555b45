"""Multigrid for Σ T ⊗ S + diag(W), with each T tridiagonal: a space-time field seen with gaps.

Modes that are smooth in space have little energy however rough they are in time, which defeats
ordinary multigrid. So only space is coarsened, with the levels of the widest S, and the smoother
solves exactly along time at each node. Every level keeps the Kronecker form, and so stores little.
A small full T, as for a few outcomes that are correlated, is treated in the same way.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxgmrf._compile import jit
from jaxgmrf._pytree import pytree
from jaxgmrf.operators.algebra import Kronecker, Scaled, absolute_row_sums, scale_of, unscaled
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import Separable
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import DiagonalPattern, Lattice, StencilPattern
from jaxgmrf.preconditioners.cycle import Hierarchy, Level, Multigrid
from jaxgmrf.preconditioners.tridiagonal import BlockFactors
from jaxgmrf.probing.recovery import (
    assemble_stencil,
    definite_sign,
    find_diagonal,
    typical_eigenvalue,
)

#: The exact solve at the bottom may hold this many numbers for each unknown, or for so many.
_NUMBERS_PER_NODE, _SMALL = 4, 250_000
_MAX_MODES = 750
#: A T that is not tridiagonal may have so many rows, since each node stores its inverse.
MAX_FULL = 12
#: On coarser levels, data count for no more than this share of a node's own stiffness.
#: A diffusion's is less, since its smooth modes are so much softer than its nodes.
_SATURATION, _SATURATION_OF_DIFFUSION = 0.5, 0.05

#: The bands of a T, and its S.
Term = tuple[Array, Operator]


def is_separable(term: Operator) -> bool:
    """Whether a term is T ⊗ S, for a tridiagonal or a small T, and factors known to be definite."""
    product = unscaled(term)
    if not isinstance(product, Separable):
        return False
    return _is_tridiagonal(product.outer) or product.outer.shape[0] <= MAX_FULL


def _is_tridiagonal(time: Operator) -> bool:
    pattern = time._pattern()
    if isinstance(pattern, StencilPattern):
        return pattern.lattice.periodic == (False,) and pattern.reach[0] <= 1
    return isinstance(pattern, DiagonalPattern)


def factors_in_time(term: Operator) -> tuple[Operator, Operator]:
    """The factors of a scaled Kronecker product, made positive if both are negative definite."""
    product = unscaled(term)
    assert isinstance(product, Kronecker)
    outer = Scaled(scale_of(term), product.outer)
    return Scaled(definite_sign(outer), outer), Scaled(definite_sign(product.inner), product.inner)


def affordable_modes(steps: int, size: int) -> int:
    """The number of nodes in space for which all times can be solved exactly."""
    modes = math.isqrt(_NUMBERS_PER_NODE * max(steps * size, _SMALL) // steps)
    return min(max(modes, 16), _MAX_MODES)


def _bands(time: Operator) -> Array:
    """Rows of the entries before the diagonal, on it, and after it."""
    line = Lattice((time.shape[0],), (False,), (1.0,))
    pattern = StencilPattern(line, ((-1,), (0,), (1,)))
    return assemble_stencil(time._apply, pattern, time.dtype).coefficients


def _entries(times: Sequence[Operator]) -> tuple[Array, bool]:
    """The `_bands` of each, and False; or unless all are tridiagonal, each whole, and True."""
    full = not all(map(_is_tridiagonal, times))
    return jnp.stack([time._dense() if full else _bands(time) for time in times]), full


@pytree
class _System(Operator):
    """One level's matrix. `weights` is (steps, nodes)."""

    bands: Array
    space: Operator
    weights: Array
    others: tuple[Term, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.weights.size, self.weights.size

    def _apply(self, columns: Array) -> Array:
        x = columns.reshape(*self.weights.shape, -1)
        total = self.weights[..., None] * x
        for own, space in ((self.bands, self.space), *self.others):
            image = isolated(functools.partial(jax.vmap(space._apply), x))
            total += self._along_time(own[..., None, None], image)
        return total.reshape(columns.shape)

    def _along_time(self, bands: Array, image: Array) -> Array:
        padded = jnp.pad(image, [(1, 1), (0, 0), (0, 0)])
        return bands[0] * padded[:-2] + bands[1] * image + bands[2] * padded[2:]


@pytree
class _FullSystem(_System):
    """Its `bands` are T itself."""

    def _along_time(self, bands: Array, image: Array) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, bands, image))


@pytree
class NodeInverses(Operator):
    """The inverse of Σ T ⊗ diag(s) + diag(W) for full T, as (steps, steps, nodes, 1)."""

    inverses: Array

    @classmethod
    def of(cls, times: Array, stiffness: Array, weights: Array) -> NodeInverses:
        blocks = jnp.sum(times[..., None] * stiffness[:, None, None], axis=0)
        blocks += jnp.eye(len(weights), dtype=weights.dtype)[..., None] * weights
        for k in range(len(weights)):  # Goodnight's sweeps, for all the nodes at once
            row = blocks[k] / (pivot := blocks[k, k])
            blocks = (blocks - blocks[k][:, None] * row).at[k].set(row).at[:, k].set(row)
            blocks = blocks.at[k, k].set(-1 / pivot)
        return cls(-blocks[..., None])

    @property
    def shape(self) -> tuple[int, int]:
        return self.inverses[0].size, self.inverses[0].size

    def _apply(self, columns: Array) -> Array:
        b = columns.reshape(*self.inverses.shape[1:3], -1)
        return functools.reduce(jnp.add, map(jnp.multiply, self.inverses, b)).reshape(columns.shape)


@pytree
class _Lines(Operator):
    """The inverse of Σ T ⊗ diag(s) + diag(W), by its LDLᵀ factors."""

    #: The entries below L's diagonal, and the reciprocal of D, as (steps, nodes, 1).
    gains: Array
    scales: Array

    @classmethod
    def of(cls, bands: Array, stiffness: Array, weights: Array) -> _Lines:
        """For `bands` of shape (terms, 3, steps), and `stiffness` of shape (terms, nodes)."""

        def eliminate(explained: Array, row: tuple) -> tuple[Array, tuple]:
            _, centre, onward = jnp.sum(row[0][..., None] * stiffness[:, None], axis=0)
            pivot = centre + row[1] - explained
            return onward / pivot * onward, ((onward / pivot)[:, None], 1 / pivot[:, None])

        rows = jnp.moveaxis(bands, 2, 0), weights
        return cls(*lax.scan(eliminate, jnp.zeros_like(weights[0]), rows)[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.gains.size, self.gains.size

    def _apply(self, columns: Array) -> Array:
        def forward(passed: Array, row: tuple) -> tuple[Array, Array]:
            gain, scale, own = row
            return gain * (own - passed), scale * (own - passed)

        def backward(later: Array, row: tuple) -> tuple[Array, Array]:
            x = row[1] - row[0] * later
            return x, x

        b = columns.reshape(*self.gains.shape[:2], -1)
        zero = jnp.zeros(b.shape[1:], jnp.result_type(b, self.gains))
        reduced = lax.scan(forward, zero, (self.gains, self.scales, b))[1]
        solved = lax.scan(backward, zero, (self.gains, reduced), reverse=True)[1]
        return solved.reshape(columns.shape)


@pytree
class _Modes(Level):
    """A small level in space, whose coarse functions are the modes that smoothing leaves."""

    matrix: Operator
    smoother: Array
    vectors: Array

    @classmethod
    def of(cls, matrix: Array, count: int) -> _Modes:
        scales = jnp.abs(matrix).sum(axis=1, keepdims=True) ** -0.5
        vectors = jnp.linalg.eigh(scales * matrix * scales.T)[1][:, :count]
        return cls(Dense(matrix), scales**2, scales * vectors)

    def down(self, columns: Array) -> Array:
        return matmul(self.vectors.T, columns)

    def up(self, columns: Array) -> Array:
        return matmul(self.vectors, columns)


@pytree
class _SeparableLevel(Level):
    space: Level
    matrix: _System
    lines: _Lines | NodeInverses
    freedom: Array

    @classmethod
    def of(
        cls, bands: Array, space: Level, others: Sequence[Operator], weights: Array, full: bool
    ) -> _SeparableLevel:
        stiffness = jnp.stack([1 / space.smoother[:, 0], *map(absolute_row_sums, others)])
        # The geometric middle of the range of the eigenvalues along time.
        if full:
            own, marginal = (jnp.diagonal(x, 0, 1, 2).T for x in (bands, jnp.linalg.inv(bands)))
            top, bottom = matmul(own, stiffness), matmul(1 / marginal, stiffness)
        else:
            ties = jnp.abs(bands[:, 0]) + jnp.abs(bands[:, 2])
            top, bottom = (matmul(jnp.mean(bands[:, 1] + x, 1), stiffness) for x in (ties, -ties))
        bottom = jnp.maximum(jnp.abs(bottom), jnp.finfo(top.dtype).eps * top)
        share = _SATURATION_OF_DIFFUSION if others else _SATURATION
        freedom = 1 / (1 + weights / (share * jnp.sqrt(top) * jnp.sqrt(bottom)))
        system, smoother = (_FullSystem, NodeInverses.of) if full else (_System, _Lines.of)
        matrix = system(bands[0], space.matrix, weights, tuple(zip(bands[1:], others, strict=True)))
        return cls(space, matrix, smoother(bands, stiffness, weights), freedom[..., None])

    def sweeps(self, depth: int) -> int:
        # A diffusion is of sixth order, and each level of splines overstates its energy more.
        return 3 * 2 ** min(depth, 2) if self.matrix.others else 2

    def smooth(self, residuals: Array) -> Array:
        return self.lines._apply(residuals)

    def down(self, columns: Array) -> Array:
        damped = self.freedom * columns.reshape(*self.freedom.shape[:2], -1)
        return jax.vmap(self.space.down)(damped).reshape(-1, columns.shape[1])

    def up(self, columns: Array) -> Array:
        layers = columns.reshape(len(self.freedom), -1, columns.shape[1])
        return (self.freedom * jax.vmap(self.space.up)(layers)).reshape(-1, columns.shape[1])

    @property
    def coarse_weights(self) -> Array:
        """What the data cost a coarse function, which the nodes that they hold need not follow."""
        return self.matrix.weights * self.freedom[..., 0]


@pytree
class _SeparableMultigrid(Multigrid):
    coarsest_inverse: BlockFactors  # type: ignore[assignment]

    @property
    def shape(self) -> tuple[int, int]:
        size = math.prod(self.coarsest_inverse.gains.shape[:2])
        return self.levels[0].matrix.shape if self.levels else (size, size)

    def _apply(self, columns: Array) -> Array:
        return self._cycle(0, columns.astype(self.scale.dtype)).astype(columns.dtype) / self.scale

    def _solve_coarsest(self, b: Array) -> Array:
        layers = b.reshape(*self.coarsest_inverse.gains.shape[:2], -1)
        return self.coarsest_inverse.solve(layers).reshape(b.shape)


def separable_multigrid(
    times: Sequence[Operator], space: Hierarchy, weights: Array, modes: int
) -> Operator:
    """The cycle, from the levels of every S. At most so many `modes` are solved for exactly."""
    dtype = jnp.result_type(times[0].dtype, space.coarsest, weights)
    (bands, full), levels = _entries(times), []
    typical = jnp.mean(jnp.diagonal(bands[0]) if full else bands[0, 1]).astype(dtype)
    scale = (space.scale * typical).astype(dtype)
    bands, weights = bands.astype(dtype) / typical, weights.reshape(bands.shape[2], -1) / scale
    for level, others in zip(space.levels, space.others[:-1], strict=True):
        levels.append(_SeparableLevel.of(bands, level, others, weights, full))
        weights = jnp.abs(level.down(levels[-1].coarse_weights.T).T)
    matrices = jnp.stack([space.coarsest, *(other._dense() for other in space.others[-1])])
    basis = jnp.eye(matrices.shape[1], dtype=dtype)
    if len(basis) > modes:
        last = _Modes.of(matrices[0], modes)
        levels.append(
            _SeparableLevel.of(bands, last, list(map(Dense, matrices[1:])), weights, full)
        )
        basis, weights = last.vectors, levels[-1].coarse_weights
        matrices = matmul(basis.T, matmul(matrices, basis))

    def blocks_at(row: tuple) -> Array:
        own, onward = jnp.sum(row[0][:, 1:, None, None] * matrices[:, None], axis=0)
        return jnp.stack([own + matmul(basis.T * row[1], basis), onward])

    if full:
        whole = block_diag(*(matmul(basis.T * own, basis) for own in weights))
        whole += sum(map(jnp.kron, bands, matrices))
        blocks = jnp.stack([whole, 0 * whole])[None]
    else:
        blocks = lax.map(blocks_at, (jnp.moveaxis(bands, 2, 0), weights))
    return _SeparableMultigrid(tuple(levels), BlockFactors.of(blocks), scale)


@jit
def line_smoother(
    times: Sequence[Operator], spaces: Sequence[Operator], weights: Array
) -> Operator:
    """Exact in time and Jacobi in space, for an S that cannot be coarsened."""

    def stiffness(space: Operator) -> Array:
        entries = find_diagonal(space)
        return jnp.full(space.shape[0], typical_eigenvalue(space)) if entries is None else entries

    (bands, full), diagonals = _entries(times), jnp.stack(list(map(stiffness, spaces)))
    return (NodeInverses if full else _Lines).of(
        bands, diagonals, weights.reshape(bands.shape[2], -1)
    )
