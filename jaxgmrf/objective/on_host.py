"""The likelihood's derivatives on the host, where one small program gives those of the model.

Let z hold the field and the coefficients, so that η = m + Bz, and let H = Q + BᵀWB have the inverse
Σ. As the mode moves it changes W, and so log det H at the rate -2c, for c = -½ W′ diag(BΣBᵀ). With
s = ΣBᵀc, the gradient of Laplace's approximation is that of

    Σℓ + cᵀη + sᵀ(Bᵀℓ′ - Qz) - ½ zᵀQz - ½ ⟨Σ, H⟩ + ½ log det Q,

with z, s, c and Σ held still. Gaussian data have c = 0. Each parameter takes one complex step.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator, cg

from jaxgmrf._host import to_host
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.likelihoods.continuous import Normal
from jaxgmrf.objective.information import Change, responses
from jaxgmrf.objective.parameters import Parameters
from jaxgmrf.objective.program import Program, Split, TreeMap
from jaxgmrf.problem.host import HostChoice, Reader, Reading, spelled
from jaxgmrf.problem.joint import times_design, times_transpose
from jaxgmrf.problem.problem import Problem
from jaxgmrf.problem.solver import Solver
from jaxgmrf.routes.host import OnHost

#: The complex step, whose square is lost in rounding beside any value.
_STEP = 1e-40
#: This share of its diagonal lets any prior be factorised whole, and hardly moves the information.
_RIDGE = 1e-11


class HostDerivatives:
    """For a function from the unconstrained parameters to a problem."""

    def __init__(
        self, bound: Callable[[Array], Problem], parameters: Parameters, choice: HostChoice
    ) -> None:
        self._map = TreeMap(lambda theta: spelled(bound(theta), True), parameters.start)
        self._map.fixed, self._dtype = to_host(self._map.fixed), parameters.start.dtype
        self.is_constant = not any(self._map.moves)
        self._shapes: list[tuple[int, ...]] = []

        def packed(theta: Array, direction: Array) -> tuple:
            """As two vectors, since each array that a program gives takes time to fetch."""
            *both, others = jax.jvp(self._map.outputs, (theta,), (direction,), has_aux=True)
            self._shapes = [leaf.shape for leaf in both[0]]
            return *(jnp.concatenate([theta[:0], *map(jnp.ravel, x)]) for x in both), others

        self._program = Program(packed, parameters.start, parameters.start)
        self._ends = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self._reader = Reader(self._split(np.asarray(parameters.start)).join(), choice)
        self._read = functools.lru_cache(len(parameters.start) + 2)(self._read_anew)

    def _run(self, theta: np.ndarray, index: int | None) -> tuple:
        direction = np.arange(len(theta)) == index
        return self._program(theta.astype(self._dtype), direction.astype(self._dtype))

    def _cut(self, packed: Array) -> list[np.ndarray]:
        flat, edges = np.asarray(packed, float), itertools.pairwise(self._ends)
        return [flat[a:b].reshape(shape) for (a, b), shape in zip(edges, self._shapes, strict=True)]

    def _split(self, theta: np.ndarray) -> Split:
        values, _, others = self._run(theta, None)
        return self._map.split(self._cut(values), to_host(others))

    def _read_anew(self, name: bytes, index: int | None) -> Reading:
        theta = np.frombuffer(name)
        if index is None:
            return self._reader.read(self._split(theta).leaves(), self._reader.first)
        still = self._read(name, None)
        leaves, changes = list(still.leaves), self._cut(self._run(theta, index)[1])
        for place, change in zip(np.flatnonzero(self._map.moves), changes, strict=True):
            if np.count_nonzero(change):
                leaves[place] = leaves[place] + 1j * _STEP * change
        return self._reader.read(leaves, still)

    def problem(self, theta: np.ndarray, index: int | None = None) -> Problem:
        """With an index, after a complex step in that parameter."""
        return self._read(theta.tobytes(), index).problem

    def moves_likelihood(self, theta: np.ndarray, index: int) -> bool:
        """Whether the likelihood's own arrays depend on that parameter."""
        return _is_complex(self.problem(theta, index).likelihood)

    def change(self, solver: Solver, theta: np.ndarray, index: int) -> Change:
        """The effect of one parameter at theta, on the state that the solver has."""
        data = self.problem(theta, index).observed(solver.mode)
        found = responses(data, solver.solved.state, solver.solved.estimates)
        return Change.of(*jax.tree.map(lambda x: x.imag / _STEP, found))

    def spread(self, solver: Solver, columns: Any, tolerance: Tolerance, tag: Hashable) -> Any:
        """The prior's covariance times the columns."""
        prior: Any = solver.problem.precision
        ridge = 1 + _RIDGE * (prior.structure.rows == prior.structure.columns)
        route = OnHost(dataclasses.replace(prior, values=ridge * prior.values))
        return route.solve(columns, tolerance).x

    def score(self, solver: Solver, theta: np.ndarray, probes: int, wanted: np.ndarray) -> tuple:
        """The gradient's `wanted` entries, its error of zero, and a function for the value."""
        solver.solved.workspace.note(solver.prior_determinant.status)
        score = np.full(len(theta), np.nan if solver.solved.workspace.status else 0.0)
        if not solver.solved.workspace.status:
            scalar = _Scalar(solver)
            score[wanted] = [
                scalar(self.problem(theta, k)) for k in np.flatnonzero(wanted).tolist()
            ]
        return (
            score / _STEP,
            np.zeros((len(theta),) * 2),
            lambda: solver.host_log_likelihoods()[0].sum(),
        )


