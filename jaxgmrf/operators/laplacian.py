"""The shifted Laplacian of a lattice: a stencil that also knows its spectrum."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._host import spread
from jaxgmrf._pytree import pytree, static
from jaxgmrf.operators.base import Symmetric
from jaxgmrf.operators.patterns import Lattice, Offset, StencilPattern
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.stencil import apply_stencil, shifted_sum

BASIS_OF_BOUNDARY = {"reflecting": "dct", "periodic": "fft", "dirichlet": "dst"}


@pytree
class ShiftedLaplacian(Symmetric):
    """shift * I plus, for each axis, minus the second difference over its spacing squared.

    Those differences are multiplied by any `weights`, one for each axis.
    """

    shift: Array
    lattice: Lattice = static()
    boundary: tuple[str, ...] = static()
    weights: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.lattice.size, self.lattice.size

    def _couplings(self) -> list[Array | float]:
        return [
            spacing**-2 * (1.0 if self.weights is None else self.weights[axis])
            for axis, spacing in enumerate(self.lattice.spacing)
        ]

    def _offsets(self) -> list[Offset]:
        """The centre, then back and forth along each axis."""
        axes = range(len(self.boundary))
        steps = (tuple(step * (other == a) for other in axes) for a in axes for step in (-1, 1))
        return [(0,) * len(axes), *steps]

    def _add_along_axes(self, vectors: list[np.ndarray]) -> Array:
        total = self.shift
        for vector, coupling in zip(np.ix_(*vectors), self._couplings(), strict=True):
            total = total + jnp.asarray(vector, self.dtype) * coupling
        return total

    def degrees(self) -> list[np.ndarray]:
        """For each axis, the diagonal of minus its second difference."""
        found = [np.full(length, 2.0) for length in self.lattice.shape]
        for degree, boundary in zip(found, self.boundary, strict=True):
            if boundary == "reflecting":
                np.subtract.at(degree, [0, -1], 1)
        return found

    def _weights(self) -> list[Array | float]:
        neighbours = [-coupling for coupling in self._couplings() for _ in (-1, 1)]
        return [self._add_along_axes(self.degrees()), *neighbours]

    def _apply(self, columns: Array) -> Array:
        return apply_stencil(self._weights, self._offsets(), self.lattice, columns)

    def on_lattice(self, values: Array) -> Array:
        """The product with one vector in the lattice's shape, free to merge with its consumer."""
        return shifted_sum(self._weights(), self._offsets(), self.lattice.periodic, values)

    def times(self, number: Array) -> ShiftedLaplacian:
        weights = jnp.ones(len(self.boundary), self.dtype) if self.weights is None else self.weights
        return dataclasses.replace(self, shift=number * self.shift, weights=number * weights)

    def largest_eigenvalue(self) -> Array:
        """In magnitude; exact unless the shift is negative."""
        parts = zip(self.lattice.shape, self.boundary, self._couplings(), strict=True)
        return abs(self.shift) + sum(float(_eigenvalues(n, b).max()) * x for n, b, x in parts)

    def _pattern(self) -> StencilPattern:
        return StencilPattern.of(self.lattice, self._offsets())

    def _spectrum(self) -> Spectral:
        parts = list(map(_eigenvalues, self.lattice.shape, self.boundary))
        bases = tuple(BASIS_OF_BOUNDARY[boundary] for boundary in self.boundary)
        return Spectral(spread(self._add_along_axes(parts)), self.lattice.shape, bases)


def _eigenvalues(length: int, boundary: str) -> np.ndarray:
    index = np.arange(length)
    half_turns = {
        "reflecting": index / length,
        "periodic": 2 * index / length,
        "dirichlet": (index + 1) / (length + 1),
    }[boundary]
    return 4 * np.sin(0.5 * np.pi * half_turns) ** 2
