"""Fields on a line of equally spaced nodes: independent effects, AR(1) and random walks."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._checks import (
    as_count,
    as_positive,
    as_positive_scalar,
    as_scalar,
    float_type,
    require_that,
)
from jaxgmrf._host import xp
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.fields.constraints import flat_null_space
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.operators.algebra import Gram, Scaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import Determinant
from jaxgmrf.operators.patterns import Lattice, StencilPattern
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.operators.structured import Structured
from jaxgmrf.operators.subspace import Intrinsic


def iid(size: int, sigma: Any = 1.0, *, mean: Any = 0.0) -> GMRF:
    """Independent effects with standard deviation `sigma`: one number, or one for each.

    Returns:
        A `GMRF` of `size` nodes.

    Raises:
        ValueError: if `sigma` is not positive, or has another shape.
    """
    size, sigma = as_count(size, "size"), as_positive(sigma, "sigma")
    if sigma.shape not in ((), (size,)):
        raise ValueError(f"sigma has shape {sigma.shape}, but must be a number or have ({size},).")
    return GMRF(Diagonal(sigma**-2, size), mean)


def ar1(size: int, rho: Any, sigma: Any = 1.0, *, mean: Any = 0.0) -> GMRF:
    """The stationary series with covariance sigma² rho^|i - j|, for rho between -1 and 1.

    Returns:
        A `GMRF` of `size` nodes.

    Raises:
        ValueError: if `rho` is outside (-1, 1), or `sigma` is not positive.

    Examples:
        >>> field = jg.ar1(4, rho=0.5)
        >>> first = np.array([1.0, 0.0, 0.0, 0.0])
        >>> print(jg.solve(field.precision, first).value.round(3))  # a column of the covariance
        [1.    0.5   0.25  0.125]
    """
    rho = require_that(
        lambda value: abs(value) < 1,
        as_scalar(rho, "rho"),
        "rho must lie strictly between -1 and 1, but is {}. For rho = 1, use jg.random_walk.",
    )
    scale = as_positive_scalar(sigma, "sigma") ** -2
    return GMRF(
        Scaled(scale, Stationary(rho.astype(float_type(rho, scale)), as_count(size, "size"))), mean
    )


def random_walk(size: int, sigma: Any = 1.0, *, order: int = 1, mean: Any = 0.0) -> GMRF:
    """The series whose first or second differences are independent, with sd `sigma`.

    Its level, and for `order=2` its slope, have a flat prior: data decide them, and prior draws
    and variances leave them out. Beside an intercept, add `.constrain(np.ones(size))`.

    Returns:
        An intrinsic `GMRF` of `size` nodes.

    Raises:
        ValueError: unless `order` is 1 or 2, `size` is above it, and `sigma` is positive.
    """
    if (order := as_count(order, "order")) > 2:
        raise ValueError(f"order must be 1 or 2, but is {order}.")
    size, scale = as_count(size, "size", order + 1), as_positive_scalar(sigma, "sigma") ** -2
    return GMRF(Scaled(scale, _differences(size, order, float_type(scale))), mean)


def _line(size: int, offsets: range) -> StencilPattern:
    return StencilPattern(Lattice((size,), (False,), (1.0,)), tuple((step,) for step in offsets))


@pytree
class Stationary(Structured):
    """The inverse of the correlation matrix ρ^|i - j|."""

    rho: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _plain(self) -> Operator:
        first, gain = np.arange(self.size) == 0, ((1 - self.rho) * (1 + self.rho)) ** -0.5
        rows = xp.stack([xp.where(first, 0, -self.rho * gain), xp.where(first, 1, gain)])
        return Gram(Stencil(rows, _line(self.size, range(-1, 1))))

    def _diagonal(self) -> Array:
        neighbours = jnp.minimum(jnp.arange(self.size), 1) + (jnp.arange(self.size) < self.size - 1)
        return 1 + neighbours * self.rho**2 / ((1 - self.rho) * (1 + self.rho))

    def _inverse_root(self) -> Operator:
        return Recursion(self.rho, self.size)

    def _determinant(self) -> Determinant:
        return Determinant((1 - self.size) * (jnp.log1p(-self.rho) + jnp.log1p(self.rho)))


@pytree
class Recursion(Operator):
    """Turns white noise into a stationary AR(1) series of unit variance."""

    rho: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _apply(self, columns: Array) -> Array:
        def step(last: Array, innovation: Array) -> tuple[Array, Array]:
            return (self.rho * last + innovation,) * 2

        gains = jnp.where(jnp.arange(self.size) == 0, 1, jnp.sqrt((1 - self.rho) * (1 + self.rho)))
        innovations = gains[:, None] * columns
        return lax.scan(step, jnp.zeros_like(innovations[0]), innovations)[1]


@pytree
class Differences(Intrinsic):
    """DᵀD for differences D. It is too ill-conditioned to iterate on, and need not be."""

    order: int = static()

    def _inverse_root(self) -> Operator:
        return self.null @ RunningSums(self.shape[0], self.order, False)

    def _determinant(self) -> Determinant:
        size = self.shape[0]
        product = size if self.order == 1 else size**2 * (size**2 - 1) / 12
        return Determinant(jnp.asarray(math.log(product), self.dtype))


@pytree
class RunningSums(Operator):
    """Repeated cumulative sums."""

    size: int = static()
    order: int = static()
    reverse: bool = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _apply(self, columns: Array) -> Array:
        for _ in range(self.order):
            columns = lax.cumsum(columns, reverse=self.reverse)
        return columns

    def _transpose(self) -> Operator:
        return RunningSums(self.size, self.order, not self.reverse)


@functools.lru_cache(maxsize=8)
def _differences(size: int, order: int, dtype: np.dtype) -> Differences:
    weights = np.diff(np.eye(order + 1), order, axis=0).T * (np.arange(size) < size - order)
    steps = Stencil(constant(weights.astype(dtype)), _line(size, range(order + 1)))
    polynomials = np.vander(np.linspace(-1, 1, size), order, increasing=True)
    return Differences(Gram(steps), flat_null_space(polynomials, dtype), order)
