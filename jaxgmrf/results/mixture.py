"""The latent field's posterior as a mixture of Gaussians, one for each value of the parameters."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count, require_choice, require_memory
from jaxgmrf._host import host_work, to_jax
from jaxgmrf._progress import counted
from jaxgmrf._pytree import constant
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inputs.covariates import count_coefficients
from jaxgmrf.inputs.images import per_row
from jaxgmrf.likelihoods.base import Likelihood
from jaxgmrf.likelihoods.coupling import Coupling
from jaxgmrf.likelihoods.links import Link, Response
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.models.latent_gaussian import LatentGaussian, Model
from jaxgmrf.models.linear_gaussian import LinearGaussian, as_offset
from jaxgmrf.operators.convert import as_operator, is_sparse
from jaxgmrf.problem.correction import Corrected, Skew
from jaxgmrf.problem.solver import Solver, solver_for
from jaxgmrf.results.blockwise import BlockNormal, by_observation, predicted
from jaxgmrf.results.skew import loadings, predictors, reshaped, shares_of
from jaxgmrf.routes.request import Request, Work
from jaxgmrf.summaries.prediction import MixedPrediction, Prediction
from jaxgmrf.summaries.skew import Skewed, rising_functions

#: However light a component is, its variances have so many draws.
_LEAST_DRAWS = 16


class Component(NamedTuple):
    """A model, with the Gaussian one and the data that stand in for it and its own."""

    model: LinearGaussian | LatentGaussian
    gaussian: LinearGaussian
    data: Array
    #: How the posterior departs from that Gaussian, and the parameters that the model has.
    skew: Skew | None = None
    params: Any = None

    @classmethod
    def of(cls, model: Any, y: Array, latent: Corrected, params: Any, dtype: Any) -> Component:
        """The one whose Gaussian has the corrected mean."""
        if latent.pseudo_data is None:
            return cls(model, model, y, None, params)
        gaussian, pseudo = model._matching(*to_jax(latent.pseudo_data, dtype))
        if not model.likelihood._is_several:
            pseudo = constant(np.where(np.isnan(y), np.nan, pseudo).astype(pseudo.dtype))
        return cls(model, gaussian, pseudo, latent.skew, params)

    @property
    def own_rows(self) -> dict:
        """The arguments that describe the data's own rows to `predict`."""
        model = self.model
        return {"A_new": model.A, "covariates": model._covariates, "offset": model.offset}

    def solver(self, probes: int = 0) -> Solver:
        """That of the Gaussian model, for so many draws or solves."""
        probes += 0 if self.skew is None else len(self.skew.centres)
        return solver_for(self.gaussian, self.data, Request(work=Work(probes=probes), levels=True))

    def design(self, A_new: Any, central: Any) -> Any:
        """The design of new rows at these parameters. The `central` model's own follows them."""
        if A_new is central.A:
            return self.model.A
        if not callable(A_new):
            return A_new
        if self.params is None:
            raise ValueError(
                "This result was stored without the parameters of its parts, so a design cannot "
                "follow them. Run fit or infer again, or use fitted()."
            )
        return A_new(self.params)

    def skewed(self, normal: Any, A_new: Any, covariates: Any, link: Link) -> Skewed | None:
        """The marginals of new rows, from their Gaussian ones."""
        if self.skew is None:
            return None
        solver = self.solver()
        shares = None if link.function == "identity" else shares_of(self.skew, solver)
        found = loadings(self.skew, solver, *self.gaussian._new_rows(A_new, covariates))
        tables = rising_functions(self.skew.nodes, self.skew.chances)
        with host_work():
            return Skewed.of(normal.mean, normal.sd, found, tables, link, shares)

    def in_blocks(
        self, coupling: Coupling, rows: dict, key: Array | None, **options: Any
    ) -> BlockNormal:
        """The joint distribution of the predictors that `rows` describes, with no skew."""
        options = {"_draws": options.get("probes", DEFAULT_DRAWS), **options}
        return BlockNormal.of(self.gaussian, self.data, coupling, rows, key=key, **options)

    def link(self, scale: Any) -> Any:
        """A `Link` or a `Response`. The scale may also be a function from a component to one."""
        if isinstance(scale, Likelihood):
            return scale._link()
        if callable(scale):
            return scale(self)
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

    def predict(
        self, rows: Callable[[Component], dict], key: Array | None, scale: Any, probes: int
    ) -> Prediction:
        """`rows` gives the arguments that describe the new rows to a component's `predict`."""
        links, normals, skews = [part.link(scale) for part in self.components], list[Any](), []
        # The draws are shared out by weight, but `probes` chooses one route for every component.
        probes = as_count(probes, "probes")
        for link, (weight, part, own) in zip(links, self.each(key, "predict"), strict=True):
            draws, new = max(int(np.ceil(weight * probes)), min(probes, _LEAST_DRAWS)), rows(part)
            if isinstance(link, Response):
                design = part.gaussian._new_rows(new["A_new"], new["covariates"])[0]
                size = part.model.field.size if design is None else design.shape[0]
                count = link.likelihood._observations(size)
                options = {"probes": probes, "_draws": draws, "devices": new.get("devices")}
                joint = part.in_blocks(by_observation(size // count, count), new, own, **options)
                skew = part.skewed(joint, new["A_new"], new["covariates"], Link())
                normals.append(joint._replace(skew=skew))
                continue
            normal = part.gaussian.predict(part.data, key=own, probes=probes, _draws=draws, **new)
            normals.append(normal)
            skews.append(part.skewed(normal, new["A_new"], new["covariates"], link))
        if isinstance(links[0], Response):
            return predicted(self.weights, links, normals, self.components[0].data.dtype)
        if links == [Link()] and not any(skews):
            return normals[0]
        (found := MixedPrediction.of(self.weights, normals, links, skews))._question_mean()
        return found

    def sample(self, key: Array, owners: np.ndarray, params: Any, central: Any) -> JointDraws:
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
                drawn = (solver := part.solver(count)).draws(own, len(rows))
                if part.skew is not None:
                    drawn = reshaped(part.skew, solver, part.model, *drawn)
                field[rows], coefficients[rows] = drawn
        return JointDraws(params, field, coefficients, self, owners, central)


class Predictive(abc.ABC):
    """A result that predicts from a mixture. That of a fit has one component."""

    model: Model

    @abc.abstractmethod
    def _latent(self, for_response: bool = False) -> Mixture: ...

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
            A_new: it may also be a function from the parameters to a design. That follows their
                uncertainty, as a loading must. So does the result's own `model.A`.
            scale: "link" predicts η. "response" predicts the mean of an observation, for one unit
                of exposure or one trial: a relative risk, a probability, an amount or a time. For
                the response of one part of a `stack`, pass that likelihood.

        Returns:
            A `Prediction`.

        Raises:
            TypeError: if the field was observed directly.
        """
        mixture = self._latent(scale != "link")
        if noise is not False and isinstance(self.model, LatentGaussian):
            raise ValueError("A LatentGaussian predicts its linear predictor, which has no noise.")
        design = as_operator(A_new) if is_sparse(A_new) else A_new
        options = {"covariates": covariates, "offset": offset, "noise": noise, "devices": devices}
        found = mixture.predict(
            lambda part: {"A_new": part.design(design, self.model), **options}, key, scale, probes
        )
        first = mixture.components[0]
        first.model._warn_of_omissions(first.design(A_new, self.model), covariates, offset, noise)
        return found

    def fitted(
        self,
        key: Array | None = None,
        *,
        scale: Any = "link",
        probes: int = DEFAULT_DRAWS,
        devices: Any = None,
    ) -> Prediction:
        """`predict` at the data's own rows, missing ones too, with their covariates and offset.

        A design, a covariate or an offset that depends on the parameters follows them.

        Returns:
            A `Prediction`.

        Raises:
            TypeError: if the field was observed directly.
        """
        mixture = self._latent(scale != "link")
        return mixture.predict(lambda x: x.own_rows | {"devices": devices}, key, scale, probes)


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
    #: The result's own model, whose design stands for that of each draw's component.
    _central: Any = None

    def predict(
        self, A_new: Any, *, covariates: Any = None, offset: Any = None, scale: Any = "link"
    ) -> np.ndarray:
        """Each draw's predictions, as (count, rows), for totals and other joint questions.

        The arguments are as in `Posterior.predict`.

        Returns:
            A NumPy array.
        """
        parts, found = self._mixture.components, None
        A_new = as_operator(A_new) if is_sparse(A_new) else A_new
        for index in np.unique(self._owners).tolist():
            part, rows = parts[index], self._owners == index
            own = part.design(A_new, self._central or part.model)
            design, trend = part.gaussian._new_rows(own, covariates)
            count = self.field.shape[1] if design is None else design.shape[0]
            shift = as_offset(per_row(part.model.field, count, offset, "offset"), count)
            eta = self._predictors(rows, design, trend, shift)
            values = part.link(scale)(eta)
            found = np.empty((len(rows), *values.shape[1:]), eta.dtype) if found is None else found
            found[rows] = values
        part.model._warn_of_omissions(own, covariates, offset)
        return np.asarray(found)

    def _predictors(self, rows: Any, design: Any, covariates: Any, offset: Any) -> np.ndarray:
        eta = predictors(self.field[rows].T, self.coefficients[rows].T, design, covariates).T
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
