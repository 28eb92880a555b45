"""The solves behind a marginal covariance, for one value of the parameters.

Each step is compiled on its own. Called eagerly, as by `fit`, the costly iteration is then
compiled once for all its uses; called under a trace, the same code joins the caller's program.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import jit, jit_with
from jaxgmrf._devices import Devices
from jaxgmrf._pytree import is_traced, knows
from jaxgmrf._status import worst
from jaxgmrf.inference.marginal import Marginal, State
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.columns import pad_columns
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.linalg.factors import is_exact
from jaxgmrf.linalg.sampler import Sampler
from jaxgmrf.linalg.solver import Solver, inverse_root_of, root_of
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.probing.probes import Probes

#: Probes that are not simulated data have no statistical scale, and are solved to this residual.
_PROBE_RESIDUAL = 1e-6
_COSTLY = ("cg+multigrid", "cg+amg", "cg+block", "cg+separable")
#: Multigrid takes tens of iterations, so far more than that means a hopeless matrix.
_MULTIGRID_PATIENCE = 3000


class Workspace:
    """Solvers made on first use, and the worst status and most iterations seen so far.

    Args:
        marginal: the covariance.
        guesses: if given, solutions are kept here under their tags, as warm starts.
        nearby: the `costly()` preconditioners of similar parameters, to reuse.
        pad: whether to widen narrow solves to a full batch, to share its compilation.
        devices: those that share wide solves and draws.
        amplifications: those of the solvers that are known, which saves their pilot runs.
    """

    def __init__(
        self,
        marginal: Marginal,
        guesses: dict[Hashable, Array] | None = None,
        nearby: dict[str, Operator] | None = None,
        pad: bool = False,
        devices: Devices = None,
        amplifications: dict[str, Any] | None = None,
    ) -> None:
        self.amplifications, self._used = dict(amplifications or {}), set[str]()
        self.marginal, self._guesses, self._pad = marginal, guesses, pad
        self._nearby, self._devices = nearby or {}, devices
        self._solvers: dict[str, Solver] = {}
        self.status = self.iterations = jnp.zeros((), jnp.int32)

    def solver(self, name: str) -> Solver | None:
        """The solver for "system" or "precision", if this form has that operator."""
        if name not in self._solvers:
            operator = _system(self.marginal) if name == "system" else self.marginal.precision
            if operator is None:
                return None
            old = self._nearby.get(name)
            route = self.marginal.route
            self._solvers[name] = (
                Solver(operator, old, _COSTLY[0]) if old else Solver.of(operator, route=route)
            )
        return self._solvers[name]

    def costly(self) -> dict[str, Operator]:
        """The preconditioners so far that are worth keeping. A stale one only costs iterations."""
        solvers = self._solvers.items()
        return {
            name: s.preconditioner
            for name, s in solvers
            if s.preconditioner and s.method in _COSTLY
        }

    def iterative(self) -> list[str]:
        """The names of the solvers that iterate."""
        solvers = {name: self.solver(name) for name in ("system", "precision")}
        return [name for name, s in solvers.items() if s and s.method.startswith("cg")]

    def measure(self, tolerance: Tolerance, dtype: jnp.dtype) -> dict[str, Array]:
        """The amplification of each solver that iterates, with a pilot run if it is yet unused."""
        for name in self.iterative():
            if name not in self._used:
                size = self._solvers[name].operator.shape[0]
                self.solve(name, jnp.zeros((size, 1), dtype), tolerance)
        return {name: self.amplifications[name].astype(dtype) for name in self.iterative()}

    def release(self) -> None:
        """Drop the solvers, to make room. They are made again if they are needed."""
        self._solvers, self._nearby, self.amplifications = {}, {}, {}
        vars(self).pop("sampler", None)

    def solve(self, name: str, b: Array, tolerance: Tolerance, tag: Hashable = None) -> Array:
        """Solve with the named operator; without one, b comes back as it is."""
        solver = self.solver(name)
        if solver is None:
            return b
        columns = pad_columns(b) if self._pads(solver) else b
        guesses = {} if self._guesses is None or tag is None else self._guesses
        if solver.method in _COSTLY:
            tolerance = tolerance._replace(max_iterations=_MULTIGRID_PATIENCE)
        guess = guesses.get((name, tag))
        outcome = solver.solve(columns, self._informed(name, tolerance), guess, self._devices)
        self.note(outcome.status, outcome.iterations)
        self._learn(name, outcome.amplification)
        guesses[name, tag] = outcome.x
        return outcome.x if columns is b else _first_columns(outcome.x, b.shape[1])

    def _informed(self, name: str, tolerance: Tolerance) -> Tolerance:
        return tolerance._replace(amplification=self.amplifications.get(name, 0.0))

    def _drawn(self, name: str, found: Draws) -> Array:
        self.note(found.status, found.iterations)
        if found.amplification is not None:
            self._learn(name, found.amplification)
        return found.x

    def _learn(self, name: str, amplification: Array) -> None:
        # Left on several devices, it would draw every later solve on to all of them.
        shared = self._devices and not is_traced(amplification)
        self.amplifications[name] = np.asarray(amplification) if shared else amplification
        self._used.add(name)

    def _pads(self, solver: Solver) -> bool:
        return self._pad and solver.method.startswith("cg")

    def note(self, status: Array, iterations: Array) -> None:
        """Record how a computation ended."""
        self.status, self.iterations = _merge(self.status, self.iterations, status, iterations)

    def weigh(self, residuals: Array, tolerance: Tolerance, tag: Hashable = None) -> State:
        """The state of S⁻¹r for each column r."""
        count, solver = residuals.shape[1], self.solver("system")
        columns = pad_columns(residuals) if solver and self._pads(solver) else residuals
        solutions = self.solve("system", _right_hand_sides(self.marginal, columns), tolerance, tag)
        state = _state(self.marginal, columns, solutions)
        return state if columns is residuals else _first_columns(state, count)

    def spread(self, weights: Array, tolerance: Tolerance, tag: Hashable = None) -> State:
        """The state with the given weights."""
        return State(
            weights, self.solve("precision", _lift(self.marginal, weights), tolerance, tag)
        )

    @functools.cached_property
    def sampler(self) -> Sampler:
        """Draws of the latent field."""
        precision, route = self.marginal.precision, self.marginal.route
        assert precision is not None
        iterates = route == "iterative" or (route == "auto" and precision.shape[0] > DENSE_LIMIT)
        solver = self.solver("precision") if iterates and knows(root_of, precision) else None
        return Sampler.of(precision, route=route, solver=solver)

    def simulate(
        self, field_noise: Array, data_noise: Array, tolerance: Tolerance, rtol: float | None = None
    ) -> Array:
        """Columns with covariance S, from white noise for `sampler` and for the data."""
        tolerance = self._informed("precision", tolerance)
        found = self.sampler.draw_to_average(field_noise, tolerance, rtol, self._devices)
        return _add_noise(self.marginal, self._drawn("precision", found), data_noise)

    def draw_weights(self, key: Array, count: int, tolerance: Tolerance, rtol: float) -> Array:
        """Independent draws from N(0, S⁻¹), as columns. `rtol` is for a covariance's root."""
        marginal = self.marginal
        if marginal.precision is None:
            system = marginal.system()
            assert system is not None
            sampler = Sampler.of(system, route=marginal.route, solver=self.solver("system"))
            noise = jax.random.normal(key, (sampler.noise_size, count), marginal.dtype)
            found = sampler.draw(noise, self._informed("system", tolerance), rtol)
            return self._drawn("system", found)
        rows = self.sampler.noise_size
        shape = (rows + marginal.size * (marginal.noise_sd() is not None), count)
        noise = jax.random.normal(key, shape, marginal.dtype)
        return self.weigh(
            self.simulate(noise[:rows], noise[rows:], tolerance, rtol), tolerance
        ).weights

    def probe(
        self, key: Array, count: int, starts: range, tolerance: Tolerance
    ) -> tuple[State, State]:
        """Some of `count` pairs of states whose pairings add up to tr(S⁻¹ dS), on average.

        They are the batches that begin at `starts`, each as wide as its step.

        Simulated data sets are the probes wherever a draw is cheap. They move an estimate by at
        most its standard error over √count, whatever the gaps and the noise.
        """
        marginal, tag = self.marginal, ("probes", count, starts)
        size, precision = marginal.size, marginal.precision
        dtype, noisy = marginal.dtype, marginal.noise_sd() is not None
        if precision is not None and _can_simulate(precision):
            noise_size = self.sampler.noise_size
            pattern = precision._pattern() if noise_size == precision.shape[0] else None
            field = Probes.of(jax.random.fold_in(key, 1), pattern, noise_size, count)
            data = Probes.of(key, None, size * noisy, count)
            field_noise, data_noise = (_batches(p, starts, dtype) for p in (field, data))
            state = self.weigh(self.simulate(field_noise, data_noise, tolerance), tolerance, tag)
            return state, state
        # A latent field's pattern says nothing about the rows of the data.
        pattern = None if noisy and precision is not None else marginal.field_operator()._pattern()
        probes = Probes.of(key, pattern, size, count)
        columns = _batches(probes, starts, dtype)
        tolerance = tolerance._replace(relative=_PROBE_RESIDUAL, energy=jnp.inf)
        return self.weigh(columns, tolerance, tag), self.spread(columns, tolerance, tag)


