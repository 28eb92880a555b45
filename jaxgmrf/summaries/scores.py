"""Proper scores of Gaussian predictions for held-out data (Gneiting and Raftery 2007)."""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from jaxgmrf._cf import decoded
from jaxgmrf._checks import as_finite, as_positive
from jaxgmrf.domains.rasters import laid_out_like
from jaxgmrf.inputs.data import as_data


@dataclasses.dataclass(frozen=True)
class Scores:
    """Means over the held-out data. All but `coverage` are in their units, and less is better.

    Attributes:
        mae: the mean absolute error.
        rmse: the root mean squared error.
        crps: the continuous ranked probability score.
        interval_score: the interval's width, plus 2 / (1 - level) times any miss.
        coverage: the share of the data inside their intervals, which should be near `level`.
    """

    mae: float
    rmse: float
    crps: float
    interval_score: float
    coverage: float

    def __str__(self) -> str:
        return (
            f"MAE {self.mae:.4g}, RMSE {self.rmse:.4g}, CRPS {self.crps:.4g}, "
            f"interval score {self.interval_score:.4g}, coverage {self.coverage:.3f}"
        )


def scores(y: Any, mean: Any, sd: Any, *, level: float = 0.95) -> Scores:
    """Score the predictions N(mean, sd²) of held-out data.

    Args:
        y: the data, of any shape. Missing and masked values are left out.
        mean: the predictive means, shaped like y. Rasters are matched by their coordinates.
        sd: their standard deviations. For noisy data, predict with `noise=True`.
        level: the probability of the central intervals.

    Returns:
        The `Scores`, as Python floats.

    Raises:
        ValueError: if shapes differ, `mean` is not finite, `sd` is not positive, all of y is
            missing, or `level` is outside (0, 1).

    Examples:
        >>> found = jg.scores(y=[1.0, -7.0], mean=0.0, sd=1.0)
        >>> print(found.mae, found.rmse, found.coverage)
        4.0 5.0 0.5
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")
    mean, sd = (laid_out_like(y, decoded(x, k), k) for k, x in (("mean", mean), ("sd", sd)))
    y = y if np.ndim(y) else [y]
    y = np.asarray(as_data(y, np.shape(y)[-1], None), float)
    mean, sd = np.asarray(as_finite(mean, "mean"), float), np.asarray(as_positive(sd, "sd"), float)
    if not {mean.shape, sd.shape} <= {y.shape, ()}:
        raise ValueError(
            f"y, mean and sd need one shape, but have {y.shape, mean.shape, sd.shape}."
        )
    if not (seen := ~np.isnan(y)).any():
        raise ValueError("y has no value to score.")
    error, sd = np.abs(y - mean)[seen], np.broadcast_to(sd, y.shape)[seen]
    z, quantile = error / sd, special.ndtri(0.5 + level / 2)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return Scores(
        mae=float(error.mean()),
        rmse=float(np.sqrt(np.mean(error**2))),
        crps=float(np.mean(sd * (z * special.erf(z / 2**0.5) + 2 * density - np.pi**-0.5))),
        interval_score=float(np.mean(2 * sd * (quantile + (z - quantile).clip(0) / (1 - level)))),
        coverage=float(np.mean(z <= quantile)),
    )
