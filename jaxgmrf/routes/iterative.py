"""The matrix-free route: preconditioned CG for solves and draws, and probes for the rest."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp
from jaxgmrf._devices import Devices
from jaxgmrf._pytree import is_traced, knows, pytree, static
from jaxgmrf._status import worst
from jaxgmrf.krylov.cg import Outcome, Tolerance, conjugate_gradients
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.krylov.tolerances import residual_tolerance
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import inverse_of, is_given_by_covariance, root_of
from jaxgmrf.operators.subspace import Completed, unrestricted
from jaxgmrf.preconditioners import choice
from jaxgmrf.preconditioners.stationary import StationaryCycle
from jaxgmrf.probing.checks import symmetry_status
from jaxgmrf.probing.recovery import completed
from jaxgmrf.routes.base import Part, Route
from jaxgmrf.routes.closed_form import Diagonalised
from jaxgmrf.routes.implicit import Implicit
from jaxgmrf.routes.noise import colour, noise_size
from jaxgmrf.routes.request import Question

#: Hierarchies, which take as long to build as several solves, and serve nearby parameters too.
_COSTLY = ("multigrid", "amg", "block", "separable", "reused")


@pytree
class Iterative(Implicit):
    """If Q = FFᵀ and w is white noise, then Q⁻¹Fw is a draw."""

    operator: Operator
    preconditioner: Operator | None = None
    root: Operator | None = None
    #: The preconditioner's, as `choice` names it.
    kind: str = static(default="auto")
    iterates = True
    needs_probes = True

    @property
    def batch(self) -> int:
        """A cycle with no coefficients to read is quickest on one column, which stays in cache."""
        alone = isinstance(self.preconditioner, StationaryCycle) and jax.default_backend() == "cpu"
        return 1 if alone else BATCH

    @staticmethod
    def can_draw(operator: Operator) -> bool:
        """Whether the precision has a root, or is given by its covariance."""
        if is_given_by_covariance(unrestricted(operator)):
            return True
        if not knows(root_of, operator):
            return False
        # A positive definite sum can have a negative term, which has no root.
        finite = _checked_root(operator)[1]
        return is_traced(finite) or bool(finite)

    @property
    def name(self) -> str:
        if is_given_by_covariance(unrestricted(self.operator)) and self.root is not None:
            return "covariance"
        return {"cholesky": "cholesky", "none": "cg"}.get(self.kind, f"cg+{self.kind}")

    def ready(self, question: Question) -> Route:
        route = self
        if question in (Question.DRAW, Question.VARIANCES) and self.root is None:
            free = unrestricted(self.operator)
            # Under constraints, the nearest point in the norm of the precision is a draw.
            root = free if is_given_by_covariance(free) else _checked_root(self.operator)[0]
            route = route._with(root=root)
        if question in (Question.LOGDET, Question.SLOPE, Question.FUNCTION) or self.preconditioner:
            return route
        kind = choice.choose(self.operator, allow_dense=False) if self.kind == "auto" else self.kind
        return route._with(preconditioner=choice.build(self.operator, kind), kind=kind)

    def reusable(self) -> Operator | None:
        return self.preconditioner if self.kind in _COSTLY else None

    def reusing(self, setup: Operator) -> Route:
        return self if self.preconditioner else self._with(preconditioner=setup, kind="reused")

    def _solve_batch(self, b: Array, x0: Array, tolerance: Tolerance) -> Outcome:
        return _iterate(self.operator, self.preconditioner, b, x0, tolerance)

    @property
    def noise_size(self) -> int:
        assert self.root is not None
        by_covariance = is_given_by_covariance(unrestricted(self.operator))
        return noise_size(inverse_of(self.root)) if by_covariance else self.root.shape[1]

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        assert self.root is not None
        status = jnp.int32(0)
        if is_given_by_covariance(unrestricted(self.operator)):
            noise, status = colour(inverse_of(self.root), noise, rtol)
        found = self.solve(self.root @ noise, tolerance)
        iterations, status = found.iterations.max(initial=0), worst(status, found.status)
        error = jnp.asarray(tolerance.energy)
        return Draws(found.x, error, iterations, status, found.amplification)

    def draw_to_average(
        self, noise: Array, tolerance: Tolerance, rtol: float | None = None, devices: Devices = None
    ) -> Draws:
        found = lax.stop_gradient(self).draw(noise, tolerance, rtol, devices)
        return found._replace(x=carried(self, found.x))

    def parts(self) -> list[Part]:
        whole = completed(self.operator)
        if not isinstance(whole, Completed):
            return [Part(self)]
        added = Diagonalised(Diagonal(whole.level, whole.null.dimension))
        return [Part(Iterative(whole)), Part(added, -1, squared=True)]


@jit
def _checked_root(precision: Operator) -> tuple[Operator | None, Array]:
    root = precision._root()
    return root, jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(root)]))


@jit
def _iterate(
    operator: Operator, preconditioner: Operator, b: Array, x0: Array, tolerance: Tolerance
) -> Outcome:
    asymmetry = symmetry_status(operator)
    tolerance = tolerance._replace(max_iterations=(asymmetry == 0) * tolerance.max_iterations)
    outcome = conjugate_gradients(
        completed(operator)._apply, preconditioner._apply, b, x0, tolerance
    )
    return outcome._replace(status=jnp.maximum(outcome.status, asymmetry))


@custom_jvp
def carried(route: Iterative, draws: Array) -> Array:
    """The draws, with a derivative that is right for expectations.

    A draw's own derivative passes through square roots, and is wild where a term of the precision
    is near zero. Moving draws by -½ Q⁻¹ dQ x changes their covariance just as well.
    """
    return draws


@carried.defjvp
def _carried_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    route, draws = primals[0].ready(Question.SOLVE), carried(*primals)
    _, change = jax.jvp(lambda q: q._apply(draws), (route.operator,), (tangents[0].operator,))
    tolerance = residual_tolerance(draws.dtype, len(draws))
    tolerance = tolerance._replace(relative=tolerance.acceptable, acceptable=1e-2)
    return draws, tangents[1] - 0.5 * route.solve_tangent(change, tolerance)
