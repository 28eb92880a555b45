"""Wall-clock time and peak memory."""

import contextlib
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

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


def resident_bytes(field: str = "VmHWM") -> float:
    """This process's peak memory, or with "VmRSS" its present one. Linux only."""
    return 1024.0 * int(re.search(field + r":\s+(\d+)", Path("/proc/self/status").read_text())[1])


class Timing(NamedTuple):
    """Seconds, and the most bytes that a run added to the process."""

    setup: float
    compile: float
    warm: float
    peak: float


def measure(works: dict[str, Callable[[], Any]], repeats: int) -> list[Timing]:
    """Run each once and then all in turn, and print a line for each.

    Set-up is what the first run took beyond compiling and a warm run.
    """
    firsts = []
    for work in works.values():
        with contextlib.suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        before, compiled = resident_bytes("VmRSS"), compile_seconds()
        firsts.append((timed(work)[1], compile_seconds() - compiled, resident_bytes() - before))
    timings = [
        Timing(max(first - compiled - warm, 0), compiled, warm, peak)
        for (first, compiled, peak), warm in zip(
            firsts, medians(list(works.values()), repeats), strict=True
        )
    ]
    for name, (setup, compiled, warm, peak) in zip(works, timings, strict=True):
        print(
            f"  {name:32} set-up {setup:5.2f} s, compile {compiled:5.2f} s, warm {warm:8.4g} s, "
            f"peak {peak / 1e6:5.0f} MB"
        )
    return timings


def in_new_process(*arguments: Any) -> tuple[str, float]:
    """What Python printed with these arguments, and the seconds from its start to its end."""
    command = [sys.executable, *map(str, arguments)]
    return timed(
        lambda: subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.decode()
    )


def verdict(label: str, value: float, target: float, at_most: bool = False) -> None:
    """Print a figure beside its target."""
    met = value <= target if at_most else value >= target
    print(f"{label}: {value:.3g} (target {'≥≤'[at_most]} {target:g}{'' if met else ', MISSED'})")
