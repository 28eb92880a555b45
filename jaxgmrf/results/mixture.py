"""The latent field's posterior as a mixture of Gaussians, one for each value of the parameters."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count, require_choice, require_memory
from jaxgmrf._progress import counted
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inputs.covariates import count_coefficients
from jaxgmrf.likelihoods.base import Likelihood
from jaxgmrf.likelihoods.links import Link
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.models.latent_gaussian import LatentGaussian, Model
from jaxgmrf.models.linear_gaussian import LinearGaussian, as_offset
from jaxgmrf.operators.convert import as_operator, is_sparse
from jaxgmrf.problem.solver import solver_for
from jaxgmrf.routes.request import Request, Work
from jaxgmrf.summaries.prediction import MixedPrediction, Prediction

#: However light a component is, its variances have so many draws.
_LEAST_DRAWS = 16


class Component(NamedTuple):
    """A model, with the Gaussian one and the data that stand in for it and its own."""

    model: LinearGaussian | LatentGaussian
    gaussian: LinearGaussian
    data: Array

    def link(self, scale: Any) -> Link:
        if isinstance(scale, Likelihood):
            return scale._link()
        require_choice(scale, "scale", ("link", "response"))
        return Link() if scale == "link" else self.model._likelihood._link()


class Mixture(NamedTuple):
    weights: np.ndarray
    components: tuple[Component, ...]

    def each(self, key: Array | None, label: str) -> Iterator[tuple[float, Component, Any]]:
        """The weights and the components, with a key for each."""
        count = len(self.weights)
        for index in counted(count, label):
            own = key if key is None or count == 1 else jax.random.fold_in(key, index)
            yield self.weights[index], self.components[index], own

    def sample(self, key: Array, owners: np.ndarray, params: Any) -> JointDraws:
        """A draw from each of these components, to go with each of the parameters."""
        first, count = self.components[0], len(owners)
        if first.data.ndim > 1:
            raise ValueError("Each replicate has a field of its own. Take one row of y at a time.")
        size, dtype = first.model.field.size, first.gaussian.field.mean.dtype
        require_memory(2 * count * size, dtype, "These draws", "Make fewer at a time.")
        width = count_coefficients(first.model)
        field, coefficients = np.empty((count, size), dtype), np.empty((count, width), dtype)
        for index, (_, part, own) in enumerate(self.each(key, "sample")):
            if len(rows := np.flatnonzero(owners == index)):
                given = solver_for(part.gaussian, part.data, Request(work=Work(probes=count)))
                field[rows], coefficients[rows] = given.draws(own, len(rows))
        return JointDraws(params, field, coefficients, self, owners)


class Predictive(abc.ABC):
    """A result that predicts from a mixture. That of a fit has one component."""

    @abc.abstractmethod
    def _latent(self) -> Mixture: ...

    def predict(
        self,
        A_new: Any,
        key: Array | None = None,
        *,
        covariates: Any = None,
        offset: Any = None,
        noise: Any = False,
        scale: Any = "link",
        probes: int = DEFAULT_DRAWS,
        devices: Any = None,
    ) -> Prediction:
        """Predictions at new places. `A_new=None` predicts every node.

        A `Posterior` allows for the uncertainty of the parameters. A `Fit` predicts at its
        estimates, but integrates maximised coefficients out again, so their uncertainty counts.

        The arguments are those of `LinearGaussian.predict`, and:

        Args:
            scale: "link" predicts η. "response" predicts the mean of an observation, for one unit
                of exposure or one trial: a relative risk, a probability, an amount or a time. For
                the response of one part of a `stack`, pass that likelihood.

        Returns:
            A `Prediction`.

        Raises:
            TypeError: if the field was observed directly.
        """
        mixture = self._latent()
        if noise is not False and isinstance(mixture.components[0].model, LatentGaussian):
            raise ValueError("A LatentGaussian predicts its linear predictor, which has no noise.")
        links = [part.link(scale) for part in mixture.components]
        design, normals = as_operator(A_new) if is_sparse(A_new) else A_new, []
        # The draws are shared out by weight, but `probes` chooses one route for every component.
        probes = as_count(probes, "probes")
        options = {"covariates": covariates, "offset": offset, "noise": noise, "devices": devices}
        for weight, (_, model, data), own in mixture.each(key, "predict"):
            draws = max(int(np.ceil(weight * probes)), min(probes, _LEAST_DRAWS))
            normals.append(model.predict(data, design, own, probes=probes, _draws=draws, **options))
        mixture.components[0].model._warn_of_omissions(A_new, covariates, offset, noise)
        if links == [Link()]:
            return normals[0]
        return MixedPrediction.of(mixture.weights, normals, links)


@dataclasses.dataclass(frozen=True, repr=False)
class JointDraws:
    """Independent posterior draws, with a row for each. Those in one row belong together.

    Attributes:
        params: the parameters, with a leading axis added.
        field: the field, as (count, nodes). A model's `split` takes several apart.
        coefficients: those of the covariates, as (count, k).
    """

    params: Any
    field: np.ndarray
    coefficients: np.ndarray
    _mixture: Mixture
    _owners: np.ndarray

    def predict(
        self, A_new: Any, *, covariates: Any = None, offset: Any = None, scale: Any = "link"
    ) -> np.ndarray:
        """Each draw's predictions, as (count, rows), for totals and other joint questions.

        The arguments are as in `Posterior.predict`.

        Returns:
            A NumPy array.
        """
        parts = self._mixture.components
        design, trend = parts[0].gaussian._new_rows(A_new, covariates)
        count = self.field.shape[1] if design is None else design.shape[0]
        eta = self._predictors(design, trend, as_offset(offset, count))
        links = [part.link(scale) for part in parts]
        parts[0].model._warn_of_omissions(A_new, covariates, offset)
        return Link.joined([links[owner] for owner in self._owners])(eta)

    def _predictors(self, design: Any, covariates: Any, offset: Any) -> np.ndarray:
        eta = self.field if design is None else np.asarray(design @ self.field.T).T
        if covariates is not None:
            eta = eta + self.coefficients @ np.asarray(covariates).T
        return eta if offset is None else eta + np.asarray(offset)

    def __repr__(self) -> str:
        return f"JointDraws({len(self.field):,} draws of {self.field.shape[1]:,} nodes)"


def require_noisy(model: Model) -> LinearGaussian | LatentGaussian:
    """Refuse a field that was observed directly."""
    if isinstance(model, GMRF):
        raise TypeError(
            "The field was observed directly, so nothing is left to predict. For noise or gaps, "
            "use a LinearGaussian."
        )
    return model
