"""The times or the locations of a series' nodes, as users give them. Host code."""

from typing import Any

import numpy as np

from jaxgmrf._checks import as_count, has_masked
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.dates import as_dates, in_days


def gaps_between(times: Any, name: str, least: int) -> np.ndarray:
    """The gaps between at least so many increasing times. A count stands for 0, 1, 2, …."""
    if is_traced(times):
        raise TypeError(f"{name} must be fixed, but are traced. Pass a NumPy array.")
    if not np.ndim(times):
        return np.ones(as_count(times, name, least) - 1)
    if has_masked(times):
        raise ValueError(f"{name} has masked entries. Drop them.")
    given = np.asarray(times)
    if given.ndim != 1 or len(given) < least:
        count = ("one", "two", "three")[least - 1]
        raise ValueError(
            f"{name} has shape {given.shape}, but must be a vector of {count} or more."
        )
    numbers = as_plain_numbers(given, name)
    # Whole numbers are subtracted first, since a float would round a count of nanoseconds.
    gaps = np.diff(numbers if numbers.dtype.kind != "f" else numbers.astype(float)).astype(float)
    if not (rising := (numbers[1:] > numbers[:-1]) & np.isfinite(gaps)).all():
        row = int(rising.argmin())
        raise ValueError(
            f"{name} must be finite and increase, but {given[row]} is followed by "
            f"{given[row + 1]}. Give each once, as np.unique({name}) does, and the data's own to "
            "jg.indicators."
        )
    return gaps


def as_plain_numbers(values: np.ndarray, name: str) -> np.ndarray:
    """Numbers as they are, durations in days, and dates in days since the first."""
    if (dates := as_dates(values, text=True)) is not None:
        return (days := in_days(dates)) - days.flat[0] * (dates.dtype.kind == "M")
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold numbers or dates, but has dtype {values.dtype}.")
    return values
