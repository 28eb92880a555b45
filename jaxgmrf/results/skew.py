"""How the skewed groups of a posterior change its predictions and its draws.

As a group's factor moves, all else follows along the line of its Gaussian conditional mean. Each
line takes one solve. The groups' effects are added up, which is right where they are independent.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxgmrf.inputs.columns import as_matrix
from jaxgmrf.inputs.covariates import own_rows
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.entries import NoEntries
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.problem.correction import Skew
from jaxgmrf.problem.solver import Solver
from jaxgmrf.summaries.skew import SCORES, Shares, looked_up, rising_functions

#: The most numbers that lines and their images hold at a time: 32 MB.
_CHUNK = 4_000_000
#: A group is mended if the other groups' shapes would move it by less than this many sds.
_ISOLATED = 0.15
#: The limit on the share of the information that is far from Gaussian, and is not mended.
_MAX_MISFIT = 0.25
#: Rows that stray from their factor by a smaller sd than this never come near their group's total.
_LEAST_LEFTOVER = 0.3
#: So many groups have their independent parts counted. In the others, each row is taken for one.
_MOST_COUNTED = 16


def predictors(field: Any, coefficients: Any, design: Any, covariates: Any) -> np.ndarray:
    """A x + X β, for columns x and β. No design stands for the identity."""
    eta = field if design is None else _times(design, field)
    return eta if covariates is None else eta + as_matrix(covariates) @ coefficients


def _times(design: Operator, columns: np.ndarray) -> np.ndarray:
    try:  # JAX would compile a program for each number of columns
        return (HostMatrix.of(design) @ columns).astype(columns.dtype)
    except NoEntries:
        return np.asarray(design @ columns)


def _lines(skew: Skew, solver: Solver, rows: int = 0) -> Iterator[tuple]:
    """Some factors' places; their covariances with the field, the coefficients and η; their sds."""
    count, size = skew.combinations.shape
    step = max(_CHUNK // max(size, rows, len(solver.problem.mean)), 4)
    for start in range(0, count, step):
        some = slice(start, start + step)
        field, coefficients, eta = solver.lines(columns := skew.combinations[some].T.toarray())
        sds = np.sqrt(np.sum(columns * eta, axis=0))
        yield some, field / sds, coefficients / sds, eta / sds, sds


def loadings(skew: Skew, solver: Solver, design: Any, covariates: Any) -> Iterator[np.ndarray]:
    """The covariances of new rows with a few of the standardised factors at a time."""
    for _, field, coefficients, *_ in _lines(
        skew, solver, 0 if design is None else design.shape[0]
    ):
        yield predictors(field, coefficients, design, covariates)


def shares_of(skew: Skew, solver: Solver) -> Shares:
    """A group's parts are counted by how many of its rows stray along with its heaviest one."""
    is_wide, size = skew.leftovers > _LEAST_LEFTOVER, skew.combinations.shape[1]
    parts = np.where(is_wide, np.maximum(np.diff(skew.combinations.indptr), 2), np.inf)
    for group in np.argsort(-skew.leftovers)[: min(is_wide.sum(), _MOST_COUNTED)]:
        weights = skew.combinations[[group]].toarray()[0]
        row = abs(weights).argmax()
        with_sum, with_row = solver.lines(np.c_[weights, np.arange(size) == row])[2].T
        strays = with_row - with_sum * with_sum[row] / (weights @ with_sum)
        if (together := abs(weights) @ strays**2) > 0:
            parts[group] = 1 + max(strays[row] ** 2 * abs(weights).sum() / together, 1)
    return Shares(skew.leftovers, parts)


def reshaped(
    skew: Skew, solver: Solver, model: Any, field: np.ndarray, coefficients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian draws, as rows, moved so that each factor has its true distribution."""
    eta = predictors(field.T, coefficients.T, model.A, model._covariates)
    eta = eta if model.offset is None else eta + np.asarray(model.offset).reshape(-1, 1)
    factors = skew.combinations[:, own_rows(model)] @ eta - skew.centres[:, None]
    tables = rising_functions(skew.nodes, skew.chances)
    for some, on_field, on_coefficients, _, sds in _lines(skew, solver):
        scores = factors[some] / sds[:, None]
        moves = (looked_up(tables[some], SCORES, scores) - scores).T
        field, coefficients = field + moves @ on_field.T, coefficients + moves @ on_coefficients.T
    return field, coefficients


def is_far_from_gaussian(mixture: Any, misfit: float) -> bool:
    """For a mixture with this share of its information in such groups, some of which are mended."""
    for weight, part in zip(*mixture, strict=True):
        if part.skew is not None and misfit > _MAX_MISFIT:
            misfit -= weight * _mended_share(part.skew, part.solver())
    return misfit > _MAX_MISFIT


def _mended_share(skew: Skew, solver: Solver) -> float:
    """The share of the information in groups that are far from Gaussian, but stand alone."""
    means = np.vecdot(skew.chances, skew.nodes)
    changes = np.maximum(abs(means), abs(np.vecdot(skew.chances, skew.nodes**2) - means**2 - 1))
    disturbances = np.zeros(len(means))
    for some, *_, eta, _ in _lines(skew, solver):
        correlations = skew.combinations @ eta
        np.fill_diagonal(correlations[some], 0)
        disturbances += correlations**2 @ changes[some]
    return float(skew.misfits @ (disturbances < _ISOLATED))
