"""Routes that hold a Cholesky factor, and their derivative rules.

The factor has no derivative of its own. Those of solves and of the log-determinant use it as it
is; only draws, variances and higher orders factorise again.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._derivatives import along, custom_jvp
from jaxgmrf._pytree import pytree
from jaxgmrf._records import Estimate, LogDeterminant, exact_logdet
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.operators.algebra import Scaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.routes.base import Route, exact_draws, exact_variances
from jaxgmrf.routes.implicit import Implicit
from jaxgmrf.routes.request import Question


class Factor(Protocol):
    """The factor of a positive definite matrix. It is also an operator: the inverse."""

    @property
    def status(self) -> Array: ...

    @property
    def noise_size(self) -> int: ...

    def colour(self, noise: Array) -> Array: ...

    def logdet(self) -> Array: ...

    def inverted(self) -> Any:
        """As much of the inverse as the two methods below need."""

    def trace(self, inverted: Any, other: Operator) -> Array:
        """tr(Q⁻¹ other), for a matrix with the same structure as Q."""

    def variances(self, inverted: Any, design: Operator | None) -> Array: ...


@pytree
class Factorised(Implicit):
    operator: Operator
    #: That of `sign` × the matrix, since a part of a product may be negative definite.
    factor: Any = None
    sign: Any = None
    inverted: Any = None
    name = "cholesky"

    @abc.abstractmethod
    def _factorise(self, operator: Operator) -> tuple[Factor, Array]:
        """The factor, differentiably and with every check in its status; and the `sign`."""

    def ready(self, question: Question) -> Route:
        route = self
        if route.factor is None:
            factor, sign = self._factorise(lax.stop_gradient(self.operator))
            route = route._with(factor=factor, sign=sign)
        if question in (Question.SLOPE, Question.VARIANCES) and route.inverted is None:
            route = route._with(inverted=route.factor.inverted())
        return route

    def doubted(self, status: Array) -> Route:
        """The ready route, with a fault that only its holder can see."""
        status = worst(self.factor.status, status)
        return self._with(factor=dataclasses.replace(self.factor, status=status))

    def setup_status(self) -> Array:
        return self.factor.status

    def _faults(self) -> Array:
        return worst(self.factor.status, flag(self.sign < 0, Status.NOT_POSITIVE_DEFINITE))

    def inverse(self) -> Operator:
        return Scaled(self.sign, self.factor)

    @property
    def noise_size(self) -> int:
        return self.factor.noise_size

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        return _checked_draws(self, _coloured(self, noise))

    @jit
    def variances(self, design: Operator | None) -> Estimate:
        value = self.factor.variances(_inverted(self), design)
        return exact_variances(value, self._faults(), self.name)

    @jit
    def logdet(self) -> tuple[LogDeterminant, Array]:
        value = nan_unless(self.factor.status == 0, _logdet(self))
        return exact_logdet(value, self.factor.status, self.name), self.sign.astype(int)


@jit
def _checked_draws(route: Factorised, columns: Array) -> Draws:
    return exact_draws(nan_unless(route._faults() == 0, columns), route._faults())


def _differentiated_afresh(answer: Callable[..., Any]) -> Callable[..., Any]:
    """`answer(route, ...)`, whose derivative passes through a new factorisation."""
    wrapped = custom_jvp(answer)

    @wrapped.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        route, *others = primals

        def afresh(operator: Operator, *others: Array) -> Any:
            factor = route._factorise(operator)[0]
            return answer(route._with(factor=factor, inverted=None), *others)

        return jax.jvp(afresh, (route.operator, *others), (tangents[0].operator, *tangents[1:]))

    return wrapped


@_differentiated_afresh
def _inverted(route: Factorised) -> Any:
    return route.factor.inverted() if route.inverted is None else route.inverted


@_differentiated_afresh
def _coloured(route: Factorised, noise: Array) -> Array:
    return route.factor.colour(noise)


@custom_jvp
def _logdet(route: Factorised) -> Array:
    return route.factor.logdet()


@functools.partial(_logdet.defjvp, symbolic_zeros=True)
def _logdet_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (route,), (tangent,) = primals, tangents
    trace = functools.partial(route.factor.trace, _inverted(route))
    value, change = _logdet(route), along(trace, route.operator, tangent.operator)
    return value, (route.sign * change).astype(value.dtype)
