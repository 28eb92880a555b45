"""Beyond Laplace's approximation at fixed parameters: the mean, the evidence, and the skew.

The variances are kept. The mean maximises the expected log posterior (van Niekerk and Rue). The
likelihood then gains what each group of rows adds by its own non-Gaussian shape, as it does in
expectation propagation. The shapes that matter are kept, for predictions and draws.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._compile import portable
from jaxgmrf._host import host_work, to_host
from jaxgmrf._status import raise_on_failure
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.likelihoods.composed import Smoothed
from jaxgmrf.likelihoods.coupling import Averaged
from jaxgmrf.likelihoods.host import evaluated
from jaxgmrf.problem.averaging import Errors, along_line
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.groups import DRAWS, Groups, Rows
from jaxgmrf.problem.marginal import State
from jaxgmrf.problem.mode import Accuracy, find_mode
from jaxgmrf.problem.problem import Problem
from jaxgmrf.problem.regression import Estimates, Regression
from jaxgmrf.problem.solver import Solver
from jaxgmrf.problem.tilting import Tilted

#: The error of the mean, in posterior sds.
_ERROR = 0.02
#: The draws behind variances that are estimated.
_DRAWS = 48
#: Smoothing a likelihood over more e-folds of its curvature than this would overflow.
_WIDEST = 6.0
#: Rows are grouped only if that could change the log marginal likelihood by this much.
_NEGLIGIBLE = 0.01
#: A group's shape is kept if it moves some summary by this many sds. It is far from its Gaussian
#: if it moves the mean or the sd by the second number.
_MATERIAL, _MISFIT = 0.1, 0.25
#: Each kept shape costs every prediction a solve. Together they may touch so many rows and nodes,
#: but so many shapes are always allowed.
_MOST_WORK, _LEAST_KEPT = 20_000_000, 16
#: A fit leaves a group at its mode unless it is wider than this.
_WIDE = 2.0
#: The true spread along a line, in sds of the Gaussian, at which that is taken for lost.
_LOST = 2.5
#: The variances of blocks are renewed at most so many times, until none changes by this share.
_MOST_TURNS, _SETTLED = 12, 0.05
#: Blocks that move together are weighed by so many pairs of draws, on up to so many rows.
_JOINT_DRAWS, _MOST_CLUSTERED = 256, 50_000


class Skew(NamedTuple):
    """The groups whose shapes matter. Each one's factor is a combination of its rows' η."""

    #: The combinations, as rows over those of the bound problem; and their Gaussian means.
    combinations: sp.csr_array
    centres: np.ndarray
    #: Each factor's true distribution, in its Gaussian's sds.
    nodes: np.ndarray
    chances: np.ndarray
    #: Each group's share of all the information, if it is far from its Gaussian.
    misfits: np.ndarray
    #: The largest sd that each factor leaves to one of its rows.
    leftovers: np.ndarray


class Corrected(NamedTuple):
    """The posterior of the field and the coefficients, at fixed parameters."""

    coefficients: Array
    coefficient_sd: Array
    #: The sd and the values of pseudo-data that give it; None if the data are Gaussian themselves.
    pseudo_data: tuple[Array, Array] | None = None
    #: What the log marginal likelihood gains.
    gain: float = 0.0
    #: The share of the information that is in groups which are far from their Gaussian.
    misfit: float = 0.0
    skew: Skew | None = None
    #: The covariance of each coefficient with each factor of the skew.
    loadings: np.ndarray | None = None
    groups: Groups | None = None


def corrected(solver: Solver, key: Array | None, groups: Groups | None) -> Corrected:
    """For Gaussian data there is nothing to correct. Without `groups`, they are found here."""
    problem, mode, (data, workspace, *_) = solver.problem, solver.mode, solver.solved
    if mode is None:
        return Corrected(*solver.coefficients())
    at_mode = _rows_at_mode(solver, solver.row_variances(key, _DRAWS)[0])
    if problem.coupling is not None:
        return _corrected_blocks(solver, key, at_mode, groups)
    sd = solver.given(at_mode.sd / np.maximum(at_mode.width / _WIDEST, 1))
    smoothed = dataclasses.replace(problem, likelihood=Smoothed(problem.likelihood, sd))
    accuracy = Accuracy(statistical_tolerance(_ERROR, len(mode)), _ERROR, settled=math.inf)
    mean, is_found = solver.towards_mode(smoothed, _ERROR / 2)
    if not is_found:
        mean, status, _ = find_mode(smoothed, mean, workspace, accuracy, renew=False)
        raise_on_failure(status, "The search for the posterior mean")
    change = _pseudo_change(problem, mode, smoothed, mean)
    regression, columns = data.columns(change)
    state = workspace.weigh(columns, accuracy.solves, "data")
    raise_on_failure(workspace.status, "The solve for the posterior mean")
    estimates, pseudo_data, mean = _moved(problem, mode, (data, change, regression, state))
    shift = to_host(mean) - at_mode.mode
    pull = at_mode.pull + at_mode.curvature * (to_host(change) - shift)
    rows = at_mode._replace(mean=to_host(mean), pull=pull)
    groups = groups or _groups(solver, at_mode)
    gain, skew, misfit = _tilted(solver, rows, groups, 0.0)
    # The prior's energy changes by this, since its gradient balances the slopes at both ends.
    gain -= (pull + at_mode.pull) @ shift / 2
    loadings = skew and _coefficient_loadings(solver, skew)
    means, sds = solver.coefficients((state, estimates))
    return Corrected(means, sds, pseudo_data, float(gain), misfit, skew, loadings, groups)


def _corrected_blocks(
    solver: Solver, key: Array | None, at_mode: Rows, groups: Groups | None
) -> Corrected:
    """A mixture's curvature at its mode can be far from the expected one, so the variances follow
    the mean here: both maximise the variational bound."""
    problem, coupling = solver.problem, solver.problem.coupling
    assert coupling is not None
    rows, variances, widening, is_settled = at_mode, at_mode.sd**2, 0.0, False
    for turn in range(_MOST_TURNS):
        errors = Errors.of(coupling, variances, _WIDEST)
        expected = Averaged(problem.likelihood, *solver.given((errors.shifts, errors.chances)))
        other = solver.beside(dataclasses.replace(problem, likelihood=expected), 3 * _ERROR)
        if other.solved.workspace.status and turn:
            break
        raise_on_failure(other.solved.workspace.status, "The search for the posterior mean")
        found = _rows_at_mode(other, other.row_variances(key, _DRAWS)[0])
        widening += _widening(solver, rows, other, found)
        solver, rows = other, found._replace(mode=at_mode.mode)
        if is_settled := np.allclose(rows.sd**2, variances, _SETTLED, 0):
            break
        variances = variances + (rows.sd**2 - variances) * (1 if turn < 3 else 0.6)
    errors = Errors.of(coupling, rows.sd**2, _WIDEST)
    gain, skew, misfit = _tilted_blocks(solver, problem, rows, errors)
    if problem.on_host and len(rows.sd) <= _MOST_CLUSTERED:
        draws = np.add(*solver.row_draws(_JOINT_DRAWS))
        groups = groups or errors.clusters(rows, draws)
        gain += errors.joint_gain(_on_host(problem, "log_prob"), rows, draws, groups)
    gain += widening - (rows.pull + at_mode.pull) @ (rows.mean - at_mode.mode) / 2
    loadings, pseudo_data = skew and _coefficient_loadings(solver, skew), solver.pseudo_data()
    misfit = misfit if is_settled else 1.0
    means, sds = solver.coefficients()
    return Corrected(means, sds, pseudo_data, float(gain), misfit, skew, loadings, groups)


def _widening(first: Solver, before: Rows, second: Solver, after: Rows) -> float:
    """The rise in the log volume of the posterior. Off the host, by the trapezoid rule."""
    if first.problem.on_host:
        return (first.joint_determinant - second.joint_determinant) / 2
    return (before.curvature - after.curvature) @ (before.sd**2 + after.sd**2) / 4


def skew_at_mode(solver: Solver) -> Skew | None:
    """For Laplace's own Gaussian, if coefficients leave rows as wide as a level of zeros does."""
    if solver.problem.coupling is not None:
        return None
    leverage, covariance = to_host((solver.leverage, solver.solved.estimates.covariance))
    variances = np.vecdot(leverage @ covariance, leverage)
    if levels := list(solver.problem.levels):
        entries = solver.problem.design.matrix[:, -len(levels) :]
        variances += entries**2 @ solver.coefficients()[1][levels] ** 2
    if _rows_at_mode(solver, variances).width.max() < _WIDE:
        return None
    rows = _rows_at_mode(solver, solver.row_variances(jax.random.key(0), _DRAWS)[0])
    return _tilted(solver, rows, _groups(solver, rows), _WIDE)[1]


