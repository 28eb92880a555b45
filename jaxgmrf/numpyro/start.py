"""Where a chain starts by default: in the middle of its priors, whatever their units."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import init_to_uniform
from numpyro.infer.util import ParamInfo, helpful_support_errors, initialize_model

from jaxgmrf._pytree import is_traced
from jaxgmrf.nested.priors import centre_of
from jaxgmrf.numpyro.moves import choose
from jaxgmrf.numpyro.sites import BoundModel, Gaussian, unwrapped, without_gaussians
from jaxgmrf.numpyro.units import SEPARATE


def first_params(model: BoundModel, strategy: Callable | None, key: Array) -> dict[str, Array]:
    """Unconstrained parameters that the ordinary sites allow, for one key or for several."""

    def attempt(strategy: Callable) -> ParamInfo:
        ordinary = without_gaussians(model)
        found = initialize_model(key, ordinary, init_strategy=strategy, validate_grad=False)
        return found.param_info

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
    if site["type"] != "sample" or site["value"] is not None or site["fn"].support.is_discrete:
        return None
    prior, base = site["fn"], unwrapped(site["fn"])
    shape = site["kwargs"]["sample_shape"] + prior.shape()
    if isinstance(base, Gaussian):
        return jnp.broadcast_to(base.mean, shape)
    with helpful_support_errors(site):
        transform = dist.biject_to(base.support)
    return jnp.broadcast_to(centre_of(base, transform, site["kwargs"]["rng_key"]), shape)
