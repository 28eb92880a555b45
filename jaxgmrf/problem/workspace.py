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

from jaxgmrf._compile import jit_with, portable
from jaxgmrf._devices import Devices, split_rows_at
from jaxgmrf._host import in_jax, read_back, to_host
from jaxgmrf._status import worst
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.columns import BATCH, pad_columns, white_noise
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.operators.base import Operator
from jaxgmrf.probing.probes import Probes
from jaxgmrf.problem.anchor import Anchor, Pilots, design_of_sum
from jaxgmrf.problem.gauges import local_gauges
from jaxgmrf.problem.marginal import Marginal, State
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.prepare import choose, prepare
from jaxgmrf.routes.request import Question, Request

#: Probes that are not simulated data have no statistical scale, and are solved to this residual.
_PROBE_RESIDUAL = 1e-6
#: Multigrid takes tens of iterations, so far more than that means a hopeless matrix.
_MULTIGRID_PATIENCE = 3000
_NONE = np.int32(0)
#: The warm starts of more probes than this would outweigh all else in memory.
_MOST_WARM = 64
#: A large fit mostly uses all its probes just once, so warm starts of more numbers than this are
#: kept only from their second use.
_SMALL_WARM = 8_000_000
#: A preconditioner serves until a gauge has changed by this much, or a sum's design by this share.
_STALE_PRECONDITIONER, _DESIGN_CHANGE = 1.0, 1e-3


