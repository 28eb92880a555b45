"""The verb `logdet`: split the matrix by its structure, and estimate only what is left."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._checks import nan_unless, require_choice, require_key
from jaxgmrf._pytree import is_traced, knows
from jaxgmrf._status import Status, flag, raise_on_failure, worst
from jaxgmrf.linalg.covariance import Inverse
from jaxgmrf.linalg.probed_logdet import probed_logdet
from jaxgmrf.linalg.records import LogDeterminant
from jaxgmrf.linalg.sampler import dense_factor
from jaxgmrf.linalg.solver import iteration_limit, spectrum_of, spectrum_status, symmetry_status
from jaxgmrf.operators.algebra import Gram, Kronecker, Product, Scaled
from jaxgmrf.operators.base import DENSE_LIMIT, Operator, require_square
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.structured import Factored, plain
from jaxgmrf.operators.subspace import Completed, Restricted, rank_of
from jaxgmrf.preconditioners.factored import factored, whitened
from jaxgmrf.probing.probes import DEFAULT_PROBES, Probes, as_probe_count
from jaxgmrf.probing.recovery import completed, definite_sign


def logdet(
    Q: Any,
    key: Array | None = None,
    *,
    probes: int = DEFAULT_PROBES,
    max_iterations: int | None = None,
    preconditioner: Any = "auto",
    method: str = "auto",
    strict: bool = True,
) -> LogDeterminant:
    """The log-determinant of a symmetric positive definite Q, with its standard error.

    It is exact for small, diagonal and spectral matrices, and for multiples, products and
    Kronecker products of those. Other factors get an unbiased estimate from random-sign probes,
    coloured if the pattern is known. The derivative is then an unbiased estimate of
    tr(Q⁻¹ dQ) from the same probes; it is not the exact derivative of the estimated value.

    For the precision of an intrinsic or constrained field, the zero eigenvalues are left out. A
    field on a graph uses the estimate that was made once for its graph, whatever the key.

    Args:
        Q: an operator, or anything `as_operator` takes.
        key: a JAX random key; not needed where the result is exact.
        probes: the number of probe vectors for each estimated factor.
        max_iterations: when to give up.
        preconditioner: "auto" scales estimated factors by their diagonals. "spectral", or a
            `Preconditioner` M, is used unless the result is exact: only log det M⁻¹Q is then
            estimated, in fewer iterations and with less error.
        method: "auto" uses structure. "iterative" probes the whole matrix by Lanczos
            quadrature, and "rational" by a rational approximation of the logarithm.
        strict: as in `solve`.
    """
    operator = as_operator(Q)
    require_square(operator, "Q")
    require_choice(method, "method", ("auto", "iterative", "rational"))
    choice = (
        None if isinstance(preconditioner, str) and preconditioner == "auto" else preconditioner
    )
    options = (as_probe_count(probes), max_iterations, method, strict, choice)
    result = log_determinant(operator, key, *options)
    if strict and not is_traced(result):
        raise_on_failure(result.status, "logdet")
    return result


class _Factor(NamedTuple):
    """log |det Q| is the sum of power × log |det operator| over Q's factors."""

    operator: Operator
    power: int
    route: str
    #: A squared factor is positive whatever its own signs.
    squared: bool = False
    #: What to colour, if the operator has no pattern of its own.
    pattern: Pattern | None = None


def is_exact(operator: Operator) -> bool:
    """Whether the log-determinant needs no probes."""
    return all(factor.route != "probes" for factor in _factors(operator))


def log_determinant(
    operator: Operator,
    key: Array | None,
    probes: int,
    max_iterations: int | None = None,
    method: str = "auto",
    strict: bool = True,
    preconditioner: Any = None,
) -> LogDeterminant:
    """`logdet` on checked arguments. With `strict`, a failure gives NaN and does not raise."""
    factors = _factors(operator) if method == "auto" else _whole(operator, "probes")
    if preconditioner is not None and any(factor.route == "probes" for factor in factors):
        factors = _preconditioned(operator, preconditioner)
    limit = iteration_limit(max_iterations, operator.shape[0])
    checked = symmetry_status(operator)
    parts, sign = [], jnp.ones((), int)
    for number, factor in enumerate(factors):
        if factor.route == "probes":
            key = require_key(key, "This log-determinant")
            own_key = jax.random.fold_in(key, number)
            size, own_sign = factor.operator.shape[0], definite_sign(factor.operator)
            vectors = Probes.of(
                own_key, factor.pattern or plain(factor.operator)._pattern(), size, probes
            )
            positive = Scaled(own_sign, factor.operator)
            checked = worst(checked, symmetry_status(factor.operator))
            part = probed_logdet(
                positive, vectors, (checked == 0) * limit, method == "rational", strict
            )
        else:
            part, own_sign = _exact(factor.operator, factor.route)
            checked = worst(checked, part.status)
        parts.append(part)
        sign = sign if factor.squared else sign * own_sign.astype(int)
    checked = worst(checked, flag(sign <= 0, Status.NOT_POSITIVE_DEFINITE))
    result = _combine(parts, tuple(factor.power for factor in factors), checked, strict)
    indefinite = not is_traced(result.status) and result.status == Status.NOT_POSITIVE_DEFINITE
    if indefinite and method == "auto" and factors[0].operator is not operator and key is not None:
        # Indefinite factors can still have a positive definite product.
        return log_determinant(operator, key, probes, max_iterations, "iterative", strict)
    return result


