"""Fields with Wendland's compactly supported covariance, which is sparse."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.spatial import KDTree

from jaxgmrf._checks import as_positive_scalar, nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.points import as_points
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.operators.algebra import Scaled
from jaxgmrf.operators.tiles import Band, Tiles

_MAX_AXES = 3
_MAX_PAIRS = 200_000_000


def wendland(
    points: Any, length_scale: Any, sigma: Any = 1.0, *, max_support: Any = None, mean: Any = 0.0
) -> GMRF:
    """The field at `points` with covariance σ² (1 - r)⁴ (4r + 1), r = distance / length_scale ≤ 1.

    To predict at new places, include them among the points, and observe the others through A.

    Args:
        points: fixed coordinates of shape (n, d), with d at most 3.
        length_scale: the distance beyond which the covariance is zero.
        sigma: the standard deviation.
        max_support: the largest length-scale that will be used; needed if that is traced. Time
            and memory go with the number of pairs this close. A larger length-scale raises, or
            if traced gives NaN.
        mean: one number, or one for each point.

    Returns:
        A `GMRF` with a node for each point, in their order.

    Raises:
        ValueError: if d is above 3, `length_scale` is above `max_support`, or more than about 200
            million pairs are that close.
        TypeError: if `points` or `max_support` is traced, or `length_scale` is and there is no
            `max_support`.
    """
    coordinates = as_points(points)
    length_scale = as_positive_scalar(length_scale, "length_scale")
    if max_support is None:
        max_support = length_scale
    if is_traced(coordinates, max_support):
        raise TypeError(
            "wendland finds neighbours once, so points and max_support must be fixed. Give "
            "max_support if length_scale is a parameter, and close over the points."
        )
    if not len(coordinates) or coordinates.shape[1] > _MAX_AXES:
        raise ValueError(
            f"points has shape {coordinates.shape}, but needs a row for each point, and at most "
            f"{_MAX_AXES} columns for this covariance to be valid."
        )
    as_positive_scalar(max_support, "max_support")
    support = float(max_support)
    if not is_traced(length_scale) and np.asarray(length_scale) > length_scale.dtype.type(support):
        raise ValueError(
            f"length_scale is {float(length_scale):.4g}, beyond max_support, {support:.4g}. Raise "
            "max_support, or bound the length-scale's prior and start it inside."
        )
    dtype = jax.dtypes.canonicalize_dtype(coordinates.dtype)
    data = np.ascontiguousarray(coordinates, float).tobytes()
    closeness, tops = _closeness(data, coordinates.shape[1], support, dtype)
    within = length_scale <= support
    variance = nan_unless(within, as_positive_scalar(sigma, "sigma") ** 2)
    reach = length_scale / support
    bands = tuple(_band(*pair, reach) for pair in zip(closeness.bands, tops, strict=True))
    return GMRF.from_covariance(Scaled(variance, dataclasses.replace(closeness, bands=bands)), mean)


@functools.lru_cache(maxsize=2)
def _closeness(
    data: bytes, axes: int, support: float, dtype: np.dtype
) -> tuple[Tiles, list[float]]:
    """1 - distance / support for near pairs, and its largest value in each band.

    It is cached, since a model is built again at every trace.
    """
    tree = KDTree(np.frombuffer(data).reshape(-1, axes))
    sample = tree.data[:: max(tree.n // 500, 1)]
    pairs = tree.n * tree.query_ball_point(sample, support, return_length=True).mean()
    if pairs > _MAX_PAIRS:
        raise ValueError(
            f"About {pairs:.1e} pairs of points lie within {support:.4g} of each other, too many "
            "to store. Check the units, lower max_support, or use jg.matern."
        )
    near = tree.sparse_distance_matrix(tree, support, output_type="ndarray")
    entries = ((1 - near["v"] / support).astype(dtype), (near["i"], near["j"]))
    tiles = Tiles.of(sp.coo_array(entries, shape=(tree.n, tree.n)), tree.indices)
    return tiles, [float(np.asarray(band.values).max()) for band in tiles.bands]


@jit
def _band(closeness: Band, top: float, reach: Array) -> Band:
    needed, dtype = reach > 1 - top, jnp.result_type(closeness.values, reach)
    values = jax.lax.cond(
        needed, _kernel, lambda c, _: jnp.zeros(c.shape, dtype), closeness.values, reach
    )
    return dataclasses.replace(closeness, values=values, needed=needed)


def _distances(closeness: Array, reach: Array) -> Array:
    # Every operation involves `reach`, so the compiler has no large constant to fold.
    scaled = 1 / reach - closeness * (1 / reach)
    return jnp.where(scaled > 1, 1, scaled)


@jax.custom_jvp
def _kernel(closeness: Array, reach: Array) -> Array:
    """The correlations, for a length-scale that is the share `reach` of the support."""
    r = _distances(closeness, reach)
    return (1 - r) ** 4 * (4 * r + 1)


@_kernel.defjvp
def _kernel_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Automatic differentiation would store ten arrays as large as the matrix.
    r = _distances(*primals)
    return _kernel(*primals), 20 * r**2 * (1 - r) ** 3 * (tangents[1] / primals[1])
