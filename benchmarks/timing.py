"""Wall-clock timing."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax

_compilations: list[float] = []


def _note_compilation(event: str, seconds: float, **_: Any) -> None:
    if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
        _compilations.append(seconds)


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def compile_seconds() -> float:
    """The time that this process has spent lowering and compiling so far. Tracing is not in it."""
    return sum(_compilations)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `work`, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def medians(works: list[Callable[[], Any]], repeats: int) -> list[float]:
    """Median seconds for each piece of work, run in turn so that all meet the same noise."""
    rounds = [[timed(work)[1] for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]
