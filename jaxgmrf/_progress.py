"""Loops that show their progress when they turn out to be long."""

import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax import lax
from tqdm.auto import tqdm

from jaxgmrf._pytree import is_staging

State = TypeVar("State")

_QUIET_SECONDS = 3


def progress_bar(label: str, wanted: bool = True, **options: Any) -> tqdm:
    """A bar for a terminal or a notebook. Anywhere else, as in a log file, it shows nothing."""
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(desc=label, disable=not (wanted and is_watched), **options)


def counted(count: int, label: str) -> Iterable[int]:
    """`range(count)`, with a bar that appears after a while."""
    return progress_bar(label, iterable=range(count), delay=_QUIET_SECONDS, leave=False)


def repeat(body: Callable[[Any, State], State], start: State, count: int, label: str) -> State:
    """`lax.fori_loop` inside `jit`; outside, a Python loop that shows its progress."""
    if is_staging():
        return lax.fori_loop(0, count, body, start)
    state = start
    for index in counted(count, label):
        state = jax.block_until_ready(body(index, state))
    return state
