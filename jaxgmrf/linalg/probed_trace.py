"""tr(Q⁻¹ dQ) by probing: the derivative of an estimated log-determinant."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._status import worst
from jaxgmrf.krylov.columns import divide, dot, fixed_noise
from jaxgmrf.linalg.sampler import unit_diagonal
from jaxgmrf.linalg.solver import Solver, residual_tolerance
from jaxgmrf.operators.base import Operator
from jaxgmrf.preconditioners.coarse import Coarse, CoarseSpace
from jaxgmrf.probing.probes import Probes, pair_differences

#: The value's quadrature lays the probes out in batches of the same width.
WIDTH = 16


def probed_trace(
    operator: Operator,
    tangent: Operator,
    probes: Probes,
    space: CoarseSpace | None,
    max_iterations: Array,
) -> Array:
    """The estimate, which is linear in the tangent; NaN if a solve fails."""
    starts, width = probes.batches(WIDTH)
    columns = lax.map(lambda start: probes.columns(start, width, operator.dtype), starts)
    columns = jnp.moveaxis(columns, 0, 1).reshape(probes.size, -1)[:, : probes.count]
    scaling = unit_diagonal(operator)[0].entries[..., None]
    sources, right = columns / scaling, columns * scaling
    tolerance = residual_tolerance(operator.dtype, len(columns), None, max_iterations)
    # The probes' own error dwarfs that of a solve this loose.
    tolerance = tolerance._replace(
        relative=tolerance.acceptable / 10, acceptable=tolerance.acceptable * 10
    )
    solved = Solver.of(operator).solve(sources, tolerance, None, probes.devices)
    left = nan_unless(worst(solved.status) == 0, solved.x)

    def paired(left: Array, right: Array) -> Array:
        return jax.jvp(lambda q: jnp.sum(left * q._apply(right)), (operator,), (tangent,))[1]

    if space is None:
        return paired(left, right)
    coarse = Coarse.of(operator, space)
    smooth, weights = coarse._apply(sources), coarse.weights()
    share = 1.0 if probes.key is None else _best_share(dot(left, sources), dot(smooth, sources))

    def exact(batch: Array) -> Array:
        coloured = space.coloured(batch, operator.dtype)
        return paired(space.basis._apply(share * weights[batch]), coloured)

    # Along dQ = Q the plain estimate is exact, so the coarse part's error there is given back.
    rough = fixed_noise(probes.size, 1, operator.dtype) * scaling
    miss = jnp.sum(smooth * operator._apply(right)) - jnp.sum(weights * coarse.sums)
    given_back = paired(share * miss / dot(rough, operator._apply(rough)) * rough, rough)
    known = lax.map(exact, jnp.arange(space.batches)).sum()
    return paired(left - share * smooth, right) + known + given_back


def _best_share(whole: Array, smooth: Array) -> Array:
    """How much of the coarse part to subtract. At short range it would only add noise.

    It is judged from differences within pairs, which are uncorrelated with their sums.
    """
    whole, smooth = pair_differences(lax.stop_gradient(jnp.stack([whole, smooth])))
    return jnp.clip(divide(whole @ smooth, smooth @ smooth), 0, 1)
