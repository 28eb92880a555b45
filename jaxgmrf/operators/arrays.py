"""Arithmetic on arrays, with the precision and the derivatives that the package needs."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgmrf._host import in_jax, stop_gradient, xp


def matmul(left: Any, right: Any) -> Array:
    """A product at full precision, which accelerators do not use by default."""
    return jnp.matmul(left, right, precision="highest") if in_jax(left, right) else left @ right


def at_least(values: Array, floor: Array | float) -> Array:
    """Values raised to a floor that has no derivative.

    The derivatives of `maximum` and `max` look for equal values. Where XLA works one out twice and
    rounds differently, they are zero or NaN.
    """
    floor = stop_gradient(floor)
    return xp.where(values < floor, floor, values)


def safe_sqrt(values: Array) -> Array:
    """A square root whose derivative stays finite at entries that are always zero."""
    zero = values == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, values)))


def negated_last(values: Any, count: int) -> Any:
    """A vector with the signs of its last entries changed."""
    return xp.concatenate([values[:-count], -values[-count:]]) if count else values
