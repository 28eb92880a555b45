"""The families that a formula can name, with defaults that follow the units of the response."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxgmrf._checks import as_finite, as_positive, require_choice
from jaxgmrf._pytree import constant
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.likelihoods.base import (
    Custom,
    Likelihood,
    TruncatedPoisson,
    binomial,
    negative_binomial,
    poisson,
)
from jaxgmrf.likelihoods.categories import Multinomial, Occupancy, Ordinal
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
from jaxgmrf.likelihoods.several import Dispersed, Inflated, PoissonLink


class _Kind(NamedTuple):
    make: Callable[..., Likelihood]
    #: The first is the default.
    links: tuple[str, ...]
    #: The last is the dispersion.
    parameters: tuple[str, ...] = ()
    #: The argument that may be a column of the table.
    column: str | None = None
    #: The predictors that it always has, and those that it may have.
    keys: tuple[str, ...] = ("mean",)
    optional: tuple[str, ...] = ()


def _dispersed(make: Callable, link: str, *parameters: str, column: str | None = None) -> _Kind:
    return _Kind(make, (link,), parameters, column, optional=("dispersion",))


def _with_zeros(kind: _Kind) -> _Kind:
    return kind._replace(optional=(*kind.optional, "zero"))


def _poisson_link(kind: _Kind) -> _Kind:
    def make(exposure: Any = 1.0, **own: Any) -> Likelihood:
        return PoissonLink(kind.make(**own), as_positive(exposure, "exposure"))

    return _Kind(make, kind.links, kind.parameters, "exposure", ("numbers", "weight"))


def _truncated_poisson(exposure: Any = 1.0) -> Likelihood:
    return TruncatedPoisson(as_positive(exposure, "exposure"))


def _ordinal(cuts: Any) -> Likelihood:
    if isinstance(cuts, np.ndarray | list | tuple) and not (np.diff(cuts) > 0).all():
        raise ValueError(f"cuts must rise, but are {cuts}.")
    return Ordinal(as_finite(cuts, "cuts"))


def _occupancy(site: Any = ()) -> Likelihood:
    _, firsts, owners = np.unique(site, return_index=True, return_inverse=True)
    return Occupancy(tuple(firsts[owners].tolist()))


_KINDS = {
    "normal": _dispersed(normal, "identity", "sd"),
    "student_t": _dispersed(student_t, "identity", "df", "scale"),
    "lognormal": _dispersed(lognormal, "log", "sd"),
    "gamma": _dispersed(gamma, "log", "shape"),
    "tweedie": _dispersed(tweedie, "log", "power", "dispersion"),
    "weibull": _dispersed(weibull, "log", "shape", column="censored"),
    "beta": _dispersed(beta, "logit", "precision"),
    "binomial": _Kind(binomial, ("logit", "probit", "cloglog"), (), "trials"),
    "poisson": _Kind(poisson, ("log",), (), "exposure"),
    "negative_binomial": _dispersed(negative_binomial, "log", "concentration", column="exposure"),
    "hurdle_poisson": _with_zeros(_Kind(_truncated_poisson, ("log",), (), "exposure")),
    "ordinal": _Kind(_ordinal, ("logit",), ("cuts",)),
    "multinomial": _Kind(Multinomial, ("logit",)),
    "occupancy": _Kind(_occupancy, ("logit",), (), "site", ("occupancy", "detection")),
}
_KINDS |= {f"zero_inflated_{x}": _with_zeros(_KINDS[x]) for x in ("poisson", "negative_binomial")}
_KINDS |= {f"hurdle_{x}": _with_zeros(_KINDS[x]) for x in ("gamma", "lognormal")}
_KINDS |= {f"poisson_link_{x}": _poisson_link(_KINDS[x]) for x in ("gamma", "lognormal")}
_OWN = _Kind(Custom, ("identity",))
#: The function that takes each of these predictors to its own scale.
PART_LINKS = dict.fromkeys(("zero", "occupancy", "detection"), "sigmoid")
PART_LINKS |= dict.fromkeys(("dispersion", "numbers", "weight"), "exp")


class Family(NamedTuple):
    name: str
    link: str
    #: By the likelihood's argument, the expression that gives it for each row.
    columns: dict[str, str]
    #: The names of its predictors, in the likelihood's order.
    keys: tuple[str, ...] = ("mean",)
    #: For categories, their labels.
    levels: np.ndarray | None = None
    #: The user's own likelihood, if it is one.
    own: Custom | None = None
    #: The typical size of the first predictor.
    unit: float = 1.0

    @classmethod
    def of(cls, name: Any, link: str | None, columns: Mapping[str, Any]) -> Family:
        own, given = None, {key: x for key, x in columns.items() if x is not None}
        if isinstance(name, Custom):
            name, own, kind = "own", name, _OWN
        elif isinstance(name, Likelihood):
            raise TypeError('family must be a name, such as "poisson", or from jg.likelihood.')
        else:
            require_choice(name, "family", tuple(_KINDS))
            kind = _KINDS[name]
        require_choice(link := link or kind.links[0], f"The {name} family's link", kind.links)
        for key, value in given.items():
            if key != kind.column:
                raise ValueError(f"The {name} family takes no {key}. Drop it, or name another.")
            if np.ndim(value):
                raise TypeError(f"{key} must be a number, or the name of a column of the table.")
        if kind.column == "site" and not isinstance(given.get("site"), str):
            raise TypeError("The occupancy family needs site=, the column of each visit's site.")
        return cls(
            name, link, {key: str(value) for key, value in given.items()}, kind.keys, own=own
        )

    @property
    def _kind(self) -> _Kind:
        return _KINDS[self.name] if self.own is None else _OWN

    @property
    def has_categories(self) -> bool:
        return self.name in ("ordinal", "multinomial")

    def _has(self, key: str) -> bool:
        """Whether that part has a formula. A category's key may be any word."""
        return key in self.keys and key in self._kind.optional

    @property
    def needs_dispersion(self) -> bool:
        """Whether the mean response depends on a formula for that."""
        return self._has("dispersion") and self.name.endswith(("lognormal", "weibull"))

    def with_keys(self, given: list[str]) -> Family:
        """For a dict of formulas with these keys."""
        if self.own is not None:
            if len(given) != self.own._predictors:
                raise ValueError(
                    f"The likelihood has {self.own._predictors} predictors, so it needs a dict of "
                    f"that many formulas, but there are {len(given)}."
                )
            return self._replace(keys=tuple(given))
        kind = self._kind
        if unknown := [key for key in given if key not in (*kind.keys, *kind.optional)]:
            known = ", ".join(map(repr, (*kind.keys, *kind.optional)))
            raise ValueError(
                f"The {self.name} family has no predictor {unknown[0]!r}, but only {known}. Drop "
                "that formula, or name another family."
            )
        return self._replace(keys=(*kind.keys, *(key for key in kind.optional if key in given)))

    def likelihood(
        self, values: Mapping[str, Any], columns: Mapping[str, Any], dispersion: Any, zeros: bool
    ) -> Likelihood:
        """`dispersion` counts if that has a formula, and is None if it is a predictor of its own.

        Without `zeros`, it is the likelihood of the other observations.
        """
        if self.own is not None:
            free = {name: as_finite(values[name], name) for name in self._own_starts()}
            free |= {
                name: constant(x.astype(self.own.params[name].dtype)) for name, x in columns.items()
            }
            return (
                dataclasses.replace(self.own, params=self.own.params | free) if free else self.own
            )
        kind = self._kind
        arguments = {name: values.get(name) for name in kind.parameters} | dict(columns)
        if self._has("dispersion"):
            arguments[kind.parameters[-1]] = 1.0 if dispersion is None else dispersion
        if len(kind.links) > 1:
            arguments["link"] = self.link
        if kind.make is Multinomial:
            arguments["categories"] = len(self.keys) + 1
        found = kind.make(**arguments)
        if self._has("dispersion") and dispersion is None:
            found = Dispersed(found, kind.parameters[-1], self.unit)
        if not zeros or "zero" not in kind.optional:
            return found
        return (
            Inflated(found) if "zero" in self.keys else zero_inflated(found, values["probability"])
        )

    @property
    def _own_params(self) -> dict[str, Any]:
        return self.own.params if self.own and isinstance(self.own.params, dict) else {}

    def own_vectors(self) -> dict[str, np.ndarray]:
        """Those in a dict of params that may be columns of the table."""
        given = self._own_params
        found = {name: np.asarray(x) for name, x in given.items() if getattr(x, "ndim", 0) == 1}
        return {name: x for name, x in found.items() if np.isfinite(x).all()}

    def require_any_rows(self, count: int) -> None:
        """Refuse a user's likelihood that has values for these rows which no column holds."""
        if self.own is None:
            return
        columns = {name: np.ones(count + 1) for name in self.columns}
        try:
            self.likelihood(self._own_starts(), columns, None, True)._sized(count + 1, np.float32)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The likelihood suits only the data's own {count:,} rows, so it cannot score "
                "others. Put each of its values for a row in a dict of params, and in a column of "
                "the table with the same name."
            ) from error

    def _own_starts(self) -> dict[str, float]:
        """The single numbers in a dict of params are estimated."""
        given = self._own_params
        return {name: float(x) for name, x in given.items() if getattr(x, "shape", None) == ()}

    def spread(self, y: np.ndarray, X: Any, offset: Any) -> float:
        """The typical size of what the fixed effects leave of η; 1 where η has no units."""
        if self.own or (self.link != "identity" and not self.name.endswith("lognormal")):
            return 1.0
        seen = ~np.isnan(y) if self.link == "identity" else y > 0
        left = y[seen] if self.link == "identity" else np.log(y[seen])
        left = left - (0 if offset is None else offset[seen])
        if X.shape[1]:
            left = unexplained(X[seen], left)
        return float(np.sqrt(np.mean(left**2))) or 1.0 if seen.any() else 1.0

    def parameters(self, y: np.ndarray, spread: float, terms: int) -> dict[str, Parameter]:
        """They start as if the noise were as large as each of so many random terms.

        A dispersion that has a formula is named "dispersion".
        """
        if self.own is not None:
            starts = self._own_starts().items()
            return {name: Parameter(x, ("Normal", x, 10 * max(abs(x), 1))) for name, x in starts}
        y, share, kind = y[~np.isnan(y)], 1 / (1 + min(terms, 1)), self._kind
        some = y[y > 0] if self.name.startswith(("hurdle", "poisson_link")) and y.any() else y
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
            "cuts": lambda: Parameter.of_cuts(
                special.logit(np.cumsum(np.bincount(y.astype(int)))[:-1] / len(y))
            ),
        }
        found = {name: makers[name]() for name in kind.parameters}
        if self._has("dispersion"):
            found["dispersion"] = found.pop(kind.parameters[-1])
        if "zero" in kind.optional and "zero" not in self.keys:
            found["probability"] = Parameter(0.05 + float(np.mean(y == 0)) / 2, ("Beta", 1.0, 1.0))
        return found

    def described(self) -> str:
        if self.own is not None:
            return "your own likelihood"
        text = f"the {self.name} family, with the {self.link} link"
        if self.levels is not None:
            text += f", for the categories {', '.join(map(str, self.levels))}"
        if self._has("dispersion"):
            text += f"; the dispersion's formula gives the log of its {self._kind.parameters[-1]}"
        return text + "; the zero's formula gives the log odds of one" * self._has("zero")


def least_squares(X: Any, values: np.ndarray) -> np.ndarray:
    """The coefficients of sparse columns, in any units."""
    lengths = np.sqrt((X * X).sum(axis=0))
    units, found = X * (scales := 1 / np.where(lengths > 0, lengths, 1)), np.zeros(X.shape[1])
    inverse = np.linalg.pinv((units.T @ units).toarray(), 1e-13, hermitian=True)
    for _ in range(2):  # the second pass mends what the normal equations round away
        found += inverse @ (units.T @ (values - units @ found))
    return scales * found


def unexplained(X: Any, values: np.ndarray) -> np.ndarray:
    """The residuals of `least_squares`."""
    return values - X @ least_squares(X, values)
