"""An operator prepared for repeated, differentiable solves."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._checks import as_count, nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp
from jaxgmrf._devices import Devices, across
from jaxgmrf._pytree import is_traced, knows, pytree, static
from jaxgmrf._status import Status, flag
from jaxgmrf.cholesky.route import Cholesky
from jaxgmrf.krylov.cg import Outcome, Tolerance, conjugate_gradients
from jaxgmrf.krylov.columns import BATCH, divide, fixed_noise, norm, scan_batches
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.subspace import Completed, project
from jaxgmrf.preconditioners import choice
from jaxgmrf.probing.recovery import completed, typical_eigenvalue

METHODS = ("auto", "iterative")
#: Those of the verbs that can factorise, and of models.
ROUTES = ("auto", "cholesky", "iterative")


def require_one_choice(method: str, preconditioner: Any) -> None:
    """Refuse a preconditioner that would be ignored."""
    if method == "cholesky" and not (isinstance(preconditioner, str) and preconditioner == "auto"):
        raise ValueError('method="cholesky" takes no preconditioner. Leave out one or the other.')


def iteration_limit(max_iterations: int | Array | None, size: int) -> int | Array:
    """The given limit, or one that only a hopeless iteration reaches."""
    if max_iterations is None:
        return int(np.clip(20 * size, 20_000, 100_000))
    if isinstance(max_iterations, Array):
        return max_iterations
    return as_count(max_iterations, "max_iterations")


def default_rtol(dtype: Any) -> tuple[float, float]:
    """The relative tolerance to aim for, and the one to accept if rounding allows no better."""
    return (1e-8, 1e-6) if jnp.finfo(dtype).bits >= 64 else (1e-5, 1e-3)


def residual_tolerance(
    dtype: Any, size: int, rtol: Any = None, max_iterations: int | Array | None = None
) -> Tolerance:
    """A tolerance on the relative residual. One that is given is met exactly, or fails."""
    if rtol is not None and not is_traced(rtol) and not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, but is {rtol}.")
    relative, acceptable = default_rtol(dtype) if rtol is None else (rtol, rtol)
    return Tolerance(relative, acceptable, math.inf, iteration_limit(max_iterations, size))


def statistical_tolerance(error: float, size: int) -> Tolerance:
    """A tolerance for a precision matrix: an `error` in standard deviations of the field.

    A residual alone misleads here, since precise observations dwarf the equations of the gaps.
    """
    return Tolerance(1e-2, 1e-2, float(error), iteration_limit(None, size))


def precise_tolerance(dtype: Any, size: int) -> Tolerance:
    """Both the default residual and a negligible statistical error, for results that users see."""
    return statistical_tolerance(1e-4, size)._replace(relative=default_rtol(dtype)[0])


def working_dtype(operator: Operator, vectors: Array) -> np.dtype:
    """The floating-point type of the operator's products with these vectors."""
    probe = jax.ShapeDtypeStruct((operator.shape[1], 1), vectors.dtype)
    return jnp.result_type(jax.eval_shape(_apply, operator, probe), vectors.dtype, jnp.float32)


def _apply(operator: Operator, columns: Array) -> Array:
    return operator._apply(columns)


# Names for an operator's methods that JAX can cache on.
def spectrum_of(operator: Operator) -> Spectral | None:
    return operator._spectrum()


def root_of(operator: Operator) -> Any:
    return operator._root()


def inverse_of(operator: Operator) -> Any:
    return operator._inverse()


def inverse_root_of(operator: Operator) -> Any:
    return operator._inverse_root()


def is_given_by_covariance(precision: Operator) -> bool:
    """Whether the inverse is at hand, and the only cheap thing that is."""
    return knows(inverse_of, precision) and not knows(spectrum_of, precision)


@jit
def symmetry_status(operator: Operator) -> Array:
    """Test uᵀQv = vᵀQu on fixed vectors, unless the structure settles it."""
    if operator._is_symmetric():
        return jnp.int32(0)
    vectors = fixed_noise(operator.shape[0], 2, operator.dtype)
    images = lax.stop_gradient(operator)._apply(vectors)
    skew = jnp.sum(vectors[:, 0] * images[:, 1] - vectors[:, 1] * images[:, 0])
    slack = jnp.finfo(operator.dtype).eps ** 0.6 * norm(images).max()
    return flag(jnp.abs(skew) > slack, Status.NOT_SYMMETRIC)


def spectrum_status(eigenvalues: Array) -> Array:
    """Whether these are the eigenvalues of a positive definite matrix."""
    broken = flag(~jnp.isfinite(eigenvalues).all(), Status.NOT_FINITE)
    return jnp.maximum(broken, flag(eigenvalues.min() <= 0, Status.NOT_POSITIVE_DEFINITE))


