"""The stochastic log-determinant, of one matrix or of several on shared probes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp, zero_tangents
from jaxgmrf._devices import across
from jaxgmrf._pytree import pytree, static
from jaxgmrf._records import LogDeterminant
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.krylov.columns import BATCH, divide, dot, norm
from jaxgmrf.krylov.quadrature import Quadrature, log_quadrature
from jaxgmrf.krylov.tolerances import default_rtol
from jaxgmrf.linalg.control import LEAST_FOR_CONTROL, Control, best_share
from jaxgmrf.linalg.deflation import Deflated
from jaxgmrf.linalg.probed_trace import probed_trace
from jaxgmrf.operators.algebra import absolute_row_sums
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.facts import is_stored
from jaxgmrf.powers.rational import rational_function
from jaxgmrf.preconditioners.coarse import CoarseSpace, coarse_space, has_smooth_modes
from jaxgmrf.probing.probes import WIDEST, Probes, pair_differences
from jaxgmrf.probing.recovery import unit_diagonal

#: The truncation bound is held to this share of the probes' standard error. The bound is
#: pessimistic, and the real bias some ten times smaller.
TRUNCATION_SHARE = 0.1
#: For deterministic probes, which have no standard error, it is held to this much per node.
_TRUNCATION_PER_NODE = 1e-5
#: Beyond this many rows, a batch of probes falls out of a CPU's cache.
CACHED_SIZE = 50_000
PILOT_PROBES, PILOT_STEPS = 8, 16

#: From the values of the probes to the truncation that they may have.
Allowance = Callable[[Array], Array]


@pytree
class Term:
    """power × log det operator, with `space` deflated."""

    operator: Operator
    space: CoarseSpace | None
    power: int = static()
    #: Whether the derivative may use a coarse space of its own choice.
    free: bool = static()


class Effort(NamedTuple):
    """The probes are drawn afresh up to `rounds` times, until the error is within `atol`."""

    max_iterations: ArrayLike
    atol: ArrayLike
    rounds: ArrayLike


class _Totals(NamedTuple):
    """Sums over rounds of probes."""

    value: Array
    #: Of the squares of the pairs' differences, and of their squares.
    variance: Array
    fourths: Array
    truncation: Array
    iterations: Array
    status: Array
    rounds: Array

    def stderr(self, probes: Probes) -> Array:
        rounds = self.rounds.astype(self.variance.dtype)
        return widened_stderr(self.variance, self.fourths, rounds, probes.count)

    def error(self, probes: Probes) -> Array:
        return 2 * self.stderr(probes) + self.truncation / self.rounds


def widened_stderr(variance: Array, fourths: Array, rounds: Array, count: int) -> Array:
    """Widened as Student's t would be, so that two of them cover the truth with few pairs.

    With many colours a few pairs can hold all the error, so Satterthwaite's rule counts them.
    """
    pairs = jnp.clip(3 * divide(variance**2, fourths) - 2, 1, rounds * count / 2)
    return (1 + 2.5 / pairs) * jnp.sqrt(variance) / rounds


@functools.partial(custom_jvp, nondiff_argnums=(3, 4))
def _estimate(
    terms: tuple[Term, ...], probes: Probes, effort: Effort, rational: bool, strict: bool
) -> LogDeterminant:
    matrices, offsets, statuses = zip(*(_prepared(term, effort) for term in terms), strict=True)
    floors = list(map(spectral_floor, terms))
    dtype = jnp.result_type(*(term.operator.dtype for term in terms))
    starts, status = _batches(probes)[0], worst(*statuses)
    limit, powers = (status == 0) * effort.max_iterations, [term.power for term in terms]
    # Biases add over the batches and the terms, and errors only in quadrature.
    shares = len(starts) * len(terms) ** 2
    ceiling = TRUNCATION_SHARE * effort.atol / shares / sum(map(abs, powers))

    controls = _controls(terms, probes)

    def add_round(totals: _Totals) -> _Totals:
        shared = matrices, floors, probes, totals.rounds, ceiling, limit
        parts = across(probes.devices, _integrate, shared, starts, fixed=(shares, rational, dtype))
        found = list(zip(powers, parts, strict=True))
        values = jnp.asarray(sum(power * part.value for power, part in found)).T.ravel()
        if controls:
            values = _controlled(values, controls, probes, totals.rounds)
        squares = values * jnp.nan if probes.key is None else pair_differences(values) ** 2
        return _Totals(
            totals.value + values.sum(),
            totals.variance + squares.sum(),
            totals.fourths + jnp.sum(squares**2),
            totals.truncation + sum(abs(power) * part.truncation.sum() for power, part in found),
            worst(totals.iterations, *(part.iterations for _, part in found)),
            worst(totals.status, *(part.status for _, part in found)),
            totals.rounds + 1,
        )

    def unfinished(totals: _Totals) -> Array:
        wanted = (totals.error(probes) > effort.atol) & (totals.rounds < effort.rounds)
        return (totals.rounds == 0) | (wanted & (totals.status == 0))

    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    end = lax.while_loop(unfinished, add_round, _Totals(zero, zero, zero, zero, none, status, none))
    ending = worst(end.status, flag(end.error(probes) > effort.atol, Status.TOO_NOISY))
    status = jnp.where(status == 0, ending, status)
    value = end.value / end.rounds + sum(p * o for p, o in zip(powers, offsets, strict=True))
    return LogDeterminant(
        value=nan_unless(status == 0, value) if strict else value,
        status=status,
        iterations=end.iterations,
        method=f"{probes.name} ({'rational' if rational else 'lanczos'})",
        stderr=end.stderr(probes),
        truncation=end.truncation / end.rounds,
        probes=end.rounds * probes.count,
    )


def _controls(terms: tuple[Term, ...], probes: Probes) -> list[tuple[Control, int]]:
    """Each with its term's power."""
    if probes.key is None or probes.basis is not None or probes.count < LEAST_FOR_CONTROL:
        return []
    found = [(Control.of(term.operator), term.power) for term in terms if term.space is None]
    return [(control, power) for control, power in found if control is not None]


