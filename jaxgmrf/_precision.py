"""Warning when float64 is unpickled where x64 is off, since JAX then rounds it without a word."""

from __future__ import annotations

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MARK = "_stored_precision"


def warn_if_narrowed() -> None:
    """To be called when something that was stored in float64 is opened."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        warnings.warn(
            "This was stored in float64, but x64 is off, so JAX has rounded it to float32 and its "
            'results may be far off. Call jax.config.update("jax_enable_x64", True), and then '
            "load it again.",
            RuntimeWarning,
            stacklevel=3,
        )


def marked_state(self: Any) -> dict[str, Any]:
    """A `__getstate__` that notes the precision, ahead of the fields."""
    arrays = [leaf for leaf in jax.tree.leaves(self) if isinstance(leaf, jax.Array)]
    floats = [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    # Python numbers follow the other arrays, as they do in arithmetic.
    deciding = [array for array in floats if not array.weak_type] or floats
    wide = any(array.dtype == np.float64 for array in deciding)
    return {_MARK: _Call(_enter, _OPEN, wide), **vars(self)}


def restore_state(self: Any, state: dict[str, Any]) -> None:
    """The `__setstate__` for `marked_state`, and for states without a mark."""
    vars(self).update(state)
    if isinstance(opened := vars(self).pop(_MARK, None), list):  # not so in a shallow copy
        opened.pop()


class _Call:
    """Unpickles as the result of a call, which is made once for each pickle."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._reduced = function, arguments

    def __reduce__(self) -> tuple:
        return self._reduced


#: Becomes a list with an entry for each object that is being opened.
_OPEN = _Call(list)


def _enter(opened: list[bool], wide: bool) -> list[bool]:
    """The outermost object decides: a float32 model may have parts made of Python numbers alone."""
    if wide and not opened:
        warn_if_narrowed()
    opened.append(wide)
    return opened