class Workspace:
    """Routes prepared on first use, and the worst status and most iterations seen so far.

    Args:
        marginal: the covariance. Its method takes the place of the request's.
        request: all that will be asked here.
        guesses: warm starts by operator and tag. If given, `self.guesses` gains new solutions.
        nearby: what was `reusable` at similar parameters.
        amplifications: for solves whose pilot runs are known, their bounds on error over residual.
        solver: the system's route, if that is prepared already.
        pad: whether to widen narrow solves to a full batch, to share its compilation.
        devices: those that share wide solves and draws.
    """

    def __init__(
        self,
        marginal: Marginal,
        request: Request,
        *,
        guesses: dict[Hashable, Any] | None = None,
        nearby: dict[str, Operator] | None = None,
        amplifications: dict[str, Any] | None = None,
        solver: Route | None = None,
        pad: bool = False,
        devices: Devices = None,
    ) -> None:
        self.marginal, self.request = marginal, request.but(method=marginal.method)
        self.guesses, self._keeps_guesses = dict(guesses or {}), guesses is not None
        self.amplifications, self._used = dict(amplifications or {}), set[str]()
        self._nearby, self._pad, self._devices = nearby or {}, pad, devices
        self._routes: dict[str, dict[Question, Route]] = {"system": {}, "precision": {}}
        if solver is not None:
            self._routes["system"][Question.SOLVE] = solver
        self.status: Any = _NONE
        self.iterations: Any = _NONE
        #: Where the preconditioners were made.
        self._anchor: Anchor | None = None
        #: The gauges here, if the pilot runs are being made anew.
        self._measuring_at: list[Array] | None = None

    def successor(self, marginal: Marginal, recheck: bool = False, renew: bool = True) -> Workspace:
        """The workspace for a nearby model, with the warm starts and the set-up that still serve.

        Args:
            marginal: that model's covariance.
            recheck: whether to trust no pilot run, since gauges can miss a falling eigenvalue.
            renew: whether to make new preconditioners if the model has moved far from the old.
        """
        other = Workspace(
            marginal, self.request, guesses=self.guesses, pad=self._pad, devices=self._devices
        )
        if "system" in marginal.signs:
            other._is_exact = self._is_exact
        if not in_jax(marginal):  # the host keeps a factor only for the very same matrix
            if all(map(_is_same, *map(jax.tree.leaves, (marginal, self.marginal)))):
                other._routes = self._routes
        else:
            here, anchor = other.gauges, self._updated_anchor()
            design = to_host(design_of_sum(marginal))
            if not (anchor and anchor.preconditioners) or (renew and self._is_stale(here, design)):
                anchor = Anchor(here, {}, [], None, design=design)
            other._anchor, other._nearby = anchor, anchor.preconditioners
            other.amplifications = anchor.amplifications(here, not recheck)
            other._measuring_at = None if any(other.amplifications.values()) else here
        return other

    @functools.cached_property
    def gauges(self) -> list[Array]:
        return read_back(local_gauges(self.marginal))

    def _updated_anchor(self) -> Anchor | None:
        """With the costly set-up that was made here, and its pilot runs if they are new."""
        if (anchor := self._anchor) is None:
            return None
        kept, pilots = self.reusable() | anchor.preconditioners, anchor.pilots
        if self._measuring_at is not None:
            measured = {name: x for name, x in self.amplifications.items() if name in kept}
            pilots = Pilots(self._measuring_at, measured)
        return anchor._replace(preconditioners=kept, pilots=pilots)

    def _is_stale(self, here: list[Array], design: Any) -> bool:
        assert self._anchor is not None
        is_far = self._anchor.is_beyond(here, _STALE_PRECONDITIONER)
        return bool(is_far or self._anchor.has_other_design(design, _DESIGN_CHANGE))

    def afresh(self) -> Workspace:
        """The same with no warm starts and no set-up, for after a failure."""
        options: dict[str, Any] = {"pad": self._pad, "devices": self._devices}
        return Workspace(self.marginal, self.request, guesses={}, **options)

    @functools.cached_property
    def _operators(self) -> dict[str, Any]:
        marginal = self.marginal  # a compiled program would copy the precision
        return {
            n: system_of(marginal) if n == "system" else marginal.precision for n in marginal.signs
        }

    def _request(self, name: str) -> Request:
        """The precision follows the system, since shared probes cancel much of their error."""
        if name == "system" or "system" not in self._operators:
            return self.request
        exact = self._is_exact
        return self.request.but(sparse=exact, exact=exact, rigorous=exact, design=None)

    @functools.cached_property
    def _is_exact(self) -> bool:
        return not choose(self._operators["system"], Question.SOLVE, self.request).iterates

    def route(self, name: str, question: Question) -> Route:
        """The route of the "system" or the "precision", ready for the question."""
        made = self._routes[name]
        if question not in made:
            earlier = reversed(made.values()), self._nearby.get(name)
            made[question] = prepare(self._operators[name], question, self._request(name), *earlier)
        return made[question]

    def chosen(self, question: Question) -> dict[str, Route]:
        """Each operator's route, with no set-up done."""
        return {
            name: choose(x, question, self._request(name)) for name, x in self._operators.items()
        }

    @property
    def needs_probes(self) -> bool:
        """Whether log det S must be estimated from probes."""
        return any(route.needs_probes for route in self.chosen(Question.LOGDET).values())

    def determinant_routes(self, question: Question = Question.LOGDET) -> dict[str, Route]:
        return {name: self.route(name, question) for name in self._operators}

    def reusable(self) -> dict[str, Operator]:
        """The set-up so far that is worth keeping for nearby parameters."""
        routes = ((name, route) for name, made in self._routes.items() for route in made.values())
        return {name: setup for name, route in routes if (setup := route.reusable())}

    def iterating(self) -> list[str]:
        """The names of the operators whose solves iterate."""
        return [name for name, route in self.chosen(Question.SOLVE).items() if route.iterates]

    def measure(self, tolerance: Tolerance, dtype: jnp.dtype) -> dict[str, Array]:
        """The amplification of each solve that iterates, with a pilot run if it is yet unused."""
        names = self.iterating()
        for name in names:
            if name not in self._used:
                self.solve(name, jnp.zeros((self._operators[name].shape[0], 1), dtype), tolerance)
        return {name: self.amplifications[name].astype(dtype) for name in names}

    def solve(self, name: str, b: Array, tolerance: Tolerance, tag: Hashable = None) -> Array:
        """Solve with the named operator; without one, b comes back as it is."""
        if name not in self._operators:
            return b
        route, columns = self.route(name, Question.SOLVE), self._padded(name, b)
        if route.reusable():
            tolerance = tolerance._replace(max_iterations=_MULTIGRID_PATIENCE)
        guess = self.guesses.get((name, tag))
        outcome = route.solve(columns, self._informed(name, tolerance), guess, self._devices)
        self.note(outcome.status, outcome.iterations)
        self._learn(name, outcome.amplification)
        # A closed form needs no warm start, but callers read the system's solutions from here.
        if self._keeps_guesses and tag is not None and (name == "system" or route.checks_residual):
            self.guesses[name, tag] = outcome.x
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
        self.amplifications[name] = read_back(amplification)
        self._used.add(name)

    def _padded(self, name: str, columns: Array) -> Array:
        if not self._pad or name not in self._operators:
            return columns
        return pad_columns(columns, self.route(name, Question.SOLVE).batch)

    def note(self, status: Any, iterations: Any = _NONE) -> None:
        """Record how a computation ended."""
        news = read_back((status, iterations))
        self.status, self.iterations = _merge(self.status, self.iterations, *news)

    def weigh(self, residuals: Array, tolerance: Tolerance, tag: Hashable = None) -> State:
        """The state of S⁻¹r for each column r."""
        count, columns = residuals.shape[1], self._padded("system", residuals)
        solutions = self.solve("system", _right_hand_sides(self.marginal, columns), tolerance, tag)
        state = _state(self.marginal, columns, solutions)
        return state if columns is residuals else _first_columns(state, count)

    def spread(self, weights: Array, tolerance: Tolerance, tag: Hashable = None) -> State:
        """The state with the given weights."""
        return State(
            weights, self.solve("precision", _lift(self.marginal, weights), tolerance, tag)
        )

    def simulate(
        self, field_noise: Array, data_noise: Array, tolerance: Tolerance, rtol: float | None = None
    ) -> Array:
        """Columns with covariance S, from white noise for the field and for the data."""
        tolerance = self._informed("precision", tolerance)
        route = self.route("precision", Question.DRAW)
        found = route.draw_to_average(field_noise, tolerance, rtol, self._devices)
        return _add_noise(self.marginal, self._drawn("precision", found), data_noise)

    def draw_weights(self, key: Array, count: int, tolerance: Tolerance, rtol: float) -> Array:
        """Independent draws from N(0, S⁻¹), as columns. `rtol` is for a covariance's root."""
        marginal = self.marginal
        if marginal.precision is None:
            route = self.route("system", Question.DRAW)
            noise = white_noise(key, (route.noise_size, count), marginal.dtype)
            found = route.draw(noise, self._informed("system", tolerance), rtol)
            return self._drawn("system", found)
        rows = self.route("precision", Question.DRAW).noise_size
        lengths = [rows, marginal.size * (marginal.noise_sd() is not None)]
        noise = white_noise(key, (sum(lengths), count), marginal.dtype)
        field, data = split_rows_at(noise, lengths)
        return self.weigh(self.simulate(field, data, tolerance, rtol), tolerance).weights

    @functools.cached_property
    def _can_simulate(self) -> bool:
        request = self._request("precision")
        return choose(self._operators["precision"], Question.DRAW, request).draws_cheaply

    @property
    def probe_batch(self) -> int:
        """How many probes go together. Solves of one column at a time gain nothing from more than
        a pair, whose arrays are smaller, and which is enough far from the optimum."""
        if "system" not in self._operators:
            return BATCH
        route = self.route("system", Question.SOLVE)
        return 2 if route.iterates and route.batch == 1 else BATCH

    def probe(
        self, key: Array, count: int, starts: range, tolerance: Tolerance
    ) -> tuple[State, State]:
        """Some of `count` pairs of states whose pairings add up to tr(S⁻¹ dS), on average.

        They are the batches that begin at `starts`, each as wide as its step.

        Simulated data sets are the probes wherever a draw is cheap. They move an estimate by at
        most its standard error over √count, whatever the gaps and the noise.
        """
        marginal, tag = self.marginal, ("probes", count, starts) if count <= _MOST_WARM else None
        size, precision = marginal.size, marginal.precision
        is_large = count > starts.step and count * marginal.field_operator().shape[0] > _SMALL_WARM
        if tag and is_large and tag not in self.guesses:
            self.guesses[tag], tag = None, None
        dtype, noisy = marginal.dtype, marginal.noise_sd() is not None
        if precision is not None and self._can_simulate:
            noise_size = self.route("precision", Question.DRAW).noise_size
            pattern = precision._pattern() if noise_size == precision.shape[0] else None
            field = Probes.of(jax.random.fold_in(key, 1), pattern, noise_size, count)
            data = Probes.of(key, None, size * noisy, count)
            noise = _batches(data, starts, dtype)
            simulated = self.simulate(_batches(field, starts, dtype), noise, tolerance)
            state = self.weigh(simulated, tolerance, tag)
            if not marginal.negative:
                return state, state
            mirrored = _mirrored(marginal, simulated, noise)
            return state, self.weigh(mirrored, tolerance, tag and (tag, "mirrored"))
        # A latent field's pattern says nothing about the rows of the data.
        pattern = None if noisy and precision is not None else marginal.field_operator()._pattern()
        probes = Probes.of(key, pattern, size, count)
        columns = _batches(probes, starts, dtype)
        tolerance = tolerance._replace(relative=_PROBE_RESIDUAL, energy=jnp.inf)
        return self.weigh(columns, tolerance, tag), self.spread(columns, tolerance, tag)


