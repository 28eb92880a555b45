"""The stochastic log-determinant, and its derivative tr(Q⁻¹ dQ) by the same probes."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._status import worst
from jaxgmrf.krylov.columns import dot, norm
from jaxgmrf.krylov.quadrature import Quadrature, log_quadrature
from jaxgmrf.linalg.functions import apply_function
from jaxgmrf.linalg.records import LogDeterminant
from jaxgmrf.linalg.sampler import unit_diagonal
from jaxgmrf.linalg.solver import Solver, default_rtol, residual_tolerance, zero_tangents
from jaxgmrf.operators.base import Operator
from jaxgmrf.probing.probes import Probes, pair_differences

_WIDTH = 16
#: The truncation bound is held to this share of the probes' standard error. The bound is
#: pessimistic, and the real bias some ten times smaller.
_TRUNCATION_SHARE = 0.1


def _batches(probes: Probes) -> tuple[range, int]:
    width = min(probes.count, _WIDTH)
    return range(0, probes.count, width), width


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _estimate(
    operator: Operator, probes: Probes, max_iterations: Array, rational: bool, strict: bool
) -> LogDeterminant:
    scaling, scaled, status = unit_diagonal(operator)
    starts, width = _batches(probes)
    limit = (status == 0) * max_iterations

    def allowance(values: Array) -> Array:
        # Biases add over the batches, and errors only in quadrature.
        return _TRUNCATION_SHARE * norm(pair_differences(values)) / len(starts) ** 0.5

    def integrate(start: Array) -> Quadrature:
        columns = probes.columns(start, width, operator.dtype)
        if not rational:
            return log_quadrature(scaled._apply, columns, allowance, limit)
        rtol = 100 * default_rtol(operator.dtype)[0]
        result = apply_function(scaled, None, columns, rtol, None, limit, direct=False)
        bound = rtol * dot(columns, columns)
        return Quadrature(dot(columns, result.value), bound, result.iterations, result.status)

    found = lax.map(integrate, jnp.array(starts))
    status = worst(status, found.status)
    value = found.value.sum() - 2 * jnp.log(scaling._diagonal()).sum()
    kind = "hutchinson" if probes.colours is None else "coloured"
    return LogDeterminant(
        value=nan_unless(status == 0, value) if strict else value,
        status=status,
        iterations=found.iterations.max(),
        method=f"{kind} probes ({'rational' if rational else 'lanczos'})",
        stderr=norm(pair_differences(found.value).ravel()),
        truncation=found.truncation.sum(),
    )


@_estimate.defjvp
def _estimate_jvp(
    rational: bool, strict: bool, primals: tuple, tangents: tuple
) -> tuple[LogDeterminant, LogDeterminant]:
    operator, probes, max_iterations = primals
    result = _estimate(operator, probes, max_iterations, rational, strict)
    starts, width = _batches(probes)
    columns = jnp.hstack([probes.columns(start, width, operator.dtype) for start in starts])
    scaling = unit_diagonal(operator)[0].entries[..., None]
    tolerance = residual_tolerance(operator.dtype, len(columns), None, max_iterations)
    # The probes' own error dwarfs that of a solve this loose.
    tolerance = tolerance._replace(
        relative=tolerance.acceptable / 10, acceptable=tolerance.acceptable * 10
    )
    solved = Solver.of(operator).solve(columns / scaling, tolerance)
    left = nan_unless(worst(solved.status) == 0, solved.x)
    _, trace = jax.jvp(
        lambda q: jnp.sum(left * q._apply(scaling * columns)), (operator,), tangents[:1]
    )
    return result, dataclasses.replace(
        zero_tangents(result), value=trace.astype(result.value.dtype)
    )


#: Estimates log det Q as Σ vᵀ log(Q) v. With `strict`, a failure gives NaN.
probed_logdet = jax.jit(_estimate, static_argnums=(3, 4))
