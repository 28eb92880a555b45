"""Taking a subspace out of a log-determinant exactly, so that probes see only the rest."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._checks import as_count, as_finite, require_choice
from jaxgmrf._compile import jit
from jaxgmrf._pytree import pytree
from jaxgmrf.krylov.columns import fixed_noise
from jaxgmrf.krylov.lanczos import spectral_bounds
from jaxgmrf.krylov.tolerances import residual_tolerance
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.preconditioners.coarse import Coarse, CoarseSpace, coarse_space
from jaxgmrf.probing.recovery import unit_diagonal
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import MATRIX_FREE, Question

#: Steps of inverse and of forward subspace iteration. Rough eigenvectors deflate nearly as well.
_INVERSE_STEPS, _FORWARD_STEPS = 3, 10


def deflation_space(operator: Operator, choice: Any) -> CoarseSpace | None:
    """The space that `deflate=` names, or None for "auto" and "none"."""
    size = operator.shape[0]
    if isinstance(choice, str):
        require_choice(choice, "deflate", ("auto", "coarse", "none"))
        space = coarse_space(operator._pattern(), operator.dtype) if choice == "coarse" else None
        if choice == "coarse" and space is None:
            raise ValueError(
                "A coarse space needs a known pattern, like that of a grid, a mesh or a map, and "
                "no null space. Deflate a few eigenpairs instead, as with deflate=10."
            )
        return space
    operator = lax.stop_gradient(operator)
    if np.ndim(choice) == 0:
        count = as_count(choice, "deflate")
        _require_few(count, size)
        return CoarseSpace.spanned_by(_extreme_vectors(operator, count))
    vectors = lax.stop_gradient(as_finite(choice, "deflate")).astype(operator.dtype)
    if vectors.ndim > 2 or len(vectors) != size:
        raise ValueError(f"deflate has shape {vectors.shape}, but needs ({size}, k).")
    diagonal, scaled, _ = unit_diagonal(operator)
    scaling = diagonal.entries[..., None]
    vectors = vectors.reshape(size, -1) / scaling
    _require_few(vectors.shape[1], size)
    return CoarseSpace.spanned_by(scaling * _ritz_pairs(scaled, vectors)[1])


def _require_few(count: int, size: int) -> None:
    if count > min(size // 2, DENSE_LIMIT):
        raise ValueError(
            f"Cannot deflate {count:,} directions of a matrix with {size:,} rows. Use at most "
            f'{min(size // 2, DENSE_LIMIT):,}, or deflate="coarse".'
        )


def _extreme_vectors(operator: Operator, count: int) -> Array:
    """The scaled matrix's eigenvectors, from both ends, with logarithms furthest from zero."""
    scaling, scaled, _ = unit_diagonal(operator)
    size, entries = operator.shape[0], scaling.entries[..., None]
    solver = prepare(operator, Question.SOLVE, MATRIX_FREE)
    tolerance = residual_tolerance(operator.dtype, size, 0.03 / size**0.5)
    low = high = fixed_noise(size, count, operator.dtype)
    for _ in range(_INVERSE_STEPS):
        low = jnp.linalg.qr(solver.solve(low / entries, tolerance).x / entries)[0]
    for _ in range(_FORWARD_STEPS):
        high = jnp.linalg.qr(scaled @ high)[0]
    values, vectors = _ritz_pairs(scaled, jnp.hstack([low, high]))
    return entries * vectors[:, jnp.argsort(-jnp.abs(jnp.log(values)))[:count]]


@jit
def _ritz_pairs(operator: Operator, vectors: Array) -> tuple[Array, Array]:
    """Dependent columns give arbitrary directions, which are as valid to deflate as any."""
    basis = jnp.linalg.qr(vectors)[0]
    values, rotation = jnp.linalg.eigh(matmul(basis.T, operator._apply(basis)))
    return values, matmul(basis, rotation)


@pytree
class Deflated(Operator):
    """Q, changed on the coarse space alone so that PᵀQP becomes the diagonal `levels`."""

    base: Operator
    coarse: Coarse
    levels: Array

    @classmethod
    def of(
        cls, operator: Operator, space: CoarseSpace, scaling: Diagonal, limit: ArrayLike
    ) -> Deflated:
        """Ritz values move to the edges of the other eigenvalues of the scaled matrix.

        Moved further, they would leave a jump in the logarithm, whose long reach defeats colours.
        """
        coarse = Coarse.of(operator, space)
        if not space.is_dense:
            return cls(operator, coarse, coarse.diagonal)
        rest = Congruence(scaling, cls(operator, coarse, jnp.ones_like(coarse.diagonal)))
        lower, upper, _ = spectral_bounds(rest._apply, rest.shape[0], operator.dtype, limit)
        return cls(operator, coarse, jnp.clip(coarse.diagonal, 3 * lower, upper / 2))

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    @property
    def removed(self) -> Array:
        """log det Q, less that of this operator."""
        return self.coarse.factors.logdet - jnp.log(self.levels).sum()

    def _apply(self, columns: Array) -> Array:
        image, basis = self.base._apply(columns), self.coarse.space.basis
        inside = self.coarse.solve(basis.T._apply(image))
        excess = inside - self.coarse.solve(self.levels[:, None] * inside)
        return image - self.base._apply(basis._apply(excess))

    def _is_symmetric(self) -> bool:
        return True
