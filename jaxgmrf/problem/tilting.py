"""The distribution of each group's common factor, when its rows have their true likelihood.

The Gaussian posterior stands in for all the other rows. Each of the group's own is weighed by its
likelihood over its quadratic, averaged over the part of its η that the factor leaves open.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgmrf.problem.groups import Groups, Rows

#: The likelihood gets so many values of η at a time, so that one program serves any grid.
_BATCH = 21
#: The grid's nodes are a sinh of numbers at most so far apart, and there are at most so many.
_SPACING, _MOST_NODES = 0.25, 5 * _BATCH
#: After so many e-folds of its curvature a likelihood is flat or zero, and would soon overflow.
_FURTHEST = 300


class Tilted(NamedTuple):
    """The first axis has the groups. A factor is standard normal under the Gaussian posterior."""

    nodes: np.ndarray
    chances: np.ndarray
    #: The logarithm of the mean weight, which the log marginal likelihood gains.
    gains: np.ndarray
    #: The largest `width` of a row, for one sd of the factor.
    widths: np.ndarray

    @classmethod
    def of(cls, density: Callable[[np.ndarray], np.ndarray], rows: Rows, groups: Groups) -> Tilted:
        """`density` gives each row's log-likelihood, for a vector or for a matrix of η."""
        members, sd = groups.members, rows.sd * (rows.width > 0)
        loadings, rest = sd * groups.correlations, np.sqrt(1 - groups.correlations**2)
        widths = groups.largest(rows.width * abs(groups.correlations))
        weights = rows.curvature * loadings
        information = np.maximum(members @ (weights * loadings), 1e-300)
        nodes, logs = _grid(members @ (weights * (rows.mode - rows.mean)) / information, widths)
        at_mode, limit = density(rows.mode), _FURTHEST * sd / np.maximum(rows.width, 1e-30)

        def log_weights(steps: np.ndarray) -> np.ndarray:
            rise = density(rows.mean + steps.clip(-limit, limit)) - at_mode
            return np.fmax(rise, -np.inf) + steps * (rows.curvature / 2 * steps - rows.pull)

        widest = np.max(rest * rows.width)
        inner, shares = np.polynomial.hermite_e.hermegauss(
            1 if widest < 0.02 else 3 if widest < 1.5 else 7
        )
        for start in range(0, len(nodes), _BATCH):
            common = loadings * nodes[start : start + _BATCH].take(groups.owners, axis=1)
            each = np.array([log_weights(common + node * rest * sd) for node in inner])
            if len(inner) > 1:
                peak = np.maximum(each.max(axis=0), -1e300)
                each = peak + np.log(np.tensordot(shares / shares.sum(), np.exp(each - peak), 1))
            logs[start : start + _BATCH] += (members @ each.reshape(_BATCH, -1).T).T
        chances = np.exp(logs - (peak := logs.max(axis=0)))
        total = chances.sum(axis=0)
        return cls(nodes.T, (chances / total).T, peak + np.log(total), widths)

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each factor's mean, its sd and its skewness."""
        gaps = self.nodes - (mean := np.vecdot(self.chances, self.nodes))[:, None]
        squares = self.chances * gaps * gaps
        sd = np.sqrt(np.maximum(squares.sum(axis=1), 1e-12))
        return mean, sd, np.vecdot(squares, gaps) / sd**3


def _grid(modes: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for each group as a column, and the logarithms of a standard normal's chances there.

    A wide group has a wall of its likelihood near the mode, and a tail that the prior alone ends.
    So its nodes are close at the mode, and reach far.
    """
    even = 4 / np.maximum(widths, 1)
    ends = np.arcsinh((6.5 + 3 * np.minimum(widths, 4) + abs(modes)) / even)
    count = min(_BATCH * int(np.ceil((2 * ends.max() / _SPACING + 1) / _BATCH)), _MOST_NODES)
    grown = np.exp(np.linspace(-1, 1, count)[:, None] * ends)
    nodes = modes + even / 2 * (grown - 1 / grown)
    logs = np.log((grown + 1 / grown) * even * ends / (count - 1)) - nodes**2 / 2
    return nodes, logs - np.log(2 * np.pi) / 2
