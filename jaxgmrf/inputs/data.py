"""Observations as users hold them, with gaps and replicates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._cf import decoded
from jaxgmrf._checks import as_real, with_masks
from jaxgmrf._pytree import is_traced
from jaxgmrf._slabs import fetched, is_long
from jaxgmrf.fields.gmrf import as_observations


def as_data(y: Any, size: int, most_axes: int | None = 1, name: str = "y") -> Array:
    """Check data of shape (..., size). What is missing or masked becomes NaN."""
    if isinstance(y, Array) and is_long(y) and not is_traced(y):
        y = fetched(y)  # the host finds the gaps
    if np.ma.isMaskedArray(y := with_masks(decoded(y, name, np.nan))):
        y = np.ma.filled(y.astype(y.dtype if y.dtype.kind == "f" else float), np.nan)
    y = as_real(y, name)
    as_observations(
        y if is_traced(y) else np.nan_to_num(y, posinf=np.inf, neginf=np.inf), size, name
    )
    if most_axes is not None and y.ndim > most_axes:
        wanted = f"one vector of shape ({size},)" + " or a row for each replicate" * (most_axes > 1)
        raise ValueError(f"{name} has shape {y.shape}, but must be {wanted}.")
    return y


def seen_in(y: Array) -> np.ndarray | None:
    """Which observations exist, if some do not. Traced data cannot have gaps."""
    if is_traced(y) or not (missing := np.isnan(y).reshape(-1, y.shape[-1])).any():
        return None
    if missing.all():
        raise ValueError("Every value of y is missing.")
    if (missing != missing[0]).any():
        raise ValueError(
            "The rows of y miss different values. Make them one vector, and model it with "
            "jg.separable(jg.iid(rows), field) and the design jg.kron(jg.identity(rows), A)."
        )
    return ~missing[0]


def typical_size(y: Array) -> float:
    """A scale of concrete data with gaps, whose inverse square does not overflow."""
    size = float(np.nanstd(np.asarray(y, float)) or np.nanmax(np.abs(np.asarray(y))) or 1)
    return max(size, float(jnp.finfo(y.dtype).tiny) ** 0.45)


def count_replicates(y: Array) -> int:
    """The number of rows."""
    return int(np.prod(jnp.shape(y)[:-1]))
