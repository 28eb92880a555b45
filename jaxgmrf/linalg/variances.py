"""The verb `inverse_diagonal`, and the variances of linear functions of a field."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count, require_choice, require_key
from jaxgmrf._compile import jit, jit_with
from jaxgmrf._devices import Devices, as_devices, count_of, tall_qr
from jaxgmrf._progress import repeat
from jaxgmrf._records import Estimate
from jaxgmrf._slabs import slabwise
from jaxgmrf._status import enforce, worst
from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.columns import BATCH, divide, fixed_noise, norm
from jaxgmrf.krylov.tolerances import iteration_limit, statistical_tolerance
from jaxgmrf.linalg.solve import as_square
from jaxgmrf.operators import patterns
from jaxgmrf.operators.algebra import Gram
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.operators.picking import leading_entries, picks_nodes
from jaxgmrf.operators.sparse import Sparse, take
from jaxgmrf.operators.subspace import project, rank_of
from jaxgmrf.preconditioners.coarse import Coarse, CoarseSpace, coarse_space, has_smooth_modes
from jaxgmrf.probing.probes import random_signs
from jaxgmrf.probing.recovery import find_diagonal, typical_eigenvalue
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import METHODS, Question, Request, Work
from jaxgmrf.routes.row_forms import zero_per_row

DEFAULT_DRAWS = 128
#: Errors of a draw that vanish beside the sampling error: in standard deviations, and relative.
_SOLVE_ERROR, _RATIONAL_ERROR = 0.03, 1e-3
#: Longer rows of a design reach further than a coarse space can serve.
_MAX_ROW = 27
#: With no more modes than this, a batch of them may not be independent.
_FEW_MODES = 4 * BATCH


@slabwise
def inverse_diagonal(
    Q: Any,
    key: Array | None = None,
    *,
    probes: int = DEFAULT_DRAWS,
    max_iterations: int | None = None,
    method: str = "auto",
    strict: bool = True,
    devices: Any = None,
) -> Estimate:
    """The diagonal of Q⁻¹, with a standard error for each entry.

    It is exact for small and spectral matrices, and for sparse ones that are cheap to factorise.
    Otherwise it is a Rao-Blackwellised mean over random draws: unbiased, positive, and with a
    relative error of at most √(2 / probes).
    At short range each node's conditional variance is exact, and at long range a coarse space's
    or that of the few weakest modes.

    Args:
        Q: a symmetric positive definite operator, or anything `as_operator` takes.
        key: a JAX random key. Without one the result is exact, or is refused if that is too dear.
        probes: the number of draws, rounded up to a multiple of 4.
        max_iterations: when to give up on a draw.
        method: "auto" is exact where structure makes that cheap, "cholesky" always is, and
            "iterative" always estimates.
        strict: as in `solve`.
        devices: JAX devices to share the draws among, or their number.

    Returns:
        An `Estimate`, whose `value` and `stderr` are (n,).

    Raises:
        ValueError: as in `solve`, or if draws are needed and there is no key.
        ConvergenceError: as in `solve`.
    """
    operator = as_square(Q, "Q")
    request = variance_request(method, None, key, probes, devices).but(structure=method == "auto")
    route = prepare(operator, Question.VARIANCES, request)
    result = variances_of(route, None, key, probes, max_iterations, as_devices(devices))
    value = enforce(result.value, result.status, "inverse_diagonal") if strict else result.value
    return Estimate(value, result.status, result.iterations, result.method, result.stderr)


def variance_request(
    method: str, design: Operator | None, key: Array | None, probes: int, devices: Any
) -> Request:
    """For the variances of a design's rows, which without a key must be exact."""
    require_choice(method, "method", METHODS)
    work = Work(probes=as_count(probes, "probes"))
    return Request(method, work, sparse=devices is None, exact=key is None, design=design)


class _Pivots(NamedTuple):
    """For each row, the one node whose conditional variance is taken exactly."""

    nodes: Array | None
    #: The row's entry there, over the precision's diagonal.
    gains: Array
    variances: Array


class _Smooth(NamedTuple):
    """Each row's variance within a coarse space, and where that is the more that is known."""

    coarse: Coarse
    variances: Array
    chosen: Array


