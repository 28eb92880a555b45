"""One ring of points, checked and turned into the polygon that it encloses."""

import re
from typing import Any

import numpy as np
import shapely

from jaxgmrf._checks import as_numbers, has_masked
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.meshes.simplices import EPS

#: Beyond this, a coordinate is a fill value, and products of a few would overflow.
_LARGEST = 1e30


def enclosed_by(value: Any, name: str) -> shapely.Geometry:
    """A valid polygon. The ring may run either way, be open, repeat points and touch itself."""
    given = _as_table(value, name)
    ring = given.astype(float)
    if (bad := ~(np.abs(ring) < _LARGEST).all(axis=1)).any():
        raise ValueError(
            f"The point in row {bad.argmax()} of {name}, {ring[bad.argmax()].tolist()}, has a NaN, "
            "infinite or absurd coordinate. Drop that row, or if such rows separate rings, split "
            "the array there into a list."
        )
    ring = ring[(ring != np.concatenate([ring[1:], ring[:1]])).any(axis=1)]
    if len(ring) < 3 or not ((ring != ring[0]).any(axis=1) & (ring != ring[1]).any(axis=1)).any():
        raise ValueError(
            f"A ring needs at least three distinct points, but {name} has fewer. Give a row for "
            "each corner, as (k, 2), or drop the ring."
        )
    polygon, magnitude = shapely.polygons(ring), np.abs(ring).max()
    if not polygon.is_valid:
        eps = float(np.finfo(np.float32).eps) if given.dtype == np.float32 else 32 * EPS
        polygon = _untangled(polygon, eps * magnitude, name) if polygon.envelope.area else polygon
    if polygon.area <= EPS * magnitude * polygon.length:
        raise ValueError(
            f"The points of {name}, from {place(ring[0])}, enclose no area: they are on one line, "
            "or too close together for coordinates so large. Correct or drop the ring."
        )
    return polygon


def place(point: np.ndarray) -> str:
    """Coordinates for a message."""
    return f"({point[0]:.10g}, {point[1]:.10g})"


def _untangled(polygon: shapely.Polygon, rounding: float, name: str) -> shapely.Geometry:
    """The inside of a ring that meets itself, unless it crosses itself by more than `rounding`."""
    # Points out of order make millions of faces, but a few probes are enough to show that.
    low, high = shapely.bounds(polygon).reshape(2, 2)
    _goes_around(polygon, np.random.default_rng(0).uniform(low, high, (16, 2)), name)
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(polygon.exterior)]))
    faces = faces[shapely.area(faces) > rounding * shapely.length(faces) / 2]
    probes = shapely.get_coordinates(shapely.point_on_surface(faces))
    return shapely.union_all(faces[_goes_around(polygon, probes, name)])


def _goes_around(polygon: shapely.Polygon, probes: np.ndarray, name: str) -> np.ndarray:
    """Which probes its ring surrounds. Raises ValueError if it does so twice, or in both ways."""
    ring = shapely.get_coordinates(polygon) @ [1, 1j]
    rays = (ring - probe for probe in probes @ [1, 1j])
    turns = np.round([np.angle(ray[1:] * ray[:-1].conj()).sum() / (2 * np.pi) for ray in rays])
    if np.ptp(np.append(turns, [0])) > 1:
        where = re.findall(r"[-+.\de]+(?=[ \]])", shapely.is_valid_reason(polygon))[-2:]
        raise ValueError(
            f"A ring must not cross itself, but {name} does near {place(np.array(where, float))}. "
            "List its points in order along the border, give separate rings as a list, or repair "
            "it with shapely.make_valid."
        )
    return turns != 0


def _as_table(value: Any, name: str) -> np.ndarray:
    if not isinstance(value, list | np.ndarray) and is_traced(value):
        raise TypeError(f"{name} must be fixed, but is traced. Use polygons outside the model.")
    if not isinstance(value, list) and has_masked(value):
        raise ValueError(f"{name} has masked entries. Drop those rows.")
    try:
        table = as_numbers(value, name)
    except ValueError:
        raise ValueError(f"The points of {name} differ in length. Give each as (x, y).") from None
    # A third column is refused, since (ring, x, y) would pass for (x, y, z).
    if table.ndim != 2 or table.shape[1] != 2 or table.dtype.kind == "c":
        raise ValueError(
            f"{name} has shape {table.shape} and dtype {table.dtype}, but needs real (k, 2): a row "
            "for each point. Select the two columns x and y, or join them with np.column_stack."
        )
    return table
