"""Random terms: products of factors and of numbers, with one sigma."""

from __future__ import annotations

import collections
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgmrf.domains.designs import row_kron
from jaxgmrf.fields.combinations import separable
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.formulas.covarying import Correlated, Covarying, Loaded
from jaxgmrf.formulas.domains import Layout
from jaxgmrf.formulas.expressions import blamed, shown, suggestion
from jaxgmrf.formulas.factors import Factor, Groups, Regions
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.formulas.parsing import Call, Written
from jaxgmrf.formulas.series import Series, Smooth, Walk
from jaxgmrf.formulas.spatial import Spatial
from jaxgmrf.formulas.tables import PLACE, as_floats
from jaxgmrf.operators.algebra import Kronecker
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import identity
from jaxgmrf.operators.entries import to_scipy

#: From an expression to its value in each row, as a Series.
Read = Callable[[str], Any]

_FACTORS: dict[str, Any] = {
    **dict.fromkeys(("matern", "diffusion"), Spatial),
    **dict.fromkeys(("icar", "bym2", "leroux"), Regions),
    **{"iid": Groups, "ar1": Series, "random_walk": Walk, "smooth": Smooth},
    **{"correlated": Correlated, "factors": Loaded},
}


def arguments_of(call: Call) -> tuple[str, ...]:
    """Those that are read from each row. Any others are options, such as a graph."""
    if _FACTORS[call.kind] is not Spatial:
        return call.arguments[:1]
    places = tuple(f"`{name}`" for name in PLACE)
    return tuple(x for own in call.arguments for x in (places if own == "geometry" else [own]))


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    name: str
    text: str
    factors: tuple[Factor, ...]
    #: The expressions that multiply it.
    numbers: tuple[str, ...] = ()

    @classmethod
    def of(cls, written: Written, read: Read, option: Callable[[str], Any]) -> Term:
        """`option` gives the value of an expression that does not depend on the rows."""
        factors, names = [], set()
        for call in written.calls:
            kind, arguments = _FACTORS[call.kind], arguments_of(call)
            options = {name: option(text) for name, text in call.options.items()}
            names |= {options.pop("name", None)} - {None}
            more = list(map(option, () if kind is Spatial else call.arguments[1:]))
            _require_arguments(call, kind.of, more, options)
            factors.append(
                kind.of(call.kind, arguments, list(map(read, arguments)), *more, **options)
            )
        if len(names) > 1 or not all(isinstance(name, str) and name for name in names):
            raise ValueError(
                f"a term takes one name, in quotes, but has {sorted(map(repr, names))}."
            )
        if (count := sum(isinstance(x, Covarying) for x in factors)) and len(factors) == count:
            raise ValueError("it must multiply another random term, such as iid(site).")
        if count > 1:
            raise ValueError("a term has one set of outcomes at most. Join their two columns.")
        if len(factors) > 1:
            factors = [
                dataclasses.replace(x, proper=True) if isinstance(x, Smooth) else x for x in factors
            ]
        ordered = tuple(sorted(factors, key=lambda factor: factor.place))
        return cls(
            names.pop() if names else written.text, written.text, ordered, tuple(written.numbers)
        )

    @property
    def expressions(self) -> list[str]:
        """All that it reads from each row."""
        return [*self.numbers, *(x for factor in self.factors for x in factor.arguments)]

    @property
    def size(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    def with_factors(self, change: Callable[[Any], Factor]) -> Term:
        """Itself, unless the function changes one."""
        with blamed(self.text):
            factors = tuple(map(change, self.factors))
        return self if factors == self.factors else dataclasses.replace(self, factors=factors)

    @functools.cached_property
    def _names(self) -> list[dict[str, str]]:
        """For each factor, the full names of its parameters. Any that clash name their factor."""
        own = [list(factor.parameters()) for factor in self.factors]
        counts = collections.Counter(name for names in own for name in names)
        kinds = [factor.verb for factor in self.factors]

        def full(factor: Factor, name: str) -> str:
            label = factor.verb
            if kinds.count(label) > 1:
                label = shown(f"{label}({', '.join(factor.arguments)})")
            return ".".join([self.name, *[label] * (counts[name] > 1), name])

        return [
            {x: full(factor, x) for x in names}
            for factor, names in zip(self.factors, own, strict=True)
        ]

    def full_name(self, factor: Factor, parameter: str) -> str:
        return self._names[self.factors.index(factor)][parameter]

    @property
    def covarying(self) -> Covarying | None:
        """Its factor of outcomes, if it has one."""
        return first if isinstance(first := self.factors[0], Covarying) else None

    @property
    def parameter_names(self) -> list[str]:
        sigma = [] if self.covarying else [f"{self.name}.sigma"]
        return [*sigma, *(name for names in self._names for name in names.values())]

    def parameters(
        self, read: Read, spread: Callable[[Any], float], share: float
    ) -> dict[str, Parameter]:
        """For a term that starts at this `share` of the `spread`, which takes some of the rows."""
        if not (size := float(np.sqrt(np.mean(np.square(self.weights(read)))))):
            raise ValueError("it is zero in every row. Drop it.")
        size *= math.prod(factor.typical_sd for factor in self.factors)
        each, found = [factor.parameters() for factor in self.factors], {}
        if outcomes := self.covarying:
            design = to_scipy(outcomes.design(list(map(read, outcomes.arguments))), "A")
            spreads = [spread(design.indices == level) for level in range(design.shape[1])]
            each[0] = outcomes.scaled_parameters(np.array(spreads) / size, share)
        else:
            typical = spread(slice(None)) / size
            found[f"{self.name}.sigma"] = Parameter.of_sd(typical, share * typical)
        for own, names in zip(each, self._names, strict=True):
            found |= {names[name]: parameter for name, parameter in own.items()}
        return found

    def values_of(self, factor: Factor, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a factor's parameters, by its own names for them."""
        return {
            name: values[full] for name, full in self._names[self.factors.index(factor)].items()
        }

    def field(self, values: Mapping[str, Any]) -> GMRF:
        sigmas = [1.0] * len(self.factors)
        sigmas[-1] = 1.0 if self.covarying else values[f"{self.name}.sigma"]
        pairs = zip(self.factors, sigmas, strict=True)
        fields = [factor.field(self.values_of(factor, values), sigma) for factor, sigma in pairs]
        return functools.reduce(lambda inner, outer: separable(outer, inner), reversed(fields))

    def lift(self, values: Mapping[str, Any]) -> Operator | None:
        """From its field to the columns of its `design`, unless those are the field's nodes."""
        if not isinstance(first := self.factors[0], Loaded):
            return None
        loadings = first.loadings(self.values_of(first, values))
        return Kronecker(loadings, identity(self.size // first.size))

    def weights(self, read: Read) -> Any:
        """The product of its numbers."""
        columns = list(map(read, self.numbers))
        for column in columns:
            if column.dtype.kind not in "biuf":
                raise TypeError(
                    f"only a number can multiply a random term, and {column.name} is none. For a "
                    f"field of its own at each level, write iid({column.name}): in its place."
                )
        return math.prod(map(as_floats, columns))

    def design(self, read: Read) -> Operator:
        parts = [factor.design(list(map(read, factor.arguments))) for factor in self.factors]
        if self.numbers:
            parts.insert(0, sp.csr_array(self.weights(read)[:, None]))
        return as_operator(functools.reduce(row_kron, parts))

    def lines(self, read: Read) -> dict[str, np.ndarray]:
        """By name, the fixed effects that make up for the constraints of a factor on its own."""
        (factor, *others), weights = self.factors, self.weights(read)
        found = {} if others else factor.lines(list(map(read, factor.arguments)))
        return {f"{self.name}.{name}": weights * line for name, line in found.items()}

    def described(self) -> str:
        return ", by ".join(factor.described() for factor in self.factors)


def _require_arguments(call: Call, make: Callable, more: list, options: dict) -> None:
    signature = inspect.signature(make)
    known = [*list(signature.parameters)[3:], "name"]
    for name in options:
        if name not in known:
            raise TypeError(f"{call.kind} has no option {name!r}. {suggestion(name, known)}")
    try:
        signature.bind(call.kind, *[None, None] * bool(call.arguments), *more, **options)
    except TypeError:
        graph = "".join(f", {name}" for name in ("graph", "rank") if name in known)
        raise TypeError(
            f"write it as {call.kind}(column{graph}), with any options by name."
        ) from None


def settled(terms: Sequence[Term], read: Read) -> tuple[Term, ...]:
    """The terms with the choices that depend on each other: constraints, domains and scales."""
    _require_distinct(terms)

    def settle(term: Term, factor: Factor) -> Factor:
        if isinstance(factor, Walk) and len(term.factors) > 1:
            # As with contrasts, a walk gives up its level only if another term has it.
            rest = (term.numbers, frozenset(x.arguments for x in term.factors if x is not factor))
            is_held = any(
                (x.numbers, frozenset(y.arguments for y in x.factors)) == rest for x in terms
            )
            return factor if is_held else factor.from_zero()
        if not isinstance(factor, Spatial):
            return factor
        alike = [other for other in terms if _outline(other) == _outline(term)]
        finer = len(alike) - 1 - alike.index(term)
        if factor.domain is None:
            copies = math.prod(x.size for x in term.factors if not isinstance(x, Spatial))
            points = factor.points(list(map(read, factor.arguments)))
            layout = Layout.of(points, copies * factor.steps, finer)
            factor = dataclasses.replace(factor, layout=layout, domain=layout.domain(points))
        return factor.with_reach(len(alike) > 1, finer)

    return tuple(term.with_factors(functools.partial(settle, term)) for term in terms)


def _outline(term: Term) -> tuple:
    """What two terms share if they differ in their options alone."""
    kinds = ((x.verb, frozenset(x.arguments), getattr(x, "order", 0)) for x in term.factors)
    periods = frozenset((getattr(x, "period", 0), getattr(x, "cyclic", 0)) for x in term.factors)
    graphs = frozenset(getattr(x, "graph", None) for x in term.factors)
    return frozenset(term.numbers), frozenset(kinds), periods, graphs


def _require_distinct(terms: Sequence[Term]) -> None:
    for place, term in enumerate(terms):
        for other in terms[:place]:
            if other.name == term.name:
                raise ValueError(f"{other.text} and {term.text} have one name. Change either.")
            has_scales = any(isinstance(x, Spatial) for x in term.factors)
            if _outline(term) == _outline(other) and not has_scales:
                raise ValueError(
                    f"The term {term.text} repeats {other.text}, so the data cannot tell them "
                    "apart. Drop one."
                )
