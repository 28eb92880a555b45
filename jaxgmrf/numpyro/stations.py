"""A site with few data on a large field whose spectrum is known, solved in the space of its data.

A product with the data's covariance is two fast transforms, and its dense inverse at the anchor
preconditions it. That compiles and runs several times sooner than a hierarchy for the whole field.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._pytree import knows, pytree
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.cholesky.fronts import inverse_factor, product
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.facts import spectrum_of
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.operators.spectral import Synthesis
from jaxgmrf.problem.marginal import Latent, Marginal, State
from jaxgmrf.routes.cholesky import pattern_of_factor

#: Each datum costs a product whenever the anchor moves.
_MOST_DATA = 500
#: The columns that are formed at a time.
_WIDTH = 8
#: This share of the diagonal keeps the preconditioner definite where there is hardly any noise.
_RIDGE = 1e-12
#: A solve takes about ten, so this many mean a hopeless matrix.
_PATIENCE = 3000


def has_few_data(marginal: Marginal) -> bool:
    """Whether the form suits. A covariance loses its small eigenvalues in float32."""
    if not isinstance(marginal, Latent) or marginal.method != "auto":
        return False
    precision, precise = marginal.precision, jnp.finfo(marginal.dtype).bits >= 64
    sizes_suit = marginal.size <= _MOST_DATA and precision.shape[0] > DENSE_LIMIT
    if not (sizes_suit and precise) or precision._null_space() or not knows(spectrum_of, precision):
        return False
    pattern = pattern_of_factor(precision)  # a transform would gather a grid that is in slabs
    return not (isinstance(pattern, StencilPattern) and pattern.lattice.devices)


def _dot(left: Array, right: Array) -> Array:
    """Of each pair of columns. On a CPU, a sum would compile three loops."""
    return product("bk,bk", left.T, right.T)


@pytree
class Stations:
    """S = B diag(variances) Bᵀ + diag(sd²), where B holds the field's eigenvectors at the data."""

    basis: Operator
    variances: Array
    sd: Array

    @classmethod
    def of(cls, marginal: Any) -> Stations:
        """The same covariance, for a `Latent` that `has_few_data`."""
        spectrum = marginal.precision._spectrum()
        basis = marginal.design @ Synthesis(spectrum.grid, spectrum.bases)
        return cls(basis, 1 / spectrum.on_grid().reshape(-1, 1), marginal.sd[..., None])

    @property
    def size(self) -> int:
        return self.basis.shape[0]

    def noise_sd(self) -> Array:
        return self.sd[..., 0]

    def _times(self, z: Array) -> Array:
        return self.basis._apply(self.variances * self.basis.T._apply(z)) + self.sd**2 * z

    def gauges(self) -> list[Array]:
        """In sds, and not variances, since an anchor costs as much as dozens of solves."""
        return [jnp.log(self.variances) / 2, jnp.log(self.sd)]

    def form(self, z: Array) -> Array:
        """ZᵀSZ. Its derivative takes no transform, where that of SZ would take four."""
        field, noise = self.basis.T._apply(z), self.sd * z
        return matmul(field.T, self.variances * field) + matmul(noise.T, noise)

    def gram(self, residuals: Array, state: State) -> Array:
        """As for a `Marginal`."""
        cross = matmul(state.weights.T, residuals)
        return cross + cross.T - self.form(state.weights)

    def inverse(self) -> Array:
        """Good enough to precondition."""
        size, dtype = self.size, self.variances.dtype

        def rows(first: Array) -> Array:
            units = jnp.arange(size)[:, None] == first + jnp.arange(_WIDTH)
            return self._times(units.astype(dtype)).T

        matrix = lax.map(rows, np.arange(0, size, _WIDTH)).reshape(-1, size)[:size]
        root = inverse_factor(matrix * (1 + _RIDGE * jnp.eye(size, dtype=dtype)))
        return matmul(root, root.T)

    def simulate(self, key: Array, count: int) -> Array:
        """Columns with covariance S."""
        noise = jax.random.normal(key, (sum(self.basis.shape), count), float)
        field = jnp.sqrt(self.variances) * noise[self.size :]
        return self.basis._apply(field) + self.sd * noise[: self.size]

    def solve(self, inverse: Array, b: Array, error: float) -> tuple[Array, Array]:
        """S⁻¹b by conjugate gradients, to an `error` in sds; and a status.

        S is at least the noise's covariance, so the residual in the noise's sds bounds the error.
        The general solver would compile a pilot run and Ritz values to find such a bound.
        """

        def bound(r: Array) -> Array:
            return _dot(r / self.sd, r / self.sd)

        def advance(state: tuple) -> tuple:
            x, r, p, last, active, count = state
            z = matmul(inverse, r)
            rz = _dot(r, z)
            p = z + rz / last * p
            q = self._times(p)
            length = rz / _dot(p, q)
            x, r = jnp.where(active, x + length * p, x), jnp.where(active, r - length * q, r)
            return x, r, p, rz, bound(r) > goal, count + 1

        # A short column, as a covariate's can be, still needs a small relative error.
        goal = error**2 * jnp.minimum(_dot(b, matmul(inverse, b)), 1)
        zeros = jnp.zeros_like(b)
        start = zeros, b, zeros, jnp.ones_like(goal), bound(b) > goal, 0
        x, *_, unfinished, _ = lax.while_loop(
            lambda state: state[4].any() & (state[5] < _PATIENCE), advance, start
        )
        left = bound(b - self._times(x))  # the recursion's residual can drift from the true one
        return x, worst(
            flag(unfinished, Status.ITERATION_LIMIT),
            flag(left > 4 * error**2, Status.STAGNATED),
            flag(~jnp.isfinite(left + goal), Status.NOT_FINITE),
            flag(self.variances < 0, Status.NOT_POSITIVE_DEFINITE),
        )
