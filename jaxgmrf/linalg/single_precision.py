"""A large, diagonally dominant stencil's log-determinant, probed in float32 if that loses nothing.

Memory sets the pace of such a quadrature, and the probes' error usually dwarfs that of rounding.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._pytree import is_staging, is_traced, pytree, static
from jaxgmrf._records import LogDeterminant
from jaxgmrf.linalg.probed_logdet import CACHED_SIZE, Effort, Term, probed_logdet, spectral_floor
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.facts import is_stored
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.probing.probes import Probes
from jaxgmrf.probing.recovery import assemble_stencil, unit_diagonal

#: Below this bound on the scaled matrix's eigenvalues, an attempt would seldom be kept.
_LEAST_FLOOR = 5e-4
#: Rounding the entries moves an eigenvalue by half an epsilon at most. The rest is for the steps.
_PERTURBATION = 2 * float(np.finfo(np.float32).eps)
#: Rounding lets Ritz values stray below the spectrum by less than this.
_STRAYING = 1000 * float(np.finfo(np.float32).eps)
#: An attempt is kept if the bound on its rounding is within this share of its standard error.
_ROUNDING_SHARE = 0.25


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
    if any(pattern.lattice.periodic) or pattern.lattice.devices:
        return None
    if not (floor := float(_floor(term))) >= _LEAST_FLOOR:
        return None
    matrix, offset = _scaled(term)
    narrow = Term(matrix, None, 1, False, jnp.float32(floor - _STRAYING))
    found = probed_logdet((narrow,), probes, effort, False, False)
    value, stderr, truncation = map(float, (found.value, found.stderr, found.truncation))
    rounding = _PERTURBATION * _inverse_trace(size, value - 3 * stderr, floor)
    if found.status or not rounding <= _ROUNDING_SHARE * stderr:
        return None
    weight = abs(term.power)
    return dataclasses.replace(
        found,
        value=jnp.float64(term.power * (value + float(offset))),
        stderr=jnp.float64(weight * stderr),
        truncation=jnp.float64(weight * (truncation + rounding)),
    )


def _inverse_trace(size: int, logdet: float, floor: float) -> float:
    """A bound on Σ 1/λ, where the eigenvalues have the mean 1 and are above the floor.

    The ratio of 1/λ - 2 + λ to λ - 1 - log λ falls as λ grows, and so is greatest at the floor.
    """
    low = min(floor, 0.5)
    return size + abs(logdet) * (1 / low - 2 + low) / (low - 1 - np.log(low))


_floor = jit(spectral_floor)


@pytree
class _Bands(Operator):
    """A symmetric matrix with a unit diagonal. Each band is read for its mirror image too."""

    #: Those above the diagonal, each after as many zeros as the longest step.
    bands: Array
    steps: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return (self.bands.shape[1] - max(self.steps),) * 2

    def _apply(self, columns: Array) -> Array:
        halo, size = max(self.steps), len(columns)
        wide = jnp.pad(columns, ((halo, halo), (0, 0)))
        for band, step in zip(self.bands[..., None], self.steps, strict=True):
            above, below = (slice(halo + s, halo + s + size) for s in (step, -step))
            columns = columns + band[halo:] * wide[above] + band[below] * wide[below]
        return columns


@jit
def _scaled(term: Term) -> tuple[_Bands, Array]:
    """The matrix with a unit diagonal, and what that takes from its log-determinant."""
    scaling, scaled, _ = unit_diagonal(term.operator)
    pattern = term.operator._pattern()
    assert isinstance(pattern, StencilPattern)
    steps = np.dot(pattern.offsets, pattern.lattice.strides)
    entries = assemble_stencil(scaled._apply, pattern, scaled.dtype).coefficients[steps > 0]
    bands = jnp.pad(entries.astype(jnp.float32), ((0, 0), (steps.max(), 0)))
    return _Bands(bands, tuple(steps[steps > 0].tolist())), -2 * jnp.log(scaling.entries).sum()
