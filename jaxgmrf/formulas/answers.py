"""What the results of a formula can answer in terms of tables."""

from __future__ import annotations

import abc
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxgmrf._checks import as_count, require_key
from jaxgmrf._host import generator, to_jax
from jaxgmrf.formulas.effects import effect_rows
from jaxgmrf.formulas.families import PART_LINKS
from jaxgmrf.formulas.names import chosen_terms, place_of
from jaxgmrf.formulas.new_rows import NewRows, keys_for
from jaxgmrf.formulas.outcome import Outcome
from jaxgmrf.formulas.parameters import completed, matching
from jaxgmrf.formulas.tables import is_table
from jaxgmrf.formulas.totals import by_category, summing, total_table
from jaxgmrf.likelihoods.links import Response
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.results.blockwise import Observed, by_observation, moment
from jaxgmrf.results.mixture import Component, Mixture, Predictive
from jaxgmrf.results.new_data import log_predictive, predictor_draws
from jaxgmrf.results.posterior import Posterior
from jaxgmrf.summaries.prediction import MixedPrediction, Prediction
from jaxgmrf.summaries.tables import Table

if TYPE_CHECKING:
    from jaxgmrf.formulas.model import Formula

#: `fit` and `infer` need a parameter, so a model that has none gets this one, which does nothing.
SPARE = "(none)"
#: A residual is at most this large, since distribution functions are not exact beyond it.
_FARTHEST = 8.0


def _or_fixed(key: Array | None) -> Array:
    return jax.random.key(0) if key is None else key


def without_spare(params: dict) -> dict:
    return {name: value for name, value in params.items() if name != SPARE}