def _tilted(
    solver: Solver, rows: Rows, groups: Groups, least_width: float
) -> tuple[float, Skew | None, float]:
    """The groups' gain, their skew, and their misfit."""
    with host_work():
        groups = groups.measured(rows, lambda columns: solver.lines(columns)[2])
        tilted = Tilted.of(_on_host(solver.problem, "log_prob"), rows, groups)
        return tilted.gains.sum(), *_skew(solver.problem, rows, groups, tilted, least_width)


@host_work()
def _tilted_blocks(
    solver: Solver, problem: Problem, rows: Rows, errors: Errors
) -> tuple[float, Skew | None, float]:
    """As `_tilted`, for a likelihood with blocks. Its factors lie among the coefficients."""
    density, slopes = (_on_host(problem, name) for name in ("log_prob", "_slopes"))
    gain, misfit = errors.tilted(density, rows, _MISFIT)
    leverage, covariance = to_host((solver.leverage, solver.solved.estimates.covariance))
    columns = errors.skewed_combinations(slopes, rows, leverage @ np.linalg.cholesky(covariance))
    if not columns.shape[1]:
        return gain, None, misfit
    lines = solver.lines(columns)[2]
    whitening = np.linalg.inv(np.linalg.cholesky(columns.T @ lines))
    shapes = [along_line(errors.coupling, density, rows, x, _WIDEST) for x in whitening @ lines.T]
    nodes, chances = map(np.array, zip(*shapes, strict=True))
    combinations, none = sp.csr_array(whitening @ columns.T), np.zeros(len(nodes))
    # A line whose mass lies far out belongs to a posterior that no Gaussian stands for.
    misfit = 1.0 if np.max(np.vecdot(chances, nodes**2)) > _LOST**2 else misfit
    return gain, Skew(combinations, combinations @ rows.mean, nodes, chances, none, none), misfit


