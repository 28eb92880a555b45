"""Routes whose inverse is an operator that is known outright."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._devices import Devices
from jaxgmrf._pytree import knows, pytree, static
from jaxgmrf._records import Estimate, LogDeterminant, exact_logdet
from jaxgmrf._status import Status, flag
from jaxgmrf.krylov.cg import Outcome, Tolerance
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.facts import inverse_of, inverse_root_of, root_of
from jaxgmrf.operators.picking import picked_variances, picks_nodes
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.subspace import project
from jaxgmrf.probing.checks import spectrum_status, symmetry_status
from jaxgmrf.routes.base import Route, exact_draws, exact_variances
from jaxgmrf.routes.dense import Small
from jaxgmrf.routes.noise import colour, noise_size
from jaxgmrf.routes.request import Question, Request
from jaxgmrf.routes.row_forms import row_by_row, row_products

_inverse_root = jit(inverse_root_of)


class ClosedForm(Route):
    """Subclasses give `inverse`, which has derivatives here."""

    def _faults(self) -> Array:
        """Why the matrix is not positive definite, where that shows."""
        return jnp.int32(0)

    def solve(
        self, b: Array, tolerance: Tolerance, x0: Array | None = None, devices: Devices = None
    ) -> Outcome:
        return _solve(self, b)

    @jit
    def variances(self, design: Operator | None) -> Estimate | None:
        covariance = self.inverse()
        if picks_nodes(design) and (entries := covariance._diagonal()) is not None:
            value = picked_variances(design, entries)
        elif Small.holds(covariance):
            value = row_products(design, *self._dense_halves())
        else:
            return None
        return exact_variances(value, self._faults(), self.name)

    def _dense_halves(self) -> tuple[Array, Array]:
        """L and R, for the inverse L Rᵀ."""
        matrix = self.inverse()._dense()
        return matrix, jnp.eye(len(matrix), dtype=matrix.dtype)

    def if_it_answers(self, question: Question, request: Request) -> Route | None:
        """Large fields have exact variances only at nodes, and only from a known diagonal."""
        if question is not Question.VARIANCES or Small.holds(self.operator):
            return self
        return self if picks_nodes(request.design) and knows(_inverse_diagonal, self) else None


def _inverse_diagonal(route: Route) -> Array | None:
    return route.inverse()._diagonal()


@jit
def _solve(route: ClosedForm, b: Array) -> Outcome:
    x = route.inverse()._apply(project(route.operator, b))
    faults = route._faults()
    broken = flag(~jnp.isfinite(jnp.where(faults == 0, x, b)).all(axis=0), Status.NOT_FINITE)
    status = jnp.maximum(faults, broken)
    return Outcome(x, jnp.zeros_like(status), jnp.zeros_like(x[0]), status, jnp.zeros((), b.dtype))


@pytree
class Diagonalised(ClosedForm):
    """For a matrix that a fast transform diagonalises."""

    operator: Operator
    name = "spectral"
    checks_residual = False

    def eigenbasis(self) -> Spectral:
        spectrum = self.operator._spectrum()
        assert spectrum is not None
        return spectrum

    @jit
    def inverse(self) -> Operator:
        return self.eigenbasis().map(jnp.reciprocal)

    def _faults(self) -> Array:
        return spectrum_status(self.eigenbasis().eigenvalues)

    @jit
    def _colour(self, noise: Array) -> Draws:
        return exact_draws(root_of(self.inverse()) @ noise, self._faults())

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        return self._colour(noise)

    @jit
    def logdet(self) -> tuple[LogDeterminant, Array]:
        eigenvalues = self.eigenbasis().eigenvalues
        value = jnp.log(jnp.abs(eigenvalues)).sum() * (self.operator.shape[0] // eigenvalues.size)
        sign = (eigenvalues.min() > 0).astype(int) - (eigenvalues.max() < 0).astype(int)
        return exact_logdet(value, spectrum_status(jnp.abs(eigenvalues)), self.name), sign


@pytree
class Rooted(ClosedForm):
    """For a matrix that knows a root R of its inverse R Rᵀ, as an AR(1) series does."""

    operator: Operator
    root: Operator | None = None
    name = "factor"
    checks_residual = False

    def ready(self, question: Question) -> Route:
        return self._with(root=self._root())

    def _root(self) -> Operator:
        return self.root or _inverse_root(self.operator)

    def inverse(self) -> Operator:
        return self._root() @ self._root().T

    def _faults(self) -> Array:
        return symmetry_status(self.operator)

    def _dense_halves(self) -> tuple[Array, Array]:
        root = self._root().T._dense().T
        return root, root

    @property
    def noise_size(self) -> int:
        return self._root().shape[1]

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        return exact_draws(self._root() @ noise, self._faults())


@pytree
class Inverted(ClosedForm):
    """For a precision whose inverse is what was given, and is fast."""

    operator: Operator
    #: Whether variances that are not at hand take a product for each row.
    by_rows: bool = static(default=False)
    name = "covariance"

    def inverse(self) -> Operator:
        return inverse_of(self.operator)

    @property
    def noise_size(self) -> int:
        return noise_size(self.inverse())

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        columns, status = colour(self.inverse(), noise, rtol)
        return Draws(columns, jnp.asarray(tolerance.energy), jnp.int32(0), status)

    def variances(self, design: Operator | None) -> Estimate | None:
        if self.by_rows:
            return exact_variances(row_by_row(self.inverse(), design), jnp.int32(0), self.name)
        return super().variances(design)
