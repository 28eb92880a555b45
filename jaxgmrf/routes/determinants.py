"""Routes that give a log-determinant alone, from an identity for it."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxgmrf._compile import jit
from jaxgmrf._pytree import outline, pytree
from jaxgmrf._records import LogDeterminant, exact_logdet
from jaxgmrf._status import Status, flag
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.facts import determinant_of
from jaxgmrf.operators.subspace import Restricted
from jaxgmrf.probing.density import Density, is_estimated, spectral_density
from jaxgmrf.routes.base import Part, Route
from jaxgmrf.routes.dense import Small
from jaxgmrf.routes.implicit import Solves
from jaxgmrf.routes.request import Question


@pytree
class Formula(Route):
    """For an operator that states its determinant.

    A sum over the spectrum of a large graph is estimated once, and then serves all parameters.
    """

    operator: Operator

    @property
    def name(self) -> str:
        formula = outline(determinant_of, self.operator)
        if any(map(is_estimated, formula.laplacians)):
            return "the graph's quadrature"
        return "eigenvalues" if formula.laplacians else formula.name

    def _sums(self) -> tuple[Array, list[tuple[Density, Partial]]]:
        formula = self.operator._determinant()
        assert formula is not None
        densities = map(spectral_density, formula.laplacians)
        return formula.constant, list(zip(densities, formula.functions, strict=True))

    @jit
    def logdet(self) -> tuple[LogDeterminant, Array]:
        constant, sums = self._sums()
        value = constant + sum(density.trace(f, self.operator.dtype) for density, f in sums)
        found = exact_logdet(value, flag(~jnp.isfinite(value), Status.NOT_FINITE), self.name)
        if (errors := lax.stop_gradient(self).logdet_errors()) is not None:
            stderr, truncation = jnp.linalg.norm(errors[1:]), jnp.abs(errors[0])
            found = dataclasses.replace(found, stderr=stderr, truncation=truncation)
        return found, jnp.int32(1)

    def logdet_errors(self) -> Array | None:
        # The sums of one graph come from the same probes.
        each = [density.errors(f, self.operator.dtype) for density, f in self._sums()[1]]
        found = [errors for errors in each if errors is not None]
        return jnp.stack(found).sum(axis=0) if found else None


@pytree
class Constrained(Route):
    """For a definite Q under constraints U: det Q det UᵀQ⁻¹U, which lets Q keep its structure."""

    operator: Restricted
    #: Q's routes.
    determinant: Route
    solver: Route
    name = "cholesky"

    def inner(self) -> tuple[Route, ...]:
        return (self.determinant,)

    def ready(self, question: Question) -> Route:
        return self._with(
            determinant=self.determinant.ready(question), solver=self.solver.ready(Question.SOLVE)
        )

    def moved(self, operator: Operator) -> Route:
        assert isinstance(operator, Restricted)
        routes = (route.moved(operator.base) for route in (self.determinant, self.solver))
        return Constrained(operator, *routes)

    def parts(self) -> list[Part]:
        variances = Congruence(self.operator.null.fixed.T, Solves(self.solver))
        return [*self.determinant.parts(), Part(_Unfactorised(variances))]


@pytree
class _Unfactorised(Small):
    """UᵀQ⁻¹U, whose solves wait until its determinant is asked for."""

    def logdet(self) -> tuple[LogDeterminant, Array]:
        return Small(self.operator).ready(Question.LOGDET).logdet()
