"""Real powers of a discretised differential operator, with derivatives in the exponent too."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._pytree import knows, pytree, static
from jaxgmrf.krylov.tolerances import default_rtol
from jaxgmrf.operators.algebra import Gram, Product, Scaled, Sum, absolute_row_sums
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import DENSE_LIMIT, Operator, Symmetric
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.elementary import Dense, Diagonal
from jaxgmrf.operators.facts import spectrum_of
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.structured import Approximated
from jaxgmrf.powers.polynomial import MAX_EXPONENT, real_power, shifted_power


def whole_power(mass: Array, matrix: Operator, exponent: int) -> Operator:
    """K (C⁻¹K)^(exponent - 1), as a product from which roots and determinants follow."""
    size = matrix.shape[0]
    if exponent < 2:
        return matrix if exponent else Diagonal(mass, size)
    step = (Diagonal(1 / mass, size), matrix)
    if exponent % 2:
        return Congruence(Product(step[::-1] * (exponent // 2)), matrix)
    return Gram(Product((Diagonal(mass**-0.5, size), matrix, *step * (exponent // 2 - 1))))


@pytree
class Fractional(Approximated):
    """`whole_power` for a real exponent: C^½ B^exponent C^½, where B = C^-½ K C^-½."""

    mass: Array
    matrix: Operator
    exponent: Array
    #: An interval that holds B's eigenvalues.
    bounds: tuple[Array, Array]
    #: B^exponent, if it is small and has no known spectrum.
    dense: Array | None
    #: The highest whole power in the plain form.
    degree: int = static()
    #: If B is a fixed matrix plus a multiple of the identity, that multiple.
    shift: Array | None = None

    @classmethod
    def of(
        cls, mass: Array, matrix: Operator, exponent: Array, lower: Array, degree: int, fixed: bool
    ) -> Fractional:
        """For K - `lower` × C positive semidefinite, and if `fixed` free of parameters."""
        upper, dense = _largest(mass, matrix), None
        bounds = lax.stop_gradient((lower.astype(upper.dtype), jnp.maximum(upper, 2 * lower)))
        if not knows(spectrum_of, matrix):
            exponent = nan_unless((exponent <= MAX_EXPONENT) & survives_rounding(bounds), exponent)
            if matrix.shape[0] <= DENSE_LIMIT:
                dense = _dense_power(_normalised(mass, matrix)._dense(), exponent)
        return cls(mass, matrix, exponent, bounds, dense, degree, lower if fixed else None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def normalised(self) -> Operator:
        """B."""
        return _normalised(self.mass, self.matrix)

    def _scaling(self, power: float) -> Operator:
        return Diagonal(self.mass**power, self.shape[0])

    def _spectrum(self) -> Spectral | None:
        spectrum = self.normalised._spectrum()
        return None if spectrum is None else spectrum.map(lambda x: self.mass * x**self.exponent)

    def _apply(self, columns: Array) -> Array:
        if (spectrum := self._spectrum()) is not None:
            return spectrum._apply(columns)
        power = self._power(self.exponent) if self.dense is None else Dense(self.dense)
        return Congruence(self._scaling(0.5), power)._apply(columns)

    def _power(self, exponent: Array) -> Operator:
        return _Power(self.normalised, exponent, self.bounds, self.shift)

    def _root(self) -> Operator | None:
        if (spectrum := self._spectrum()) is not None:
            return spectrum._root()
        if self.dense is not None:
            return self._scaling(0.5) @ Dense(jnp.linalg.cholesky(self.dense))
        return self._scaling(0.5) @ self._power(self.exponent / 2)

    def _inverse_root(self) -> Operator | None:
        if self.dense is not None or self._spectrum() is not None:
            return None
        half = self._power(-self.exponent / MAX_EXPONENT)
        return self._scaling(-0.5) @ half @ half

    def _plain(self) -> Operator:
        """The two nearest whole powers, in the blend that stays closest over the spectrum."""
        lower, ratio = self.bounds[0], self.bounds[1] / self.bounds[0]
        whole = jnp.minimum(jnp.floor(self.exponent), self.degree - 1)
        rest = self.exponent - whole
        share = jnp.minimum(rest, 1)
        # The chord of x^share on [1, ratio], raised halfway to its largest miss.
        slope = (ratio**share - 1) / (ratio - 1)
        x = ratio ** jnp.linspace(0, 1, 9, dtype=ratio.dtype)
        gain = jnp.max(x**rest / (1 - slope + slope * x)) ** 0.5
        terms = []
        for power in range(self.degree + 1):
            weight = jnp.select([whole == power, whole + 1 == power], [1 - slope, slope])
            weight = gain * weight * lower ** (self.exponent - power)
            terms.append(Scaled(weight, whole_power(self.mass, self.matrix, power)))
        return Sum(tuple(terms))


def _normalised(mass: Array, matrix: Operator) -> Operator:
    return Congruence(Diagonal(mass**-0.5, matrix.shape[0]), matrix)


@jit
def _largest(mass: Array, matrix: Operator) -> Array:
    spectrum = matrix._spectrum()
    return jnp.max((absolute_row_sums(matrix) if spectrum is None else spectrum.eigenvalues) / mass)


def survives_rounding(bounds: tuple[Array, Array]) -> Array:
    """No residual checks a power, whose error is about a third of eps × the condition number."""
    dtype = bounds[0].dtype
    return jnp.finfo(dtype).eps * bounds[1] / bounds[0] <= 3 * default_rtol(dtype)[1]


@pytree
class _Power(Symmetric):
    """B^exponent, for an exponent from -1 to MAX_EXPONENT."""

    base: Operator
    exponent: Array
    bounds: tuple[Array, Array]
    shift: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    def _apply(self, columns: Array) -> Array:
        x = columns.astype(jnp.result_type(columns, self.dtype))
        if self.shift is None:
            return real_power(self.base, self.exponent, self.bounds, x)
        return shifted_power(self.base, self.shift, self.exponent, self.bounds, x)


@jax.custom_jvp
def _eigh_once(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_eigh_once.defjvp
def _refuse_second_derivative(primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError(
        "With a fractional alpha, a small field that has no known spectrum has first derivatives "
        "only. Take differences of the gradient, or use a whole alpha."
    )


@jax.custom_jvp
@jit
def _dense_power(matrix: Array, exponent: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return matmul(vectors * values**exponent, vectors.T)


@_dense_power.defjvp
def _dense_power_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Daleckii and Krein's formula, which unlike the eigenvectors' derivative survives ties.
    (values, vectors), exponent = _eigh_once(primals[0]), primals[1]
    gaps = jnp.log(values[:, None] / values)
    quotients = jnp.where(gaps == 0, exponent, jnp.expm1(exponent * gaps) / jnp.expm1(gaps))
    change = quotients * values ** (exponent - 1) * matmul(vectors.T, matmul(tangents[0], vectors))
    change += jnp.diag(values**exponent * jnp.log(values)) * tangents[1]
    value = matmul(vectors * values**exponent, vectors.T)
    return value, matmul(vectors, matmul(change, vectors.T))
