"""A curvature with blocks, written as a diagonal one on further rows.

For two predictors a and b of one block, whose curvature has the entry W between them, and any c,

    2Wab = (W/2 - c)(a + b)² - (W/2 + c)(a - b)² + 2c(a² + b²).

With c large enough, the predictors' own rows get positive weights, and the rows of their sums and
differences negative ones, whether or not the block is definite. So a solver sees a fixed design
and a diagonal noise, whose last variances are negative.
"""

from __future__ import annotations

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from scipy import special

from jaxgmrf._host import in_jax, precomputed, xp
from jaxgmrf._pytree import assign, constant, pytree, static
from jaxgmrf.likelihoods.base import Blocks, Likelihood, for_each_row
from jaxgmrf.operators.algebra import Extended
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.entries import matches
from jaxgmrf.operators.sparse import Sparse

#: c exceeds what it must be by these shares of a block's entries. The derivatives of weights near
#: zero would be lost in rounding.
_OFF_DIAGONAL, _DIAGONAL, _SLOPE = 0.05, 0.02, 0.05


class Coupling:
    """Which rows share a block, and the further rows that follow from that. Host code.

    Those are each pair's sum, then each pair's difference, and then a copy of each coupled row that
    has no partner. Each predictor is taken in its own unit there.
    """

    def __init__(self, blocks: Blocks, whole: bool) -> None:
        """With `whole`, rows of one group share a block even if their likelihoods are apart."""
        rows = np.arange(len(blocks.groups))
        is_joined = blocks.is_coupled | whole
        labels = np.where(is_joined, blocks.groups, len(rows) + rows)
        _, self.groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        order, self.slots = np.argsort(self.groups, kind="stable"), np.empty(len(rows), int)
        self.slots[order] = rows - np.repeat(np.cumsum(sizes) - sizes, sizes)
        first, second = matches(self.groups, self.groups)
        self.first, self.second = first[first < second], second[first < second]
        self.singles = rows[blocks.is_coupled & (sizes[self.groups] == 1)]
        self.units, self.observations = blocks.units, blocks.observations
        self.count, self.width = len(sizes), int(sizes.max())

    def __eq__(self, other: object) -> bool:
        """By content, so that a problem compiles nothing again once a cache has dropped its own."""
        return isinstance(other, Coupling) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @functools.cached_property
    def _digest(self) -> bytes:
        content = b"".join(x.tobytes() for x in (self.groups, self.singles, self.units))
        return hashlib.sha1(content, usedforsecurity=False).digest()

    @staticmethod
    def of(likelihood: Likelihood, count: int, whole: bool = False) -> Coupling:
        """For so many observations."""
        return _coupling(jax.tree.structure(likelihood), count, whole)

    @functools.cached_property
    def mixing(self) -> sp.csr_array:
        """From the predictors to the further rows."""
        scaled = sp.diags_array(1 / self.units, format="csr")
        first, second = scaled[self.first], scaled[self.second]
        found = sp.vstack([first + second, first - second, scaled[self.singles]], "csr")
        found.sort_indices()
        return found

    @functools.cached_property
    def whole(self) -> sp.csr_array:
        """From the predictors to all the rows."""
        return sp.vstack([sp.eye_array(len(self.groups)), self.mixing], "csr")

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The block of every row, the further ones too."""
        rows = self.first, self.first, self.singles
        return np.concatenate([self.groups, *(self.groups[x] for x in rows)])

    def design(self, design: Operator) -> Operator:
        return Extended((design, _mixing_operator(self, design.dtype) @ design))

    def rows(self, values: Any) -> Any:
        """With the further rows, for one number, a vector or columns. It can be traced."""
        if values is None:
            return None

        def extended(x: Any) -> Any:
            x = xp.broadcast_to(x, (len(self.units), *x.shape[1:]))
            return _extended(
                x.T, self.first, self.second, self.singles, self.units.astype(x.dtype)
            ).T

        return precomputed(extended, values)

    def likelihood(self, base: Likelihood, dtype: Any) -> Coupled:
        """`base` takes a y for each predictor's row."""
        indices = self.slots, self.first, self.second, self.singles
        slots, first, second, singles = (constant(x.astype(np.int32)) for x in indices)
        units = constant(self.units.astype(dtype))
        return Coupled(base, slots, first, second, singles, units, self.width)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each block, along the last axis, which may lack the further rows."""
        owners = self.owners[: values.shape[-1]]
        members = np.ones(len(owners)), (np.arange(len(owners)), owners)
        return values @ sp.csr_array(members, (len(owners), self.count))

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """A number for each predictor's row, as (blocks, width) with zeros in the spare places."""
        found = np.zeros((self.count, self.width))
        found[self.groups, self.slots] = values
        return found

    def _filled(self, diagonal: np.ndarray, off_diagonal: Any) -> np.ndarray:
        found = self.gathered(diagonal)[..., None] * np.eye(self.width)
        blocks, i, j = self.groups[self.first], self.slots[self.first], self.slots[self.second]
        found[blocks, i, j] = found[blocks, j, i] = off_diagonal
        return found

    def blocks(self, matrix: sp.csr_array) -> np.ndarray:
        """Those of a matrix on the predictors' rows, as (blocks, width, width)."""
        return self._filled(
            matrix.diagonal(), matrix[self.first, self.second] if len(self.first) else 0
        )

    def curvature(self, weights: np.ndarray) -> sp.csr_array:
        """The matrix on the predictors' rows that signed weights on all the rows stand for."""
        return sp.csr_array(self.whole.T @ sp.diags_array(weights) @ self.whole)

    def roots(self, variances: np.ndarray) -> np.ndarray:
        """For each block, R with RRᵀ its covariance, from the variances of all the rows."""
        own, sums, differences, _ = np.split(
            variances, len(self.units) + len(self.first) * np.arange(3)
        )
        values, vectors = np.linalg.eigh(
            self._filled(own / self.units**2, (sums - differences) / 4)
        )
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.mT
        return self.gathered(self.units)[..., None] * roots

    def shifts(self, roots: np.ndarray, points: np.ndarray) -> np.ndarray:
        """How each predictor's row moves, for each row of standard normal points."""
        return points @ roots[self.groups, self.slots].T


