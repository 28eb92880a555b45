"""Whether coefficients with a flat prior have a finite mode. Host code.

They have none if some combination of their columns moves η only where the likelihood never falls:
down where a count is zero, and up where every trial succeeded (Albert and Anderson 1984).
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from jax import Array

from jaxgmrf._status import ConvergenceError
from jaxgmrf.inputs.columns import Matrix, dense, level_columns, normal_equations, unit_columns
from jaxgmrf.inputs.covariates import Trend
from jaxgmrf.likelihoods.base import Likelihood
from jaxgmrf.likelihoods.host import evaluated

#: Moves of η below this share of the largest are rounding, or the linear program's tolerance.
_NEGLIGIBLE = 1e-6
#: The most steps of Newton's towards a finite mode, and the most numbers that a block may hold.
_STEPS, _CHUNK = 20, 2_000_000
#: The rows that join the linear program at a time. Most are never needed.
_ROWS = 500


class SeparationError(ConvergenceError, ValueError):
    """A fault of the data, and one that keeps the search for the mode from converging."""


def require_finite_mode(trend: Trend, likelihood: Likelihood, y: Array) -> None:
    """Refuse columns that the informative rows cannot tell apart, or that separate the data."""
    may_fall, may_rise = evaluated("_free_ends", likelihood, y)
    informative = ~(may_fall & may_rise)
    if not informative.all():
        trend.require_identified(informative)
    matrix = trend.matrix if informative.all() else trend.matrix[informative]
    signs = may_rise[informative].astype(int) - may_fall[informative]
    if (weights := _separating_weights(matrix, signs, trend.rounding)) is None:
        return
    named = [trend.labels[k] for k in range(len(trend.labels)) if weights[k] > 1e-3 * weights.max()]
    subject = "An intrinsic field's flat direction"
    if named:
        subject = "Column" if len(named) == 1 else "A combination of the columns"
        subject += f" {', '.join(named)} of covariates"
    raise SeparationError(
        f"{subject} separates the data: it moves only rows whose counts are zero, or whose trials "
        "all succeeded. With such separation the posterior has no mode, and a coefficient is "
        "infinite. Drop that column or merge its level, or give the model a coefficient_prior."
    )


def indispensable_rows(trend: Trend, may_fall: np.ndarray, may_rise: np.ndarray) -> np.ndarray:
    """Whether the coefficients would be undecided, or infinite, without each row.

    Such is the only row of a level, or its only count above zero. Separation that needs the other
    rows to move both ways is not sought, since that takes a linear program for each row.
    """
    rows, found = np.flatnonzero(~(may_fall & may_rise)), np.zeros(len(may_fall), bool)
    matrix = _balanced(trend.matrix[rows])
    sides = [holds for holds in (~may_fall[rows], ~may_rise[rows]) if holds.any() != holds.all()]
    for holds in (np.ones(len(rows), bool), *sides):
        # Each direction moves one row that holds by 1. It is free if no other row moves against it.
        for alone, moves in _lone_rows(matrix, holds):
            found[rows[holds][alone]] |= (moves > -_NEGLIGIBLE).all(axis=0)
    return found


def _lone_rows(matrix: Matrix, holds: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows that hold, and can move while the rest of those stay; and how the others then move."""
    if sp.issparse(matrix):
        held = unit_columns(matrix[holds]).tocsr()
        if solve := normal_equations(held):
            others = matrix[~holds] / np.sqrt((matrix[holds] ** 2).sum(axis=0))
            step, units = max(_CHUNK // len(holds), 1), sp.eye_array(held.shape[1], format="csc")
            blocks = (slice(start, start + step) for start in range(0, held.shape[1], step))
            leverage = sum(
                (held[:, x] * (held @ solve(units[:, x].toarray()))).sum(axis=1) for x in blocks
            )
            near = np.flatnonzero(leverage > 0.99)
            for some in np.split(near, range(step, len(near), step)):
                moves = held @ (directions := solve(held[some].T.toarray()))
                moves[some, np.arange(len(some))] = 0
                is_alone = np.sum(moves**2, axis=0) < 1e-10
                yield some[is_alone], others @ directions[:, is_alone]
            return
    basis = np.linalg.qr(dense(matrix))[0]
    left, values, right = np.linalg.svd(basis[holds], full_matrices=False)
    kept = values > _NEGLIGIBLE * values[0]
    alone = np.flatnonzero(np.sum(left[:, kept] ** 2, axis=1) > 1 - 1e-10)
    yield alone, basis[~holds] @ (right[kept].T / values[kept] @ left[alone][:, kept].T)


def _has_finite_mode(matrix: sp.csc_array, signs: np.ndarray, rounding: float) -> bool:
    """True proves that nothing separates the data (Stiemke's lemma); False proves nothing.

    The proof is a positive weight for each signed row, under which all rows add up to zero. Any
    step of Newton's on Σ exp(-sign η) gives such weights, if it moves no η by 1 with its sign.
    """
    eta = np.zeros(len(signs))
    for _ in range(_STEPS):
        roots = np.exp(-signs * eta / 2)
        units = unit_columns(sp.csc_array(roots[:, None] * matrix))
        if not roots.all() or (solve := normal_equations(units, rounding)) is None:
            return False
        step = units @ solve(units.T @ (roots * signs)) / roots
        if (signs * step).max() < 0.5:
            return True
        eta += step / max((-signs * step).max(), 1)
    return False


def _separating_weights(matrix: Matrix, signs: np.ndarray, rounding: float) -> np.ndarray | None:
    """Each column's part in a combination that separates the data, if there is one."""
    if (found := level_columns(matrix)) is not None:  # the usual cases need no dense algebra
        columns, levels = found[0], found[1].sign()
        if (is_pure := np.abs(levels.T @ signs) == abs(levels).sum(axis=0)).any():
            return 1.0 * (np.arange(matrix.shape[1]) == columns[is_pure.argmax()])
        if _has_finite_mode(sp.csc_array(matrix), signs, rounding):
            return None
    basis, triangle = np.linalg.qr(_balanced(dense(matrix)))
    # Rounding tilts the basis by more, the nearer the columns are to collinear.
    tilt = min(max(rounding * np.linalg.cond(triangle) / 100, 1e-10), 1e-3)
    if (direction := _separating_direction(basis, signs, tilt)) is None:
        return None
    return np.abs(scipy.linalg.solve_triangular(triangle, direction))


def _balanced(matrix: Matrix) -> Matrix:
    """With rows of equal length, which keeps every sign, so that no outlier dwarfs the others."""
    columns = np.split(matrix.data, matrix.indptr[1:-1]) if sp.issparse(matrix) else matrix.T
    typical = np.array([np.median(np.abs(column[column != 0])) for column in columns])
    return unit_columns(unit_columns((matrix / typical).T).T)


def _separating_direction(basis: np.ndarray, signs: np.ndarray, tilt: float) -> np.ndarray | None:
    """A combination of orthonormal columns that has these signs, or is zero in their place."""
    padded = np.vstack([basis[signs == 0], np.zeros((basis.shape[1],) * 2)])
    _, values, vectors = np.linalg.svd(padded, full_matrices=False)
    if not (free := vectors[values <= tilt].T).size:
        return None
    moves = signs[signs != 0, None] * (basis[signs != 0] @ free)
    moves /= np.abs(moves).max()
    slack, chosen = max(tilt, _NEGLIGIBLE), np.zeros(len(moves), bool)
    direction = np.sign(moves.sum(axis=0))
    while (gains := moves @ direction).max() > 100 * min(slack, 1e-4):
        opposed = np.where(chosen, 0, gains / gains.max())
        worst = np.argsort(opposed)[:_ROWS]
        if not (worst := worst[opposed[worst] < -slack]).size:
            return free @ direction
        chosen[worst] = True
        # Rows that rounding alone keeps from zero must not oppose.
        rows = moves[chosen] * (np.abs(moves[chosen]) > tilt)
        found = scipy.optimize.linprog(-moves.sum(axis=0), -rows, 0 * rows[:, 0], bounds=(-1, 1))
        direction = found.x if found.success else 0 * direction
    return None
