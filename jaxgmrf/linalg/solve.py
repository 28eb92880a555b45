"""The verb `solve`."""

from typing import Any

import jax
from jax import Array, lax

from jaxgmrf._checks import as_finite, require_choice
from jaxgmrf._compile import jit
from jaxgmrf._pytree import is_traced
from jaxgmrf._records import Solution
from jaxgmrf._slabs import slabwise
from jaxgmrf._status import enforce, worst
from jaxgmrf.krylov.columns import divide, norm
from jaxgmrf.krylov.tolerances import residual_tolerance
from jaxgmrf.operators.base import Operator, require_square, require_vectors
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.facts import working_dtype
from jaxgmrf.operators.subspace import project
from jaxgmrf.preconditioners.choice import NAMES
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.iterative import Iterative
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import Question, Request, Work, is_named, require_one_choice


@slabwise
def solve(
    Q: Any,
    b: Any,
    *,
    x0: Any = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    preconditioner: Any = "auto",
    method: str = "auto",
    strict: bool = True,
) -> Solution:
    """Solve Qx = b for a symmetric positive definite Q, differentiably in Q and b.

    For the precision of an intrinsic or constrained field, the null space is removed from b and x.

    Args:
        Q: an operator, or anything `as_operator` takes.
        b: one right-hand side, (n,), or several, (n, k).
        x0: a starting guess shaped like b.
        rtol: the bound on ‖b - Qx‖ / ‖b‖ for every column. The default aims at 1e-8 in float64
            and 1e-5 in float32, and accepts 100 times that where rounding allows no better.
        max_iterations: when to give up.
        preconditioner: "auto", "multigrid", "amg", "spectral", "jacobi", "cholesky", "none",
            a `Preconditioner`, or any operator that approximates the inverse of Q.
        method: "auto" takes the route that the structure makes cheapest. "cholesky" factorises the
            matrix, using its sparsity pattern, and "iterative" always runs CG.
        strict: on failure, raise, or under a JAX transformation give NaN. If False, return the
            best iterate, with `converged` False.

    Returns:
        A `Solution`, whose `value` is x, shaped like b. Its `residual` is a number, or (k,).

    Raises:
        ValueError: if shapes disagree or an input is not finite; with `strict`, also if Q is found
            not to be symmetric positive definite.
        ConvergenceError: with `strict`, if the iteration stagnates or reaches its limit.

    Examples:
        >>> Q = np.array([[2.0, 1.0], [1.0, 2.0]])
        >>> found = jg.solve(Q, np.array([4.0, 5.0]))
        >>> print(found.value.round(3), found.converged)
        [1. 2.] True
    """
    b = as_finite(b, "b")
    operator, columns = as_system(Q, b)
    request = Request.of_verb(method, Work(columns.shape[1]))
    require_one_choice(method, preconditioner)
    tolerance = residual_tolerance(columns.dtype, len(columns), rtol, max_iterations)
    if x0 is not None:
        x0 = as_finite(x0, "x0")
        if x0.shape != b.shape:
            raise ValueError(f"x0 has shape {x0.shape}, but b has {b.shape}.")
        x0 = x0.reshape(columns.shape).astype(columns.dtype)
    if is_named(preconditioner, "auto"):
        route = prepare(operator, Question.SOLVE, request)
        if method == "auto" and not is_traced(fault := route.setup_status()) and fault:
            # CG can still solve a singular system, if b is in its range.
            route = prepare(operator, Question.SOLVE, request.but(sparse=False), [route])
        if rtol is not None and not route.checks_residual:
            route = Iterative(operator, jax.lax.stop_gradient(route.inverse()), kind=route.name)
    else:
        route = _with_preconditioner(operator, preconditioner)
    x, iterations, residual, statuses, _ = route.solve(columns, tolerance, x0)
    if not route.iterates:
        residual = _relative_residual(operator, x, columns)
    status, residual = worst(statuses), jax.lax.stop_gradient(residual)
    if strict:
        detail = ""
        if not is_traced(status, residual) and status:
            detail = f" After {iterations.max()} iterations the residual is {residual.max():.2g}."
        x = enforce(x, status, "The solve", detail)
    if b.ndim == 1:
        x, residual = x.reshape(-1), residual.reshape(())
    return Solution(x, status, iterations.max(initial=0), route.name, residual)


def as_square(matrix: Any, name: str) -> Operator:
    """The argument of this name as an operator, which must be square."""
    operator = as_operator(matrix)
    require_square(operator, name)
    return operator


def as_system(Q: Any, vectors: Array) -> tuple[Operator, Array]:
    """Check a square matrix and vectors for it, and give those as columns of the working type."""
    operator = as_square(Q, "Q")
    require_vectors(vectors, operator.shape[0], "b")
    columns = vectors if vectors.ndim == 2 else vectors[:, None]
    return operator, columns.astype(working_dtype(operator, vectors))


def _with_preconditioner(operator: Operator, preconditioner: Any) -> Route:
    if isinstance(preconditioner, str):
        require_choice(preconditioner, "preconditioner", ("auto", *NAMES))
        return Iterative(operator, kind=preconditioner).ready(Question.SOLVE)
    inverse = as_operator(preconditioner)
    if inverse.shape != operator.shape:
        raise ValueError(f"The preconditioner is {inverse.shape}, but Q is {operator.shape}.")
    return Iterative(operator, jax.lax.stop_gradient(inverse), kind="custom")


@jit
def _relative_residual(operator: Operator, x: Array, b: Array) -> Array:
    """‖b - Qx‖ / ‖b‖ for each column."""
    operator, x, b = lax.stop_gradient((operator, x, b))
    b = project(operator, b)
    return divide(norm(b - operator._apply(x)), norm(b))