def _is_same(first: Any, second: Any) -> bool:
    return np.array_equal(first, second) if isinstance(first, np.ndarray) else first is second


def _batches(probes: Probes, starts: range, dtype: jnp.dtype) -> Array:
    batches = [probes.columns(start, starts.step, dtype) for start in starts]
    return jnp.hstack(batches) if len(batches) > 1 else batches[0]


@jit_with("count")
def _first_columns(arrays: Any, count: int) -> Any:
    return jax.tree.map(lambda array: array[:, :count], arrays)


@portable
def _merge(status: Array, iterations: Array, new_status: Array, new_iterations: Array) -> tuple:
    return worst(status, new_status), worst(iterations, new_iterations)


@portable
def system_of(marginal: Marginal) -> Operator | None:
    return marginal.system()


@portable
def _right_hand_sides(marginal: Marginal, residuals: Array) -> Array:
    return marginal.right_hand_sides(residuals)


@portable
def _state(marginal: Marginal, residuals: Array, solutions: Array) -> State:
    return marginal.state(residuals, solutions)


@portable
def _lift(marginal: Marginal, weights: Array) -> Array:
    return marginal.lift(weights)


@portable
def _add_noise(marginal: Marginal, latent: Array, noise: Array) -> Array:
    sd = marginal.noise_sd()
    return latent if sd is None else marginal.observe(latent) + sd[..., None] * noise


@portable
def _mirrored(marginal: Marginal, simulated: Array, noise: Array) -> Array:
    """With the noise reversed where its variance is negative, so that the covariance is S."""
    count, sd = marginal.negative, marginal.noise_sd()
    assert sd is not None
    return simulated.at[-count:].add(-2 * (sd[:, None] * noise)[-count:])
