"""Counts and other non-Gaussian observations of a Gaussian field."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._host import precomputed
from jaxgmrf._pytree import assign, pytree
from jaxgmrf._records import Estimate
from jaxgmrf.fields.gmrf import GMRF, as_sample_shape
from jaxgmrf.inputs.components import Components, split
from jaxgmrf.inputs.covariates import (
    CoefficientPrior,
    own_rows,
)
from jaxgmrf.inputs.frames import ColumnNames
from jaxgmrf.inputs.images import data_of
from jaxgmrf.likelihoods.base import Likelihood, require_likelihood
from jaxgmrf.linalg.logdet import MAX_PROBES, Options
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.models.linear_gaussian import AUTO, LinearGaussian, simulated_predictor
from jaxgmrf.operators.base import Operator
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.problem.solver import solver_for
from jaxgmrf.routes.request import Request, Work
from jaxgmrf.summaries.prediction import Prediction

#: What the search for a mode asks at each step.
ONE_SOLVE = Request(work=Work(columns=1))


@pytree
class LatentGaussian:
    """Observations that are independent given η = A x + X β + offset, for a field x.

    It is a pytree. Its methods use the Laplace approximation, which is poor where each observation
    says little and the field is rough, as with sparse counts. `sample_posterior` is exact.

    Args:
        field: the prior of x, or several fields, as in `LinearGaussian`.
        A: the design, as in `LinearGaussian`. None observes every node.
        likelihood: from `poisson`, `binomial`, `gamma`, `stack` and the like, or `likelihood`.
        covariates: X, as in `LinearGaussian`; β is integrated out.
        method: "auto", "cholesky" or "iterative", as in `LinearGaussian`.
        offset: a known part of η; one number, or one for each observation.
        coefficient_prior: a NumPyro `Normal`. By default the prior of β is flat.
    """

    field: GMRF
    A: Operator
    likelihood: Likelihood
    covariates: Array | None
    _components: Components | None = None
    _header: ColumnNames | None = None
    method: str = AUTO
    offset: Array | None = None
    coefficient_prior: CoefficientPrior | None = None

    def __init__(
        self,
        field: Any,
        A: Any,
        likelihood: Likelihood,
        covariates: Any = None,
        *,
        method: str = "auto",
        offset: Any = None,
        coefficient_prior: Any = None,
        _components: Any = None,
        _header: Any = None,
    ) -> None:
        require_likelihood(likelihood)
        options = {"offset": offset, "coefficient_prior": coefficient_prior, "_header": _header}
        linear = LinearGaussian(
            field, A, 1.0, covariates, method=method, _components=_components, **options
        )
        likelihood = likelihood._sized(linear.size, jnp.result_type(float, linear.field.mean))
        shared = {name: value for name, value in vars(linear).items() if name != "noise_sd"}
        assign(self, likelihood=likelihood, **shared)

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.A.shape[0]

    def log_prob(
        self, y: Any, key: Array | None = None, *, probes: int = DEFAULT_PROBES, devices: Any = None
    ) -> Array:
        """Laplace's approximate log marginal likelihood, differentiable through the mode.

        It is the value of `log_likelihood`.

        Returns:
            One number.

        Raises:
            ValueError: if the data do not suit the model, or an estimate needs a key and has none.
            ConvergenceError: if the mode is not found, or a solve fails.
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

        Returns:
            An `Estimate`.

        Raises:
            ValueError: if the data do not suit the model, or an estimate needs a key and has none.
            ConvergenceError: if the mode is not found, or a solve fails.
        """
        options = Options.for_density(self.method, key, atol, probes, max_probes, strict, devices)
        return solver_for(self, data_of(self, y), options.request).log_likelihood(key, options)[0]

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Simulated data of shape (*shape, size).

        Returns:
            An array of that shape.

        Raises:
            ValueError: if the model has covariates with a flat prior.
        """
        shape, (field_key, data_key) = as_sample_shape(shape), jax.random.split(key)
        eta = simulated_predictor(self, field_key, math.prod(shape))
        return self.likelihood.sample(data_key, eta).reshape(*shape, self.size)

    def condition(self, y: Any) -> GMRF:
        """The Gaussian approximation to the field's posterior, centred on its mode.

        Returns:
            A `GMRF`.

        Raises:
            ConvergenceError: if the mode is not found, or a solve fails.
        """
        model, pseudo = self._gaussian(y)
        return model.condition(pseudo)

    def split(self, x: Any) -> dict:
        """As `LinearGaussian.split`.

        Returns:
            A dict of arrays, by the fields' names.
        """
        return split(self._components, x)

    def predict(
        self,
        y: Any,
        A_new: Any,
        key: Array | None = None,
        *,
        covariates: Any = None,
        offset: Any = None,
        probes: int = DEFAULT_DRAWS,
        devices: Any = None,
    ) -> Prediction:
        """The mode and the approximate standard deviation of η at new places, given y.

        The arguments are those of `LinearGaussian.predict`.

        Returns:
            A `Prediction`.

        Raises:
            ConvergenceError: if the mode is not found, or a solve fails.
        """
        model, pseudo = self._gaussian(y)
        options = {"covariates": covariates, "offset": offset, "probes": probes, "devices": devices}
        return model.predict(pseudo, A_new, key, **options)

    def _gaussian(self, y: Any, start: Array | None = None) -> tuple[LinearGaussian, Array]:
        """The model that matches the posterior at its mode, and its pseudo-data."""
        return self._matching(*solver_for(self, data_of(self, y), ONE_SOLVE, start).pseudo_data())

    def _matching(self, sd: Array, pseudo: Array) -> tuple[LinearGaussian, Array]:
        """The same, from pseudo-data for every row of the bound problem."""
        sd, pseudo = precomputed(lambda *both: [x[own_rows(self)] for x in both], sd, pseudo)
        return LinearGaussian._like(self, noise_sd=sd), pseudo

    def __repr__(self) -> str:
        name = type(self.likelihood).__name__
        return f"LatentGaussian(field={self.field!r}, A={self.A!r}, likelihood={name})"


Model = GMRF | LinearGaussian | LatentGaussian
