"""The route for a matrix on the host. Its answers are NumPy's arrays, and have no derivatives."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from jaxgmrf._devices import Devices
from jaxgmrf._records import Estimate
from jaxgmrf._status import Status
from jaxgmrf.cholesky.host import HostFactor, HostPlan, host_plan
from jaxgmrf.cholesky.subspace import Subspace
from jaxgmrf.krylov.cg import ROUNDING_LIMIT, Outcome, Tolerance
from jaxgmrf.krylov.columns import host_noise
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.operators.factorisation import pivots_are_sound
from jaxgmrf.operators.host import HostMatrix, Structure
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.subspace import NullSpace
from jaxgmrf.routes.base import Route, exact_draws, exact_variances

#: The digits of a float64 that a solve gets right.
_DIGITS = 15
#: A guess at the condition from the pivots is trusted only if it is this far below a limit.
_DOUBT = 100
#: The steps of the power method that finds the heaviest combination of wide rows.
_POWER_STEPS = 5
#: The most numbers that solves for the rows of a design hold at a time: 32 MB.
_CHUNK = 4_000_000


class OnHost(Route):
    """The matrix is factorised when it is first asked about."""

    operator: HostMatrix
    name = "cholesky"

    def __init__(self, operator: HostMatrix) -> None:
        self.operator, self._matrix, self._spare = operator, operator, None
        if operator.local is not None:
            self._matrix, self._spare = operator.local.imposed(operator)
        self._plan, self._places, self._shares = _layout(self._matrix.structure, self._matrix.cover)
        self._inverse_entries: dict[Structure, np.ndarray] = {}

    @functools.cached_property
    def _factor(self) -> tuple[HostFactor, Subspace, np.ndarray]:
        """The pinned matrix's factor, what changes of low rank add, and that matrix's diagonal."""
        plan, null = self._plan, self._matrix.null
        panels = np.bincount(self._places, self._shares * self._matrix.values, plan.numbers)
        entries = panels[plan.diagonal]
        nodes = np.flatnonzero([] if null is None or null.pins is None else null.pins)
        pins = np.where(entries[nodes] > 0, entries[nodes], np.abs(entries).mean())
        panels[plan.diagonal[nodes]] += pins
        pinned = np.zeros((len(entries), len(nodes)))
        pinned[nodes, np.arange(len(nodes))] = np.sqrt(pins)
        factor = HostFactor(plan, panels)
        subspace = _subspace(factor, null, pinned, self._matrix.low_rank)
        return factor, subspace, panels[plan.diagonal]

    @functools.cached_property
    def _cancellation(self) -> float:
        """Wide rows' variances are differences, which cancel as the rows outweigh the prior.

        Rows that overlap, or that a smooth field joins, do so together, far more than any alone.
        """
        if (rows := self._matrix.low_rank) is None:
            return 0.0
        root = rows @ self._factor[1].lost
        heaviest = root[np.argmax(np.sum(root**2, axis=1))]
        for _ in range(_POWER_STEPS):
            heaviest = root.T @ (root @ (heaviest / (np.linalg.norm(heaviest) or 1)))
        return float(np.linalg.norm(heaviest))

    def condition_exceeds(self, limit: float) -> bool:
        """Whether the weakest mode magnifies the entries' rounding more than so many times."""
        factor, _, entries = self._factor
        if self._cancellation > limit:
            return True
        # A weak mode that is spread over n nodes leaves a pivot of n times its eigenvalue.
        if _DOUBT * len(entries) * np.max(entries / factor.pivots) < limit:
            return False
        x = factor.solve(b := np.sqrt(entries)[:, None] * host_noise(len(entries))[:, :1])
        return bool(np.sum(entries[:, None] * x * x) > limit * np.sum(x * b))

    @functools.cached_property
    def _status(self) -> np.int32:
        factor, subspace, entries = self._factor
        values, structure = self.operator.values, self.operator.structure
        if not np.isfinite(values).all():
            return np.int32(Status.NOT_FINITE)
        if not (structure.symmetric or _is_symmetric(self.operator, np.sqrt(np.abs(entries)))):
            return np.int32(Status.NOT_SYMMETRIC)
        if not (pivots_are_sound(factor.pivots, entries) and np.isfinite(subspace.logdet)):
            return np.int32(Status.NOT_POSITIVE_DEFINITE)
        return np.int32(
            Status.STAGNATED * self.condition_exceeds(ROUNDING_LIMIT / np.finfo(float).eps)
        )

    def setup_status(self) -> Any:
        return self._status

    def _solved(self, b: np.ndarray) -> Any:
        x = self._solved_once(b)
        if self.operator.low_rank is None:
            return x
        # Each refinement wins back as many digits as the cancellation leaves.
        digits = np.fmax(_DIGITS - np.log10(1 + self._cancellation), 1)
        for _ in range(int(_DIGITS / digits)):
            x = x + self._solved_once(b - self.operator._apply(x))
        return x

    def _solved_once(self, b: Any) -> Any:
        factor, subspace, _ = self._factor
        b = b if (null := self.operator.null) is None else null._apply(b)
        x: Any = factor.solve(b)
        return subspace.solved(b, x) if subspace.lost.size else x

    def solve(
        self, b: Any, tolerance: Tolerance, x0: Any = None, devices: Devices = None
    ) -> Outcome:
        x, zero = self._solved(b), np.zeros(())
        status = self._status or np.int32(Status.NOT_FINITE * ~np.isfinite(x).all())
        return Outcome(x, np.int32(0), zero, status, zero)  # type: ignore[arg-type]

    @property
    def noise_size(self) -> int:
        return len(self._factor[1].directions) + self._factor[1].regained.shape[1]

    def _draw(self, noise: Any, tolerance: Tolerance, rtol: float | None) -> Draws:
        (factor, subspace, _), size = self._factor, self.operator.shape[0]
        own, for_rows, for_pins = np.split(noise, [size, len(subspace.directions)])
        draws: Any = factor.colour(own)
        draws += subspace.regained @ for_pins - subspace.lost @ (
            subspace.directions.T @ np.vstack([draws, for_rows])
        )
        if self.operator.local is not None:
            draws = self.operator.local.projection @ draws
        return exact_draws(draws, self.setup_status())

    @functools.cached_property
    def log_determinant(self) -> float:
        """NaN unless the matrix is positive definite."""
        factor, subspace, _ = self._factor
        value = np.log(factor.pivots).sum() + subspace.logdet
        if self._spare is not None:
            value += np.log((self._spare**2).sum(axis=0)).sum()
        return np.nan if self._status else float(value)

    @functools.cached_property
    def _inverted(self) -> np.ndarray:
        return self._factor[0].inverted()

    def change(self, moved: HostMatrix) -> float:
        """tr(Q⁻¹ Im M), for an M that has no entry outside this matrix's pattern."""
        if not np.iscomplexobj(moved.values):
            return 0.0
        if (found := self._inverse_entries.get(structure := moved.structure)) is None:
            own, (_, lost, regained, _) = structure is self._matrix.structure, self._factor[1]
            found = self._inverted[self._places if own else _places_in(self._plan, structure)]
            for sign, columns in ((-1, lost), (1, regained)):
                for column in np.ascontiguousarray(columns.T):
                    found += sign * column[structure.rows] * column[structure.columns]
            if self._spare is not None:
                found -= (self._spare @ self._spare.T)[structure.rows, structure.columns]
            self._inverse_entries[structure] = found
        if (rows := moved.low_rank) is None:
            return found @ moved.values.imag
        return (
            found @ moved.values.imag
            + 2 * (rows.imag * self._solved(rows.real.T.toarray()).T).sum()
        )

    def variances(self, design: Any) -> Estimate:
        (_, lost, regained, _), size = self._factor[1], self.operator.shape[0]
        if design is None:
            value, apart = self._inverted[self._plan.diagonal], np.zeros(0, int)
        else:
            places, apart = _pair_places(self._plan, design.structure)
            value = design.products @ self._inverted[places]
            lost, regained = design._apply(lost), design._apply(regained)
        value = value + np.sum(regained**2, axis=1) - np.sum(lost**2, axis=1)
        if (spare := self._spare) is not None:
            value -= ((spare if design is None else design.matrix @ spare) ** 2).sum(axis=1)
        for start in range(0, len(apart), step := max(_CHUNK // size, 1)):
            rows = design.matrix[chosen := apart[start : start + step]].T.toarray()
            value[chosen] = np.sum(rows * self._solved(rows), axis=0)
        # A node that constraints hold still can come out just below zero.
        return exact_variances(np.abs(value), self.setup_status(), self.name)


def _subspace(
    factor: HostFactor, null: NullSpace | None, pinned: np.ndarray, rows: Any
) -> Subspace:
    """To add RᵀR is to impose Rx + ε = 0, for white noise ε on nodes of its own.

    Only the `directions` keep their rows for those nodes.
    """
    if rows is None:
        return Subspace.of(factor.solve, null, pinned)
    count, size = rows.shape
    held = [] if null is None else [null.fixed._dense(), null.flat]
    basis: Any = np.pad(np.hstack([*held, rows.T.toarray()]), ((0, count), (0, 0)))
    basis[size:, -count:] = np.eye(count)
    found = Subspace.of(
        lambda b: np.vstack([factor.solve(b[:size]), b[size:]]),
        NullSpace(Dense(basis), basis[:0, 0], basis[:, :0], None),
        np.pad(pinned, ((0, count), (0, 0))),
    )
    return found._replace(lost=found.lost[:size], regained=found.regained[:size])


def _layout(structure: Structure, cover: Pattern | None) -> tuple[HostPlan, np.ndarray, np.ndarray]:
    """The plan; each entry's place in its panels; and its share there, beside its mirror image."""
    if (found := structure.kept.get(cover)) is None:
        plan = host_plan(cover or structure.pattern)
        if (places := plan.locate(structure.rows, structure.columns)).min(initial=0) < 0:
            # A small operator that was formed whole has zeros outside the pattern that it states.
            plan = host_plan(structure.pattern)
            places = plan.locate(structure.rows, structure.columns)
        shares = np.where(structure.rows == structure.columns, 1, 0.5)
        structure.kept = {cover: (found := (plan, places, shares))}
    return found


@functools.lru_cache(maxsize=2)
def _places_in(plan: HostPlan, structure: Structure) -> np.ndarray:
    return plan.locate(structure.rows, structure.columns)


def _is_symmetric(matrix: HostMatrix, scales: np.ndarray) -> bool:
    """To within the rounding of entries that were given in float32."""
    skew = (matrix.matrix - matrix.matrix.T).tocoo()
    return bool(np.all(np.abs(skew.data) <= 1e-5 * scales[skew.row] * scales[skew.col]))


@functools.lru_cache(maxsize=4)
def _pair_places(plan: HostPlan, design: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Where a design's `pairs` are in the panels; and the rows that need a solve instead."""
    places = plan.locate(design.pairs.rows, design.pairs.columns)
    return places, np.flatnonzero(design.wide | (design.pairs.shares @ (places < 0)))