@pytree
class Solver:
    """`preconditioner` is None where a known spectrum or inverse solves directly.

    With a declared null space, solves are with the pseudo-inverse.
    """

    operator: Operator
    preconditioner: Operator | None
    method: str = static()

    @classmethod
    def of(cls, operator: Operator, *, direct: bool = True, route: str = "auto") -> Solver:
        """With `direct`, use a known spectrum, inverse or root. Failing those, take the route."""
        if direct and knows(spectrum_of, operator):
            return cls(operator, None, "spectral")
        if direct and is_given_by_covariance(operator):
            return cls(operator, None, "covariance")
        if direct and knows(inverse_root_of, operator):
            return cls(operator, None, "factor")
        if route == "cholesky":
            return cls(operator, _exact_inverse(operator), "cholesky")
        dense = direct and route == "auto"
        return cls.preconditioned(operator, choice.choose(operator, allow_dense=dense))

    @classmethod
    def preconditioned(cls, operator: Operator, name: str) -> Solver:
        method = {"cholesky": "cholesky", "none": "cg"}.get(name, f"cg+{name}")
        return cls(operator, choice.build(operator, name), method)

    def solve(
        self, b: Array, tolerance: Tolerance, x0: Array | None = None, devices: Devices = None
    ) -> Outcome:
        """Solve for the columns of b. A failed solve for a derivative makes that NaN."""
        if devices and b.shape[1] > BATCH:
            guess = jnp.zeros_like(b) if x0 is None else x0
            return across(devices, _solve_share, (self, tolerance), b, guess)
        b = project(self.operator, b)
        if self.preconditioner is None:
            return _solve_directly(self.operator, b)
        x0 = jnp.zeros_like(b) if x0 is None else x0
        return _solve_implicitly(self, b, x0, tolerance)

    def _iterate(self, b: Array, x0: Array, tolerance: Tolerance) -> Outcome:
        """Solve a batch at a time. The first one's pilot run serves the rest."""

        def solve_batch(known: Array, b: Array, x0: Array) -> tuple[Array, tuple]:
            informed = tolerance._replace(amplification=known)
            found = _iterate(self.operator, self.preconditioner, b, x0, informed)
            return found.amplification, found[:-1]

        # One type for a number that is given and one that is measured, or they would compile twice.
        known = tolerance.amplification
        known = (jnp if isinstance(known, Array) else np).asarray(known, b.dtype)
        known, parts = scan_batches(solve_batch, known, b, x0)
        return Outcome._make((*parts, known))

    def solve_tangent(self, b: Array, tolerance: Tolerance) -> Array:
        """An iterative solve that JAX can transpose, for derivative rules; NaN if it fails."""

        def invert(_: Any, columns: Array) -> Array:
            found = self._iterate(columns, jnp.zeros_like(columns), tolerance)
            return nan_unless(found.status == 0, found.x)

        return lax.custom_linear_solve(self.operator._apply, b, invert, symmetric=True)


def factorise(operator: Operator, design: Operator | None = None) -> Cholesky:
    """The sparse Cholesky route, with every check in its status."""
    found, asymmetry = Cholesky.of(operator, design), symmetry_status(operator)
    return dataclasses.replace(found, status=jnp.where(asymmetry == 0, found.status, asymmetry))


def _exact_inverse(operator: Operator) -> Operator:
    """As a preconditioner, so that a step of CG checks the residual and mends any rounding."""
    inverse, null = Cholesky.of(lax.stop_gradient(operator)), operator._null_space()
    if null is None:
        return inverse
    return Completed(inverse, lax.stop_gradient(null), 1 / typical_eigenvalue(operator))


def _solve_share(shared: tuple[Solver, Tolerance], b: Array, x0: Array) -> Outcome:
    return shared[0].solve(b, shared[1], x0)


@jit
def _solve_directly(operator: Operator, b: Array) -> Outcome:
    if (spectrum := operator._spectrum()) is None:
        root = operator._inverse_root()
        x = inverse_of(operator)._apply(b) if root is None else root._apply(root.T._apply(b))
        status = flag(~jnp.isfinite(x).all(axis=0), Status.NOT_FINITE)
        if root is not None:
            status = jnp.maximum(status, symmetry_status(operator))
    else:
        x = spectrum.map(jnp.reciprocal)._apply(b)
        broken = flag(~jnp.isfinite(b).all(axis=0), Status.NOT_FINITE)
        status = jnp.maximum(spectrum_status(spectrum.eigenvalues), broken)
    return Outcome(x, jnp.zeros_like(status), jnp.zeros_like(x[0]), status, jnp.zeros((), b.dtype))


@jit
def relative_residual(operator: Operator, x: Array, b: Array) -> Array:
    """‖b - Qx‖ / ‖b‖ for each column."""
    operator, x, b = lax.stop_gradient((operator, x, b))
    b = project(operator, b)
    return divide(norm(b - operator._apply(x)), norm(b))


@jit
def _iterate(
    operator: Operator, preconditioner: Operator, b: Array, x0: Array, tolerance: Tolerance
) -> Outcome:
    asymmetry = symmetry_status(operator)
    tolerance = tolerance._replace(max_iterations=(asymmetry == 0) * tolerance.max_iterations)
    outcome = conjugate_gradients(
        completed(operator)._apply, preconditioner._apply, b, x0, tolerance
    )
    return outcome._replace(status=jnp.maximum(outcome.status, asymmetry))


@custom_jvp
def _solve_implicitly(solver: Solver, b: Array, x0: Array, tolerance: Tolerance) -> Outcome:
    return solver._iterate(b, x0, tolerance)


@_solve_implicitly.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
    solver, b, _, tolerance = primals
    outcome = _solve_implicitly(*primals)
    _, change = jax.jvp(lambda q: q._apply(outcome.x), (solver.operator,), (tangents[0].operator,))
    # Tangents have no natural scale, so an absolute target gives way to a relative one.
    tight = jnp.minimum(tolerance.relative, default_rtol(b.dtype)[0])
    relative = jnp.where(jnp.isfinite(tolerance.energy), tight, tolerance.relative)
    tolerance = tolerance._replace(relative=relative, energy=math.inf)

    dx = solver.solve_tangent(tangents[1] - change, tolerance)
    return outcome, zero_tangents(outcome)._replace(x=dx)


def zero_tangents(tree: Any) -> Any:
    """Tangents for diagnostics, which have no derivative."""

    def zero(leaf: Array) -> Array | np.ndarray:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)

    return jax.tree.map(zero, tree)
