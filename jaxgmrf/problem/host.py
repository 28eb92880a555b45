"""Which problems are solved on the host, and their form there.

The host takes eager work whose system would be factorised, even beside an accelerator, for which a
factor is slower still to compile. It is then NumPy's and LAPACK's alone, in float64. Under a trace
the device's routes do everything.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from operator import is_
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgmrf._checks import nan_unless
from jaxgmrf._host import to_host, xp
from jaxgmrf._pytree import is_staging, is_traced, knows, outline, pytree
from jaxgmrf._status import Status
from jaxgmrf.cholesky.factor import bare
from jaxgmrf.cholesky.host import planned_meanwhile
from jaxgmrf.inputs.columns import dense
from jaxgmrf.krylov.cg import ROUNDING_LIMIT
from jaxgmrf.likelihoods.base import Likelihood
from jaxgmrf.likelihoods.host import for_host, suits_host
from jaxgmrf.operators import patterns
from jaxgmrf.operators.algebra import Gram, Sum
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.elementary import Dense, Diagonal
from jaxgmrf.operators.entries import NoEntries, spelled_out
from jaxgmrf.operators.facts import determinant_of, spectrum_of
from jaxgmrf.operators.host import HostMatrix, Structure
from jaxgmrf.operators.local_constraints import LocalConstraints, local_columns
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.subspace import NullSpace, Restricted
from jaxgmrf.probing.density import is_estimated
from jaxgmrf.problem.problem import Problem
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.cholesky import Cholesky
from jaxgmrf.routes.closed_form import Diagonalised
from jaxgmrf.routes.composite import split_of
from jaxgmrf.routes.determinants import Formula
from jaxgmrf.routes.host import OnHost
from jaxgmrf.routes.request import Question, Request

#: Beyond so many nodes, a spectrum or a formula for the whole system repays its compilation.
_CLOSED_FORM_PAYS = 10_000
#: With negative weights a probe takes two solves and is noisier, and so counts as so many.
_SIGNED_PROBES = 8


class HostChoice(NamedTuple):
    """Stands for the decision to solve a problem on the host."""

    #: The pattern of the factor, or None for that of the entries themselves.
    cover: Pattern | None


def is_factorised(problem: Problem, request: Request) -> bool:
    """Whether the problem's system would get a factor, on the host or on the device."""
    return _factor(problem, request.but(host=_may_use_host(problem, request))) is not None


def choose_host(problem: Problem, request: Request) -> HostChoice | None:
    """None if the problem belongs to the device."""
    if not _may_use_host(problem, request) or is_staging() or is_traced(problem, request.design):
        return None
    choice = _factor(problem, request.but(host=True))
    parts = problem.precision, problem.design, problem.lift, request.design
    return choice if choice and knows(_have_entries, parts) else None


def _may_use_host(problem: Problem, request: Request) -> bool:
    return request.host and request.sparse and suits_host(problem.likelihood, problem.y)


def _factor(problem: Problem, request: Request) -> HostChoice | None:
    if problem.method == "iterative" or problem.by_covariance:
        return None
    system, size, columns = problem.precision, len(problem.mean), 0
    if request.host and (null := system._null_space()) is not None:
        columns -= 2 * int(local_columns(null.fixed).sum())  # each spares its pin too
    if problem.design is not None:
        # This has the system's structure, and takes no arithmetic to make.
        rows = problem.y if problem.noise_sd is None else problem.noise_sd
        weighted = Diagonal(rows, problem.design.shape[0]) @ problem.design
        wide = request.host * patterns.without_wide_rows(weighted._pattern())[1]
        if wide and problem.negative:  # such rows join a factor by the roots of their weights
            return None
        gram, columns = _Narrow(weighted) if wide else Gram(weighted), columns + wide
        null, system = system._null_space(), Sum((bare(system), gram))
        system = system if null is None else Restricted(system, null)
    closed = (spectrum_of, determinant_of) if size > _CLOSED_FORM_PAYS else ()
    if any(knows(question, system) for question in closed):
        return None
    design, small = request.design, size <= DENSE_LIMIT
    if problem.lift is not None:
        design = design and design @ problem.lift
    if problem.negative:
        request = request.but(
            work=request.work._replace(probes=_SIGNED_PROBES * request.work.probes)
        )
    request = request.but(method="cholesky" if small else problem.method, design=design)
    route: Any = Cholesky.offer(system, Question.SOLVE, request.but(structure=False), columns)
    return HostChoice(route and route.pattern) if route or small else None


@pytree
class _Narrow(Gram):
    """AᵀA with the pattern that the host factorises, which leaves out wide rows."""

    def _pattern(self) -> Pattern | None:
        rows = patterns.without_wide_rows(self.factor._pattern())[0]
        return patterns.product(patterns.transpose(rows), rows)


def _have_entries(operators: tuple) -> bool | None:
    try:
        return all(Spelled.of(operator) for operator in operators if operator is not None)
    except NoEntries:
        return None


@pytree
class Spelled:
    """An operator in basic algebra, with any null space set apart."""

    base: Operator
    null: NullSpace | None

    @classmethod
    def of(cls, operator: Operator) -> Spelled:
        if (null := operator._null_space()) is not None:
            null = dataclasses.replace(null, fixed=spelled_out(null.fixed))
        return cls(spelled_out(bare(operator)), null)


