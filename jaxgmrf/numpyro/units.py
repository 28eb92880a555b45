"""The unit of each parameter: how far it can move before the model is plainly another.

A logarithm has a unit near 1 however vague its prior, and a mean has that of its prior or of the
data, whichever is less. Warm-up takes its first steps in these units. They cost no solve.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro import handlers

from jaxgmrf.krylov.columns import fixed_noise
from jaxgmrf.numpyro.sites import BoundModel, Site, split_model
from jaxgmrf.problem.gauges import gauges

#: The entries of a site up to this size each have a unit. Those of a larger one share theirs.
SEPARATE = 30
#: The steps that are tried, each `_GROWTH` times the last.
_SHORTEST, _LONGEST, _GROWTH = 2.0**-40, 2.0**50, 4.0
#: A smaller change may be rounding error.
_PERCEPTIBLE = 0.05


class Summary(NamedTuple):
    """What a step can change in a Gaussian site."""

    gauges: list[Array]
    #: The field's operator times a rough vector.
    image: Array
    residuals: Array
    #: The least that the model expects of their squares.
    variance: Array


def measure_units(model: BoundModel, params: dict[str, Array]) -> dict[str, Array]:
    """The units of the unconstrained parameters, around these values."""
    theta, unravel = ravel_pytree(params)
    names = sorted(params)
    groups, owners = _groups([params[name].size for name in names])
    signs = jnp.where(fixed_noise(len(theta), 1, theta.dtype)[:, 0] < 0, -1, 1)

    def describe(theta: Array) -> tuple[dict[str, tuple[Array, int]], list[Summary]]:
        tracer = handlers.trace(model)
        sites = split_model(tracer, unravel(theta))[1]
        densities = {
            name: (site["fn"].log_prob(site["value"]).sum(), jnp.size(site["value"]))
            for name, site in tracer.trace.items()
            if site["type"] == "sample" and name not in sites
        }
        return densities, [summarise(site) for site in sites.values()]

    def change(group: Array, step: Array) -> Array:
        moved = groups == group
        shifts = jnp.array([0, -1, 1])[:, None] * (step * signs * moved)
        densities, summaries = lax.map(describe, theta + shifts)
        found = [_distance(summary) for summary in summaries]
        for name, (density, size) in densities.items():
            # A prior counts in full, with its Jacobian. Data count by the datum, as gauges do.
            is_prior = np.array([name in (own, f"_{own}_log_det") for own in names])[owners]
            share = jnp.where(jnp.asarray(is_prior)[group], moved.sum(), size[0] + abs(density[0]))
            found.append(jnp.sqrt(abs(density[1] + density[2] - 2 * density[0]) / share))
        return jnp.nan_to_num(jnp.stack(found), nan=jnp.inf).max().astype(theta.dtype)

    def unit_of(group: Array) -> Array:
        def lengthen(state: tuple) -> tuple:
            step, _, unit = state
            seen = change(group, step)
            # The steepest slope counts, since the effect of an angle or a share levels off.
            allowed = jnp.where(seen > _PERCEPTIBLE, step / jnp.minimum(seen, _GROWTH), jnp.inf)
            return _GROWTH * step, seen, jnp.minimum(unit, allowed)

        first = tuple(jnp.asarray(x, theta.dtype) for x in (_SHORTEST, 0, jnp.inf))
        unit = lax.while_loop(lambda s: (s[0] < _LONGEST) & (s[1] < 1), lengthen, first)[2]
        # Nothing is learned if no step matters, or if the model is invalid here.
        return jnp.where((unit > _SHORTEST) & (unit < jnp.inf), unit, 1)

    return unravel(lax.map(unit_of, jnp.arange(len(owners)))[groups])


def _groups(sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The group of each entry, and the site of each group."""
    counts = [size if size <= SEPARATE else 1 for size in sizes]
    owners = np.repeat(np.arange(len(sizes)), counts)
    lengths = np.array([1 if size <= SEPARATE else size for size in sizes])[owners]
    return np.repeat(np.arange(len(owners)), lengths), owners


def summarise(site: Site) -> Summary:
    """The summary of a site, from a few products with its operators."""
    marginal, residuals = site.observed.marginal, site.observed.residuals(site.values)
    operator = marginal.field_operator()
    rough = fixed_noise(operator.shape[0], 1, operator.dtype)
    image = operator._apply(rough)
    energy = jnp.mean(rough * image)
    if marginal.precision is None:
        variance = energy / jnp.mean(rough**2)
    else:
        variance = jnp.mean(marginal.observe(rough) ** 2) / energy
    if (sd := marginal.noise_sd()) is not None:
        variance += sd.min() ** 2
    return Summary(gauges(marginal), image, residuals, variance)


def _distance(three: Summary) -> Array:
    """The largest change from the first of three summaries; 1 if an sd grows by a factor e."""
    images = three.image / abs(three.image[0]).max()
    spread = jnp.sqrt(jnp.mean(three.residuals[0] ** 2) + three.variance[0])
    lengths = jax.vmap(jnp.linalg.norm)
    found = [abs(gauge[1:] - gauge[0]).max() / 2 for gauge in three.gauges]
    found.append(
        (lengths(images[1:] - images[0]) / (lengths(images[1:]) + lengths(images[:1]))).max()
    )
    found.append(abs(three.residuals[1:] - three.residuals[0]).max() / spread)
    return jnp.stack(found).max()
