"""Moving values between two even lattices that span the same box, with the same boundaries.

Odd lengths need no spare node, so a constant stencil serves on both. Each fine node takes three
coarse ones along an axis. Where the length halves exactly, that is linear interpolation.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.laplacian import ShiftedLaplacian
from jaxgmrf.operators.sparse import padded_rows, take

#: Axes spaced wider than this multiple of the finest couple weakly, and wait their turn.
ANISOTROPY = 1.5
#: The second moment of each node's weights, in coarse cells. If it varied, a parabola would ripple.
_SPREAD = 3 / 16


def coarser(fine: ShiftedLaplacian) -> ShiftedLaplacian:
    """The same operator, with about half the nodes along its finest axes."""
    lattice = fine.lattice
    shape, spacing = list(lattice.shape), list(lattice.spacing)
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    finest = min(spacing[axis] for axis in axes)
    for axis in axes:
        if spacing[axis] <= ANISOTROPY * finest:
            beyond = fine.boundary[axis] == "dirichlet"  # its walls are a whole step out
            shape[axis] = (shape[axis] + 1 - beyond) // 2
            spacing[axis] *= (lattice.shape[axis] + beyond) / (shape[axis] + beyond)
    lattice = dataclasses.replace(lattice, shape=tuple(shape), spacing=tuple(spacing))
    return dataclasses.replace(fine, lattice=lattice)


def resampled(
    values: Callable[[], Array], source: ShiftedLaplacian, target: ShiftedLaplacian
) -> Array:
    """Interpolate on to a finer lattice; or, by the transpose, average on to a coarser one."""
    lengths = zip(source.lattice.shape, target.lattice.shape, source.boundary, strict=True)
    passes = [(axis, *rest) for axis, rest in enumerate(lengths) if rest[0] != rest[1]]
    # The last axis is the slowest to gather from, so its turn comes while the array is small.
    for axis, *layout in passes[:: 1 if source.shape > target.shape else -1]:
        values = functools.partial(_along, isolated(values), axis, *_taps(*layout))
    return values()


def _along(values: Array, axis: int, nodes: np.ndarray, weights: np.ndarray) -> Array:
    weights = weights.astype(values.dtype).reshape(*weights.shape, *[1] * (values.ndim - axis - 1))
    picks = (take(values, (*[slice(None)] * axis, tap)) for tap in nodes)
    return functools.reduce(jnp.add, map(jnp.multiply, weights, picks))


@functools.lru_cache(maxsize=256)
def _taps(source: int, target: int, boundary: str) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that each target node reads, and their weights, as (taps, target)."""
    coarse, fine = sorted((source, target))
    beyond = boundary == "dirichlet"
    ratio, first = (coarse + beyond) / (fine + beyond), 1.0 if beyond else 0.5
    places = (np.arange(fine) + first) * ratio - first
    nodes = np.round(places).astype(int) + np.array([[-1], [0], [1]])
    gaps = places - nodes[1]
    squares = gaps**2 + _SPREAD
    weights = np.stack([(squares - gaps) / 2, 1 - squares, (squares + gaps) / 2])
    if beyond:  # the field is zero on a wall, and odd about it
        weights *= np.sign(nodes + 1) * np.sign(coarse - nodes)
    nodes = nodes % coarse if boundary == "periodic" else np.clip(nodes, 0, coarse - 1)
    rows = np.broadcast_to(np.arange(fine), nodes.shape)
    matrix = sp.csr_array((weights.ravel(), (rows.ravel(), nodes.ravel())), (fine, coarse))
    matrix.eliminate_zeros()
    columns, entries = padded_rows(matrix if target == fine else sp.csr_array(ratio * matrix.T))
    return columns.T, entries.T
