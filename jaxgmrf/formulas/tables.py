"""The columns that a formula reads, from any kind of table, in a form that can be stored."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgmrf._cf import decoded
from jaxgmrf.domains.dates import in_days

#: The columns that stand for the places of a GeoDataFrame's shapes.
PLACE = ("geometry.x", "geometry.y")


def is_table(data: Any) -> bool:
    return hasattr(data, "columns") or hasattr(data, "data_vars")


def column_names(data: Any) -> list[str]:
    """With those of an index, and of a Dataset's coordinates."""
    if hasattr(data, "data_vars"):
        return list(dict.fromkeys([*data.variables, *data.dims]))
    frame = _as_frame(data)
    names = [*frame.columns, *filter(None, frame.index.names), *PLACE * hasattr(frame, "crs")]
    return [name for name in dict.fromkeys(names) if isinstance(name, str)]


def in_order(data: Any, response: Iterable[str]) -> Any:
    """A Dataset with all its axes in the order of the response, or else of its widest variable."""
    if not getattr(data, "data_vars", None):
        return data
    arrays = [data[name] for name in response if name in data] or list(data.data_vars.values())
    return data.transpose(*max(arrays, key=lambda array: array.ndim).dims, ...)


def _as_frame(data: Any) -> Any:
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return data.to_pandas()
    raise TypeError(
        "The data must be a DataFrame, a GeoDataFrame, an xarray Dataset or a dict of columns, but "
        f"are a {type(data).__name__}. For a DataArray, use its to_dataset()."
    )


class Rows(NamedTuple):
    """Some columns of a table. A category has its codes there, and its labels in `categories`."""

    columns: dict[str, np.ndarray]
    categories: dict[str, np.ndarray]
    size: int

    @classmethod
    def of(cls, data: Any, names: Iterable[str]) -> Rows:
        """A Dataset gives a row for each cell, and should be `in_order`."""
        import pandas as pd

        found, size = (_cells if hasattr(data, "data_vars") else _series)(data, list(names))
        if not size:
            raise ValueError("The table has no rows.")
        columns, categories = {}, {}
        for name, series in ((name, pd.Series(values)) for name, values in found.items()):
            if isinstance(series.dtype, pd.CategoricalDtype):
                labels = series.cat.categories
                labels = labels.astype(str) if isinstance(labels, pd.IntervalIndex) else labels
                columns[name], categories[name] = np.array(series.cat.codes), np.array(labels)
            elif series.hasnans and (
                series.dtype.kind in "biuf" or pd.api.types.infer_dtype(series) == "boolean"
            ):
                columns[name] = series.to_numpy(float, na_value=np.nan, copy=True)
            else:
                values = np.array(series)
                is_object = values.dtype == object
                columns[name] = np.where(series.isna(), None, values) if is_object else values  # type: ignore[call-overload]
        return cls(columns, categories, size)

    def frame(self) -> Any:
        import pandas as pd

        labelled = {
            name: pd.Categorical.from_codes(self.columns[name], labels).remove_unused_categories()
            for name, labels in self.categories.items()
        }
        return pd.DataFrame(self.columns | labelled, range(self.size)).infer_objects()

    def taken(self, rows: np.ndarray) -> Rows:
        """Those with these numbers."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Rows(columns, self.categories, len(rows))


def _series(data: Any, names: list[str]) -> tuple[dict[str, Any], int]:
    frame, found = _as_frame(data), {}
    for name in names:
        if name in frame.columns:
            if (column := frame[name]).ndim > 1:
                raise ValueError(f"The table has two columns named {name!r}. Rename one.")
            found[name] = column.array
        elif name in PLACE:
            import shapely

            centres = shapely.centroid(np.asarray(frame.geometry))
            found[name] = (shapely.get_x, shapely.get_y)[PLACE.index(name)](centres)
        else:
            found[name] = frame.index.get_level_values(name).array
    return found, len(frame)


def _cells(data: Any, names: list[str]) -> tuple[dict[str, Any], int]:
    used = [data[name] for name in names]
    widest = sorted([*used, *data.data_vars.values()], key=lambda array: -array.ndim)
    wanted = {axis for array in used or widest for axis in array.dims}
    sizes = {axis: data.sizes[axis] for array in widest for axis in array.dims if axis in wanted}
    found = {}
    for name, array in zip(names, used, strict=True):
        array = decoded(array, name, np.nan) if array.dtype.kind in "iuf" else array
        found[name] = array.variable.set_dims(sizes).values.ravel()
    return found, int(np.prod(list(sizes.values())))


def require_whole(frame: Any, names: Iterable[str]) -> None:
    """Refuse a gap in any of these columns."""
    for name in names:
        if (gaps := np.asarray(frame[name].isna())).any():
            raise ValueError(
                f"The column {name!r} is missing in row {gaps.argmax()}, and in {gaps.sum():,} in "
                "all. Only the response may have gaps: drop those rows, or fill them in."
            )


def as_floats(column: Any, dates: bool = False, gaps: bool = False) -> np.ndarray:
    """A named column's finite numbers. `dates` are taken as days, and `gaps` may be NaN."""
    values = np.asarray(column)
    if dates and values.dtype.kind not in "biuf":
        values = in_days(values, text=True)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{column.name} must hold numbers, but holds such as {values[0]!r}. Convert it, as "
            "with pandas.to_numeric."
        )
    values = values.astype(float)
    if (bad := np.isinf(values) if gaps else ~np.isfinite(values)).any():
        raise ValueError(
            f"{column.name} must be finite, but is {values[bad][0]} in row {bad.argmax()}. Correct "
            "that row, or drop it."
        )
    return values
