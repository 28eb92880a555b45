"""The route for a log-determinant that the operator states as a formula.

A sum over the spectrum of a large graph is estimated once, and then serves all parameters.
"""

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
from jaxgmrf.operators.facts import determinant_of
from jaxgmrf.probing.density import Density, is_estimated, spectral_density
from jaxgmrf.routes.base import Choose, Route
from jaxgmrf.routes.request import Question, Request


@pytree
class Formula(Route):
    operator: Operator

    @classmethod
    def offer(
        cls, operator: Operator, question: Question, request: Request, choose: Choose
    ) -> Route | None:
        if question is not Question.LOGDET or not request.structure:
            return None
        if (formula := outline(determinant_of, operator)) is None:
            return None
        rigorous = request.rigorous or request.method == "cholesky"
        if rigorous and any(map(is_estimated, formula.laplacians)):
            exact = choose(operator, question, request.but(structure=False))
            return cls(operator) if exact.needs_probes else exact
        return cls(operator)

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
