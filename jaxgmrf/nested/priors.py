"""NumPyro priors as constraints, a start and a density of the unconstrained parameters."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._pytree import is_staging, is_traced
from jaxgmrf.objective.parameters import Parameters
from jaxgmrf.objective.program import Program
from jaxgmrf.summaries.tables import leaf_names

#: The draws behind a median that has no formula.
_DRAWS = 101


class Priors:
    """Any pytree of distributions, and perhaps starting values for some or all of them."""

    def __init__(self, priors: Any, init: Any) -> None:
        from numpyro.distributions import Distribution, biject_to

        structure: Any
        self._priors, structure = jax.tree.flatten(priors, lambda x: isinstance(x, Distribution))
        if not self._priors:
            raise ValueError("priors is empty. Give a NumPyro distribution for each parameter.")
        names = leaf_names(structure.unflatten(range(len(self._priors))))
        for prior, name in zip(self._priors, names, strict=True):
            if not isinstance(prior, Distribution) or prior.support.is_discrete:
                raise TypeError(
                    f"priors[{name}] must be a continuous NumPyro distribution, but is a "
                    f"{type(prior).__name__}. Put fixed values in build."
                )
        self._transforms = [biject_to(prior.support) for prior in self._priors]
        given = dict(zip(leaf_names(init), jax.tree.leaves(init), strict=True))
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"init names {unknown}, but the priors are {names}.")
        free = [k for k, name in enumerate(names) if name not in given]
        centres = iter(_centres([(self._priors[k], self._transforms[k]) for k in free]))
        starts = [
            _spread(given[name], prior.shape()) if name in given else next(centres)
            for name, prior in zip(names, self._priors, strict=True)
        ]
        supports = [prior.support for prior in self._priors]
        self.parameters = Parameters(*map(structure.unflatten, (starts, supports)))

    def log_density(self, theta: Array) -> Array:
        """With the Jacobian of the constraints."""
        total, leaves = jnp.zeros((), theta.dtype), jax.tree.leaves(self.parameters.unravel(theta))
        for prior, transform, free in zip(self._priors, self._transforms, leaves, strict=True):
            value = transform(free)
            total += prior.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()
        return total.astype(theta.dtype)


def _spread(value: Any, shape: tuple[int, ...]) -> Any:
    return value if np.shape(value) == shape else jnp.broadcast_to(value, shape)


def _centres(pairs: list[tuple[Any, Any]]) -> list[Array]:
    """`centre_of` each prior with its transform. Run eagerly, that would compile dozens."""
    found = Program(lambda: [centre_by_formula(*pair) for pair in pairs])()
    # Draws come last, since they are noisy and slow to compile.
    return [
        centre if known else Program(functools.partial(centre_of, *pair, jax.random.key(0)))()
        for pair, (centre, known) in zip(pairs, found, strict=True)
    ]


def centre_by_formula(prior: Any, transform: Any) -> tuple[Array, Array]:
    """`centre_of` a prior without its draws, and whether it can do without them."""
    middles = _middles(prior, transform)
    known = jnp.array([jnp.isfinite(middle).all() for middle in middles], bool).any()
    return _likeliest(prior, transform, middles), known


def centre_of(prior: Any, transform: Any, key: Array) -> Array:
    """Of the prior's median, its mean and the origin, whichever is likeliest when unconstrained.

    None of them would do alone. Gamma(0.001, 0.001) has its median at 1e-298, a half-Cauchy has
    no mean, and the origin ignores the units.
    """
    middles = _middles(prior, transform)
    if is_traced(middles) or not any(np.isfinite(middle).all() for middle in middles):
        with contextlib.suppress(NotImplementedError):
            middles.append(jnp.median(transform.inv(prior.sample(key, (_DRAWS,))), axis=0))
    choose = functools.partial(_likeliest, prior, transform)
    return (
        choose(middles)
        if is_staging() or is_traced(prior, middles)
        else Program(choose, middles)(middles)
    )


def _middles(prior: Any, transform: Any) -> list[Array]:
    """The unconstrained median and mean, as far as they are known. An improper prior has none."""
    found = []
    if not prior.event_shape:
        with contextlib.suppress(NotImplementedError, ImportError):
            found.append(transform.inv(prior.icdf(jnp.asarray(0.5))))
    # The formula of a mean that does not exist may divide by zero.
    with (
        contextlib.suppress(NotImplementedError, ValueError, ArithmeticError),
        np.errstate(all="ignore"),
    ):
        found.append(transform.inv(prior.mean))
    return found


def _likeliest(prior: Any, transform: Any, middles: list[Array]) -> Array:
    origin = jnp.zeros(transform.inverse_shape(prior.shape()))
    if not middles:
        return transform(origin)
    free = jnp.stack(jnp.broadcast_arrays(*middles, origin))
    free = jnp.where(jnp.isfinite(free), free, 0)
    values = transform(free)
    density = prior.log_prob(values) + transform.log_abs_det_jacobian(free, values)
    best = jnp.where(jnp.isfinite(density), density, -jnp.inf).argmax(axis=0)
    return jnp.take_along_axis(values, best.reshape(1, *best.shape, *[1] * prior.event_dim), 0)[0]
