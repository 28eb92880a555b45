"""Probe vectors whose outer products sum, on average, to the identity."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count
from jaxgmrf._compile import jit_with
from jaxgmrf._devices import Devices
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.probing.colouring import spread_colours

DEFAULT_PROBES = 32
WIDEST = 16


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
    devices: Devices = static(default=None)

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

    def columns(self, start: Array | int, width: int, dtype: Any, repeat: Array | int = 0) -> Array:
        """The probes from `start` on; zero past the last. Each `repeat` has signs of its own.

        A pair has the signs that it has within a whole batch, so routes agree on them.
        """
        skip = start % BATCH if width == 2 else 0
        numbers = start, start - skip + repeat * self.count, skip, self.copies
        values = _columns(self.key, self.colours, *numbers, self.size, width, dtype)
        return values if self.basis is None else (self.basis.T @ values).astype(dtype)

    def batches(self, most: int) -> tuple[Array, int]:
        """Where batches of at most so many probes start, and their width."""
        width = min(self.count, most)
        return jnp.arange(0, self.count, width), width

    def batch(self, start: Array, width: int, dtype: Any, repeat: Array | int = 0) -> Array:
        """As `columns`, but the same probes for any width that divides WIDEST."""
        place = start % WIDEST
        block = self.columns(start - place, min(self.count, WIDEST), dtype, repeat)
        block = jnp.pad(block, [(0, 0), (0, -block.shape[1] % width)])
        return jax.lax.dynamic_slice_in_dim(block, place, width, 1)


@jit_with("size", "width", "dtype")
def _columns(
    key: Array | None,
    colours: Array | None,
    start: Array,
    seed: Array,
    skip: Array,
    copies: Array,
    size: int,
    width: int,
    dtype: Any,
) -> Array:
    values = jnp.ones((size, width), dtype)
    if key is not None:
        values = random_signs(jax.random.fold_in(key, seed), size, width, dtype, skip)
    chosen = (0 if colours is None else colours[:, None]) == (start + jnp.arange(width)) // copies
    return jnp.where(chosen, values * jnp.asarray(copies, dtype) ** -0.5, 0)


def as_probe_count(count: Any) -> int:
    """Check a probe budget, and round it down to whole pairs."""
    return as_count(count, "probes", minimum=2) // 2 * 2


def random_signs(key: Array, size: int, width: int, dtype: Any, skip: Any = 0) -> Array:
    """A (size, width) array of ±1, using every random bit after the first `skip`."""
    words = jax.random.bits(key, (size, -(-width // 32), 1), jnp.uint32)
    bits = (words >> jnp.asarray(np.arange(min(width, 32)) + skip, jnp.uint32)) & 1
    return 2 * bits.reshape(size, bits.shape[1] * bits.shape[2])[:, :width].astype(dtype) - 1


def pair_differences(values: Any) -> Any:
    """Differences within pairs, on the last axis. Their squares sum to the total's variance."""
    return values[..., ::2] - values[..., 1::2]
