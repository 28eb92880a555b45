"""The route for a matrix that a fast transform diagonalises."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._pytree import knows, pytree
from jaxgmrf._records import LogDeterminant, exact_logdet
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.facts import root_of, spectrum_of
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.probing.checks import spectrum_status
from jaxgmrf.routes.base import Choose, Route, exact_draws
from jaxgmrf.routes.closed_form import ClosedForm
from jaxgmrf.routes.request import Question, Request


@pytree
class Diagonalised(ClosedForm):
    operator: Operator
    name = "spectral"
    checks_residual = False

    @classmethod
    def offer(
        cls, operator: Operator, question: Question, request: Request, choose: Choose
    ) -> Route | None:
        if not (request.structure and knows(spectrum_of, operator)):
            return None
        return route if (route := cls(operator))._answers(question, request) else None

    def eigenbasis(self) -> Spectral:
        spectrum = self.operator._spectrum()
        assert spectrum is not None
        return spectrum

    @jit
    def inverse(self) -> Operator:
        return self.eigenbasis().map(jnp.reciprocal)

    def _faults(self) -> Array:
        return spectrum_status(self.eigenbasis().eigenvalues)

    @jit
    def _colour(self, noise: Array) -> Draws:
        return exact_draws(root_of(self.inverse()) @ noise, self._faults())

    def _draw(self, noise: Array, tolerance: Tolerance, rtol: float | None) -> Draws:
        return self._colour(noise)

    @jit
    def logdet(self) -> tuple[LogDeterminant, Array]:
        eigenvalues = self.eigenbasis().eigenvalues
        value = jnp.log(jnp.abs(eigenvalues)).sum() * (self.operator.shape[0] // eigenvalues.size)
        sign = (eigenvalues.min() > 0).astype(int) - (eigenvalues.max() < 0).astype(int)
        return exact_logdet(value, spectrum_status(jnp.abs(eigenvalues)), self.name), sign
