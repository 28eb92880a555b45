"""The verb `draw`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgmrf._checks import as_count, as_positive_scalar, require_choice, require_memory
from jaxgmrf._devices import Devices, as_devices
from jaxgmrf._pytree import is_traced
from jaxgmrf._records import Sample
from jaxgmrf._slabs import slabwise
from jaxgmrf._status import enforce
from jaxgmrf.krylov.columns import white_noise
from jaxgmrf.krylov.tolerances import iteration_limit, precise_tolerance
from jaxgmrf.linalg.solve import as_square
from jaxgmrf.operators.base import Operator
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.lanczos import RootFree
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import METHODS, Question, Request, Work, is_named, require_one_choice


@slabwise
def draw(
    Q: Any,
    key: Array,
    count: int | None = None,
    *,
    atol: float = 1e-4,
    max_iterations: int | None = None,
    preconditioner: Any = "auto",
    method: str = "auto",
    strict: bool = True,
    devices: Any = None,
) -> Sample:
    """Draws from N(0, Q⁻¹), differentiably in Q. `GMRF.sample` is this without the diagnostics.

    The Lanczos and rational routes give G (GᵀQG)^(-1/2) z, for the preconditioner's root G and
    z = `jax.random.normal(key, (n, count))`.

    Args:
        Q: a symmetric positive definite operator, or anything `as_operator` takes.
        key: a JAX random key.
        count: the number of draws, as columns; by default one vector.
        atol: the error allowed in the norm of Q. It bounds that of any linear function of a
            draw, in its standard deviations. The rational route takes a Python number.
        max_iterations: when to give up.
        preconditioner: "auto", "spectral", "jacobi", "none" or a `Preconditioner`. Any but "auto"
            takes the Lanczos route, unless `method` is "rational".
        method: "auto" picks the cheapest route, and "iterative" the cheapest that is not direct;
            or "cholesky", "lanczos" or "rational".
        strict: as in `solve`.
        devices: JAX devices to share the draws among, or their number.

    Returns:
        A `Sample`, whose `value` is (n,), or (n, count) if `count` is given.

    Raises:
        ValueError: as in `solve`.
        ConvergenceError: as in `solve`.
        TypeError: if a preconditioner is neither a name nor a `Preconditioner`.
        MemoryError: if the draws cannot fit in memory.

    Examples:
        >>> Q = jg.diagonal(np.array([1.0, 4.0]))
        >>> x = jg.draw(Q, key, 20_000).value
        >>> print(x.shape, x.std(axis=1).round(1))
        (2, 20000) [1.  0.5]
    """
    operator = as_square(Q, "Q")
    require_choice(method, "method", (*METHODS, "lanczos", "rational"))
    as_positive_scalar(atol, "atol")
    if method == "rational" and is_traced(atol):
        raise TypeError("atol sets the number of terms, so it must be a Python number.")
    columns = 1 if count is None else as_count(count, "count", 0)
    if method in METHODS:
        request = Request.of_verb(method, Work(columns), sparse=devices is None)
        route = drawing_route(operator, request, preconditioner)
    else:
        route = RootFree.of(operator, preconditioner, float(atol) if method == "rational" else None)
    found = draws_of(route, key, columns, as_devices(devices), strict, atol, max_iterations)
    return found if count is not None else dataclasses.replace(found, value=found.value[:, 0])


def drawing_route(operator: Operator, request: Request, preconditioner: Any) -> Route:
    """A preconditioner that is given has a factor, which only Lanczos's draws can use."""
    require_one_choice(request.method, preconditioner)
    if is_named(preconditioner, "auto"):
        return prepare(operator, Question.DRAW, request)
    return RootFree.of(operator, preconditioner)


def draws_of(
    route: Route,
    key: Array,
    count: int,
    devices: Devices,
    strict: bool = True,
    atol: float = 1e-4,
    max_iterations: int | None = None,
) -> Sample:
    """`draw` for checked arguments."""
    size, dtype, shape = route.operator.shape[0], route.operator.dtype, (route.noise_size, count)
    require_memory(2 * shape[0] * shape[1], dtype, "These draws", "Make fewer at a time.")
    limit = iteration_limit(max_iterations, size)
    tolerance = precise_tolerance(dtype, size)._replace(energy=atol, max_iterations=limit)
    found = route.draw(white_noise(key, shape, dtype), tolerance, None, devices)
    value = enforce(found.x, found.status, "The draw") if strict else found.x
    error = jnp.asarray(found.error, value.dtype)
    return Sample(value, found.status, found.iterations, route.name, error)
