"""Wall-clock timing."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `work`, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def medians(works: list[Callable[[], Any]], repeats: int) -> list[float]:
    """Median seconds for each piece of work, run in turn so that all meet the same noise."""
    rounds = [[timed(work)[1] for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]
