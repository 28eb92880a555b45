"""The Gaussian field, given by its precision."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count, as_finite, require_choice, require_memory
from jaxgmrf._compile import jit
from jaxgmrf._devices import as_devices
from jaxgmrf._host import precomputed, xp
from jaxgmrf._pytree import assign, pytree
from jaxgmrf._records import Estimate
from jaxgmrf._slabs import slabwise
from jaxgmrf._status import Status, enforce, flag
from jaxgmrf.fields.constraints import constrain, declare_null_space
from jaxgmrf.krylov.columns import dot, norm
from jaxgmrf.linalg.covariance import Inverse
from jaxgmrf.linalg.draw import drawing_route, draws_of
from jaxgmrf.linalg.logdet import MAX_PROBES, Options, density_record, log_determinants
from jaxgmrf.linalg.variances import DEFAULT_DRAWS, variance_request, variances_of
from jaxgmrf.operators.base import Operator, require_square
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.subspace import NullSpace, Restricted, rank_of
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import METHODS, Question, Request, Work

LOG_TWO_PI = math.log(2 * math.pi)


@pytree
class GMRF:
    """The Gaussian distribution N(mean, precision⁻¹) of a vector. It is a pytree.

    Its methods return plain arrays. A failure raises, or under a JAX transformation gives NaN.
    Their `method` is as for a `LinearGaussian`.

    Args:
        precision: a symmetric positive definite operator, or anything `as_operator` takes.
        mean: one number, or one for each node.
        null_space: for an intrinsic field, a fixed basis of the null space of a semidefinite
            precision, as (size,) or (size, k). The density is flat in those directions: draws
            and variances leave them out, and in a `LinearGaussian` the data decide them.
    """

    precision: Operator
    mean: Array
    #: See `placement.py`. An instance may have its own.
    _placements: ClassVar[tuple] = ()

    @slabwise
    def __init__(self, precision: Any, mean: Any = 0.0, *, null_space: Any = None) -> None:
        operator, mean = as_operator(precision), as_finite(mean, "mean")
        require_square(operator, "precision")
        size = operator.shape[0]
        remedy = "Check the units of the spacing, or use fewer nodes."
        require_memory(4 * size, operator.dtype, f"A field of {size:,} nodes", remedy)
        if null_space is not None:
            operator = declare_null_space(operator, null_space)
        if mean.shape not in ((), (size,)):
            raise ValueError(
                f"mean has shape {mean.shape}, but must be a number or have shape ({size},). "
                "Flatten an image with .ravel()."
            )
        dtype = jnp.result_type(mean, operator.dtype)
        mean = precomputed(lambda x: xp.broadcast_to(x, (size,)).astype(dtype), mean, dtype=dtype)
        assign(self, precision=operator, mean=mean)

    @classmethod
    def from_covariance(cls, covariance: Any, mean: Any = 0.0) -> "GMRF":
        """The field N(mean, covariance), for a covariance that is sparse or otherwise fast.

        Returns:
            The field.

        Raises:
            ValueError: if the covariance is not square.
        """
        operator = as_operator(covariance)
        require_square(operator, "covariance")
        if operator._null_space() is not None:
            raise ValueError("This is the precision of a field on a subspace, not a covariance.")
        return cls(Inverse(operator), mean)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.precision.shape[0]

    def constrain(self, C: Any, e: Any = 0.0) -> "GMRF":
        """The field given that Cx = e exactly.

        Args:
            C: fixed constraints, as (size,) or (k, size): an array, a sparse matrix or an operator.
            e: one number, or one for each constraint. It may depend on parameters.

        Returns:
            A field of the same size, which lives on that subspace.

        Raises:
            ValueError: if the constraints do not fit the field.
        """
        return assign(
            GMRF(*constrain(self.precision, self.mean, C, e)), _placements=self._placements
        )

    @slabwise
    def sample(
        self,
        key: Array,
        shape: int | Sequence[int] = (),
        *,
        preconditioner: Any = "auto",
        method: str = "auto",
        devices: Any = None,
    ) -> Array:
        """Exact draws, of shape (*shape, size). They are differentiable in the parameters.

        `preconditioner` and `devices` are as in `draw`.

        Returns:
            An array of that shape.

        Raises:
            ConvergenceError: if a solve fails.
        """
        require_choice(method, "method", METHODS)
        shape = as_sample_shape(shape)
        request = Request(method, Work(math.prod(shape)), sparse=devices is None)
        route = drawing_route(self.precision, request, preconditioner)
        draws = draws_of(route, key, math.prod(shape), as_devices(devices)).value
        return self.mean + draws.T.reshape(*shape, self.size)

    def log_prob(
        self,
        x: Any,
        key: Array | None = None,
        *,
        probes: int = DEFAULT_PROBES,
        method: str = "auto",
        devices: Any = None,
    ) -> Array:
        """The log density at x, of shape (..., size): the value of `log_likelihood`.

        Under constraints it is the density on their subspace, and -inf elsewhere. It never depends
        on the part of x in an intrinsic field's null space.

        Returns:
            A number for each row of x.

        Raises:
            ValueError: if the data do not suit the model, or an estimate needs a key and has none.
            ConvergenceError: if a solve fails.
        """
        return self.log_likelihood(x, key, probes=probes, method=method, devices=devices).value

    @slabwise
    def log_likelihood(
        self,
        x: Any,
        key: Array | None = None,
        atol: float | None = None,
        *,
        probes: int = DEFAULT_PROBES,
        max_probes: int = MAX_PROBES,
        method: str = "auto",
        strict: bool = True,
        devices: Any = None,
    ) -> Estimate:
        """`log_prob` with its standard error. The arguments are as for a `LinearGaussian`.

        Returns:
            An `Estimate`.

        Raises:
            ValueError: if the data do not suit the model, or an estimate needs a key and has none.
            ConvergenceError: if a solve fails.
        """
        x = as_observations(x, self.size, "x")
        options = Options.for_density(method, key, atol, probes, max_probes, strict, devices)
        route = prepare(self.precision, Question.LOGDET, options.request)
        determinant = log_determinants([(1, route)], key, options)
        deviations = (x - self.mean).reshape(-1, self.size).T
        energy = _energy(self.precision, deviations).reshape(x.shape[:-1])
        density = 0.5 * (determinant.value - energy - rank_of(self.precision) * LOG_TWO_PI)
        if isinstance(self.precision, Restricted):
            possible = meets_constraints(self.precision.null, self.mean, x)
            density += jnp.where(possible, 0.0, -jnp.inf)
        # Only a product that is itself a solve, with a given covariance, can fail here.
        failed = flag(jnp.isnan(energy).any() & determinant.converged, Status.STAGNATED)
        return density_record(density, determinant, failed, strict)

    @slabwise
    def variances(
        self,
        key: Array | None = None,
        *,
        probes: int = DEFAULT_DRAWS,
        method: str = "auto",
        devices: Any = None,
    ) -> Array:
        """The variance at each node. `inverse_diagonal` gives the same with standard errors.

        Returns:
            A vector of `size` entries.

        Raises:
            ConvergenceError: if a solve fails.
        """
        request = variance_request(method, None, key, probes, devices)
        route = prepare(self.precision, Question.VARIANCES, request)
        found = variances_of(route, None, key, probes, None, as_devices(devices))
        return enforce(found.value, found.status, "inverse_diagonal")

    def __repr__(self) -> str:
        return f"GMRF(precision={self.precision!r})"


@jax.custom_jvp
@jit
def _energy(precision: Operator, columns: Array) -> Array:
    return dot(columns, precision._apply(columns))


@_energy.defjvp
@jit
def _energy_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # By symmetry one product serves. Transposing it would turn its gathers into slow scatters.
    precision, columns = primals
    image, change = jax.jvp(lambda q: q._apply(columns), (precision,), tangents[:1])
    return dot(columns, image), dot(columns, change) + 2 * dot(image, tangents[1])


@jit
def meets_constraints(null: NullSpace, mean: Array, x: Array) -> Array:
    """Whether each x, of shape (..., size), agrees with the mean in the fixed directions."""
    rows = jax.lax.stop_gradient(x).reshape(-1, len(mean))
    eps = max(jnp.finfo(x.dtype).eps, jnp.finfo(mean.dtype).eps)
    slack = eps ** (1 / 3) * norm((rows - mean).T) + 100 * eps * norm(rows.T)
    return (norm(null.fixed.T._apply((rows - mean).T)) <= slack).reshape(x.shape[:-1])


def as_sample_shape(shape: Any) -> tuple[int, ...]:
    """Convert a number of draws, or their shape, to a tuple."""
    return tuple(as_count(n, "shape", 0) for n in (shape if np.ndim(shape) else (shape,)))


def as_observations(values: Any, size: int, name: str) -> Array:
    """Check an array of shape (..., size)."""
    remedy = "For data with gaps, observe the field through a LinearGaussian, and mark them NaN."
    array = as_finite(values, name, remedy)
    if array.shape[-1:] != (size,):
        raise ValueError(
            f"{name} has shape {array.shape}, but the model describes {size:,} values. "
            "Give one for each, as a flat vector."
        )
    return array
