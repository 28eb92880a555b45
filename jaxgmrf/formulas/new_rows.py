"""The rows of a table that a result is asked about, for the whole observation or one part of it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxgmrf._checks import require_choice
from jaxgmrf.formulas.families import PART_LINKS, Family
from jaxgmrf.formulas.identification import checked_sites
from jaxgmrf.formulas.outcome import Outcome
from jaxgmrf.formulas.parameters import completed
from jaxgmrf.formulas.predictor import Block
from jaxgmrf.formulas.stacking import Stacking
from jaxgmrf.formulas.terms import Read
from jaxgmrf.likelihoods.base import Likelihood, binomial
from jaxgmrf.likelihoods.links import Link, Response
from jaxgmrf.results.mixture import Component

if TYPE_CHECKING:
    from jaxgmrf.formulas.model import Formula


def keys_for(family: Family, part: Any, scale: Any) -> list[str]:
    """The predictors behind this part on this scale, which may also be "data" for all of them."""
    every, labels = (
        list(family.keys),
        [] if family.levels is None else list(map(str, family.levels)),
    )
    if part is not None:
        require_choice(str(part), "part", tuple(labels or every))
    if scale == "link":
        own = [key for key in every if key != "dispersion" or labels]
        own = own if part is None else [str(part)]
        if len(own) > 1:
            raise ValueError(
                f"The model has the predictors {own}. Name one with part=, or ask for "
                'scale="response".'
            )
        if own[0] not in every:
            raise ValueError(f'The category {part!r} has no predictor. Ask for scale="response".')
        return own
    if family.own is not None and scale != "data":
        return keys_for(family, part, "link")
    if part in PART_LINKS and not labels:
        return [part]
    if not (scale == "data" or family.needs_dispersion or labels):
        every = [key for key in every if key != "dispersion"]
    return every if part is None or labels else [key for key in every if key != "zero"]


@dataclasses.dataclass(frozen=True, eq=False)
class NewRows:
    #: With nodes for these rows.
    formula: Formula
    outcome: Outcome
    #: By the key of each predictor that is wanted.
    blocks: dict[str, Block]
    read: Read

    @classmethod
    def of(
        cls,
        formula: Formula,
        index: int,
        table: Any,
        keys: Sequence[str],
        chosen: Mapping[str, list[str]] | None = None,
        more: Mapping[str, list[str]] | None = None,
    ) -> NewRows:
        """For the outcome with that index, and each key's `chosen` terms; by default, all.

        No table stands for the data. `more` has further expressions to read, by what needs them.
        """
        outcome = formula._outcomes[index]
        names = chosen or {key: list(outcome.predictors[key].expressions) for key in keys}
        frame = None
        if table is not None:
            needs = {x: outcome.predictors[key].expressions[x] for key in keys for x in names[key]}
            frame = outcome.first.frame_of(table, needs | dict(more or {}), gaps=["the response"])
            if outcome.family.name == "occupancy" and "site" in (more or {}):
                checked_sites(outcome, frame)
        reads = {key: own.reader(frame) for key, own in outcome.predictors.items()}
        for key in keys if table is not None else ():
            formula = formula._extended(index, key, reads[key], names[key])
        outcome, blocks = formula._outcomes[index], {}
        for key, own in ((key, outcome.predictors[key]) for key in keys):
            fixed = own.fixed.matrix if frame is None else own.fixed.at(frame)
            blocks[key] = own.block(reads[key], fixed, names[key])
        return cls(formula, outcome, blocks, next(iter(reads.values())))

    @property
    def count(self) -> int:
        return next(iter(self.blocks.values())).columns.shape[0]

    @property
    def has_parameters_only(self) -> bool:
        """Whether nothing latent enters, as in the fixed part of a dispersion's formula."""
        return all(x.predictor.is_parametric and not x.fields for x in self.blocks.values())

    @functools.cached_property
    def _stacking(self) -> Stacking:
        own = [block for key, block in self.blocks.items() if key in self.outcome.latent]
        return self.formula._stacking_of(own or list(self.blocks.values()))

    def _values(self, part: Component) -> dict[str, Any]:
        return completed(self.formula._parameters, part.params)

    def arguments(self, part: Component) -> dict[str, Any]:
        """Those that describe the rows to the `predict` of a mixture's component."""
        return self._stacking.at(self._values(part))

    def likelihood(
        self, part: Component, with_columns: bool = True, zeros: bool = True
    ) -> Likelihood:
        """That of the predictors that are wanted."""
        read, block = self.read if with_columns else None, self.blocks.get("dispersion")
        dispersion = block if block and block.predictor.is_parametric else None
        return self.outcome.likelihood(self._values(part), read, dispersion, zeros)

    def of_part(self, part: Component, name: str | None) -> Likelihood:
        """The likelihood of the part of that name alone."""
        return binomial() if name in PART_LINKS else self.likelihood(part, zeros=name is None)

    def scale(self, scale: Any, name: Any) -> Callable[[Component], Any]:
        """From a component to its link or its response, for that scale and the part so named."""
        family = self.outcome.family

        def of_component(part: Component) -> Any:
            if scale != "response":
                return part.link(scale)
            if family.levels is not None:
                labels = list(map(str, family.levels))
                category = None if name is None else labels.index(str(name))
                return Response(self.likelihood(part, False), category)
            if name in PART_LINKS and family.own is None:
                return Link(PART_LINKS[name])
            likelihood = self.likelihood(part, False, zeros=name is None)
            return Response(likelihood) if family.needs_dispersion else likelihood._link()

        return of_component
