"""What a factor of a random term is, and those whose nodes are groups or regions."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxgmrf.domains.dates import comparable
from jaxgmrf.domains.graph import Graph
from jaxgmrf.fields.bym2 import bym2
from jaxgmrf.fields.car import leroux, require_graph
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.icar import icar, scaling_factors
from jaxgmrf.fields.series import iid
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.operators.picking import picking

#: A factor's arguments at some rows, as a Series each.
Columns = list[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Factor(abc.ABC):
    """A field on nodes of its own, and the way from a table's rows to those."""

    #: The function in the formula, and the expressions that it reads from each row.
    verb: str
    arguments: tuple[str, ...]
    #: In a product the factors go in this order, since solvers expect time before space.
    place: ClassVar[int]

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    def typical_sd(self) -> float:
        """That of the field when sigma is 1."""
        return 1.0

    def parameters(self) -> dict[str, Parameter]:
        """All but sigma."""
        return {}

    @abc.abstractmethod
    def field(self, values: Mapping[str, Any], sigma: Any) -> GMRF: ...

    @abc.abstractmethod
    def design(self, columns: Columns) -> Any:
        """An operator or a sparse matrix."""

    def extended(self, columns: Columns) -> Factor:
        """With the further nodes that these rows need; itself if there are none."""
        return self

    def including(self, columns: Columns, others: list[Any]) -> Factor:
        """For a field that these other factors share, and that has these rows in all."""
        return self.extended(columns)

    def lines(self, columns: Columns) -> dict[str, np.ndarray]:
        """The shapes that the field is constrained to leave to fixed effects."""
        return {}

    @abc.abstractmethod
    def examples(self) -> list[np.ndarray]:
        """Values of the arguments at which to show the effect."""

    @abc.abstractmethod
    def described(self) -> str: ...


def _places(labels: Any, levels: np.ndarray) -> np.ndarray:
    """Each label's place among the levels, or -1."""
    import pandas as pd

    labels, levels = comparable(np.asarray(labels), levels)
    return pd.Index(levels).get_indexer(labels)


def _is_text(labels: np.ndarray) -> bool:
    return isinstance(labels[0], str)


@dataclasses.dataclass(frozen=True, eq=False)
class Groups(Factor):
    levels: np.ndarray
    place = 1

    @classmethod
    def of(cls, verb: str, arguments: tuple[str, ...], columns: Columns) -> Groups:
        return cls(verb, arguments, np.asarray(columns[0].drop_duplicates().sort_values()))

    @property
    def size(self) -> int:
        return len(self.levels)

    def field(self, values: Mapping[str, Any], sigma: Any) -> GMRF:
        return iid(self.size, sigma)

    def design(self, columns: Columns) -> Any:
        return picking(_places(columns[0], self.levels), len(self.levels))

    def extended(self, columns: Columns) -> Factor:
        labels, levels = comparable(np.asarray(columns[0].drop_duplicates()), self.levels)
        if _is_text(labels) != _is_text(levels):
            raise TypeError(
                f"{columns[0].name} has labels such as {labels.tolist()[0]!r}, but the model's are "
                f"such as {levels.tolist()[0]!r}. Give them the same type."
            )
        new = labels[_places(labels, levels) < 0]
        return dataclasses.replace(self, levels=np.append(levels, new)) if len(new) else self

    def examples(self) -> list[np.ndarray]:
        return [self.levels]

    def described(self) -> str:
        return f"{self.size:,} independent levels"


@dataclasses.dataclass(frozen=True, eq=False)
class Regions(Factor):
    graph: Graph
    scaled: bool = False
    place = 2

    @classmethod
    def of(
        cls,
        verb: str,
        arguments: tuple[str, ...],
        columns: Columns,
        graph: Graph,
        scaled: bool = False,
    ) -> Regions:
        require_graph(graph)
        if scaled and verb != "icar":
            raise TypeError("only icar takes scaled.")
        return cls(verb, arguments, graph, bool(scaled))

    @property
    def size(self) -> int:
        return self.graph.size

    @property
    def typical_sd(self) -> float:
        if self.verb != "icar" or self.scaled:
            return 1.0
        return float(np.exp(np.log(scaling_factors(self.graph))[self.graph.components].mean() / 2))

    def parameters(self) -> dict[str, Parameter]:
        return {} if self.verb == "icar" else {"rho": Parameter(0.5, ("Uniform", 0.0, 1.0))}

    def field(self, values: Mapping[str, Any], sigma: Any) -> GMRF:
        if self.verb == "icar":
            return icar(self.graph, sigma**-2, scaled=self.scaled)
        return (bym2 if self.verb == "bym2" else leroux)(self.graph, values["rho"], sigma)

    def design(self, columns: Columns) -> Any:
        if (unknown := (places := _places(columns[0], self.graph.ids)) < 0).any():
            row, ids = int(unknown.argmax()), self.graph.ids[:3].tolist()
            raise ValueError(
                f"the graph lacks the region {columns[0].tolist()[row]!r} of row {row}. Regions "
                f"are matched to its ids, which begin {ids}. Give it every region, islands too."
            )
        return picking(places, self.size)

    def examples(self) -> list[np.ndarray]:
        return [self.graph.ids]

    def described(self) -> str:
        parts = int(self.graph.components.max()) + 1
        text = f"{self.size:,} regions in {parts:,} component{'s' * (parts > 1)}"
        return text + ", summing to zero on each" * (self.verb == "icar")