def _on_host(problem: Problem, method: str) -> Callable[[np.ndarray], Any]:
    """A method of the likelihood, as a function of NumPy's η."""
    if problem.on_host:
        return functools.partial(getattr(problem.likelihood, method), problem.y)
    return functools.partial(evaluated, method, problem.likelihood, problem.y)


def _rows_at_mode(solver: Solver, variances: Any) -> Rows:
    problem, slopes = solver.problem, _on_host(solver.problem, "_slopes")
    mode, (slope, curvature) = to_host((solver.mode, _slopes(problem, solver.mode)))
    if problem.coupling is not None:
        return Rows(mode, mode, np.sqrt(to_host(variances)), slope, curvature, 0 * mode)
    # An estimated variance can exceed what the row's own datum allows.
    sd = np.sqrt(np.clip(to_host(variances), 0, 1 / curvature))
    with host_work():
        low, middle, high = (np.log(slopes(mode + step * sd)[1]) for step in (-0.1, 0, 0.1))
        width = 10 * np.fmax(abs(low - middle), abs(high - middle))
    return Rows(mode, mode, sd, slope, curvature, np.nan_to_num(width, posinf=0))


def _groups(solver: Solver, rows: Rows) -> Groups:
    # A group adds about a twelfth of its squared width, shared out by its rows' information.
    if (rows.curvature * rows.sd**2) @ rows.width**2 / 12 < _NEGLIGIBLE:
        return Groups.of_one(len(rows.sd))
    of_field, of_trend = solver.row_draws(DRAWS)
    with host_work():
        return Groups.of(of_field + of_trend, rows.width, of_field[:, 0])


