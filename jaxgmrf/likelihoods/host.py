"""Likelihoods for NumPy's arrays, in float64 whatever JAX's setting.

What has no formula in NumPy is a small program, which depends on one likelihood and its number of
rows alone. So other fields, covariates, gaps and priors compile nothing again.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmrf._compile import jit_with
from jaxgmrf._host import host_work, to_host
from jaxgmrf._pytree import pytree
from jaxgmrf.likelihoods.base import Custom, Likelihood, Masked, for_each_row
from jaxgmrf.likelihoods.composed import Stack
from jaxgmrf.likelihoods.continuous import Normal
from jaxgmrf.operators.base import is_floating


def suits_host(likelihood: Likelihood | None, y: Any) -> bool:
    """A user's own function was recorded for arrays of one type, and cannot be widened."""
    parts = jax.tree.leaves(likelihood, lambda node: isinstance(node, Custom))
    own = [part for part in parts if isinstance(part, Custom)]
    floats = filter(is_floating, jax.tree.leaves((own, y)))
    return not own or all(jnp.result_type(leaf) == np.float64 for leaf in floats)


def evaluated(method: str, likelihood: Likelihood, *arrays: Any) -> Any:
    """A method's value for concrete arrays, as NumPy's, by the host if that suits."""
    if not suits_host(likelihood, arrays[0]):
        with jax.core.eval_context():
            return to_host(_value(method, likelihood, *arrays))
    with host_work():
        return getattr(for_host(likelihood), method)(*to_host(arrays))


def for_host(likelihood: Likelihood) -> Likelihood:
    """The same likelihood. Its arrays and η may be complex, and η may have several rows."""
    if isinstance(likelihood, Stack):
        return Stack(tuple(map(for_host, likelihood.parts)), likelihood.sizes)
    if isinstance(likelihood, Masked):
        return Masked(for_host(likelihood.base), to_host(likelihood.seen))
    return to_host(likelihood if isinstance(likelihood, Normal) else Compiled(likelihood))


@pytree
class Compiled(Likelihood):
    base: Likelihood

    def _run(self, method: str, *arrays: Any) -> Any:
        if self.base._portable_density if method == "log_prob" else self.base._portable:
            return getattr(self.base, method)(*arrays)
        arguments = self.base, *arrays
        values = jax.tree.map(lambda x: np.asarray(x.real), arguments)
        floats = [x for x in jax.tree.leaves(arguments) if x.dtype.kind in "fc"]
        moving = any(map(np.iscomplexobj, floats))
        with jax.core.eval_context(), jax.enable_x64(True):
            if not moving:
                return to_host(_value(method, *values))
            found = to_host(_change(method, values, [np.asarray(x.imag) for x in floats]))
        return jax.tree.map(lambda value, change: value + 1j * change, *found)

    def log_prob(self, y: Any, eta: Any) -> Any:
        return self._run("log_prob", y, eta)

    def _slopes(self, y: Any, eta: Any) -> Any:
        return self._run("_slopes", y, eta)

    def _true_curvature(self, y: Any, eta: Any) -> Any:
        return self._run("_true_curvature", y, eta)

    def _free_ends(self, y: Any) -> Any:
        return self._run("_free_ends", y)

    def _smoothed_slopes(self, y: Any, eta: Any, sd: Any) -> Any:
        return type(self.base)._smoothed_slopes(self, y, eta, sd)

    def _start(self, y: Any, prior_mean: Any) -> Any:
        return self.base._start(y, prior_mean)


@jit_with("method")
def _value(method: str, likelihood: Likelihood, y: Any, eta: Any = None) -> Any:
    function = getattr(likelihood, method)
    if eta is None:
        return function(y)
    return for_each_row(function, y, eta) if eta.ndim > 1 else function(y, eta)


@jit_with("method")
def _change(method: str, values: tuple, changes: list) -> tuple[Any, Any]:
    """The method's value, and how it changes as the floats among its arguments do."""
    structure: Any
    leaves, structure = jax.tree.flatten(values)

    def of_floats(*floats: Any) -> Any:
        given = iter(floats)
        likelihood, _, eta = structure.unflatten(
            [next(given) if is_floating(x) else x for x in leaves]
        )
        return getattr(likelihood, method)(values[1], eta)

    return jax.jvp(of_floats, list(filter(is_floating, leaves)), changes)
