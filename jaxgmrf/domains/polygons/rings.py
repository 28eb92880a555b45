"""Polygons as users give them, turned into rings.

A ring is a float64 array (k, 2) that is open, repeats no point in a row, and does not cross
itself. It runs anticlockwise about a part, and clockwise about a hole.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgmrf._checks import as_numbers, has_masked
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.meshes.simplices import EPS
from jaxgmrf.domains.polygons.sweep import area_within, edges_of, lengths_of
from jaxgmrf.domains.polygons.validation import find_crossing, find_idle, place

#: Beyond this, a coordinate is a fill value, and products of a few would overflow.
_LARGEST = 1e30


class _Given(NamedTuple):
    points: Any
    hole: bool
    #: Whether nothing but its place in a list says that this is a part.
    bare: bool


def as_rings(outline: Any, holes: Any = (), name: str = "outline") -> list[np.ndarray]:
    """The rings of a polygon, which holds the places that more parts than holes surround.

    Raises ValueError for a ring that is malformed, crosses itself, or is in the wrong argument.
    """
    named = list(_named(outline, name))
    if not named:
        raise ValueError(f"{name} is empty. Give it at least one ring, as (k, 2), or drop it.")
    several = _is_list(holes) and not _is_ring(holes)
    for i, hole in enumerate(() if holes is None else holes if several else [holes]):
        found = _named(hole, f"holes[{i}]" if several else "holes")
        named += [(label, _Given(ring.points, not ring.hole, False)) for label, ring in found]
    rings = [_clean(ring.points, label)[:: -1 if ring.hole else 1] for label, ring in named]
    if len(rings) > 1 or named[0][1].hole:
        for row in np.flatnonzero(find_idle(rings)):
            label, ring = named[row]
            if ring.hole:
                raise ValueError(
                    f"The hole at {place(rings[row][0])}, {label}, is outside the outline, or "
                    "within another hole. Check its units and the order of its columns, or drop it."
                )
            if ring.bare:
                raise ValueError(
                    f"The part at {place(rings[row][0])}, {label}, lies within another. If it is "
                    "a hole, pass it in holes, or give a GeoJSON Polygon. Otherwise drop it."
                )
    return rings


def as_regions(polygons: Any, name: str = "polygons") -> list[list[np.ndarray]]:
    """The rings of each region in a sequence, a FeatureCollection or a GeoSeries, in order."""
    shape = getattr(polygons, "__geo_interface__", polygons)
    if isinstance(shape, Mapping):
        shape = shape.get("features", shape.get("geometries"))
    if not _is_list(shape) or _is_ring(shape := shape if hasattr(shape, "ndim") else list(shape)):
        raise TypeError(
            f"{name} must be a sequence of regions, a FeatureCollection or a GeoSeries. For one "
            "region, pass [polygon]. For a dict of regions, pass its values()."
        )
    regions = [as_rings(region, name=f"{name}[{i}]") for i, region in enumerate(shape)]
    if not regions:
        raise ValueError(f"{name} is empty. Give at least one region.")
    return regions


def _named(value: Any, name: str) -> Iterator[tuple[str, _Given]]:
    rings = list(_read(value, name))
    for i, ring in enumerate(rings):
        yield (name if len(rings) == 1 else f"ring {i} of {name}"), ring


def _read(value: Any, name: str, nested: bool = False) -> Iterator[_Given]:
    shape = getattr(value, "__geo_interface__", value)
    if isinstance(shape, Mapping):
        yield from _read_geojson(shape, name)
    elif _is_ring(value):
        yield _Given(value, False, True)
    elif not _is_list(value):
        raise TypeError(
            f"{name} must be an array (k, 2), a list of those, or a GeoJSON or shapely polygon, "
            f"but holds a {type(value).__name__}."
        )
    else:
        items = list(value)
        if _is_ring(items):
            yield _Given(items, False, True)
        elif nested and all(map(_is_ring, items)):  # a part with its holes, as in GeoJSON
            yield from (_Given(ring, i > 0, False) for i, ring in enumerate(items))
        else:
            for item in items:
                yield from _read(item, name, nested=True)


def _read_geojson(shape: Mapping[str, Any], name: str) -> Iterator[_Given]:
    kind = shape.get("type")
    if kind in ("Polygon", "MultiPolygon") and "coordinates" in shape:
        for part in [shape["coordinates"]] if kind == "Polygon" else shape["coordinates"]:
            yield from (_Given(_flat(ring), i > 0, False) for i, ring in enumerate(part))
    elif kind == "LinearRing":
        yield _Given(_flat(shape["coordinates"]), False, True)
    elif kind == "Feature":
        if shape.get("geometry") is not None:
            yield from _read(shape["geometry"], name)
    elif kind in ("FeatureCollection", "GeometryCollection"):
        for member in shape.get("features", shape.get("geometries", ())):
            # Clipping leaves stray points and lines beside the polygons, and they have no area.
            stray = isinstance(member, Mapping) and str(member.get("type")).endswith(
                ("Point", "LineString")
            )
            if not stray:
                yield from _read(member, name)
    else:
        raise TypeError(
            f"{name} has the GeoJSON type {kind!r}, but needs a Polygon or MultiPolygon with "
            "coordinates, or features of those. For a closed line, pass its points as (k, 2)."
        )


def _flat(ring: Any) -> Any:
    """GeoJSON positions without their heights, which only some may have."""
    if isinstance(ring, list | tuple) and _is_ring(ring):
        return [point[:2] if hasattr(point, "__len__") else point for point in ring]
    return ring


def _is_list(value: Any) -> bool:
    if isinstance(value, str | bytes | Mapping) or hasattr(value, "__geo_interface__"):
        return False
    return np.iterable(value)


def _is_ring(value: Any) -> bool:
    """Whether `value` is meant as one table of points, however malformed."""
    if hasattr(value, "__geo_interface__"):
        return False
    if hasattr(value, "ndim"):
        return value.ndim == 2 or (value.ndim == 1 and value.dtype != object and len(value) > 0)
    if hasattr(value, "columns"):
        return True
    if not isinstance(value, list | tuple) or not value:
        return False
    first = value[0]
    if isinstance(first, list | tuple):
        return bool(first) and (first[0] is None or _is_number(first[0]))
    return _is_number(first) or (getattr(first, "ndim", None) == 1 and first.dtype != object)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "ndim", None) == 0


def _clean(value: Any, name: str) -> np.ndarray:
    """One anticlockwise ring."""
    given = _as_table(value, name)
    ring = given[:, :2].astype(float)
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
    edges, magnitude = edges_of([ring]), np.abs(ring).max()
    area = area_within(edges)
    ring = ring if area >= 0 else ring[::-1]
    eps = float(np.finfo(np.float32).eps) if given.dtype == np.float32 else 32 * EPS
    if (crossing := find_crossing(ring, eps * magnitude)) is not None:
        raise ValueError(
            f"A ring must not cross itself, but {name} does near {place(crossing)}. List its "
            "points in order along the border, give separate rings as a list, or repair it with "
            "shapely.make_valid."
        )
    if abs(area) <= EPS * magnitude * lengths_of(edges).sum():
        raise ValueError(
            f"The points of {name}, from {place(ring[0])}, enclose no area: they are on one line, "
            "or too close together for coordinates so large. Correct or drop the ring."
        )
    return ring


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
