"""Polygons on a map whose x is longitude, so that places 360 apart are the same."""

import warnings

import numpy as np
import shapely
from shapely.affinity import translate

from jaxgmrf.domains.polygons.edges import edges_of, rings_of
from jaxgmrf.domains.polygons.overlap import cropped
from jaxgmrf.domains.polygons.rings import place


def on_map(
    polygon: shapely.Geometry, middle: float, name: str, stacklevel: int
) -> shapely.Geometry:
    """The polygon with its longitudes within 180 of `middle`, whichever way they were counted."""
    west, south, east, north = polygon.bounds
    if east - west > 180:
        _warn_of_date_line(polygon, name, stacklevel + 1)
    # Anything wider than the globe, or over a turn away, is not just counted in another way.
    if not (east - west <= 360 and 180 < max(east - middle, middle - west) <= 540):
        return polygon
    window = np.array([[middle - 180, south], [middle + 180, north]])
    copies = (translate(polygon, turn) for turn in (-360, 0, 360))
    return shapely.union_all([cropped(copy, window) for copy in copies])


def _warn_of_date_line(polygon: shapely.Geometry, name: str, stacklevel: int) -> None:
    edges = edges_of(rings_of(polygon))
    spans = np.ptp(edges[..., 0], axis=1)
    # An edge all the way round, as along a pole, has no shorter way to go.
    if (doubtful := (spans > 180) & (spans < 360 - 1e-3)).any():
        start, end = edges[doubtful.argmax()]
        warnings.warn(
            f"The edge of {name} between {place(start)} and {place(end)} is taken the long way "
            "round the globe. If it should cross the date line, or the meridian 0, add 360 to the "
            "longitudes east of that. Otherwise add a point in the middle of each such edge.",
            stacklevel=stacklevel + 1,
        )
