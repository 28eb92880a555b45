"""The families that a formula can name, with defaults that follow the units of the response."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgmrf._checks import require_choice
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.likelihoods.base import Likelihood, binomial, negative_binomial, poisson
from jaxgmrf.likelihoods.composed import zero_inflated
from jaxgmrf.likelihoods.continuous import (
    beta,
    gamma,
    lognormal,
    normal,
    student_t,
    tweedie,
    weibull,
)


class _Kind(NamedTuple):
    make: Callable[..., Likelihood]
    #: The first is the default.
    links: tuple[str, ...]
    parameters: tuple[str, ...] = ()
    #: The argument that may be a column of the table.
    column: str | None = None


def _inflated(kind: _Kind) -> _Kind:
    def make(probability: Any, **own: Any) -> Likelihood:
        return zero_inflated(kind.make(**own), probability)

    return kind._replace(make=make, parameters=(*kind.parameters, "probability"))


_KINDS = {
    "normal": _Kind(normal, ("identity",), ("sd",)),
    "student_t": _Kind(student_t, ("identity",), ("df", "scale")),
    "lognormal": _Kind(lognormal, ("log",), ("sd",)),
    "gamma": _Kind(gamma, ("log",), ("shape",)),
    "tweedie": _Kind(tweedie, ("log",), ("power", "dispersion")),
    "weibull": _Kind(weibull, ("log",), ("shape",), "censored"),
    "beta": _Kind(beta, ("logit",), ("precision",)),
    "binomial": _Kind(binomial, ("logit", "probit", "cloglog"), (), "trials"),
    "poisson": _Kind(poisson, ("log",), (), "exposure"),
    "negative_binomial": _Kind(negative_binomial, ("log",), ("concentration",), "exposure"),
}
_KINDS |= {f"zero_inflated_{x}": _inflated(_KINDS[x]) for x in ("poisson", "negative_binomial")}
_KINDS |= {f"hurdle_{x}": _inflated(_KINDS[x]) for x in ("gamma", "lognormal")}


class Family(NamedTuple):
    name: str
    link: str
    #: By the likelihood's argument, the expression that gives it for each row.
    columns: dict[str, str]

    @classmethod
    def of(cls, name: str, link: str | None, columns: Mapping[str, Any]) -> Family:
        require_choice(name, "family", tuple(_KINDS))
        kind, given = _KINDS[name], {key: x for key, x in columns.items() if x is not None}
        require_choice(link := link or kind.links[0], f"The {name} family's link", kind.links)
        for key, value in given.items():
            if key != kind.column:
                raise ValueError(f"The {name} family takes no {key}. Drop it, or name another.")
            if np.ndim(value):
                raise TypeError(f"{key} must be a number, or the name of a column of the table.")
        return cls(name, link, {key: str(value) for key, value in given.items()})

    def likelihood(self, values: Mapping[str, Any], columns: Mapping[str, Any]) -> Likelihood:
        kind = _KINDS[self.name]
        link = {"link": self.link} if len(kind.links) > 1 else {}
        return kind.make(**{name: values[name] for name in kind.parameters}, **columns, **link)

    def spread(self, y: np.ndarray, X: Any, offset: Any) -> float:
        """The typical size of what the fixed effects leave of η; 1 where η has no units."""
        if self.link != "identity" and not self.name.endswith("lognormal"):
            return 1.0
        seen = ~np.isnan(y) if self.link == "identity" else y > 0
        left = y[seen] if self.link == "identity" else np.log(y[seen])
        left = left - (0 if offset is None else offset[seen])
        if X is not None:
            left = unexplained(X[seen], left)
        return float(np.sqrt(np.mean(left**2))) or 1.0 if seen.any() else 1.0

    def parameters(self, y: np.ndarray, spread: float, terms: int) -> dict[str, Parameter]:
        """They start as if the noise were as large as each of so many random terms."""
        y, share = y[~np.isnan(y)], 1 / (1 + min(terms, 1))
        some = y[y > 0] if self.name.startswith("hurdle") and y.any() else y
        mean = abs(float(some.mean())) or 1.0
        variance = share * float(some.var()) or 1.0
        noise = Parameter.of_sd(spread, spread / (1 + terms) ** 0.5)
        makers: dict[str, Callable[[], Parameter]] = {
            "sd": lambda: noise,
            "scale": lambda: noise,
            "df": lambda: Parameter(8.0, ("Gamma", 2.0, 0.1)),
            "shape": lambda: Parameter.around(
                1.0 if self.name == "weibull" else max(mean**2 / variance, 0.5), 2.0
            ),
            "power": lambda: Parameter(1.5, ("Uniform", 1.0, 2.0)),
            "dispersion": lambda: Parameter.around(variance / mean**1.5, 3.0),
            "precision": lambda: Parameter.around(max(mean * (1 - mean) / variance, 2.0), 2.0),
            "concentration": lambda: Parameter.around(3.0, 2.0),
            "probability": lambda: Parameter(0.05 + float(np.mean(y == 0)) / 2, ("Beta", 1.0, 1.0)),
        }
        return {name: makers[name]() for name in _KINDS[self.name].parameters}


def unexplained(X: Any, values: np.ndarray) -> np.ndarray:
    """The residuals of least squares on sparse columns, in any units."""
    lengths = np.sqrt((X * X).sum(axis=0))
    units = X * (1 / np.where(lengths > 0, lengths, 1))
    inverse = np.linalg.pinv((units.T @ units).toarray(), 1e-13, hermitian=True)
    for _ in range(2):  # the second pass mends what the normal equations round away
        values = values - units @ (inverse @ (units.T @ values))
    return values