_slopes = portable(Problem.slopes)


@portable
def _pseudo_change(problem: Problem, mode: Array, smoothed: Problem, mean: Array) -> Array:
    """What moves the Gaussian at the mode to the mean, with its curvature kept."""
    slope, curvature = problem.slopes(mode)
    return mean - mode + (smoothed.slopes(mean)[0] - slope) / curvature


@portable
def _moved(
    problem: Problem, mode: Array, solved: tuple[Observed, Array, Regression, State]
) -> tuple[Estimates, tuple[Array, Array], Array]:
    """The coefficients, the pseudo-data and the mean of η, after that change."""
    data, change, regression, state = solved
    estimates, (noise, pseudo) = data.estimate(change, regression, state), problem.pseudo_data(mode)
    return estimates, (noise, pseudo + change), problem.prior_mean() + data.fitted(state, estimates)


def _skew(
    problem: Problem, rows: Rows, groups: Groups, tilted: Tilted, least_width: float
) -> tuple[Skew | None, float]:
    """Also the share of the information in all the groups that are far from their Gaussian."""
    members, (mean, sd, skewness) = groups.members, tilted.moments()
    information, moved = rows.curvature * rows.sd**2, np.maximum(abs(mean), abs(sd - 1))
    misfits = (members @ information) / information.sum() * (moved > _MISFIT)
    effects = np.maximum(moved, abs(skewness) * np.maximum(tilted.widths**2, 1) / 6)
    most = max(_MOST_WORK // (len(rows.sd) + len(problem.mean)), _LEAST_KEPT)
    kept = np.flatnonzero((effects > _MATERIAL) & (tilted.widths > least_width))
    kept = kept[np.argsort(-effects[kept])[: most if problem.on_host else _LEAST_KEPT]]
    if not len(kept):
        return None, misfits.sum()
    loadings = rows.sd * groups.correlations
    weights = rows.curvature * loadings
    open_parts = members @ (weights**2 * (rows.sd**2 - loadings**2))
    sds = np.sqrt((members @ (weights * loadings)) ** 2 + open_parts)[kept]
    combinations = sp.diags_array(1 / sds) @ members[kept] @ sp.diags_array(weights)
    # A shape that the grid cuts off does not mend its group.
    is_whole = tilted.chances[kept][:, [0, -1]].sum(axis=1) < 1e-3
    shapes = tilted.nodes[kept], tilted.chances[kept], misfits[kept] * is_whole
    leftovers = groups.largest(rows.sd * np.sqrt(1 - groups.correlations**2))[kept]
    found = Skew(sp.csr_array(combinations), combinations @ rows.mean, *shapes, leftovers)
    return found, misfits.sum()


def _coefficient_loadings(solver: Solver, skew: Skew) -> np.ndarray:
    solved, problem = solver.solved, solver.problem
    if problem.levels:
        on_field = (skew.combinations @ problem.design.matrix).T.toarray()
        on_coefficients = (skew.combinations @ solved.data.covariates).T
        return solver.with_levels(*solver.joint.covariance_times(on_field, on_coefficients))[1]
    leverage, basis, covariance = to_host(
        (solver.leverage, solved.regression.basis, solved.estimates.covariance)
    )
    return basis @ (covariance @ (skew.combinations @ leverage).T)
