"""How well each observation is predicted by all the others, with no refitting."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy import special

from jaxgmrf._host import generator, to_host
from jaxgmrf._progress import counted
from jaxgmrf._status import raise_on_failure
from jaxgmrf.inputs.covariates import Trend, flat_covariates, own_rows
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.likelihoods.base import NODES, WEIGHTS
from jaxgmrf.likelihoods.continuous import Normal
from jaxgmrf.likelihoods.coupling import Coupling
from jaxgmrf.likelihoods.host import evaluated
from jaxgmrf.operators.arrays import negated_last
from jaxgmrf.problem.separation import indispensable_rows
from jaxgmrf.problem.solver import DRAWS_AT_ONCE, Solver, solver_for
from jaxgmrf.results.blockwise import Observed, without_own
from jaxgmrf.results.mixture import Component, Mixture
from jaxgmrf.routes.request import Request, Work
from jaxgmrf.summaries.tables import as_frame

#: The standard normal's quantiles at which a distribution function is averaged.
_LEVELS = 3.8 * np.sinh(np.linspace(-1.4, 1.4, 24)) / np.sinh(1.4)
#: Without an observation, fewer effective values of the parameters than this share are too few.
_LEAST_SHARE = 0.3


@dataclasses.dataclass(frozen=True, repr=False)
class LeaveOneOut:
    """Leave-one-out predictions. The arrays are shaped like y, and are NaN where it is missing.

    They are NaN too for a row that alone decides a coefficient with a flat prior, as the only row
    of a level does, since the other rows cannot predict it. Such a row is `doubtful`.

    Attributes:
        elpd: the sum of `log_density`, where that exists. More is better.
        stderr: its standard error, from the spread between the observations.
        log_density: that of each observation, given the others: the logarithm of its CPO.
        pit: its predictive distribution function, which is uniform if the model is right. It is
            drawn at random within a jump, as for counts and censored times.
        doubtful: True where the observation moves the parameters too far for these to hold.
    """

    elpd: float
    stderr: float
    log_density: np.ndarray
    pit: np.ndarray
    doubtful: np.ndarray

    def _at(self, rows: slice) -> LeaveOneOut:
        """The scores of these rows alone."""
        density, pit, doubtful = self.log_density[rows], self.pit[rows], self.doubtful[rows]
        return LeaveOneOut(*summed(density[~np.isnan(density)]), density, pit, doubtful)

    def to_dataframe(self, index: Any = None) -> Any:
        """A row for each observation, labelled by `index`, such as that of the data's table.

        Returns:
            A pandas DataFrame with the columns log_density, pit and doubtful.
        """
        names = "log_density", "pit", "doubtful"
        return as_frame({name: getattr(self, name) for name in names}, index)

    def __repr__(self) -> str:
        scored = ~np.isnan(self.log_density)
        doubts = np.sum(self.doubtful & scored)
        text = f"elpd {self.elpd:.2f} ± {self.stderr:.2f}, from {scored.sum():,} observations."
        if improper := np.sum(self.doubtful & ~scored):
            text += (
                f" It leaves out {improper:,} whose density is improper, since each alone decides "
                "a coefficient: give the model a coefficient_prior, or compare the other rows."
            )
        return text + f" {doubts:,} are doubtful: refit without each of those." * bool(doubts)


def leave_one_out(mixture: Mixture, y: np.ndarray, key: Array, probes: int) -> LeaveOneOut:
    """Without an observation, each component's weight is divided by its density there."""
    found, seen = [], ~np.isnan(y)
    is_several = (model := mixture.components[0].model)._likelihood._is_several
    improper = ~seen if is_several else _improper(model, y.reshape(-1, y.shape[-1])[0])
    for weight, part, own in mixture.each(key, "leave-one-out"):
        if is_several:
            *scores, is_alone = _of_blocks(part, y, own, probes)
            found.append((np.log(weight), *scores))
            improper = improper | is_alone
            continue
        request = Request(work=Work(probes=probes), exact=True, levels=True)
        mean, variance = _without_each(solver_for(part.gaussian, part.data, request), own, probes)
        rows = own_rows(part.model)
        mean, variance = (
            np.where(improper, 0, mean[..., rows]),
            np.where(improper, 1, variance[rows]),
        )
        found.append((np.log(weight), *_predictive(part, y, mean, variance)))
    prior, densities, below, upto = map(np.array, zip(*found, strict=True))
    logs = prior.reshape(-1, *[1] * y.ndim) - densities
    log_density, weights = -special.logsumexp(logs, axis=0), special.softmax(logs, axis=0)
    jump = generator(key).random(y.shape)
    pit = np.sum(weights * (below + jump * (upto - below)), axis=0).clip(0, 1)
    share = 1 / np.tensordot(1 / mixture.weights, weights**2, 1)
    doubtful, seen = seen & (improper | (share < _LEAST_SHARE)), seen & ~improper
    arrays = np.where(seen, log_density, np.nan), np.where(seen, pit, np.nan)
    return LeaveOneOut(*summed(log_density[seen]), *arrays, doubtful)


def summed(scores: np.ndarray) -> tuple[float, float]:
    """Their sum, and its standard error from the spread between them."""
    return float(scores.sum()), float(scores.std() * np.sqrt(len(scores)))


