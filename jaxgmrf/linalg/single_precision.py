"""A large, diagonally dominant matrix's log-determinant, in float32, under any transformation.

Memory sets the pace of a quadrature, and the probes' error usually dwarfs that of rounding. The
matrix is scaled to I + B by plain JAX, so only log det(I + B) needs derivative rules. If the host
cannot see whether the matrix suits, the program holds a fallback that is quick to compile.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit, jit_with
from jaxgmrf._derivatives import custom_jvp, zero_tangents
from jaxgmrf._pytree import constant, is_staging, is_traced, pytree, static
from jaxgmrf._records import LogDeterminant
from jaxgmrf._status import worst
from jaxgmrf.krylov.moments import UNROLL
from jaxgmrf.krylov.quadrature import log_quadrature
from jaxgmrf.linalg.control import LEAST_FOR_CONTROL
from jaxgmrf.linalg.links import Links, Slopes, has_links, is_bipartite, links_of, mean_stencil
from jaxgmrf.linalg.polynomial_pass import (
    EPSILON,
    Design,
    Found,
    Signs,
    polynomial_pass,
    series_rounds,
)
from jaxgmrf.linalg.probed_logdet import (
    CACHED_SIZE,
    PILOT_PROBES,
    PILOT_STEPS,
    TRUNCATION_SHARE,
    Term,
    widened_stderr,
)
from jaxgmrf.linalg.probed_trace import probe_tolerance
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import identity
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.probing.checks import spectrum_status
from jaxgmrf.probing.colouring import chessboard_colours
from jaxgmrf.probing.probes import Probes, pair_differences
from jaxgmrf.routes.iterative import Iterative

#: Below this bound on the scaled matrix's eigenvalues, the series would be too long.
_LEAST_FLOOR = 1e-4
#: Room for rounding at the ends of the spectrum.
_STRAYING = 100 * EPSILON
#: The most products that are spent on tightening Gershgorin's bound.
_MAX_TIGHTENINGS = 100
#: A row with a smaller weight could lose its sum to underflow.
_LEAST_WEIGHT = 1e-20


@pytree
class _Task:
    """All but the links, which alone have derivatives."""

    design: Design
    #: The probes for Lanczos and for solves, which gain nothing from a chessboard.
    signs: Signs
    usable: Array
    max_iterations: Array
    falls_back: bool = static()


def in_single_precision(
    terms: tuple[Term, ...], probes: Probes, max_iterations: Array, recolour: bool, strict: bool
) -> LogDeterminant | None:
    """As `probed_logdet` for one round; None if that is known to suit the matrix better.

    With `recolour`, the colours were the package's own choice.
    """
    term, paired = terms[0], probes.key is not None and probes.colours is not None
    plain = term.space is None and probes.basis is None and not probes.devices
    if len(terms) > 1 or not paired or not plain or probes.size <= CACHED_SIZE:
        return None
    if not has_links(term.operator):
        return None
    pattern, scaled = term.operator._pattern(), _scaled(term.operator, max_iterations)
    unseen = is_staging() or is_traced(scaled.usable, probes)
    # A wide stencil is seldom dominant, and its gradient then needs multigrid.
    narrow = isinstance(pattern, StencilPattern) and max(pattern.reach) == 1
    if not (narrow if unseen else scaled.usable):
        return None
    colours = probes.colours
    if recolour and is_bipartite(pattern):
        colours = constant(chessboard_colours(pattern, probes.count // 2))
    found = _whole(term, scaled, probes, colours, recolour, unseen, strict)
    return found if unseen or found.status == 0 else None


class _Scaled(NamedTuple):
    links: Links
    #: The log-determinant of the diagonal, and any fault in that.
    offset: Array
    fault: Array
    radius: Array
    usable: Array
    max_iterations: Array


@jit
def _scaled(operator: Operator, max_iterations: Array) -> _Scaled:
    links, diagonal = links_of(operator)
    offset = jnp.log(diagonal).astype(float).sum()
    fault = spectrum_status(jnp.stack([diagonal.min(), diagonal.max()]))
    radius = _gershgorin(*lax.stop_gradient((links, diagonal)))
    limit = jnp.asarray((fault == 0) * max_iterations, jnp.int32)
    usable = (radius <= 1 - _LEAST_FLOOR) & (UNROLL * series_rounds(radius)[0] <= limit)
    return _Scaled(links, offset, fault, radius, usable, limit)


def _gershgorin(links: Links, diagonal: Array) -> Array:
    """A bound on the eigenvalues of B.

    The rows may be weighted by any positive vector, and the power method finds a good one.
    """
    times, scratch = links.map(lambda x: jnp.abs(x).astype(jnp.float32)).product()

    def advance(state: tuple) -> tuple:
        count, weights, scratch, _ = state
        image, scratch = times(weights, scratch)
        bound = jnp.max(image / weights) + _STRAYING
        weights = jnp.maximum((3 * image + weights) / (3 * bound + 1), _LEAST_WEIGHT)
        return count + 1, weights, scratch, bound

    def repays(state: tuple) -> Array:
        count, bound = state[0], state[-1]
        return (count**2 * (1 - bound) < 1) & (count < _MAX_TIGHTENINGS)

    # These weights give the unscaled matrix's own bound.
    weights = jnp.maximum(jnp.sqrt(diagonal / diagonal.max()), _LEAST_WEIGHT).astype(jnp.float32)
    return lax.while_loop(repays, advance, (0, weights, scratch, jnp.float32(1)))[-1].astype(float)


@jit_with("recolour", "falls_back", "strict")
def _whole(
    term: Term,
    scaled: _Scaled,
    probes: Probes,
    colours: Array,
    recolour: bool,
    falls_back: bool,
    strict: bool,
) -> LogDeterminant:
    operator, count, pattern = term.operator, probes.count, term.operator._pattern()
    assert isinstance(pattern, StencilPattern) and probes.key is not None
    assert probes.colours is not None
    words, bipartite = jax.random.bits(probes.key, (probes.size,), jnp.uint8), is_bipartite(pattern)
    controlled = recolour and count >= LEAST_FOR_CONTROL
    mean = mean_stencil(lax.stop_gradient(operator)) if controlled else None
    axes = np.count_nonzero(pattern.reach)
    spacing = int((count / 2 * (1 + bipartite)) ** (1 / axes) / max(pattern.reach))
    design = Design(Signs(words, colours, count), scaled.radius, mean, bipartite, spacing)
    signs = Signs(words, probes.colours, count)
    task = _Task(design, signs, scaled.usable, scaled.max_iterations, falls_back)
    found, weight = _estimate(scaled.links, task), abs(term.power)
    status = jnp.where(scaled.fault == 0, found.status, scaled.fault)
    value = (term.power * (found.forms.sum() + found.rest + scaled.offset)).astype(operator.dtype)
    squares = pair_differences(lax.stop_gradient(found.forms)) ** 2
    stderr = widened_stderr(squares.sum(), jnp.sum(squares**2), jnp.ones(()), count)
    stderr = jnp.sqrt(stderr**2 + lax.stop_gradient(found.rest_variance))
    return LogDeterminant(
        value=nan_unless(status == 0, value) if strict else value,
        status=status,
        iterations=found.iterations,
        method=f"{probes.name} (chebyshev{', or else lanczos' * falls_back})",
        stderr=weight * stderr.astype(value.dtype),
        truncation=weight * found.truncation.astype(value.dtype),
        probes=jnp.int32(count),
    )


def _by_lanczos(links: Links, task: _Task, sloped: bool) -> tuple[Found, Slopes]:
    """As `polynomial_pass`, for any matrix. A few short runs first show the probes' error."""
    count, dtype = task.signs.count, links.dtype
    few, tolerance = (
        min(count, PILOT_PROBES),
        probe_tolerance(dtype, links.shape[0], task.max_iterations),
    )
    floor = 0.99 * (1 - task.design.radius) - 1000 * jnp.finfo(dtype).eps
    floor, rtol = (
        jnp.where(floor > 0, floor, 0).astype(dtype),
        tolerance.relative if sloped else None,
    )

    def add_probe(state: tuple, turn: Array) -> tuple[tuple, Array]:
        (pilots, slopes), short = state, turn < few
        probe = (
            task.signs.probe(jnp.where(short, turn, turn - few)).astype(dtype)[:, None] * 0.5**0.5
        )
        stderr = jnp.sqrt(jnp.sum(pair_differences(pilots) ** 2) * count / few)
        allowed = jnp.where(short, 0, TRUNCATION_SHARE * stderr / count)
        limit = jnp.minimum(task.max_iterations, jnp.where(short, PILOT_STEPS, task.max_iterations))
        run = log_quadrature(links._apply, probe, lambda _: allowed, limit, 1 / count, floor, rtol)
        if run.solution is not None:
            # Rounding can leave the true residual far above the run's own account of it.
            miss = jnp.sum((links._apply(run.solution) - probe) ** 2)
            solved = (run.status[0] == 0) & (miss <= tolerance.acceptable**2 * jnp.sum(probe**2))
            image = jnp.where(short, 0, nan_unless(solved, run.solution[:, 0]))
            slopes = jax.tree.map(jnp.add, slopes, links.slopes(image, probe[:, 0]))
        pilots = jnp.where(np.arange(few) == turn, run.value, pilots)
        return (pilots, slopes), jnp.concatenate(run[:4], dtype=float)

    start = jnp.zeros(few, dtype), tuple(map(jnp.zeros_like, links.entries)) if sloped else ()
    (_, slopes), runs = lax.scan(add_probe, start, jnp.arange(few + count, dtype=np.int32))
    (forms, truncations), zero = runs[few:, :2].T, jnp.zeros(())
    steps, status = runs[few:, 2:].max(axis=0).astype(jnp.int32)
    return Found(forms, zero, zero, truncations.sum(), steps, status), slopes


