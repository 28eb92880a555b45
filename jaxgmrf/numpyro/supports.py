"""Where a field can be, and the free coordinates in which NumPyro's samplers move it."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from jaxgmrf.fields.bym2 import Mixture
from jaxgmrf.fields.gmrf import GMRF, meets_constraints
from jaxgmrf.models.latent_gaussian import Model
from jaxgmrf.operators.algebra import Kronecker, Scaled
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.operators.subspace import NullSpace


def support_of(model: Model) -> constraints.Constraint:
    """The support of a model's data."""
    if not isinstance(model, GMRF):
        return constraints.real_vector
    precision = model.precision
    if (null := precision._null_space()) is not None and null.fixed.shape[1]:
        return Support(null, model.mean, None)
    if isinstance(precision, Scaled) and isinstance(mixture := precision.base, Mixture):
        spread = jnp.sqrt((1 - mixture.rho) / precision.scale)
        return Support(mixture.structure.null, model.mean, spread)
    return constraints.real_vector


class Support(constraints._GreaterThan):
    """The points that agree with `mean` in the fixed directions of `null`.

    With a `spread` it is the whole space, and coordinates in those directions are in units of
    that. BYM2's component means would otherwise form a funnel as rho nears 1.

    NumPyro recomputes a support for each sample only if it has an array for a lower bound. Ours
    can depend on other sites, which is why it poses as one.
    """

    event_dim = 1

    def __init__(self, null: NullSpace, mean: Array, spread: Array | None) -> None:
        self.null, self.mean, self.spread = null, mean, spread

    @property
    def lower_bound(self) -> Array:
        return jnp.array(-jnp.inf)

    def __call__(self, x: Array) -> Array:
        if self.spread is not None:
            return jnp.isfinite(x).all(axis=-1)
        return meets_constraints(self.null, self.mean, x)

    def __repr__(self) -> str:
        return "FieldSupport()"

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.broadcast_to(self.mean, jnp.shape(prototype))

    def tree_flatten(self) -> tuple:
        return (self.null, self.mean, self.spread), (("null", "mean", "spread"), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return self is other

    __hash__ = object.__hash__


@biject_to.register(Support)
class Chart(Transform):
    """From free coordinates to a `Support`."""

    domain = constraints.real_vector

    def __init__(self, support: Support) -> None:
        self.support = support

    @property
    def codomain(self) -> Support:
        return self.support

    @property
    def _removed(self) -> int:
        return self.support.null.fixed.shape[1] if self.support.spread is None else 0

    def __call__(self, x: Array) -> Array:
        support = self.support
        columns = x.reshape(math.prod(x.shape[:-1]), -1).T
        if support.spread is None:
            columns = _embed(support.null, columns)
        else:
            columns = columns + (support.spread - 1) * support.null.fixed_part(columns)
        return support.mean + columns.T.reshape(self.forward_shape(x.shape))

    def _inverse(self, y: Array) -> Array:
        support = self.support
        columns = (y - support.mean).reshape(-1, y.shape[-1]).T
        if support.spread is None:
            columns = _reflect(support.null, columns)[_free_nodes(support.null)]
        else:
            columns = columns + (1 / support.spread - 1) * support.null.fixed_part(columns)
        return columns.T.reshape(self.inverse_shape(y.shape))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        spread, zero = self.support.spread, jnp.zeros(x.shape[:-1], x.dtype)
        return zero if spread is None else zero + self.support.null.dimension * jnp.log(spread)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] + self._removed)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - self._removed)

    def tree_flatten(self) -> tuple:
        return (self.support,), (("support",), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return self is other

    __hash__ = object.__hash__


def _free_nodes(null: NullSpace) -> Array:
    """The nodes that are no pivots. Each is further on by the number of pivots before it."""
    pivots = jnp.sort(null.pivots)
    index = jnp.arange(null.shape[0] - len(pivots))
    return index + jnp.searchsorted(pivots - jnp.arange(len(pivots)), index, side="right")


@jax.jit
def _embed(null: NullSpace, columns: Array) -> Array:
    blank = jnp.zeros((null.shape[0], columns.shape[1]), columns.dtype)
    spaced = blank.at[_free_nodes(null)].set(columns, indices_are_sorted=True, unique_indices=True)
    return _reflect(null, spaced)


def _is_product(part: Any) -> bool:
    return isinstance(part, Kronecker)


def _reflect(null: NullSpace, columns: Array) -> Array:
    """Householder's reflection that exchanges the pivots' axes and the fixed directions."""
    fixed, pivots = null.fixed, null.pivots
    if any(map(_is_product, jax.tree.leaves(fixed, _is_product))):
        # A product's directions are turned among themselves, to be symmetric in those rows.
        left, _, right = jnp.linalg.svd((basis := fixed._dense())[pivots])
        fixed = Dense(matmul(basis, matmul(left, right).T))
    overlap = fixed.T._apply(columns) + columns[pivots]
    if isinstance(fixed, Dense | BlockDiagonal):
        units = jnp.eye(len(pivots), dtype=fixed.dtype)
        weights = jnp.linalg.solve(units + fixed._dense()[pivots], overlap)
    else:
        weights = overlap / (1 + fixed._apply(jnp.ones((len(pivots), 1), fixed.dtype))[pivots])
    return (columns - fixed._apply(weights)).at[pivots].add(-weights)
