"""A stored matrix that is scaled to I + B, with B laid out for products with one vector."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._pytree import pytree, static
from jaxgmrf.krylov.columns import Matvec
from jaxgmrf.krylov.moments import Product
from jaxgmrf.operators.algebra import scale_of, terms_of, unscaled
from jaxgmrf.operators.base import Operator, Symmetric
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import is_stored
from jaxgmrf.operators.patterns import Offset, Pattern, StencilPattern
from jaxgmrf.operators.sparse import take
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.probing.recovery import assemble_stencil

#: A mean stencil is taken over so many nodes.
_SAMPLE = 2048

#: An array for each band.
Slopes = tuple[Array, ...]


@pytree
class Links(Symmetric):
    """I + B, for a symmetric B with a zero diagonal, by the bands above that diagonal."""

    #: Each is shorter than the diagonal by its step.
    bands: tuple[Array, ...]
    steps: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.bands[0]) + self.steps[0],) * 2

    def map(self, function: Callable[[Array], Array]) -> Links:
        return Links(tuple(map(function, self.bands)), self.steps)

    def product(self) -> Product:
        """Products with B, in one pass that reads each band for its mirror image too."""
        halo, size = max(self.steps), self.shape[0]
        padded = list(map(jnp.pad, self.bands, self.steps))

        def times(x: Array, wide: Array) -> tuple[Array, Array]:
            # Copying into one padded buffer is twice as fast as padding, with JAX's own settings.
            wide = lax.optimization_barrier(lax.dynamic_update_slice(wide, x, (halo,)))
            terms = (
                band[s:] * wide[halo + s :][:size] + band[:size] * wide[halo - s :][:size]
                for band, s in zip(padded, self.steps, strict=True)
            )
            return functools.reduce(jnp.add, terms), wide

        return Product(times, jnp.zeros(size + 2 * halo, self.bands[0].dtype))

    def added(self, slopes: Slopes, left: Array, right: Array) -> Slopes:
        """The `slopes`, plus the gradient of leftᵀ B right in the bands."""
        pairs = zip(slopes, self.steps, strict=True)
        return tuple(slope + left[:-s] * right[s:] + left[s:] * right[:-s] for slope, s in pairs)

    def no_slopes(self) -> Slopes:
        return tuple(map(jnp.zeros_like, self.bands))

    def matvec(self) -> Matvec:
        """Products with I + B, with derivatives. The bands are laid out once, for use in a loop."""
        halo, size = max(self.steps), self.shape[0]
        pairs = list(zip(self.bands, self.steps, strict=True))
        rows = [(jnp.pad(band, (0, s)), halo + s) for band, s in pairs]
        rows += [(jnp.pad(band, (s, 0)), halo - s) for band, s in pairs]

        def times(x: Array) -> Array:
            wide = jnp.pad(x, halo)
            return functools.reduce(jnp.add, (row * wide[at:][:size] for row, at in rows), x)

        return lambda columns: jnp.stack(list(map(times, columns.T)), axis=1)

    def _apply(self, columns: Array) -> Array:
        return self.matvec()(columns)


def has_links(operator: Operator) -> bool:
    """Whether `links_of` can read the matrix."""
    pattern = operator._pattern() if is_stored(operator) else None
    if not isinstance(pattern, StencilPattern) or not any(pattern.reach):
        return False
    return not any(pattern.lattice.periodic) and not pattern.lattice.devices


def is_bipartite(pattern: Pattern | None) -> bool:
    """Whether it is a stencil whose links all join a chessboard's two colours."""
    if not isinstance(pattern, StencilPattern):
        return False
    return all(sum(offset) % 2 for offset in pattern.offsets if any(offset))


def links_of(operator: Operator) -> tuple[Links, Array]:
    """The matrix scaled to a unit diagonal, and its own diagonal. Both have derivatives."""
    pattern, diagonal = operator._pattern(), operator._diagonal()
    assert isinstance(pattern, StencilPattern) and diagonal is not None
    scaling = lax.rsqrt(diagonal)
    bands: dict[int, Array] = {}
    for offset, entries in _stencil_rows(operator, pattern):
        if step := int(np.dot(offset, pattern.lattice.strides)):
            half = (entries[:-step] if step > 0 else entries[-step:]) / 2
            bands[abs(step)] = bands[abs(step)] + half if abs(step) in bands else half
    scaled = (band * scaling[:-s] * scaling[s:] for s, band in bands.items())
    return Links(tuple(scaled), tuple(bands)), diagonal


def _stencil_rows(operator: Operator, pattern: StencilPattern) -> Iterator[tuple[Offset, Array]]:
    """Each term's coefficient at each offset, for every node."""
    lattice = pattern.lattice
    for term in terms_of(operator):
        if isinstance(bare := unscaled(term), Diagonal):
            continue
        if not isinstance(bare, Stencil) or bare.pattern.lattice != lattice:
            bare = assemble_stencil(bare._apply, pattern, operator.dtype)
        for offset, row in zip(bare.pattern.offsets, bare.coefficients, strict=True):
            row = row if row.ndim else jnp.where(lattice.has_neighbour(offset).ravel(), row, 0)
            yield offset, scale_of(term) * row


def mean_stencil(operator: Operator) -> Stencil:
    """The coefficients, averaged over some inner nodes, and divided by the central one."""
    pattern, diagonal = operator._pattern(), operator._diagonal()
    assert isinstance(pattern, StencilPattern) and diagonal is not None
    shape, random = np.array(pattern.lattice.shape), np.random.default_rng(0)
    margin = np.minimum(pattern.reach, (shape - 1) // 2)
    places = random.integers(margin, shape - margin, (_SAMPLE, len(shape)))
    nodes = jnp.asarray(places @ pattern.lattice.strides)
    rows = {pattern.centre: take(diagonal, nodes)}
    for offset, entries in _stencil_rows(operator, pattern):
        if any(offset):
            rows[offset] = rows.get(offset, 0) + take(entries, nodes)
    means = jnp.stack(list(rows.values())).sum(axis=1)
    return Stencil(means / means[0], StencilPattern(pattern.lattice, tuple(rows)))
