"""Checks of how rings lie."""

import numpy as np

from jaxgmrf.domains.meshes.simplices import EPS
from jaxgmrf.domains.polygons.sweep import area_within, edges_of, lengths_of, sweep

#: A turn by an angle that data do not favour, after which a sweep sees horizontal edges too.
_TURN = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])


def place(point: np.ndarray) -> str:
    """Coordinates for a message."""
    return f"({point[0]:.10g}, {point[1]:.10g})"


def find_crossing(ring: np.ndarray, rounding: float) -> np.ndarray | None:
    """A place where an anticlockwise ring crosses itself by more than `rounding`. It may touch."""
    edges = edges_of([(ring - ring[0]) @ _TURN])
    # Gaps are measured along x, which overstates those between edges that are nearly level.
    steepness = np.abs(edges[:, 1, 1] - edges[:, 0, 1]) / np.maximum(lengths_of(edges), 1e-300)
    fault, contacts = None, []
    for pieces in sweep(edges):
        edge, following = pieces.edge, np.append(pieces.edge[1:], 0)
        widths = pieces.widths() * np.minimum(steepness[edge], steepness[following])
        least, most = widths.min(axis=0), widths.max(axis=0)
        wrong = (pieces.winding < 0) | (pieces.winding > 1)
        bad = (least < -rounding) | (wrong & (most > rounding))
        if fault is None and bad.any():
            fault = pieces.meetings(np.flatnonzero(bad)[:1])[0]
        apart = (edge - following + 1) % len(edges) > 2
        if (touching := np.flatnonzero(apart & (least <= rounding))).size:
            contacts.append(pieces.meetings(touching))
    if fault is None:
        return None
    if contacts:  # a loop shows anywhere along it, but is mended where it starts
        places = np.concatenate(contacts)
        fault = places[np.hypot(*(places - fault).T).argmin()]
    found = fault @ _TURN.T + ring[0]
    return np.where(np.abs(found) < rounding, 0.0, found)


def find_idle(rings: list[np.ndarray]) -> np.ndarray:
    """Which rings change nothing: parts within the polygon, and holes outside it."""
    edges = edges_of(rings)
    owner = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
    shell = np.array([area_within(edges_of([ring])) > 0 for ring in rings])
    rounding, idle = 16 * EPS * np.abs(edges).max(), np.ones(len(rings), bool)
    for pieces in sweep(edges):
        # Edges that coincide come in any order, so the gaps between them mean nothing.
        gaps = np.flatnonzero(~(pieces.widths().max(axis=0) <= rounding))
        ring, after = owner[pieces.edge], np.searchsorted(gaps, np.arange(len(pieces.edge)))
        within = pieces.winding[gaps[after - ((pieces.step > 0) != shell[ring])]]
        idle[ring[np.where(shell[ring], within <= 1, within >= 0)]] = False
    return idle
