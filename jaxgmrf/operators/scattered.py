"""A design of points, for a grid that several devices share."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._devices import Devices, split_along
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.entries import to_scipy
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import DiagonalPattern, Lattice, Pattern, on_lattice
from jaxgmrf.operators.sparse import Bucket, Sparse, padded_rows

#: The corners of a cell in three dimensions.
_LONGEST_ROW = 8


@pytree
class Scattered(Operator):
    """Rows of a few entries each. Its transpose adds into the nodes, and so needs no layout."""

    rows: Bucket
    nodes: int = static()
    #: Covers the pattern of AᵀA.
    cover: Pattern = static()
    #: Those that each hold a slab of the nodes.
    devices: Devices = static()
    transposed: bool = static(default=False)

    @classmethod
    def of(cls, design: Sparse, lattice: Lattice) -> Scattered | None:
        """None unless each row is within a few cells of the lattice."""
        if design.longest_row > _LONGEST_ROW or (cover := design._gram_pattern()) is None:
            return None
        if not isinstance(cover, DiagonalPattern) and not (cover := on_lattice(cover, lattice)):
            return None
        matrix = to_scipy(design, "A")
        indices, values = (part.T for part in padded_rows(matrix))
        entries = constant(values)
        if jax.typeof(design.rows.buckets[0].values).weak_type and (matrix.data == 1).all():
            with jax.ensure_compile_time_eval():  # indicators take the dtype of what they meet
                entries = jnp.where(values != 0, 1.0, 0.0)
        return cls(
            Bucket(constant(indices), entries, True), matrix.shape[1], cover, lattice.devices
        )

    @property
    def shape(self) -> tuple[int, int]:
        count = self.rows.indices.shape[1]
        return (self.nodes, count) if self.transposed else (count, self.nodes)

    def _apply(self, columns: Array) -> Array:
        if not self.transposed:
            return isolated(lambda: self.rows.apply(columns))
        shares = self.rows.values[:, :, None] * columns
        total = split_along(jnp.zeros((self.nodes, columns.shape[1]), shares.dtype), self.devices)
        total = total.at[self.rows.indices].add(
            shares, mode="promise_in_bounds", wrap_negative_indices=False
        )
        return split_along(total, self.devices)

    def _transpose(self) -> Operator:
        return dataclasses.replace(self, transposed=not self.transposed)

    def _gram_pattern(self) -> Pattern | None:
        return None if self.transposed else self.cover
