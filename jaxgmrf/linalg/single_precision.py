"""A large, diagonally dominant stencil's log-determinant, from Chebyshev moments in float32.

Memory sets the pace of such a quadrature, and the probes' error usually dwarfs that of rounding.
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._pytree import constant, is_staging, is_traced, pytree, static
from jaxgmrf._records import LogDeterminant
from jaxgmrf.krylov.moments import (
    MAX_STEPS,
    UNROLL,
    as_moments,
    inner_products,
    log_bounds,
    log_series,
)
from jaxgmrf.linalg.probed_logdet import (
    CACHED_SIZE,
    PILOT_PROBES,
    TRUNCATION_SHARE,
    Effort,
    Term,
    spectral_floor,
    widened_stderr,
)
from jaxgmrf.operators.facts import is_stored
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.probing.probes import WIDEST, Probes, pair_differences
from jaxgmrf.probing.recovery import assemble_stencil, unit_diagonal

#: Below this bound on the scaled matrix's eigenvalues, an attempt would seldom be kept.
_LEAST_FLOOR = 5e-4
#: Rounding the entries moves an eigenvalue by half an epsilon at most. The rest is for the steps.
_PERTURBATION = 2 * float(np.finfo(np.float32).eps)
#: Room for rounding at the ends of the spectrum.
_STRAYING = 100 * float(np.finfo(np.float32).eps)
#: An attempt is kept if the bounds on rounding and truncation are within this share of its error.
_BIAS_SHARE = 0.25
_SHORT_RUN = 3 * UNROLL


def in_single_precision(
    terms: tuple[Term, ...], probes: Probes, effort: Effort
) -> LogDeterminant | None:
    """As `probed_logdet`; or None, which only the host can decide."""
    if is_staging() or is_traced(terms, probes, effort) or len(terms) > 1 or probes.key is None:
        return None
    (term,), size = terms, probes.size
    plain = term.space is None and probes.basis is None and np.isinf(effort.atol)
    if not plain or size <= CACHED_SIZE or term.operator.dtype != np.float64:
        return None
    pattern = term.operator._pattern() if is_stored(term.operator) else None
    if not isinstance(pattern, StencilPattern) or not any(pattern.reach):
        return None
    if any(pattern.lattice.periodic) or pattern.lattice.devices or probes.devices:
        return None
    if not (floor := float(_floor(term))) >= _LEAST_FLOOR:
        return None
    radius = 1 - floor + _STRAYING
    matrix, offset = _scaled(term, radius)
    steps = _steps_needed(matrix, probes, radius)
    if steps is None or steps > np.asarray(effort.max_iterations):
        return None
    moments = _moments(matrix, probes, probes.count, steps)
    if (bounds := log_bounds(moments.sum(axis=0), radius)) is None:
        return None
    squares = pair_differences(log_series(moments, radius)) ** 2
    stderr = float(_stderr(squares.sum(), np.sum(squares**2), 1.0, probes.count))
    value, truncation = bounds
    rounding = _PERTURBATION * _inverse_trace(size, value - 3 * stderr, floor)
    if not max(rounding, truncation) <= _BIAS_SHARE * stderr:
        return None
    weight = abs(term.power)
    return LogDeterminant(
        value=constant(np.float64(term.power * (value + float(offset)))),
        status=constant(np.int32(0)),
        iterations=constant(np.int32(steps)),
        method=f"{probes.name} (chebyshev)",
        stderr=constant(np.float64(weight * stderr)),
        truncation=constant(np.float64(weight * (truncation + rounding))),
        probes=constant(np.int32(probes.count)),
    )


def _steps_needed(matrix: _Bands, probes: Probes, radius: float) -> int | None:
    """A few short runs show the probes' error, and a longer one how the truncation falls."""
    few = min(probes.count, PILOT_PROBES)
    differences = pair_differences(log_series(_moments(matrix, probes, few, _SHORT_RUN), radius))
    allowed = TRUNCATION_SHARE * np.linalg.norm(differences) * (probes.count / few) ** 0.5
    moments = np.empty(0)
    for steps in range(UNROLL, MAX_STEPS + 1, UNROLL):
        if len(moments) < 2 * steps:
            length = min(max(2 * steps, 4 * _SHORT_RUN), MAX_STEPS)
            moments = _moments(matrix, probes, 1, length)[0]
        if not moments[0] or (bounds := log_bounds(moments[: 2 * steps], radius)) is None:
            return None
        if bounds[1] * probes.size / moments[0] <= allowed:
            return steps
    return None


def _moments(matrix: _Bands, probes: Probes, count: int, steps: int) -> np.ndarray:
    """A row for each of the first `count` probes."""
    found = []
    for start in range(0, count, WIDEST):
        signs = _signs(probes, start)
        for column in range(min(count - start, WIDEST)):
            found.append(_run(matrix, signs, column, steps // UNROLL))
    return as_moments(np.array(found)[:, :steps]) / probes.copies


@jit
def _signs(probes: Probes, start: Array) -> Array:
    return jnp.sign(probes.columns(start, min(probes.count, WIDEST), jnp.float32)).T


@jit
def _run(matrix: _Bands, signs: Array, column: Array, rounds: Array) -> Array:
    return inner_products(matrix.times, signs[column], rounds)


def _inverse_trace(size: int, logdet: float, floor: float) -> float:
    """A bound on Σ 1/λ, where the eigenvalues have the mean 1 and are above the floor.

    The ratio of 1/λ - 2 + λ to λ - 1 - log λ falls as λ grows, and so is greatest at the floor.
    """
    low = min(floor, 0.5)
    return size + abs(logdet) * (1 / low - 2 + low) / (low - 1 - np.log(low))


_floor, _stderr = jit(spectral_floor), jit(widened_stderr)


@pytree
class _Bands:
    """A symmetric matrix with a zero diagonal. Each band is read for its mirror image too."""

    #: Those above the diagonal, each after as many zeros as the longest step.
    bands: tuple[Array, ...]
    steps: tuple[int, ...] = static()

    def times(self, x: Array) -> Array:
        halo, size = max(self.steps), len(x)
        wide, terms = isolated(lambda: jnp.pad(x, halo)), []
        for band, step in zip(self.bands, self.steps, strict=True):
            above, below = (slice(halo + s, halo + s + size) for s in (step, -step))
            terms.append(band[halo:] * wide[above] + band[below] * wide[below])
        return functools.reduce(jnp.add, terms)


@jit
def _scaled(term: Term, radius: Array) -> tuple[_Bands, Array]:
    """The X for which the matrix scales to I + radius X, and the scaling's log-determinant."""
    scaling, scaled, _ = unit_diagonal(term.operator)
    pattern = term.operator._pattern()
    assert isinstance(pattern, StencilPattern)
    steps = np.dot(pattern.offsets, pattern.lattice.strides)
    entries = assemble_stencil(scaled._apply, pattern, scaled.dtype).coefficients[steps > 0]
    bands = jnp.pad((entries / radius).astype(jnp.float32), ((0, 0), (steps.max(), 0)))
    offset = -2 * jnp.log(scaling.entries).sum()
    return _Bands(tuple(bands), tuple(steps[steps > 0].tolist())), offset