def variances_of(
    route: Route,
    design: Operator | None,
    key: Array | None,
    probes: int,
    max_iterations: int | None = None,
    devices: Devices = None,
) -> Estimate:
    """diag(A Q⁻¹ Aᵀ), where no design A stands for the identity. Failure is left to the caller."""
    batches = -(-as_count(probes, "probes") // BATCH)
    if (exact := route.variances(design)) is not None:
        return exact
    key = require_key(key, "The variance of a large field")
    precision, count = route.operator, batches * BATCH
    tolerance = statistical_tolerance(_SOLVE_ERROR, precision.shape[0])
    tolerance = tolerance._replace(
        max_iterations=iteration_limit(max_iterations, precision.shape[0])
    )
    pivots, space = _pivots(precision, design), _coarse_space(route, design)
    amplification: Any = np.zeros((), precision.dtype)
    if space is None and route.iterates and route.draws_cheaply and rank_of(precision) > _FEW_MODES:
        weak, amplification = _weak_modes(route, tolerance)
        space = CoarseSpace.spanned_by(weak)
    smooth = None if space is None else _smooth_part(precision, design, pivots, space)

    def add_batch(batch: Array | int, state: tuple) -> tuple:
        totals, known = state
        noise = _signs(key, batch, batches, count_of(devices), route.noise_size, precision.dtype)
        informed = tolerance._replace(amplification=known)
        draws, _, iterations, status, measured = route.draw_to_average(
            noise, informed, _RATIONAL_ERROR, devices
        )
        totals = _accumulate(totals, precision, design, pivots, smooth, draws, status, iterations)
        return totals, known if measured is None else measured.astype(known.dtype)

    rows = design or precision
    zero = zero_per_row(rows, precision.dtype)
    rounds = -(-batches // count_of(devices))
    start = (zero, zero, jnp.int32(0), jnp.int32(0)), amplification
    squares, spread, status, iterations = repeat(add_batch, start, rounds, "variances")[0]
    known = 0 if pivots is None else pivots.variances
    value = squares / count + (
        known if smooth is None else jnp.where(smooth.chosen, smooth.variances, known)
    )
    stderr = jax.lax.stop_gradient(_stderr(squares, spread, count))
    return Estimate(value, status, iterations, f"draws ({route.name})", stderr)


@jit
def _pivots(precision: Operator, design: Operator | None) -> _Pivots | None:
    # On a subspace the other nodes decide a node's value, so nothing can be taken exactly.
    leading = leading_entries(design) if precision._null_space() is None else None
    if leading is None or (diagonal := find_diagonal(precision)) is None:
        return None
    nodes, entries = leading
    gains = entries / (diagonal if nodes is None else take(diagonal, nodes))
    return _Pivots(nodes, gains, entries * gains)


def _coarse_space(route: Route, design: Operator | None) -> CoarseSpace | None:
    """One that pays, and in which the design's rows couple little that the precision does not."""
    precision = route.operator
    if not route.iterates or not has_smooth_modes(precision):
        return None
    own = pattern = precision._pattern()
    if not picks_nodes(design):
        if not isinstance(design, Sparse) or design.longest_row > _MAX_ROW:
            return None
        pattern = patterns.union(own, Gram(design)._pattern())
    if isinstance(own, StencilPattern):
        alike = isinstance(pattern, StencilPattern) and pattern.reach == own.reach
    else:
        alike = pattern == own
    return coarse_space(own, precision.dtype) if alike else None


def _weak_modes(route: Route, tolerance: Tolerance) -> tuple[Array, Array]:
    """A basis that holds any few modes that dominate the variance; and the solve's amplification.

    Left to the draws, such a mode would give every node the same large error.
    """
    fixed = jax.lax.stop_gradient(route)
    found = fixed.solve(_rough_sources(fixed.operator), tolerance)
    return _orthonormal(fixed.operator, found.x), found.amplification


@jit
def _rough_sources(precision: Operator) -> Array:
    noise = fixed_noise(precision.shape[0], BATCH, precision.dtype)
    return noise * jnp.sqrt(typical_eigenvalue(precision))


@jit
def _orthonormal(precision: Operator, columns: Array) -> Array:
    return project(precision, tall_qr(columns)[0])


@jit
def _smooth_part(
    precision: Operator, design: Operator | None, pivots: _Pivots | None, space: CoarseSpace
) -> _Smooth:
    coarse = Coarse.of(precision, space)
    weights = coarse.weights()
    rows = design or Diagonal(jnp.ones((), precision.dtype), precision.shape[0])

    def add_batch(total: Array, batch: Array) -> tuple[Array, None]:
        left, right = space.basis._apply(weights[batch]), space.coloured(batch, precision.dtype)
        return total + jnp.sum(rows._apply(left) * rows._apply(right), axis=1), None

    zero = zero_per_row(rows, precision.dtype)
    variances = jax.lax.scan(add_batch, zero, jnp.arange(space.batches))[0]
    return _Smooth(coarse, variances, variances > (0 if pivots is None else pivots.variances))


@jit_with("together", "size", "dtype")
def _signs(key: Array, turn: Array, batches: int, together: int, size: int, dtype: Any) -> Array:
    """The batches that are taken together in one turn; zero past the last."""
    numbers = [turn * together + offset for offset in range(together)]
    signs = [random_signs(jax.random.fold_in(key, n), size, BATCH, dtype) for n in numbers]
    return jnp.hstack([jnp.where(n < batches, s, 0) for n, s in zip(numbers, signs, strict=True)])


@jit
def _accumulate(
    totals: tuple,
    precision: Operator,
    design: Operator | None,
    pivots: _Pivots | None,
    smooth: _Smooth | None,
    draws: Array,
    status: Array,
    iterations: Array,
) -> tuple:
    values = draws if design is None else design._apply(draws)
    # x_j less its mean given the other nodes is (Qx)_j / Q_jj, and independent of them.
    # In the same way the coarse part of x is CQx, and independent of the rest.
    known: Any = 0
    surprises = draws if pivots is None and smooth is None else precision._apply(draws)
    if pivots is not None:
        own = surprises if pivots.nodes is None else take(surprises, pivots.nodes)
        known = pivots.gains[:, None] * own
    if smooth is not None:
        coarse = smooth.coarse._apply(surprises)
        coarse = coarse if design is None else design._apply(coarse)
        known = jnp.where(smooth.chosen[:, None], coarse, known)
    squares = (values - known) ** 2
    return (
        totals[0] + squares.sum(axis=1),
        jnp.hypot(totals[1], norm(jax.lax.stop_gradient(squares).T)),
        worst(totals[2], status),
        jnp.maximum(totals[3], iterations),
    )


@jit
def _stderr(squares: Array, spread: Array, count: int) -> Array:
    """From the sum of the squares and the root of the sum of their squares."""
    mean_share = divide(squares, spread) ** 2 / count
    return spread * jnp.sqrt(jnp.maximum(1 - mean_share, 0) / (count * (count - 1)))
