"""Fields on a line: independent effects, AR(1) and random walks."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxgmrf._checks import (
    as_count,
    as_positive,
    as_positive_scalar,
    as_scalar,
    float_type,
    require_that,
)
from jaxgmrf._host import precomputed, xp
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.domains.dates import as_dates
from jaxgmrf.fields.constraints import flat_null_space
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.times import as_plain_numbers, gaps_between
from jaxgmrf.operators.algebra import Gram, Scaled, unscaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import Separable
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import Determinant
from jaxgmrf.operators.patterns import Lattice, StencilPattern
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.operators.structured import Structured
from jaxgmrf.operators.subspace import Deflation, Intrinsic


def iid(size: int, sigma: Any = 1.0, *, mean: Any = 0.0) -> GMRF:
    """Independent effects with standard deviation `sigma`: one number, or one for each.

    Returns:
        A `GMRF` of `size` nodes.

    Raises:
        ValueError: if `sigma` is not positive, or has another shape.
    """
    size, sigma = as_count(size, "size"), as_positive(sigma, "sigma")
    if sigma.shape not in ((), (size,)):
        raise ValueError(f"sigma has shape {sigma.shape}, but must be a number or have ({size},).")
    return GMRF(Diagonal(sigma**-2, size), mean)


def ar1(size: Any, rho: Any, sigma: Any = 1.0, *, mean: Any = 0.0) -> GMRF:
    """The stationary series with covariance sigma² rho^|s - t| between the times s and t.

    Args:
        size: the nodes' times, as increasing numbers or as dates, which count in days. Or their
            number, for 0, 1, 2, ….
        rho: the correlation over one unit of time. It may be negative if all gaps are whole.
        sigma: the standard deviation.
        mean: one number, or one for each node.

    Returns:
        A `GMRF` with a node for each time.

    Raises:
        ValueError: if the times do not increase, `rho` is outside (-1, 1), or `sigma` is not
            positive.

    Examples:
        >>> field = jg.ar1(4, rho=0.5)
        >>> first = np.array([1.0, 0.0, 0.0, 0.0])
        >>> print(jg.solve(field.precision, first).value.round(3))  # a column of the covariance
        [1.    0.5   0.25  0.125]
        >>> print(jg.solve(jg.ar1([2003, 2004, 2006, 2007], 0.5).precision, first).value.round(2))
        [1.   0.5  0.12 0.06]
    """
    rho = require_that(
        lambda value: abs(value) < 1,
        as_scalar(rho, "rho"),
        "rho must lie strictly between -1 and 1, but is {}. For rho = 1, use jg.random_walk.",
    )
    scale = as_positive_scalar(sigma, "sigma") ** -2
    rho = rho.astype(float_type(rho, scale))
    if not np.ndim(size):
        return GMRF(Scaled(scale, Stationary(rho, as_count(size, "size"))), mean)
    gaps = np.append([1.0], gaps_between(size, "times", 1))
    if not (is_whole := np.all((gaps == gaps.round()) & (gaps < 2**24))):
        problem = "rho is {}, but cannot be negative unless the gaps between the times are whole."
        rho = require_that(lambda value: value >= 0, rho, f"{problem} Constrain it to (0, 1).")
    links = precomputed(_whole_powers if is_whole else xp.power, rho, gaps, dtype=rho.dtype)
    return GMRF(Scaled(scale, Stationary(links, len(gaps))), mean)


def _whole_powers(base: Array, powers: np.ndarray) -> Any:
    """By repeated squaring, since the higher derivatives of JAX's power are NaN at zero."""
    whole, product = powers.astype(int), 1.0
    for bit in range(int(whole.max()).bit_length()):
        product, base = product * xp.where((whole >> bit) % 2 == 1, base, 1), base * base
    return product


