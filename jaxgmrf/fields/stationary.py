"""Stationary fields on a grid from any covariance function, by circulant embedding."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count, as_finite, nan_unless
from jaxgmrf._pytree import is_traced, pytree, static
from jaxgmrf.domains.grid import Grid
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.placement import Placement, placed
from jaxgmrf.operators.arrays import at_least
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.structured import Approximated

_MAX_TORUS = 500_000_000


def stationary(
    grid: Grid,
    covariance: Callable[[Array], Array],
    *,
    isotropic: bool = True,
    enlarge: int = 1,
    mean: Any = 0.0,
) -> GMRF:
    """The field with exactly the given covariance between the nodes of a grid.

    Draws and products with the covariance cost a few FFTs on a torus that holds the grid.

    Args:
        grid: a `Grid`. Along a periodic axis, lags go the short way round.
        covariance: a JAX function from an array of distances to covariances. It may close over
            parameters.
        isotropic: if False, `covariance` gets lag vectors, with shape (..., ndim).
        enlarge: the torus is 2 × `enlarge` times as long as the grid. The covariance must be
            positive definite on it, which takes a larger one for a long range.
        mean: one number, or one for each node.

    Returns:
        A `GMRF` on the grid's nodes, in C order.

    Raises:
        ValueError: if the covariance has the wrong shape, is not finite or is not positive definite
            on the torus, or the torus has over 500 million nodes.
        TypeError: if `grid` is not a `Grid`.
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a jg.Grid, but is a {type(grid).__name__}.")
    enlarge, wraps = as_count(enlarge, "enlarge"), [name == "periodic" for name in grid.boundary]
    torus = [n if wrap else 2 * enlarge * n for n, wrap in zip(grid.shape, wraps, strict=True)]
    if np.prod(torus, dtype=float) > _MAX_TORUS:
        raise ValueError(f"A torus of shape {tuple(torus)} is too large. Use jg.matern.")
    steps = [
        jnp.fft.fftfreq(n, 1 / (n * h)) for n, h in zip(torus, grid._steps.tolist(), strict=True)
    ]
    lags = jnp.stack(jnp.meshgrid(*steps, indexing="ij"), axis=-1)
    values = covariance(jnp.linalg.norm(lags, axis=-1) if isotropic else lags)
    values = as_finite(values, "the covariance", "Give it its limit at distance zero.")
    if values.shape != tuple(torus):
        raise ValueError(
            f"covariance returned shape {values.shape}, but must return a value for each "
            f"{'distance' if isotropic else 'lag vector'}: shape {tuple(torus)}."
        )
    eigenvalues = jnp.fft.fftn(values).real
    least = eigenvalues.min() / jnp.abs(eigenvalues).max()
    valid = least >= -100 * jnp.finfo(values.dtype).eps
    if not is_traced(valid) and not valid:
        raise ValueError(
            f"The circulant embedding is not positive definite: its least eigenvalue is "
            f"{least:.1e} of its largest. If the range is long beside the grid, raise enlarge from "
            f"{enlarge} or use jg.matern. Otherwise check that the covariance is valid."
        )
    if all(wraps):  # the torus is the field, so what rounding made negative must be raised
        eigenvalues = at_least(eigenvalues, jnp.finfo(values.dtype).eps * eigenvalues.max())
    eigenvalues = nan_unless(valid, eigenvalues)
    circulant = Spectral(eigenvalues, tuple(torus), ("fft",) * grid.ndim)
    matrix = circulant if all(wraps) else Toeplitz(circulant, grid.shape)
    mean = grid._on_nodes(mean, "mean")
    return placed(GMRF.from_covariance(matrix, mean), Placement(grid))


@pytree
class Toeplitz(Approximated):
    """The block of a circulant matrix for the first nodes along each axis."""

    circulant: Spectral
    grid: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self._window.shape[0], self._window.shape[0]

    @property
    def _window(self) -> Operator:
        return Window(self.grid, self.circulant.grid)

    def _apply(self, columns: Array) -> Array:
        torus, axes = self.circulant.grid, range(len(self.grid))
        half = self.circulant.eigenvalues[..., : torus[-1] // 2 + 1, None]
        waves = half * jnp.fft.rfftn(columns.reshape(*self.grid, -1), torus, axes)
        return jnp.fft.irfftn(waves, torus, axes)[*map(slice, self.grid)].reshape(columns.shape)

    def _diagonal(self) -> Array:
        return jnp.full(self.shape[0], self.circulant.eigenvalues.mean())

    def _root(self) -> Operator:
        return self._window @ self.circulant.map(lambda values: at_least(values, 0.0))._root()

    def _plain(self) -> Operator:
        """The covariance with mirror images at the edges, which a cosine basis diagonalises."""
        values, bases = self.circulant.eigenvalues, []
        for axis, (length, whole) in enumerate(zip(self.grid, self.circulant.grid, strict=True)):
            bases.append("fft" if length == whole else "dct")
            if length < whole:
                waves = np.arange(length) * (whole // (2 * length))
                values = (values.take(waves, axis) + values.take(-waves % whole, axis)) / 2
        floor = jnp.finfo(values.dtype).eps * values.max()
        return Spectral(at_least(values, floor), self.grid, tuple(bases))


@pytree
class Window(Operator):
    """Picks the first nodes along each axis of a larger grid."""

    inner: tuple[int, ...] = static()
    outer: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return int(np.prod(self.inner)), int(np.prod(self.outer))

    def _apply(self, columns: Array) -> Array:
        return columns.reshape(*self.outer, -1)[*map(slice, self.inner)].reshape(self.shape[0], -1)
