"""Coordinates as users give them."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgmrf._checks import has_masked, is_absent
from jaxgmrf._pytree import is_traced


def as_points(points: Any, axes: int | None = None) -> Any:
    """A finite (k, d) array. Concrete points stay on the host, where float64 is always kept."""
    if has_masked(points):
        raise ValueError("points has masked entries. Drop those rows.")
    coordinates: Any = jnp.asarray(points) if is_traced(points) else np.asarray(points)
    if coordinates.dtype == object:
        coordinates = np.where(np.vectorize(is_absent, [bool])(coordinates), np.nan, coordinates)
    elif coordinates.dtype.kind in "mM":
        coordinates = np.where(np.isnat(coordinates), np.nan, coordinates.astype(float))
    if coordinates.dtype not in (np.float32, np.float64):
        coordinates = coordinates.astype(float)
    if coordinates.ndim == 1 and axes in (None, 1):
        coordinates = coordinates[:, None]
    if coordinates.ndim != 2 or axes not in (None, coordinates.shape[1]):
        raise ValueError(
            f"points has shape {np.shape(points)}, but needs (k, {axes or 'd'}): a row for each "
            "point. Join coordinates with np.column_stack."
        )
    if not is_traced(coordinates) and not (finite := np.isfinite(coordinates).all(axis=1)).all():
        fault = describe_first(~finite, coordinates, "has a NaN or infinite coordinate")
        raise ValueError(f"{fault}. Drop that row.")
    return coordinates


def warn_of_fill_values(points: np.ndarray, far: np.ndarray, fault: str, stacklevel: int) -> None:
    """Warn of the rows that are `far`, on an axis where any number wraps to some valid place."""
    if far.any():
        warnings.warn(
            f"{describe_first(far, points, fault)}. If that marks a missing value, drop the row. "
            "If it is meant to wrap around, reduce it with np.mod.",
            stacklevel=stacklevel + 1,
        )


def describe_first(bad: np.ndarray, rows: np.ndarray, fault: str, noun: str = "point") -> str:
    """The start of a message, which names the first of the rows that are `bad`."""
    row, others = int(np.argmax(bad)), np.count_nonzero(bad) - 1
    more = f" (as with {others:,} more)" if others else ""
    return f"The {noun} in row {row}, {rows[row].tolist()}, {fault}{more}"