class Determinant(NamedTuple):
    """log det Q = constant + Σ weight × log det matrix. Roots are better conditioned than Q."""

    constant: Any
    weights: list
    matrices: list

    @classmethod
    def of(cls, operator: Operator, weight: Any = 1.0, squared: bool = False) -> Determinant:
        """Split into the blocks and factors of the matrix, as far as it has any.

        The constant is NaN if one with a closed form is not definite, unless that enters `squared`.
        """
        if isinstance(operator, Diagonal):  # it is common, and needs no program
            logs = xp.log(abs(operator.entries) if squared else operator.entries)
            return cls(weight * operator.size * logs.mean(), [], [])
        formula = outline(determinant_of, operator)
        route: Route | None = None
        if knows(spectrum_of, operator):
            route = Diagonalised(operator)
        elif formula is not None and not any(map(is_estimated, formula.laplacians)):
            route = Formula(operator)
        if route is not None:
            found, sign = route.logdet()
            value, sign = to_host((found.value, sign))
            return cls(weight * nan_unless((sign > 0) | squared, value), [], [])
        if (split := split_of(operator)) is None:
            return cls(0.0, [weight], [Spelled.of(operator)])
        parts = [
            cls.of(piece, weight * power * (1 if exponent is None else exponent), squared or own)
            for piece, power, own, exponent in split.pieces
        ]
        return cls(*(sum((x[k] for x in parts[1:]), parts[0][k]) for k in range(3)))


def spelled(problem: Problem, determinant: bool) -> Problem:
    """The problem with operators that the host can read. This much can be traced."""
    operators = {name: getattr(problem, name) for name in ("precision", "design", "lift")}
    changes: Any = {name: x and Spelled.of(x) for name, x in operators.items()}
    changes["covariates"] = dense(problem.covariates)
    pieces = Determinant.of(problem.precision) if determinant else None
    return dataclasses.replace(problem, **changes, determinant=pieces)


class Reading(NamedTuple):
    """A problem on the host, with the leaves and the parts that it was made from."""

    problem: Problem
    leaves: list
    parts: list


class Reader:
    """Gives a `spelled` problem SciPy's matrices, and likewise any other of its structure."""

    def __init__(self, first: Problem, choice: HostChoice) -> None:
        self._whole: Any
        parts, self._whole = jax.tree.flatten(first, lambda x: isinstance(x, Spelled | Likelihood))
        self._trees: list[Any] = list(map(jax.tree.structure, parts))
        edges = itertools.accumulate((tree.num_leaves for tree in self._trees), initial=0)
        self._spans = list(itertools.starmap(slice, itertools.pairwise(edges)))
        with planned_meanwhile(choice.cover):
            made = [_first_form(x, choice.cover if x is first.precision else None) for x in parts]
        self.first = Reading(self._whole.unflatten(made), jax.tree.leaves(first), made)

    def read(self, leaves: list, like: Reading) -> Reading:
        """From NumPy's arrays. A part with the very arrays of `like` is not read again."""
        parts = list(like.parts)
        for index, span in enumerate(self._spans):
            if not all(map(is_, leaves[span], like.leaves[span])):
                part, old = self._trees[index].unflatten(leaves[span]), parts[index]
                if isinstance(part, Spelled):
                    part = dataclasses.replace(old, values=old.structure.values(part.base))
                parts[index] = for_host(part) if isinstance(part, Likelihood) else part
        return Reading(self._whole.unflatten(parts), leaves, parts)


def on_host(problem: Problem, choice: HostChoice, determinant: bool = False) -> Problem:
    """A concrete problem's form for the host."""
    return Reader(to_host(spelled(to_host(problem), determinant)), choice).first.problem


def _first_form(part: Any, cover: Pattern | None) -> Any:
    if not isinstance(part, Spelled):
        return for_host(part) if isinstance(part, Likelihood) else part
    structure, null, local = Structure.of(part.base), part.null, None
    if null is not None:
        fixed = HostMatrix.of(null.fixed)
        local = LocalConstraints.of(null, fixed.matrix)
        null = dataclasses.replace(null, fixed=fixed if local else Dense(fixed.matrix.toarray()))
    return HostMatrix(structure, structure.values(part.base), null, cover, local)


@dataclasses.dataclass
class PriorDeterminant:
    """log det Q for a problem on the host, whose numbers were given in this type."""

    problem: Problem
    dtype: Any

    @functools.cached_property
    def _routes(self) -> tuple[list[OnHost], bool]:
        """The routes of the `Determinant`'s matrices, and True; or that of Q itself, and False.

        Q is taken whole if one of them fails, since indefinite factors can have a definite product.
        """
        constant, _, matrices = self.problem.determinant
        routes = list(map(OnHost, matrices))
        if np.isfinite(constant) and not any(route.setup_status() for route in routes):
            return routes, True
        return [OnHost(self.problem.precision)], False  # type: ignore[arg-type]

    def _terms(self, problem: Problem) -> Determinant:
        return problem.determinant if self._routes[1] else Determinant(0, [1], [problem.precision])

    @property
    def status(self) -> int:
        routes, limit = self._routes[0], ROUNDING_LIMIT / np.finfo(self.dtype).eps
        faults = (x.setup_status() or Status.STAGNATED * x.condition_exceeds(limit) for x in routes)
        return int(max(faults, default=0))

    @property
    def value(self) -> float:
        constant, weights, _ = self._terms(self.problem)
        pairs = zip(weights, self._routes[0], strict=True)
        return float(constant + sum(weight * route.log_determinant for weight, route in pairs))

    def change(self, moved: Problem) -> float:
        """Its imaginary part after a complex step."""
        constant, weights, matrices = self._terms(moved)
        for weight, matrix, route in zip(weights, matrices, self._routes[0], strict=True):
            constant = constant + weight * (route.log_determinant + 1j * route.change(matrix))
        return float(np.imag(constant))
