"""Parts and holes, merged into one polygon."""

from typing import NamedTuple

import numpy as np
import shapely

from jaxgmrf.domains.polygons.edges import without_lines


class Part(NamedTuple):
    """A valid polygon that is a part of an outline, or a hole in it."""

    shape: shapely.Geometry
    #: Its place and its name, for messages.
    label: str
    #: Whether nothing but its place in a list says that this is a part.
    bare: bool


def merged(parts: list[Part], holes: list[Part]) -> shapely.Geometry:
    """The union of the parts, less the holes, but with the islands in those.

    Raises ValueError for a hole or a bare part that changes nothing, and so is a likely mistake.
    """
    if len(parts) == 1 and not holes:
        return parts[0].shape
    pieces = np.array([part.shape for part in parts])
    if holes:
        pieces = _without(holes, pieces)
    tree = shapely.STRtree(pieces)
    for row in (row for row, part in enumerate(parts) if part.bare):
        others = np.setdiff1d(tree.query(pieces[row], "intersects"), row)
        if shapely.union_all(pieces[others]).covers(pieces[row]):
            raise ValueError(
                f"The part {parts[row].label}, lies within another. If it is a hole, pass it in "
                "holes, or give a GeoJSON Polygon. Otherwise drop it."
            )
    return without_lines(shapely.union_all(pieces))


def _without(holes: list[Part], parts: np.ndarray) -> np.ndarray:
    """What the holes leave of each part."""
    gaps, tree = np.array([hole.shape for hole in holes]), shapely.STRtree(parts)
    shapely.prepare(parts)
    cuts = np.zeros((len(parts), len(gaps)), bool)
    for column, gap in enumerate(gaps):
        rows = tree.query(gap)
        rows = rows[shapely.intersects(parts[rows], gap) & ~shapely.touches(parts[rows], gap)]
        cuts[rows, column] = ~_are_islands(parts[rows], gap)
    pieces, idle = parts.copy(), np.ones(len(gaps), bool)
    for row in np.flatnonzero(cuts.any(axis=1)):
        own = np.flatnonzero(cuts[row])
        pieces[row] = parts[row] - shapely.disjoint_subset_union_all(gaps[own])
        inner, outer = shapely.STRtree(gaps[own]).query(gaps[own], "covered_by")
        idle[np.delete(own, inner[inner != outer])] = False
    # A hole around everything suggests that the arguments are swapped.
    idle |= shapely.contains_properly(gaps, shapely.geometrycollections(parts))
    if idle.any():
        raise ValueError(
            f"The hole {holes[idle.argmax()].label}, is outside the outline, or within another "
            "hole. Check its units and the order of its columns, or drop it."
        )
    return pieces


def _are_islands(parts: np.ndarray, hole: shapely.Geometry) -> np.ndarray:
    """Which parts are mostly in the hole and wholly in the others, and so are meant to stay."""
    areas = shapely.area(parts)
    sunk = areas <= hole.area
    sunk[sunk] = shapely.area(shapely.intersection(parts[sunk], hole)) > areas[sunk] / 2
    return sunk & shapely.covers(shapely.union_all(parts[~sunk]), parts) if sunk.any() else sunk