def _by_solves(links: Links, task: _Task) -> Slopes:
    """The gradient in a form that has derivatives of its own; NaN if a solve fails."""
    solver = Iterative(links, identity(links.shape[0]), kind="none")
    tolerance = probe_tolerance(links.dtype, links.shape[0], task.max_iterations)

    def add_probe(slopes: Slopes, index: Array) -> tuple[Slopes, None]:
        probe = task.signs.probe(index).astype(links.dtype)
        solved = solver.solve(probe[:, None], tolerance)
        image = nan_unless(worst(solved.status) == 0, solved.x[:, 0]) / 2
        return jax.tree.map(jnp.add, slopes, links.slopes(image, probe)), None

    blank = tuple(map(jnp.zeros_like, links.entries))
    return lax.scan(add_probe, blank, jnp.arange(task.signs.count, dtype=np.int32))[0]


def _mended(links: Links, task: _Task, sloped: bool) -> tuple[Found, Slopes]:
    """The pass if it can be made and is kept, and otherwise the slower answer."""
    if not task.falls_back:
        return polynomial_pass(links, task.design, sloped)

    # Batched, each branch below would run for every matrix.
    @sequential_vmap
    def of_one(links: Links, task: _Task) -> tuple[Found, Slopes]:
        def attempt() -> tuple[Found, Slopes]:
            return polynomial_pass(links, task.design, sloped)

        def refusal() -> tuple[Found, Slopes]:
            blank, zero = tuple(map(jnp.zeros_like, links.entries)) if sloped else (), jnp.zeros(())
            return Found(
                jnp.zeros(task.signs.count), zero, zero, zero, *jnp.ones(2, jnp.int32)
            ), blank

        found = lax.cond(task.usable, attempt, refusal)
        return lax.cond(
            found[0].status == 0, lambda: found, lambda: _by_lanczos(links, task, sloped)
        )

    return of_one(links, task)


@custom_jvp
def _estimate(links: Links, task: _Task) -> Found:
    return _mended(links, task, False)[0]


@custom_jvp
def _with_slopes(links: Links, task: _Task) -> tuple[Found, Slopes]:
    return _mended(links, task, True)


def _change(found: Found, slopes: Slopes, tangent: Links) -> Found:
    change = sum(jnp.sum(a * b) for a, b in zip(slopes, tangent.entries, strict=True))
    return zero_tangents(found)._replace(rest=jnp.asarray(change, float))


@_estimate.defjvp
def _estimate_jvp(primals: tuple, tangents: tuple) -> tuple[Found, Found]:
    found, slopes = _with_slopes(*primals)
    return found, _change(found, slopes, tangents[0])


@_with_slopes.defjvp
def _with_slopes_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (links, task), (found, slopes) = primals, _with_slopes(*primals)
    _, curvature = jax.jvp(lambda links: _by_solves(links, task), (links,), tangents[:1])
    return (found, slopes), (_change(found, slopes, tangents[0]), curvature)
