"""Factors on a line: AR(1) series, random walks and P-splines."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BSpline

from jaxgmrf._checks import as_count, warn
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.series import ar1, period_of, random_walk, typical_variance
from jaxgmrf.formulas.factors import Columns, Factor
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.formulas.tables import as_floats
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import diagonal
from jaxgmrf.operators.structured import Factored

#: Times that are closer than this share of their span differ only by rounding.
_SAME = 1e-9
_EXAMPLES = 200


def times_in(column: Any) -> np.ndarray:
    return as_floats(column, dates=True)


def distinct(times: np.ndarray, least: int) -> np.ndarray:
    found = np.unique(times)
    found = found[np.diff(found, prepend=-np.inf) > _SAME * np.ptp(found)]
    if len(found) < least:
        raise ValueError(
            f"it needs {least} different values or more, but there are {len(found)}. Use a fixed "
            "effect or iid instead."
        )
    return found


def with_times(known: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """The known times and these, or None if none of them is new."""
    times = distinct(times, 1)
    after = np.searchsorted(known, times).clip(1, len(known) - 1)
    gaps = np.minimum(abs(times - known[after - 1]), abs(times - known[after]))
    new = times[gaps > _SAME * np.ptp(known)]
    return np.union1d(known, new) if len(new) else None


def interpolation(nodes: np.ndarray, times: np.ndarray) -> sp.csr_array:
    """Straight lines between the nodes. A time that is at a node has one entry."""
    before = (np.searchsorted(nodes, times) - 1).clip(0, len(nodes) - 2)
    gaps = np.diff(nodes)[before]
    share = (times - nodes[before]) / gaps
    share = np.where(
        abs(share - share.round()) * gaps <= 2 * _SAME * np.ptp(nodes), share.round(), share
    )
    entries = np.column_stack([1 - share, share]).ravel(), (before[:, None] + [0, 1]).ravel()
    matrix = sp.csr_array((*entries, 2 * np.arange(len(times) + 1)), (len(times), len(nodes)))
    matrix.eliminate_zeros()
    return matrix


def _period(times: np.ndarray, cyclic: Any) -> float:
    """Zero if there is none."""
    if isinstance(cyclic, bool | np.bool_):
        return period_of(np.diff(distinct(times, 3)), True) if cyclic else 0.0
    return period_of(np.zeros(1), cyclic)


def _wrapped(times: np.ndarray, start: float, period: float) -> np.ndarray:
    slack = _SAME * period
    return start + (times - start + slack) % period - slack if period else times


@dataclasses.dataclass(frozen=True, eq=False)
class Series(Factor):
    """An AR(1) series."""

    times: np.ndarray
    #: The time at which it is zero, if it has one.
    origin: float | None = dataclasses.field(default=None, kw_only=True)
    place = 0

    @classmethod
    def of(
        cls, verb: str, arguments: tuple[str, ...], columns: Columns, stationary: bool = True
    ) -> Series:
        found = cls(verb, arguments, distinct(times_in(columns[0]), 2))
        return found if stationary else found.from_zero()

    def from_zero(self) -> Series:
        """The series that starts one typical step before its first time."""
        origin = float(self.times[0] - np.median(np.diff(self.times)))
        return dataclasses.replace(self, origin=origin)

    @property
    def size(self) -> int:
        return len(self.times)

    def parameters(self) -> dict[str, Parameter]:
        """The correlation over a typical gap is uniform."""
        gaps = np.diff(self.times)
        if (step := float(np.median(gaps))) == 1 and not (gaps % 1).any():
            return {"rho": Parameter(0.5, ("Uniform", -1.0, 1.0))}
        if not 0.02 < step < 1e5:
            raise ValueError(
                f"its rho is the correlation over one unit of time, which is hard to estimate from "
                f"times that are {step:.3g} apart. Use a unit near that."
            )
        return {"rho": Parameter(0.5 ** (1 / step), ("Beta", step, 1.0))}

    def field(self, values: Mapping[str, Any], sigma: Any) -> GMRF:
        if self.origin is None:
            return ar1(self.times, values["rho"], sigma)
        # It is the stationary series with these innovations, given that it is zero at the origin.
        square, lead = values["rho"] ** 2, float(self.times[0] - self.origin)
        kept, sd = square ** (int(lead) if lead.is_integer() else lead), sigma / (1 - square) ** 0.5
        first = diagonal((np.arange(self.size) == 0) * kept / (1 - kept) / sd**2)
        return GMRF(ar1(self.times, values["rho"], sd).precision + first)

    def design(self, columns: Columns) -> Any:
        return interpolation(self.times, times_in(columns[0]))

    def extended(self, columns: Columns) -> Factor:
        return self._with_times(times_in(columns[0]))

    def including(self, columns: Columns, others: list[Any]) -> Factor:
        origins = [x.origin for x in (self, *others) if x.origin is not None]
        first = self if self.origin is None else dataclasses.replace(self, origin=min(origins))
        return first.extended(columns)

    def _with_times(self, times: np.ndarray) -> Factor:
        if self.origin is not None and times.min() <= self.origin:
            raise ValueError(
                f"it starts from zero at {self.origin:g}, so it cannot predict row "
                f"{times.argmin()}, at {times.min():g}. Put it in the data, with no response."
            )
        more = with_times(self.times, times)
        return self if more is None else dataclasses.replace(self, times=more)

    def examples(self) -> list[np.ndarray]:
        return [self.times]

    def described(self) -> str:
        start = "" if self.origin is None else f", from zero at {self.origin:g}"
        return f"{self.size:,} times{start}, with rho over one unit"


@dataclasses.dataclass(frozen=True, eq=False)
class Walk(Series):
    """A random walk. It sums to zero over the data's own times, or else starts from zero."""

    own_times: np.ndarray
    order: int
    period: float
    #: The walk's sd over one unit, for a sigma of 1.
    unit_sd: float

    @classmethod
    def of(  # type: ignore[override]
        cls,
        verb: str,
        arguments: tuple[str, ...],
        columns: Columns,
        order: int = 1,
        scaled: bool = False,
        cyclic: Any = False,
    ) -> Walk:
        if (order := as_count(order, "order")) > 2:
            raise ValueError(f"order must be 1 or 2, but is {order}.")
        period = _period(times := times_in(columns[0]), cyclic)
        times = distinct(_wrapped(times, times.min(), period), 3 if period else order + 1)
        unit_sd = typical_variance(times, order, period) ** -0.5 if scaled else 1.0
        return cls(verb, arguments, times, times, order, period, unit_sd)

    def from_zero(self) -> Series:
        return self if self.order > 1 or self.period else super().from_zero()

    @property
    def typical_sd(self) -> float:
        if self.origin is not None:
            return self.unit_sd * float(np.mean(self.own_times - self.origin)) ** 0.5
        return self.unit_sd * typical_variance(self.own_times, self.order, self.period) ** 0.5

    def parameters(self) -> dict[str, Parameter]:
        return {}

    def field(self, values: Mapping[str, Any], sigma: Any) -> GMRF:
        if self.origin is not None:
            gains = np.diff(self.times, prepend=self.origin) ** -0.5
            steps = sp.diags_array([gains, -gains[1:]], offsets=[0, -1], format="csr")
            return _from_root(steps.T, sigma * self.unit_sd)
        cyclic = self.period or False
        walk = random_walk(self.times, sigma * self.unit_sd, order=self.order, cyclic=cyclic)
        shapes = np.array(list(self._lines(self.times).values()))
        return walk.constrain(shapes * np.isin(self.times, self.own_times))

    def _times(self, columns: Columns) -> np.ndarray:
        return _wrapped(times_in(columns[0]), self.times[0], self.period)

    def design(self, columns: Columns) -> Any:
        return interpolation(self.times, self._times(columns))

    def extended(self, columns: Columns) -> Factor:
        times = self._times(columns)
        if self.order == 2 and not self.period:  # it is straight between its nodes
            times = np.append(times[(times < self.times[0]) | (times > self.times[-1])], self.times)
        return self._with_times(times)

    def _lines(self, times: np.ndarray) -> dict[str, np.ndarray]:
        found = {"level": np.ones(len(times)), "slope": times - self.own_times.mean()}
        return dict(list(found.items())[: 1 if self.period else self.order])

    def lines(self, columns: Columns) -> dict[str, np.ndarray]:
        return self._lines(times_in(columns[0]))

    def described(self) -> str:
        text = f"a walk of order {self.order} over {self.size:,} times"
        if self.origin is not None:
            return f"{text}, from zero at {self.origin:g}"
        text += f", with the period {self.period:g}" * bool(self.period)
        return f"{text}, with no {' or '.join(self._lines(self.times))} of its own"


