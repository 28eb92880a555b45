"""The covariance S of the data, in the forms that fields and noise give it.

Every form writes S as the Schur complement of a saddle-point matrix [[C, A], [Aᵀ, -Q]]. For
z = S⁻¹r and x = Q⁻¹Aᵀz, the derivative z₁ᵀ dS z₂ is then the derivative of the saddle-point
matrix between (z₁, x₁) and (z₂, x₂), which needs matvecs only.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._host import in_jax, xp
from jaxgmrf._pytree import pytree, static
from jaxgmrf.operators.algebra import Relief, add, split_extended, weighted_gram
from jaxgmrf.operators.arrays import matmul, negated_last
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.operators.subspace import Restricted, rank_of, unrestricted


class State(NamedTuple):
    """Columns of weights z on the data, and the latent fields x = Q⁻¹Aᵀz that go with them."""

    weights: Array
    latent: Array


class Marginal(abc.ABC):
    """One form of the data's covariance S."""

    #: The field's precision Q, which must be solved with to multiply by S.
    precision: Operator | None
    #: The `method` that the user gave the model.
    method: str
    #: The sign with which each operator's log-determinant enters that of S.
    signs: ClassVar[dict[str, int]]
    #: The number of last rows whose noise has a negative variance, as a `Coupling`'s rows do.
    negative: int = 0

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of data."""

    @property
    def rank(self) -> int:
        """The dimension of the space that the data can vary in."""
        return self.size

    @property
    def dtype(self) -> jnp.dtype:
        return jnp.result_type(float, *jax.tree.leaves(self))

    @abc.abstractmethod
    def system(self) -> Operator | None:
        """What must be solved with to multiply by S⁻¹."""

    @abc.abstractmethod
    def state(self, residuals: Array, solutions: Array) -> State:
        """The state of S⁻¹r, given the system's solutions for `right_hand_sides(r)`."""

    @abc.abstractmethod
    def saddle(self, state: State) -> State:
        """The saddle-point matrix times (z, x)."""

    def operator(self, name: str) -> Any:
        """The "system" or the "precision"."""
        return self.system() if name == "system" else self.precision

    def determinant_offset(self) -> Array | float:
        """What log det S has besides the log-determinants of the operators."""
        return 0.0

    def field_operator(self) -> Operator:
        """The operator that the field was given by."""
        assert self.precision is not None
        return self.precision

    def right_hand_sides(self, residuals: Array) -> Array:
        return residuals

    def solutions_in(self, state: State) -> Array:
        """The system's solutions that a state was made from."""
        return state.latent

    def lift(self, weights: Array) -> Array:
        """Aᵀz."""
        return weights

    def observe(self, latent: Array) -> Array:
        """Ax."""
        return latent

    def noise_sd(self) -> Array | None:
        return None

    def noise_variance(self) -> Array:
        sd = self.noise_sd()
        assert sd is not None
        return negated_last(sd**2, self.negative)

    def signal_of(self, state: State) -> Array:
        """The part of S z that is not noise."""
        return self.observe(state.latent)

    def pairing(self, left: State, right: State) -> Array:
        """For each column, a number whose derivative at fixed states is z₁ᵀ dS z₂."""
        image = self.saddle(right)
        return xp.sum(left.weights * image.weights, 0) + xp.sum(left.latent * image.latent, 0)

    def gram(self, residuals: Array, state: State) -> Array:
        """RᵀS⁻¹R in a form that is stationary in the state.

        So its error is of second order in a solve's, and it can be differentiated at a fixed state.
        """
        image = self.saddle(state)
        form = matmul(state.weights.T, 2 * residuals - image.weights)
        form = form - matmul(state.latent.T, image.latent)
        return (form + form.T) / 2


@pytree
class Direct(Marginal):
    """S = Q⁻¹: a field observed without noise."""

    precision: Operator
    method: str = static(default="auto")
    signs: ClassVar = {"precision": -1}

    @property
    def size(self) -> int:
        return self.precision.shape[0]

    @property
    def rank(self) -> int:
        return rank_of(self.precision)

    def system(self) -> None:
        return None

    def state(self, residuals: Array, solutions: Array) -> State:
        return State(self.precision._apply(residuals), residuals)

    def saddle(self, state: State) -> State:
        return State(state.latent, state.weights - self.precision._apply(state.latent))


@pytree
class Latent(Marginal):
    """S = A Q⁻¹ Aᵀ + diag(sd²). The system is the posterior precision."""

    precision: Operator
    design: Operator
    sd: Array
    method: str = static(default="auto")
    negative: int = static(default=0)
    signs: ClassVar = {"system": 1, "precision": -1}

    @property
    def size(self) -> int:
        return self.design.shape[0]

    def system(self) -> Operator:
        if isinstance(self.precision, HostMatrix):
            return self.precision.plus_gram(self.design, negated_last(self.sd**-2, self.negative))
        total = add(unrestricted(self.precision), *self._data_terms())
        null = self.precision._null_space()
        return total if null is None else Restricted(total, null)

    def _data_terms(self) -> list[Operator]:
        if not self.negative:
            return [weighted_gram(self.design, self.sd**-2)]
        weights = jnp.split(self.sd**-2, [self.size - self.negative])
        upper, lower = map(weighted_gram, split_extended(self.design), weights)
        return [upper, Relief(-jnp.ones((), self.sd.dtype), lower, negative=True)]

    def right_hand_sides(self, residuals: Array) -> Array:
        return self.lift(residuals / self.noise_variance()[..., None])

    def state(self, residuals: Array, solutions: Array) -> State:
        return State(
            (residuals - self.observe(solutions)) / self.noise_variance()[..., None], solutions
        )

    def saddle(self, state: State) -> State:
        return State(
            self.observe(state.latent) + self.noise_variance()[..., None] * state.weights,
            self.lift(state.weights) - self.precision._apply(state.latent),
        )

    def determinant_offset(self) -> Array:
        offset = 2 * self.size * xp.log(self.sd).mean()
        # The mean of Python's own numbers is float64, whatever the model's type.
        return offset.astype(self.dtype) if in_jax(offset) else offset

    def lift(self, weights: Array) -> Array:
        return self.design.T._apply(weights)

    def observe(self, latent: Array) -> Array:
        return self.design._apply(latent)

    def noise_sd(self) -> Array:
        return self.sd


@pytree
class Covariance(Marginal):
    """S = signal + diag(sd²), given as it is, with no latent part. The system is S itself."""

    signal: Operator
    sd: Array | None
    method: str = static(default="auto")

    precision = None
    signs: ClassVar = {"system": 1}

    @property
    def size(self) -> int:
        return self.signal.shape[0]

    def system(self) -> Operator:
        return self.signal if self.sd is None else add(self.signal, Diagonal(self.sd**2, self.size))

    def state(self, residuals: Array, solutions: Array) -> State:
        return State(solutions, solutions[:0])

    def saddle(self, state: State) -> State:
        return State(self.system()._apply(state.weights), state.latent)

    def field_operator(self) -> Operator:
        return self.signal

    def solutions_in(self, state: State) -> Array:
        return state.weights

    def signal_of(self, state: State) -> Array:
        return self.signal._apply(state.weights)

    def lift(self, weights: Array) -> Array:
        return weights[:0]

    def observe(self, latent: Array) -> Array:
        return jnp.zeros((self.size, latent.shape[1]), latent.dtype)

    def noise_sd(self) -> Array | None:
        return self.sd
