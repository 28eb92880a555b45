"""The verb `compare`."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgmrf._progress import counted
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inputs.columns import Matrix, as_matrix, dense, side_by_side
from jaxgmrf.inputs.covariates import flat_covariates, flat_effects
from jaxgmrf.likelihoods.base import for_predictors
from jaxgmrf.operators.subspace import rank_of
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.results.evidence import Scored
from jaxgmrf.results.fit import Fit
from jaxgmrf.results.posterior import Posterior
from jaxgmrf.summaries.tables import Rows, Table, Tabulated


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Tabulated):
    """Models from the best to the worst. Printing it gives a table, and its dicts go by name.

    Attributes:
        names: the models, in that order.
        value: each one's log-likelihood, or for a posterior its log evidence.
        stderr: the error that probes add to that; zero where it is exact.
        parameters: the number that each fit estimated; zero for a posterior.
        difference: `value` less `parameters`, less the same for the best model. For fits that is
            minus half the difference in AIC, and for posteriors the log Bayes factor.
        difference_stderr: its error, from probes that the two models share.
    """

    names: tuple[Hashable, ...]
    value: dict[Hashable, float]
    stderr: dict[Hashable, float]
    parameters: dict[Hashable, int]
    difference: dict[Hashable, float]
    difference_stderr: dict[Hashable, float]

    def _table(self) -> Table:
        fits = any(self.parameters.values())
        columns: dict[str, tuple[dict, str]] = {
            "log-likelihood" if fits else "log evidence": (self.value, ".2f"),
            "error": (self.stderr, ".2g"),
            **({"parameters": (self.parameters, "d")} if fits else {}),
            "difference": (self.difference, ".2f"),
            "its error": (self.difference_stderr, ".2g"),
        }
        rows = [Rows([n], [np.array([own[n]]) for own, _ in columns.values()]) for n in self.names]
        note = "The difference charges 1 for each parameter, as AIC does."
        return Table(list(columns), [form for _, form in columns.values()], rows, [note] * fits)


def compare(models: Any, key: Array | None = None, *, probes: int = DEFAULT_PROBES) -> Comparison:
    """Rank fits by their likelihoods, or posteriors by their evidence.

    Coefficients that were integrated out under a flat prior leave a likelihood that depends on
    their units. So it refuses such models unless their covariates are the same. A density depends
    on the units of y and a probability does not, so each row must have one kind in every model.

    Args:
        models: a dict of results of `fit`, or of `infer`, for the same data.
        key: a JAX random key; not needed where the likelihoods are exact.
        probes: the number of probes, where no factor is affordable.

    Returns:
        A `Comparison`, which prints as a table.

    Raises:
        ValueError: if the data differ, or covariates with a flat prior do; or if one model gives a
            row a probability and another a density.
        TypeError: if fits and posteriors are mixed.
    """
    results = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
    _require_comparable(results)
    scored, counts = {}, {}
    for name in map(list(results).__getitem__, counted(len(results), "compare")):
        result = results[name]
        extra = result._log_volume if isinstance(result, Posterior) else 0.0
        scored[name] = Scored.of(_model_of(result), result.y, key, probes, extra)
        counts[name] = _count_parameters(result)
    best, gaps = max(results, key=lambda name: scored[name].value - counts[name]), {}
    for name, own in scored.items():
        gap, error = (0.0, 0.0) if name == best else own.minus(scored[best], key)
        gaps[name] = gap - counts[name] + counts[best], error
    names = tuple(sorted(results, key=lambda name: -gaps[name][0]))
    if (leader := names[0]) != best:  # the finer differences changed the order
        lead, error = gaps[leader]
        gaps = {n: (g - lead, np.hypot(e, error) * (n != leader)) for n, (g, e) in gaps.items()}
    columns: list[Any] = [
        {name: table[name][k] for name in names} for table in (scored, gaps) for k in range(2)
    ]
    return Comparison(names, columns[0], columns[1], {n: counts[n] for n in names}, *columns[2:])


def _model_of(result: Fit | Posterior) -> Any:
    return result._likelihood_model() if isinstance(result, Fit) else result.model


def _count_parameters(result: Fit | Posterior) -> int:
    """Those that an optimiser held fixed have no standard error, and do not count."""
    if isinstance(result, Posterior):
        return 0
    errors = jax.tree.leaves(result.stderr) + [result.coefficient_stderr] * result._maximised
    return int(sum(np.count_nonzero(error) for error in errors))


def _require_comparable(results: dict[Hashable, Any]) -> None:
    kinds = {
        next((x for x in (Fit, Posterior) if isinstance(own, x)), None) for own in results.values()
    }
    if kinds not in ({Fit}, {Posterior}):
        raise TypeError(
            "models must be a dict of results of fit, or one of results of infer. A likelihood "
            "and an evidence cannot be compared."
        )
    (name, first), *others = results.items()
    for other_name, other in others:
        if not np.array_equal(first.y, other.y, equal_nan=True):
            raise ValueError(
                f"{name!r} and {other_name!r} are for different data. Give both the same y, with "
                "the same gaps; for a transformed y, use a likelihood such as jg.gamma instead."
            )
        if not _same_columns(_flat_columns(first), _flat_columns(other)):
            remedy = 'Use fit(..., coefficients="maximised"), or give' if kinds == {Fit} else "Give"
            raise ValueError(
                f"{name!r} and {other_name!r} differ in the covariates, or an intrinsic field's "
                "directions, that have a flat prior. Their restricted likelihoods depend on the "
                f"units of those, and cannot be compared. {remedy} both a coefficient_prior, and "
                "constrain an intrinsic field."
            )
    masses = {name: _masses(result) for name, result in results.items()}
    for pair in itertools.permutations(masses, 2):
        if len(rows := np.flatnonzero(masses[pair[0]] > masses[pair[1]])):
            raise ValueError(
                f"{pair[0]!r} gives a probability to {len(rows):,} observations, such as "
                f"y[{rows[0]}], to which {pair[1]!r} gives a density. Their ratio depends on the "
                "units of y, so the two cannot be compared. Give both a mass at the same values, "
                "as jg.zero_inflated does at zero, or score their predictions of held-out data."
            )


def _masses(result: Fit | Posterior) -> np.ndarray:
    """As `Likelihood._masses`, with NaN where data are missing."""
    y = np.asarray(result.y).reshape(-1, result.y.shape[-1])[0]
    own = 0 if isinstance(result.model, GMRF) else result.model._likelihood._masses(y)
    return np.where(np.isnan(y), np.nan, own)


def _flat_columns(result: Fit | Posterior) -> Matrix:
    """All that was integrated out under a flat prior, in the rows that have data."""
    model, seen = _model_of(result), ~np.isnan(result.y).reshape(-1, result.y.shape[-1])[0]
    parts: list[Any]
    if isinstance(model, GMRF):  # it has no density along any of its null space
        null, lost = model.precision._null_space(), model.size - rank_of(model.precision)
        parts = [] if not lost or null is None else [null.flat, null.fixed._dense()]
    else:
        parts = [flat_covariates(model), flat_effects(model.field.precision, model.A)]
        seen = for_predictors(model._likelihood, seen)
    columns = [as_matrix(part, float)[seen] for part in parts if part is not None]
    return side_by_side([np.empty((seen.sum(), 0)), *columns])


def _same_columns(first: Matrix, second: Matrix) -> bool:
    """Whether they span one space with one volume, as they do if reordered or centred."""
    if first.shape != second.shape or not abs(first - second).sum():
        return first.shape == second.shape or not (first.shape[1] or second.shape[1])
    (ours, upper), (theirs, other) = np.linalg.qr(dense(first)), np.linalg.qr(dense(second))
    tilt = np.abs(theirs - ours @ (ours.T @ theirs)).max()
    return tilt < 1e-6 and abs(np.linalg.slogdet(upper)[1] - np.linalg.slogdet(other)[1]) < 1e-4
