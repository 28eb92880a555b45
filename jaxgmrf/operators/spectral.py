"""Matrices that a fast transform diagonalises."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_finite, nan_unless, per_axis, require_choice
from jaxgmrf._pytree import is_traced, pytree, static
from jaxgmrf.operators.arrays import safe_sqrt
from jaxgmrf.operators.base import Operator, Symmetric
from jaxgmrf.operators.patterns import DiagonalPattern
from jaxgmrf.operators.transforms import diagonal_from_eigenvalues, transform


def spectral(eigenvalues: Any, basis: str | Sequence[str] = "fft") -> Operator:
    """The symmetric matrix with given eigenvalues in a Fourier, cosine or sine basis.

    Args:
        eigenvalues: an array shaped like the grid, in the order of the transform's output.
            Along "fft" axes, frequencies k and -k must have the same value.
        basis: "fft" (periodic), "dct" (type II, reflecting) or "dst" (type I, Dirichlet);
            one for all axes, or one for each.

    Returns:
        An (n, n) operator on the grid in C order, for n eigenvalues.

    Raises:
        ValueError: if an eigenvalue is not finite, or those at k and -k differ along "fft" axes.
    """
    eigenvalues = jnp.atleast_1d(as_finite(eigenvalues, "eigenvalues"))
    bases = per_axis(basis, eigenvalues.ndim, "basis")
    for name in bases:
        require_choice(name, "basis", ("fft", "dct", "dst"))
    if axes := tuple(axis for axis, name in enumerate(bases) if name == "fft"):
        mirrored = jnp.roll(jnp.flip(eigenvalues, axes), (1,) * len(axes), axes)
        slack = math.sqrt(np.finfo(eigenvalues.dtype).eps) * jnp.abs(eigenvalues).max()
        even = jnp.abs(mirrored - eigenvalues).max() <= slack
        if not is_traced(even) and not even:
            raise ValueError(
                "These eigenvalues do not give a real symmetric matrix: frequencies k and -k "
                "differ. Order them as numpy.fft.fftfreq does."
            )
        eigenvalues = nan_unless(even, eigenvalues)
    return Spectral(eigenvalues, eigenvalues.shape, bases)


@pytree
class Spectral(Symmetric):
    """`eigenvalues` is shaped like the grid, or is a scalar, which suits every basis."""

    eigenvalues: Array
    grid: tuple[int, ...] = static()
    bases: tuple[str, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), math.prod(self.grid)

    @property
    def is_diagonal(self) -> bool:
        return set(self.bases) == {"identity"}

    def on_grid(self) -> Array:
        """All the eigenvalues, shaped like the grid."""
        return jnp.broadcast_to(self.eigenvalues, self.grid)

    def map(self, function: Callable[[Array], Array]) -> Spectral:
        """A function of the matrix."""
        return dataclasses.replace(self, eigenvalues=function(self.eigenvalues))

    def _apply(self, columns: Array) -> Array:
        coefficients = transform(columns.reshape(*self.grid, -1), self.bases)
        scaled = self.eigenvalues[..., None] * coefficients
        return transform(scaled, self.bases, inverse=True).reshape(columns.shape)

    def _diagonal(self) -> Array:
        return diagonal_from_eigenvalues(self.on_grid(), self.bases).ravel()

    def _pattern(self) -> DiagonalPattern | None:
        return DiagonalPattern(self.shape[0]) if self.is_diagonal else None

    def _spectrum(self) -> Spectral:
        return self

    def _root(self) -> Operator:
        roots = Spectral(safe_sqrt(self.on_grid().ravel()), self.shape[:1], ("identity",))
        return roots if self.is_diagonal else Synthesis(self.grid, self.bases) @ roots


@pytree
class Synthesis(Operator):
    """The orthogonal matrix whose columns are the basis vectors."""

    grid: tuple[int, ...] = static()
    bases: tuple[str, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), math.prod(self.grid)

    def _apply(self, columns: Array) -> Array:
        coefficients = columns.reshape(*self.grid, -1)
        return transform(coefficients, self.bases, inverse=True).reshape(columns.shape)


def direct_inverse_root(operator: Operator) -> Operator | None:
    """An R with R Rᵀ equal to the inverse, from the spectrum or the operator's own knowledge."""
    spectrum = operator._spectrum()
    return operator._inverse_root() if spectrum is None else spectrum.map(jnp.reciprocal)._root()


def combine_spectra(
    operators: Sequence[Operator], combine: Callable[[Array, Array], Array]
) -> Spectral | None:
    """Combine the operators' eigenvalues, if they share a basis."""
    spectra = []
    for operator in operators:
        if (spectrum := operator._spectrum()) is None:
            return None
        spectra.append(spectrum)
    layouts = {(s.grid, s.bases) for s in spectra if s.eigenvalues.ndim}
    if len(layouts) > 1:
        return None
    grid, bases = layouts.pop() if layouts else (spectra[0].grid, spectra[0].bases)
    return Spectral(functools.reduce(combine, (s.eigenvalues for s in spectra)), grid, bases)
