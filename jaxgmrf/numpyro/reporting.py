"""Telling the user about failed solves and unsettled chains, from outside the numerical step.

NumPyro gives a kernel no hook after a run, and shows its post-processing only the draw. So the
draw carries the news, and post-processing calls the host. But JAX's persistent cache stores no
program with such a call. While that is on, a draw warns as it leaves the compiled program instead.
"""

import functools
import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._precision import marked_state, restore_state
from jaxgmrf._pytree import is_traced
from jaxgmrf._status import describe
from jaxgmrf.numpyro.settling import Sign

#: News is one number, so that a draw keeps its layout: a status, plus this many times a sign.
_STATUSES = 256
_SIGNS = {
    Sign.FALLING: "it was still far from the bulk of the posterior",
    Sign.DRIFTING: "it is still drifting in one direction",
    Sign.STUCK: "it hardly ever accepts a move",
    Sign.CREEPING: "its steps in some direction are far too short to cross the posterior",
}


@jax.tree_util.register_pytree_node_class
class Draw(dict):
    """Unconstrained parameters, with this step's news, and the failures and the news so far."""

    __getstate__, __setstate__ = marked_state, restore_state
    #: The last `standing` that was seen outside a program, so that each is told once.
    _told: ClassVar[list[int]] = []

    def __init__(self, params: Any, news: Any, failures: Any, standing: Any) -> None:
        super().__init__(params)
        self.news, self.failures, self.standing = news, failures, standing
        if is_cached() and all(map(_is_count, (standing, failures))):
            told, Draw._told = Draw._told, np.ravel(standing).tolist()
            for item, count in zip(Draw._told, np.ravel(failures), strict=True):
                if item not in told:
                    _warn(item, count)

    @functools.cached_property
    def standing(self) -> Any:
        """For a draw that was stored without it."""
        return self.news

    def moved(self, params: Any, news: Array, failures: Array) -> "Draw":
        """The next one."""
        status, sign = (
            jnp.maximum(*pair) for pair in zip(*map(_parts, (news, self.standing)), strict=True)
        )
        return Draw(params, news, failures, as_news(status, sign))

    def tree_flatten(self) -> tuple[tuple, None]:
        return (dict(self), self.news, self.failures, self.standing), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> "Draw":
        return cls(*children)


def is_cached() -> bool:
    """Whether JAX's persistent cache is on."""
    return bool(jax.config.values["jax_compilation_cache_dir"])


def _is_count(leaf: Any) -> bool:
    return isinstance(leaf, Array) and not is_traced(leaf) and leaf.dtype == np.int32


def _parts(news: Any) -> tuple[Any, Any]:
    return news % _STATUSES, news // _STATUSES


def as_news(status: Array, sign: Array) -> Array:
    """A solve's status and a `Sign`, of which either may be zero, for a draw to carry."""
    return status + _STATUSES * sign


def report(draw: Draw) -> None:
    """Warn if the draw has news."""
    if is_traced(draw.news):
        lax.cond(draw.news != 0, _call_host, _stay_quiet, draw.news, draw.failures)
    else:
        _warn(draw.news, draw.failures)


def _call_host(news: Array, failures: Array) -> None:
    jax.debug.callback(_warn, news, failures)


def _stay_quiet(news: Array, failures: Array) -> None:
    pass


def _warn(news: Any, failures: Any) -> None:
    status, sign = _parts(int(news))  # both may be zero: `vmap` runs both branches
    if status:
        where = "At the initial parameters, so that the chain cannot move,"
        if failures:
            where = f"In {failures} iterations so far, which may cut off part of the posterior,"
        warnings.warn(
            f"DeterminantFree: {where} a solve {describe(status)}. The extra field "
            "'solver_failed' marks every such iteration.",
            RuntimeWarning,
            stacklevel=1,
        )
    if sign:
        warnings.warn(
            f"DeterminantFree: The chain has not settled: after warm-up {_SIGNS[Sign(sign)]}. "
            "Do not rely on its samples. Raise num_warmup, check that the priors suit the units "
            "of the data, or start at the estimates of `fit`, with "
            "init_strategy=init_to_value(values=...).",
            RuntimeWarning,
            stacklevel=1,
        )
