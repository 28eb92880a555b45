"""Counts and other non-Gaussian observations of a Gaussian field."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._pytree import assign, pytree
from jaxgmrf._status import enforce
from jaxgmrf.fields.gmrf import GMRF, as_sample_shape
from jaxgmrf.inference.laplace.likelihoods import Likelihood
from jaxgmrf.inference.laplace.mode import Problem, mode_of
from jaxgmrf.inference.likelihood import log_likelihood
from jaxgmrf.inference.linear_gaussian import LinearGaussian, as_data
from jaxgmrf.inference.posterior import Prediction
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.operators.base import Operator
from jaxgmrf.probing.probes import DEFAULT_PROBES, as_probe_count


@pytree
class LatentGaussian:
    """Observations that are independent given η = A x + X β, for a field x. It is a pytree.

    Its methods use the Laplace approximation, which is poor where each observation says little
    and the field is rough, as with sparse counts or binary data. `sample_posterior` is exact.

    Args:
        field: the prior of x.
        A: the design, as in `LinearGaussian`. None observes every node.
        likelihood: from `poisson`, `binomial`, `negative_binomial` or `likelihood`.
        covariates: X, as in `LinearGaussian`; β has a flat prior, and is integrated out.
    """

    field: GMRF
    A: Operator
    likelihood: Likelihood
    covariates: Array | None

    def __init__(self, field: GMRF, A: Any, likelihood: Likelihood, covariates: Any = None) -> None:
        if not isinstance(likelihood, Likelihood):
            raise TypeError(
                "likelihood must come from jg.poisson(), jg.binomial(), jg.negative_binomial() or "
                f"jg.likelihood(), but is a {type(likelihood).__name__}."
            )
        linear = LinearGaussian(field, A, 1.0, covariates)
        likelihood = likelihood._sized(linear.size, jnp.result_type(float, field.mean))
        assign(self, field=field, A=linear.A, likelihood=likelihood, covariates=linear.covariates)

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.A.shape[0]

    def log_prob(self, y: Any, key: Array | None = None, *, probes: int = DEFAULT_PROBES) -> Array:
        """Laplace's approximate log marginal likelihood, differentiable through the mode.

        `key` and `probes` are as in `LinearGaussian.log_prob`.
        """
        problem, eta = self._at_mode(y)
        data, correction = _expand(problem, eta)
        return correction + log_likelihood(data, jnp.zeros_like(eta), key, as_probe_count(probes))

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

    def predict(
        self,
        y: Any,
        A_new: Any,
        key: Array | None = None,
        *,
        covariates: Any = None,
        probes: int = DEFAULT_DRAWS,
    ) -> Prediction:
        """The mode and the approximate standard deviation of η at new places, given y.

        The arguments are those of `LinearGaussian.predict`.
        """
        model, pseudo = self._gaussian(y)
        return model.predict(pseudo, A_new, key, covariates=covariates, probes=probes)

    def _problem(self, y: Array) -> Problem:
        return Problem(self.field, self.A, self.covariates, self.likelihood, y)

    def _checked(self, y: Any) -> Array:
        y = self.likelihood._checked(as_data(y, self.size))
        with jax.ensure_compile_time_eval():
            return y.astype(self._problem(y).dtype)

    def _at_mode(self, y: Any) -> tuple[Problem, Array]:
        problem = self._problem(self._checked(y))
        eta, status = mode_of(problem)
        return problem, enforce(eta, status, "The search for the mode")

    def _gaussian(self, y: Any) -> tuple[LinearGaussian, Array]:
        return _gaussian(*self._at_mode(y))

    def __repr__(self) -> str:
        name = type(self.likelihood).__name__
        return f"LatentGaussian(field={self.field!r}, A={self.A!r}, likelihood={name})"


Model = GMRF | LinearGaussian | LatentGaussian

_gaussian = jax.jit(Problem.gaussian)


@jax.jit
def _expand(problem: Problem, eta: Array) -> tuple[Any, Array]:
    return problem.centred(eta), problem.correction(eta)
