"""Responses and densities of observations that have several predictors. Host code.

Each observation's predictors are jointly normal, given the parameters. Their covariances come from
the variances of their sums and differences, which any route can give.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy import special

from jaxgmrf._host import host_work, to_host
from jaxgmrf._pytree import constant
from jaxgmrf.inputs.images import per_row
from jaxgmrf.likelihoods.base import Blocks, Likelihood, Masked
from jaxgmrf.likelihoods.coupling import Coupling, even_normals, normal_rule
from jaxgmrf.likelihoods.host import evaluated
from jaxgmrf.likelihoods.links import Response
from jaxgmrf.models.linear_gaussian import LinearGaussian, as_offset
from jaxgmrf.operators.arrays import negated_last
from jaxgmrf.operators.elementary import identity
from jaxgmrf.problem.binding import coupled_rows
from jaxgmrf.summaries.prediction import SCORES, TabulatedPrediction
from jaxgmrf.summaries.skew import Skewed

#: The nodes on each axis of a rule, and the most values of η that are held at a time.
_NODES, _BATCH = 11, 2_000_000
#: The fewest and the most points behind a quantile, and the values that they may hold in all.
_POINTS, _MOST_VALUES = (128, 2048), 50_000_000
_NEWTON_STEPS = 60
#: A rule about an integrand's peak is widened by this, since its tails may be the normal's own.
_WIDER = 1.15


def _matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _vecmat(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return _matvec(matrices.mT, vectors)


class BlockNormal(NamedTuple):
    """The distribution of η in each block."""

    coupling: Coupling
    mean: np.ndarray
    roots: np.ndarray
    #: The Monte Carlo error of the sds, as a share of them.
    error: float = 0.0
    #: The rows' own marginals, if they are not those of this normal.
    skew: Skewed | None = None

    @classmethod
    def of(
        cls, gaussian: LinearGaussian, data: Array, coupling: Coupling, rows: dict, **options: Any
    ) -> BlockNormal:
        """`rows` and `options` are arguments of the Gaussian model's `predict`."""
        design, covariates = gaussian._new_rows(rows["A_new"], rows["covariates"])
        design = design or identity(gaussian.field.size)
        size = design.shape[0]
        offset = as_offset(per_row(gaussian.field, size, rows["offset"], "offset"), size)
        design, covariates, offset = coupled_rows(coupling, design, covariates, offset)
        found = gaussian.predict(data, design, covariates=covariates, offset=offset, **options)
        mean, sd, error = to_host((found.mean, found.sd, found.sd_stderr))
        share = float(error.sum() / (sd.sum() or 1))
        return cls(coupling, mean[:size], coupling.roots(sd**2), share)

    def at(self, points: np.ndarray) -> np.ndarray:
        """η for each row of standard normal points."""
        return self.mean + self.coupling.shifts(self.roots, points)

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(self.roots, axis=2)[self.coupling.groups, self.coupling.slots]

    def reshaped(self, eta: np.ndarray) -> np.ndarray:
        """Rows of η from this normal, moved to the same quantiles of the `skew`."""
        if (skew := self.skew) is None:
            return eta
        scores = (eta - self.mean) / np.maximum(self.sd, 1e-300)
        found, rows = skew.mean + scores * skew.sd, skew.quantiles.rows
        found[:, rows] = skew.quantiles.at_each(scores[:, rows])
        return found

    def moved(self, steps: np.ndarray) -> BlockNormal:
        """By standard normal coordinates of each block's own."""
        change = _matvec(self.roots, steps)[self.coupling.groups, self.coupling.slots]
        return self._replace(mean=self.mean + change)

    def rule(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Batches of points with their chances."""
        points, chances = normal_rule(self.coupling.width, _NODES)
        count = -(-len(points) * len(self.mean) // _BATCH)
        pieces = (np.array_split(x, min(count, len(points))) for x in (points, chances))
        return list(zip(*pieces, strict=True))


@functools.lru_cache(maxsize=4)
def by_observation(predictors: int, count: int) -> Coupling:
    """With a block for each of so many observations."""
    owners = np.tile(np.arange(count), predictors)
    return Coupling(Blocks(owners, owners, np.zeros(len(owners), bool), np.ones(len(owners))), True)


@host_work()
def moment(response: Response, normal: BlockNormal, power: int = 1) -> np.ndarray:
    """The mean of that power. The rule moves with an exponential factor, and is exact for it."""
    tilt = power * _vecmat(np.array(response.likelihood._growth()), normal.roots)
    if normal.skew is not None:  # a skewed row may have no such tail as its normal's
        tilt /= np.maximum(np.linalg.norm(tilt, axis=1, keepdims=True) / 2, 1)
    moved, total = normal.moved(tilt), np.zeros(())
    for points, chances in normal.rule():
        weights = chances[:, None] * np.exp(-points @ tilt.T - np.vecdot(tilt, tilt) / 2)
        values = response(normal.reshaped(moved.at(points))) ** power
        total = total + np.einsum("pn,p...n->...n", weights, values)
    return np.where(np.isnan(total), np.inf, total)


def predicted(
    weights: np.ndarray, responses: list[Response], normals: list[BlockNormal], dtype: Any
) -> TabulatedPrediction:
    """The response under a mixture."""
    parts = list(zip(responses, normals, strict=True))
    mean, square = (np.tensordot(weights, [moment(*x, p) for x in parts], 1) for p in (1, 2))
    with host_work():
        sd = np.where(np.isinf(square), np.inf, np.sqrt(np.maximum(square - mean**2, 0)))
        count = 2 * (int(np.clip(_MOST_VALUES // mean.size, *_POINTS)) // 2)
        points = even_normals(normals[0].coupling.width, count)
        turns = (np.arange(count) * np.sqrt(2) + 0.5) % 1
        owners = np.searchsorted(np.cumsum(weights)[:-1], turns)
        values = np.empty((count, *mean.shape), dtype)
        for index, (response, normal) in enumerate(parts):
            own = np.flatnonzero(owners == index)
            for some in np.array_split(own, len(own) * mean.size // _BATCH + 1):
                values[some] = response(normal.reshaped(normal.at(points[some])))
        table = np.quantile(
            values, special.ndtr(SCORES), axis=0, method="hazen", overwrite_input=True
        )
    error = sd * np.linalg.norm(weights * [normal.error for normal in normals])
    return TabulatedPrediction(*(constant(np.asarray(x, dtype)) for x in (mean, sd, error, table)))


class Observed(NamedTuple):
    """Data with gaps, in a likelihood's whole blocks."""

    likelihood: Likelihood
    y: np.ndarray

    @property
    def coupling(self) -> Coupling:
        return Coupling.of(self.likelihood, len(self.y), whole=True)

    @property
    def owners(self) -> np.ndarray:
        """Each observation's block, which is that of its last predictor."""
        found = np.zeros(len(self.y), int)
        found[self.coupling.observations] = self.coupling.groups
        return found

    def log_predictive(self, normal: BlockNormal) -> np.ndarray:
        """Each observation's share of its block's log density; NaN where it is missing."""
        coupling, seen = self.coupling, ~np.isnan(self.y)
        filled = constant(self.likelihood._filled(self.y))
        by_rows, y = self.likelihood._by_rows(self.likelihood._checked(filled))
        by_rows = Masked(by_rows, constant(seen[coupling.observations]))
        peak, roots = _peak(by_rows, y, normal)
        about_peak = normal.moved(peak)._replace(roots=normal.roots @ roots)
        total = np.full(coupling.count, -np.inf)
        with host_work():
            for points, chances in normal.rule():
                steps = peak + np.einsum("bij,pj->pbi", roots, points)
                logs = evaluated("log_prob", by_rows, y, about_peak.at(points))
                logs = coupling.sums(np.where(np.isnan(logs), -np.inf, logs))
                logs += (np.vecdot(points, points)[:, None] - np.vecdot(steps, steps)) / 2
                total = np.logaddexp(total, special.logsumexp(logs, 0, chances[:, None]))
        total += np.linalg.slogdet(roots)[1]
        shares = np.bincount(self.owners, seen, coupling.count)[self.owners]
        return np.where(seen, total[self.owners] / np.maximum(shares, 1), np.nan)

    @host_work()
    def cdf_range(self, normal: BlockNormal) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood's, averaged over η."""
        y, total = self.likelihood._filled(self.y), np.zeros((2, len(self.y)))
        for points, chances in normal.rule():
            ends = self.likelihood._cdf_range(y, normal.at(points))
            total += [chances @ end for end in ends]
        return total[0], total[1]


def _peak(likelihood: Likelihood, y: Array, normal: BlockNormal) -> tuple[np.ndarray, np.ndarray]:
    """Where each block's integrand is largest, and a root of its width, in standard coordinates."""
    coupling, roots = normal.coupling, normal.roots
    coupled, count = coupling.likelihood(likelihood, y.dtype), coupling.mixing.shape[0]
    y, units = constant(np.pad(np.asarray(y), (0, count))), coupling.gathered(coupling.units)
    peak = np.zeros((coupling.count, coupling.width))
    for _ in range(_NEWTON_STEPS):
        eta = np.pad(normal.moved(peak).mean, (0, count)).astype(y.dtype)
        slope, weights = map(np.nan_to_num, evaluated("_slopes", coupled, y, eta))
        curvature = coupling.blocks(coupling.curvature(negated_last(weights, count)))
        values, vectors = np.linalg.eigh(roots.mT @ curvature @ roots)
        values = 1 + np.maximum(values, 0)
        pull = _vecmat(_vecmat(coupling.gathered(slope[: len(normal.mean)]), roots) - peak, vectors)
        if np.vecdot(pull, pull / values).max() < 0.01:
            break
        step = _matvec(vectors, pull / values)
        longest = np.max(
            abs(_matvec(roots, step)) / np.where(units > 0, units, 1), 1, keepdims=True
        )
        peak += step / np.maximum(longest, 1)
    return peak, vectors * np.minimum(_WIDER / np.sqrt(values), 1)[:, None]


def without_own(
    normal: BlockNormal, weights: np.ndarray, pseudo: np.ndarray, whole: Any
) -> tuple[BlockNormal, np.ndarray]:
    """Each block's distribution without its own pseudo-data, and the least share of its precision
    that the others leave it. `whole` takes η to the rows of those pseudo-data."""
    coupling, roots = normal.coupling, normal.roots
    curvature = coupling.blocks(sp.csr_array(whole.T @ sp.diags_array(weights) @ whole))
    pull = coupling.gathered(whole.T @ (weights * (pseudo - whole @ normal.mean)))
    values, vectors = np.linalg.eigh(np.eye(coupling.width) - roots.mT @ curvature @ roots)
    kept = np.maximum(values, 1e-6)
    steps = -_matvec(vectors, _vecmat(_vecmat(pull, roots), vectors) / kept)
    wider = roots @ (vectors / np.sqrt(kept)[:, None])
    return normal.moved(steps)._replace(roots=wider), values[:, 0]
