"""Column-wise arithmetic on (n, k) arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._compile import jit_with
from jaxgmrf._host import spread, xp
from jaxgmrf._pytree import is_staging
from jaxgmrf._slabs import current_slabs
from jaxgmrf.operators.fusion import is_streamed

Matvec = Callable[[Array], Array]

#: On a CPU, wider batches gain little per column, and fall out of the cache.
BATCH = 4
#: Long inner products are taken in so many parts at once.
_FOLDS = 8


def dot(left: Array, right: Array) -> Array:
    """The inner product of each pair of columns."""
    if left.shape == right.shape and is_streamed(left):
        # XLA writes all the products out before it sums them, unless they are added by hand.
        rows = len(left) // _FOLDS
        parts = [slice(k * rows, (k + 1) * rows) for k in range(_FOLDS)]
        rest = jnp.sum(left[_FOLDS * rows :] * right[_FOLDS * rows :], axis=0)
        return rest + _total(functools.reduce(jnp.add, (left[x] * right[x] for x in parts)))
    return _total(left * right)


def _total(products: Array) -> Array:
    if products.ndim != 2 or not 1 < products.shape[1] <= 2 * BATCH or len(products) < 10_000:
        return jnp.sum(products, axis=0)
    # Summing several short rows at a time fills the CPU's vectors, and is twice as fast.
    slabs = current_slabs()  # a fold must not span two of them
    rows = len(products) // len(slabs.devices) if slabs else len(products)
    fold, width = math.gcd(len(products), rows, 16), products.shape[1]
    return products.reshape(-1, fold * width).sum(axis=0).reshape(fold, width).sum(axis=0)


def norm(columns: Array) -> Array:
    """The length of each column, safe from overflow and underflow."""
    largest = xp.max(abs(columns), axis=0, initial=0)
    return largest * xp.sqrt(xp.sum(abs(divide(columns, largest)) ** 2, axis=0))


def divide(numerator: Array | float, denominator: Array) -> Array:
    """A quotient that is zero where the denominator is."""
    zero = denominator == 0
    return numerator * xp.where(zero, 0, 1 / xp.where(zero, 1, denominator))


@jit_with("shape", "dtype")
def white_noise(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """`jax.random.normal`, in slabs if the grid is."""
    return jax.random.normal(key, shape, dtype)


def fixed_noise(size: int, count: int, dtype: Any) -> Array:
    """Columns with no relation to any matrix, the same on every call."""
    # An integer hash compiles in a fraction of the time that a PRNG does.
    bits = spread(lax.iota(jnp.uint32, size * count)) + jnp.uint32(1)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(multiplier)
    return ((bits ^ (bits >> 16)).astype(dtype) / 2.0**31 - 1).reshape(size, count)


@functools.lru_cache(maxsize=4)
def host_noise(size: int) -> np.ndarray:
    """Two columns for the host: one like `fixed_noise`, and one of ones."""
    return np.column_stack([np.random.default_rng(0).uniform(-1, 1, size), np.ones(size)])


def pad_columns(array: Array, multiple: int = BATCH) -> Array:
    """Add zeros on the last axis, up to a whole number of batches."""
    missing = -array.shape[-1] % multiple
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, missing)]) if missing else array


def map_batches(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply `function` to a batch of columns at a time; its results have columns last.

    Outside `jit` the loop runs in Python, so that every width shares one compiled batch.
    """
    return scan_batches(lambda _, *batch: (None, function(*batch)), None, *arrays)[1]


def scan_batches(
    function: Callable[..., tuple], carry: Any, *arrays: Array, width: int = BATCH
) -> tuple[Any, Any]:
    """As `map_batches`, for a `function(carry, *batch)` that returns the next carry too."""
    count = arrays[0].shape[-1]
    if count <= width:
        return function(carry, *arrays)
    padded = [pad_columns(array, width) for array in arrays]
    if not is_staging():
        results = []
        for start in range(0, count, width):
            carry, result = function(carry, *_batch_at(padded, start, width))
            results.append(result)
        return carry, _joined(results, count)
    stacks = [jnp.moveaxis(a.reshape(*a.shape[:-1], -1, width), -2, 0) for a in padded]
    stacked: Any
    carry, stacked = lax.scan(lambda carry, batch: function(carry, *batch), carry, stacks)
    return carry, jax.tree.map(
        lambda stack: jnp.moveaxis(stack, 0, -2).reshape(*stack.shape[1:-1], -1)[..., :count],
        stacked,
    )


@jit_with("width")
def _batch_at(arrays: list[Array], start: int, width: int) -> list[Array]:
    return [lax.dynamic_slice_in_dim(array, start, width, -1) for array in arrays]


@jit_with("count")
def _joined(batches: list, count: int) -> Any:
    return jax.tree.map(lambda *x: jnp.concatenate(x, -1)[..., :count], *batches)
