"""Loops that show their progress when they turn out to be long."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax import lax
from tqdm.auto import tqdm

from jaxgmrf._pytree import is_staging

State = TypeVar("State")

_QUIET_SECONDS = 3


def counted(count: int, label: str) -> Iterable[int]:
    """`range(count)`, with a bar that appears on a terminal after a while."""
    return tqdm(range(count), label, delay=_QUIET_SECONDS, leave=False, disable=None)


def repeat(body: Callable[[Any, State], State], start: State, count: int, label: str) -> State:
    """`lax.fori_loop` inside `jit`; outside, a Python loop that shows its progress."""
    if is_staging():
        return lax.fori_loop(0, count, body, start)
    state = start
    for index in counted(count, label):
        state = jax.block_until_ready(body(index, state))
    return state
