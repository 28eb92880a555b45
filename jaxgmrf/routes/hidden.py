"""The route for a dense matrix that becomes sparse with a hidden field beside its own, like BYM2's.

It is the Schur complement of their joint precision, so its inverse is a block of the joint one.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._devices import Devices
from jaxgmrf._pytree import is_traced, knows, pytree
from jaxgmrf._records import Estimate
from jaxgmrf._status import Status, flag
from jaxgmrf.cholesky.factor import bare
from jaxgmrf.krylov.cg import Outcome, Tolerance
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.operators.algebra import Gram, Scaled, Sum, add
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal, joint_null_space
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import HiddenField, inverse_root_of
from jaxgmrf.operators.subspace import Restricted
from jaxgmrf.routes import costs
from jaxgmrf.routes.base import Part, Route
from jaxgmrf.routes.cholesky import Cholesky
from jaxgmrf.routes.request import Question, Request

#: The derivative in the noise's variance v has a relative error of a few times eps / v². With this
#: bound on that, v may fall to 1e-6 in float64, and to 0.02 in float32.
_MAX_ROUNDING = 3e-4


class _Extended(NamedTuple):
    """The joint precision, with the hidden nodes last; and its block for those."""

    joint: Operator
    hidden: Operator
    #: Whether rounding spares the difference of their log-determinants, and its derivative.
    status: Array


@pytree
class Marginalised(Route):
    operator: Operator
    joint: Route
    #: For the log-determinant.
    hidden: Any
    status: Array
    name = "cholesky"
    batch = BATCH

    @classmethod
    def offer(cls, operator: Operator, question: Question, request: Request) -> Route | None:
        forced = request.method == "cholesky"
        if not (forced or costs.may_factorise(operator, request)) or not knows(_extend, operator):
            return None
        # A bare field has quicker draws of its own, and a determinant that is estimated only once.
        wanted = forced or request.rigorous or question is Question.VARIANCES
        if not wanted and knows(inverse_root_of, operator):
            return None
        joint, hidden, status = _extend(operator)
        # A fit or a chain keeps one route throughout, and takes a failure as a step too far.
        if not (forced or request.work.recurs or is_traced(status)) and status:
            return None
        request = request.but(design=request.design and _widened(request.design, joint))
        if (route := Cholesky.offer(joint, question, request)) is None:
            return None
        block = Cholesky.offer(hidden, question, Request("cholesky"))
        return cls(operator, route, block, status)

    def inner(self) -> tuple[Route, ...]:
        return (self.joint,)

    def ready(self, question: Question) -> Route:
        determinant = question in (Question.LOGDET, Question.SLOPE)
        hidden = self.hidden.ready(question).doubted(self.status) if determinant else self.hidden
        return self._with(joint=self.joint.ready(question), hidden=hidden)

    def moved(self, operator: Operator) -> Route:
        joint, hidden, status = _extend(operator)
        return Marginalised(operator, self.joint.moved(joint), self.hidden.moved(hidden), status)

    def inverse(self) -> Operator:
        own = selection(
            0, self.operator.shape[0], self.joint.operator.shape[0], self.operator.dtype
        )
        return Congruence(own, self.joint.inverse())

    def solve(
        self, b: Array, tolerance: Tolerance, x0: Array | None = None, devices: Devices = None
    ) -> Outcome:
        padded = jnp.pad(b, ((0, self.joint.operator.shape[0] - len(b)), (0, 0)))
        found = self.joint.solve(padded, tolerance, None, devices)
        return found._replace(x=found.x[: len(b)])

    @property
    def noise_size(self) -> int:
        return self.joint.noise_size

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        found = self.joint.draw(noise, tolerance, rtol)
        return found._replace(x=found.x[: self.operator.shape[0]])

    def variances(self, design: Operator | None) -> Estimate | None:
        own = design or Diagonal(jnp.ones((), self.operator.dtype), self.operator.shape[0])
        return self.joint.variances(_widened(own, self.joint.operator))

    def parts(self) -> list[Part]:
        return [Part(self.joint), Part(self.hidden, -1)]


def _widened(design: Operator, joint: Operator) -> Operator:
    return design @ selection(0, design.shape[1], joint.shape[0], joint.dtype)


@functools.lru_cache(maxsize=16)
def selection(start: int, count: int, size: int, dtype: np.dtype) -> Operator:
    """The design that picks a run of nodes."""
    return as_operator(sp.eye_array(count, size, k=start, dtype=dtype))


#: A hidden field, the first of the nodes that it belongs to, and what multiplies their precision.
_Found = tuple[HiddenField, int, Any]


def _take_out(operator: Operator, start: int, scale: Any, found: list[_Found]) -> Operator:
    """The matrix with zeros for each part that has a hidden field, which is added to `found`."""
    if (field := operator._hidden_field()) is not None:
        found.append((field, start, scale))
        return Diagonal(jnp.zeros((), operator.dtype), operator.shape[0])
    match operator:
        case Scaled(own, base):
            return Scaled(own, _take_out(base, start, own * scale, found))
        case Sum(terms):
            return Sum(tuple(_take_out(term, start, scale, found) for term in terms))
        case BlockDiagonal(blocks):
            starts = itertools.accumulate((block.shape[0] for block in blocks), initial=start)
            pairs = zip(blocks, starts, strict=False)
            return BlockDiagonal(tuple(_take_out(block, at, scale, found) for block, at in pairs))
    return operator


@jit
def _extend(operator: Operator) -> Any:
    """An `_Extended`, or None if nothing is hidden."""
    found: list[_Found] = []
    rest, dtype = _take_out(bare(operator), 0, 1.0, found), operator.dtype
    if not found:
        return None
    priors = [Scaled(jnp.asarray(scale, dtype), field.precision) for field, _, scale in found]
    *firsts, size = itertools.accumulate((x.shape[0] for x in priors), initial=operator.shape[0])
    terms: list[Operator] = [BlockDiagonal((rest, *map(bare, priors)))]
    blocks = []
    for (field, start, scale), prior, first in zip(found, priors, firsts, strict=True):
        count, precision = prior.shape[0], scale / field.noise_variance
        own, other = (selection(at, count, size, dtype) for at in (start, first))
        terms.append(Scaled(precision, Gram(Sum((own, Scaled(-field.weight, other))))))
        blocks.append(add(bare(prior), Diagonal(precision * field.weight**2, count)))

    least_noise = jnp.min(jnp.array([field.noise_variance for field, _, _ in found]))

    def on_subspace(matrix: Operator, parts: list[Operator]) -> Operator:
        null = joint_null_space(parts, dtype)
        return matrix if null is None else Restricted(matrix, null)

    return _Extended(
        on_subspace(add(*terms), [operator, *priors]),
        on_subspace(BlockDiagonal(tuple(blocks)), list(priors)),
        flag(jnp.finfo(dtype).eps > _MAX_ROUNDING * least_noise**2, Status.STAGNATED),
    )