def _is_complex(*trees: Any) -> bool:
    return any(leaf.dtype.kind == "c" for leaf in jax.tree.leaves(trees))


class _Scalar:
    """The scalar of the module's docstring. A call gives its imaginary part after a step."""

    def __init__(self, solver: Solver) -> None:
        self._solver, problem = solver, solver.problem
        self._replicates = _columns(problem).shape[1]
        if problem.design is None:
            return
        self._z, self._trend, self._system = solver.joint
        self._variances: Any = solver.row_variances(None, 1)[0][:, None]
        self._eta = problem.prior_mean()[:, None] + times_design(problem, self._z)
        self._weights: Any = 1 / solver.solved.data.marginal.noise_variance()
        self._s, self._shift = (0 * self._z[0], 0 * self._z[1]), 0 * self._eta
        if problem.likelihood is None:
            self._slope = self._on_eta = (_columns(problem) - self._eta) * self._weights[..., None]
            return
        slope, c, bend = (x[:, None] for x in self._rates(problem, self._eta[:, 0]))
        self._s = self._covariance_times(c if problem.concave else self._fed_back(c))
        self._slope, self._shift = slope, times_design(problem, self._s)
        self._on_eta = self._slope + c - self._shift * bend

    def _rates(self, problem: Problem, eta: Any) -> tuple[Any, Any, Any]:
        """The slope, c, and the true curvature."""
        variances = self._variances[:, 0]
        if (coupling := problem.coupling) is None:
            slope, curvature = problem.slopes(eta + 1j * _STEP)
            return slope.real, -variances * curvature.imag / (2 * _STEP), -slope.imag / _STEP
        # A predictor moves the weights of its whole block, so each slot takes a step of its own.
        ahead, c = len(eta) - len(coupling.owners), np.zeros(len(eta))
        for slot in range(coupling.width):
            rows, steps = np.flatnonzero(coupling.slots == slot), np.zeros(len(eta), complex)
            steps[ahead + rows] = 1j * _STEP
            slope, curvature = problem.slopes(eta + steps)
            rates = coupling.sums((variances * curvature.imag)[ahead:])
            c[ahead + rows] = -rates[coupling.groups[rows]] / (2 * _STEP)
        return slope.real, c, curvature.real

    def _covariance_times(self, rows: np.ndarray) -> tuple:
        """ΣBᵀ times a column that has a number for each row."""
        return self._solver.joint.covariance_times(*times_transpose(self._solver.problem, rows))

    def _fed_back(self, c: np.ndarray) -> np.ndarray:
        """(I - D BΣBᵀ)⁻¹c, since W exceeds the true curvature by D; NaN if that fails."""
        problem = self._solver.problem
        root = np.sqrt(np.maximum(problem.excess(self._eta[:, 0]), 0))  # type: ignore[arg-type]

        def response(x: np.ndarray) -> np.ndarray:
            return root * times_design(problem, self._covariance_times(x[:, None]))[:, 0]

        matrix = LinearOperator((len(c),) * 2, lambda x: x - response(root * x), dtype=float)
        solved, failed = cg(matrix, response(c[:, 0]), rtol=1e-8, maxiter=300)
        return c + (root * solved)[:, None] * (np.nan if failed else 1)

    def __call__(self, moved: Any) -> float:
        total: Any = 0.5j * self._replicates * self._solver.prior_determinant.change(moved)
        total += self._replicates * moved.filler
        if moved.design is None:
            residuals = _columns(moved) - moved.mean[:, None]
            return np.imag(total - np.sum(residuals * moved.precision._apply(residuals)) / 2)
        (field, _), (trend, _), half = self._z, self._trend, self._replicates / 2
        if _is_complex(moved.precision):
            left = np.hstack([field / 2 + self._s[0], half * trend])
            total -= np.sum(left * moved.precision._apply(np.hstack([field, trend])))
        system = moved.precision
        if _is_complex(moved.design):
            system = system.plus_gram(moved.design, self._weights)
        total -= 1j * half * self._system.change(system)
        if _is_complex(moved.design, moved.covariates, moved.mean, moved.offset):
            eta = moved.prior_mean()[:, None] + times_design(moved, self._z)
            total += np.sum(self._on_eta * eta + self._slope * times_design(moved, self._s))
            total -= half * np.sum(self._weights[..., None] * times_design(moved, self._trend) ** 2)
        if _is_complex(moved.noise_sd):
            total += Normal(moved.noise_sd[..., None]).log_prob(_columns(moved), self._eta).sum()
            total -= half * np.sum(self._variances[:, 0] / moved.noise_sd**2)
        if _is_complex(moved.likelihood):
            slope, curvature = moved.slopes(eta := self._eta[:, 0])
            total += moved.likelihood.log_prob(moved.y, eta).sum() + slope @ self._shift[:, 0]
            total -= curvature @ self._variances[:, 0] / 2
        return np.imag(total)


def _columns(problem: Problem) -> Any:
    """The data, with a column for each replicate."""
    return problem.y.reshape(-1, problem.y.shape[-1]).T
