"""Chebyshev's recurrence for a matrix X with its spectrum in (-1, 1).

Each product gives two moments vᵀT_k(X)v, and a step needs no normalising, so it is one pass and
two sums. The same steps can add up a polynomial in X, applied to v.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

#: Three steps bring the vectors back to their own buffers, so that the loop copies none.
UNROLL = 3
MAX_ROUNDS = 340
#: The most moments that a run gives, and so the length of every series.
TERMS = 2 * UNROLL * MAX_ROUNDS + 1
#: So many terms are added in the vectors' own precision, before the sum goes on in the widest.
_FOLD = 16
#: Terms that are this near to each other stay in the cache.
_LANES = 256


class Product(NamedTuple):
    """`times(x, scratch)` gives a matrix times x, and the scratch for the next product."""

    times: Callable[[Array, Any], tuple[Array, Any]]
    scratch: Any = None


def recur(
    product: Product,
    radius: Array,
    probe: Array,
    rounds: Array,
    even: bool,
    series: Array | None = None,
    series_rounds: Array | int = 0,
) -> tuple[Array, Array | None]:
    """For X = matrix / radius: the moments that `rounds` × UNROLL steps give, and then zeros.

    With `even` the odd moments are left at zero. With a `series`, the second result is the sum of
    series[k] T_k(X) v, for k from 1 to `series_rounds` × UNROLL.
    """
    zero = jnp.zeros((), float)

    def sums(previous: Array, current: Array) -> Array:
        return jnp.stack([zero if even else _dot(previous, current), _dot(current, current)])

    def advance(index: Array, state: tuple) -> tuple:
        (previous, current, scratch, found, image), pairs, vectors = state, [], []
        for turn in range(UNROLL):
            gain = (jnp.where(index == 0, 1, 2) if turn == 0 else 2) / radius
            moved, scratch = product.times(current, scratch)
            previous, current = current, gain.astype(probe.dtype) * moved - previous
            vectors.append(current)
            if series is None:
                pairs.append(sums(previous, current))
            else:
                skip = lambda *_: jnp.zeros(2)  # noqa: E731
                pairs.append(lax.cond(index < rounds, sums, skip, previous, current))
        if series is not None:
            weights = jnp.where(
                index < series_rounds, lax.dynamic_index_in_dim(by_round, index, keepdims=False), 0
            )
            image += sum(weight * vector for weight, vector in zip(weights, vectors, strict=True))
        found = lax.dynamic_update_index_in_dim(
            found, jnp.stack(pairs), index, 0, allow_negative_indices=False
        )
        return previous, current, scratch, found, image

    blank, image = jnp.zeros_like(probe), None
    if series is not None:
        by_round, image = series[1:].reshape(-1, UNROLL).astype(probe.dtype), blank
    start = blank, probe, product.scratch, jnp.zeros((MAX_ROUNDS, UNROLL, 2)), image
    *_, found, image = lax.fori_loop(0, jnp.maximum(rounds, series_rounds), advance, start)
    products, first = found.reshape(-1, 2), _dot(probe, probe)
    moments = jnp.append(first, 2 * products - jnp.stack([products[0, 0], first]))
    return jnp.where(jnp.arange(TERMS) <= 2 * UNROLL * rounds, moments, 0), image


def _dot(left: Array, right: Array) -> Array:
    products = jnp.pad(left * right, (0, -len(left) % (_FOLD * _LANES)))
    return products.reshape(-1, _FOLD, _LANES).sum(axis=1).astype(float).sum()
