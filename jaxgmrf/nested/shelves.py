"""Coordinates in which a level stretch of the likelihood takes up no room.

Once a variance has all but vanished, the likelihood no longer depends on its logarithm. Under a
vague prior that shelf holds mass, and can be thirty times as long as the peak is wide. No surrogate
with one length fits both. So beyond a knee, its coordinate becomes the variance itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

#: Over one unit, the likelihood is steep if it changes by the first number, and level below the
#: second.
_STEEP, _LEVEL = 0.25, 0.02
#: In units beyond where it stops being steep: the knee, and the least that a shelf goes on for.
_MARGIN, _SHORTEST = 1.0, 4.0


class Shelves(NamedTuple):
    """Each entry is one end of a parameter's range. The sign of its unit says which."""

    axes: np.ndarray
    knees: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, thetas: np.ndarray, slopes: np.ndarray, units: np.ndarray) -> Shelves:
        """From the likelihood's slopes. Over a unit, a vanishing slope falls by e or more."""
        found = []
        for axis in np.flatnonzero(np.isfinite(units)):
            for unit in (units[axis], -units[axis]):
                places, rises = thetas[:, axis] / unit, abs(slopes[:, axis] * unit)
                if (edge := _edge(places, rises)) + _SHORTEST < places.max():
                    found.append((axis, (edge + _MARGIN) * unit, unit))
        axes, knees, signed = np.reshape(found, (-1, 3)).T
        return cls(axes.astype(int), knees, signed)

    def folded(self, thetas: np.ndarray) -> np.ndarray:
        """Rows of parameters in the new coordinates."""
        found = thetas.copy()
        for axis, knee, unit in zip(*self, strict=True):
            found[:, axis] -= unit * np.logaddexp(0, (thetas[:, axis] - knee) / unit)
        return found

    def rates(self, thetas: np.ndarray) -> np.ndarray:
        """The derivative of each new coordinate in its parameter."""
        found = np.ones_like(thetas)
        for axis, knee, unit in zip(*self, strict=True):
            found[:, axis] -= special.expit((thetas[:, axis] - knee) / unit)
        return found

    def root(self, covariance: np.ndarray) -> np.ndarray:
        """A root that gives each folded parameter its own coordinate, and a unit or more of sd.

        Far along a shelf the slope in that coordinate is lost in rounding, but the others are not.
        """
        order = np.argsort(~np.isin(np.arange(len(covariance)), self.axes), kind="stable")
        ordered = covariance[np.ix_(order, order)].copy()
        ordered[np.diag_indices(len(order))] *= 1 + 1e-9
        floors = np.zeros(len(order))
        floors[self.axes] = self.units**2
        ordered[np.diag_indices(len(order))] = np.maximum(ordered.diagonal(), floors[order])
        back = np.argsort(order)
        root = np.linalg.cholesky(ordered)[np.ix_(back, back)]
        root[self.axes] = np.diag(np.linalg.norm(root, axis=1))[self.axes]
        return root


def _edge(places: np.ndarray, rises: np.ndarray) -> float:
    """Where the likelihood stops being steep for good; infinite if no point shows that."""
    if not (rises > _STEEP).any():
        return np.inf
    if not len(level := places[places > places[rises > _LEVEL].max()]):
        return np.inf
    # The points may leave a wide gap there, so each slope is followed to where it would be steep.
    near = (rises > _LEVEL) | (places == level.min())
    return np.max(places[near] + np.log(np.maximum(rises[near], 1e-300) / _STEEP))