def random_walk(
    size: Any,
    sigma: Any = 1.0,
    *,
    order: int = 1,
    scaled: bool = False,
    cyclic: bool | float = False,
    mean: Any = 0.0,
) -> GMRF:
    """The series whose steps, or for `order=2` whose changes of slope, are independent.

    A step's variance is sigma² times its gap. That of a change of slope is sigma² times the mean
    of the two gaps beside it (Lindgren and Rue 2008).

    Its level, and for `order=2` its slope, have a flat prior: data decide them, and prior draws
    and variances leave them out. Beside an intercept, add `.constrain(np.ones(field.size))`.

    Args:
        size: the nodes' locations, as increasing numbers or as dates, which count in days. Or
            their number, for 0, 1, 2, ….
        sigma: the standard deviation over one unit.
        order: 1 or 2.
        scaled: whether sigma² is instead the geometric mean of the variances, in any units.
        cyclic: the period after which the walk meets itself, so that it has no free slope. For
            even gaps, True puts one more of them between the last node and the first.
        mean: one number, or one for each node.

    Returns:
        An intrinsic `GMRF` with a node for each location.

    Raises:
        ValueError: unless `order` is 1 or 2, the locations increase and outnumber it, `sigma` is
            positive, and any period is longer than their span.

    Examples:
        >>> walk, last = jg.random_walk([2003, 2004, 2005, 2015]), np.array([0.0, 0, -1, 1])
        >>> round(float(last @ jg.solve(walk.precision, last).value))  # that step's variance
        10
    """
    if (order := as_count(order, "order")) > 2:
        raise ValueError(f"order must be 1 or 2, but is {order}.")
    scale, is_open = as_positive_scalar(sigma, "sigma") ** -2, _is_flag(cyclic) and not cyclic
    if not np.ndim(size) and is_open and not scaled:
        size = as_count(size, "size", order + 1)
        return GMRF(Scaled(scale, _differences(size, order, float_type(scale))), mean)
    gaps = gaps_between(size, "locations", order + 1 if is_open else 3)
    gaps = np.append([0.0 if is_open else _closing_gap(gaps, cyclic)], gaps)
    walk = _walk(gaps.tobytes(), order, bool(scaled), float_type(scale))
    return GMRF(Scaled(scale, dataclasses.replace(walk, counted=not np.ndim(size))), mean)


def _is_flag(value: Any) -> bool:
    return np.asarray(value).dtype == bool


def _closing_gap(gaps: np.ndarray, cyclic: Any) -> float:
    """The gap from a cyclic walk's last node round to its first."""
    if _is_flag(cyclic):
        if np.ptp(gaps) > 1e-3 * gaps.mean():
            raise ValueError(
                "The locations are uneven, so the gap from the last round to the first is not "
                "known. Give the period in place of True, as in cyclic=365."
            )
        return gaps.mean()
    period = float(as_plain_numbers(np.asarray(cyclic), "cyclic"))
    if not gaps.sum() * (1 + 1e-9) < period < math.inf:
        raise ValueError(
            f"cyclic is the period, and must exceed the locations' span of {gaps.sum():g}, but is "
            f"{period:g}. Take the locations modulo the period, and give each once."
        )
    return period - gaps.sum()


def period_of(gaps: np.ndarray, cyclic: Any) -> float:
    """That of a cyclic walk with these gaps, for its argument `cyclic`."""
    return float(gaps.sum() + _closing_gap(gaps, cyclic))


def typical_variance(locations: np.ndarray, order: int, period: float = 0.0) -> float:
    """The geometric mean of a walk's variances, for a sigma of 1 over one unit."""
    gaps = np.append(period and period - np.ptp(locations), np.diff(locations))
    return _typical_share(gaps, order) * float(gaps.sum()) ** (2 * order - 1)


def _typical_share(gaps: np.ndarray, order: int) -> float:
    """The same if the gaps added up to 1. The variances grow as length^(2 order - 1)."""
    return float(np.exp(np.log(_variances(gaps / gaps.sum(), order, _flat(gaps, order))).mean()))


def _flat(gaps: np.ndarray, order: int) -> np.ndarray:
    """The level, and any slope, as columns."""
    places = np.cumsum(gaps) / gaps.sum()
    return np.vander(places - places.mean(), 1 if gaps[0] else order, increasing=True)


