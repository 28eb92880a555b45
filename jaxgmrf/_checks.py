"""Checks of user input. Concrete values raise; traced ones turn into NaN."""

import contextlib
import contextvars
import functools
import itertools
import math
import numbers
import operator
import os
import pathlib
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxgmrf._cf import decoded
from jaxgmrf._host import in_jax
from jaxgmrf._pytree import constant, is_traced
from jaxgmrf._slabs import fetched


def as_real(value: Any, name: str) -> Array:
    """Convert to a floating-point array, refusing what would lose information."""
    if has_masked(value):
        raise ValueError(f"{name} has masked entries. Drop them, or fill them in.")
    if not is_traced(value) and not isinstance(value, Array | float | int):
        value = as_numbers(value, name)
        value = constant(value if value.dtype.kind in "fc" else value.astype(float))
    if isinstance(value, float | int) and not isinstance(value, np.generic):
        with jax.core.eval_context():  # as `constant`, but the type stays weak
            return jax.device_put(float(value))
    if isinstance(value, np.generic):
        return constant(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":  # it is for a grid in slabs
        return value  # type: ignore[return-value]
    # Keeps constants concrete inside `jit`, where they can still be checked.
    with jax.ensure_compile_time_eval():
        array = jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must be real, but has dtype {array.dtype}.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def with_masks(value: Any) -> Any:
    """A list that holds masked arrays as one masked array, since NumPy would drop their masks."""
    containers = (list, tuple, np.ma.MaskedArray)
    if isinstance(value, list | tuple) and any(isinstance(item, containers) for item in value):
        items = [with_masks(item) for item in value]
        if any(map(np.ma.isMaskedArray, items)):
            return np.ma.stack(items)
    return value


def has_masked(value: Any) -> bool:
    """Whether a masked array, or a list of them, hides any entry."""
    value = with_masks(value)
    return np.ma.isMaskedArray(value) and np.ma.is_masked(value)


def as_numbers(value: Any, name: str) -> np.ndarray:
    """A numeric host array, with NaN for what a list or a table marks as missing."""
    array = np.asarray(decoded(value, name))
    if array.dtype == object and array.ndim:  # mixed columns of a table, or a list with None
        items = [np.nan if is_absent(item) else item for item in array.flat]
        if all(isinstance(item, numbers.Number | np.bool_) for item in items):
            array = np.array(items, float).reshape(array.shape)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but has dtype {array.dtype}.")
    return array.astype(np.float32) if array.dtype == np.float16 else array


def is_absent(item: Any) -> bool:
    """Whether a single item is None, NaN, or a table's mark for a missing value."""
    try:
        return item is None or bool(item != item)
    except TypeError:  # pandas.NA has no truth value
        return True


def as_finite(value: Any, name: str, remedy: str = "Remove or replace it.") -> Array:
    """Convert to a floating-point array with no NaN or infinity."""
    array = as_real(value, name)
    if is_traced(array):
        return array
    if not getattr(array, "is_fully_addressable", True):
        with jax.ensure_compile_time_eval():  # no host has all of it
            if not jnp.isfinite(array).all():
                raise ValueError(f"{name} must be finite, but has a NaN or infinity. {remedy}")
    else:
        host = np.asarray(array)
        _refuse(~np.isfinite(host), host, name, "must be finite", remedy)
    return array


def as_positive(value: Any, name: str) -> Array:
    """Convert to a floating-point array that is finite and above zero."""
    array = as_finite(value, name)
    if is_traced(array):
        return nan_unless(array > 0, array)
    host = fetched(array)
    remedy = "If it is being estimated, constrain it or estimate its logarithm."
    _refuse(host <= 0, host, name, "must be positive", remedy)
    return array


def as_scalar(value: Any, name: str) -> Array:
    """As `as_finite`, for a single number."""
    array = as_finite(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, but has shape {array.shape}.")
    return array


def as_positive_scalar(value: Any, name: str) -> Array:
    """As `as_positive`, for a single number."""
    return as_scalar(as_positive(value, name), name)


def require_that(condition: Callable[[Any], Any], scalar: Array, message: str) -> Array:
    """The scalar, if it meets the condition. The message has {} for its value."""
    if is_traced(scalar):
        return nan_unless(condition(scalar), scalar)
    if not condition(float(scalar)):
        raise ValueError(message.format(f"{float(scalar):g}"))
    return scalar


def require_each(
    condition: Callable[..., Any], values: Array, name: str, rule: str, remedy: str, *others: Array
) -> Array:
    """The values, if each meets the condition, which also gets the `others`."""
    if is_traced(values, others):
        return nan_unless(condition(values, *others), values)
    host = np.asarray(values)
    _refuse(~condition(host, *map(np.asarray, others)), host, name, rule, remedy)
    return values


def warn(message: str) -> None:
    """Warn at the user's own line, since Python shows a warning only once for each line."""
    package = os.path.dirname(__file__) + os.sep
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    ours = list(itertools.takewhile(lambda name: name.startswith(package), files))
    warnings.warn(message, stacklevel=len(ours) + 1)


#: While `build` is traced for a fit: the trace, and the checks that wait for its values.
_deferred: contextvars.ContextVar[tuple[Any, list]] = contextvars.ContextVar("deferred")


def when_known(check: Callable[[np.ndarray], None], values: Array) -> None:
    """Check concrete values now, and those that a fit traces once it has estimated them.

    A random start or a draw from a prior is no fault of the model. So while NumPyro runs a model,
    only Python's own numbers are checked, which it cannot have drawn.
    """
    if not is_traced(values):
        in_numpyro = getattr(sys.modules.get("numpyro.primitives"), "_PYRO_STACK", None)
        if not in_numpyro or jax.typeof(values).weak_type:
            check(np.asarray(values))
    elif (waiting := _deferred.get(None)) and waiting[0] == get_opaque_trace_state():
        waiting[1].append((check, values))


@contextlib.contextmanager
def deferred_checks() -> Iterator[list]:
    """Collects what is passed to `when_known` in the present trace, as pairs."""
    token = _deferred.set((get_opaque_trace_state(), checks := list[Any]()))
    try:
        yield checks
    finally:
        _deferred.reset(token)


def require_rows(values: Array, count: int, name: str) -> Array:
    """The values, if they are one number or one for each of so many rows."""
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {values.shape}, but must be a number or have ({count},)."
        )
    return values


def float_type(*parameters: Array) -> np.dtype:
    """The floating-point type that these parameters call for."""
    return np.dtype(jnp.result_type(float, *parameters))


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Convert to a Python integer of at least `minimum`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a fixed integer, but is {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {count}.")
    return count


def as_shape(value: Any, name: str = "shape") -> tuple[int, ...]:
    """Convert an integer or a sequence of them to a tuple of positive integers."""
    return tuple(as_count(n, name) for n in (value if np.ndim(value) else (value,)))


def per_axis(value: Any, axes: int, name: str) -> tuple[Any, ...]:
    """Repeat a single value for every axis, or check that there is one for each."""
    values = tuple(value) if np.ndim(value) else (value,) * axes
    if len(values) != axes:
        raise ValueError(f"{name} needs one value, or one for each of {axes} axes; got {value!r}.")
    return values


def require_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    """Refuse anything but one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def require_key(key: Array | None, purpose: str) -> Array:
    """Refuse a missing random key where the answer is an estimate."""
    if key is None:
        raise ValueError(f"{purpose} is estimated at random. Pass a key: jax.random.key(0).")
    return key


def require_memory(numbers: float, dtype: Any, subject: str, remedy: str) -> None:
    """Refuse, before it is allocated, an array that no device here could hold."""
    needed, limit = float(numbers) * np.dtype(dtype).itemsize, memory_bytes()
    if needed > limit:
        raise MemoryError(
            f"{subject} would take {needed / 1e9:,.0f} GB, of {limit / 1e9:,.0f} in all. {remedy}"
        )


@functools.cache
def memory_bytes() -> float:
    """That of all the devices."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit * jax.device_count()
    return host_memory_bytes()


def host_memory_bytes() -> float:
    """That of all the hosts, which can be less than their accelerators'."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):  # a container's share, unless that is "max"
        limits.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits) * jax.process_count()


def nan_unless(valid: Array | bool, value: Array) -> Array:
    """Spoil `value` and its derivatives where not `valid`; `where` would leave zero gradients."""
    return value * (jnp if in_jax(valid, value) else np).where(valid, 1.0, np.nan)


def _refuse(bad: np.ndarray, values: np.ndarray, name: str, rule: str, remedy: str) -> None:
    if not bad.any():
        return
    index = tuple(int(i) for i in np.argwhere(bad)[0]) if bad.ndim else ()
    place = f"{name}[{', '.join(map(str, index))}]" if index else "it"
    found = "NaN" if np.isnan(values[index]) else f"{values[index]:g}"
    others = f" (and so are {bad.sum() - 1:,} more)" if bad.sum() > 1 else ""
    raise ValueError(f"{name} {rule}, but {place} is {found}{others}. {remedy}")
