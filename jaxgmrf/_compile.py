"""`jax.jit`, with the compiler settings that suit this package's programs on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxgmrf._pytree import is_staging, is_traced

Result = TypeVar("Result")

_CPU_OPTIONS = {
    # Hundreds of small loops compile in 60% of the time with these, and run as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    # XLA's own inner products of tall arrays are faster than its library's.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


def cpu_options() -> dict[str, Any]:
    """The settings, for the versions of JAX on which they were measured."""
    suitable = jax.__version__.startswith("0.10.") and jax.default_backend() == "cpu"
    return _CPU_OPTIONS if suitable else {}


def jit(function: Callable[..., Result], **options: Any) -> Callable[..., Result]:
    """Only an outermost program can have settings; inside a user's own, theirs apply."""
    inner = jax.jit(function, **options)

    @functools.cache
    def outermost(*settings: tuple[str, Any]) -> Callable[..., Result]:
        return jax.jit(function, compiler_options=dict(settings), **options)

    @functools.wraps(function)
    def dispatch(*args: Any, **kwargs: Any) -> Any:
        nested = is_traced(args, kwargs) or is_staging()
        return (inner if nested else outermost(*cpu_options().items()))(*args, **kwargs)

    return dispatch


def jit_with(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jit`, with the names of the static arguments."""
    return lambda function: jit(function, static_argnames=static)
