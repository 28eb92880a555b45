"""What the chain learns in warm-up: a metric, a step size, and how far to travel.

The metric is the curvature of the energy given z, read off differences of its gradient. That
works far from equilibrium too, and needs a few iterations where a covariance needs hundreds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmrf.operators.arrays import matmul

#: Up to this many parameters the metric is dense, and beyond it diagonal.
DENSE_METRIC = 30


class Tuning(NamedTuple):
    """The state of adaptation."""

    #: W, with WWᵀ the inverse metric. Moves take place in the coordinates that it whitens.
    scale: Array
    step_size: Array
    #: The covariance that redrawing z gives the gradient.
    gradient_noise: Array
    #: Iterations of tuning so far, not counting the search.
    age: Array
    #: While positive, the chain is searching for the bulk by descent, not sampling.
    searching: Array
    #: The longest step of the search, in units.
    radius: Array
    #: The unit of each parameter. `State` fills it in for a stored chain that has none.
    units: Any = None

    @classmethod
    def start(cls, units: Array, search: bool) -> Tuning:
        dense, one = len(units) <= DENSE_METRIC, jnp.ones((), units.dtype)
        scale = 0.1 * (jnp.diag(units) if dense else units)
        return cls(scale, one, 0 * scale, 0 * one, jnp.int32(3 * (search and dense)), one, units)

    # The metric by NumPyro's names, for `extra_fields`. There may be an axis of chains.
    @property
    def mass_matrix_sqrt_inv(self) -> Array:
        return self.scale.mT if self._is_dense else self.scale

    @property
    def mass_matrix_sqrt(self) -> Array:
        return jnp.linalg.inv(self.scale.mT) if self._is_dense else 1 / self.scale

    @property
    def inverse_mass_matrix(self) -> Array:
        return matmul(self.scale, self.scale.mT) if self._is_dense else self.scale**2

    @property
    def _is_dense(self) -> bool:
        return self.scale.ndim - self.step_size.ndim == 2


def stretch(scale: Array, white: Array) -> Array:
    """A displacement from whitened coordinates."""
    return matmul(scale, white) if scale.ndim == 2 else scale * white


def unstretch(scale: Array, step: Array) -> Array:
    """A displacement in whitened coordinates."""
    return jnp.linalg.solve(scale, step) if scale.ndim == 2 else step / scale


def whiten(scale: Array, gradient: Array) -> Array:
    """A gradient in whitened coordinates."""
    return stretch(scale.T, gradient)


def within_reach(tuning: Tuning, shift: Array) -> Array:
    """A step of the search, cut to its radius.

    Nor may a parameter go further than 1 or its unit, whichever is more. A logarithm would leap
    onto a plateau, from which nothing leads back.
    """
    reach = jnp.minimum(tuning.radius * tuning.units, jnp.maximum(tuning.units, 1))
    return shift / jnp.maximum(jnp.abs(shift / reach).max(), 1)


def learn_radius(tuning: Tuning, shift: Array, descended: Array) -> Array:
    """At least twice a step that went downhill, and half of one that did not."""
    length = jnp.abs(shift / tuning.units).max()
    radius = jnp.where(descended, jnp.maximum(2 * length, tuning.radius), length / 2)
    return jnp.where(radius > 0, radius, tuning.radius)


def learn_curvature(tuning: Tuning, step: Array, change: Array) -> Array:
    """The scale after seeing the gradient `change` over a `step`.

    The new metric matches the second moments of steps and of changes, with the old metric
    standing in for the past. It is always positive definite.
    """
    scale, searching = tuning.scale, tuning.searching > 0
    s, y = unstretch(scale, step), whiten(scale, change)
    lengths = jnp.linalg.norm(s), jnp.linalg.norm(y)
    # Late in warm-up, one wild trajectory must not undo what was learned.
    extreme = 4 + 1e4 / (1 + tuning.age) ** 2
    ratio = jnp.clip(lengths[1] / lengths[0], 1 / extreme, extreme)
    s, y = s / lengths[0] * jnp.sqrt(len(s) / ratio), y / lengths[1] * jnp.sqrt(len(s) * ratio)
    past = jnp.where(searching, 0.1, 1 + tuning.age / 3)
    if scale.ndim == 1:
        updated = scale * ((past + s**2) / (past + y**2)) ** 0.25
    else:
        prior = past * jnp.eye(len(s), dtype=s.dtype)
        updated = matmul(scale, matching_scale(prior + jnp.outer(s, s), prior + jnp.outer(y, y)))
    return jnp.where(jnp.isfinite(updated).all(), updated, scale)


def matching_scale(steps: Array, changes: Array) -> Array:
    """W for which the metric H = (WWᵀ)⁻¹ solves H `steps` H = `changes`."""
    root = jnp.linalg.cholesky(steps)
    values, vectors = jnp.linalg.eigh(matmul(root.T, matmul(changes, root)))
    return matmul(root, vectors * values**-0.25)


def learn_noise(tuning: Tuning, change: Array) -> Array:
    """The gradient's noise, after seeing it `change` at one point as z was redrawn."""
    square = jnp.outer(change, change) if tuning.scale.ndim == 2 else change**2
    updated = tuning.gradient_noise + 2 / (tuning.age + 2) * (square / 2 - tuning.gradient_noise)
    return jnp.where(jnp.isfinite(updated).all(), updated, tuning.gradient_noise)


def learn_step_size(tuning: Tuning, accept_prob: Array, target: float) -> Array:
    """Robbins and Monro's step towards a target rate of acceptance."""
    return tuning.step_size * jnp.exp(3 * (accept_prob - target) / (tuning.age + 5) ** 0.7)


def leapfrog_scale(tuning: Tuning, steps: Array, shortening: Array) -> Array:
    """The scale with which `steps` unit leapfrog steps turn each direction by its best angle.

    Given z, a direction is centred a share ρ of the way to its last value, and turning it by φ
    leaves the correlation ρ + (1 - ρ) cos φ. That vanishes at half a period for a parameter of
    the covariance, where ρ = ½, and at a quarter for one that z does not touch.
    """
    scale, noise = tuning.scale, tuning.gradient_noise
    if scale.ndim == 2:
        shares, vectors = jnp.linalg.eigh(matmul(scale.T, matmul(noise, scale)))
        scale = matmul(scale, vectors)
    else:
        shares = noise * scale**2
    # Noisy estimates of ½ should still give half a period.
    shares = jnp.clip(1.7 * shares, 0, 0.5)
    angles = shortening * jnp.arccos(-shares / (1 - shares))
    return scale * 2 * jnp.sin(angles / (2 * steps))
