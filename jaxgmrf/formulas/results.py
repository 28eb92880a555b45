"""A `Fit` and a `Posterior` that remember their formula."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxgmrf._checks import warn
from jaxgmrf._host import to_host
from jaxgmrf.formulas.answers import FromFormula, without_spare
from jaxgmrf.results.fit import Fit
from jaxgmrf.results.leave_one_out import LeaveOneOut
from jaxgmrf.results.mixture import Mixture
from jaxgmrf.results.posterior import Posterior

if TYPE_CHECKING:
    from jaxgmrf.formulas.model import Formula


def _fields(result: Any, *by_parameter: str) -> dict[str, Any]:
    found = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return found | {name: without_spare(found[name]) for name in by_parameter}


@dataclasses.dataclass(frozen=True, repr=False)
class FormulaFit(FromFormula, Fit):  # type: ignore[misc]
    """A `Fit` of a formula.

    Attributes:
        formula: the model that was fitted, with the domains that were used.
    """

    formula: Formula = None  # type: ignore[assignment]
    _outcome: int | None = None

    @classmethod
    def _of(cls, fit: Fit, formula: Formula) -> FormulaFit:
        history = dataclasses.replace(fit.history, params=without_spare(fit.history.params))
        whole = cls(**_fields(fit, "params", "stderr"), formula=formula)
        return dataclasses.replace(whole, history=history)

    def _centred(self, key: Array) -> Mixture:
        return self._about_mean(key)

    def _sds_along(self, names: list[str], slopes: np.ndarray) -> np.ndarray:
        if (is_mixed := np.count_nonzero(slopes, axis=1) > 1).any():
            warn(
                "This effect rests on several parameters, and a Fit does not keep their "
                "covariance, so its sd is NaN. Use infer() for that."
            )
        errors = np.where(slopes != 0, [float(self.stderr[name]) for name in names], 0)
        return np.where(is_mixed, np.nan, np.sum(abs(slopes) * errors, axis=1))


@dataclasses.dataclass(frozen=True, repr=False)
class FormulaPosterior(FromFormula, Posterior):  # type: ignore[misc]
    """A `Posterior` of a formula.

    Attributes:
        formula: the model that was fitted, with the domains that were used.
    """

    formula: Formula = None  # type: ignore[assignment]
    _outcome: int | None = None

    @classmethod
    def _of(cls, posterior: Posterior, formula: Formula) -> FormulaPosterior:
        return cls(**_fields(posterior, "params", "sd"), formula=formula)

    def _typical_params(self) -> list[Any]:
        marginals = self._marginals
        rows = np.searchsorted(np.cumsum(marginals.weights), (np.arange(200) + 0.5) / 200)
        drawn = to_host(marginals.shaped(marginals.values[rows]))
        return [{name: values[k] for name, values in drawn.items()} for k in range(len(rows))]

    def _sds_along(self, names: list[str], slopes: np.ndarray) -> np.ndarray:
        drawn, weights = self._marginals.shaped(self._marginals.values), self._marginals.weights
        values = np.reshape([np.asarray(drawn[name], float) for name in names], (-1, len(weights)))
        values = values - (values @ weights)[:, None]
        return np.sqrt(np.sum(slopes @ (values * weights @ values.T) * slopes, axis=1).clip(0))

    @functools.wraps(Posterior.loo)
    def loo(self, key: Array, **options: Any) -> LeaveOneOut:
        found = super().loo(key, **options)
        return found if self._outcome is None else found._at(self.formula._rows_of(self._outcome))

    @functools.wraps(Posterior.quantile)
    def quantile(self, q: float) -> Any:
        return without_spare(super().quantile(q))
