"""Counts and other non-Gaussian observations of a Gaussian field."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._devices import as_devices
from jaxgmrf._pytree import assign, pytree
from jaxgmrf._status import enforce
from jaxgmrf.fields.gmrf import GMRF, as_sample_shape
from jaxgmrf.inference.components import Components, split
from jaxgmrf.inference.data import as_data, fill, seen_in
from jaxgmrf.inference.laplace.likelihoods import Likelihood, Masked
from jaxgmrf.inference.laplace.mode import Problem, mode_of
from jaxgmrf.inference.likelihood import log_likelihood
from jaxgmrf.inference.linear_gaussian import LinearGaussian, require_identified
from jaxgmrf.inference.posterior import Prediction
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.sparse import constant
from jaxgmrf.probing.probes import DEFAULT_PROBES, as_probe_count


@pytree
class LatentGaussian:
    """Observations that are independent given η = A x + X β, for a field x. It is a pytree.

    Its methods use the Laplace approximation, which is poor where each observation says little
    and the field is rough, as with sparse counts or binary data. `sample_posterior` is exact.

    Args:
        field: the prior of x, or several fields, as in `LinearGaussian`.
        A: the design, as in `LinearGaussian`. None observes every node.
        likelihood: from `poisson`, `binomial`, `negative_binomial` or `likelihood`.
        covariates: X, as in `LinearGaussian`; β has a flat prior, and is integrated out.
    """

    field: GMRF
    A: Operator
    likelihood: Likelihood
    covariates: Array | None
    _components: Components | None = None

    def __init__(
        self,
        field: Any,
        A: Any,
        likelihood: Likelihood,
        covariates: Any = None,
        *,
        _components: Any = None,
    ) -> None:
        if not isinstance(likelihood, Likelihood):
            raise TypeError(
                "likelihood must come from jg.poisson(), jg.binomial(), jg.negative_binomial() or "
                f"jg.likelihood(), but is a {type(likelihood).__name__}."
            )
        linear = LinearGaussian(field, A, 1.0, covariates, _components=_components)
        likelihood = likelihood._sized(linear.size, jnp.result_type(float, linear.field.mean))
        assign(self, field=linear.field, A=linear.A, likelihood=likelihood)
        assign(self, covariates=linear.covariates, _components=linear._components)

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.A.shape[0]

    def log_prob(
        self, y: Any, key: Array | None = None, *, probes: int = DEFAULT_PROBES, devices: Any = None
    ) -> Array:
        """Laplace's approximate log marginal likelihood, differentiable through the mode.

        The other arguments are as in `LinearGaussian.log_prob`.
        """
        problem, eta = self._at_mode(y)
        data, correction = _expand(problem, eta)
        effort = as_probe_count(probes), as_devices(devices)
        return correction + log_likelihood(data, jnp.zeros_like(eta), key, *effort)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Simulated data of shape (*shape, size)."""
        if self.covariates is not None:
            raise ValueError(
                "Coefficients with a flat prior cannot be simulated. Leave out the covariates, "
                "and put X @ beta in the field's mean or the exposure."
            )
        shape, (field_key, data_key) = as_sample_shape(shape), jax.random.split(key)
        eta = (self.A @ self.field.sample(field_key, math.prod(shape)).T).T
        return self.likelihood.sample(data_key, eta).reshape(*shape, self.size)

    def condition(self, y: Any) -> GMRF:
        """The Gaussian approximation to the field's posterior, centred on its mode."""
        model, pseudo = self._gaussian(y)
        return model.condition(pseudo)

    def split(self, x: Any) -> dict:
        """As `LinearGaussian.split`."""
        return split(self._components, x)

    def predict(
        self,
        y: Any,
        A_new: Any,
        key: Array | None = None,
        *,
        covariates: Any = None,
        probes: int = DEFAULT_DRAWS,
        devices: Any = None,
    ) -> Prediction:
        """The mode and the approximate standard deviation of η at new places, given y.

        The arguments are those of `LinearGaussian.predict`.
        """
        model, pseudo = self._gaussian(y)
        return model.predict(
            pseudo, A_new, key, covariates=covariates, probes=probes, devices=devices
        )

    def _problem(self, y: Array) -> Problem:
        return Problem(self.field, self.A, self.covariates, self.likelihood, y)

    def _complete(self, y: Array) -> tuple[LatentGaussian, Array]:
        """A model whose likelihood ignores missing data, and checked data without gaps."""
        model = self
        if (seen := seen_in(y)) is not None:
            require_identified(self.field, self.A, self.covariates, seen)
            model = assign(copy.copy(self), likelihood=Masked(self.likelihood, constant(seen)))
            y = fill(y, self.likelihood._stand_in(np.asarray(y)[seen]))
        y = self.likelihood._checked(y)
        with jax.ensure_compile_time_eval():
            return model, y.astype(self._problem(y).dtype)

    def _at_mode(self, y: Any) -> tuple[Problem, Array]:
        model, y = self._complete(as_data(y, self.size))
        problem = model._problem(y)
        eta, status = mode_of(problem)
        return problem, enforce(eta, status, "The search for the mode")

    def _gaussian(self, y: Any) -> tuple[LinearGaussian, Array]:
        model, pseudo = _gaussian(*self._at_mode(y))
        return assign(model, _components=self._components), pseudo

    def __repr__(self) -> str:
        name = type(self.likelihood).__name__
        return f"LatentGaussian(field={self.field!r}, A={self.A!r}, likelihood={name})"


Model = GMRF | LinearGaussian | LatentGaussian

_gaussian = jit(Problem.gaussian)


@jit
def _expand(problem: Problem, eta: Array) -> tuple[Any, Array]:
    return problem.centred(eta), problem.correction(eta)
