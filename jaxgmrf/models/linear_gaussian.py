"""Noisy linear observations of a Gaussian field."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._checks import as_finite, as_positive, require_choice, require_rows
from jaxgmrf._devices import as_devices
from jaxgmrf._host import precomputed, xp
from jaxgmrf._pytree import assign, pytree
from jaxgmrf._slabs import slabwise
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inputs.columns import SparseColumns
from jaxgmrf.inputs.components import Components, as_design, is_zero, latent_part
from jaxgmrf.inputs.covariates import (
    CoefficientPrior,
    Covariates,
    Trend,
    as_covariates,
    flat_effects,
    join_columns,
)
from jaxgmrf.inputs.frames import ColumnNames, read_table
from jaxgmrf.inputs.images import as_columns, data_of, per_row, with_times
from jaxgmrf.likelihoods.continuous import Normal
from jaxgmrf.linalg.variances import DEFAULT_DRAWS, variance_request
from jaxgmrf.models.base import NoisyModel
from jaxgmrf.operators.base import Operator
from jaxgmrf.problem.solver import solver_for
from jaxgmrf.routes.request import METHODS
from jaxgmrf.summaries.prediction import Prediction


@jax.tree_util.register_static
class Method(str):
    """A model's `method`, as part of its structure."""


AUTO = Method("auto")


