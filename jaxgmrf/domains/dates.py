"""Dates and durations of any kind: NumPy's, pandas', cftime's and the standard library's."""

import datetime
import re
import warnings
from typing import Any

import numpy as np

from jaxgmrf._checks import is_absent

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?)?")
_REAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"


def as_dates(values: Any, text: bool = False) -> np.ndarray | None:
    """Dates as datetime64 and durations as timedelta64, or None if the values are neither.

    A date with a time zone is given in UTC, and a period by its start. With `text`, dates may also
    be written as 2021-03-01.
    """
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        return array
    if array.dtype.kind not in "OU":
        return None
    items: list[Any] = []
    for item in array.flat:
        if is_absent(item):
            items.append(None)
        elif (date := _as_date(item, text)) is None:
            return None
        else:
            items.append(date)
    if len(kinds := {item.dtype.kind for item in items if item is not None}) != 1:
        return None
    return np.array(items, f"{kinds.pop()}8").reshape(array.shape)


def in_days(values: Any, text: bool = False) -> Any:
    """Dates as float64 days since 1970, and durations as days. All else is returned as it is.

    A missing date is NaN. `text` is as for `as_dates`.
    """
    if (dates := as_dates(values, text)) is None:
        return values
    if np.datetime_data(dates.dtype)[0] in ("Y", "M"):  # these have no fixed length
        dates = dates.astype(f"{dates.dtype.kind}8[s]")
    if np.datetime_data(dates.dtype)[0] == "generic":  # a bare count, or nothing but NaT
        return np.where(np.isnat(dates), np.nan, dates.astype(float))
    spans = dates - np.datetime64(0, "D") if dates.dtype.kind == "M" else dates
    return spans / np.timedelta64(1, "D")


def warn_of_other_unit(values: Any, name: str) -> None:
    """Warn of NumPy's dates in a unit that a user chose, and may expect lengths to be in."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "mM":
        return
    unit = np.datetime_data(values.dtype)[0]
    if unit in ("Y", "M", "W") or (unit in ("h", "m") and (in_days(values) % 1 > 0).any()):
        warnings.warn(
            f"{name} holds {values.dtype}, but dates are counted in days, as are the spacing and "
            "the range that go with them. To count in their own unit, use astype(int).",
            stacklevel=4,
        )


def comparable(first: Any, second: Any) -> tuple[np.ndarray, np.ndarray]:
    """Two arrays of labels, in which any dates are equal if they are the same instant."""
    pair = np.asarray(first), np.asarray(second)
    if all(as_dates(x) is None for x in pair):
        return pair
    a, b = (as_dates(x, text=True) for x in pair)
    if a is None or b is None:
        return pair
    # A clock time with no zone names no instant, so it is never matched to one that has a zone.
    zoned = {getattr(x.flat[0], "tzinfo", None) is not None for x in pair if x.size}
    if a.dtype.kind != b.dtype.kind or len(zoned) > 1:
        raise ValueError(
            f"{pair[0].flat[0]!r} cannot be compared with {pair[1].flat[0]!r}. Give both as dates "
            "of one calendar or both as durations, and give both a time zone or neither."
        )
    common = np.result_type(a, b)
    return a.astype(common), b.astype(common)


def _as_date(item: Any, text: bool) -> Any:
    """One of NumPy's scalars, or None."""
    item = getattr(item, "start_time", item)  # a period of pandas
    if isinstance(item, np.datetime64 | np.timedelta64):
        return item
    if isinstance(item, datetime.date | datetime.timedelta) and hasattr(item, "to_numpy"):
        return item.to_numpy()
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    if isinstance(item, datetime.timedelta):
        return np.timedelta64(item)
    if hasattr(item, "calendar") and hasattr(item, "timetuple"):  # of cftime
        start = item.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        # A calendar of 360 or 365 days has its own durations, but its days are no real dates.
        span = np.timedelta64(item - start)
        return np.datetime64(0, "D") + span if item.calendar in _REAL_CALENDARS else span
    if text and isinstance(item, str) and _ISO.fullmatch(item):
        try:
            return np.datetime64(item)
        except ValueError:  # such as the season 2020-21
            return None
    return None