def _batches(probes: Probes, starts: range, dtype: jnp.dtype) -> Array:
    batches = [probes.columns(start, starts.step, dtype) for start in starts]
    return jnp.hstack(batches) if len(batches) > 1 else batches[0]


def has_exact_determinant(marginal: Marginal) -> bool:
    """Whether log det S needs no probes."""
    return knows(_exact_determinant, marginal)


def _exact_determinant(marginal: Marginal) -> bool | None:
    return all(is_exact(term, marginal.route) for _, term in marginal.determinants()[0]) or None


def _can_simulate(precision: Operator) -> bool:
    small = precision.shape[0] <= DENSE_LIMIT
    return small or knows(root_of, precision) or knows(inverse_root_of, precision)


@jit_with("count")
def _first_columns(arrays: Any, count: int) -> Any:
    return jax.tree.map(lambda array: array[:, :count], arrays)


@jit
def _merge(status: Array, iterations: Array, new_status: Array, new_iterations: Array) -> tuple:
    return worst(status, new_status), worst(iterations, new_iterations)


@jit
def _system(marginal: Marginal) -> Operator | None:
    return marginal.system()


@jit
def _right_hand_sides(marginal: Marginal, residuals: Array) -> Array:
    return marginal.right_hand_sides(residuals)


@jit
def _state(marginal: Marginal, residuals: Array, solutions: Array) -> State:
    return marginal.state(residuals, solutions)


@jit
def _lift(marginal: Marginal, weights: Array) -> Array:
    return marginal.lift(weights)


@jit
def _add_noise(marginal: Marginal, latent: Array, noise: Array) -> Array:
    sd = marginal.noise_sd()
    return latent if sd is None else marginal.observe(latent) + sd[..., None] * noise
