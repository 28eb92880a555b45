"""Where a chain starts by default: in the middle of its priors, whatever their units."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_uniform
from numpyro.infer.util import ParamInfo, helpful_support_errors, initialize_model
from numpyro.util import is_prng_key

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import unoptimised
from jaxgmrf._pytree import is_staging, is_traced
from jaxgmrf.nested.priors import centre_by_formula, centre_of
from jaxgmrf.numpyro.moves import choose
from jaxgmrf.numpyro.sites import BoundModel, Gaussian, split_model, unwrapped, without_gaussians
from jaxgmrf.numpyro.units import SEPARATE
from jaxgmrf.objective.program import Program
from jaxgmrf.operators.base import is_floating

#: Arrays with fewer entries take less time in an unoptimised program than optimising it would.
_SMALL = 30_000


def first_params(model: BoundModel, strategy: Callable | None, key: Array) -> dict[str, Array]:
    """Unconstrained parameters that the ordinary sites allow, for one key or for several."""
    single = is_prng_key(key)
    if strategy is None and not (is_staging() or is_traced(key)):
        # NumPyro's own search compiles dozens of programs, but only that can name what is wrong.
        params, sound = run_once(lambda: _by_formulas(model, () if single else (len(key),)))
        if not is_traced(sound) and sound:
            return params
    key = jax.random.split(key)[0] if single else jax.vmap(jax.random.split)(key)[:, 0]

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


def _by_formulas(model: BoundModel, chains: tuple[int, ...]) -> tuple[dict[str, Array], Any]:
    """The centres that need no draws, and whether the model is valid there."""
    centre, seeded = (
        functools.partial(_centre, by_formula=True),
        handlers.seed(without_gaussians(model), 0),
    )
    trace = handlers.trace(handlers.substitute(seeded, substitute_fn=centre)).get_trace()
    params = {}
    for name, site in trace.items():
        if site["type"] == "sample" and not site["is_observed"]:
            if site["fn"].support.is_discrete or isinstance(site["fn"], dist.Delta):
                return {}, False
            params[name] = dist.biject_to(site["fn"].support).inv(site["value"])
    energy, sites = split_model(model, params)
    # Under a trace, a check that fails leaves a NaN.
    leaves = filter(is_floating, jax.tree.leaves((params, sites)))
    sound = jnp.isfinite(energy) & ~jnp.array([jnp.isnan(x).any() for x in leaves], bool).any()
    return jax.tree.map(lambda x: jnp.broadcast_to(x, chains + jnp.shape(x)), params), sound


def run_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """As one program, which further chains and new data share."""
    if is_staging() or is_traced(arguments):
        return function(*arguments)
    program = Program(function, *arguments)
    if is_traced(program._constants):
        return program.inline(*arguments)
    is_small = all(
        jnp.size(leaf) < _SMALL for leaf in jax.tree.leaves((program._constants, arguments))
    )
    with unoptimised() if is_small else contextlib.nullcontext():
        return program(*arguments)


def scatter(params: dict[str, Array], units: dict[str, Array], key: Array) -> dict[str, Array]:
    """Move the parameters at random, so that chains start apart."""
    moved = {}
    for number, (name, value) in enumerate(params.items()):
        # A field gets a whole standard deviation, or it would start in the neck of its funnel.
        width = 0.5 if value.size <= SEPARATE else 3**0.5
        noise = jax.random.uniform(jax.random.fold_in(key, number), value.shape, value.dtype, -1, 1)
        moved[name] = value + width * units[name] * noise
    return moved


def _centre(site: dict, by_formula: bool = False) -> Array | None:
    if site["type"] != "sample" or site["value"] is not None or site["fn"].support.is_discrete:
        return None
    prior, base = site["fn"], unwrapped(site["fn"])
    shape = site["kwargs"]["sample_shape"] + prior.shape()
    if isinstance(base, Gaussian):
        return jnp.broadcast_to(base.mean, shape)
    with helpful_support_errors(site):
        transform = dist.biject_to(base.support)
    if by_formula:
        centre, known = centre_by_formula(base, transform)
        has_no_draws = isinstance(base, dist.ImproperUniform)
        return jnp.broadcast_to(nan_unless(known | has_no_draws, centre), shape)
    return jnp.broadcast_to(centre_of(base, transform, site["kwargs"]["rng_key"]), shape)
