"""Random-sign probe vectors whose outer products sum, on average, to the identity."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count
from jaxgmrf._pytree import pytree, static
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.sparse import constant
from jaxgmrf.probing.colouring import spread_colours

DEFAULT_PROBES = 32


@pytree
class Probes:
    """Probes in independent, identically distributed pairs, whose differences give the error.

    With colours, a pair has random signs on one colour and zeros elsewhere. Without, every
    entry has a random sign (Hutchinson's probes).
    """

    key: Array
    colours: Array | None
    count: int = static()
    size: int = static()

    @classmethod
    def of(cls, key: Array, pattern: Pattern | None, size: int, count: int) -> "Probes":
        colours = None if pattern is None else constant(spread_colours(pattern, count // 2))
        return cls(key, colours, count, size)

    def columns(self, start: Array | int, width: int, dtype: Any) -> Array:
        """The probes from `start`, which is even. Those past the last are zero."""
        index = start + jnp.arange(width)
        signs = random_signs(jax.random.fold_in(self.key, start), self.size, width, dtype)
        if self.colours is None:
            return signs * jnp.where(index < self.count, self.count**-0.5, 0).astype(dtype)
        return jnp.where(self.colours[:, None] == index // 2, signs * 0.5**0.5, 0)


def as_probe_count(count: Any) -> int:
    """Check a probe budget, and round it down to whole pairs."""
    return as_count(count, "probes", minimum=2) // 2 * 2


def random_signs(key: Array, size: int, width: int, dtype: Any) -> Array:
    """A (size, width) array of ±1, using every random bit."""
    words = jax.random.bits(key, (size, -(-width // 32), 1), jnp.uint32)
    bits = (words >> np.arange(min(width, 32), dtype=np.uint32)) & 1
    return 2 * bits.reshape(size, -1)[:, :width].astype(dtype) - 1


def pair_differences(values: Any) -> Any:
    """Differences within pairs, on the last axis. Their squares sum to the total's variance."""
    return values[..., ::2] - values[..., 1::2]
