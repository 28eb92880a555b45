"""One table's response, with its family and the predictors that the family takes."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgmrf._host import precomputed, xp
from jaxgmrf.formulas.expressions import blamed, harm_in, shown
from jaxgmrf.formulas.families import Family
from jaxgmrf.formulas.parsing import code_of, parsed
from jaxgmrf.formulas.predictor import Block, Predictor
from jaxgmrf.formulas.tables import as_floats
from jaxgmrf.formulas.terms import Read, Term
from jaxgmrf.likelihoods.base import Likelihood


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    family: Family
    #: By the family's keys. They all read the same rows.
    predictors: dict[str, Predictor]
    #: Its name among those of a joint model.
    label: str = ""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def first(self) -> Predictor:
        return self.predictors[self.family.keys[0]]

    @property
    def prefix(self) -> str:
        return f"{self.label}." * bool(self.label)

    @property
    def response_text(self) -> str:
        return parsed(self.first.text).response

    @property
    def latent(self) -> list[str]:
        """The predictors that have rows in the model: all but a dispersion with no random term."""
        return [key for key, own in self.predictors.items() if own.terms or not own.is_parametric]

    @functools.cached_property
    def y(self) -> np.ndarray:
        y = self.response(self.first.reader())
        if np.isnan(y).all():
            raise ValueError(f"The response, {shown(self.response_text)}, is missing in every row.")
        return y

    def response(self, read: Read) -> np.ndarray:
        """With NaN where it is missing, and with categories by their numbers."""
        text, levels = self.response_text, self.family.levels
        with blamed("the response"):
            y = as_floats(read(text), gaps=True) if levels is None else _codes(read(text), levels)
            gaps = [np.asarray(read(f"`{name}`").isna()) for name in self.first.columns_of([text])]
            is_missing = np.any([np.zeros(len(y), bool), *gaps], axis=0)
            if (lost := np.isnan(y) & ~is_missing).any() and "nan" not in text:
                raise ValueError(
                    f"{shown(text)} is NaN in row {lost.argmax()}, though no column is missing "
                    "there. Correct that row, or drop it."
                )
        # A comparison such as y > 0 would turn a gap into a zero.
        return np.where(is_missing, np.nan, y)

    def likelihood(
        self,
        values: Mapping[str, Any],
        read: Read | None,
        dispersion: Block | None,
        zeros: bool = True,
    ) -> Likelihood:
        """For the rows that `read` gives, which have this block of the dispersion's formula.

        Without `read` it is for one unit of exposure or one trial. Without the block, it is good
        only for a mean that does not depend on the dispersion.
        """
        columns = {}
        for name, text in self.family.columns.items():
            with blamed(name):
                if read is not None:
                    own = read(text)
                    is_site = self.family.name == "occupancy"
                    columns[name] = own.factorize()[0] if is_site else as_floats(own)
        varying: Any = 1.0
        if dispersion is not None:
            is_latent = dispersion.predictor.terms
            varying = None if is_latent else precomputed(xp.exp, dispersion.known(values))
        own = {
            name.removeprefix(self.prefix): x
            for name, x in values.items()
            if name.startswith(self.prefix)
        }
        return self.family.likelihood(own, columns, varying, zeros)

    def own_likelihood(self, values: Mapping[str, Any]) -> Likelihood:
        """That of its own rows."""
        own = [x.own_block for x in self.predictors.values() if x.is_parametric]
        return self.likelihood(values, self.first.reader(), own[0] if own else None)

    def harm(self) -> str | None:
        """Any code in it that a file may not hold."""
        for predictor in self.predictors.values():
            if not isinstance(predictor, Predictor) or {type(x) for x in predictor.terms} - {Term}:
                return "a damaged term"
            written = parsed(predictor.text)
            texts = [written.response, *written.offsets.values(), *self.family.columns.values()]
            texts += [code_of(factor) for term in written.fixed for factor in term.factors]
            texts += [text for term in predictor.terms for text in term.expressions]
            own = [*predictor.rows.columns, *predictor.context]
            if found := next(filter(None, (harm_in(text, own) for text in texts)), None):
                return found
        return None

    def described(self, y: np.ndarray) -> list[str]:
        missing, lines = int(np.isnan(y).sum()), []
        for key, predictor in self.predictors.items():
            lines.append(f"{key}: " * (len(self.predictors) > 1) + predictor.text)
        rows = f"{len(y):,} rows" + f", of which {missing:,} are to predict" * bool(missing)
        return [*lines, f"{rows}; {self.family.described()}."]


def categories_of(column: Any, is_ordered: bool) -> np.ndarray:
    """The labels that a response has, in their order."""
    labels = column.dropna().drop_duplicates()
    if is_ordered and not hasattr(column, "cat") and any(isinstance(x, str) for x in labels):
        raise TypeError(
            f"{column.name} holds text, whose order is not known. Give it one, as with "
            "pandas.Categorical(column, categories=[...])."
        )
    if len(labels) < 2:
        raise ValueError(f"{column.name} needs two categories or more, but has {len(labels)}.")
    found = np.asarray(labels.sort_values())
    return found.astype(int) if found.dtype.kind == "f" and not (found % 1).any() else found


def _codes(column: Any, levels: np.ndarray) -> np.ndarray:
    import pandas as pd

    labels = np.asarray(column)
    if {labels.dtype.kind, levels.dtype.kind} <= set("biuf"):  # truth values with gaps are floats
        places = pd.Index(levels.astype(float)).get_indexer(labels.astype(float))
    else:
        places = pd.Index(levels).get_indexer(labels)
    if (unknown := (places < 0) & ~np.asarray(column.isna())).any():
        raise ValueError(
            f"row {unknown.argmax()} has the category {column[unknown].tolist()[0]!r}, but the "
            f"model's are {levels.tolist()}. Correct that row, or drop it."
        )
    return np.where(places < 0, np.nan, places)
