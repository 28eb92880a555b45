"""What `fit` returns."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgmrf._precision import warn_if_narrowed
from jaxgmrf._records import Estimate
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inference.data import count_replicates
from jaxgmrf.inference.fitting.parameters import leaf_names
from jaxgmrf.inference.laplace.latent_gaussian import LatentGaussian, Model
from jaxgmrf.inference.linear_gaussian import LinearGaussian
from jaxgmrf.inference.posterior import Prediction
from jaxgmrf.linalg.logdet import MAX_PROBES
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.probing.probes import DEFAULT_PROBES

_MAX_ROWS_PER_LEAF = 12


@dataclasses.dataclass(frozen=True)
class History:
    """The course of a fit, with an entry for the start and for each step.

    Attributes:
        params: the parameters, shaped like `init` with a leading axis added.
        remaining: the estimated distance to the optimum, in standard errors.
        iterations: the most iterations that any solve took.
        probes: the number of probes; zero where the gradient is exact.
    """

    params: Any
    remaining: np.ndarray
    iterations: np.ndarray
    probes: np.ndarray

    def __len__(self) -> int:
        return len(self.remaining)


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """Estimates with their standard errors. Printing it gives a table.

    Attributes:
        params: the estimates, shaped like `init`.
        stderr: their standard errors, shaped like `init`. They include `probe_error`.
        converged: whether the optimum was reached; `message` says why not.
        message: how the fit ended.
        coefficients: the covariates' coefficients; empty if there are none.
        coefficient_stderr: their standard errors, given the parameters.
        probe_error: the most that the random probes move any estimate, in standard errors.
        failures: the number of steps that were shortened because a solve failed.
        history: the course of the fit.
        model: the model at the estimates.
        y: the data.
    """

    params: Any
    stderr: Any
    converged: bool
    message: str
    coefficients: Array
    coefficient_stderr: Array
    probe_error: float
    failures: int
    history: History
    model: Model
    y: Array

    def predict(
        self,
        A_new: Any,
        key: Array | None = None,
        *,
        covariates: Any = None,
        noise: Any = False,
        probes: int = DEFAULT_DRAWS,
        devices: Any = None,
    ) -> Prediction:
        """The model's `predict` at the estimates. `A_new=None` predicts every node."""
        model = self._noisy_model()
        options = {"covariates": covariates, "probes": probes, "devices": devices}
        if isinstance(model, LinearGaussian):
            return model.predict(self.y, A_new, key, noise=noise, **options)
        if noise is not False:
            raise ValueError("A LatentGaussian predicts its linear predictor, which has no noise.")
        return model.predict(self.y, A_new, key, **options)

    def log_likelihood(
        self,
        key: Array | None = None,
        atol: float | None = None,
        *,
        probes: int = DEFAULT_PROBES,
        max_probes: int = MAX_PROBES,
        strict: bool = True,
        devices: Any = None,
    ) -> Estimate:
        """The model's `log_likelihood` at the estimates, summed over any replicates.

        It holds no prior. With covariates it is the restricted likelihood, which cannot compare
        models whose covariates differ.
        """
        rows = count_replicates(self.y)
        options = {"probes": probes, "max_probes": max_probes, "devices": devices}
        share = None if atol is None else atol / rows
        found = self.model.log_likelihood(self.y, key, share, strict=strict, **options)
        return dataclasses.replace(found, value=found.value.sum(), stderr=found.stderr.sum())

    def posterior(self) -> GMRF:
        """The field given the data, at the estimates. Its `sample` gives posterior draws."""
        model = self._noisy_model()
        if self.y.ndim > 1:
            raise ValueError(
                "Each replicate has a field of its own. Use fit.model.condition(fit.y[row])."
            )
        return model.condition(self.y)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # The history is on the host, so it shows the precision even of a fit stored without a mark.
        if any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(self.history.params)):
            warn_if_narrowed()

    def _noisy_model(self) -> LinearGaussian | LatentGaussian:
        if isinstance(self.model, GMRF):
            raise TypeError(
                "The field was observed directly, so nothing is left to predict. For noise or "
                "gaps, fit a LinearGaussian."
            )
        return self.model

    def __repr__(self) -> str:
        leaves = zip(
            leaf_names(self.params), *map(jax.tree.leaves, (self.params, self.stderr)), strict=True
        )
        rows = [("", "estimate", "std. error")]
        for leaf in (*leaves, ("coefficient", self.coefficients, self.coefficient_stderr)):
            rows += _rows(*leaf)
        width = max(len(row[0]) for row in rows)
        lines = [f"{name:<{width}}  {value:>12}  {error:>10}" for name, value, error in rows]
        notes = [self.message]
        if (probes := self.history.probes[-1]) or self.probe_error:
            source = f"{probes} probes" if probes else "The graph's estimated determinant"
            notes.append(
                f"{source} moved the estimates by about {self.probe_error:.2f} standard errors."
            )
        if self.failures:
            notes.append(f"{self.failures} steps were shortened after a failed solve.")
        return "\n".join([*lines, *notes])


def _rows(name: str, values: Any, errors: Any) -> list[tuple[str, str, str]]:
    values, errors = np.asarray(values), np.asarray(errors)
    rows = [
        (name + (str(list(index)) if index else ""), f"{values[index]:.6g}", f"{errors[index]:.3g}")
        for index in np.ndindex(values.shape)
    ]
    if len(rows) > _MAX_ROWS_PER_LEAF:
        rows[_MAX_ROWS_PER_LEAF - 2 :] = [
            (f"and {len(rows) - _MAX_ROWS_PER_LEAF + 2} more", "", "")
        ]
    return rows
