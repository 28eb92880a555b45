"""Control over which loops the CPU compiler merges."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def isolated(function: Callable[[], Array]) -> Array:
    """Evaluate `function` in loops of its own.

    On CPU, XLA merges a stencil with the reshapes and concatenations around it, and the merged
    loop no longer vectorises: it can be ten times slower. Up to jax 0.10 an optimisation barrier
    does not prevent that, but a branch that the compiler cannot decide does.
    """
    if jax.default_backend() != "cpu":  # where a branch would wait for the host
        return function()
    result = jax.eval_shape(function)
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, function, lambda: jnp.zeros(result.shape, result.dtype))
