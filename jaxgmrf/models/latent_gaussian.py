"""Counts and other non-Gaussian observations of a Gaussian field."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._host import precomputed
from jaxgmrf._pytree import assign, constant, is_traced, pytree
from jaxgmrf._slabs import slabwise
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inputs.components import Components
from jaxgmrf.inputs.covariates import CoefficientPrior, Covariates, own_rows
from jaxgmrf.inputs.frames import ColumnNames
from jaxgmrf.inputs.images import data_of, per_row, with_times
from jaxgmrf.likelihoods.base import Likelihood, require_likelihood
from jaxgmrf.likelihoods.coupling import Coupling
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.models.base import NoisyModel
from jaxgmrf.models.linear_gaussian import AUTO, LinearGaussian
from jaxgmrf.operators.base import Operator
from jaxgmrf.problem.binding import coupled_rows
from jaxgmrf.problem.solver import solver_for
from jaxgmrf.routes.request import Request, Work
from jaxgmrf.summaries.prediction import Prediction

#: What the search for a mode asks at each step.
ONE_SOLVE = Request(work=Work(columns=1))


@pytree
class LatentGaussian(NoisyModel):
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
    _covariates: Covariates | None = dataclasses.field(init=False)
    #: `dataclasses.replace` passes the public array in place of the store.
    covariates: dataclasses.InitVar[Any] = NoisyModel.covariates
    _components: Components | None = None
    _header: ColumnNames | None = None
    method: str = AUTO
    offset: Array | None = None
    coefficient_prior: CoefficientPrior | None = None
    _most_axes = 1

    @slabwise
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
        shared = {name: value for name, value in vars(linear).items() if name != "noise_sd"}

        size = likelihood._observations(linear.size)

        def arrange(image: Any, name: str) -> Array:
            shared["field"] = with_times(shared["field"], size, {name: image}, keep=True)
            rows = per_row(linear.field, size, image, name)
            return rows if is_traced(rows) else constant(np.asarray(rows))

        dtype = jnp.result_type(float, linear.field.mean)
        likelihood = likelihood._arranged(arrange)._sized(size, dtype)
        assign(self, likelihood=likelihood, **shared)

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.likelihood._observations(self.A.shape[0])

    @property
    def _likelihood(self) -> Likelihood:
        return self.likelihood

    @slabwise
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
        solver = solver_for(self, data_of(self, y), ONE_SOLVE.but(levels=True), start)
        return self._matching(*solver.pseudo_data())

    def _matching(self, sd: Array, pseudo: Array) -> tuple[LinearGaussian, Array]:
        """The Gaussian model and its data, from pseudo-data for each row of the bound problem."""
        first = own_rows(self).start
        sd, pseudo = precomputed(lambda *both: [x[first:] for x in both], sd, pseudo)
        return self._with_noise(sd), pseudo

    def _with_noise(self, sd: Array) -> LinearGaussian:
        if not self.likelihood._is_coupled:
            return LinearGaussian._like(self, noise_sd=sd)
        coupling = Coupling.of(self.likelihood, self.size)
        A, covariates, offset = coupled_rows(coupling, self.A, self._covariates, self.offset)
        return LinearGaussian._like(self, noise_sd=sd, A=A, _covariates=covariates, offset=offset)

    def __repr__(self) -> str:
        name = type(self.likelihood).__name__
        return f"LatentGaussian(field={self.field!r}, A={self.A!r}, likelihood={name})"


Model = GMRF | LinearGaussian | LatentGaussian
