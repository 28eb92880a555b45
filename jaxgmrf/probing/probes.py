"""Probe vectors whose outer products sum, on average, to the identity."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count
from jaxgmrf._pytree import pytree, static
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.sparse import constant
from jaxgmrf.probing.colouring import spread_colours

DEFAULT_PROBES = 32


@pytree
class Probes:
    """Runs of independent, identically distributed probes, whose differences give the error.

    With colours, a run has random signs on one colour and zeros elsewhere. Without, every entry
    has a random sign (Hutchinson's probes). Without a key, every sign is plus.
    """

    key: Array | None
    colours: Array | None
    count: int = static()
    size: int = static()
    #: The length of a run.
    copies: int = static()
    #: An orthogonal matrix, in whose rows the probes are laid out.
    basis: Operator | None = None

    @classmethod
    def of(cls, key: Array, pattern: Pattern | None, size: int, count: int) -> "Probes":
        """Pairs, on as many colours as that allows."""
        if pattern is None:
            return cls(key, None, count, size, count)
        return cls(key, constant(spread_colours(pattern, count // 2)), count, size, 2)

    @property
    def name(self) -> str:
        random = "hutchinson" if self.colours is None else "coloured"
        return f"{'deterministic' if self.key is None else random} probes"

    @functools.partial(jax.jit, static_argnums=(2, 3))
    def columns(self, start: Array | int, width: int, dtype: Any, repeat: Array | int = 0) -> Array:
        """The probes from `start` on; zero past the last. Each `repeat` has signs of its own."""
        index, values = start + jnp.arange(width), jnp.ones((self.size, width), dtype)
        if self.key is not None:
            key = jax.random.fold_in(self.key, start + repeat * self.count)
            values = random_signs(key, self.size, width, dtype)
        chosen = (0 if self.colours is None else self.colours[:, None]) == index // self.copies
        values = jnp.where(chosen, values * self.copies**-0.5, 0)
        return values if self.basis is None else self.basis.T._apply(values).astype(dtype)

    def batches(self, most: int) -> tuple[Array, int]:
        """Where batches of at most so many probes start, and their width."""
        width = min(self.count, most)
        return jnp.arange(0, self.count, width), width


def as_probe_count(count: Any) -> int:
    """Check a probe budget, and round it down to whole pairs."""
    return as_count(count, "probes", minimum=2) // 2 * 2


def random_signs(key: Array, size: int, width: int, dtype: Any) -> Array:
    """A (size, width) array of ±1, using every random bit."""
    words = jax.random.bits(key, (size, -(-width // 32), 1), jnp.uint32)
    bits = (words >> np.arange(min(width, 32), dtype=np.uint32)) & 1
    return 2 * bits.reshape(size, bits.shape[1] * bits.shape[2])[:, :width].astype(dtype) - 1


def pair_differences(values: Any) -> Any:
    """Differences within pairs, on the last axis. Their squares sum to the total's variance."""
    return values[..., ::2] - values[..., 1::2]
