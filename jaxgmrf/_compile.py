"""`jax.jit`, with compiler settings that suit a CPU, and a bound on the programs kept alive."""

import collections
import contextlib
import contextvars
import functools
import gc
import inspect
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxgmrf._host import in_jax, spread
from jaxgmrf._pytree import is_staging, is_traced
from jaxgmrf._slabs import current_slabs

Result = TypeVar("Result")

#: XLA's own inner products of tall arrays are faster than its library's.
_OWN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
#: Hundreds of small loops compile in 60% of the time with these, and run as fast.
_OLD_LOOPS = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
#: By the version of JAX on which they were measured, since XLA refuses a name that it has dropped.
_CPU_OPTIONS: dict[tuple, dict[str, Any]] = {
    (0, 10): _OWN_SUMS | _OLD_LOOPS,
    (0, 11): _OWN_SUMS,
    (0, 12): _OWN_SUMS,
}
_is_unoptimised = contextvars.ContextVar("is_unoptimised", default=False)
#: Shares of the system's limit on memory maps: above the first our oldest programs go, and if the
#: second is exceeded even then, everything that JAX has compiled.
_CROWDED, _FULL = 0.5, 0.8
#: Counting maps takes milliseconds, and compiling makes at most a few thousand in this time.
_SECONDS_BETWEEN_COUNTS = 1.0


def cpu_options() -> dict[str, Any]:
    """The compiler's settings for an outermost program."""
    options = _CPU_OPTIONS.get(jax.__version_info__[:2])
    if options is None or jax.default_backend() != "cpu":
        return {}
    return options | ({"xla_backend_optimization_level": 0} if _is_unoptimised.get() else {})


@contextlib.contextmanager
def unoptimised() -> Iterator[None]:
    """For programs that run once on small arrays, and so spend all their time in compiling."""
    token = _is_unoptimised.set(True)
    try:
        yield
    finally:
        _is_unoptimised.reset(token)


def share_of_maps() -> float:
    """How much of Linux's allowance of memory maps is used. Each compiled loop takes a few."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


class Programs:
    """The most recently used traces and programs. JAX alone keeps thousands, and then crashes."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock, self._counted = threading.RLock(), 0.0

    def get(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """What is kept under the key, or else is made now."""
        with self._lock:
            if (found := self._kept.get(key)) is not None:
                self._kept.move_to_end(key)
                return found
            self._make_room()
        made = make()
        with self._lock:
            return self._kept.setdefault(key, made)

    def _make_room(self) -> None:
        self._keep(self.capacity - 1)
        if time.monotonic() < self._counted + _SECONDS_BETWEEN_COUNTS:
            return
        # The newest are spared: they may be in use, and the maps may not be ours.
        while (share := share_of_maps()) > _CROWDED and len(self._kept) > self.capacity // 2:
            self._keep(max(len(self._kept) * 3 // 4, self.capacity // 2))
            gc.collect()
        if share > _FULL:
            self._keep(0)
            jax.clear_caches()
            gc.collect()
        self._counted = time.monotonic()

    def _keep(self, count: int) -> None:
        while len(self._kept) > count:
            self._kept.popitem(last=False)


#: A model needs a few dozen entries, and each holds a few megabytes.
programs = Programs(capacity=256)


def jit(
    function: Callable[..., Result],
    static_argnames: str | tuple[str, ...] = (),
    static_argnums: tuple[int, ...] = (),
) -> Callable[..., Result]:
    """Only an outermost program can have settings; inside a user's own, theirs apply."""
    names = list(inspect.signature(function).parameters)
    named = (static_argnames,) if isinstance(static_argnames, str) else static_argnames
    static = {i: name for i, name in enumerate(names) if i in static_argnums or name in named}

    def make() -> Callable[..., Callable[..., Result]]:
        # JAX keeps what it compiles as long as the function lives, so each entry has its own.
        @functools.wraps(function)
        def own(*args: Any, **kwargs: Any) -> Result:
            return spread(function(*args, **kwargs))

        options: Any = {"static_argnames": tuple(static.values())}
        return functools.cache(
            lambda *settings: jax.jit(own, compiler_options=dict(settings) or None, **options)
        )

    @functools.wraps(function)
    def dispatch(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        fixed = [args[i] if i < len(args) else kwargs.get(name) for i, name in static.items()]
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        with_settings = programs.get((function, structure, current_slabs(), *fixed, *shapes), make)
        nested = is_traced(leaves) or is_staging()
        args, kwargs = spread((args, kwargs))
        return with_settings(*(() if nested else cpu_options().items()))(*args, **kwargs)

    return dispatch


def portable(function: Callable[..., Result], *static: str) -> Callable[..., Result]:
    """`jit` for a function that is written with `xp`. On host arrays it just runs."""
    compiled = jit(function, static_argnames=static)

    @functools.wraps(function)
    def dispatch(*args: Any) -> Result:
        return (compiled if in_jax(*args) else function)(*args)

    return dispatch


def jit_with(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jit`, with the names of the static arguments."""
    return lambda function: jit(function, static_argnames=static)
