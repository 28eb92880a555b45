"""Turn white noise into draws whose precision is a given operator."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp
from jaxgmrf._devices import Devices, across
from jaxgmrf._pytree import is_traced, knows, pytree, static
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.linalg.covariance import colour, noise_size
from jaxgmrf.linalg.functions import apply_function
from jaxgmrf.linalg.inverse_sqrt import inverse_sqrt
from jaxgmrf.linalg.solver import (
    Solver,
    default_rtol,
    factorise,
    inverse_of,
    inverse_root_of,
    is_given_by_covariance,
    residual_tolerance,
    root_of,
    spectrum_of,
    spectrum_status,
    symmetry_status,
)
from jaxgmrf.operators.algebra import unscaled
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.elementary import Dense, Diagonal
from jaxgmrf.operators.factorisation import cholesky
from jaxgmrf.operators.structured import plain
from jaxgmrf.operators.subspace import Completed, project, unrestricted
from jaxgmrf.preconditioners.factored import Preconditioner, factored, whitened
from jaxgmrf.probing.recovery import completed, find_diagonal


@pytree
class Sampler:
    """Draws are `root @ noise`, followed by a solve if there is a solver.

    If Q = FFᵀ, then Q⁻¹Fw has covariance Q⁻¹. With no root at all, draws are
    G (GᵀQG)^(-1/2) w, for the root G of a preconditioner.
    """

    precision: Operator
    root: Operator | None
    solver: Solver | None
    status: Array
    method: str = static()
    preconditioner: Preconditioner | None = None

    @classmethod
    def of(
        cls,
        precision: Operator,
        *,
        direct: bool = True,
        route: str = "auto",
        solver: Solver | None = None,
    ) -> Sampler:
        """Choose the method, as `Solver.of` does; `solver` saves setting one up again."""
        if direct and knows(spectrum_of, precision):
            return _spectral(precision)
        if is_given_by_covariance(precision):
            return cls(precision, None, None, jnp.int32(0), "covariance")
        if direct and knows(inverse_root_of, precision):
            return cls(
                precision, _inverse_root(precision), None, symmetry_status(precision), "factor"
            )
        if route == "cholesky" and not is_given_by_covariance(unrestricted(precision)):
            inverse = factorise(precision)
            return cls(precision, inverse._root(), None, inverse.status, "cholesky")
        if direct and route == "auto" and precision.shape[0] <= DENSE_LIMIT:
            return _dense(precision)
        if is_given_by_covariance(unrestricted(precision)):
            return cls(precision, None, solver or Solver.of(precision), jnp.int32(0), "covariance")
        if knows(root_of, precision):
            root, finite = _checked_root(precision)
            # A positive definite sum can have a negative term, which has no root.
            if is_traced(finite) or finite:
                solver = solver or Solver.of(precision, direct=direct, route=route)
                return cls(precision, root, solver, jnp.int32(0), solver.method)
        return cls.by_krylov(precision)

    @classmethod
    def by_krylov(
        cls, precision: Operator, choice: Any = "auto", rational: bool = False
    ) -> Sampler:
        """The Lanczos or the rational route, with a factored preconditioner or its name."""
        method, preconditioner = (
            "rational" if rational else "lanczos",
            factored(completed(precision), choice),
        )
        return cls(precision, None, None, jnp.int32(0), method, preconditioner)

    @property
    def noise_size(self) -> int:
        if self.method == "covariance":
            return noise_size(inverse_of(unrestricted(self.precision)))
        return (self.precision if self.root is None else self.root).shape[1]

    def draw(
        self, noise: Array, tolerance: Tolerance, rtol: float | None = None, devices: Devices = None
    ) -> Draws:
        """Draws for the columns of `noise`, with their worst error, count and status.

        An iteration is held to `tolerance`; the square root of a covariance, to `rtol`.
        """
        if devices and noise.shape[1] > BATCH:
            # The rational route needs its tolerance when it is compiled.
            fixed = rtol, tolerance.energy if self.method == "rational" else None
            return across(devices, _draw_share, (self, tolerance), noise, fixed=fixed)
        status, error = self.status, jnp.asarray(tolerance.energy)
        if self.preconditioner is not None:
            matrix = whitened(completed(self.precision), self.preconditioner)
            noise = noise.astype(jnp.result_type(noise, matrix.dtype))
            found = (_rational if self.method == "rational" else inverse_sqrt)(
                matrix, noise, tolerance
            )
            return found._replace(x=project(self.precision, self.preconditioner.root @ found.x))
        if self.root is None:
            free = unrestricted(self.precision)
            columns, status = colour(inverse_of(free), noise, rtol)
            if self.solver is None:
                return Draws(columns, error, jnp.int32(0), status)
            # Under constraints, the nearest point in the norm of the precision is a draw.
            columns = free @ columns
        else:
            columns = self.root @ noise
        if self.solver is None:
            broken = flag((status == 0) & ~jnp.isfinite(columns), Status.NOT_FINITE)
            return Draws(columns, 0 * error, jnp.int32(0), worst(status, broken))
        outcome = self.solver.solve(columns, tolerance)
        iterations, status = outcome.iterations.max(initial=0), worst(status, outcome.status)
        return Draws(outcome.x, error, iterations, status, outcome.amplification)

    def draw_to_average(
        self, noise: Array, tolerance: Tolerance, rtol: float | None = None, devices: Devices = None
    ) -> Draws:
        """As `draw`, with a derivative that is right for expectations, not for each draw.

        A draw's own derivative passes through square roots, and is wild where a term of the
        precision is near zero. Moving draws by -½ Q⁻¹ dQ x changes their covariance just as well.
        """
        if self.solver is None and self.preconditioner is None:
            return self.draw(noise, tolerance, rtol, devices)
        found = jax.lax.stop_gradient(self).draw(noise, tolerance, rtol, devices)
        return found._replace(x=_carried(self.precision, self.solver, found.x))


def _draw_share(shared: tuple, noise: Array, rtol: float | None, energy: float | None) -> Draws:
    sampler, tolerance = shared
    return sampler.draw(noise, tolerance._replace(energy=energy) if energy else tolerance, rtol)


def _rational(matrix: Operator, noise: Array, tolerance: Tolerance) -> Draws:
    if is_traced(tolerance.energy):
        raise TypeError("atol sets the number of terms, so it must be a Python number.")
    # A draw is about √size long, in its own standard deviations.
    rtol = float(tolerance.energy) / math.sqrt(len(noise))  # type: ignore[arg-type]
    rtol = max(rtol, default_rtol(noise.dtype)[1])
    found = apply_function(matrix, -0.5, noise, rtol, None, tolerance.max_iterations, False)
    return Draws(found.value, jnp.asarray(rtol * len(noise) ** 0.5), found.iterations, found.status)


@custom_jvp
def _carried(precision: Operator, solver: Solver | None, draws: Array) -> Array:
    return draws


@_carried.defjvp
def _carried_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    precision, solver, _ = primals
    draws = _carried(*primals)
    _, change = jax.jvp(lambda q: q._apply(draws), (precision,), tangents[:1])
    tolerance = residual_tolerance(draws.dtype, len(draws))
    tolerance = tolerance._replace(relative=tolerance.acceptable, acceptable=1e-2)
    return draws, tangents[2] - 0.5 * (solver or Solver.of(precision)).solve_tangent(
        change, tolerance
    )


@jit
def unit_diagonal(operator: Operator) -> tuple[Diagonal, Operator, Array]:
    """A diagonal D and DQD with unit diagonal, if Q's is known; also a status.

    Any fixed D gives right answers, so it has no derivative.
    """
    entries = find_diagonal(plain(jax.lax.stop_gradient(operator)))
    if entries is None:
        return Diagonal(jnp.ones((), operator.dtype), operator.shape[0]), operator, jnp.int32(0)
    if isinstance(unscaled(operator), Completed):  # a node may lie wholly in the null space
        entries = jnp.where(entries == 0, jnp.abs(entries).max(), entries)
    scaling = Diagonal(jnp.where(entries > 0, entries, 1) ** -0.5, len(entries))
    return scaling, Congruence(scaling, operator), spectrum_status(entries)


@jit
def dense_factor(operator: Operator) -> tuple[Array, Array]:
    """The Cholesky factor of a small operator, and a status."""
    lower, definite = cholesky(operator)
    sums = jax.lax.stop_gradient(operator)._apply(jnp.ones((len(lower), 1), operator.dtype))
    return lower, worst(
        symmetry_status(operator),
        flag(~jnp.isfinite(sums), Status.NOT_FINITE),
        flag(~definite, Status.NOT_POSITIVE_DEFINITE),
    )


@jit
def _checked_root(precision: Operator) -> tuple[Operator | None, Array]:
    root = precision._root()
    return root, jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(root)]))


@jit
def _spectral(precision: Operator) -> Sampler:
    spectrum = precision._spectrum()
    assert spectrum is not None
    root = spectrum.map(jnp.reciprocal)._root()
    return Sampler(precision, root, None, spectrum_status(spectrum.eigenvalues), "spectral")


@jit
def _dense(precision: Operator) -> Sampler:
    lower, status = dense_factor(completed(precision))
    lower, identity = nan_unless(status == 0, lower), jnp.eye(len(lower), dtype=lower.dtype)
    root = jax.scipy.linalg.solve_triangular(lower, identity, trans="T", lower=True)
    return Sampler(precision, Dense(project(precision, root)), None, status, "cholesky")


_inverse_root = jit(inverse_root_of)