@functools.lru_cache(maxsize=8)
def _coupling(structure: Any, count: int, whole: bool) -> Coupling:
    return Coupling(structure.unflatten([None] * structure.num_leaves)._blocks(count), whole)


@functools.lru_cache(maxsize=4)
def _mixing_operator(coupling: Coupling, dtype: Any) -> Operator:
    return Sparse.of(coupling.mixing, coupling.mixing.data.astype(dtype), symmetric=False)


def _extended(values: Any, first: Any, second: Any, singles: Any, units: Any) -> Any:
    scaled = values / units
    a, b = scaled[..., first], scaled[..., second]
    return xp.concatenate([values, a + b, a - b, scaled[..., singles]], -1)


@pytree
class Coupled(Likelihood):
    """The base on a `Coupling`'s rows. The curvatures of the further ones lack their minus sign."""

    base: Likelihood
    slots: Array
    first: Array
    second: Array
    singles: Array
    units: Array
    width: int = static()

    def log_prob(self, y: Array, eta: Array) -> Array:
        size = len(self.slots)
        return jnp.pad(self.base.log_prob(y[:size], eta[:size]), (0, len(y) - size))

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        size, first, second, units = len(self.slots), self.first, self.second, self.units
        gradient = jax.grad(lambda x: self.base.log_prob(y[:size], x).sum())
        slope, bend = jax.linearize(gradient, eta[:size])
        # Rows in one slot of their blocks are independent, so one product serves them all.
        directions = (jnp.arange(self.width)[:, None] == self.slots) * units
        columns = -units * jax.vmap(bend)(directions.astype(eta.dtype))
        diagonal, off = columns[self.slots, jnp.arange(size)], columns[self.slots[second], first]

        def shared_out(values: Array) -> Array:
            return jnp.zeros(size, values.dtype).at[first].add(values).at[second].add(values)

        partners, own = jnp.maximum(shared_out(jnp.ones_like(off)), 1), abs(diagonal)
        least = _SLOPE * jnp.minimum((slope * units) ** 2, own.mean())
        need, own = (jnp.maximum(-diagonal, 0) + least) / partners, own / partners
        spare = (0.5 + _OFF_DIAGONAL) * abs(off) + jnp.maximum(need[first], need[second])
        spare += _DIAGONAL * jnp.minimum(own[first], own[second])
        spare, lone = lax.stop_gradient((spare, (2 * need + _DIAGONAL * own)[self.singles]))
        main = (diagonal + 2 * shared_out(spare)).at[self.singles].add(lone) / units**2
        weights = jnp.concatenate([main, spare - off / 2, spare + off / 2, lone])
        return jnp.pad(slope, (0, len(y) - size)), weights

    def _start(self, y: Array, prior_mean: Array) -> Array:
        size = len(self.slots)
        start = self.base._start(y[:size], prior_mean[:size])
        return _extended(start, self.first, self.second, self.singles, self.units)


@pytree
class Averaged(Likelihood):
    """The expected log density, when η has an error that takes these rows with these chances."""

    base: Likelihood
    shifts: Array
    chances: Array

    def _averaged(self, method: Any, y: Array, eta: Array) -> Any:
        found = for_each_row(method, y, eta + self.shifts)
        return jax.tree.map(lambda rows: xp.sum(self.chances[:, None] * rows, axis=0), found)

    def log_prob(self, y: Array, eta: Array) -> Array:
        return self._averaged(self.base.log_prob, y, eta)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        if in_jax(y, eta):
            return self._averaged(self.base._slopes, y, eta)
        # A step of Newton's asks three times at one η, and each is a whole rule's work.
        if (last := vars(self).get("_last")) is None or not np.array_equal(last[0], eta):
            assign(self, _last=(last := (eta.copy(), self._averaged(self.base._slopes, y, eta))))
        return last[1]


@functools.cache
def normal_rule(axes: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points as rows, and chances, for a standard normal: as good as so many nodes on an axis."""
    if axes > 3:
        count = 2 * max(nodes**2, 2 * axes)
        return even_normals(axes, count), np.full(count, 1 / count)
    line, chances = np.polynomial.hermite_e.hermegauss((2 * nodes + 1, nodes, nodes - 2)[axes - 1])
    picks = np.indices((len(line),) * axes).reshape(axes, -1).T
    return line[picks], np.prod(chances[picks] / chances.sum(), axis=1)


def even_normals(axes: int, count: int) -> np.ndarray:
    """Evenly spread draws in opposite pairs, whose mean and covariance are a standard normal's."""
    ratio = 2.0
    for _ in range(40):  # to the golden ratio of this dimension (Roberts's sequence)
        ratio = (1 + ratio) ** (1 / axes) if axes > 1 else 2.0
    index = np.arange(count // 2)[:, None]
    cube = np.hstack([(index + 0.5) / count, (0.3 + index * ratio ** -np.arange(1, axes)) % 1])
    if axes > 6:  # such a sequence is then less even than random numbers
        cube = np.random.default_rng(0).random(cube.shape)
    half = special.ndtri(cube)
    values, vectors = np.linalg.eigh(half.T @ half / len(half))
    half = half @ (vectors / np.sqrt(values)) @ vectors.T
    return np.vstack([half, -half])