class FromFormula(Predictive):
    """The methods that the results of a formula have beyond those of a `Fit` or a `Posterior`."""

    formula: Formula
    y: Array
    params: Any
    #: Of a joint model, the outcome that it answers for.
    _outcome: int | None

    def of(self, label: str) -> Self:
        """The result of a `joint` model, whose methods then answer for the table with this label.

        Returns:
            A result of the same kind.

        Raises:
            ValueError: if the model has no such table.
        """
        labels = {own.label: k for k, own in enumerate(self.formula._outcomes) if own.label}
        if not labels:
            raise ValueError("Only a joint model has several tables to choose from.")
        return self._about(labels[matching(label, labels, "table")])

    def _about(self, index: int) -> Self:
        return dataclasses.replace(self, _outcome=index)  # type: ignore[type-var]

    @property
    def _index(self) -> int:
        if self._outcome is None and len(outcomes := self.formula._outcomes) > 1:
            raise ValueError(
                f"The model has the tables {[own.label for own in outcomes]}. Choose one first, as "
                f"in result.of({outcomes[0].label!r})."
            )
        return self._outcome or 0

    @property
    def _own(self) -> Outcome:
        return self.formula._outcomes[self._index]

    def _centred(self, key: Array) -> Mixture:
        """The latent posterior about its mean."""
        return self._latent(True)

    def predict(  # type: ignore[override]
        self,
        table: Any = None,
        key: Array | None = None,
        *,
        scale: Any = "link",
        part: Any = None,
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
                For categories that is the chance of each, with a row of the result for each.
            part: one predictor's key, such as "zero", or one category. By default the response is
                that of the whole observation.
            terms: the names of the only ones to add up, with "Intercept" for that. A name with no
                key, or a term's text, counts in every predictor that has it.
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
        rows = self._new_rows(table, part, scale, terms, noise is True)
        mixture = self._on_nodes_of(rows.formula, self._latent(scale != "link"))
        if noise is not False and (self._own.family.name != "normal" or len(self._own.latent) > 1):
            raise ValueError("Only the normal family has noise to add. For new data, use simulate.")

        if isinstance(self, Posterior) and rows.has_parameters_only:
            normal = self._of_parameters(rows)
            link = rows.scale(scale, part)(mixture.components[0])
            return MixedPrediction.of(np.ones(1), [normal], [link])

        def arguments(own: Component) -> dict[str, Any]:
            sd = rows.likelihood(own).sd if noise is True else noise  # type: ignore[attr-defined]
            return rows.arguments(own) | options | {"noise": sd}

        return mixture.predict(arguments, _or_fixed(key), rows.scale(scale, part), probes)

    def fitted(self, key: Array | None = None, **options: Any) -> Prediction:  # type: ignore[override]
        """`predict` at the data's own rows, with its `scale`, `part`, `probes` and `devices`.

        Returns:
            A `Prediction`.
        """
        return self.predict(None, key, **options)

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
        index, part, name = place_of(self.formula._outcomes, self._outcome, term)
        rows, places = effect_rows(self.formula, index, part, name, table)
        if rows.has_parameters_only:
            normal = self._of_parameters(rows)
        else:
            mixture = self._on_nodes_of(rows.formula, self._latent())
            normal = mixture.predict(rows.arguments, _or_fixed(key), "link", DEFAULT_DRAWS)
        found = normal.to_dataframe(places.index)
        return places.rename(columns={name: f"{name} (column)" for name in found}).join(found)

    def _of_parameters(self, rows: NewRows) -> Prediction:
        """For rows that have no uncertainty but that of the parameters."""
        (block,), parameters = rows.blocks.values(), self.formula._parameters
        mean = np.asarray(block.known(completed(parameters, self.params)), float)
        free, slopes = block.slopes(parameters)
        return Prediction(*to_jax((mean, self._sds_along(free, slopes), 0 * mean), self.y.dtype))

    @abc.abstractmethod
    def _sds_along(self, names: list[str], slopes: np.ndarray) -> np.ndarray:
        """Those of sums of the parameters with these names, each with a row of weights."""

    def correlations(self, term: str) -> Any:
        """The sds and the correlations of the outcomes of a `correlated` or a `factors` term.

        Of a `Posterior` they are the means.

        Returns:
            A DataFrame with a row for each outcome, the column sd, and a column for each outcome.

        Raises:
            ValueError: if the model has no such term.
        """
        import pandas as pd

        terms = {name: own for name, own in self.formula._terms.items() if own.covarying}
        name = place_of(self.formula._outcomes, self._outcome, term)[2]
        own = terms[matching(name, terms, "term with correlated or factors named")]
        factor = own.covarying
        assert factor is not None
        values = (completed(self.formula._parameters, x) for x in self._typical_params())
        roots = np.array([factor.root(own.values_of(factor, x)) for x in values], float)
        sds = np.linalg.norm(roots, axis=2)
        units = roots / np.where(sds > 0, sds, 1)[..., None]
        found = np.column_stack([sds.mean(axis=0), np.mean(units @ units.mT, axis=0)])
        return pd.DataFrame(found, factor.levels, ["sd", *factor.levels])

    def _typical_params(self) -> list[Any]:
        """Values of the parameters over which to average."""
        return [self.params]

    def _table(self) -> Table:
        table = super()._table()  # type: ignore[misc]
        names = [name for name, term in self.formula._terms.items() if term.covarying]
        notes = [
            f"The sds and correlations of {x}:\n{self.correlations(x).round(3).to_string()}"
            for x in names
        ]
        return table._replace(notes=[*notes, *table.notes])

    def total(
        self,
        table: Any = None,
        weights: Any = 1.0,
        by: str | Sequence[str] | None = None,
        key: Array | None = None,
        *,
        part: Any = None,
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
            part: as for `predict`. By default, categories get a total each. For "occupancy" the
                rows of one site, if the table names it, share one weight.
            level: the probability of the intervals.
            draws: the number of joint draws behind the sds and the intervals.

        Returns:
            A DataFrame with a row for each group, and the columns mean, sd, 2.5% and 97.5%.

        Raises:
            ValueError: as `predict` does, or if a weight or a group is missing.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")
        key, rows, first = _or_fixed(key), self._new_rows(table, part, "response"), self._own.first
        data = first.evaluator.data if table is None else first.in_order(table)
        site = self._own.family.columns.get("site") if part == "occupancy" else None
        matrix, groups = summing(data, rows.count, weights, by, site and site.strip("`"))
        mixture = self._on_nodes_of(rows.formula, self._centred(key))
        scale = rows.scale("response", part)
        mean = np.asarray(mixture.predict(rows.arguments, key, scale, DEFAULT_DRAWS).mean, float)
        if mean.ndim > 1:
            matrix, groups = by_category(matrix, groups, self._own.family.levels)
        batches = predictor_draws(mixture, rows.arguments, key, as_count(draws, "draws", 20))
        sums = np.hstack([matrix @ scale(own)(eta).reshape(len(eta), -1).T for own, eta in batches])
        return total_table(matrix @ mean.ravel(), sums, level, groups)

    def simulate(
        self,
        key: Array,
        count: int = 1,
        table: Any = None,
        *,
        part: str | None = None,
        new_fields: bool = False,
    ) -> np.ndarray:
        """New responses, each from its own posterior draw of the fields and the coefficients.

        Args:
            key: a JAX random key.
            count: the number of data sets.
            table: their rows, as for `predict`, with any column of trials or exposures.
            part: "mean" for data without the family's extra zeros; or "zero", "occupancy" or
                "detection" for those events, as 0 or 1.
            new_fields: whether to draw the random terms from their priors instead, but for smooths.

        Returns:
            A NumPy array, as (count, rows).

        Raises:
            ValueError: as `predict` does.
        """
        key, family = require_key(key, "A simulation"), self._own.family
        if part is not None and (family.has_categories or PART_LINKS.get(part) == "exp"):
            raise ValueError(f"The part {part!r} has no data of its own. Use predict for it.")
        rows, found = self._new_rows(table, part, "data", with_family=True), []
        mixture = self._on_nodes_of(rows.formula, self._centred(key))
        terms = list(rows.formula._terms.values()) if new_fields else []
        is_random = [
            any(x.verb != "smooth" for x in term.factors if x is not term.covarying)
            for term in terms
        ]
        is_new = np.repeat(is_random, [term.size for term in terms]) if terms else None
        batches = predictor_draws(mixture, rows.arguments, key, as_count(count, "count"), is_new)
        for index, (own, eta) in enumerate(batches):
            likelihood = rows.of_part(own, part)
            found.append(
                likelihood.sample(jax.random.fold_in(key, ~index % 2**31), jnp.asarray(eta))
            )
        values = generator(key).permutation(np.concatenate(found))
        if part == "occupancy":  # a site's visits share it
            values = values.take(rows.likelihood(own).firsts, axis=1)  # type: ignore[attr-defined]
        return values if family.levels is None else family.levels[values]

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
        with np.errstate(over="ignore", divide="ignore"):
            below, upto = likelihood._cdf_range(likelihood._filled(y), eta)
        chances = below + generator(jax.random.fold_in(key, 1)).random(len(y)) * (upto - below)
        found = special.ndtri(chances.clip(0, 1)).clip(-_FARTHEST, _FARTHEST)
        found = np.where(np.isnan(y), np.nan, found)
        return found if self._outcome is None else found[self.formula._rows_of(self._outcome)]

    def _predictor_of_residuals(self, key: Array) -> tuple[Component, np.ndarray]:
        part, eta = next(predictor_draws(self._centred(key), lambda x: x.own_rows, key, 1))
        return part, eta[0].astype(float)

    def _scored(self, table: Any, key: Array) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log density, and its predicted mean response if that is one known number."""
        rows, family = self._new_rows(table, None, "data", None, True, True), self._own.family
        family.require_any_rows(len(self._own.y))
        mixture, y = (
            self._on_nodes_of(rows.formula, self._centred(key)),
            self._own.response(rows.read),
        )
        has_mean, densities = not (family.has_categories or family.own), []
        mean = np.full(len(y), 0 if has_mean else np.nan, float)
        for weight, part, own in mixture.each(key, "log density"):
            likelihood, arguments = rows.likelihood(part), rows.arguments(part)
            blocks = by_observation(likelihood._predictors, len(y))
            if likelihood._is_several:
                observed = Observed(likelihood._sized(len(y), part.data.dtype), y)
                density = observed.log_predictive(part.in_blocks(observed.coupling, arguments, own))
            normal = part.in_blocks(blocks, arguments, own)
            if not likelihood._is_several:
                sized = likelihood._sized(len(y), part.data.dtype)
                density = log_predictive(sized, y, normal.mean, normal.roots.ravel())
            densities.append(np.log(weight) + density)
            if has_mean:
                mean += weight * moment(Response(rows.likelihood(part, False)), normal)
        return special.logsumexp(densities, axis=0), mean

    def _is_table(self, table: Any) -> bool:
        """A dict of designs has the terms' names, and one of columns has others."""
        if isinstance(table, Mapping) and not is_table(table):
            columns = {name for own in self.formula._predictors for name in own.rows.columns}
            return not set(table) <= set(self.formula._terms) or all(
                x in columns and np.ndim(table[x]) == 1 for x in table
            )
        return is_table(table)

    def _new_rows(
        self,
        table: Any,
        part: Any,
        scale: Any,
        terms: str | Sequence[str] | None = None,
        with_family: bool = False,
        with_y: bool = False,
    ) -> NewRows:
        """`with_family`, it also reads all else that the likelihood needs."""
        outcome = self._own
        keys = keys_for(outcome.family, part, "data" if with_family else scale)
        more = {name: [text] for name, text in outcome.family.columns.items() if with_family}
        more |= {"the response": [outcome.response_text]} if with_y else {}
        chosen = None if terms is None else chosen_terms(outcome, keys, terms)
        return NewRows.of(self.formula, self._index, table, keys, chosen, more)

    def _on_nodes_of(self, formula: Formula, mixture: Mixture) -> Mixture:
        """Further nodes that no row sees leave the data's distribution, and so their weights."""
        if formula is self.formula:
            return mixture

        def moved(part: Component) -> Component:
            model = formula.build(without_spare(part.params))
            return part._replace(model=model, gaussian=model._with_noise(part.gaussian.noise_sd))

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the result has given them already
            return mixture._replace(components=tuple(map(moved, mixture.components)))
