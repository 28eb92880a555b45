"""The likelihood's derivatives on the device's routes, by JAX's own differentiation.

Gradients are taken in the problem's moving leaves with the solves held fixed, and are then pulled
back to the parameters. A determinant that no factor gives has its gradient from probes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._checks import require_key
from jaxgmrf._compile import jit
from jaxgmrf._devices import Devices, count_of
from jaxgmrf._host import spread
from jaxgmrf._pytree import pytree
from jaxgmrf._slabs import fetched, working_in
from jaxgmrf.inputs.data import count_replicates
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.linalg.logdet import Options, fixed_errors
from jaxgmrf.objective.information import Change, responses
from jaxgmrf.objective.parameters import Parameters
from jaxgmrf.objective.program import Split, TreeMap
from jaxgmrf.probing.probes import pair_differences
from jaxgmrf.problem.density import Observed, marginal_logdet
from jaxgmrf.problem.feedback import Response, followed
from jaxgmrf.problem.marginal import Marginal, State
from jaxgmrf.problem.mode import Tangency
from jaxgmrf.problem.problem import Problem
from jaxgmrf.problem.regression import Estimates, Regression
from jaxgmrf.problem.solver import Solver
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.request import Question, Request


class DeviceDerivatives:
    """For a function from the unconstrained parameters to a problem."""

    def __init__(
        self,
        bound: Callable[[Array], Problem],
        parameters: Parameters,
        key: Array | None,
        devices: Devices,
    ) -> None:
        self._map, self._cast = TreeMap(bound, parameters.start), parameters.cast
        self._key, self._devices, self._last = key, devices, dict[bytes, Split]()
        with working_in(self._map.slabs):
            self._map.fixed = spread(self._map.fixed)
        self.is_constant = not any(self._map.moves)

    def _split(self, theta: np.ndarray) -> Split:
        if (name := theta.tobytes()) not in self._last:
            self._last = {name: self._map.at(self._cast(theta))}
        return self._last[name]

    def _tangent(self, theta: np.ndarray, index: int) -> list[Array]:
        return self._map.push_forward(self._cast(theta), self._cast(np.arange(len(theta)) == index))

    def problem(self, theta: np.ndarray) -> Problem:
        return self._split(theta).join()

    def moves_likelihood(self, theta: np.ndarray, index: int) -> bool:
        """Whether the likelihood's own arrays depend on that parameter."""
        places = jax.tree.leaves(
            self._split(theta).join(list(range(sum(self._map.moves)))).likelihood
        )
        tangent = self._tangent(theta, index)
        return any(fetched(tangent[k]).any() for k in places if isinstance(k, int))

    def change(self, solver: Solver, theta: np.ndarray, index: int) -> Change:
        """The effect of one parameter at theta, on the state that the solver has."""
        model, solved = Expansion(self._split(theta), solver.mode), solver.solved
        return _change(model, self._tangent(theta, index), solved.state, solved.estimates)

    def spread(self, solver: Solver, columns: Array, tolerance: Tolerance, tag: Hashable) -> Array:
        """The prior's covariance times the columns."""
        return solver.solved.workspace.solve("precision", columns, tolerance, tag)

    def score(self, solver: Solver, theta: np.ndarray, probes: int, wanted: np.ndarray) -> tuple:
        """The gradient, its covariance over the probes, and a function that gives the value.

        With no probes the determinant is exact. With them the value is NaN. Entries that are not
        `wanted` come at no cost here.
        """
        model, replicates = (
            Expansion(self._split(theta), solver.mode),
            count_replicates(solver.problem.y),
        )
        data, workspace, regression, _, state, _ = solver.solved
        assert solver.error is not None
        tolerance = statistical_tolerance(
            solver.error / math.sqrt(probes or BATCH), data.marginal.size
        )

        def pull_back(cotangents: list[Array], tag: Hashable) -> np.ndarray:
            if solver.mode is not None:
                cotangents = _through_mode(solver, model, cotangents, tolerance, tag)
            return self._map.pull_back(self._cast(theta), cotangents)

        cotangents, value = _data_gradient(model, regression, state)
        determinant: Array | float = math.nan
        if not probes:
            routes = workspace.determinant_routes(Question.SLOPE)
            rows, status, determinant = _exact_gradient(model, routes)
            workspace.note(status)
            cotangents = _added(cotangents, rows, replicates)
        score, *errors = pull_back(cotangents, "data")
        noise = sum((np.outer(error, error) for error in errors), np.zeros((len(theta),) * 2))
        batch = workspace.probe_batch if probes else BATCH
        for start in range(0, probes, width := batch * count_of(self._devices)):
            key = require_key(self._key, "The likelihood of a large model")
            batches = range(start, min(start + width, probes), batch)
            rows = _probe_gradients(model, *workspace.probe(key, probes, batches, tolerance))
            shares = replicates * pull_back(rows, (probes, start))
            differences = pair_differences(shares.T)
            score, noise = score + shares.sum(axis=0), noise + differences @ differences.T
        return score, noise, lambda: float(value) + replicates * float(determinant)


