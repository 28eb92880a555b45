"""A `Fit` and a `Posterior` that remember their formula, and so answer in terms of tables."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxgmrf._checks import as_count, require_key
from jaxgmrf._host import generator
from jaxgmrf.formulas.effects import effect_rows
from jaxgmrf.formulas.parameters import matching
from jaxgmrf.formulas.predictor import Designs
from jaxgmrf.formulas.tables import is_table
from jaxgmrf.formulas.totals import summing, total_table
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.models.latent_gaussian import LatentGaussian
from jaxgmrf.models.linear_gaussian import LinearGaussian
from jaxgmrf.results.fit import Fit
from jaxgmrf.results.mixture import Component, Mixture, Predictive
from jaxgmrf.results.new_data import log_predictive, predictor_draws
from jaxgmrf.results.posterior import Posterior
from jaxgmrf.summaries.prediction import Prediction

if TYPE_CHECKING:
    from jaxgmrf.formulas.model import Formula

#: `fit` and `infer` need a parameter, so a model that has none gets this one, which does nothing.
SPARE = "(none)"
#: A residual is at most this large, since distribution functions are not exact beyond it.
_FARTHEST = 8.0


def _or_fixed(key: Array | None) -> Array:
    return jax.random.key(0) if key is None else key


def _without_spare(params: dict) -> dict:
    return {name: value for name, value in params.items() if name != SPARE}


class FromFormula(Predictive):
    """The methods that the results of a formula have beyond those of a `Fit` or a `Posterior`."""

    formula: Formula
    y: Array

    def _centred(self, key: Array) -> Mixture:
        """The latent posterior about its mean."""
        return self._latent(True)

    def predict(  # type: ignore[override]
        self,
        table: Any = None,
        key: Array | None = None,
        *,
        scale: Any = "link",
        terms: str | Sequence[str] | None = None,
        noise: Any = False,
        probes: int = DEFAULT_DRAWS,
        devices: Any = None,
        **by_hand: Any,
    ) -> Prediction:
        """Predictions at the rows of a table, which may have new groups and unsampled times.

        Args:
            table: with the columns that the terms read; by default the data. A Dataset gives a
                row for each cell. Designs may be passed instead, as to any `Fit`.
            key: a JAX random key; by default a fixed one.
            scale: "link" for η; "response" for the mean, for one unit of exposure or one trial.
            terms: the names of the only ones to add up, with "Intercept" for that.
            noise: for the normal family, whether to add that of a new observation.
            probes: the number of draws behind the sds of a large model.
            devices: JAX devices to share the draws among, or their number.
            **by_hand: `covariates` and `offset`, to go with designs.

        Returns:
            A `Prediction`, with an entry for each row.

        Raises:
            ValueError: if a column is lacking or has a gap, or a fixed effect has a new level.
        """
        options = {"noise": noise, "devices": devices}
        if by_hand or not (table is None or self._is_table(table)):
            if self._is_table(table) or terms is not None:
                raise TypeError(f"With a table, predict takes no {list(by_hand)}: use its columns.")
            return super().predict(
                table, _or_fixed(key), scale=scale, probes=probes, **options, **by_hand
            )
        if noise is not False and isinstance(self.model, LatentGaussian):
            raise ValueError("Only the normal family has noise to add. For new data, use simulate.")
        formula, designs, _ = self._new_rows(table, self._chosen(terms))
        mixture = self._on_nodes_of(formula, self._latent(scale != "link"))
        return _predicted(mixture, designs, key, scale, probes, **options)

    def fitted(self, key: Array | None = None, **options: Any) -> Prediction:  # type: ignore[override]
        """`predict` at the data's own rows, with its `scale`, `probes` and `devices`.

        Returns:
            A `Prediction`.
        """
        return super().fitted(_or_fixed(key), **options)

    def effect(self, term: str, table: Any = None, key: Array | None = None) -> Any:
        """One term's part of η, with its uncertainty. Of `x:term`, that is the coefficient of x.

        Args:
            term: its name, or its text.
            table: the rows at which it is wanted. By default they are its levels, its times, the
                nodes among the data, or 200 values across a smooth.
            key: a JAX random key; by default a fixed one.

        Returns:
            A DataFrame with the term's arguments, and the columns mean, sd, 2.5% and 97.5%.

        Raises:
            ValueError: if the model has no such term.
        """
        (name,) = self._chosen(term)
        predictor, designs, places = effect_rows(self.formula._predictor, name, table)
        mixture = self._on_nodes_of(self._with(predictor), self._latent())
        found = _predicted(mixture, designs, key).to_dataframe(places.index)
        return places.rename(columns={name: f"{name} (column)" for name in found}).join(found)

    def total(
        self,
        table: Any = None,
        weights: Any = 1.0,
        by: str | Sequence[str] | None = None,
        key: Array | None = None,
        *,
        level: float = 0.95,
        draws: int = 1000,
    ) -> Any:
        """Weighted sums of the mean response over a table's rows, such as an abundance index.

        They allow for the skew that makes a sum at the mode too small or too large. A `Fit` leaves
        out the uncertainty of the parameters, but not that of the fields and the coefficients.

        Args:
            table: as for `predict`.
            weights: such as each cell's area: a number, a column's name, or one for each row.
            by: the columns whose groups get a total each.
            key: a JAX random key; by default a fixed one.
            level: the probability of the intervals.
            draws: the number of joint draws behind the sds and the intervals.

        Returns:
            A DataFrame with a row for each group, and the columns mean, sd, 2.5% and 97.5%.

        Raises:
            ValueError: as `predict` does, or if a weight or a group is missing.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")
        key, (formula, designs, _) = _or_fixed(key), self._new_rows(table, self._chosen(None))
        predictor = self.formula._predictor
        rows = predictor.evaluator.data if table is None else predictor.in_order(table)
        matrix, groups = summing(rows, _count(designs), weights, by)
        mixture = self._on_nodes_of(formula, self._centred(key))
        mean = matrix @ np.asarray(_predicted(mixture, designs, key, "response").mean, float)
        batches = predictor_draws(mixture, designs, key, as_count(draws, "draws", 20))
        sums = np.hstack([matrix @ part.link("response")(eta).T for part, eta in batches])
        return total_table(mean, sums, level, groups)

    def simulate(
        self, key: Array, count: int = 1, table: Any = None, *, new_fields: bool = False
    ) -> np.ndarray:
        """New responses, each from its own posterior draw of the fields and the coefficients.

        Args:
            key: a JAX random key.
            count: the number of data sets.
            table: their rows, as for `predict`, with any column of trials or exposures.
            new_fields: whether to draw the random terms from their priors instead, but for smooths.

        Returns:
            A NumPy array, as (count, rows).

        Raises:
            ValueError: as `predict` does.
        """
        key, chosen = require_key(key, "A simulation"), self._chosen(None)
        formula, designs, read = self._new_rows(table, chosen, with_family=True)
        mixture, found = self._on_nodes_of(formula, self._centred(key)), []
        terms = formula._predictor.terms if new_fields else ()
        is_random = [any(x.verb != "smooth" for x in term.factors) for term in terms]
        is_new = np.repeat(is_random, [term.size for term in terms]) if terms else None
        batches = predictor_draws(mixture, designs, key, as_count(count, "count"), is_new)
        for index, (part, eta) in enumerate(batches):
            likelihood = formula._likelihood(part.params, read)
            found.append(
                likelihood.sample(jax.random.fold_in(key, ~index % 2**31), jax.numpy.asarray(eta))
            )
        return generator(key).permutation(np.concatenate(found))

    def log_density(self, table: Any, key: Array | None = None) -> np.ndarray:
        """The predictive log density of each row's response, by which held-out data score a model.

        Returns:
            A NumPy vector, with NaN where the response is missing.

        Raises:
            ValueError: as `predict` does, or if a response does not suit the family.
        """
        return self._scored(table, _or_fixed(key))[0]

    def residuals(self, key: Array) -> np.ndarray:
        """Quantile residuals, which are independent and standard normal if the model is right.

        They are taken at one posterior draw of the fields, since fitted fields lie too near to the
        data. So another key gives others, and a pattern counts only if it stays.

        Returns:
            A NumPy vector with an entry for each row; NaN where the response is missing.
        """
        key, y = require_key(key, "A residual"), np.asarray(self.y, float)
        part, eta = self._predictor_of_residuals(key)
        likelihood = part.model._likelihood
        with np.errstate(over="ignore"):
            below, upto = likelihood._cdf_range(likelihood._filled(y), eta)
        chances = below + generator(jax.random.fold_in(key, 1)).random(len(y)) * (upto - below)
        found = special.ndtri(chances.clip(0, 1)).clip(-_FARTHEST, _FARTHEST)
        return np.where(np.isnan(y), np.nan, found)

    def _predictor_of_residuals(self, key: Array) -> tuple[Component, np.ndarray]:
        designs = self.formula._predictor.own_designs
        part, eta = next(predictor_draws(self._centred(key), designs, key, 1))
        return part, eta[0].astype(float)

    def _scored(self, table: Any, key: Array) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log density, and its predicted mean response."""
        formula, designs, read = self._new_rows(table, self._chosen(None), True, True)
        mixture, y = self._on_nodes_of(formula, self._centred(key)), formula._response(read)
        densities, mean = [], np.zeros(len(y))
        for weight, part, own in mixture.each(key, "log density"):
            normal = _predicted(Mixture(np.ones(1), (part._replace(skew=None),)), designs, own)
            moments = np.asarray(normal.mean, float), np.asarray(normal.sd, float)
            likelihood = formula._likelihood(part.params, read)
            densities.append(np.log(weight) + log_predictive(likelihood, y, *moments))
            mean += weight * part.link("response").moments(*moments)[0]
        return special.logsumexp(densities, axis=0), mean

    def _is_table(self, table: Any) -> bool:
        """A dict of designs has the terms' names, and one of columns has others."""
        if isinstance(table, Mapping) and not is_table(table):
            columns = self.formula._predictor.rows.columns
            names = {term.name for term in self.formula._predictor.terms}
            return not set(table) <= names or all(
                x in columns and np.ndim(table[x]) == 1 for x in table
            )
        return is_table(table)

    def _chosen(self, terms: str | Sequence[str] | None) -> list[str]:
        predictor = self.formula._predictor
        if terms is None:
            return list(predictor.expressions)
        known = {name: name for name in predictor.expressions}
        known |= {term.text: term.name for term in predictor.terms}
        given = [terms] if isinstance(terms, str) else terms
        return [known[matching("Intercept" if x == "1" else x, known, "term")] for x in given]

    def _with(self, predictor: Any) -> Formula:
        own = self.formula
        return own if predictor is own._predictor else own._with(predictor)

    def _new_rows(
        self, table: Any, chosen: list[str], with_family: bool = False, with_y: bool = False
    ) -> tuple[Formula, Designs, Any]:
        """The formula with nodes for a table's rows, their designs, and a reader of them."""
        formula, predictor = self.formula, self.formula._predictor
        if table is None:
            read = predictor.reader()
            return formula, predictor.designs(read, predictor.fixed.matrix, chosen), read
        needs = {name: predictor.expressions[name] for name in chosen}
        needs |= {name: [text] for name, text in formula._family.columns.items() if with_family}
        needs |= {"the response": [formula._response_text]} if with_y else {}
        frame = predictor.frame_of(table, needs, gaps=["the response"])
        extended = predictor.extended(read := predictor.reader(frame), chosen)
        return self._with(extended), extended.designs(read, predictor.fixed.at(frame), chosen), read

    def _on_nodes_of(self, formula: Formula, mixture: Mixture) -> Mixture:
        """Further nodes that no row sees leave the data's distribution, and so their weights."""
        if formula is self.formula:
            return mixture

        def moved(part: Component) -> Component:
            model = formula.build(_without_spare(part.params))
            gaussian = LinearGaussian._like(model, noise_sd=part.gaussian.noise_sd)
            return part._replace(model=model, gaussian=gaussian)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the result has given them already
            return mixture._replace(components=tuple(map(moved, mixture.components)))


