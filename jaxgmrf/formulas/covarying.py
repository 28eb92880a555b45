"""Factors whose levels are outcomes that vary together. They take the place of a term's sigma."""

from __future__ import annotations

import abc
import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf._checks import as_count, as_positive, require_each
from jaxgmrf._host import precomputed, xp
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.series import iid
from jaxgmrf.formulas.factors import Columns, Factor, Groups
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.sparse import Sparse

#: A full covariance of more outcomes than this has over 100 parameters.
_MOST_CORRELATED = 13


@dataclasses.dataclass(frozen=True, eq=False)
class Covarying(Groups):
    place = -1

    def parameters(self) -> dict[str, Parameter]:
        return self.scaled_parameters(np.ones(len(self.levels)), 1.0)

    @abc.abstractmethod
    def scaled_parameters(self, typical: np.ndarray, share: float) -> dict[str, Parameter]:
        """For outcomes that may have these sds, and start at this `share` of them."""

    @abc.abstractmethod
    def root(self, values: Mapping[str, Any]) -> Any:
        """A matrix whose product with its transpose is the outcomes' covariance."""

    def extended(self, columns: Columns) -> Factor:
        if (other := super().extended(columns)) is not self:
            raise ValueError(
                f"{columns[0].name} has the outcome {other.levels.tolist()[-1]!r}, but the model's "  # type: ignore[attr-defined]
                f"are {self.levels.tolist()}. Drop those rows."
            )
        return self


@dataclasses.dataclass(frozen=True, eq=False)
class Correlated(Covarying):
    """Its correlations are partial ones, each given the earlier outcomes, and so are all free."""

    @classmethod
    def of(cls, verb: str, arguments: tuple[str, ...], columns: Columns) -> Groups:
        found = super().of(verb, arguments, columns)
        if not 2 <= found.size <= _MOST_CORRELATED:
            raise ValueError(
                f"it takes 2 to {_MOST_CORRELATED} outcomes, but {columns[0].name} has "
                f"{found.size:,}. For many, use factors({columns[0].name}, rank)."
            )
        return found

    def _rho(self, first: int, second: int) -> str:
        given = f"|{','.join(map(str, self.levels[:first]))}" * bool(first)
        return f"rho[{self.levels[first]},{self.levels[second]}{given}]"

    def scaled_parameters(self, typical: np.ndarray, share: float) -> dict[str, Parameter]:
        """Every correlation matrix is equally likely (Lewandowski, Kurowicka and Joe 2009)."""
        sds = zip(self.levels, typical.tolist(), strict=True)
        found = {f"sigma[{level}]": Parameter.of_sd(sd, share * sd) for level, sd in sds}
        for first, second in itertools.combinations(range(self.size), 2):
            found[self._rho(first, second)] = Parameter(
                0.0, ("correlation", (self.size - first) / 2)
            )
        return found

    def root(self, values: Mapping[str, Any]) -> Any:
        sds = [as_positive(values[f"sigma[{x}]"], f"sigma[{x}]") for x in self.levels]
        pairs = list(itertools.combinations(range(self.size), 2))
        rhos = [_as_correlation(values[self._rho(*pair)], self._rho(*pair)) for pair in pairs]

        def lower(sds: list, rhos: list) -> Any:
            partial, left, rows = dict(zip(pairs, rhos, strict=True)), list(sds), []
            for row in range(self.size):
                entries = [0 * sds[0]] * self.size
                for column in range(row):
                    entries[column] = left[row] * partial[column, row]
                    left[row] = left[row] * xp.sqrt(1 - partial[column, row] ** 2)
                rows.append(xp.stack([*entries[:row], left[row], *entries[row + 1 :]]))
            return xp.stack(rows)

        return precomputed(lower, sds, rhos)

    def field(self, values: Mapping[str, Any], sigma: Any) -> GMRF:
        def entries(root: Any) -> Any:
            inverse = xp.linalg.inv(root)
            return xp.sum(inverse[:, :, None] * inverse[:, None], axis=0).ravel()

        full = sp.csr_array(np.ones((self.size, self.size)))
        return GMRF(Sparse.of(full, precomputed(entries, self.root(values)), symmetric=True))

    def described(self) -> str:
        return f"{self.size} correlated outcomes"


def _as_correlation(value: Any, name: str) -> Any:
    rule, remedy = "must lie strictly between -1 and 1", "For outcomes that are one, use factors."
    return require_each(lambda x: abs(x) < 1, precomputed(xp.asarray, value), name, rule, remedy)


@dataclasses.dataclass(frozen=True, eq=False)
class Loaded(Covarying):
    """Its nodes are a few independent factors. The first outcomes have none of the later ones."""

    rank: int = 1

    @classmethod
    def of(cls, verb: str, arguments: tuple[str, ...], columns: Columns, rank: int) -> Loaded:  # type: ignore[override]
        levels = Groups.of(verb, arguments, columns).levels
        if as_count(rank, "rank") > len(levels):
            raise ValueError(f"its rank is {rank}, but there are {len(levels)} outcomes. Lower it.")
        return cls(verb, arguments, levels, int(rank))

    @property
    def size(self) -> int:
        return self.rank

    @property
    def _places(self) -> dict[str, tuple[int, int]]:
        places = np.transpose(np.tril_indices(len(self.levels), m=self.rank)).tolist()
        return {f"loading[{self.levels[i]},{j + 1}]": (i, j) for i, j in places}

    def scaled_parameters(self, typical: np.ndarray, share: float) -> dict[str, Parameter]:
        """From zero, only an outcome's covariance with the first ones decides a loading's sign."""
        sds = typical.tolist()
        return {
            name: Parameter(share * sds[i] * (i == j), ("Normal", 0.0, 1.5 * sds[i]))
            for name, (i, j) in self._places.items()
        }

    def loadings(self, values: Mapping[str, Any]) -> Operator:
        lower = sp.csr_array(np.tri(len(self.levels), self.rank))
        entries = precomputed(xp.stack, [values[name] for name in self._places])
        return Sparse.of(lower, entries, symmetric=False)

    def root(self, values: Mapping[str, Any]) -> Any:
        found = np.zeros((len(self.levels), self.rank))
        for name, place in self._places.items():
            found[place] = values[name]
        return found

    def field(self, values: Mapping[str, Any], sigma: Any) -> GMRF:
        return iid(self.rank)

    def described(self) -> str:
        return f"{len(self.levels):,} outcomes on {self.rank} factor{'s' * (self.rank > 1)}"
