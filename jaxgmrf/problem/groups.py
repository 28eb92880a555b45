"""Groups of rows whose linear predictors move together, such as one subject's visits.

They are found from posterior draws, so neither the design nor the coding of a factor matters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

#: The draws behind the correlations, which give one of 0.8 an error of 0.05.
DRAWS = 64
#: A row joins the group of a leader with which it has at least this correlation.
_TOGETHER = 0.8
#: Rows are compared with at most so many leaders, and so many rows at a time.
_MOST_LEADERS, _BLOCK = 4096, 512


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

    @property
    def members(self) -> sp.csr_array:
        """The matrix that sums the rows of each group."""
        rows = np.arange(len(self.owners))
        return sp.csr_array((np.ones(len(rows), np.float32), (self.owners, rows)))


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