def warn_if_gaps_are_closed(field: GMRF, design: Operator) -> None:
    """Warn if a series that was given only a count is seen at levels that are uneven."""
    part = unscaled(field.precision)
    part = unscaled(part.outer) if isinstance(part, Separable) else part
    is_counted = isinstance(part, Stationary) and not part.rho.ndim
    is_counted = is_counted or (isinstance(part, Differences) and part.counted)
    levels = getattr(design, "_levels", ())
    if not is_counted or len(levels) != part.shape[0] or len(levels) < 3:
        return
    if np.asarray(levels).dtype.kind not in "iuf" and as_dates(levels) is None:
        return
    gaps = abs(np.diff(as_plain_numbers(np.asarray(levels), "levels").astype(float)))
    # Calendar months differ by less than this.
    if gaps.max() > 1.2 * gaps.min():
        verb, k = "ar1" if isinstance(part, Stationary) else "random_walk", gaps.argmax()
        warnings.warn(
            f"jg.{verb} was given a count, so its steps are equal, but the design's levels are "
            f"uneven: {levels[k]} is followed by {levels[k + 1]}. Give it the levels, as in "
            f"jg.{verb}(np.unique(labels), ...), or np.arange({len(levels)}) for equal steps.",
            stacklevel=4,
        )


def _line(size: int, offsets: range, periodic: bool = False) -> StencilPattern:
    return StencilPattern(Lattice((size,), (periodic,), (1.0,)), tuple((k,) for k in offsets))


@pytree
class Stationary(Structured):
    """The inverse of an AR(1) series' correlation matrix."""

    #: Each node's correlation with the one before, or one number for all. The first's is unused.
    rho: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _plain(self) -> Operator:
        first, gain = np.arange(self.size) == 0, ((1 - self.rho) * (1 + self.rho)) ** -0.5
        rows = xp.stack([xp.where(first, 0, -self.rho * gain), xp.where(first, 1, gain)])
        return Gram(Stencil(rows, _line(self.size, range(-1, 1))))

    def _diagonal(self) -> Array:
        links = self.rho**2 / ((1 - self.rho) * (1 + self.rho)) * (np.arange(self.size) > 0)
        return 1 + links + jnp.roll(links, -1)

    def _inverse_root(self) -> Operator:
        return Recursion(self.rho, self.size)

    def _determinant(self) -> Determinant:
        logs = jnp.log1p(-self.rho) + jnp.log1p(self.rho)
        return Determinant(-logs[1:].sum() if logs.ndim else (1 - self.size) * logs)


