"""Polygons as users give them, turned into shapely's."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import shapely

from jaxgmrf.domains.polygons.merging import Part, merged
from jaxgmrf.domains.polygons.rings import enclosed_by, place


class _Given(NamedTuple):
    #: A part's border, and then its own holes.
    rings: list
    #: Whether nothing but its place in a list says that this is a part.
    bare: bool = False


def as_polygon(outline: Any, holes: Any = (), name: str = "outline") -> shapely.Geometry:
    """A valid Polygon or MultiPolygon, which is empty if the holes cover the outline.

    Raises ValueError for a ring that is malformed, crosses itself, or is in the wrong argument.
    """
    if not (parts := _parts(outline, name)):
        raise ValueError(f"{name} is empty. Give it at least one ring, as (k, 2), or drop it.")
    if _is_list(holes) and not _is_ring(holes):
        gaps = [part for i, hole in enumerate(holes) for part in _parts(hole, f"holes[{i}]")]
    else:
        gaps = [] if holes is None else _parts(holes, "holes")
    return merged(parts, gaps)


def as_regions(polygons: Any) -> list[shapely.Geometry]:
    """The polygon of each region in a sequence, a FeatureCollection or a GeoSeries, in order."""
    shape = getattr(polygons, "__geo_interface__", polygons)
    if isinstance(shape, Mapping):
        shape = shape.get("features", shape.get("geometries"))
    if not _is_list(shape) or _is_ring(shape := shape if hasattr(shape, "ndim") else list(shape)):
        raise TypeError(
            "polygons must be a sequence of regions, a FeatureCollection or a GeoSeries. For one "
            "region, pass [polygon]. For a dict of regions, pass its values()."
        )
    regions = [as_polygon(region, name=f"polygons[{i}]") for i, region in enumerate(shape)]
    if not regions:
        raise ValueError("polygons is empty. Give at least one region.")
    return regions


def _parts(value: Any, name: str) -> list[Part]:
    """Each part of one argument, less its own holes."""
    given = [part for part in _read(value, name) if part.rings]
    count = sum(len(part.rings) for part in given)
    labels = (name if count == 1 else f"ring {i} of {name}" for i in range(count))
    parts: list[Part] = []
    strays: list[Part] = []
    for rings, bare in given:
        border, *holes = (_part(ring, next(labels), bare) for ring in rings)
        # Converters of shapefiles may list a hole with the wrong part.
        own: list[Part] = []
        shapely.prepare(border.shape)
        for hole in holes:
            (own if border.shape.intersects(hole.shape) else strays).append(hole)
        parts.append(border._replace(shape=merged([border], own)))
    return [parts[0]._replace(shape=merged(parts, strays))] if strays else parts


def _part(ring: Any, name: str, bare: bool) -> Part:
    shape = enclosed_by(ring, name)
    return Part(shape, f"at {place(shapely.get_coordinates(shape)[0])}, {name}", bare)


def _read(value: Any, name: str, nested: bool = False) -> Iterator[_Given]:
    shape = getattr(value, "__geo_interface__", value)
    if isinstance(shape, Mapping):
        yield from _read_geojson(shape, name)
    elif _is_ring(value):
        yield _Given([value], bare=True)
    elif not _is_list(value):
        raise TypeError(
            f"{name} must be an array (k, 2), a list of those, or a GeoJSON or shapely polygon, "
            f"but holds a {type(value).__name__}."
        )
    else:
        items = list(value)
        if _is_ring(items):
            yield _Given([items], bare=True)
        elif nested and all(map(_is_ring, items)):  # a part with its holes, as in GeoJSON
            yield _Given(items)
        else:
            for item in items:
                yield from _read(item, name, nested=True)


def _read_geojson(shape: Mapping[str, Any], name: str) -> Iterator[_Given]:
    kind = shape.get("type")
    if kind in ("Polygon", "MultiPolygon") and "coordinates" in shape:
        for part in [shape["coordinates"]] if kind == "Polygon" else shape["coordinates"]:
            yield _Given(list(map(_flat, part)))
    elif kind == "LinearRing":
        yield _Given([_flat(shape["coordinates"])], bare=True)
    elif kind == "Feature":
        if shape.get("geometry") is not None:
            yield from _read(shape["geometry"], name)
    elif kind in ("FeatureCollection", "GeometryCollection"):
        for member in shape.get("features", shape.get("geometries", ())):
            # Clipping leaves stray points and lines beside the polygons, and they have no area.
            if not _is_stray(member):
                yield from _read(member, name)
    else:
        raise TypeError(
            f"{name} has the GeoJSON type {kind!r}, but needs a Polygon or MultiPolygon with "
            "coordinates, or features of those. For a closed line, pass its points as (k, 2)."
        )


def _is_stray(member: Any) -> bool:
    shape = getattr(member, "__geo_interface__", member)
    if isinstance(shape, Mapping) and shape.get("type") == "Feature":
        return _is_stray(shape.get("geometry"))
    return isinstance(shape, Mapping) and str(shape.get("type")).endswith(("Point", "LineString"))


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
        return value.ndim == 2 or (value.ndim == 1 and value.dtype.kind != "O" and len(value) > 0)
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
