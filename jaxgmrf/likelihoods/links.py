"""From the linear predictor to the scale of the response. Host code."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

_FUNCTIONS: dict[str, tuple[Any, Any]] = {
    "identity": (np.positive, np.positive),
    "exp": (np.exp, lambda x: np.log(np.maximum(x, 0))),
    "sigmoid": (special.expit, lambda x: special.logit(np.clip(x, 0, 1))),
    "probit": (special.ndtr, lambda x: special.ndtri(np.clip(x, 0, 1))),
    "cloglog": (
        lambda x: -np.expm1(-np.exp(np.minimum(x, 10))),
        lambda x: np.log(-np.log1p(-np.clip(x, 0, 1))),
    ),
}
#: The trapezoid rule on these is good for a logistic function of a normal whose sd is up to 20.
_NODES = np.linspace(-7, 7, 201)


class Link(NamedTuple):
    """The response is factor × function(slope × η)."""

    function: str = "identity"
    slope: Any = 1.0
    factor: Any = 1.0

    def __call__(self, eta: Any) -> np.ndarray:
        return self.factor * _FUNCTIONS[self.function][0](self.slope * np.asarray(eta))

    def inverse(self, response: Any) -> np.ndarray:
        """The η that has this response; infinite beyond the responses that there can be."""
        with np.errstate(divide="ignore"):
            return _FUNCTIONS[self.function][1](response / self.factor) / self.slope

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response's mean and sd, for a normal η."""
        if self.function == "identity":
            return self(mean), abs(self.factor * self.slope) * sd
        if self.function == "exp":
            variance = (self.slope * sd) ** 2
            centre = self.factor * np.exp(self.slope * mean + variance / 2)
            return centre, centre * np.sqrt(np.expm1(variance))
        median, weights = self(mean), np.exp(-(_NODES**2) / 2)
        shift, square = np.zeros_like(median), np.zeros_like(median)
        for node, weight in zip(_NODES, weights / weights.sum(), strict=True):
            change = self(mean + node * sd) - median
            shift, square = shift + weight * change, square + weight * change**2
        return median + shift, np.sqrt(np.maximum(square - shift**2, 0))


class Response(NamedTuple):
    """A likelihood's mean where no `Link` gives it. Of categories, it may be one's chance alone."""

    likelihood: Any
    category: int | None = None

    def __call__(self, eta: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            found = self.likelihood._mean(np.asarray(eta))
        return found if self.category is None else found[..., self.category, :]
