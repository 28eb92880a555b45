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
from jax.typing import ArrayLike

from jaxgmrf._checks import nan_unless
from jaxgmrf._compile import jit, jit_with
from jaxgmrf._derivatives import custom_jvp, zero_tangents
from jaxgmrf._pytree import constant, is_staging, is_traced, pytree, static
from jaxgmrf._records import LogDeterminant
from jaxgmrf.krylov.moments import UNROLL
from jaxgmrf.linalg.control import LEAST_FOR_CONTROL
from jaxgmrf.linalg.lanczos_pass import Fallback, lanczos_pass, slopes_by_solves
from jaxgmrf.linalg.links import Links, Slopes, has_links, is_bipartite, links_of, mean_stencil
from jaxgmrf.linalg.polynomial_pass import (
    EPSILON,
    Design,
    Found,
    Signs,
    polynomial_pass,
    series_rounds,
)
from jaxgmrf.linalg.probed_logdet import CACHED_SIZE, Term, spectral_floor, widened_stderr
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.probing.checks import spectrum_status
from jaxgmrf.probing.colouring import chessboard_colours
from jaxgmrf.probing.probes import Probes, pair_differences

#: Below this bound on the scaled matrix's eigenvalues, the series would be too long.
_LEAST_FLOOR = 1e-4
#: Below this, one mode could add over 0.5% of noise to the gradient, which the fallback removes.
_LEAST_FLOOR_TIMES_SIZE = 50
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
    fallback: Fallback
    falls_back: bool = static()


def in_single_precision(
    terms: tuple[Term, ...], probes: Probes, max_iterations: ArrayLike, recolour: bool, strict: bool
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
    pattern, unseen = term.operator._pattern(), is_staging()
    assert isinstance(pattern, StencilPattern)
    # A wide stencil is seldom dominant, is slow to compile, and may need multigrid.
    if max(pattern.reach) > 1 and (unseen or not _is_seen_dominant(term, probes)):
        return None
    scaled = _scaled(term.operator, max_iterations)
    unseen = unseen or is_traced(scaled.usable, probes)
    if not unseen and not scaled.usable:
        return None
    colours = probes.colours
    if recolour and is_bipartite(pattern):
        colours = constant(chessboard_colours(pattern, probes.count // 2))
    found = _whole(term, scaled, probes, colours, recolour, unseen, strict)
    return found if unseen or found.status == 0 else None


def _is_seen_dominant(term: Term, probes: Probes) -> bool:
    floor = _floor(lax.stop_gradient(term))
    return not is_traced(floor, probes) and bool(floor >= _LEAST_FLOOR)


_floor = jit(spectral_floor)


class _Scaled(NamedTuple):
    links: Links
    #: The log-determinant of the diagonal, and any fault in that.
    offset: Array
    fault: Array
    #: Of the diagonal, with the largest at one.
    roots: Array
    radius: Array
    usable: Array
    max_iterations: Array


@jit
def _scaled(operator: Operator, max_iterations: ArrayLike) -> _Scaled:
    links, diagonal = links_of(operator)
    offset = jnp.log(diagonal).astype(float).sum()
    fault = spectrum_status(jnp.stack([diagonal.min(), diagonal.max()]))
    roots = jnp.sqrt(lax.stop_gradient(diagonal / diagonal.max()))
    radius = _gershgorin(lax.stop_gradient(links), roots)
    least = max(_LEAST_FLOOR, _LEAST_FLOOR_TIMES_SIZE / len(diagonal))
    limit = jnp.asarray((fault == 0) * max_iterations, jnp.int32)
    usable = (radius <= 1 - least) & (UNROLL * series_rounds(radius)[0] <= limit)
    return _Scaled(links, offset, fault, roots, radius, usable, limit)


def _gershgorin(links: Links, roots: Array) -> Array:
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
    weights = jnp.maximum(roots, _LEAST_WEIGHT).astype(jnp.float32)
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
    signs, limit = Signs(words, probes.colours, count), scaled.max_iterations
    fallback = Fallback(
        signs, scaled.radius, scaled.usable, scaled.roots, limit, pattern.lattice.shape
    )
    task = _Task(design, fallback, falls_back)
    found, weight = _estimate(scaled.links, task), abs(term.power)
    status = jnp.where(scaled.fault == 0, found.status, scaled.fault)
    value = (term.power * (found.forms.sum() + found.rest + scaled.offset)).astype(operator.dtype)
    squares = pair_differences(lax.stop_gradient(found.forms)) ** 2
    stderr = widened_stderr(squares.sum(), jnp.sum(squares**2), jnp.ones(()), count)
    stderr = jnp.sqrt(stderr**2 + lax.stop_gradient(found.rest_variance))
    rounding = jnp.finfo(value.dtype).eps * jnp.abs(lax.stop_gradient(value))
    return LogDeterminant(
        value=nan_unless(status == 0, value) if strict else value,
        status=status,
        iterations=found.iterations,
        method=f"{probes.name} (chebyshev{', or else lanczos' * falls_back})",
        stderr=weight * stderr.astype(value.dtype),
        truncation=weight * found.truncation.astype(value.dtype) + rounding,
        probes=jnp.int32(count),
    )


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
            zero, one = jnp.zeros(()), jnp.int32(1)
            found = Found(jnp.zeros(task.design.signs.count), zero, zero, zero, one, one)
            return found, links.no_slopes() if sloped else ()

        def slower() -> tuple[Found, Slopes]:
            return lanczos_pass(links, task.fallback, sloped)

        found = lax.cond(task.fallback.dominant, attempt, refusal)
        return lax.cond(found[0].status == 0, lambda: found, slower)

    return of_one(links, task)


@custom_jvp
def _estimate(links: Links, task: _Task) -> Found:
    return _mended(links, task, False)[0]


@custom_jvp
def _with_slopes(links: Links, task: _Task) -> tuple[Found, Slopes]:
    return _mended(links, task, True)


def _change(found: Found, slopes: Slopes, tangent: Links) -> Found:
    change = sum(jnp.sum(a * b) for a, b in zip(slopes, tangent.bands, strict=True))
    return zero_tangents(found)._replace(rest=jnp.asarray(change, float))


@_estimate.defjvp
def _estimate_jvp(primals: tuple, tangents: tuple) -> tuple[Found, Found]:
    found, slopes = _with_slopes(*primals)
    return found, _change(found, slopes, tangents[0])


@_with_slopes.defjvp
def _with_slopes_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (links, task), (found, slopes) = primals, _with_slopes(*primals)
    _, curvature = jax.jvp(
        lambda links: slopes_by_solves(links, task.fallback), (links,), tangents[:1]
    )
    return (found, slopes), (_change(found, slopes, tangents[0]), curvature)
