"""The matrices H that stretch a field's correlation along some directions."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._checks import as_finite, as_positive, require_each
from jaxgmrf._compile import jit

#: The entries of a small lower triangular matrix, each one number or one for each place.
Lower = dict[tuple[int, int], Array]


def ellipse(stretch: Any, shear: Any) -> Array:
    """An `anisotropy` for two dimensions, from two unconstrained numbers, or arrays of them.

    The longest range is exp(hypot(stretch, shear)) times the shortest, and its direction is turned
    by atan2(shear, stretch) / 2 from the first axis towards the second. Zeros give a circle.

    Returns:
        Matrices of determinant 1, as (..., 2, 2) for the arguments' broadcast shape.
    """
    return _ellipse(as_finite(stretch, "stretch"), as_finite(shear, "shear"))


@jit
def _ellipse(stretch: Array, shear: Array) -> Array:
    """The exponential of [[stretch, shear], [shear, -stretch]], smooth through zero."""
    square = stretch**2 + shear**2
    tiny = square < 1e-5
    length = jnp.sqrt(jnp.where(tiny, 1, square))
    even = jnp.where(tiny, 1 + square / 2 + square**2 / 24, jnp.cosh(length))
    odd = jnp.where(tiny, 1 + square / 6 + square**2 / 120, jnp.sinh(length) / length)
    entries = [even + odd * stretch, odd * shear, odd * shear, even - odd * stretch]
    return jnp.stack(entries, -1).reshape(*square.shape, 2, 2)


def as_anisotropy(value: Any, axes: int, shapes: list[tuple[int, ...]]) -> Array:
    """Check a diagonal (axes,), a matrix, or a matrix for each node, as (size, axes, axes)."""
    H = as_finite(value, "anisotropy")
    if H.shape == (axes,):
        return as_positive(H, "anisotropy")
    if H.shape[-2:] != (axes, axes) or H.shape[:-2] not in [(), *shapes]:
        raise ValueError(
            f"anisotropy has shape {H.shape}, but needs ({axes}, {axes}), ({axes},) for a "
            f"diagonal, or {(*shapes[0], axes, axes)} for a matrix at each node."
        )
    with jax.ensure_compile_time_eval():
        H = H.reshape(-1, axes, axes) if H.ndim > 2 else H
        valid = _is_definite(H)[..., None, None]
    rule, remedy = "must be symmetric and positive definite", "In 2-D, make it with jg.ellipse."
    return require_each(lambda x, valid: valid & (x == x), H, "anisotropy", rule, remedy, valid)


@jit
def _is_definite(H: Array) -> Array:
    skew, size = (jnp.abs(x).max(axis=(-2, -1)) for x in (H - H.swapaxes(-2, -1), H))
    last = H.shape[-1] - 1
    return (skew <= 1e-5 * size) & (unit_cholesky(H)[last, last] > 0)


def unit_cholesky(H: Array) -> Lower:
    """The Cholesky factors of matrices (..., d, d), scaled to determinant one.

    Written out, since a library call for each tiny matrix is slow.
    """
    axes = H.shape[-1]
    lower: Lower = {}
    for column, row in itertools.combinations_with_replacement(range(axes), 2):
        left = (H[..., row, column] + H[..., column, row]) / 2
        for k in range(column):
            left = left - lower[row, k] * lower[column, k]
        lower[row, column] = jnp.sqrt(left) if row == column else left / lower[column, column]
    volume = jnp.exp(jnp.stack([jnp.log(lower[k, k]) for k in range(axes)]).mean(axis=0))
    return {place: entry / volume for place, entry in lower.items()}
