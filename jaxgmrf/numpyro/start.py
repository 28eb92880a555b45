"""Where a chain starts by default: in the middle of its priors, whatever their units."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import init_to_uniform
from numpyro.infer.util import ParamInfo, helpful_support_errors, initialize_model

from jaxgmrf._pytree import is_traced
from jaxgmrf.numpyro.moves import choose
from jaxgmrf.numpyro.sites import Gaussian, unwrapped, without_gaussians
from jaxgmrf.numpyro.units import SEPARATE

#: The draws behind a median that has no formula.
_DRAWS = 101


def first_params(
    model: Callable[..., Any], args: tuple, kwargs: dict, strategy: Callable | None, key: Array
) -> dict[str, Array]:
    """Unconstrained parameters that the ordinary sites allow, for one key or for several."""

    def attempt(strategy: Callable) -> ParamInfo:
        return initialize_model(
            key,
            without_gaussians(model),
            init_strategy=strategy,
            model_args=args,
            model_kwargs=kwargs,
            validate_grad=False,
        ).param_info

    if strategy is not None:
        return attempt(strategy).z
    try:
        central = attempt(functools.partial(_centre))
    except RuntimeError:  # the data rule the centre out
        return attempt(init_to_uniform).z
    if is_traced(central.potential_energy):  # where NumPyro cannot raise that error
        possible = jnp.isfinite(central.potential_energy).all()
        return choose(possible, central.z, attempt(init_to_uniform).z)
    return central.z


def scatter(params: dict[str, Array], units: dict[str, Array], key: Array) -> dict[str, Array]:
    """Move the parameters at random, so that chains start apart."""
    moved = {}
    for number, (name, value) in enumerate(params.items()):
        # A field gets a whole standard deviation, or it would start in the neck of its funnel.
        width = 0.5 if value.size <= SEPARATE else 3**0.5
        noise = jax.random.uniform(jax.random.fold_in(key, number), value.shape, value.dtype, -1, 1)
        moved[name] = value + width * units[name] * noise
    return moved


def _centre(site: dict) -> Array | None:
    """Of the prior's median, its mean and the origin, whichever is likeliest when unconstrained.

    None of them would do alone. Gamma(0.001, 0.001) has its median at 1e-298, a half-Cauchy has
    no mean, and the origin ignores the units.
    """
    if site["type"] != "sample" or site["value"] is not None or site["fn"].support.is_discrete:
        return None
    prior, base = site["fn"], unwrapped(site["fn"])
    shape = site["kwargs"]["sample_shape"] + prior.shape()
    if isinstance(base, Gaussian):
        return jnp.broadcast_to(base.mean, shape)
    with helpful_support_errors(site):
        transform = dist.biject_to(base.support)
    origin = jnp.zeros(transform.inverse_shape(base.shape()))
    middles = _middles(base, transform, site["kwargs"]["rng_key"])
    centre = _likeliest(base, transform, [*middles, origin]) if middles else transform(origin)
    return jnp.broadcast_to(centre, shape)


def _middles(prior: dist.Distribution, transform: Any, key: Array) -> list[Array]:
    """The unconstrained median and mean, as far as they are known. An improper prior has none."""
    found = []
    if not prior.event_shape:
        with contextlib.suppress(NotImplementedError, ImportError):
            found.append(transform.inv(prior.icdf(jnp.asarray(0.5))))
    with contextlib.suppress(NotImplementedError, ValueError):
        found.append(transform.inv(prior.mean))
    # Draws come last, since they are noisy and slow to compile.
    if is_traced(found) or not any(np.isfinite(middle).all() for middle in found):
        with contextlib.suppress(NotImplementedError):
            found.append(jnp.median(transform.inv(prior.sample(key, (_DRAWS,))), axis=0))
    return found


def _likeliest(prior: dist.Distribution, transform: Any, candidates: list[Array]) -> Array:
    free = jnp.stack(jnp.broadcast_arrays(*candidates))
    free = jnp.where(jnp.isfinite(free), free, 0)
    values = transform(free)
    density = prior.log_prob(values) + transform.log_abs_det_jacobian(free, values)
    best = jnp.where(jnp.isfinite(density), density, -jnp.inf).argmax(axis=0)
    return jnp.take_along_axis(values, best.reshape(1, *best.shape, *[1] * prior.event_dim), 0)[0]
