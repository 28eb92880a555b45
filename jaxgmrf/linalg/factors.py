"""How a log-determinant splits by the structure of its matrix."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._pytree import knows
from jaxgmrf.linalg.covariance import Inverse
from jaxgmrf.linalg.fractional import Fractional
from jaxgmrf.linalg.solver import spectrum_of
from jaxgmrf.operators.algebra import Gram, Kronecker, Product, Scaled, unscaled
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.congruence import Congruence, Rescaled
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.structured import Factored, plain
from jaxgmrf.operators.subspace import Completed, Intrinsic, Restricted, rank_of
from jaxgmrf.preconditioners.factored import factored, whitened
from jaxgmrf.probing.recovery import completed


class Factor(NamedTuple):
    """log |det Q| is the sum of power × log |det operator| over Q's factors."""

    operator: Operator
    power: int
    route: str
    #: A squared factor is positive whatever its own signs.
    squared: bool = False
    #: What to colour, if the operator has no pattern of its own.
    pattern: Pattern | None = None
    #: For the route "power", a further power that may be traced.
    exponent: Array | None = None

    @property
    def is_exact(self) -> bool:
        return is_exact(self.operator) if self.route == "power" else self.route != "probes"


def is_exact(operator: Operator, route: str = "auto") -> bool:
    """Whether the log-determinant needs no probes."""
    return route == "cholesky" or all(factor.is_exact for factor in factors_of(operator, route))


def fixed_errors(terms: list[tuple[int, Operator]], route: str) -> Array | None:
    """The `_determinant_errors` of Σ sign × log det, from estimates made once for a graph."""
    found = [
        sign * factor.power * errors
        for sign, operator in terms
        for factor in factors_of(operator, route)
        if factor.route == "own" and (errors := factor.operator._determinant_errors()) is not None
    ]
    # Adding them term by term is right for independent estimates, and for one that is used twice.
    length = max(map(len, found), default=0)
    padded = [jnp.pad(errors, (0, length - len(errors))) for errors in found]
    return jnp.stack(padded).sum(axis=0) if found else None


def factors_of(operator: Operator, route: str = "auto") -> list[Factor]:
    """Factors with no exact rule of their own take the route."""
    size, parts_of = operator.shape[0], functools.partial(factors_of, route=route)
    if knows(spectrum_of, operator):
        return [Factor(operator, 1, "spectral")]
    if (inverse := operator._inverse()) is not None:
        return [factor._replace(power=-factor.power) for factor in parts_of(inverse)]
    if operator._determinant_method() is not None:
        if route == "cholesky" and knows(_errors_of, operator):
            return [Factor(operator, 1, "sparse")]
        return [Factor(operator, 1, "own")]
    joint = operator.base if isinstance(operator, Intrinsic) else operator
    if isinstance(joint, BlockDiagonal):
        return [factor for block in joint.blocks for factor in parts_of(block)]
    small = size <= DENSE_LIMIT and route != "iterative"
    if small and unscaled(operator)._determinant_method() is None:
        return whole_factors(operator, "cholesky")
    if isinstance(operator, Scaled):
        scale = Diagonal(operator.scale, rank_of(operator))
        return [Factor(scale, 1, "spectral"), *parts_of(operator.base)]
    if isinstance(operator, Restricted) and operator.null.pins is None:
        # A definite Q keeps its structure: det* ΠQΠ = det Q det UᵀQ⁻¹U.
        variances = Congruence(operator.null.fixed.T, Inverse(operator.base))
        return [*parts_of(operator.base), *parts_of(variances)]
    if isinstance(operator, Factored | Rescaled):
        return parts_of(operator._plain())
    if isinstance(operator, Fractional):
        mass = Factor(Diagonal(operator.mass, size), 1, "spectral")
        return [mass, Factor(operator.normalised, 1, "power", exponent=operator.exponent)]
    if isinstance(operator, Congruence) and _splits(operator.design):
        return parts_of(Gram(operator.design)) + parts_of(operator.inner)
    if isinstance(operator, Gram) and _splits(operator.factor):
        return [f._replace(power=2 * f.power, squared=True) for f in parts_of(operator.factor)]
    if isinstance(operator, Product) and _splits(operator):
        return [factor for part in operator.factors for factor in parts_of(part)]
    if isinstance(operator, Kronecker) and operator.has_square_factors:
        return [
            factor._replace(power=factor.power * (size // part.shape[0]))
            for part in (operator.outer, operator.inner)
            for factor in parts_of(part)
        ]
    return (
        [Factor(operator, 1, "sparse")]
        if route == "cholesky"
        else whole_factors(operator, "probes")
    )


def _errors_of(operator: Operator) -> Array | None:
    return operator._determinant_errors()


def whole_factors(operator: Operator, route: str) -> list[Factor]:
    whole = completed(operator)
    if not isinstance(whole, Completed):
        return [Factor(operator, 1, route)]
    added = Diagonal(whole.level, whole.null.dimension)
    return [Factor(whole, 1, route), Factor(added, -1, "spectral", squared=True)]


def preconditioned_factors(operator: Operator, choice: Any) -> list[Factor]:
    """log det Q = log det M + log det GᵀQG."""
    whole, *rest = whole_factors(operator, "probes")
    inverse = jax.lax.stop_gradient(factored(whole.operator, choice))
    if inverse.logdet is None:
        raise ValueError("logdet needs the preconditioner's own: jg.Preconditioner(G, logdet).")
    matrix = whitened(whole.operator, inverse)
    # In a spectral basis, nearness on the grid means nothing.
    pattern = plain(operator)._pattern() if matrix.folded is None else None
    return [Factor(matrix, 1, "probes", pattern=pattern), Factor(inverse, -1, "own"), *rest]


def _splits(operator: Operator) -> bool:
    """Whether the operator is a product of symmetric ones, which Lanczos can handle."""
    if isinstance(operator, Product):
        return all(map(_splits, operator.factors))
    if isinstance(operator, Scaled):
        return _splits(operator.base)
    return operator._is_symmetric() and operator._null_space() is None
