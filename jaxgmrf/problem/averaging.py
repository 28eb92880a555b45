"""What the correction to Laplace's approximation needs of a likelihood with blocks. Host code."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgmrf.likelihoods.coupling import Coupling, even_normals, normal_rule
from jaxgmrf.problem.groups import DRAWS, Groups, Rows

#: The nodes on each axis of the rule.
_NODES = 7
#: The coefficients' least Gaussian directions are found from so many draws. Up to so many are
#: followed, if the true slope there strays from the Gaussian's by this much, for one sd.
_DRAWS, _MOST_LINES, _LEAST_STRAYING = 32, 4, 0.1
#: Where a line is visited, in sds.
_LINE = 2.5 * np.sinh(np.linspace(-2.1, 2.1, 21))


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
        rise = _rise(density, rows, self.shifts)
        logs = np.log(self.chances)[:, None] + self.coupling.sums(rise[:, self.ahead :])
        chances = special.softmax(logs, axis=0).T
        mean = chances @ self.points
        sd = np.sqrt(np.maximum(chances @ self.points**2 - mean**2, 0))
        is_far = np.maximum(abs(mean), abs(sd - 1)).max(axis=1) > misfit
        information = abs(self.coupling.sums((rows.curvature * rows.sd**2)[self.ahead :]))
        gain = special.logsumexp(logs, axis=0).sum() + rise[0, : self.ahead].sum()
        return gain, information @ is_far / information.sum()

    def clusters(self, rows: Rows, draws: np.ndarray) -> Groups:
        """Of blocks whose least known predictors move together, from columns of joint draws."""
        coupling, size = self.coupling, len(self.coupling.units)
        sds = coupling.gathered(rows.sd[self.ahead :][:size] / coupling.units)
        leaders = coupling.gathered(np.arange(size))[np.arange(len(sds)), sds.argmax(axis=1)]
        own = draws[self.ahead + leaders.astype(int), :DRAWS]
        return Groups.of(own, sds.max(axis=1), own[:, 0])

    def joint_gain(
        self,
        density: Callable[[np.ndarray], np.ndarray],
        rows: Rows,
        draws: np.ndarray,
        clusters: Groups,
    ) -> float:
        """What the blocks of each cluster gain together, beyond what they gain apart."""
        batches = np.array_split(np.vstack([draws.T, -draws.T]), draws.shape[1] // 32)
        logs = np.vstack(
            [self.coupling.sums(_rise(density, rows, x)[:, self.ahead :]) for x in batches]
        )
        logs = np.maximum(logs, logs.max(axis=0) - 100)
        together = special.logsumexp(logs @ clusters.members.T, axis=0, b=1 / len(logs))
        return together.sum() - special.logsumexp(logs, axis=0, b=1 / len(logs)).sum()

    def skewed_combinations(
        self, slopes: Callable[[np.ndarray], tuple], rows: Rows, loadings: np.ndarray
    ) -> np.ndarray:
        """Columns that combine the predictors' rows into the least Gaussian directions among the
        coefficients, whose covariances with η are the `loadings`."""
        if not (count := loadings.shape[1]):
            return loadings
        steps = even_normals(count, max(_DRAWS, 4 * count)) @ loadings.T
        found = np.vstack(
            [slopes(rows.mean + x)[0] for x in np.array_split(steps, len(steps) // 16)]
        )
        strays = np.nan_to_num(found + steps * rows.curvature) @ loadings
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(strays.T)))
        lines = loadings @ vectors[:, values > _LEAST_STRAYING**2][:, ::-1][:, :_MOST_LINES]
        own = self.coupling.whole.T @ (rows.curvature[:, None] * lines)[self.ahead :]
        return np.pad(own, ((self.ahead, self.coupling.mixing.shape[0]), (0, 0)))


def _rise(density: Callable[[np.ndarray], np.ndarray], rows: Rows, steps: np.ndarray) -> np.ndarray:
    """The log of each row's likelihood over its quadratic, for rows of steps from the mean."""
    rise = np.fmax(density(rows.mean + steps) - density(rows.mode), -np.inf)
    return rise + steps * (rows.curvature / 2 * steps - rows.pull)


def along_line(
    coupling: Coupling,
    density: Callable[[np.ndarray], np.ndarray],
    rows: Rows,
    line: np.ndarray,
    widest: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and chances for a standard factor whose covariances with η are the `line`.

    Each block's likelihood over its quadratic is averaged over what the factor leaves open.
    """
    rest = Errors.of(coupling, np.maximum(rows.sd**2 - line**2, 0), widest)
    logs = np.log(np.gradient(_LINE)) - _LINE**2 / 2
    for index, node in enumerate(_LINE):
        steps = node * line
        expected = rest.chances @ np.fmax(density(rows.mean + steps + rest.shifts), -1e30).sum(
            axis=1
        )
        logs[index] += expected + steps @ (rows.curvature / 2 * steps - rows.pull)
    return _LINE, special.softmax(logs)
