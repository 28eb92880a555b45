"""Counts and other non-Gaussian observations of a Gaussian field."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._pytree import assign, constant, is_traced, pytree
from jaxgmrf._records import Estimate
from jaxgmrf._status import enforce
from jaxgmrf.fields.gmrf import GMRF, as_sample_shape
from jaxgmrf.inference.components import Components, split
from jaxgmrf.inference.covariates import ColumnNames, Trend
from jaxgmrf.inference.data import as_data, fill, seen_in
from jaxgmrf.inference.hidden import exposed
from jaxgmrf.inference.laplace.likelihoods import Custom, Likelihood, Masked
from jaxgmrf.inference.laplace.mode import Problem, mode_of
from jaxgmrf.inference.laplace.separation import require_finite_mode
from jaxgmrf.inference.likelihood import log_likelihood
from jaxgmrf.inference.linear_gaussian import AUTO, LinearGaussian
from jaxgmrf.inference.padding import padded
from jaxgmrf.inference.posterior import Prediction
from jaxgmrf.linalg.logdet import MAX_PROBES, Options
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.operators.base import Operator
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.routes.request import Request, Work

_ONE_SOLVE = Request(work=Work(columns=1))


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
        method: "auto", "cholesky" or "iterative", as in `LinearGaussian`.
    """

    field: GMRF
    A: Operator
    likelihood: Likelihood
    covariates: Array | None
    _components: Components | None = None
    _header: ColumnNames | None = None
    method: str = AUTO

    def __init__(
        self,
        field: Any,
        A: Any,
        likelihood: Likelihood,
        covariates: Any = None,
        *,
        method: str = "auto",
        _components: Any = None,
        _header: Any = None,
    ) -> None:
        if not isinstance(likelihood, Likelihood):
            raise TypeError(
                "likelihood must come from jg.poisson(), jg.binomial(), jg.negative_binomial() or "
                f"jg.likelihood(), but is a {type(likelihood).__name__}."
            )
        linear = LinearGaussian(
            field, A, 1.0, covariates, method=method, _components=_components, _header=_header
        )
        likelihood = likelihood._sized(linear.size, jnp.result_type(float, linear.field.mean))
        assign(self, field=linear.field, A=linear.A, likelihood=likelihood, method=linear.method)
        assign(
            self,
            covariates=linear.covariates,
            _components=linear._components,
            _header=linear._header,
        )

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.A.shape[0]

    def log_prob(
        self, y: Any, key: Array | None = None, *, probes: int = DEFAULT_PROBES, devices: Any = None
    ) -> Array:
        """Laplace's approximate log marginal likelihood, differentiable through the mode.

        It is the value of `log_likelihood`.
        """
        return self.log_likelihood(y, key, probes=probes, devices=devices).value

    def log_likelihood(
        self,
        y: Any,
        key: Array | None = None,
        atol: float | None = None,
        *,
        probes: int = DEFAULT_PROBES,
        max_probes: int = MAX_PROBES,
        strict: bool = True,
        devices: Any = None,
    ) -> Estimate:
        """`log_prob` with its standard error. The arguments are as for a `LinearGaussian`.

        The error is that of the probes, and leaves out that of Laplace's approximation.
        """
        options = Options.for_density(self.method, key, atol, probes, max_probes, strict, devices)
        model, y = padded(self, as_data(y, self.size))
        problem, eta, status = model._at_mode(y, options.request, strict)
        data, correction = _expand(problem, eta)
        return log_likelihood(data, jnp.zeros_like(eta), key, options, correction, status)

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
        extended, y = padded(self, as_data(y, self.size))
        model, pseudo = extended._gaussian(y)
        return model.predict(
            pseudo, A_new, key, covariates=covariates, probes=probes, devices=devices
        )

    def _problem(self, y: Array) -> Problem:
        return Problem(self.field, self.A, self.covariates, self.likelihood, y, self.method)

    def _per_observation(self, change: Callable[[Array], Array]) -> dict[str, Any] | None:
        if isinstance(self.likelihood, Custom):
            return None
        return {"likelihood": jax.tree.map(change, self.likelihood)}

    def _complete(self, y: Array) -> tuple[LatentGaussian, Array]:
        """A model whose likelihood ignores missing data, and checked data without gaps."""
        model = self
        if (seen := seen_in(y)) is not None:
            model = assign(copy.copy(self), likelihood=Masked(self.likelihood, constant(seen)))
            y = fill(y, self.likelihood._stand_in(np.asarray(y)[seen]))
        y = self.likelihood._checked(y)
        with jax.ensure_compile_time_eval():
            y = y.astype(self._problem(y).dtype)
        trend = Trend.of(self.field, self.A, self.covariates, self._header)
        if trend is not None and not is_traced(model.likelihood, y):
            require_finite_mode(trend, model.likelihood, y)
        elif trend is not None:
            trend.require_identified(seen)
        return model, y

    def _at_mode(
        self, y: Any, request: Request = _ONE_SOLVE, strict: bool = True
    ) -> tuple[Problem, Array, Array]:
        model, y = self._complete(as_data(y, self.size))
        problem = exposed(model, request)[0]._problem(y)
        eta, status = mode_of(problem)
        return problem, enforce(eta, status, "The search for the mode") if strict else eta, status

    def _gaussian(self, y: Any) -> tuple[LinearGaussian, Array]:
        problem, eta, _ = self._at_mode(y)
        model, pseudo = dataclasses.replace(problem, field=self.field, design=self.A).gaussian(eta)
        return assign(model, _components=self._components, _header=self._header), pseudo

    def __repr__(self) -> str:
        name = type(self.likelihood).__name__
        return f"LatentGaussian(field={self.field!r}, A={self.A!r}, likelihood={name})"


Model = GMRF | LinearGaussian | LatentGaussian


@jit
def _expand(problem: Problem, eta: Array) -> tuple[Any, Array]:
    return problem.centred(eta), problem.correction(eta)
