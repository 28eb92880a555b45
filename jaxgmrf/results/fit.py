"""What `fit` returns."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count
from jaxgmrf._host import host_work, precomputed, xp
from jaxgmrf._precision import warn_if_narrowed
from jaxgmrf._records import Estimate
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inputs.covariates import at_coefficients
from jaxgmrf.inputs.data import count_replicates
from jaxgmrf.linalg.logdet import MAX_PROBES
from jaxgmrf.models.latent_gaussian import ONE_SOLVE, LatentGaussian, Model
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.problem.correction import corrected, skew_at_mode
from jaxgmrf.problem.solver import solver_for
from jaxgmrf.results.mixture import Component, JointDraws, Mixture, Predictive, require_noisy
from jaxgmrf.routes.request import Request, Work
from jaxgmrf.summaries.tables import Table, Tabulated, coefficient_rows, parameter_rows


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
class Fit(Predictive, Tabulated):
    """Estimates with their standard errors. Printing it gives a table.

    Attributes:
        params: the estimates, shaped like `init`.
        stderr: their standard errors, shaped like `init`. They include `probe_error`.
        converged: whether the optimum was reached; `message` says why not.
        message: how the fit ended.
        coefficients: the covariates' coefficients; empty if there are none.
        coefficient_stderr: their standard errors; unless they are maximised, given the parameters.
        probe_error: the most that the random probes move any estimate, in standard errors.
        failures: the number of steps that were shortened because a solve failed.
        history: the course of the fit.
        model: the model at the estimates.
        y: the data.
        advice: a sentence for each boundary, spacing or level that matters, with its remedy.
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
    _maximised: bool = False
    advice: tuple[str, ...] = ()
    #: The linear predictor at the mode, from which later searches start; None for Gaussian data.
    _mode: Array | None = None

    def sample(self, key: Array, count: int) -> JointDraws:
        """So many joint draws of the field and the coefficients, at the estimates.

        For a `LatentGaussian` they are centred on the mode, which overstates totals of counts. A
        level with only zeros gets its one-sided shape.

        Returns:
            `JointDraws`.

        Raises:
            TypeError: if the field was observed directly.
            ValueError: if the data have replicates.
        """
        shares = np.zeros(as_count(count, "count"), int)
        params = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], len(shares), 0), self.params)
        return self._latent(True).sample(key, shares, params, self.model)

    def _latent(self, for_response: bool = False) -> Mixture:
        model, skew = require_noisy(self.model), None
        # Under a flat prior, `fit` has refused a level with only zeros.
        if for_response and isinstance(model, LatentGaussian) and model.coefficient_prior:
            solver = solver_for(model, self.y, ONE_SOLVE.but(levels=True), self._mode)
            gaussian, skew = model._matching(*solver.pseudo_data()), skew_at_mode(solver)
        else:
            gaussian = model._gaussian(self.y, self._mode)
        return Mixture(np.ones(1), (Component(model, *gaussian, skew, self.params),))

    def _about_mean(self, key: Array) -> Mixture:
        """As `_latent`, but moved from the mode to the mean, as a `Posterior`'s components are."""
        if not isinstance(self.model, LatentGaussian):
            return self._latent()
        request = Request(work=Work(columns=1, probes=DEFAULT_PROBES), levels=True)
        solver = solver_for(self.model, self.y, request, self._mode)
        solver.checked_mode()
        with host_work() if solver.problem.on_host else contextlib.nullcontext():
            latent = corrected(solver, key, None)
        part = Component.of(self.model, self.y, latent, self.params, solver.dtype)
        return Mixture(np.ones(1), (part,))

    def _likelihood_model(self) -> Model:
        return at_coefficients(self.model, self.coefficients) if self._maximised else self.model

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

        It holds no prior. Under a flat prior, and unless the coefficients were maximised, it is
        the restricted likelihood, which cannot compare models whose covariates differ.

        Returns:
            An `Estimate`.

        Raises:
            ConvergenceError: if a solve fails, or `atol` is not reached.
        """
        rows = count_replicates(self.y)
        options = {"probes": probes, "max_probes": max_probes, "devices": devices}
        share = None if atol is None else atol / rows
        found = self._likelihood_model().log_likelihood(
            self.y, key, share, strict=strict, **options
        )
        value, stderr = (precomputed(xp.sum, x) for x in (found.value, found.stderr))
        return dataclasses.replace(found, value=value, stderr=stderr)

    def posterior(self) -> GMRF:
        """The field given the data, at the estimates. Its `sample` gives posterior draws.

        Returns:
            A `GMRF`.

        Raises:
            TypeError: if the field was observed directly.
            ValueError: if the data have replicates.
        """
        model = require_noisy(self.model)
        if self.y.ndim > 1:
            raise ValueError(
                "Each replicate has a field of its own. Use fit.model.condition(fit.y[row])."
            )
        gaussian, data = model._gaussian(self.y, self._mode)
        return gaussian.condition(data)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # The history is on the host, so it shows the precision even of a fit stored without a mark.
        if any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(self.history.params)):
            warn_if_narrowed()

    def _table(self) -> Table:
        rows = parameter_rows(self.params, self.stderr)
        rows += coefficient_rows(self.model, self.coefficients, self.coefficient_stderr)
        notes = [self.message]
        if (probes := self.history.probes[-1]) or self.probe_error:
            source = f"{probes} probes" if probes else "The graph's estimated determinant"
            notes.append(
                f"{source} moved the estimates by about {self.probe_error:.2f} standard errors."
            )
        if self.failures:
            notes.append(f"{self.failures} steps were shortened after a failed solve.")
        return Table(("estimate", "std. error"), (".6g", ".3g"), rows, [*notes, *self.advice])
