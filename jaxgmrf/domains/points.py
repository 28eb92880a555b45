"""Coordinates as users give them."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgmrf._cf import decoded
from jaxgmrf._checks import has_masked, is_absent
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.dates import in_days, warn_of_other_unit


def as_points(points: Any, axes: int | None = None) -> Any:
    """A finite (k, d) array. Concrete points stay on the host, where float64 is always kept.

    Dates become days, and shapely's or geopandas' points become their x and y.
    """
    if has_masked(points):
        raise ValueError("points has masked entries. Drop those rows.")
    warn_of_other_unit(points, "points")
    coordinates: Any = jnp.asarray(points) if is_traced(points) else _on_host(points, axes)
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


def geometries_of(points: Any) -> np.ndarray | None:
    """Shapely's objects, if these are a sequence, a GeoSeries or a GeoDataFrame of them."""
    if is_traced(points):
        return None
    array = np.asarray(getattr(points, "geometry", points))
    holds_any = array.dtype == object and any(hasattr(x, "geom_type") for x in array.flat[:100])
    return array.ravel() if holds_any else None


def _on_host(points: Any, axes: int | None) -> np.ndarray:
    if (shapes := geometries_of(points)) is not None:
        import shapely

        if (bad := (shapely.get_type_id(shapes) != 0) | shapely.is_empty(shapes)).any():
            raise ValueError(
                f"The geometry in row {bad.argmax()} of points is not a single point. Drop that "
                "row, or use centroids; for the mean over a polygon, use averages."
            )
        return shapely.get_coordinates(shapes, include_z=axes == 3)
    array = np.asarray(decoded(points, "points"))
    if array.dtype == object and array.ndim == 2 and array.size:  # each column has its own type
        columns = [np.asarray(in_days(column), object) for column in array.T]
        array = np.column_stack(columns)
    else:
        array = np.asarray(in_days(array))
    if array.dtype == object:
        array = np.where(np.vectorize(is_absent, [bool])(array), np.nan, array)
    return array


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