def _factors(operator: Operator) -> list[_Factor]:
    size = operator.shape[0]
    if knows(spectrum_of, operator):
        return [_Factor(operator, 1, "spectral")]
    if (inverse := operator._inverse()) is not None:
        return [factor._replace(power=-factor.power) for factor in _factors(inverse)]
    if operator._determinant_method() is not None:
        return [_Factor(operator, 1, "own")]
    if size <= DENSE_LIMIT and _unscaled(operator)._determinant_method() is None:
        return _whole(operator, "cholesky")
    if isinstance(operator, Scaled):
        scale = Diagonal(operator.scale, rank_of(operator))
        return [_Factor(scale, 1, "spectral"), *_factors(operator.base)]
    if isinstance(operator, Restricted) and operator.null.pins is None:
        # A definite Q keeps its structure: det* ΠQΠ = det Q det UᵀQ⁻¹U.
        variances = Congruence(operator.null.fixed.T, Inverse(operator.base))
        return [*_factors(operator.base), *_factors(variances)]
    if isinstance(operator, Factored):
        return _factors(operator.base)
    if isinstance(operator, Congruence) and _splits(operator.design):
        return _factors(Gram(operator.design)) + _factors(operator.inner)
    if isinstance(operator, Gram) and _splits(operator.factor):
        return [f._replace(power=2 * f.power, squared=True) for f in _factors(operator.factor)]
    if isinstance(operator, Product) and _splits(operator):
        return [factor for part in operator.factors for factor in _factors(part)]
    if isinstance(operator, Kronecker) and operator.has_square_factors:
        return [
            factor._replace(power=factor.power * (size // part.shape[0]))
            for part in (operator.outer, operator.inner)
            for factor in _factors(part)
        ]
    return _whole(operator, "probes")


def _whole(operator: Operator, route: str) -> list[_Factor]:
    whole = completed(operator)
    if not isinstance(whole, Completed):
        return [_Factor(operator, 1, route)]
    added = Diagonal(whole.level, whole.null.dimension)
    return [_Factor(whole, 1, route), _Factor(added, -1, "spectral")]


def _preconditioned(operator: Operator, choice: Any) -> list[_Factor]:
    """log det Q = log det M + log det GᵀQG."""
    whole, *rest = _whole(operator, "probes")
    inverse = jax.lax.stop_gradient(factored(whole.operator, choice))
    if inverse.logdet is None:
        raise ValueError("logdet needs the preconditioner's own: jg.Preconditioner(G, logdet).")
    matrix = whitened(whole.operator, inverse)
    # In a spectral basis, nearness on the grid means nothing.
    pattern = plain(operator)._pattern() if matrix.folded is None else None
    return [_Factor(matrix, 1, "probes", pattern=pattern), _Factor(inverse, -1, "own"), *rest]


def _unscaled(operator: Operator) -> Operator:
    return _unscaled(operator.base) if isinstance(operator, Scaled) else operator


def _splits(operator: Operator) -> bool:
    """Whether the operator is a product of symmetric ones, which Lanczos can handle."""
    if isinstance(operator, Product):
        return all(map(_splits, operator.factors))
    if isinstance(operator, Scaled):
        return _splits(operator.base)
    return operator._is_symmetric() and operator._null_space() is None


@functools.partial(jax.jit, static_argnames="route")
def _exact(operator: Operator, route: str) -> tuple[LogDeterminant, Array]:
    """log |det|, and the sign of all the eigenvalues, or zero if they differ."""
    if route == "own":
        value, stderr, truncation = operator._determinant()
        status = flag(~jnp.isfinite(value), Status.NOT_FINITE)
        method = str(operator._determinant_method())
        return LogDeterminant(value, status, jnp.int32(0), method, stderr, truncation), jnp.int32(1)
    if route == "spectral":
        spectrum = operator._spectrum()
        assert spectrum is not None
        eigenvalues = spectrum.eigenvalues
        value = jnp.log(jnp.abs(eigenvalues)).sum() * (operator.shape[0] // eigenvalues.size)
        sign = (eigenvalues.min() > 0).astype(int) - (eigenvalues.max() < 0).astype(int)
        status = spectrum_status(jnp.abs(eigenvalues))
    else:
        sign = definite_sign(operator)
        lower, status = dense_factor(Scaled(sign, operator))
        value = 2 * jnp.log(jnp.diagonal(lower)).sum()
    zero = jnp.zeros_like(value)
    return LogDeterminant(value, status, jnp.int32(0), route, zero, zero), sign


@functools.partial(jax.jit, static_argnames=("powers", "strict"))
def _combine(
    parts: list[LogDeterminant], powers: tuple[int, ...], checked: Array, strict: bool
) -> LogDeterminant:
    def weighted(name: str) -> Array:
        return jnp.stack([p * getattr(part, name) for p, part in zip(powers, parts, strict=True)])

    # An estimate spoils its own value, so that a gradient alone never waits for a quadrature.
    value = weighted("value").sum()
    return LogDeterminant(
        value=nan_unless(checked == 0, value) if strict else value,
        status=worst(checked, *(part.status for part in parts)),
        iterations=jnp.stack([part.iterations for part in parts]).max(),
        method=" + ".join(dict.fromkeys(part.method for part in parts)),
        stderr=jnp.linalg.norm(jax.lax.stop_gradient(weighted("stderr"))),
        truncation=jnp.abs(weighted("truncation")).sum(),
    )
