"""A raster's values as its CF attributes say they are to be read.

xarray's own decoding ignores the valid range, and its arithmetic keeps attributes that no longer
describe the values. So each attribute is checked against the values before it is applied.
"""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

#: `nodata` is odc-geo's name, and `nodatavals` is rasterio's.
_MARKS = "_FillValue", "missing_value", "nodata", "nodatavals"
_RANGES = "valid_range", "valid_min", "valid_max"
_PACKING = "scale_factor", "add_offset"
_ALL = frozenset((*_MARKS, *_RANGES, *_PACKING, "_Unsigned"))


def decoded(raster: Any, name: str, gap: float | None = None) -> Any:
    """A raster that is unpacked, with `gap` in its missing cells. All else is returned as it is.

    The result has none of the attributes that were applied, so it is never decoded twice. Without
    a `gap`, a cell that the attributes mark as missing is refused.
    """
    if isinstance(raster, list | tuple) and raster and _has_attributes(raster[0]):
        return [decoded(item, name, gap) for item in raster]
    if not _has_attributes(raster):
        return raster
    if _ALL.isdisjoint(attributes := raster.attrs) or raster.dtype.kind not in "iuf":
        return raster
    values, missing = _decode(np.asarray(raster), attributes, raster.encoding, name)
    if gap is None and missing.any():
        given = [f"{key}={attributes[key]}" for key in (*_MARKS, *_RANGES) if key in attributes]
        raise ValueError(
            f"{name} must have no gaps, but its attributes ({', '.join(given)}) mark "
            f"{missing.sum():,} of its cells as missing. Fill those in, or delete the attribute "
            "if they are data."
        )
    result = raster.copy(deep=False, data=np.where(missing, gap or 0, values))
    result.attrs = {key: value for key, value in attributes.items() if key not in _ALL}
    return result


def _has_attributes(raster: Any) -> bool:
    return all(hasattr(raster, name) for name in ("dims", "attrs", "encoding", "dtype"))


def _decode(
    stored: np.ndarray, attributes: Mapping, encoding: Mapping, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """The values as floats, and which cells are missing."""
    marks = np.concatenate([_numbers(attributes.get(key), stored.dtype) for key in _MARKS])
    low, high = _valid_range(attributes, stored.dtype)
    if stored.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
        period = 256.0**stored.itemsize
        stored, marks = stored.view(stored.dtype.str.replace("i", "u")), marks % period
        low, high = (x % period if -np.inf < x < 0 else x for x in (low, high))
    values = stored if stored.dtype == np.float32 else stored.astype(float)
    # A mask that was made from a raster inherits its fill value, which may be 0 or 1.
    is_mask = (values == 1).any() and ((values == 0) | (values == 1)).all()
    missing = np.isin(values, marks) & ~is_mask
    # xarray drops a file's encoding in any arithmetic, and arithmetic would move the fill value.
    untouched = "dtype" in encoding or bool(missing.any())
    scale, offset = _packing(attributes)
    if _packing(encoding) != (1, 0):  # xarray has unpacked it, but has left the range as it was
        scale, offset = _packing(encoding)
    elif (scale, offset) != (1, 0):
        if _is_packed(stored[~(missing | np.isnan(values))], scale, offset, untouched, name):
            values, untouched = values * scale + offset, True
        else:
            missing |= np.isclose(values[..., None], marks * scale + offset, 1e-6, 0).any(axis=-1)
    if (low, high) == (-np.inf, np.inf):
        return values, missing
    seen, outside = ~(missing | np.isnan(values)), (values < low) | (values > high)
    if (scale, offset) != (1, 0):
        packed = (values.astype(float) - offset) / scale
        slack = 4e-7 * (np.abs(values) + abs(offset)) / abs(scale)  # the rounding of float32
        beyond = (packed < low - slack) | (packed > high + slack)
        # The range is of the packed numbers, but some files give it in the unpacked units.
        is_real = any(np.asarray(attributes.get(key)).dtype.kind == "f" for key in _RANGES)
        if not (is_real and beyond[seen].sum() > seen.sum() / 2 > outside[seen].sum()):
            outside = beyond
    if stored.dtype.kind == "f" and outside[seen].all():  # the values are now in other units
        return values, missing
    if untouched or _are_codes(values[seen & outside], values[seen & ~outside], name):
        missing = missing | outside
    return values, missing


def _numbers(attribute: Any, dtype: np.dtype) -> np.ndarray:
    """An attribute's numbers, rounded as the values were. Text that is no number says nothing."""
    if isinstance(attribute, str):  # GDAL gives a range as "0, 100"
        attribute = attribute.replace(",", " ").split()
    found = []
    for item in np.ravel(attribute):
        with contextlib.suppress(TypeError, ValueError):
            found.append(float(item))
    with np.errstate(over="ignore"):
        return np.array(found).astype(dtype if dtype.kind == "f" else float).astype(float)


def _valid_range(attributes: Mapping, dtype: np.dtype) -> tuple[float, float]:
    both, low, high = (_numbers(attributes.get(key), dtype) for key in _RANGES)
    if len(both) == 2:
        return both[0], both[1]
    return low[0] if len(low) else -np.inf, high[0] if len(high) else np.inf


def _packing(attributes: Mapping) -> tuple[float, float]:
    scale, offset = (_numbers(attributes.get(key), np.dtype(float)) for key in _PACKING)
    return (float(scale[0]) or 1.0) if len(scale) else 1.0, float(offset[0]) if len(offset) else 0.0


def _is_packed(values: np.ndarray, scale: float, offset: float, untouched: bool, name: str) -> bool:
    """Whether values that may have been worked on have yet to be unpacked."""
    if values.dtype.kind != "f":
        return True
    steps = (values.astype(float) - offset) / scale
    are_whole = (values == values.round()).all()
    look_unpacked = np.allclose(steps, steps.round(), 0, 0.05)
    if look_unpacked and not are_whole:
        return False
    if untouched or (are_whole and not (look_unpacked and scale % 1 == offset % 1 == 0)):
        return True
    warnings.warn(
        f"{name} has scale_factor={scale:g} and add_offset={offset:g} in its attributes, but its "
        "values may have been unpacked already, so they are taken as they are. If so, delete "
        "those attributes. If not, apply xarray.decode_cf.",
        stacklevel=4,
    )
    return False


def _are_codes(outside: np.ndarray, inside: np.ndarray, name: str) -> bool:
    """Whether what a range excludes is apart from the data, and not a tail that arithmetic made."""
    if not len(outside) or not len(inside):
        return False
    distances = np.maximum(inside.min() - outside, outside - inside.max())
    if distances.min() > np.ptp(inside) / 2 or (len(outside) > 1 and (outside == outside[0]).all()):
        return True
    warnings.warn(
        f"{name} has {len(outside):,} cells just outside the valid range in its attributes. They "
        "are taken as data, since arithmetic may have outdated that range. Make them NaN, or "
        "delete the attribute.",
        stacklevel=4,
    )
    return False
