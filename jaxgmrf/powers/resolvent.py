"""Differentiable solves with Q + σI for many shifts σ, and rational functions of Q."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp, zero_tangents
from jaxgmrf._pytree import pytree
from jaxgmrf.krylov.columns import map_batches
from jaxgmrf.krylov.rational import Rule
from jaxgmrf.krylov.shifted import ShiftedOutcome, shifted_cg
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator


class Eigen(NamedTuple):
    """A dense eigendecomposition."""

    values: Array
    vectors: Array

    @staticmethod
    @jit
    def of(operator: Operator) -> Eigen:
        """It has no derivative."""
        return Eigen(*jnp.linalg.eigh(lax.stop_gradient(operator)._dense()))

    def astype(self, dtype: Any) -> Eigen:
        return Eigen(self.values.astype(dtype), self.vectors.astype(dtype))


@pytree
class Resolvent:
    """How to solve with each shift: by multi-shift CG, or through `eigen` if that is given.

    Only `operator` has a derivative. `seed` is the shift that the Lanczos process runs on.
    """

    operator: Operator
    targets: Array
    max_iterations: ArrayLike
    seed: ArrayLike = 0.0
    bounds: tuple[Array, Array] | None = None
    eigen: Eigen | None = None

    def run(self, b: Array, shifts: Array, targets: Array, weights: Array | None) -> ShiftedOutcome:
        if self.eigen is None:

            def matvec(columns: Array) -> Array:
                return self.operator._apply(columns) + self.seed * columns

            arguments = (shifts - self.seed, targets, self.max_iterations, weights, self.bounds)
            return map_batches(lambda batch: shifted_cg(matvec, batch, *arguments), b)
        values, vectors = self.eigen
        factors = 1 / (values + shifts[:, None])
        if weights is not None:
            factors = matmul(weights, factors).real
        count = jnp.zeros(b.shape[1], jnp.int32)
        return ShiftedOutcome(
            matmul(vectors, factors[..., None] * matmul(vectors.T, b)), count, count
        )

    def shifted_products(self, shifts: Array, x: Array) -> Array:
        """(Q + σ_j I) x_j for an (s, n, k) array."""
        return _products(self.operator, x) + shifts[:, None, None] * x


def residual_targets(rule: Rule, lower: Array, upper: Array, error: Array | float) -> Array:
    """For each shift, the relative residual that keeps the rule's result within `error` × ‖b‖."""
    # A residual reaches the result through weight / (x + σ), at worst where x is nearest to -σ.
    gains = jnp.abs(rule.weights / (jnp.clip(-rule.shifts.real, lower, upper) + rule.shifts))
    return jnp.where(gains > 0, jnp.minimum(error / (2 * (gains > 0).sum() * gains), 0.5), 2)


def _products(operator: Operator, x: Array) -> Array:
    columns = jnp.moveaxis(x, 0, 1).reshape(x.shape[1], -1)
    return jnp.moveaxis((operator @ columns).reshape(x.shape[1], len(x), -1), 1, 0)


@custom_jvp
@jit
def solve_all(resolvent: Resolvent, shifts: Array, b: Array) -> ShiftedOutcome:
    """(Q + σI)⁻¹b for every shift, as (s, n, k)."""
    return resolvent.run(b, shifts, resolvent.targets, None)


@solve_all.defjvp
def _solve_all_jvp(primals: tuple, tangents: tuple) -> tuple[ShiftedOutcome, ShiftedOutcome]:
    resolvent, shifts, _ = primals
    outcome = solve_all(*primals)
    _, change = jax.jvp(
        lambda q: _products(q, outcome.x), (resolvent.operator,), (tangents[0].operator,)
    )
    right = tangents[2] - change - tangents[1][:, None, None] * outcome.x

    def invert_one(system: tuple[Array, Array, Array]) -> Array:
        shift, target, columns = system
        is_complex = jnp.iscomplexobj(columns)
        parts = jnp.hstack([columns.real, columns.imag]) if is_complex else columns
        found = resolvent.run(parts, shift[None], target[None], None)
        x = nan_unless(found.status == 0, found.x[0])
        return x[:, : columns.shape[1]] + 1j * x[:, columns.shape[1] :] if is_complex else x

    def invert(_: Any, stack: Array) -> Array:
        return lax.map(invert_one, (shifts, resolvent.targets, stack))

    dx = lax.custom_linear_solve(
        lambda x: resolvent.shifted_products(shifts, x), right, invert, symmetric=True
    )
    return outcome, zero_tangents(outcome)._replace(x=nan_unless(outcome.status == 0, dx))


@custom_jvp
@jit
def apply_rule(resolvent: Resolvent, rule: Rule, b: Array) -> ShiftedOutcome:
    """A rational function of Q times b, with no solution stored. Its shifts must be fixed."""
    outcome = resolvent.run(b, rule.shifts, resolvent.targets, rule.weights)
    return outcome._replace(x=outcome.x + rule.constant * b)


@apply_rule.defjvp
def _apply_rule_jvp(primals: tuple, tangents: tuple) -> tuple[ShiftedOutcome, ShiftedOutcome]:
    def from_every_shift(resolvent: Resolvent, rule: Rule, b: Array) -> ShiftedOutcome:
        outcome = solve_all(resolvent, primals[1].shifts, b)
        total = jnp.sum(rule.weights[:, None, None] * outcome.x, axis=0).real
        return outcome._replace(x=total + rule.constant * b)

    return jax.jvp(from_every_shift, primals, tangents)
