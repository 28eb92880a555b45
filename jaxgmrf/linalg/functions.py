"""The verb `matrix_function`: powers and the logarithm of a matrix, times vectors."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgmrf._checks import as_finite, as_positive_scalar, require_choice
from jaxgmrf._compile import jit_with
from jaxgmrf._pytree import is_traced, outline
from jaxgmrf._records import Result
from jaxgmrf._status import Status, enforce, flag, worst
from jaxgmrf.krylov.tolerances import residual_tolerance
from jaxgmrf.linalg.solve import as_system
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.subspace import project
from jaxgmrf.powers.rational import Exponent, rational_function
from jaxgmrf.probing.checks import spectrum_status, symmetry_status
from jaxgmrf.probing.recovery import completed
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import Question, Request, Work

_EXPONENTS: dict[str, Exponent] = {"invsqrt": -0.5, "sqrt": 0.5, "log": None}


def matrix_function(
    Q: Any,
    function: str | float,
    b: Any,
    *,
    rtol: float | None = None,
    bounds: tuple[Any, Any] | None = None,
    max_iterations: int | None = None,
    method: str = "auto",
    strict: bool = True,
) -> Result:
    """f(Q) b for a symmetric positive definite Q, differentiably in Q and b.

    Args:
        Q: an operator, or anything `as_operator` takes.
        function: "invsqrt", "sqrt", "log", or a real exponent as a Python number.
        b: one vector, (n,), or several, (n, k).
        rtol: the bound on each column's error, relative to ‖f(Q) b‖, or for "log" to ‖b‖. It
            sets the number of terms, so it is a Python number. The default is that of `solve`.
        bounds: an interval that holds Q's eigenvalues; by default it is found. A spectrum that
            leaves it is a failure.
        max_iterations: when to give up.
        method: "auto" treats small and spectral matrices directly; "iterative" never does.
        strict: as in `solve`.

    Returns:
        A `Result`, whose `value` is shaped like b.

    Raises:
        ValueError: as in `solve`, or if `function` is an unknown name.
        ConvergenceError: as in `solve`, or with `strict` if the spectrum leaves `bounds`.
        TypeError: if the exponent or `rtol` is traced.
    """
    b = as_finite(b, "b")
    operator, columns = as_system(Q, b)
    if operator._null_space() is not None:  # powers of the rest of the spectrum
        operator, columns = completed(operator), project(operator, columns)
    request = function_request(method)
    if is_traced(rtol):
        raise TypeError("rtol sets the number of terms, so it must be a Python number.")
    if bounds is not None:
        bounds = (
            as_positive_scalar(bounds[0], "bounds[0]"),
            as_positive_scalar(bounds[1], "bounds[1]"),
        )
        if not is_traced(bounds) and bounds[0] > bounds[1]:
            raise ValueError("bounds must be (lower, upper), with the smaller first.")
    exponent = as_exponent(function)
    result = apply_function(operator, exponent, columns, request, rtol, bounds, max_iterations)
    value = enforce(result.value, result.status, "The matrix function") if strict else result.value
    return Result(value.reshape(b.shape), result.status, result.iterations, result.method)


def as_exponent(function: Any) -> Exponent:
    if isinstance(function, str):
        require_choice(function, "function", tuple(_EXPONENTS))
        return _EXPONENTS[function]
    if not isinstance(function, numbers.Real) or not math.isfinite(function):
        raise TypeError(
            f'function must be "invsqrt", "sqrt", "log" or a fixed real exponent; got {function!r}.'
        )
    return float(function)


def function_request(method: str) -> Request:
    """No factor helps with a function of a matrix, so there is no method "cholesky"."""
    require_choice(method, "method", ("auto", "iterative"))
    return Request.of_verb(method, Work(), sparse=False)


def apply_function(
    operator: Operator,
    exponent: Exponent,
    b: Array,
    request: Request,
    rtol: float | None = None,
    bounds: tuple[Array, Array] | None = None,
    max_iterations: int | Array | None = None,
) -> Result:
    """`matrix_function` on checked columns, leaving failure to the caller."""
    route = prepare(operator, Question.FUNCTION, request)
    if isinstance(outline(eigenbasis_of, route), Spectral):
        return _from_spectrum(route, exponent, b)
    tolerance = residual_tolerance(b.dtype, len(b), rtol, max_iterations)
    whole = 0 if exponent is None else math.trunc(exponent)
    status, iterations, method = symmetry_status(operator), jnp.int32(0), "products"
    for _ in range(whole):
        b = operator @ b
    if whole < 0:
        solver = prepare(operator, Question.SOLVE, request)
        for _ in range(-whole):
            # Errors grow with each solve, so aim as low as rounding allows.
            outcome = solver.solve(b, tolerance._replace(relative=1e-4 * tolerance.relative))
            b, status, method = outcome.x, worst(status, outcome.status), solver.name
            iterations += outcome.iterations.max()
    if exponent == whole:
        broken = flag(~jnp.isfinite(b), Status.NOT_FINITE)
        return Result(b, worst(status, broken), iterations, method)
    fraction, eigen = None if exponent is None else exponent - whole, eigenbasis_of(route)
    limit = (status == 0) * tolerance.max_iterations
    x, count, ending = rational_function(operator, fraction, b, rtol, limit, bounds, eigen)
    method = "rational" if eigen is None else "dense"
    return Result(x, worst(status, ending), iterations + count, method)


def eigenbasis_of(route: Route) -> Any:
    return route.eigenbasis()


@jit_with("exponent")
def _from_spectrum(route: Route, exponent: Exponent, b: Array) -> Result:
    spectrum = eigenbasis_of(route)
    value = spectrum.map(jnp.log if exponent is None else lambda x: x**exponent)._apply(b)
    broken = flag(~jnp.isfinite(b), Status.NOT_FINITE)
    return Result(
        value, worst(spectrum_status(spectrum.eigenvalues), broken), jnp.int32(0), "spectral"
    )
