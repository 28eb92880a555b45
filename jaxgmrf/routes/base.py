"""What every route answers."""

from __future__ import annotations

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._devices import Devices, across
from jaxgmrf._host import xp
from jaxgmrf._records import Estimate, LogDeterminant
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.krylov.cg import Outcome, Tolerance
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.krylov.tolerances import default_rtol
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.powers.resolvent import Eigen
from jaxgmrf.routes.request import Question


class Part(NamedTuple):
    """log |det| of a matrix is the sum of power × log |det| over its parts."""

    route: Route
    power: int = 1
    #: A squared part is positive whatever its own signs.
    squared: bool = False
    #: A further power, which may be traced. The route may then have parts of its own.
    exponent: Array | None = None
    #: What probes should colour, if the matrix has no pattern of its own.
    pattern: Pattern | None = None


class Route(abc.ABC):
    """A matrix with one way to answer questions about it; an immutable pytree.

    A route need answer only the questions that it is chosen for. Answers report failure in
    their status, and have derivatives in `operator`. With a declared null space they are those of
    the pseudo-inverse.
    """

    operator: Operator
    #: Whether its solves and draws are only as good as their tolerance.
    iterates: ClassVar[bool] = False
    #: Whether a solve meets its tolerance or fails, and is not just as good as rounding allows.
    checks_residual: ClassVar[bool] = True
    #: Whether a draw costs no more than a solve.
    draws_cheaply: ClassVar[bool] = True

    @property
    def batch(self) -> int:
        """Narrow solves that are widened to this many columns share one costly compilation."""
        return 1

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """For records. It steers nothing."""

    def ready(self, question: Question) -> Route:
        """The same route, with any set-up that the question needs and that it lacks."""
        return self

    def inner(self) -> tuple[Route, ...]:
        """The routes that it holds."""
        return ()

    def moved(self, operator: Operator) -> Route:
        """The same set-up, for the same matrix within another JAX transformation."""
        return self._with(operator=operator)

    def reusable(self) -> Operator | None:
        """Set-up that was costly, and that serves nearby parameters too."""
        return None

    def reusing(self, setup: Operator) -> Route:
        """This route, with what was `reusable` at nearby parameters."""
        return self

    def setup_status(self) -> Array:
        """Any fault that the set-up found. A negative definite matrix has none."""
        return worst(0, *(route.setup_status() for route in self.inner()))

    def inverse(self) -> Operator:
        """The inverse up to rounding, for a route that does not iterate."""
        raise NotImplementedError

    def solve(
        self, b: Array, tolerance: Tolerance, x0: Array | None = None, devices: Devices = None
    ) -> Outcome:
        """Solve for the columns of b. A failed solve for a derivative makes that NaN."""
        raise NotImplementedError

    def solve_tangent(self, b: Array, tolerance: Tolerance) -> Array:
        """A solve that JAX can transpose, for derivative rules; NaN if it fails."""
        # Tangents have no natural scale, so an absolute target gives way to a relative one.
        tight = jnp.minimum(tolerance.relative, default_rtol(b.dtype)[0])
        relative = jnp.where(jnp.isfinite(tolerance.energy), tight, tolerance.relative)
        tolerance = tolerance._replace(relative=relative, energy=math.inf)

        def invert(_: Any, columns: Array) -> Array:
            found = self.solve(columns, tolerance)
            return nan_unless(found.status == 0, found.x)

        return lax.custom_linear_solve(self.operator._apply, b, invert, symmetric=True)

    @property
    def noise_size(self) -> int:
        """How much white noise a draw takes."""
        return self.operator.shape[0]

    def draw(
        self, noise: Array, tolerance: Tolerance, rtol: float | None = None, devices: Devices = None
    ) -> Draws:
        """Draws with this precision from the columns of `noise`, and their worst error and status.

        An iteration is held to `tolerance`; the square root of a covariance, to `rtol`.
        """
        if devices and noise.shape[1] > BATCH:
            return across(devices, _draw_share, (self, tolerance), noise, fixed=(rtol,))
        return self._draw(noise, tolerance, rtol)

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        raise NotImplementedError

    def draw_to_average(
        self, noise: Array, tolerance: Tolerance, rtol: float | None = None, devices: Devices = None
    ) -> Draws:
        """As `draw`, with a derivative that need be right only for expectations."""
        return self.draw(noise, tolerance, rtol, devices)

    def variances(self, design: Operator | None) -> Estimate | None:
        """diag(A Q⁻¹ Aᵀ) exactly; or None, if it must be estimated from draws."""
        return None

    def parts(self) -> list[Part]:
        """Those of the log-determinant. Each has a `logdet`, unless it `needs_probes`."""
        return [Part(self)]

    @property
    def needs_probes(self) -> bool:
        return any(part.route is not self and part.route.needs_probes for part in self.parts())

    def logdet(self) -> tuple[LogDeterminant, Array]:
        """log |det|, and the sign of all the eigenvalues, or zero if they differ."""
        raise NotImplementedError

    def logdet_errors(self) -> Array | None:
        """If `logdet` is an estimate: its truncation, then terms whose squares sum to its variance.

        Their derivatives are the same for its derivative.
        """
        return None

    def eigenbasis(self) -> Spectral | Eigen | None:
        """The matrix diagonalised, for functions of it; None if they must iterate."""
        return None

    def _with(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _draw_share(shared: tuple[Route, Tolerance], noise: Array, rtol: float | None) -> Draws:
    return shared[0].draw(noise, shared[1], rtol)


def exact_draws(columns: Array, status: Array) -> Draws:
    """The record of draws that took no iteration."""
    broken = flag((status == 0) & ~xp.isfinite(columns), Status.NOT_FINITE)
    return Draws(
        columns,
        xp.zeros_like(columns, shape=()),
        xp.zeros_like(broken, shape=()),
        worst(status, broken),
    )


def exact_variances(value: Array, status: Array, name: str) -> Estimate:
    """The record of variances that took no draws."""
    broken = worst(
        flag(~xp.isfinite(value), Status.NOT_FINITE), flag(value < 0, Status.NOT_POSITIVE_DEFINITE)
    )
    status = xp.where(status == 0, broken, status)
    return Estimate(value, status, xp.zeros_like(status), name, xp.zeros_like(value))
