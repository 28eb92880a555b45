"""Preconditioners with a known factor, which serve draws and determinants as well as solves."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._checks import as_count, as_scalar, nan_unless, require_choice
from jaxgmrf._compile import jit, jit_with
from jaxgmrf._pytree import assign, is_traced, pytree
from jaxgmrf.operators.algebra import Product, add, terms_of
from jaxgmrf.operators.arrays import at_least
from jaxgmrf.operators.base import Operator, require_square
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import Determinant
from jaxgmrf.operators.spectral import Synthesis
from jaxgmrf.operators.structured import plain
from jaxgmrf.operators.subspace import Completed
from jaxgmrf.operators.triangular import Sweep, TriangularInverse
from jaxgmrf.preconditioners.choice import NEEDS, spectral_part
from jaxgmrf.preconditioners.incomplete import incomplete_factor, inverse_factor, unit_scaled
from jaxgmrf.probing.recovery import find_diagonal


@pytree
class Preconditioner(Operator):
    """The approximate inverse M⁻¹ = G Gᵀ, for `solve`, `draw` and `logdet`.

    Any invertible G gives right answers, and a good one gives them sooner. So one that was made at
    typical parameters serves for others too.

    Args:
        root: G, as a square operator or matrix. If M = FFᵀ, then G = F⁻ᵀ.
        logdet: log det M, which is -2 log |det G|. Only `logdet` needs it.

    Raises:
        ValueError: if `root` is not square.
    """

    root: Operator
    logdet: Array | None

    def __init__(self, root: Any, logdet: Any = None) -> None:
        root = as_operator(root)
        require_square(root, "root")
        assign(self, root=root, logdet=None if logdet is None else as_scalar(logdet, "logdet"))

    @classmethod
    def spectral(cls, M: Any) -> Preconditioner:
        """From a circulant or other spectral M, such as `Q + alpha * jg.identity(n)`.

        Returns:
            The `Preconditioner` that is exactly M⁻¹, with its `logdet`.

        Raises:
            ValueError: if M has no known spectrum, or is not positive definite.
        """
        spectrum = as_operator(M)._spectrum()
        if spectrum is None:
            raise ValueError(
                "M has no known spectrum. Make it from jg.spectral, a Matérn field on a grid, "
                "multiples of jg.identity, or jg.diagonal alone."
            )
        values = spectrum.on_grid().ravel()
        if not is_traced(values) and values.min() <= 0:
            raise ValueError("M is not positive definite. Add a multiple of jg.identity to it.")
        scales = Diagonal(nan_unless(values.min() > 0, values**-0.5), len(values))
        root = scales if spectrum.is_diagonal else Synthesis(spectrum.grid, spectrum.bases) @ scales
        return cls(root, jnp.log(values).sum())

    @classmethod
    def incomplete_cholesky(cls, matrix: Any, drop: float = 1e-3) -> Preconditioner:
        """From a fixed sparse matrix, dropping the factor's entries below a relative `drop`.

        If dropping makes it unstable, the diagonal is raised. Its solves are sequential.

        Returns:
            A `Preconditioner` with its `logdet`.

        Raises:
            ValueError: if the matrix is not symmetric or is found not to be positive definite, or
                `drop` is outside [0, 1).
            TypeError: unless `matrix` is a fixed array or SciPy matrix.
        """
        if not 0 <= drop < 1:
            raise ValueError(f"drop must be at least 0 and below 1, but is {drop}.")
        scaled, roots, dtype = unit_scaled(matrix)
        lower = sp.csr_array(sp.diags_array(roots) @ incomplete_factor(scaled, drop))
        upper = sp.csr_array(lower.T)
        sweeps = Sweep.of(upper, False, dtype), Sweep.of(lower, True, dtype)
        root = TriangularInverse(as_operator(upper.astype(dtype)), *sweeps)
        return cls(root, float(2 * np.log(lower.diagonal()).sum()))

    @classmethod
    def approximate_inverse(cls, matrix: Any, hops: int = 2) -> Preconditioner:
        """From a fixed sparse matrix: a sparse triangular G, with the pattern of matrix^hops.

        Applying it takes two matvecs, which suits accelerators.

        Returns:
            A `Preconditioner` with its `logdet`.

        Raises:
            ValueError: if the matrix is not symmetric or is found not to be positive definite, or a
                column of G would have more than 500 entries.
            TypeError: unless `matrix` is a fixed array or SciPy matrix.
        """
        scaled, roots, dtype = unit_scaled(matrix)
        lower = inverse_factor(scaled, as_count(hops, "hops")) @ sp.diags_array(1 / roots)
        return cls(lower.T.astype(dtype), float(-2 * np.log(lower.diagonal()).sum()))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.root.shape

    def _apply(self, columns: Array) -> Array:
        return self.root._apply(self.root.T._apply(columns))

    def _is_symmetric(self) -> bool:
        return True

    def _determinant(self) -> Determinant | None:
        return None if self.logdet is None else Determinant(-self.logdet, "preconditioner")


def factored(operator: Operator, choice: Any) -> Preconditioner:
    """The user's preconditioner, or one by name, which follows the operator's derivatives."""
    if isinstance(choice, str):
        require_choice(choice, "preconditioner", ("auto", "spectral", "jacobi", "none"))
        return _named(operator, choice)
    if not isinstance(choice, Preconditioner):
        raise TypeError(
            "Draws and determinants need a preconditioner with a factor. Wrap G, where G Gᵀ is "
            "near the inverse, as jg.Preconditioner(G)."
        )
    if choice.shape != operator.shape:
        raise ValueError(f"The preconditioner is {choice.shape}, but Q is {operator.shape}.")
    return choice


@jit_with("name")
def _named(operator: Operator, name: str) -> Preconditioner:
    matrix, size = plain(operator), operator.shape[0]
    spectrum = spectral_part(matrix) if name in ("auto", "spectral") else None
    if spectrum is not None:
        floor = jnp.finfo(operator.dtype).eps * jnp.abs(spectrum.eigenvalues).max()
        return Preconditioner.spectral(spectrum.map(lambda x: at_least(x, floor)))
    entries = find_diagonal(matrix) if name in ("auto", "jacobi") else None
    if entries is None:
        if name in NEEDS:
            raise ValueError(NEEDS[name])
        return Preconditioner(Diagonal(jnp.ones((), operator.dtype), size), 0.0)
    # An indefinite matrix is left for the iteration to report.
    level = operator.level if isinstance(operator, Completed) else 1
    return Preconditioner.spectral(Diagonal(jnp.where(entries > 0, entries, level), size))


@pytree
class Whitened(Operator):
    """GᵀQG. It tells nothing of its structure, so it is never preconditioned again."""

    #: The terms of Q that G diagonalises, as that diagonal; and the others.
    folded: Array | None
    rest: Operator | None
    root: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.root.shape

    def _apply(self, columns: Array) -> Array:
        image: Any = 0 if self.folded is None else self.folded[:, None] * columns
        if self.rest is None:
            return image
        return image + self.root.T._apply(self.rest._apply(self.root._apply(columns)))

    def _is_symmetric(self) -> bool:
        return self.rest is None or self.rest._is_symmetric()


@jit
def whitened(operator: Operator, preconditioner: Preconditioner) -> Whitened:
    """The preconditioned matrix, with no transform spent on terms in the same basis."""
    root, folded, rest = preconditioner.root, None, []
    basis, scales = root.factors if isinstance(root, Product) and len(root.factors) == 2 else (0, 0)
    if not (isinstance(basis, Synthesis) and isinstance(scales, Diagonal)):
        return Whitened(None, operator, root)
    for term in terms_of(operator):
        spectrum = term._spectrum()
        if spectrum is not None and (spectrum.grid, spectrum.bases) == (basis.grid, basis.bases):
            own = spectrum.on_grid().ravel() * scales.entries**2
            folded = own if folded is None else folded + own
        else:
            rest.append(term)
    return Whitened(folded, add(*rest) if rest else None, root)
