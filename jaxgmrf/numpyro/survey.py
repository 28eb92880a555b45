"""Mending a default start where vague priors leave it in the wrong units. It costs no solve.

Below the cell size the likelihood says nothing of a range, so a chain stalls there. A mean that
is far from the data sends every variance on a long detour.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxgmrf.numpyro.sites import BoundModel, Site, split_model
from jaxgmrf.numpyro.units import SEPARATE, summarise
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.problem.gauges import gauges

#: How far a logarithm may be moved off a plateau, and how much log density that may cost.
_FURTHEST, _AFFORDABLE = 24, 3.0
#: The smoothness of a Matérn field whose range is five cells, and of a covariance with seven
#: close neighbours, above that of white noise. A smaller change than `_LEVEL` is none.
_RESOLVED_PRECISION, _RESOLVED_COVARIANCE, _LEVEL = 5.0, 2.0, 0.1


class _Reading(NamedTuple):
    """The model at one point; or, with a leading axis, along a line through the start."""

    #: Of the ordinary sites.
    energy: Array
    smoothness: Array
    resolved: Array
    variances: Array


def approach_data(model: BoundModel, params: dict[str, Array]) -> dict[str, Array]:
    """Lengthen unresolved ranges and fit means, as far as their priors have no objection."""
    theta, unravel = ravel_pytree(params)
    sizes = [leaf.size for leaf in jax.tree.leaves(params)]
    entries = np.flatnonzero(np.repeat(sizes, sizes) <= SEPARATE)
    if not len(entries):
        return params
    offsets = jnp.arange(-_FURTHEST, _FURTHEST + 1, dtype=theta.dtype)

    def read(theta: Array) -> tuple[_Reading, Array]:
        energy, sites = split_model(model, unravel(theta))
        pairs = [_smoothness(site) for site in sites.values()]
        smoothness, resolved = map(jnp.concatenate, zip(*pairs, strict=True))
        summaries = [summarise(site) for site in sites.values()]
        # A site weighs as one datum, since its data may be strongly correlated.
        white = [s.residuals.ravel() / jnp.sqrt(s.variance * s.residuals.size) for s in summaries]
        variances = jnp.stack([summary.variance for summary in summaries])
        reading = _Reading(energy, smoothness, resolved, variances)
        return reading, jnp.concatenate(white).astype(theta.dtype)

    def survey(entry: Array) -> tuple[Array, ...]:
        def visit(kept: Array, offset: Array) -> tuple[Array, _Reading]:
            reading, residuals = read(theta.at[entry].add(offset))
            is_kept = offset == offsets[::_FURTHEST, None]
            return jnp.where(is_kept, residuals, kept), reading

        blank = jnp.zeros((3, *jax.eval_shape(read, theta)[1].shape), theta.dtype)
        residuals, line = lax.scan(visit, blank, offsets)
        return _off_plateau(line, offsets), residuals[1], *_as_mean(line, residuals)

    lifts, residuals, slopes, precisions = lax.map(survey, entries)
    shifts = lifts + _least_squares(slopes, residuals[0], precisions)
    return unravel(theta.at[entries].add(shifts.astype(theta.dtype)))


def _off_plateau(line: _Reading, offsets: Array) -> Array:
    """The shortest shift that turns white noise into a resolved field, or else zero."""
    gain = line.smoothness - line.smoothness[_FURTHEST]
    # On a plateau, a step the other way changes nothing.
    behind = gain[_FURTHEST - jnp.sign(offsets).astype(int)]
    good = ((gain > line.resolved) & (jnp.abs(behind) < _LEVEL)).any(axis=1)
    good &= line.energy < line.energy[_FURTHEST] + _AFFORDABLE
    return good.any() * offsets[jnp.where(good, jnp.abs(offsets), jnp.inf).argmin()]


def _as_mean(line: _Reading, residuals: Array) -> tuple[Array, Array]:
    """The residuals' slope and the prior's precision; zero unless this only shifts the means."""
    low, middle, high = residuals
    is_linear = jnp.linalg.norm(low + high - 2 * middle) < 0.01 * jnp.linalg.norm(high - low)
    is_mean = is_linear & jnp.isclose(line.variances, line.variances[0], atol=0).all()
    bend = line.energy[0] + line.energy[-1] - 2 * line.energy[_FURTHEST]
    is_mean &= jnp.isfinite(bend)
    slope = jnp.where(is_mean, (high - low) / (2 * _FURTHEST), 0)
    return slope, jnp.where(is_mean & (bend > 0), bend / _FURTHEST**2, 0)


def _least_squares(slopes: Array, residuals: Array, precisions: Array) -> Array:
    normal = matmul(slopes, slopes.T) + jnp.diag(precisions)
    lengths = jnp.sqrt(jnp.where(jnp.diag(normal) > 0, jnp.diag(normal), 1))
    ridge = 100 * jnp.finfo(normal.dtype).eps * jnp.eye(len(normal), dtype=normal.dtype)
    balanced = normal / jnp.outer(lengths, lengths) + ridge
    shifts = -jnp.linalg.solve(balanced, matmul(slopes, residuals) / lengths) / lengths
    return jnp.where(jnp.isfinite(shifts).all(), shifts, 0)


def _smoothness(site: Site) -> tuple[Array, Array]:
    """For each field, log(variance of a constant / that of a rough vector), and a good gain."""
    marginal = site.observed.marginal
    found = gauges(marginal)[: None if marginal.noise_sd() is None else -2]
    ratios = jnp.stack(found[::2]) - jnp.stack(found[1::2])
    if marginal.precision is None:
        return -ratios, jnp.full_like(ratios, _RESOLVED_COVARIANCE)
    return ratios, jnp.full_like(ratios, _RESOLVED_PRECISION)
