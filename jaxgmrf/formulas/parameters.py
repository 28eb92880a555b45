"""A formula's parameters: their starts, their priors, and the user's changes to those."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgmrf.formulas.expressions import alike, suggestion

#: Nearer to ±1, the precision of outcomes that are correlated is singular to working precision.
_MOST_CORRELATION = 0.999


class Parameter(NamedTuple):
    start: Any
    #: A default prior, as its name and its arguments, since making one compiles programs. Or the
    #: user's own: a distribution, a fixed number, or the name of the parameter that it is tied to.
    prior: Any

    @classmethod
    def of_sd(cls, typical: float, start: float) -> Parameter:
        """With the penalised-complexity prior whose mean is about the `typical` size."""
        return cls(start, ("pc_sigma", 3 * typical, 0.05))

    @classmethod
    def around(cls, start: float, log_sd: float) -> Parameter:
        return cls(start, ("LogNormal", float(np.log(start)), log_sd))

    @classmethod
    def of_cuts(cls, start: np.ndarray) -> Parameter:
        """A rising vector, whose first entry and log gaps are normal."""
        return cls(start, ("cuts", 100.0, 2.0))

    @property
    def is_free(self) -> bool:
        return not isinstance(self.prior, float | str)

    @property
    def is_default(self) -> bool:
        return isinstance(self.prior, tuple)

    def distribution(self) -> Any:
        from numpyro import distributions
        from numpyro.distributions import transforms

        from jaxgmrf.numpyro import priors

        match self.prior:
            case ("pc_range", below, chance, ndim):
                return priors.pc_range(below, chance, ndim=ndim)
            case ("pc_sigma", above, chance):
                return priors.pc_sigma(above, chance)
            case ("cuts", first, gaps):
                sds = np.append(first, np.full(len(self.start) - 1, gaps))
                normal, rising = distributions.Normal(0 * sds, sds), transforms.OrderedTransform()
                return distributions.TransformedDistribution(normal.to_event(1), rising)
            case ("correlation", shape):
                wider = transforms.AffineTransform(
                    -_MOST_CORRELATION,
                    2 * _MOST_CORRELATION,
                    distributions.constraints.unit_interval,
                )
                return distributions.TransformedDistribution(
                    distributions.Beta(shape, shape), wider
                )
            case ("Uniform" | "Beta" | "LogNormal" | "Normal" | "Gamma" as name, *arguments):
                return getattr(distributions, name)(*arguments)
        return self.prior

    def support(self) -> Any:
        from numpyro.distributions import constraints

        match self.prior:
            case ("Uniform", low, high):
                return constraints.interval(low, high)
            case ("Beta", *_):
                return constraints.unit_interval
            case ("cuts", *_):
                return constraints.ordered_vector
            case ("correlation", _):
                return constraints.interval(-_MOST_CORRELATION, _MOST_CORRELATION)
            case ("Normal", *_):
                return constraints.real
            case tuple():
                return constraints.positive
        return self.prior.support

    def described(self) -> str:
        match self.prior:
            case float(value):
                return f"fixed at {value:g}"
            case str(other):
                return f"tied to {other}"
            case ("pc_range", below, chance, ndim):
                return f"pc_range({below:.3g}, {chance:g}{f', ndim={ndim}' * (ndim != 2)})"
            case ("cuts", first, gaps):
                return (
                    f"Normal(0, {first:g}) for the first, and LogNormal(0, {gaps:g}) for the gaps"
                )
            case ("correlation", shape):
                return f"Beta({shape:g}, {shape:g}) between ±{_MOST_CORRELATION}"
            case (name, *arguments):
                return f"{name}({', '.join(f'{x:.3g}' for x in arguments)})"
        own = (getattr(self.prior, name) for name in self.prior.arg_constraints)
        return f"your {type(self.prior).__name__}({', '.join(map(in_figures, own))})"


def in_figures(values: Any, digits: int = 3) -> str:
    return " ".join(f"{x:.{digits}g}" for x in np.ravel(np.asarray(values)))


def matching(given: str, known: Mapping[str, Any], what: str) -> str:
    """The known name that was meant, whatever its spaces and quotes."""
    if found := [name for name in known if alike(str(given), name)]:
        return found[0]
    raise ValueError(f"The model has no {what} {given!r}. {suggestion(str(given), known)}")


def with_priors(defaults: dict[str, Parameter], priors: Mapping[str, Any]) -> dict[str, Parameter]:
    """The parameters, with the user's priors, fixed values and ties."""
    found = dict(defaults)
    for given, prior in priors.items():
        name = matching(given, defaults, "parameter")
        found[name] = _changed(name, defaults, prior)
    for name in found:
        path = [name]
        while isinstance(other := found[path[-1]].prior, str):
            if other in path:
                raise ValueError(f"priors ties {' to '.join([*path, other])}. Leave one untied.")
            path.append(other)
        if len(path) > 1:
            found[name] = found[name]._replace(prior=path[-1])
    return found


def _changed(name: str, defaults: dict[str, Parameter], prior: Any) -> Parameter:
    from numpyro.distributions import Distribution, biject_to

    from jaxgmrf.nested.priors import Priors

    default = defaults[name]
    if shape := np.shape(default.start):
        if getattr(prior, "event_shape", None) != shape or prior.support != default.support():
            raise TypeError(
                f"priors[{name!r}] must be a NumPyro distribution of {shape[0]} rising numbers, as "
                "an OrderedTransform gives."
            )
        return default._replace(prior=prior)
    if isinstance(prior, str):
        return default._replace(prior=matching(prior, defaults, "parameter"))
    if isinstance(prior, numbers.Real) or getattr(prior, "shape", None) == ():
        return Parameter(float(prior), float(prior))
    if not isinstance(prior, Distribution) or prior.shape() or prior.support.is_discrete:
        raise TypeError(
            f"priors[{name!r}] must be a NumPyro distribution of one continuous number, a number "
            f"at which to hold it, or another parameter's name, but is {prior!r}."
        )
    if not default.is_free:
        raise ValueError(f"{name} is {default.described()} in its own model. Change it there.")
    ends = np.asarray(biject_to(prior.support)(np.array([-8.0, 8.0])))
    if not np.all(default.support()(ends)):
        raise ValueError(
            f"priors[{name!r}] allows values outside the parameter's own range, which is "
            f"{default.support()}. Use a prior within that, such as a truncated one."
        )
    if prior.support(np.array([0.999, 1.001]) * default.start).all():
        return default._replace(prior=prior)
    parameters = Priors(prior, None).parameters
    return Parameter(float(parameters.constrain(parameters.start)), prior)


def completed(parameters: Mapping[str, Parameter], free: Mapping[str, Any]) -> dict[str, Any]:
    """The value of every parameter, from those of the free ones."""

    def value(name: str) -> Any:
        prior = parameters[name].prior
        return (
            value(prior)
            if isinstance(prior, str)
            else prior
            if isinstance(prior, float)
            else free[name]
        )

    return {name: value(name) for name in parameters}
