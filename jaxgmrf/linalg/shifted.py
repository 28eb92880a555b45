"""The verb `solve_shifted`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._checks import as_finite, require_memory
from jaxgmrf._compile import jit
from jaxgmrf._pytree import outline
from jaxgmrf._records import Solution
from jaxgmrf._status import Status, enforce, flag, worst
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.columns import divide, norm
from jaxgmrf.krylov.tolerances import residual_tolerance
from jaxgmrf.linalg.functions import eigenbasis_of, function_request
from jaxgmrf.linalg.solve import as_system
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.powers.resolvent import Eigen, Resolvent, solve_all
from jaxgmrf.probing.checks import spectrum_status, symmetry_status
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import Question


def solve_shifted(
    Q: Any,
    b: Any,
    shifts: Any,
    *,
    rtol: float | None = None,
    max_iterations: int | None = None,
    method: str = "auto",
    strict: bool = True,
) -> Solution:
    """Solve (Q + σI) x = b for many real or complex σ, with one matvec per iteration for all.

    The value has a row for each shift, and is differentiable in Q, b and the shifts. Q is real
    and symmetric. With real shifts, every Q + σI must be positive definite. With complex ones Q
    must be, and no shift may be minus an eigenvalue. Shifted solves take no preconditioner.

    Args:
        Q: an operator, or anything `as_operator` takes.
        b: one real right-hand side, (n,), or several, (n, k).
        shifts: a vector of the values σ.
        rtol: as in `solve`, for every shift and column.
        max_iterations: when to give up.
        method: "auto" solves small and spectral matrices directly; "iterative" never does.
        strict: as in `solve`.

    Returns:
        A `Solution`, whose `value` is (len(shifts), *b.shape), and complex if the shifts are.

    Raises:
        ValueError: as in `solve`.
        ConvergenceError: as in `solve`.
        MemoryError: if the solutions cannot fit in memory.
    """
    b, shifts = as_finite(b, "b"), jnp.asarray(shifts)
    operator, columns = as_system(Q, b)
    route = prepare(operator, Question.FUNCTION, function_request(method))
    if shifts.ndim != 1 or not len(shifts):
        raise ValueError(f"shifts must be a vector of numbers, but has shape {shifts.shape}.")
    as_finite(jnp.abs(shifts), "shifts")
    is_complex = jnp.iscomplexobj(shifts)
    shifts = shifts.astype(jnp.result_type(columns, 1j) if is_complex else columns.dtype)
    remedy = "Solve for fewer shifts or columns at a time."
    require_memory(3 * len(shifts) * columns.size, shifts.dtype, "These solutions", remedy)
    names = {Spectral: "spectral", Eigen: "dense"}
    name = names.get(type(outline(eigenbasis_of, route)), "cocg-m" if is_complex else "cg-m")
    tolerance = residual_tolerance(columns.dtype, len(b), rtol, max_iterations)
    x, status, iterations, residual = _solve(route, columns, shifts, tolerance)
    if strict:
        x = enforce(x, status, "The shifted solve")
    shape = (len(shifts), *b.shape)
    return Solution(x.reshape(shape), status, iterations, name, residual.reshape(shape[::2]))


@jit
def _solve(
    route: Route, b: Array, shifts: Array, tolerance: Tolerance
) -> tuple[Array, Array, Array, Array]:
    operator, basis = route.operator, route.eigenbasis()
    fixed_shifts, fixed_b = lax.stop_gradient((shifts, b))
    # The Lanczos process runs on the least shifted matrix, which must be positive definite.
    seed = fixed_shifts.real.min()
    seed = jnp.maximum(seed, 0) if jnp.iscomplexobj(shifts) else seed
    status, iterations = symmetry_status(operator), jnp.int32(0)
    eigen = basis.astype(b.dtype) if isinstance(basis, Eigen) else None
    # Aiming low leaves room for the drift between the recursive residual and the true one.
    targets = jnp.full(shifts.shape, tolerance.relative / 4, b.dtype)
    resolvent = Resolvent(
        operator, targets, (status == 0) * tolerance.max_iterations, seed, None, eigen
    )
    if isinstance(basis, Spectral):
        x = jax.vmap(lambda shift: _spectral_resolvent(basis, shift, b))(shifts)
        status = worst(status, spectrum_status(basis.eigenvalues + seed))
    else:
        x, counts, endings = solve_all(resolvent, shifts, b)
        status, iterations = worst(status, endings), counts.max()
    if eigen is not None:
        status = worst(status, spectrum_status(eigen.values + seed))
    misfit = fixed_b - lax.stop_gradient(resolvent.shifted_products(shifts, x))
    residual = divide(jax.vmap(norm)(misfit), norm(fixed_b))
    rounding = flag(~(residual <= tolerance.acceptable), Status.STAGNATED)
    return x, worst(status, rounding), iterations, residual


def _spectral_resolvent(spectrum: Spectral, shift: Array, b: Array) -> Array:
    inverse = spectrum.map(lambda values: 1 / (values + shift))
    real = inverse.map(jnp.real)._apply(b)
    return real + 1j * inverse.map(jnp.imag)._apply(b) if jnp.iscomplexobj(shift) else real