@pytree
class Recursion(Operator):
    """Turns white noise into a stationary AR(1) series of unit variance."""

    rho: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _apply(self, columns: Array) -> Array:
        def step(last: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
            return (link[0] * last + link[1],) * 2

        gains = jnp.where(jnp.arange(self.size) == 0, 1, jnp.sqrt((1 - self.rho) * (1 + self.rho)))
        innovations = gains[:, None] * columns
        links = jnp.broadcast_to(self.rho, (self.size,)), innovations
        return lax.scan(step, jnp.zeros_like(innovations[0]), links)[1]


@pytree
class Differences(Intrinsic):
    """DᵀD for differences D. It is too ill-conditioned to iterate on, and need not be."""

    order: int = static()
    #: Unless the differences are plain ones: what sums white noise to a walk, and log det.
    sums: Operator | None = None
    logdet: Array | None = None
    #: Whether the user gave a count, and no locations.
    counted: bool = static(default=True)

    def _inverse_root(self) -> Operator:
        return self.null @ (self.sums or RunningSums(self.shape[0], self.order, False))

    def _determinant(self) -> Determinant:
        if self.logdet is not None:
            return Determinant(self.logdet)
        size = self.shape[0]
        product = size if self.order == 1 else size**2 * (size**2 - 1) / 12
        return Determinant(jnp.asarray(math.log(product), self.dtype))


@pytree
class RunningSums(Operator):
    """Repeated cumulative sums."""

    size: int = static()
    order: int = static()
    reverse: bool = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _apply(self, columns: Array) -> Array:
        for _ in range(self.order):
            columns = lax.cumsum(columns, reverse=self.reverse)
        return columns

    def _transpose(self) -> Operator:
        return RunningSums(self.size, self.order, not self.reverse)


@functools.lru_cache(maxsize=8)
def _differences(size: int, order: int, dtype: np.dtype) -> Differences:
    weights = np.diff(np.eye(order + 1), order, axis=0).T * (np.arange(size) < size - order)
    steps = Stencil(constant(weights.astype(dtype)), _line(size, range(order + 1)))
    polynomials = np.vander(np.linspace(-1, 1, size), order, increasing=True)
    return Differences(Gram(steps), flat_null_space(polynomials, dtype), order)


@functools.lru_cache(maxsize=8)
def _walk(name: bytes, order: int, scaled: bool, dtype: np.dtype) -> Differences:
    """`name` holds the gap before each node. The first is zero unless the walk is cyclic."""
    gaps = np.frombuffer(name)
    size, cyclic, flat = len(gaps), bool(gaps[0]), _flat(gaps, order)
    if scaled:
        gaps = gaps / gaps.sum() / _typical_share(gaps, order) ** (1 / (2 * order - 1))
    spread = _innovation_variances(gaps, order)
    slope, gain = (np.divide(1, x, np.zeros(size), where=x > 0) for x in (gaps, spread**0.5))
    before = np.roll(slope, 1)
    weights = np.stack([-gain, gain])
    if order == 2:  # Each row belongs to the middle one of its three nodes.
        weights = np.roll(gain * np.stack([before, -before - slope, slope]), -1, axis=1)
    steps = Stencil(constant(weights.astype(dtype)), _line(size, range(-1, order), cyclic))

    def root(variances: np.ndarray) -> Operator:
        return Diagonal(constant(np.sqrt(variances).astype(dtype)), size)

    def summed(variances: np.ndarray) -> Operator:
        """Running sums of independent terms, which on a ring are given that they add up to zero."""
        closing = constant(np.sqrt(variances / variances.sum())[:, None].astype(dtype))
        sums = RunningSums(size, 1, False) @ root(variances)
        return sums @ Deflation(closing) if cyclic else sums

    sums = summed(gaps) if order == 1 else summed(gaps) @ root(gaps) @ summed(spread)
    logdet = constant(np.asarray(_log_determinant(gaps, order), dtype))
    return Differences(Gram(steps), flat_null_space(flat, dtype), order, sums, logdet)


def _innovation_variances(gaps: np.ndarray, order: int) -> np.ndarray:
    """Those of the steps, or changes of slope, that lead to each node; zero if there is none."""
    before = np.roll(gaps, 1)
    return gaps if order == 1 else (gaps + before) / 2 * (gaps > 0) * (before > 0)


def _log_determinant(gaps: np.ndarray, order: int) -> float:
    """That of the walk's non-zero eigenvalues."""
    size, spread = len(gaps), _innovation_variances(gaps, order)
    # A first-order walk's follows from counting spanning trees.
    first = math.log(size * (gaps.sum() if gaps[0] else 1)) - np.log(gaps[gaps > 0]).sum()
    if order == 1:
        return first
    rest = spread.mean() if gaps[0] else np.cumsum(gaps).var()
    return 2 * first + math.log(rest) - np.log(spread[spread > 0]).sum()


def _variances(gaps: np.ndarray, order: int, flat: np.ndarray) -> np.ndarray:
    """The walk's variances, in linear time. A factor would lose those of a long one to rounding."""
    size, spread = len(gaps), _innovation_variances(gaps, order)
    stages = [spread**0.5, gaps][:order]
    root = LinearOperator(
        (size, size),
        lambda x: functools.reduce(lambda x, w: np.cumsum(w * x), stages, x.ravel()),
        lambda x: functools.reduce(
            lambda x, w: w * np.cumsum(x[::-1])[::-1], stages[::-1], x.ravel()
        ),
        dtype=float,
    )
    variances = slopes = np.cumsum(spread)
    if order == 2:
        with_slope = np.cumsum(gaps * slopes)
        variances = np.cumsum(gaps * (2 * with_slope - gaps * slopes))

    def take_out(left: np.ndarray, right: np.ndarray) -> None:
        """Subtract their outer product from the root."""
        nonlocal root, variances
        variances = variances - 2 * left * (root @ right) + left**2 * (right @ right)
        root = root - aslinearoperator(left[:, None]) @ aslinearoperator(right[None])

    if gaps[0]:
        take_out(root @ (closing := np.sqrt(spread / spread.sum())), closing)
        take_out(np.cumsum(gaps) / gaps.sum(), root.T @ np.eye(1, size, size - 1)[0])
    for direction in (flat / np.linalg.norm(flat, axis=0)).T:
        take_out(direction, root.T @ direction)
    return variances