def _controlled(
    values: Array, controls: list[tuple[Control, int]], probes: Probes, repeat: Array
) -> Array:
    """The probes' values, less the part of their error that the controls explain."""
    (starts, width), count = probes.batches(BATCH), probes.count

    def forms(start: Array) -> Any:
        columns = probes.batch(start, width, values.dtype, repeat)
        return sum(power * control.forms(columns) for control, power in controls)

    expected = sum(power * control.trace() for control, power in controls)
    values, errors = values[:count], lax.map(forms, starts).ravel()[:count] - expected / count
    return values - best_share(pair_differences(values), pair_differences(errors)) * errors


def _batches(probes: Probes) -> tuple[Array, int]:
    """On a CPU, one large probe at a time stays in the cache, and is twice as fast."""
    large = probes.size > CACHED_SIZE and jax.default_backend() == "cpu"
    return probes.batches(1 if large else WIDEST)


def _integrate(
    shared: tuple, starts: Array, shares: int, rational: bool, dtype: jnp.dtype
) -> list[Quadrature]:
    """For each matrix, the quadratures of the batches at `starts`, as (probe, batch)."""
    matrices, floors, probes, repeat, ceiling, limit = shared
    every, width = _batches(probes)

    def allowance(values: Array) -> Array:
        if probes.key is None:
            return jnp.asarray(_TRUNCATION_PER_NODE * probes.size / shares)
        stderr = norm(pair_differences(values)) * (len(every) * width / len(values)) ** 0.5
        wanted = TRUNCATION_SHARE * stderr / shares
        return jnp.clip(wanted, jnp.nan_to_num(ceiling / 100, posinf=0), ceiling)

    def rule_for(matrix: Operator) -> Allowance:
        """A lone probe has no partner to show its error, so a short pilot run does."""
        if width > 1 or probes.key is None:
            return allowance
        columns = probes.batch(jnp.int32(0), min(probes.count, PILOT_PROBES), dtype, repeat)
        pilot = log_quadrature(matrix._apply, columns, allowance, jnp.minimum(limit, PILOT_STEPS))
        allowed = allowance(pilot.value)
        return lambda _: allowed

    def integrate(matrix: Operator, floor: Array, rule: Allowance, columns: Array) -> Quadrature:
        if not rational:
            return log_quadrature(matrix._apply, columns, rule, limit, width / probes.count, floor)
        rtol = 100 * default_rtol(dtype)[0]
        image, iterations, status = rational_function(matrix, None, columns, rtol, limit)
        return Quadrature(dot(columns, image), rtol * dot(columns, columns), iterations, status)

    def of_batch(start: Array) -> list[Quadrature]:
        columns = probes.batch(start, width, dtype, repeat)
        return [integrate(*task, columns) for task in tasks]

    tasks = list(zip(matrices, floors, map(rule_for, matrices), strict=True))
    return jax.tree.map(jnp.transpose, lax.map(of_batch, starts))


def _prepared(term: Term, effort: Effort) -> tuple[Operator, Array, Array]:
    """The matrix to probe, what to add to its log-determinant, and a status."""
    scaling, scaled, status = unit_diagonal(term.operator)
    offset = -2 * jnp.log(scaling._diagonal()).sum()
    if term.space is None:
        return scaled, offset, status
    deflated = Deflated.of(term.operator, term.space, scaling, effort.max_iterations)
    indefinite = flag((status == 0) & jnp.isnan(deflated.removed), Status.NOT_POSITIVE_DEFINITE)
    return Congruence(scaling, deflated), offset + deflated.removed, worst(status, indefinite)


def spectral_floor(term: Term) -> Array:
    """Gershgorin's lower bound on the prepared matrix's eigenvalues, where it is positive."""
    operator = term.operator
    entries = operator._diagonal() if term.space is None and is_stored(operator) else None
    if entries is None:
        return jnp.zeros((), operator.dtype)
    margin = jnp.min(2 - absolute_row_sums(operator) / entries)
    # Rounding lets Ritz values stray a little below the spectrum.
    margin = 0.99 * margin - 1000 * jnp.finfo(operator.dtype).eps
    return jnp.where((margin > 0) & (entries.min() > 0), margin, 0)


@_estimate.defjvp
def _estimate_jvp(
    rational: bool, strict: bool, primals: tuple, tangents: tuple
) -> tuple[LogDeterminant, LogDeterminant]:
    terms, probes, effort = primals
    result, trace = _estimate(terms, probes, effort, rational, strict), jnp.zeros(())
    for term, tangent in zip(terms, tangents[0], strict=True):
        operator, space = term.operator, term.space
        if term.free and has_smooth_modes(operator):
            space = coarse_space(operator._pattern(), operator.dtype)
        change = probed_trace(operator, tangent.operator, probes, space, effort.max_iterations)
        trace = trace + term.power * change
    return result, dataclasses.replace(
        zero_tangents(result), value=trace.astype(result.value.dtype)
    )


#: Estimates Σ power × Σ vᵀ log(Q) v. With `strict`, a failure gives NaN.
probed_logdet = jit(_estimate, static_argnums=(3, 4))