def _count(designs: Designs) -> int:
    A = designs.A
    return (next(iter(A.values())) if isinstance(A, dict) else A).shape[0]


def _predicted(
    mixture: Mixture,
    designs: Designs,
    key: Array | None,
    scale: Any = "link",
    probes: int = DEFAULT_DRAWS,
    **options: Any,
) -> Prediction:
    rows = {"A_new": designs.A, "covariates": designs.covariates, "offset": designs.offset}
    return mixture.predict(lambda _: rows | options, _or_fixed(key), scale, probes)


def _fields(result: Any, *by_parameter: str) -> dict[str, Any]:
    found = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return found | {name: _without_spare(found[name]) for name in by_parameter}


@dataclasses.dataclass(frozen=True, repr=False)
class FormulaFit(FromFormula, Fit):  # type: ignore[misc]
    """A `Fit` of a formula.

    Attributes:
        formula: the model that was fitted, with the domains that were used.
    """

    formula: Formula = None  # type: ignore[assignment]

    @classmethod
    def _of(cls, fit: Fit, formula: Formula) -> FormulaFit:
        history = dataclasses.replace(fit.history, params=_without_spare(fit.history.params))
        whole = cls(**_fields(fit, "params", "stderr"), formula=formula)
        return dataclasses.replace(whole, history=history)

    def _centred(self, key: Array) -> Mixture:
        return self._about_mean(key)


@dataclasses.dataclass(frozen=True, repr=False)
class FormulaPosterior(FromFormula, Posterior):  # type: ignore[misc]
    """A `Posterior` of a formula.

    Attributes:
        formula: the model that was fitted, with the domains that were used.
    """

    formula: Formula = None  # type: ignore[assignment]

    @classmethod
    def _of(cls, posterior: Posterior, formula: Formula) -> FormulaPosterior:
        return cls(**_fields(posterior, "params", "sd"), formula=formula)

    @functools.wraps(Posterior.quantile)
    def quantile(self, q: float) -> Any:
        return _without_spare(super().quantile(q))
