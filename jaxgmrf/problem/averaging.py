"""What the correction to Laplace's approximation needs of a likelihood with blocks. Host code."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgmrf.likelihoods.coupling import Coupling, normal_rule
from jaxgmrf.problem.groups import Rows

#: The nodes on each axis of the rule.
_NODES = 7


class Errors(NamedTuple):
    """A rule for the posterior errors of η, which are correlated within each block."""

    coupling: Coupling
    #: The number of rows, ahead of the coupling's, that stand for the coefficients' prior.
    ahead: int
    points: np.ndarray
    chances: np.ndarray
    #: For each point, the error in every row.
    shifts: np.ndarray

    @classmethod
    def of(cls, coupling: Coupling, variances: np.ndarray, widest: float) -> Errors:
        """No predictor gets an sd of more than `widest` units."""
        ahead = len(variances) - len(coupling.owners)
        points, chances = normal_rule(coupling.width, _NODES)
        sds = np.sqrt(variances[ahead:][: len(coupling.units)]) / coupling.units
        shifts = coupling.shifts(coupling.roots(variances[ahead:]), points)
        shifts = (shifts / np.maximum(sds / widest, 1)) @ coupling.whole.T
        return cls(coupling, ahead, points, chances, np.pad(shifts, ((0, 0), (ahead, 0))))

    def tilted(
        self, density: Callable[[np.ndarray], np.ndarray], rows: Rows, misfit: float
    ) -> tuple[float, float]:
        """The blocks' gain, and the share of the information in those whose true likelihood moves
        a mean or an sd by over `misfit`."""
        steps = self.shifts
        rise = np.fmax(density(rows.mean + steps) - density(rows.mode), -np.inf)
        rise += steps * (rows.curvature / 2 * steps - rows.pull)
        logs = np.log(self.chances)[:, None] + self.coupling.sums(rise[:, self.ahead :])
        chances = special.softmax(logs, axis=0).T
        mean = chances @ self.points
        sd = np.sqrt(np.maximum(chances @ self.points**2 - mean**2, 0))
        is_far = np.maximum(abs(mean), abs(sd - 1)).max(axis=1) > misfit
        information = abs(self.coupling.sums((rows.curvature * rows.sd**2)[self.ahead :]))
        gain = special.logsumexp(logs, axis=0).sum() + rise[0, : self.ahead].sum()
        return gain, information @ is_far / information.sum()
