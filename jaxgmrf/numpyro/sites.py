"""Models as NumPyro distributions, and finding them again in a NumPyro model."""

from __future__ import annotations

import contextvars
import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

from jaxgmrf._slabs import slabs_of, working_in
from jaxgmrf.fields.gmrf import GMRF, as_observations
from jaxgmrf.inputs.data import as_data
from jaxgmrf.models.latent_gaussian import LatentGaussian, Model
from jaxgmrf.models.linear_gaussian import LinearGaussian
from jaxgmrf.numpyro.supports import support_of
from jaxgmrf.probing.probes import DEFAULT_PROBES, as_probe_count
from jaxgmrf.problem.binding import bind, unbound
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.request import Request

#: A NumPyro model that has been given its arguments.
BoundModel = Callable[[], Any]
#: Set while a determinant-free chain runs the model, when no estimate may slip into the density.
_exact_only = contextvars.ContextVar("exact_only", default=False)


def distribution(
    model: Model, *, key: Array | None = None, probes: int = DEFAULT_PROBES
) -> dist.Distribution:
    """A field or a model as a NumPyro distribution, for an observed or latent site.

    Under `DeterminantFree` the posterior is exact. Under NUTS or SVI, a log-determinant that no
    structure makes exact is estimated from fixed probes, so the posterior is an approximation.
    A `LatentGaussian` must be observed, and gives its Laplace approximation.

    Args:
        model: the field or model.
        key: chooses the probes; the same ones by default on every call.
        probes: how many.

    Returns:
        A NumPyro distribution with the event shape `(model.size,)`.

    Raises:
        TypeError: unless `model` is a `GMRF`, a `LinearGaussian` or a `LatentGaussian`.
    """
    if not isinstance(model, Model):
        raise TypeError(
            "model must be a GMRF, a LinearGaussian or a LatentGaussian, not a "
            f"{type(model).__name__}."
        )
    if isinstance(model, LatentGaussian):
        return Laplace(model, key, as_probe_count(probes))
    return Gaussian(model, key, as_probe_count(probes))


class Gaussian(dist.Distribution):
    """The distribution of a model's data. A `weightless` one leaves its density to the kernel."""

    pytree_data_fields = ("model", "key")
    pytree_aux_fields = ("probes", "weightless")
    has_rsample = True

    def __init__(self, model: GMRF | LinearGaussian, key: Array | None, probes: int) -> None:
        self.model, self.key, self.probes, self.weightless = model, key, probes, False
        super().__init__(event_shape=(model.size,))

    @dist.constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> dist.constraints.Constraint:
        return support_of(self.model)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.model.sample(key, sample_shape)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        if self.weightless:
            return jnp.zeros(jnp.shape(value)[:-1])
        if _exact_only.get():
            if not Workspace(
                unbound(self.model).observed().marginal, Request(exact=True)
            ).needs_probes:
                return self.model.log_prob(value)
            raise NotImplementedError(
                "DeterminantFree cannot remove this determinant, since the distribution is masked, "
                "scaled, transformed or used outside a site. Pass it to numpyro.sample as it is."
            )
        key = jax.random.key(0) if self.key is None else self.key
        return self.model.log_prob(value, key, probes=self.probes)

    @property
    def mean(self) -> Array:
        mean, model = unbound(self.model).observed().mean, self.model
        if isinstance(model, GMRF) or model.coefficient_prior is None:
            return mean
        assert model.covariates is not None
        return mean + jnp.sum(model.coefficient_prior.loc * model.covariates, axis=1)


class Laplace(dist.Distribution):
    """The distribution of a `LatentGaussian`'s data, with an approximate density."""

    support = dist.constraints.dependent(event_dim=1)
    pytree_data_fields = ("model", "key")
    pytree_aux_fields = ("probes",)

    def __init__(self, model: LatentGaussian, key: Array | None, probes: int) -> None:
        self.model, self.key, self.probes = model, key, probes
        super().__init__(event_shape=(model.size,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.model.sample(key, sample_shape)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        if _exact_only.get():
            raise NotImplementedError(
                "DeterminantFree is exact, and a LatentGaussian's density is not. Use NUTS, or "
                "make the field a latent site and the data an ordinary NumPyro one."
            )
        key = jax.random.key(0) if self.key is None else self.key

        def density(y: Array) -> Array:
            return self.model.log_prob(y, key, probes=self.probes)

        return (
            density(value)
            if jnp.ndim(value) == 1
            else jnp.vectorize(density, signature="(n)->()")(value)
        )


class Site(NamedTuple):
    """A Gaussian site's distribution and its values, (replicates, size)."""

    observed: Observed
    values: Array


class without_gaussians(Messenger):
    """Gives every Gaussian site zero log density, and notes the sites in `found`."""

    def __enter__(self) -> without_gaussians:
        self.found: dict[str, Site] = {}
        return super().__enter__()

    def process_message(self, message: dict) -> None:
        if message["type"] == "sample" and message["scale"] is None:
            message["fn"] = _weightless(message["fn"])

    def postprocess_message(self, message: dict) -> None:
        if message["type"] != "sample":
            return
        outer, base = message["fn"], unwrapped(message["fn"])
        if isinstance(base, Gaussian) and base.weightless:
            model, size, values = base.model, base.model.size, message["value"]
            if isinstance(model, GMRF):
                values = as_observations(values, size, message["name"])
            with working_in(slabs_of(model)):
                problem = bind(model, as_data(values, size, None, message["name"]))
            values, size = problem.y, problem.y.shape[-1]
            rows = jnp.broadcast_shapes(values.shape[:-1], outer.shape()[:-1])
            values = jnp.broadcast_to(values, (*rows, size)).reshape(-1, size)
            self.found[message["name"]] = Site(problem.observed(), values)


def unwrapped(fn: Any) -> Any:
    """The distribution that plates, `expand` and `to_event` repeat."""
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        fn = fn.base_dist
    return fn


def _weightless(fn: Any) -> Any:
    if not isinstance(fn, Gaussian | dist.ExpandedDistribution | dist.Independent):
        return fn
    changed = copy.copy(fn)
    if isinstance(fn, Gaussian):
        changed.weightless = True
    else:
        changed.base_dist = _weightless(fn.base_dist)
    return changed


def split_model(model: BoundModel, params: dict[str, Array]) -> tuple[Array, dict[str, Site]]:
    """At unconstrained parameters: the energy of all but the Gaussian sites, and those sites."""
    handler = without_gaussians(model)
    token = _exact_only.set(True)
    try:
        energy = potential_energy(handler, (), {}, params)
    finally:
        _exact_only.reset(token)
    # Keeps the compiler from folding, at length, arithmetic on the model's large constants.
    return energy, jax.lax.optimization_barrier(handler.found)
