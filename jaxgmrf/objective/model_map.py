"""The user's `build`, traced once. Run eagerly, it would compile a program for every line."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgmrf._checks import deferred_checks
from jaxgmrf._pytree import assign
from jaxgmrf._slabs import fetched
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.placement import placed
from jaxgmrf.inputs.covariates import Trend, flat_covariates
from jaxgmrf.likelihoods.base import Custom
from jaxgmrf.models.latent_gaussian import Model
from jaxgmrf.objective.program import TreeMap
from jaxgmrf.operators.function import Function
from jaxgmrf.operators.sparse import Triplets

#: The attributes of a field's `Placement` that may depend on the parameters.
_TRACED_NOTES = "decay", "alpha", "sigma", "anisotropy"


class ModelMap:
    """From unconstrained parameters to the model, through `constrain` and then `build`."""

    def __init__(
        self, build: Callable[[Any], Model], constrain: Callable[[Array], Any], start: Array
    ) -> None:
        def traced(theta: Array) -> tuple:
            with deferred_checks() as checks:
                model = build(constrain(theta))
            if not isinstance(model, Model):
                raise TypeError(
                    "build must return a LinearGaussian, a LatentGaussian or a GMRF, but returned "
                    f"a {type(model).__name__}."
                )
            placements, blank = _field_of(model)._placements, dict.fromkeys(_TRACED_NOTES)
            self._placements = [dataclasses.replace(x, **blank) for x in placements]  # type: ignore[arg-type]
            self._checks = [check for check, _ in checks]
            notes = [{name: getattr(x, name) for name in blank} for x in placements]
            return model, notes, [values for _, values in checks]

        self._build, self._constrain, self._start = build, constrain, start
        self._map = TreeMap(traced, start)
        self.first = self.at(start)
        if not all(np.isfinite(fetched(x)).all() for x in self._map.at(start).moving):
            self.check_start()
        if isinstance(first := self.first, GMRF):
            return
        # The trace could not check columns that depend on the parameters.
        if trend := Trend.of(first.field, first.A, flat_covariates(first), first._header):
            trend.require_identified()

    def check_start(self) -> None:
        """Build with concrete values, so that what a trace turns into NaN raises with its cause."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a poor start is no fault; the estimates are checked
            self._build(self._constrain(self._start))

    def inline(self, theta: Array) -> Any:
        """The model, for use under a JAX transformation."""
        model = self._map.inline(theta)[0]
        # The objective reads `covariates` only to see if they move, which must not write them out.
        return model if isinstance(model, GMRF) else assign(model, covariates=model._covariates)

    def at(self, theta: Array) -> Any:
        model, notes, _ = self._map.at(theta).join()
        pairs = zip(self._placements, notes, strict=True)
        placed(_field_of(model), *(dataclasses.replace(own, **note) for own, note in pairs))
        return model

    def final(self, theta: Array) -> Any:
        """The model for a result, with the warnings that building it there would give."""
        if any(map(_differs_if_traced, jax.tree.leaves(self.first, _differs_if_traced))):
            return self._build(self._constrain(theta))
        for check, values in zip(self._checks, self._map.at(theta).join()[2], strict=True):
            check(fetched(values))
        return self.at(theta)


def _field_of(model: Model) -> GMRF:
    return model if isinstance(model, GMRF) else model.field


def _differs_if_traced(node: Any) -> bool:
    """A traced function cannot be saved, and traced points give a design with no pattern."""
    return isinstance(node, Function | Custom | Triplets)