def _of_blocks(part: Component, y: np.ndarray, key: Array, probes: int) -> tuple[np.ndarray, ...]:
    """As `_predictive`, for several predictors; and whether the others leave a block undecided."""
    likelihood = part.model._likelihood
    observed, (sd, pseudo) = Observed(likelihood, y), to_host((part.gaussian.noise_sd, part.data))
    # An estimated variance would be lost in its difference from the block's own.
    exact = None if part.model.method != "iterative" and not part.solver().needs_probes else key
    normal = part.in_blocks(observed.coupling, part.own_rows, exact, probes=probes)
    whole = sp.eye_array(len(sd))
    if likelihood._is_coupled:
        whole = Coupling.of(likelihood, len(y)).whole
    weights = negated_last(sd**-2, len(sd) - len(normal.mean))
    others, share = without_own(normal, weights, pseudo, whole)
    density = np.nan_to_num(observed.log_predictive(others))
    is_alone = share[observed.owners] < max(1e-6, 4 * normal.error)
    return density, *observed.cdf_range(others), is_alone


def _improper(model: Any, y: np.ndarray) -> np.ndarray:
    """Whether the posterior without each row is improper. Rounding hides that in a variance."""
    if (trend := Trend.of(model.field, model.A, flat_covariates(model), None)) is None:
        return np.zeros(len(y), bool)
    likelihood, ends = model._likelihood, (False, False)
    if not isinstance(likelihood, Normal):
        ends = evaluated("_free_ends", likelihood, likelihood._filled(y))
    return indispensable_rows(trend, *(end | np.isnan(y) for end in ends))


def _without_each(solver: Solver, key: Array, probes: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each row's signal, given all the other rows."""
    variance, estimated = solver.row_variances(key, probes)
    y, noise = np.asarray(solver.problem.y), np.asarray(solver.problem.noise_sd, float) ** 2
    leverage = np.asarray(variance, float) / noise
    if estimated and (dominant := leverage > 0.5).any():  # 1 - leverage would be mostly error
        leverage = np.where(dominant, 1 - noise * _weight_variances(solver, key, probes), leverage)
    rest = np.maximum(1 - leverage, np.finfo(float).eps)
    weights = np.asarray(solver.solved.state.weights) @ np.asarray(
        solver.means.estimates.combination
    )
    return y - weights.T.reshape(y.shape) * noise / rest, noise * np.maximum(leverage, 0) / rest


def _weight_variances(solver: Solver, key: Array, probes: int) -> np.ndarray:
    """The diagonal of S⁻¹, less what the covariates explain, to a fixed relative error."""
    data, workspace, regression, _, state, estimates = solver.solved
    chunks = -(-probes // DRAWS_AT_ONCE)
    gain = np.asarray(state.weights)[:, estimates.energy.size :] @ np.asarray(estimates.covariance)
    trend = np.asarray(data.covariates) @ np.asarray(regression.basis)
    tolerance, total = statistical_tolerance(0.03, len(trend)), np.zeros(len(trend))
    for chunk in counted(chunks, "leave-one-out"):
        own = jax.random.fold_in(jax.random.fold_in(key, probes), chunk)
        drawn = np.asarray(workspace.draw_weights(own, DRAWS_AT_ONCE, tolerance, 1e-3))
        total += np.sum((drawn - gain @ (trend.T @ drawn)) ** 2, axis=1)
    raise_on_failure(workspace.status, "A solve for leave-one-out")
    return total / (chunks * DRAWS_AT_ONCE)


def _predictive(
    part: Component, y: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The log density of y and the two ends of its distribution function, for a normal η."""
    likelihood = part.model._likelihood
    y, noise = likelihood._filled(y), np.asarray(part.gaussian.noise_sd, float) ** 2
    if isinstance(likelihood, Normal):
        total = variance + noise
        z = (y - mean) / np.sqrt(total)
        return -0.5 * (z**2 + np.log(2 * np.pi * total)), special.ndtr(z), special.ndtr(z)
    # The nodes follow the posterior with the observation, where the integrand is.
    gain, sd = variance / (variance + noise), np.sqrt(np.maximum(variance, 1e-200))
    shift = gain * np.nan_to_num(np.asarray(part.data, float) - mean) / sd
    narrowing = np.sqrt(noise / (variance + noise))
    z = shift + NODES[:, None] * narrowing
    ratio = np.log(WEIGHTS[:, None] * narrowing) + (NODES[:, None] ** 2 - z**2) / 2
    density = special.logsumexp(ratio + evaluated("log_prob", likelihood, y, mean + sd * z), 0)
    wide = np.broadcast_to(_LEVELS[:, None], (len(_LEVELS), len(y)))
    z = np.sort(np.vstack([wide, shift + 1.5 * wide * narrowing]), axis=0)
    chances = np.diff(special.ndtr((z[1:] + z[:-1]) / 2), axis=0, prepend=0, append=1)
    with np.errstate(over="ignore", invalid="ignore"):
        ends = likelihood._cdf_range(y, mean + sd * z)
    return density, *(np.sum(chances * end, axis=0) for end in ends)
