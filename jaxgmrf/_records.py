"""What the verbs return: a value, and how far it can be trusted."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._pytree import is_traced, pytree, static
from jaxgmrf._status import describe


@pytree
class Result:
    """A value with its diagnostics. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        value: the answer.
        status: zero on success; otherwise a code that `message` explains.
        iterations: the most iterations that any column took; zero for a direct method.
        method: the name of the method used.
    """

    value: Array
    status: Array
    iterations: Array
    method: str = static()

    @property
    def converged(self) -> Array:
        """Whether the value met its tolerance."""
        return self.status == 0

    @property
    def message(self) -> str:
        """The cause of a failure and its remedy. Read it outside `jit`."""
        return describe(self.status)

    def __repr__(self) -> str:
        shown = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if isinstance(self.status, Array) and not is_traced(self.status):
            shown["status"] = self.message
        with np.printoptions(threshold=6, edgeitems=2):
            items = ", ".join(f"{name}={value}" for name, value in shown.items())
        return f"{type(self).__name__}({items})"


@pytree
class Solution(Result):
    """The result of a solve. `residual` is the true ‖b - Qx‖ / ‖b‖ of each system."""

    residual: Array


@pytree
class Sample(Result):
    """Draws. `error` is the largest in the norm of Q, that is in standard deviations.

    It is a bound on the Lanczos route, zero on a direct one, and otherwise the tolerance.
    """

    error: Array


@pytree
class Estimate(Result):
    """A random estimate. `stderr` is its standard error, and zero if it is exact."""

    stderr: Array


@pytree
class LogDeterminant(Estimate):
    """A log-determinant.

    Attributes:
        truncation: a bound on the bias from stopping the iteration, and from any use of float32
            in it. `stderr` leaves that out.
        probes: the most probes that any factor took.
    """

    truncation: Array
    probes: Array


def exact_logdet(value: Array, status: Array, method: str, iterations: Any = 0) -> LogDeterminant:
    """A log-determinant that took no probes."""
    zero = jnp.zeros_like(value)
    return LogDeterminant(value, status, jnp.int32(iterations), method, zero, zero, jnp.int32(0))
