"""tr(Q⁻¹ dQ) by probing: the derivative of an estimated log-determinant."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._checks import nan_unless
from jaxgmrf._devices import across
from jaxgmrf._status import worst
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.columns import BATCH, dot, fixed_noise
from jaxgmrf.krylov.tolerances import residual_tolerance
from jaxgmrf.linalg.control import best_share
from jaxgmrf.operators.base import Operator
from jaxgmrf.preconditioners.coarse import Coarse, CoarseSpace
from jaxgmrf.probing.probes import Probes, pair_differences
from jaxgmrf.probing.recovery import unit_diagonal
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import MATRIX_FREE, Question


def probed_trace(
    operator: Operator,
    tangent: Operator,
    probes: Probes,
    space: CoarseSpace | None,
    max_iterations: Array,
) -> Array:
    """The estimate, which is linear in the tangent; NaN if a solve fails."""
    starts, width = probes.batches(BATCH)
    scaling = unit_diagonal(operator)[0].entries[..., None]
    coarse = None if space is None else Coarse.of(operator, space)
    shared = prepare(operator, Question.SOLVE, MATRIX_FREE), coarse, probes, scaling, max_iterations
    found = across(probes.devices, _solve_batches, shared, starts)
    left, whole, smooth_part, misses = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)
    share: Array | float = 1.0
    if probes.key is not None:  # at short range the coarse part would only add noise
        both = lax.stop_gradient(jnp.stack([whole.ravel(), smooth_part.ravel()]))
        share = best_share(*pair_differences(both))

    def paired(left: Array, right: Array) -> Array:
        return jax.jvp(lambda q: jnp.sum(left * q._apply(right)), (operator,), (tangent,))[1]

    # Only the solutions are kept for the derivative. All else is cheap to make again.
    @jax.checkpoint
    def estimated(batch: tuple[Array, Array]) -> Array:
        start, solved = batch
        columns = probes.batch(start, width, operator.dtype)
        smooth = 0 if coarse is None else share * coarse._apply(columns / scaling)
        return paired(solved - smooth, columns * scaling)

    rest = lax.map(estimated, (starts, left)).sum()
    if coarse is None:
        return rest
    weights = coarse.weights()

    @jax.checkpoint
    def exact(batch: Array) -> Array:
        coloured = coarse.space.coloured(batch, operator.dtype)
        return paired(coarse.space.basis._apply(share * weights[batch]), coloured)

    # Along dQ = Q the plain estimate is exact, so the coarse part's error there is given back.
    rough = fixed_noise(probes.size, 1, operator.dtype) * scaling
    miss = misses.sum() - jnp.sum(weights * coarse.sums)
    given_back = paired(share * miss / dot(rough, operator._apply(rough)) * rough, rough)
    return rest + lax.map(exact, jnp.arange(coarse.space.batches)).sum() + given_back


def probe_tolerance(dtype: jnp.dtype, size: int, max_iterations: Array) -> Tolerance:
    """The probes' own error dwarfs that of a solve this loose."""
    tolerance = residual_tolerance(dtype, size, None, max_iterations)
    return tolerance._replace(
        relative=tolerance.acceptable / 10, acceptable=tolerance.acceptable * 10
    )


def _solve_batches(shared: tuple, starts: Array) -> tuple[Array, ...]:
    """Q⁻¹v; vᵀQ⁻¹v and its coarse part; and the coarse part's pairing with Q. Batches come last."""
    solver, coarse, probes, scaling, max_iterations = shared
    dtype = solver.operator.dtype
    tolerance = probe_tolerance(dtype, probes.size, max_iterations)

    def of_batch(start: Array) -> tuple[Array, ...]:
        columns = probes.batch(start, probes.batches(BATCH)[1], dtype)
        sources = columns / scaling
        solved = solver.solve(sources, tolerance)
        left = nan_unless(worst(solved.status) == 0, solved.x)
        smooth = jnp.zeros_like(left) if coarse is None else coarse._apply(sources)
        image = solver.operator._apply(columns * scaling)
        return left, dot(left, sources), dot(smooth, sources), dot(smooth, image)

    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.map(of_batch, starts))
