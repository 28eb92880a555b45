"""Groups of rows whose linear predictors move together, such as one subject's visits.

They are found from posterior draws, so neither the design nor the coding of a factor matters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

#: The draws behind the correlations, which give one of 0.8 an error of 0.05.
DRAWS = 64
#: A row joins the group of a leader with which it has at least this correlation.
_TOGETHER = 0.8
#: Rows are compared with at most so many leaders, and so many rows at a time.
_MOST_LEADERS, _BLOCK = 4096, 512
#: The correlations in groups wider than this are solved for, in at most so many.
_WIDE, _MOST_SOLVED = 1.5, 16


class Rows(NamedTuple):
    """The Gaussian posterior of each row's η, and the quadratic that stands for its likelihood."""

    mode: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    #: The quadratic's slope at the mean, and its curvature.
    pull: np.ndarray
    curvature: np.ndarray
    #: The e-folds by which the true curvature changes over one sd; zero for a Gaussian row.
    width: np.ndarray


class Groups(NamedTuple):
    """Each group has a common factor, and given that its rows are taken to be independent."""

    #: The group of each row.
    owners: np.ndarray
    #: The correlation of each row's η with its group's factor.
    correlations: np.ndarray

    @classmethod
    def of_one(cls, rows: int) -> Groups:
        """Every row by itself."""
        return cls(np.arange(rows), np.ones(rows))

    @classmethod
    def of(cls, draws: np.ndarray, widths: np.ndarray, places: np.ndarray) -> Groups:
        """From draws of each row's η about its mean.

        Args:
            draws: a column for each draw.
            widths: how much each row needs company; one with zero stays by itself.
            places: numbers that are equal for rows with the same design.
        """
        lengths = np.linalg.norm(draws, axis=1)
        units = draws / np.where(lengths > 0, lengths, 1)[:, None]
        leaders, order = np.arange(len(units)), np.argsort(-widths, kind="stable")
        left = _follow(units, order[widths[order] > 0], leaders)
        # Rows that found no room can still join another at their place.
        _, first, place = np.unique(places[left], return_index=True, return_inverse=True)
        joins = abs(np.vecdot(units[left], units[left[first][place]])) >= _TOGETHER
        leaders[left[joins]] = left[first][place][joins]
        _, owners, sizes = np.unique(leaders, return_inverse=True, return_counts=True)
        signs = np.copysign(1, np.vecdot(units, units[leaders])).astype(units.dtype)
        totals = cls(owners, signs).members @ (signs[:, None] * units)
        # A row's mean correlation with the others is the product of theirs with the factor.
        pairs = np.maximum(sizes - 1, 1)
        with_others = (signs * np.vecdot(units, totals[owners]) - 1) / pairs[owners]
        typical = np.sqrt(np.maximum(np.bincount(owners, with_others) / sizes, 0.1))
        found = np.where(sizes[owners] > 1, with_others / typical[owners], 1)
        return cls(owners, signs * np.where(found > 1 - 1e-5, 1.0, found))

    def measured(self, rows: Rows, covariances: Callable[[np.ndarray], np.ndarray]) -> Groups:
        """The same groups at other parameters, where a wide one needs exact correlations.

        Its tail is the prior's, whose precision is the small remainder of its rows' own.
        `covariances` gives those of η with columns that combine the rows.
        """
        found, information = self.correlations.copy(), rows.curvature * rows.sd**2
        widths = self.largest(rows.width * (abs(found) < 1))
        wide = np.argsort(-widths)[: min(np.sum(widths > _WIDE), _MOST_SOLVED)]
        if len(wide):
            weights = (self.owners[:, None] == wide) * (rows.curvature * rows.sd * found)[:, None]
            for group, *columns in zip(wide, weights.T, covariances(weights).T, strict=True):
                own = self.owners == group
                found[own] = _one_factor(*(x[own] for x in (*columns, rows.sd)))
        # The rows of any group can give its factor no more precision than it has.
        shares = information * found**2 / np.maximum(1 - information * (1 - found**2), 1e-12)
        excess = np.maximum(self.members @ shares, 1)[self.owners]
        return self._replace(correlations=np.where(abs(found) < 1, found / np.sqrt(excess), found))

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Each group's largest of some positive values for the rows."""
        np.maximum.at(found := np.zeros(self.owners.max() + 1), self.owners, values)
        return found

    @property
    def members(self) -> sp.csr_array:
        """The matrix that sums the rows of each group."""
        rows = np.arange(len(self.owners))
        return sp.csr_array((np.ones(len(rows), np.float32), (self.owners, rows)))


def _one_factor(weights: np.ndarray, covariances: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The rows' correlations with a factor, from their covariances with their weighted sum."""
    loadings = covariances / np.sqrt(weights @ covariances)
    for _ in range(10):  # the sum also holds each row's own part, which the factor does not
        own = weights * np.maximum(sd**2 - loadings**2, 0)
        loadings = (covariances - own) / np.sqrt(max(weights @ (covariances - own), 1e-300))
    return np.clip(loadings / sd, -1, 1)


def _follow(units: np.ndarray, rows: np.ndarray, leaders: np.ndarray) -> np.ndarray:
    """In this order, each row follows a leader or becomes one. Gives those left without room."""
    known, left = rows[:0], [rows[:0]]
    for block in np.split(rows, range(_BLOCK, len(rows), _BLOCK)):
        if len(known):
            nearness = abs(units[block] @ units[known].T)
            follows = nearness.max(axis=1) >= _TOGETHER
            leaders[block[follows]] = known[nearness[follows].argmax(axis=1)]
            block = block[~follows]
        if len(known) >= _MOST_LEADERS:
            left.append(block)
            continue
        nearness, free = abs(units[block] @ units[block].T), np.ones(len(block), bool)
        leads = np.zeros(len(block), bool)
        for index in range(len(block)):
            if free[index]:
                leads[index], free = True, free & (nearness[index] < _TOGETHER)
        if len(block):
            leaders[block] = block[leads][nearness[:, leads].argmax(axis=1)]
        known = np.append(known, block[leads])
    return np.concatenate(left)
