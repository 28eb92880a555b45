"""The domain that a spatial term gets if it is given none: a grid for pixels, or else a mesh."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh

#: The fewest nodes among the data, by the number of axes. A term with copies gets a third of that.
_FEWEST = {1: 300, 2: 2_000, 3: 6_000}
_NODES_PER_ROW, _MOST_NODES = 2, 250_000
#: Copies that a shared field or a series joins are far dearer than as many nodes of one field, so
#: they are refined only up to so many in all.
_MOST_IN_COPIES = 30_000
#: Points are pixels if they are within so many steps of a lattice's nodes, and fill this share.
NEAR_NODE, _LEAST_FILL = 0.02, 0.1
#: Padding a large domain is dear, so it starts at no more than so many spacings.
_MOST_PADDING = 16
#: Each of several fields on the same coordinates is so many times coarser than the next.
_COARSER = 6


class Layout(NamedTuple):
    """The distance between a domain's nodes, and how far it reaches beyond the data."""

    spacing: float
    buffer: float
    #: Along each axis, those of the pixels, if the data are pixels.
    steps: tuple[float, ...] | None
    #: The size of the region that the data are in.
    volume: float

    @classmethod
    def of(cls, points: np.ndarray, copies: int, finer: int) -> Layout:
        """For a field with so many copies, beside so many `finer` ones on the same coordinates."""
        ndim, width = points.shape[1], diameter(points)
        fewest = _FEWEST[ndim] / (3 if copies > 1 else 1)
        steps, volume = _pixel_steps(points), _volume(points)
        if steps is None:
            nodes = np.clip(
                _NODES_PER_ROW * len(points) / copies, fewest, _MOST_NODES / copies**0.5
            )
            spacing = (volume / max(nodes, fewest)) ** (1 / ndim)
        else:
            pixel = math.prod(steps) ** (1 / ndim)
            spacing = pixel / max(math.floor(pixel / (volume / fewest) ** (1 / ndim)), 1)
        if finer:
            spacing = max(min(spacing * _COARSER**finer, width / 30), spacing)
        buffer = min(width / (5 if copies == 1 else 10), _MOST_PADDING * spacing)
        return cls(float(spacing), float(buffer), steps, volume)

    def domain(self, points: np.ndarray) -> Grid | Mesh:
        if self.steps is None:
            return Mesh.around(points, self.spacing, buffer=self.buffer)
        # Whole ratios keep the pixels on nodes, or the nodes on pixels.
        ratios = self.spacing / np.array(self.steps)
        spacing = self.steps * np.where(ratios > 0.9, ratios.round(), 1 / np.ceil(1 / ratios - 0.1))
        shape = np.ceil(np.ptp(points, axis=0) / spacing - NEAR_NODE).astype(int) + 1
        padding = np.ceil(self.buffer / spacing - 1e-6).astype(int)
        return Grid(*(x.tolist() for x in (shape, spacing)), origin=points.min(0), padding=padding)

    def changed(self, spacing: float, buffer: float, ndim: int, copies: int) -> Layout:
        """As near to that spacing and that buffer as the nodes stay affordable."""
        side = self.volume ** (1 / ndim)

        def nodes(spacing: float, buffer: float) -> float:
            # A mesh's buffer has cells over twice as long as the others.
            thinning = 2.3**ndim if self.steps is None else 1
            return (
                self.volume + ((side + 2 * buffer) ** ndim - self.volume) / thinning
            ) / spacing**ndim

        most = _MOST_NODES if copies == 1 else _MOST_IN_COPIES / copies
        most = max(most, 1.3 * nodes(self.spacing, self.buffer))
        for share in np.linspace(1, 0, 21):
            finer = self.spacing * min(spacing / self.spacing, 1) ** share
            wider = min(buffer, self.buffer * (buffer / self.buffer) ** share)
            if nodes(finer, wider) <= most:
                break
        return self._replace(spacing=float(finer), buffer=float(wider))


def diameter(points: np.ndarray) -> float:
    if not (width := math.hypot(*np.ptp(points, axis=0))):
        raise ValueError("all the rows are at one place, so there is no field to estimate.")
    return width


def _volume(points: np.ndarray) -> float:
    """That of their hull. Points along a line count as a thin strip."""
    ndim, width = points.shape[1], diameter(points)
    if ndim == 1:
        return width
    some = points[np.random.default_rng(0).permutation(len(points))[:20_000]]
    try:
        hull = ConvexHull((some - some.min(axis=0)) / width).volume
    except QhullError:
        hull = 0.0
    return float(max(hull, 0.15 ** (2 * ndim - 2)) * width**ndim)


def _pixel_steps(points: np.ndarray) -> tuple[float, ...] | None:
    steps, cells, size = [], np.zeros(len(points)), 1.0
    for values in points.T:
        ticks = np.unique(values) - values.min()
        gaps = np.diff(ticks)
        if len(gaps := gaps[gaps > 1e-5 * ticks[-1]]) < 3:
            return None
        # The smallest gap may be rounded, so the others refine it before the whole span does.
        count = np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
        step = ticks[-1] / count
        if abs(ticks / step - np.round(ticks / step)).max() > NEAR_NODE:
            return None
        steps.append(float(step))
        cells, size = (
            cells * (count + 1) + np.round((values - values.min()) / step),
            size * (count + 1),
        )
    is_square = max(steps) < 4 * min(steps)
    return tuple(steps) if is_square and len(np.unique(cells)) > _LEAST_FILL * size else None