def _from_root(root: sp.sparray, sigma: Any) -> GMRF:
    """Only sparse matrices have the pattern that a product's factorisation needs."""
    return GMRF(sigma**-2 * Factored(as_operator(root @ root.T), as_operator(root)))


@dataclasses.dataclass(frozen=True, eq=False)
class Smooth(Factor):
    """A second-order walk on the coefficients of cubic B-splines, scaled to a typical sd of 1."""

    #: The ends of the data, or of a period; and the data's mean.
    low: float
    high: float
    centre: float
    cyclic: bool
    #: Each spline's mean over the data.
    means: np.ndarray
    #: Whether its level and slope are as random as its widest bend, as they must be in a product.
    proper: bool = False
    place = 0

    @classmethod
    def of(
        cls,
        verb: str,
        arguments: tuple[str, ...],
        columns: Columns,
        k: int = 10,
        cyclic: Any = False,
    ) -> Smooth:
        x, count = times_in(columns[0]), as_count(k, "k", 4)
        (low, high), period = distinct(x, 3)[[0, -1]].tolist(), _period(x, cyclic)
        ends = low, low + period if period else high
        blank = cls(verb, arguments, *ends, float(x.mean()), bool(period), np.zeros(count))
        return dataclasses.replace(blank, means=blank.design(columns).mean(axis=0))

    @property
    def size(self) -> int:
        return len(self.means)

    def field(self, values: Mapping[str, Any], sigma: Any) -> GMRF:
        if self.proper:
            return _from_root(sp.csr_array(self._proper_root), sigma)
        walk = random_walk(self.size, sigma, order=2, scaled=True, cyclic=self.cyclic)
        slope = np.arange(self.size) - (self.size - 1) / 2
        return walk.constrain(np.array([self.means, slope][: 2 - self.cyclic]))

    @functools.cached_property
    def _proper_root(self) -> np.ndarray:
        units = np.eye(self.size)
        bends = np.diff(np.vstack([units, units[:2]]) if self.cyclic else units, 2, axis=0)
        values, vectors = np.linalg.eigh(bends.T @ bends)
        values = np.maximum(values, values[2 - self.cyclic])
        return vectors * np.sqrt(values * np.mean(1 / values))

    def design(self, columns: Columns) -> Any:
        x, span, count = times_in(columns[0]), self.high - self.low, self.size
        pieces = count if self.cyclic else count - 3
        place = (x - self.low) / span * pieces
        inside = place % pieces if self.cyclic else place.clip(0, pieces)
        basis = BSpline.design_matrix(inside, np.arange(-3.0, pieces + 4), 3)
        if self.cyclic:
            return sp.csr_array((basis.data, basis.indices % count, basis.indptr), (len(x), count))
        # Beyond the data it goes on straight, with the slope that it has at that end.
        slopes = np.zeros((2, count))
        slopes[0, [0, 2]] = slopes[1, [-3, -1]] = -0.5, 0.5
        beyond = np.column_stack([np.minimum(place, 0), np.maximum(place - pieces, 0)])
        return sp.csr_array(basis + sp.csr_array(beyond) @ sp.csr_array(slopes))

    def extended(self, columns: Columns) -> Factor:
        x, slack = times_in(columns[0]), 1e-6 * (self.high - self.low)
        if not self.cyclic and (far := (x < self.low - slack) | (x > self.high + slack)).any():
            warn(
                f"{columns[0].name} is beyond the data of its smooth, {self.low:.4g} to "
                f"{self.high:.4g}, in {far.sum():,} rows, such as {x[far][0]:.4g} in row "
                f"{far.argmax()}. There the curve goes on straight, and its sd is too small. Clip "
                "the column, or drop those rows."
            )
        return self

    def including(self, columns: Columns, others: list[Any]) -> Factor:
        period = self.cyclic and self.high - self.low
        found = self.of(self.verb, self.arguments, columns, self.size, period)
        return dataclasses.replace(found, proper=self.proper)

    def lines(self, columns: Columns) -> dict[str, np.ndarray]:
        x = times_in(columns[0])
        return {"level": np.ones(len(x))} | ({} if self.cyclic else {"slope": x - self.centre})

    def examples(self) -> list[np.ndarray]:
        return [np.linspace(self.low, self.high, _EXAMPLES // (1 + 3 * self.proper))]

    def described(self) -> str:
        return (
            f"{self.size} {'cyclic ' * self.cyclic}P-splines from {self.low:.4g} to {self.high:.4g}"
        )
