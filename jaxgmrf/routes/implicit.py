"""Routes whose solves are loops, and are differentiated as the equations that they solve."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp, zero_tangents
from jaxgmrf._devices import Devices, across
from jaxgmrf._pytree import pytree
from jaxgmrf._status import Status, flag
from jaxgmrf.krylov.cg import ROUNDING_LIMIT, Outcome, Tolerance
from jaxgmrf.krylov.columns import BATCH, divide, dot, norm, scan_batches
from jaxgmrf.krylov.tolerances import precise_tolerance
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.subspace import project
from jaxgmrf.routes.base import Route

#: A sound factor gains several digits in each step of refinement, so one needs far fewer than this.
_MAX_REFINEMENTS = 10


class Implicit(Route):
    """By default a solve applies `inverse`, and mends its rounding from the true residual."""

    def solve(
        self, b: Array, tolerance: Tolerance, x0: Array | None = None, devices: Devices = None
    ) -> Outcome:
        x0 = jnp.zeros_like(b) if x0 is None else x0
        if devices and b.shape[1] > BATCH:
            return across(devices, _solve_share, (self, tolerance), b, x0)
        return _solve(self, project(self.operator, b), x0, tolerance)

    def _solve_columns(self, b: Array, x0: Array, tolerance: Tolerance) -> Outcome:
        """A batch at a time. The first one's pilot run serves the rest."""

        def solve_batch(known: Array, b: Array, x0: Array) -> tuple[Array, tuple]:
            found = self._solve_batch(b, x0, tolerance._replace(amplification=known))
            return found.amplification, found[:-1]

        # One type for a number that is given and one that is measured, or they would compile twice.
        known = tolerance.amplification
        known = (jnp if isinstance(known, Array) else np).asarray(known, b.dtype)
        width = self.batch if self.iterates else BATCH
        known, parts = scan_batches(solve_batch, known, b, x0, width=width)
        return Outcome._make((*parts, known))

    def _solve_batch(self, b: Array, x0: Array, tolerance: Tolerance) -> Outcome:
        return _refine(self.operator, self.inverse(), self.setup_status(), b, tolerance)


def _solve_share(shared: tuple[Route, Tolerance], b: Array, x0: Array) -> Outcome:
    return shared[0].solve(b, shared[1], x0)


@custom_jvp
def _solve(route: Implicit, b: Array, x0: Array, tolerance: Tolerance) -> Outcome:
    return route._solve_columns(b, x0, tolerance)


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
    route, _, _, tolerance = primals
    outcome = _solve(*primals)
    _, change = jax.jvp(lambda q: q._apply(outcome.x), (route.operator,), (tangents[0].operator,))
    dx = route.solve_tangent(tangents[1] - change, tolerance)
    return outcome, zero_tangents(outcome)._replace(x=dx)


class _Refinement(NamedTuple):
    x: Array
    r: Array
    residual: Array
    #: The squared length of the last step, in the norm of the matrix.
    energy: Array
    steps: Array
    status: Array
    active: Array


@jit
def _refine(
    operator: Operator, inverse: Operator, setup: Array, b: Array, tolerance: Tolerance
) -> Outcome:
    # It was projected before. If it shrinks again, it is rounding error within the null space.
    length, b = norm(b), project(operator, b)
    scale = norm(b) * ~(norm(b) < length / 2)
    b, allowed = divide(b, scale), divide(jnp.asarray(tolerance.energy, b.dtype), scale) ** 2

    def advance(s: _Refinement) -> _Refinement:
        step, first = inverse._apply(s.r).astype(b.dtype), s.steps == 0
        r, energy = b - operator._apply(s.x + step), dot(s.r, step)
        residual, limits = jnp.sqrt(dot(r, r)), jnp.finfo(b.dtype)
        # In float64 the residual alone bounds the error, for any condition that a factor outlives.
        bound = jnp.minimum(residual**2 / limits.eps, 1) if limits.bits >= 64 else 1
        share = jnp.where(first, bound, jnp.abs(energy / s.energy))
        # Each step is the error before it, so the next would be shorter by the same share.
        done = (residual <= tolerance.relative) & (share * energy <= allowed)
        stuck = (~first & ~(share < 0.25)) | (s.steps == _MAX_REFINEMENTS)
        # A second step that is nearly as long as the first shows that rounding spoilt the inverse.
        spoilt = (s.steps == 1) & (share > ROUNDING_LIMIT**2)
        status = jnp.select(
            [~jnp.isfinite(residual), first & (energy <= 0)],
            [Status.NOT_FINITE, Status.NOT_POSITIVE_DEFINITE],
            flag(spoilt | (stuck & (residual > tolerance.acceptable)), Status.STAGNATED),
        ).astype(jnp.int32)
        x = jnp.where(jnp.isfinite(residual), s.x + step, s.x)
        active = ~done & ~stuck & (status == 0)
        moved = _Refinement(x, r, residual, energy, s.steps + 1, status, active)
        return jax.tree.map(lambda new, old: jnp.where(s.active, new, old), moved, s)

    none, length = jnp.zeros(b.shape[1], jnp.int32), (scale != 0).astype(b.dtype)
    active = (scale != 0) & (setup == 0)
    start = _Refinement(jnp.zeros_like(b), b, length, length, none, none + setup, active)
    end = lax.while_loop(lambda s: s.active.any(), advance, start)
    return Outcome(end.x * scale, none, end.residual, end.status, jnp.zeros((), b.dtype))


@pytree
class Solves(Operator):
    """The inverse of a route's matrix, with its derivatives; NaN where a solve fails."""

    route: Route

    @property
    def shape(self) -> tuple[int, int]:
        return self.route.operator.shape

    @property
    def dtype(self) -> np.dtype:
        return self.route.operator.dtype

    def _apply(self, columns: Array) -> Array:
        columns = columns.astype(jnp.result_type(columns, self.dtype))
        outcome = self.route.solve(columns, precise_tolerance(columns.dtype, len(columns)))
        return nan_unless(outcome.status == 0, outcome.x)

    def _is_symmetric(self) -> bool:
        return True
