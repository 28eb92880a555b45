"""Symmetric sparse matrices with long rows, as small dense tiles.

Nearby points share most of their neighbours, so a block of their rows is nearly dense on the
union of its columns. One gather then serves the whole block, which is several times faster.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Symmetric
from jaxgmrf.operators.patterns import Pattern, pattern_of
from jaxgmrf.operators.sparse import take

#: Tiles are ranked by their largest entry and cut into this many bands.
_BANDS = 6


@pytree
class Band:
    """Tiles, each with some of the columns of one block of rows. Unused entries are zero."""

    #: (tiles, rows of a block, width).
    values: Array
    #: The column of each place in each tile.
    columns: Array
    #: The block of each tile.
    blocks: Array
    #: False if the values are all zero, so that the band can be skipped.
    needed: Array

    def add_to(self, sums: Array, columns: Array) -> Array:
        def added() -> Array:
            if columns.shape[1] > 2:
                return sums.at[self.blocks].add(matmul(self.values, take(columns, self.columns)))
            # For so few columns, reductions use every core and a matrix product does not.
            each = [jnp.sum(self.values * take(x, self.columns)[:, None], -1) for x in columns.T]
            return sums.at[self.blocks].add(jnp.stack(each, -1))

        return lax.cond(self.needed, added, lambda: sums)


@pytree
class Tiles(Symmetric):
    """Bands in falling order of their entries, which lets a short-range kernel skip the last."""

    bands: tuple[Band, ...]
    #: Where each row of the matrix is among the rows of the blocks.
    places: Array
    entries: Array
    pattern: Pattern = static()

    @classmethod
    def of(cls, matrix: sp.coo_array, order: np.ndarray) -> Tiles:
        """For non-negative entries. `order` lists the rows so that similar ones are adjacent."""
        size, places = len(order), np.argsort(order)
        height = int(np.clip(2 ** np.round(np.log2(matrix.nnz / size / 8)), 4, 32))
        width = 2 * height
        block, row = np.divmod(places[matrix.row], height)
        pairs, pair = np.unique(block * size + matrix.col, return_inverse=True)
        owners, largest = pairs // size, np.zeros(len(pairs))
        np.maximum.at(largest, pair, matrix.data)
        # Each block's columns start at a fresh tile, and go from the largest entries down.
        lengths = np.bincount(owners, minlength=-(-size // height))
        tiles = -(-lengths // width)
        skipped = width * (np.cumsum(tiles) - tiles) - (np.cumsum(lengths) - lengths)
        slots = np.argsort(np.lexsort((-largest, owners))) + skipped[owners]
        columns = np.zeros((tiles.sum(), width), np.int32)
        columns.flat[slots] = pairs % size
        values = np.zeros((tiles.sum(), height, width), matrix.dtype)
        values[slots[pair] // width, row, slots[pair] % width] = matrix.data
        blocks = np.repeat(np.arange(len(tiles), dtype=np.int32), tiles)
        ranked = np.argsort(-values.max(axis=(1, 2)))
        groups = map(np.sort, np.array_split(ranked, min(_BANDS, 1 + values.size // 500_000)))
        bands = tuple(
            Band(*map(constant, (values[group], columns[group], blocks[group], np.array(True))))
            for group in groups
        )
        diagonal = constant(matrix.diagonal())
        return cls(bands, constant(places.astype(np.int32)), diagonal, pattern_of(matrix))

    @property
    def shape(self) -> tuple[int, int]:
        return self.places.shape[0], self.places.shape[0]

    def _apply(self, columns: Array) -> Array:
        height, count = self.bands[0].values.shape[1], columns.shape[1]
        dtype = jnp.result_type(columns, self.bands[0].values)
        sums = jnp.zeros((-(-self.shape[0] // height), height, count), dtype)
        for band in self.bands:
            sums = band.add_to(sums, columns)
        return take(sums.reshape(-1, count), self.places)

    def _diagonal(self) -> Array:
        return self.entries

    def _pattern(self) -> Pattern:
        return self.pattern
