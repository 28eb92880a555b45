"""The entries of a symmetric operator, read off its products with a few coloured vectors.

They form a table with a row for each node and a column for each colour. An entry is taken where the
row's colour is at most the column's. Hubs have the last colours, so a hub's own row, in which the
other colours repeat, is never read.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from pyamg.graph import vertex_coloring

from jaxgmrf._derivatives import custom_jvp
from jaxgmrf._pytree import constant, pytree
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import Pattern, StencilPattern
from jaxgmrf.operators.sparse import take
from jaxgmrf.preconditioners.hierarchy import narrow
from jaxgmrf.probing.recovery import separating_colours

#: The coloured vectors that are multiplied at a time.
WIDTH = 8
#: If no product makes more numbers than this, a table is read with no loop to compile.
_AT_ONCE = 2**19


def find_hubs(links: sp.csr_array) -> np.ndarray:
    """Nodes with far more links than most, such as group effects and those of a coarse field."""
    degrees = np.diff(links.indptr)
    return degrees > max(4 * np.median(degrees), 32)


def colours_for(pattern: Pattern, links: sp.csr_array, hubs: np.ndarray) -> np.ndarray:
    """Colours that tell apart the entries of a row, wherever those are read."""
    if isinstance(pattern, StencilPattern):
        axes, count = separating_colours(pattern)
        return np.ravel(sum(np.ix_(*axes))) % count
    colours, links = np.full(len(hubs), -1), sp.csr_array(links, dtype=np.float32)
    for group, readers in ((~hubs, links[~hubs]), (hubs, links)):
        if group.any():
            seen = readers[:, group]
            own = vertex_coloring(narrow(sp.csr_array(seen.T @ seen)), "MIS")
            colours[group] = colours.max() + 1 + own
    return colours


@pytree
class Layout:
    """Which entry each place of the table holds."""

    colours: Array
    #: The entry's column, or -1 where the table is not read.
    partners: Array

    @classmethod
    def of(cls, colours: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Layout:
        """For the entries whose row's colour is at most their column's."""
        partners = np.full((len(colours), -(-(colours.max() + 1) // WIDTH) * WIDTH), -1, np.int32)
        partners[rows, colours[columns]] = columns
        return cls(constant(colours.astype(np.int32)), constant(partners))

    @property
    def batches(self) -> Array:
        """The first colour of each."""
        return jnp.arange(0, self.partners.shape[1], WIDTH)

    def indicators(self, first: Array | int, dtype: np.dtype, width: int = WIDTH) -> Array:
        return isolated(lambda: (self.colours[:, None] == first + jnp.arange(width)).astype(dtype))

    def read(self, operator: Operator) -> Array:
        """The table of a symmetric operator. A change in it counts by its symmetric part."""
        return (_sums if operator._is_symmetric() else _read)(self, operator)

    def diagonal(self, table: Array) -> Array:
        return jnp.take_along_axis(table, self.colours[:, None], 1, mode="promise_in_bounds")[:, 0]

    def counts(self) -> Array:
        """How many entries of the whole matrix each place stands for."""
        own = self.partners == jnp.arange(len(self.colours))[:, None]
        return jnp.where(self.partners < 0, 0, 2 - own).astype(jnp.int8)

    def terms(self, table: Array, x: Array) -> Array:
        """Those whose sum is xᵀQx."""
        return self.counts() * table * x[:, None] * take(x, jnp.maximum(self.partners, 0))

    def row_forms(self, table: Array, design: Operator) -> Array:
        """diag(A Z Aᵀ) for the table of Z, if the pattern covers that of AᵀA."""
        weighted = self.counts() * table

        def of_batch(first: Array) -> Array:
            picked = design._apply(self.indicators(first, table.dtype))
            return jnp.sum(
                picked * design._apply(lax.dynamic_slice_in_dim(weighted, first, WIDTH, 1)), 1
            )

        return lax.map(of_batch, self.batches).sum(axis=0)


def _sums(layout: Layout, operator: Operator) -> Array:
    size, width = layout.partners.shape
    # A part, such as a tall design, can have far more rows than the whole.
    if width * max([size, *map(np.size, jax.tree.leaves(operator))]) <= _AT_ONCE:
        return operator._apply(layout.indicators(0, operator.dtype, width))

    def of_batch(first: Array) -> Array:
        return operator._apply(layout.indicators(first, operator.dtype))

    return lax.map(of_batch, layout.batches).swapaxes(0, 1).reshape(layout.partners.shape)


_read = custom_jvp(_sums)


@_read.defjvp
def _read_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """One triangle is read, but a change in a stored entry need not be made in its mirror too."""
    layout, operator = primals

    def both_ways(matrix: Operator) -> Array:
        return (_sums(layout, matrix) + _sums(layout, matrix.T)) / 2

    return jax.jvp(both_ways, (operator,), tangents[1:])
