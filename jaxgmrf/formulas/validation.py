"""The verbs `cross_validate` and `blocks`."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count
from jaxgmrf._progress import counted
from jaxgmrf.domains.points import as_points
from jaxgmrf.formulas.model import Formula
from jaxgmrf.results.leave_one_out import summed
from jaxgmrf.summaries.tables import as_frame


@dataclasses.dataclass(frozen=True, repr=False)
class CrossValidation:
    """Each row's prediction from the other folds. The arrays are NaN where there is none.

    Attributes:
        elpd: the sum of `log_density`. More is better.
        stderr: its standard error, from the spread between the rows.
        log_density: that of each row's response.
        mean: each row's predicted mean response, for one unit of exposure or one trial.
        fold: each row's fold.
    """

    elpd: float
    stderr: float
    log_density: np.ndarray
    mean: np.ndarray
    fold: np.ndarray

    def to_dataframe(self, index: Any = None) -> Any:
        """A row for each observation, labelled by `index`, such as that of the data's table.

        Returns:
            A pandas DataFrame with the columns fold, log_density and mean.
        """
        return as_frame({x: getattr(self, x) for x in ("fold", "log_density", "mean")}, index)

    def __repr__(self) -> str:
        scored = ~np.isnan(self.log_density)
        return (
            f"elpd {self.elpd:.2f} ± {self.stderr:.2f}, from {scored.sum():,} observations in "
            f"{len(set(self.fold[scored].tolist()))} folds."
        )


def cross_validate(
    model: Formula, folds: Any = 5, key: Array | None = None, *, infer: bool = False, **options: Any
) -> CrossValidation:
    """Fit the model without each fold in turn, and score its predictions of that fold.

    Args:
        model: from `jg.formula`.
        folds: a label for each row, as from `blocks`; or a number of folds to deal the rows into.
        key: a JAX random key for the fits; by default a fixed one.
        infer: whether to use the whole posterior in place of a fit.
        **options: for the model's `fit` or `infer`.

    Returns:
        A `CrossValidation`.

    Raises:
        ValueError: if there are fewer than two folds, or the others cannot decide the model, as
            when one fold has all the rows of a fixed effect's level.
        TypeError: if `model` is not from `jg.formula`.
    """
    import pandas as pd

    if not isinstance(model, Formula):
        raise TypeError(f"model must come from jg.formula, but is a {type(model).__name__}.")
    y, key = model.y, jax.random.key(0) if key is None else key
    if not np.ndim(folds):
        units, count = _units(model), as_count(folds, "folds", 2)
        folds = np.random.default_rng(0).permutation(units.max() + 1)[units] % count
    if (labels := np.asarray(folds)).shape != y.shape or pd.isna(labels).any():
        raise ValueError(f"folds must have a label for each of the {len(y):,} rows, with no gaps.")
    if len(names := np.unique(labels[~np.isnan(y)])) < 2:
        raise ValueError("There must be two folds or more, each with an observed response.")
    density, mean = np.full((2, len(y)), np.nan)
    options = {"progress": False, **options}
    for index in counted(len(names), "folds"):
        held = labels == names[index]
        # Hidden rows keep their nodes, so that every fold shares one structure.
        rest = model._with(model._outcomes, np.where(held, np.nan, y))
        try:
            found = (rest.infer if infer else rest.fit)(key, **options)
        except ValueError as error:
            raise ValueError(f"Without the fold {names.tolist()[index]!r}: {error}") from None
        for place, outcome in enumerate(model._outcomes):
            if len(own := np.flatnonzero(held[(span := model._rows_of(place))])):
                scores = found._about(place)._scored(outcome.first.rows.taken(own), key)
                density[span][own], mean[span][own] = scores
        model = found.formula
    return CrossValidation(*summed(density[~np.isnan(y)]), density, mean, labels)


def _units(model: Formula) -> np.ndarray:
    """A number for each row, which the visits to one site share, since they are one observation."""
    found = np.arange(len(model.y))
    for place, outcome in enumerate(model._outcomes):
        if outcome.family.name == "occupancy":
            rows, sites = (
                model._rows_of(place),
                outcome.first.reader()(outcome.family.columns["site"]),
            )
            found[rows] = found[rows][0] + sites.factorize()[0]
    return np.unique(found, return_inverse=True)[1]


def blocks(points: Any, size: Any, folds: int = 5, *, seed: int = 0) -> np.ndarray:
    """Folds of whole blocks, so that rows are predicted from a distance, as a map's are.

    Args:
        points: the rows' coordinates, as (k, d), or a GeoSeries of points.
        size: a block's side, such as the field's range; one number, or one for each axis.
        folds: how many. The blocks go to them at random, so that they have about as many rows.
        seed: chooses that division.

    Returns:
        A NumPy vector with each row's fold, counted from 0.

    Raises:
        ValueError: if `size` is not positive, or leaves fewer blocks than folds.

    Examples:
        >>> found = jg.blocks([[0.0, 0], [1, 1], [11, 0], [12, 1]], size=10, folds=2)
        >>> bool(found[0] == found[1] != found[2] == found[3])
        True
    """
    places, count = np.asarray(as_points(points), float), as_count(folds, "folds", 2)
    sides = np.asarray(size, float)
    if sides.shape not in ((), places.shape[1:]) or not (sides > 0).all():
        raise ValueError(f"size must be a positive number, or one for each axis, but is {size!r}.")
    corners = np.floor((places - places.min(axis=0)) / sides)
    _, block, rows = np.unique(corners, axis=0, return_inverse=True, return_counts=True)
    if len(rows) < count:
        raise ValueError(f"The points are in only {len(rows)} blocks. Use a smaller size.")
    owners, totals = np.zeros(len(rows), int), np.zeros(count, int)
    for index in np.random.default_rng(seed).permutation(len(rows)):
        owners[index] = totals.argmin()
        totals[owners[index]] += rows[index]
    return owners[block.ravel()]
