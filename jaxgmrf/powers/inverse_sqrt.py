"""A^(-1/2) z by the Lanczos sampler, with the derivative of the rational approximation."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit
from jaxgmrf._derivatives import custom_jvp, zero_tangents
from jaxgmrf._status import worst
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.columns import map_batches
from jaxgmrf.krylov.sampling import Draws, lanczos_draws
from jaxgmrf.krylov.tolerances import iteration_limit
from jaxgmrf.operators.base import Operator
from jaxgmrf.powers.rational import rational_function
from jaxgmrf.probing.checks import symmetry_status


@custom_jvp
def inverse_sqrt(operator: Operator, z: Array, tolerance: Tolerance) -> Draws:
    """The draws, with the worst error, count and status of any column."""
    found = map_batches(functools.partial(_batch, operator, tolerance), z)
    status = worst(found.status)
    return Draws(found.x, found.error.max(initial=0), found.iterations.max(initial=0), status)


@jit
def _batch(operator: Operator, tolerance: Tolerance, z: Array) -> Draws:
    asymmetry, capacity = symmetry_status(operator), int(iteration_limit(None, len(z)))
    limit = (asymmetry == 0) * tolerance.max_iterations
    found = lanczos_draws(operator._apply, z, tolerance.energy, limit, capacity)
    return found._replace(status=jnp.maximum(found.status, asymmetry))


@inverse_sqrt.defjvp
def _inverse_sqrt_jvp(primals: tuple, tangents: tuple) -> tuple[Draws, Draws]:
    found, limit = inverse_sqrt(*primals), primals[2].max_iterations
    rtol = 1e-6 if jnp.finfo(found.x.dtype).bits >= 64 else 1e-3

    def rational(operator: Operator, z: Array) -> Array:
        x, _, status = rational_function(operator, -0.5, z, rtol, limit)
        return nan_unless(status == 0, x)

    return found, zero_tangents(found)._replace(x=jax.jvp(rational, primals[:2], tangents[:2])[1])
