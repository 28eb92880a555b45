"""Quadratic forms of a matrix X with its spectrum in (-1, 1), from Chebyshev moments vᵀT_k(X)v.

Each product gives two moments, and a step needs no normalising, so it is one pass and two sums.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

#: Three steps bring the vectors back to their own buffers, so that the loop copies none.
UNROLL = 3
MAX_STEPS = 64 * UNROLL
#: So many terms are added in the vectors' own precision, before the sum goes on in float64.
_FOLD = 16
#: Terms that are this near to each other stay in the cache.
_LANES = 256
#: Moments that are good to float32 determine a quadrature while its Gram matrix is this definite.
_LEAST_GRAM = 1e-5


def inner_products(matvec: Callable[[Array], Array], probe: Array, rounds: Array) -> Array:
    """For t_k = T_k(X) v: t_k · t_k and t_k · t_(k+1), as (MAX_STEPS, 2), for `rounds` × UNROLL."""

    def advance(index: Array, state: tuple) -> tuple:
        (previous, current, found), pairs = state, []
        for turn in range(UNROLL):
            gain = jnp.where(index == 0, 1, 2).astype(probe.dtype) if turn == 0 else 2
            previous, current = current, gain * matvec(current) - previous
            pairs.append(jnp.stack([_dot(previous, previous), _dot(previous, current)]))
        return previous, current, found.at[index].set(jnp.stack(pairs))

    start = jnp.zeros_like(probe), probe, jnp.zeros((MAX_STEPS // UNROLL, UNROLL, 2), jnp.float64)
    return lax.fori_loop(0, rounds, advance, start)[2].reshape(-1, 2)


def _dot(left: Array, right: Array) -> Array:
    products = jnp.pad(left * right, (0, -len(left) % (_FOLD * _LANES)))
    return products.reshape(-1, _FOLD, _LANES).sum(axis=1).astype(jnp.float64).sum()


def as_moments(products: np.ndarray) -> np.ndarray:
    """From `inner_products`, with any leading axes."""
    return (2 * products - products[..., :1, :]).reshape(*products.shape[:-2], -1)


def log_series(moments: np.ndarray, radius: float) -> np.ndarray:
    """vᵀ log(I + radius X) v by Chebyshev's series, which is linear in the moments."""
    ratio, orders = radius / (1 + np.sqrt(1 - radius**2)), np.arange(1, moments.shape[-1])
    return moments @ np.append(-np.log1p(ratio**2), -2 * (-ratio) ** orders / orders)


def log_bounds(moments: np.ndarray, radius: float) -> tuple[float, float] | None:
    """Gauss's upper bound on the same, and its distance from Radau's lower one.

    None if rounding has spoilt the moments for that, as when the spectrum fills little of (-1, 1).
    """
    count = len(moments) // 2
    rows, columns = np.arange(count)[:, None], np.arange(count + 1)
    gram = (moments[rows + columns] + moments[abs(rows - columns)]) / (2 * moments[0])
    times_x = (gram[:, 1:] + gram[:, abs(np.arange(count) - 1)]) / 2
    if not np.linalg.eigvalsh(gram[:, :-1])[0] > _LEAST_GRAM:
        return None
    lower = np.linalg.cholesky(gram[:, :-1])
    half = scipy.linalg.solve_triangular(lower, times_x, lower=True)
    jacobi = scipy.linalg.solve_triangular(lower, half.T, lower=True)
    radau, inner = jacobi.copy(), jacobi[:-1, :-1] + np.eye(count - 1)
    radau[-1, -1] = jacobi[-1, :-1] @ np.linalg.solve(inner, jacobi[-1, :-1]) - 1

    def integrate(matrix: np.ndarray) -> float:
        nodes, vectors = np.linalg.eigh(matrix)
        return float(moments[0] * vectors[0] ** 2 @ np.log1p(radius * np.maximum(nodes, -1)))

    return integrate(jacobi), abs(integrate(jacobi) - integrate(radau))
