"""Control over which loops the CPU compiler merges."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from jaxgmrf._slabs import current_slabs

#: A few arrays of so many numbers overflow a CPU's cache.
_STREAMED = 500_000


def is_streamed(array: Array) -> bool:
    """Whether one CPU's memory sets the pace, so that to spare a pass repays longer code."""
    return array.size >= _STREAMED and jax.default_backend() == "cpu" and not current_slabs()


def isolated(function: Callable[[], Array]) -> Array:
    """Evaluate `function` in loops of its own.

    On CPU, XLA merges a stencil with the reshapes and concatenations around it, and the merged
    loop no longer vectorises: it can be ten times slower. Up to jax 0.10 an optimisation barrier
    does not prevent that, but a branch that the compiler cannot decide does.
    """
    if jax.default_backend() != "cpu":  # where a branch would wait for the host
        return function()
    if current_slabs():  # a branch would hide the slabs; each device's own work has its branches
        return function()
    # It is traced once and replayed, or each level of nesting would double the time to trace.
    traced, result = jax.make_jaxpr(function, return_shape=True)()
    # A branch would lay a lone column out as a row, which the next reshape then copies.
    shape = result.shape[:1] if result.shape[1:] == (1,) else result.shape
    return lax.cond(
        lax.optimization_barrier(np.True_),
        lambda: jax.core.eval_jaxpr(traced.jaxpr, traced.consts)[0].reshape(shape),
        lambda: lax.full(shape, 0, result.dtype),
    ).reshape(result.shape)
