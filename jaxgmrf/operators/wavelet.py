"""The fast Daubechies wavelet transform, as an orthogonal operator."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count, as_shape
from jaxgmrf._pytree import pytree, static
from jaxgmrf.operators.base import Operator

#: Beyond this, root-finding no longer gives the filter to full precision.
_MAX_ORDER = 10


def wavelet(shape: int | Sequence[int], order: int = 2, levels: int | None = None) -> Operator:
    """The orthogonal matrix W that takes values on a grid to their wavelet coefficients.

    Along each axis the coarsest coefficients come first. Axes wrap round, and may have any length.

    Args:
        shape: the number of nodes along each axis, in C order.
        order: the number of vanishing moments, from 1 (Haar) to 10.
        levels: how often to halve the axes; by default, down to one node.

    Returns:
        An (n, n) operator, for a grid of n nodes. Its transpose is the inverse transform.

    Raises:
        ValueError: if `order` is outside 1 to 10.
    """
    grid = as_shape(shape)
    if (order := as_count(order, "order")) > _MAX_ORDER:
        raise ValueError(f"order must be at most {_MAX_ORDER}, but is {order}.")
    most = (max(grid) - 1).bit_length()
    return Wavelet(grid, order, most if levels is None else min(as_count(levels, "levels"), most))


@pytree
class Wavelet(Operator):
    grid: tuple[int, ...] = static()
    order: int = static()
    levels: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), math.prod(self.grid)

    def _apply(self, columns: Array) -> Array:
        def analyse(values: Array, levels: int) -> Array:
            if not levels:
                return values
            for axis in range(len(self.grid)):
                values = _split(values, axis, _filters(self.order))
            corner = tuple(slice(-(-length // 2)) for length in values.shape[:-1])
            return values.at[corner].set(analyse(values[corner], levels - 1))

        return analyse(columns.reshape(*self.grid, -1), self.levels).reshape(columns.shape)


def _split(values: Array, axis: int, filters: np.ndarray) -> Array:
    """Averages, then details. A node that has no partner joins the averages as it is."""
    rows = jnp.moveaxis(values, axis, 0)
    paired = len(rows) // 2 * 2
    if not paired:
        return values
    windows = rows[(np.arange(0, paired, 2) + np.arange(filters.shape[1])[:, None]) % paired]
    averages, details = jnp.tensordot(filters.astype(rows.dtype), windows, 1, precision="highest")
    return jnp.moveaxis(jnp.concatenate([averages, rows[paired:], details]), 0, axis)


@functools.cache
def _filters(order: int) -> np.ndarray:
    """The low-pass filter of least phase, by spectral factorisation, and its high-pass mirror."""
    sines = np.roots([math.comb(order - 1 + k, k) for k in reversed(range(order))])
    zeros = [min(np.roots([1, 4 * sine - 2, 1]), key=abs) for sine in sines]
    low = np.poly([*[-1] * order, *zeros]).real
    low = low / np.linalg.norm(low)
    return np.stack([low, low[::-1] * (-1) ** np.arange(len(low))])
