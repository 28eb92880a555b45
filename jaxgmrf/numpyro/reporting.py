"""Telling the user about failed solves, from outside the numerical step.

NumPyro gives a kernel no hook after a run, and shows its post-processing only the draw. So the
draw carries the news, and the step itself stays free of host callbacks.
"""

import warnings
from typing import Any

import jax
from jax import Array, lax

from jaxgmrf._status import describe


@jax.tree_util.register_pytree_node_class
class Draw(dict):
    """Unconstrained parameters, with a status to report, if any, and the failures so far."""

    def __init__(self, params: Any, news: Any, failures: Any) -> None:
        super().__init__(params)
        self.news, self.failures = news, failures

    def tree_flatten(self) -> tuple[tuple, None]:
        return (dict(self), self.news, self.failures), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> "Draw":
        return cls(*children)


def report_failures(draw: Draw) -> None:
    """Warn if the draw has news."""
    lax.cond(draw.news != 0, _call_host, _stay_quiet, draw.news, draw.failures)


def _call_host(status: Array, failures: Array) -> None:
    jax.debug.callback(_warn, status, failures)


def _stay_quiet(status: Array, failures: Array) -> None:
    pass


def _warn(status: Array, failures: Array) -> None:
    if not status:  # under `vmap` both branches run
        return
    where = "At the initial parameters, so that the chain cannot move,"
    if failures:
        where = f"In {failures} iterations so far, which may cut off part of the posterior,"
    warnings.warn(
        f"DeterminantFree: {where} a solve {describe(status)}. The extra field 'solver_failed' "
        "marks every such iteration.",
        RuntimeWarning,
        stacklevel=1,
    )