@pytree
class Expansion:
    """A problem, with any η that it is expanded about as one more moving leaf."""

    split: Split
    eta: Array | None

    @property
    def moving(self) -> list[Array]:
        return self.split.moving if self.eta is None else [*self.split.moving, self.eta]

    def at(self, moving: list[Array]) -> tuple[Problem, Array | None]:
        return self.split.join(moving), None if self.eta is None else moving[-1]

    def observed(self, moving: list[Array]) -> Observed:
        problem, eta = self.at(moving)
        return problem.observed(eta)


def _as_row(gradients: list[Array]) -> list[Array]:
    return [gradient[None] for gradient in gradients]


@jit
def _data_gradient(model: Expansion, regression: Regression, state: State) -> tuple[list, Array]:
    def data_terms(moving: list[Array]) -> Array:
        problem, eta = model.at(moving)
        estimates = problem.observed(eta).estimate(problem.gaussian_y, regression, state)
        correction = count_replicates(problem.y) * problem.correction(eta)
        return correction - 0.5 * jnp.sum(estimates.energy + estimates.volume)

    value, gradients = jax.value_and_grad(data_terms)(model.moving)
    return _as_row(gradients), value


@jit
def _exact_gradient(model: Expansion, routes: dict[str, Route]) -> tuple[list[Array], Array, Array]:
    """A row for the determinant's gradient, and one for each error of a graph's own estimate.

    Also a status, and the determinant's share of the log-likelihood.
    """

    def moved(moving: list[Array]) -> tuple[Marginal, dict[str, Route]]:
        marginal = model.observed(moving).marginal
        return marginal, {name: r.moved(marginal.operator(name)) for name, r in routes.items()}

    def determinant(moving: list[Array]) -> tuple[Array, Array]:
        found = marginal_logdet(*moved(moving), None, Options(Request()))
        return -0.5 * found.value, found.status

    def errors(moving: list[Array]) -> Array | None:
        marginal, own = moved(moving)
        found = fixed_errors([(sign, own[name]) for name, sign in marginal.signs.items()])
        return None if found is None else found / 2

    (value, status), gradients = jax.value_and_grad(determinant, has_aux=True)(model.moving)
    if jax.eval_shape(errors, model.moving) is None:
        return _as_row(gradients), status, value
    rows = zip(_as_row(gradients), jax.jacrev(errors)(model.moving), strict=True)
    return [jnp.concatenate(pair) for pair in rows], status, value


@jit
def _added(of_data: list[Array], rows: list[Array], replicates: int) -> list[Array]:
    """The determinant's rows for all the replicates, with the data's gradient in the first."""
    pairs = zip(of_data, rows, strict=True)
    return [(replicates * own).at[:1].add(first) for first, own in pairs]


@jit
def _probe_gradients(model: Expansion, left: State, right: State) -> list[Array]:
    def of_column(index: Array) -> list[Array]:
        states = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index, 1, 1), (left, right))
        return jax.grad(lambda moving: -0.5 * model.observed(moving).marginal.pairing(*states)[0])(
            model.moving
        )

    return lax.map(of_column, jnp.arange(left.weights.shape[1]))


@jit
def _change(model: Expansion, tangent: list[Array], state: State, estimates: Estimates) -> Change:
    def outputs(leaves: list[Array]) -> tuple:
        return responses(model.split.join(leaves).observed(model.eta), state, estimates)

    return Change.of(*jax.jvp(outputs, (model.split.moving,), (tangent,))[1])


def _through_mode(
    solver: Solver, model: Expansion, cotangents: list[Array], tolerance: Tolerance, tag: Hashable
) -> list[Array]:
    """Add what each row's gradient in η gives as the mode moves, which takes a solve."""
    (*direct, on_eta), (_, workspace, regression, _, state, estimates) = cotangents, solver.solved
    solved = regression, state, estimates
    if not solver.problem.concave:
        on_eta = _with_feedback(model, workspace.route("system", Question.SOLVE), solved, on_eta)
    tangency, direct, on_solutions = _through_predictor(model, solved, direct, on_eta)
    on_imbalance = workspace.solve("system", on_solutions, tolerance, ("mode", tag))
    return _through_imbalance(model.split, tangency, direct, on_imbalance)


@jit
def _with_feedback(model: Expansion, route: Route, solved: tuple, on_eta: Array) -> Array:
    response = Response.of(route, model.observed(model.moving), *solved)
    return followed(response, model.split.join().excess(model.eta), on_eta.T, True).T


@jit
def _through_predictor(
    model: Expansion, solved: tuple, direct: list[Array], on_eta: Array
) -> tuple[Tangency, list[Array], Array]:
    """Add to each row of `direct`, and give the gradients in the solutions as columns."""
    assert model.eta is not None
    at = Tangency.of(model.observed(model.moving), model.eta, *solved)

    def predictor(leaves: list[Array], solutions: Array) -> Array:
        return at.predictor(model.split.join(leaves), solutions)

    extra, on_solutions = lax.map(jax.vjp(predictor, model.split.moving, at.solutions)[1], on_eta)
    return at, jax.tree.map(jnp.add, direct, extra), on_solutions[:, :, 0].T


@jit
def _through_imbalance(
    split: Split, at: Tangency, direct: list[Array], on_imbalance: Array
) -> list[Array]:
    pull_back = jax.vjp(lambda leaves: at.imbalance(split.join(leaves)), split.moving)[1]
    return jax.tree.map(jnp.add, direct, lax.map(pull_back, on_imbalance.T[:, :, None])[0])