@pytree
class LinearGaussian(NoisyModel):
    """The model y = A x + X β + offset + noise for a field x. It is a pytree.

    The coefficients β are integrated out, and predictions allow for their uncertainty. Under their
    default flat prior, the marginal likelihood is the restricted one (REML). Also integrated out
    is the part of an intrinsic field that no constraint fixes, such as a random walk's level.

    Data that are NaN or masked are missing. That needs concrete data, so under `jit` close over y.
    If there is a row for each node of a grid, y may be an image or a raster, without the padding.

    Args:
        field: the prior of x; or a dict or list of independent fields, whose effects add up.
        A: the design, with a row per observation, such as `grid.projector(points)`. It may
            depend on parameters. None observes every node. Several fields take a design each.
        noise_sd: the noise's standard deviation; one number, or one for each observation.
        covariates: X, with a row per observation. No intercept is added. A DataFrame keeps its
            names, by which `predict` finds its columns, and its text and categories are expanded.
            It may be a SciPy sparse matrix.
        method: "cholesky" is exact at any size whose factor fits in memory, and needs no key.
            "iterative" never factorises, and estimates likelihoods and sds. "auto" takes the
            cheaper for each question, and with no key the exact one if that is affordable. With
            each, a field's own spectrum or determinant is still used.
        offset: a known part of the mean; one number, or one for each observation.
        coefficient_prior: a NumPyro `Normal`, with numbers for all coefficients or for each.
    """

    field: GMRF
    A: Operator
    noise_sd: Array
    _covariates: Covariates | None = dataclasses.field(init=False)
    #: `dataclasses.replace` passes the public array in place of the store.
    covariates: dataclasses.InitVar[Any] = NoisyModel.covariates
    _components: Components | None = None
    _header: ColumnNames | None = None
    method: str = AUTO
    offset: Array | None = None
    coefficient_prior: CoefficientPrior | None = None
    _most_axes = None

    @slabwise
    def __init__(
        self,
        field: Any,
        A: Any,
        noise_sd: Any,
        covariates: Any = None,
        *,
        method: str = "auto",
        offset: Any = None,
        coefficient_prior: Any = None,
        _components: Any = None,
        _header: Any = None,
    ) -> None:
        require_choice(method, "method", METHODS)
        field, design, components = latent_part(field, A, _components)
        count, header = design.shape[0], None
        if not count:
            raise ValueError("A has no rows, so there are no observations.")
        given = {"covariates": covariates, "noise_sd": noise_sd, "offset": offset}
        field = with_times(field, count, given)
        if covariates is not None:
            header, covariates = read_table(as_columns(field, count, covariates))
            covariates = as_covariates(covariates, count, field)
            if header is None and _header and len(_header.names) == covariates.shape[1]:
                header = _header  # `dataclasses.replace` passes the bare array
        prior = CoefficientPrior.of(coefficient_prior, covariates)
        if trend := Trend.of(field, design, None if prior else covariates, header):
            trend.require_identified()
        noise_sd = _as_noise(per_row(field, count, noise_sd, "noise_sd"), count, "noise_sd")
        offset = per_row(field, count, offset, "offset")
        assign(self, field=field, A=design, noise_sd=noise_sd, _covariates=covariates)
        assign(self, _components=components, _header=header, method=Method(method))
        assign(self, offset=as_offset(offset, count), coefficient_prior=prior)

    @classmethod
    def _like(cls, model: Any, **changes: Any) -> LinearGaussian:
        """A model with another's attributes but for these, made with no checks."""
        names = (field.name for field in dataclasses.fields(cls))
        kept = {name: getattr(model, name, None) for name in names if name not in changes}
        made = assign(object.__new__(cls), **kept, **changes)
        return assign(made, method=Method(made.method))

    @property
    def _likelihood(self) -> Normal:
        return Normal(self.noise_sd)

    def _gaussian(self, y: Any, start: Array | None = None) -> tuple[LinearGaussian, Array]:
        return self, y

    def _with_noise(self, sd: Array) -> LinearGaussian:
        """The Gaussian model that stands for this one, with this noise in its rows."""
        return LinearGaussian._like(self, noise_sd=sd)

    @slabwise
    def predict(
        self,
        y: Any,
        A_new: Any,
        key: Array | None = None,
        *,
        covariates: Any = None,
        offset: Any = None,
        noise: Any = False,
        probes: int = DEFAULT_DRAWS,
        devices: Any = None,
        _draws: int | None = None,
    ) -> Prediction:
        """The posterior mean and standard deviation of `A_new @ x + covariates @ β`, given y.

        Args:
            y: the data. With a row for each replicate, the results have one too.
            A_new: a design with a row per prediction, or None for every node. For several fields
                it is a dict or list of those, with 0 for a field to leave out. `{"coarse": None}`
                gives that field alone, at its nodes. Any other dict that lacks a field warns, and
                leaves it out; and unless there is `noise`, covariates that are not given too.
            key: a JAX random key; not needed where the result is exact.
            covariates: their values at the new points, if the model has any; 0 leaves them out.
            offset: added to the predictions. The model's own is for its observations alone, so
                if it has one this warns unless it is given another, or 0.
            noise: True adds the noise of a new observation; a number or array gives its sd.
            probes: the number of draws behind the standard deviations.
            devices: JAX devices to share the draws among, or their number.

        Returns:
            A `Prediction`.

        Raises:
            ValueError: if `A_new` or `covariates` do not suit the model, as with an unseen level.
            ConvergenceError: if a solve fails.
        """
        design, trend = self._new_rows(A_new, covariates, noise is False)
        count = self.field.size if design is None else design.shape[0]
        given = {"the data": y, "covariates": covariates, "noise": noise, "offset": offset}
        with_times(self.field, count, given, keep=True)
        sd = self._new_noise(noise, count)
        shift = as_offset(per_row(self.field, count, offset, "offset"), count)
        trend = join_columns(trend, flat_effects(self.field.precision, design))
        request = variance_request(self.method, design, key, probes, devices)
        request = request.but(levels=True, covariates=trend)
        solver = solver_for(self, data_of(self, y, 2), request, None, trend, sd)
        found = solver.predict(trend, sd, key, _draws or probes, as_devices(devices))
        if _draws is None:  # a mixture shares out the draws, and warns once for all its models
            self._warn_of_omissions(A_new, covariates, offset, noise)
        if shift is None:
            return found
        return dataclasses.replace(found, mean=precomputed(xp.add, found.mean, shift))

    def _new_rows(
        self, A_new: Any, covariates: Any, may_be_part: bool = True
    ) -> tuple[Operator | None, Covariates | None]:
        """The checked design and covariates of predictions."""
        if self._components is not None:
            design: Operator | None = self._components.design(A_new, "A_new", complete=False)
        else:
            design = None if A_new is None else as_design(A_new, self.field.size, "A_new")
        count = self.field.size if design is None else design.shape[0]
        is_part = may_be_part and self._components is not None and self._components.left_out(A_new)
        own = self._covariates
        if own is not None and (is_zero(covariates) or (is_part and covariates is None)):
            covariates = sp.csr_array((count, own.shape[1]), dtype=own.dtype)
        return design, self._new_covariates(covariates, count)

    def _new_covariates(self, covariates: Any, count: int) -> Covariates | None:
        if isinstance(covariates, SparseColumns):  # the model's own, from `fitted`
            return covariates
        if self._covariates is None:
            if covariates is not None:
                raise ValueError("covariates were given, but the model has none.")
            return None
        if covariates is None:
            raise ValueError(
                "The model has covariates, so pass covariates= with their values at the new "
                "points, or covariates=0 for the field alone."
            )
        covariates = as_columns(self.field, count, covariates, self._header)
        unnamed = self._header is None or self._header.are_numbered
        if unnamed and (own := read_table(covariates)[0]) and own.sources:
            raise TypeError(
                "covariates has categories, but the model's were plain numbers. Give the model "
                "the table too, or expand both in the same way."
            )
        if self._header is not None:
            covariates = self._header.select(covariates)
        covariates = as_covariates(covariates, count, self.field)
        if covariates.shape[1] != self._covariates.shape[1]:
            raise ValueError(
                f"covariates has {covariates.shape[1]} columns, but the model has "
                f"{self._covariates.shape[1]}."
            )
        return covariates

    def _new_noise(self, noise: Any, count: int) -> Array | float:
        if not isinstance(noise, bool | np.bool_):
            return _as_noise(per_row(self.field, count, noise, "noise"), count, "noise")
        if noise and self.noise_sd.ndim:
            raise ValueError(
                "The model's noise differs between observations, so noise=True is ambiguous. "
                "Pass the standard deviation of the new observations as noise=."
            )
        return self.noise_sd if noise else 0.0

    def __repr__(self) -> str:
        return f"LinearGaussian(field={self.field!r}, A={self.A!r})"


def as_offset(offset: Any, count: int) -> Array | None:
    return None if offset is None else require_rows(as_finite(offset, "offset"), count, "offset")


def _as_noise(sd: Any, count: int, name: str) -> Array:
    return require_rows(as_positive(sd, name), count, name)
