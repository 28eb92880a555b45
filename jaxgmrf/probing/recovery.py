"""Read exact facts about a matrix-free operator off its products with chosen vectors."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._compile import jit
from jaxgmrf._devices import split_along
from jaxgmrf._pytree import constant
from jaxgmrf.krylov.columns import fixed_noise
from jaxgmrf.operators.algebra import all_known, terms_of, unscaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import is_stored
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import DiagonalPattern, Pattern, StencilPattern
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.operators.structured import plain
from jaxgmrf.operators.subspace import Completed
from jaxgmrf.probing.checks import spectrum_status
from jaxgmrf.probing.colouring import scrambled

_WIDTH = 8
#: A diagonal that needs more matvecs than this is not worth having.
_MAX_COLOURS = 256


def find_diagonal(operator: Operator) -> Array | None:
    """The diagonal from structure, the spectrum or the pattern; None for a black box."""
    if (entries := operator._diagonal()) is not None:
        return entries
    if (spectrum := operator._spectrum()) is not None:
        return spectrum._diagonal()
    if len(terms := terms_of(operator)) > 1:
        parts = [part for part in map(find_diagonal, terms) if part is not None]
        return functools.reduce(jnp.add, parts) if len(parts) == len(terms) else None
    if isinstance(operator, BlockDiagonal):
        blocks = all_known(map(find_diagonal, operator.blocks))
        return None if blocks is None else jnp.concatenate(blocks)
    pattern = operator._pattern()
    colours = None if pattern is None else _proper_colours(pattern)
    if colours is None:
        return None
    own = constant(colours)
    return _read(operator._apply, own, own[None], int(colours.max()) + 1, operator.dtype)[0]


def lumped(term: Operator) -> Diagonal:
    """Row sums on the diagonal: an upper bound for a term with no negative entry."""
    sums = term._apply(jnp.ones((term.shape[0], 1), term.dtype))[:, 0]
    sums, entries = jnp.abs(sums), find_diagonal(term)
    return Diagonal(
        sums if entries is None else jnp.where(sums < entries, entries, sums), len(sums)
    )


@jit
def typical_eigenvalue(operator: Operator) -> Array:
    """The Rayleigh quotient of a rough vector. It has no derivative."""
    vector = fixed_noise(operator.shape[0], 1, operator.dtype)
    return jnp.vdot(vector, lax.stop_gradient(operator)._apply(vector)) / jnp.vdot(vector, vector)


@jit
def definite_sign(operator: Operator) -> Array:
    """1 for a positive definite operator and -1 for a negative definite one."""
    entries = lax.stop_gradient(operator)._diagonal() if is_stored(operator) else None
    return jnp.where(
        (typical_eigenvalue(operator) if entries is None else entries.sum()) < 0, -1.0, 1.0
    )


def completed(operator: Operator) -> Operator:
    """The operator, with a typical eigenvalue in place of zero on any declared null space."""
    null = operator._null_space()
    return operator if null is None else Completed(operator, null, typical_eigenvalue(operator))


def assemble_stencil(
    matvec: Callable[[Array], Array], pattern: StencilPattern, dtype: Any
) -> Stencil:
    """The coefficients of a symmetric matrix that is known to fit in `pattern`."""
    lattice = pattern.lattice
    axes, count = separating_colours(pattern)
    # The colour of each node, then of its neighbour at each offset.
    steps = np.array([(0,) * len(axes), *pattern.offsets])
    colours, inside = jnp.zeros((), jnp.int32), jnp.ones((), bool)
    for axis, table in enumerate(axes):
        ends = steps[:, axis, None] + np.arange(len(table))
        others = [1 + other for other in range(len(axes)) if other != axis]
        colours += np.expand_dims(table[ends % len(table)].astype(np.int32), others)
        if not lattice.periodic[axis]:
            inside &= np.expand_dims((ends >= 0) & (ends < len(table)), others)
    colours = lax.rem(colours, jnp.int32(count))
    wanted = jnp.where(inside, colours, -1)[1:].reshape(-1, lattice.size).astype(jnp.int16)
    entries = _read(
        matvec, colours[0].ravel(), split_along(wanted, lattice.devices, 1), count, dtype
    )
    return Stencil(split_along(entries, lattice.devices, 1), pattern, True)


def _read(
    matvec: Callable[[Array], Array], colours: Array, wanted: Array, count: int, dtype: Any
) -> Array:
    """For each node i and row of `wanted`, the sum of row i's entries of that colour, or zero."""
    width = min(count, _WIDTH)

    def add_batch(batch: Array, entries: Array) -> Array:
        own = (batch * width + jnp.arange(width)).astype(jnp.int32)
        indicators = isolated(lambda: (colours[:, None] == own).astype(dtype))
        sums = isolated(lambda: matvec(indicators).astype(dtype))
        column = wanted - own[0]
        for place in range(width):
            entries = jnp.where(column == place, sums[:, place], entries)
        return entries

    blank = jnp.zeros(wanted.shape, dtype)
    return lax.fori_loop(0, -(-count // width), add_batch, blank)


@functools.lru_cache(maxsize=64)
def separating_colours(pattern: StencilPattern) -> tuple[list[np.ndarray], int]:
    """Tables per axis whose sum, modulo a count, tells all of a node's neighbours apart."""
    axes = _axis_colours(pattern, [2 * reach + 1 for reach in pattern.reach])
    sizes = [int(colours.max()) + 1 for colours in axes]
    if not any(pattern.lattice.periodic):
        # A diamond needs far fewer colours than the box around it.
        offsets = np.array(pattern.offsets)
        for count in range(-(-len(offsets) // _WIDTH) * _WIDTH, math.prod(sizes), _WIDTH):
            slopes = np.random.default_rng(0).integers(count, size=(2048, len(axes)))
            separates = np.diff(np.sort(slopes @ offsets.T % count)).all(axis=1)
            if separates.any():
                pairs = zip(slopes[separates.argmax()], pattern.lattice.shape, strict=True)
                return [slope * np.arange(length) % count for slope, length in pairs], count
    return [colours * math.prod(sizes[i + 1 :]) for i, colours in enumerate(axes)], math.prod(sizes)


def _axis_colours(pattern: StencilPattern, periods: list[int]) -> list[np.ndarray]:
    """For each axis, colours that repeat no sooner than its period, round a ring too."""
    axes = []
    lattice = pattern.lattice
    for length, periodic, period in zip(lattice.shape, lattice.periodic, periods, strict=True):
        nodes = np.arange(length)
        if periodic:
            blocks = np.array_split(nodes, max(length // period, 1))
            axes.append(np.concatenate([block - block[0] for block in blocks]))
        else:
            axes.append(nodes % period)
    return axes


@functools.lru_cache(maxsize=16)
def _proper_colours(pattern: Pattern) -> np.ndarray | None:
    """Colours that no two coupled nodes share, unless that takes too many."""
    if isinstance(pattern, DiagonalPattern):
        return np.zeros(pattern.size, np.int32)
    if isinstance(pattern, StencilPattern):
        axes = _axis_colours(pattern, [reach + 1 for reach in pattern.reach])
        sizes = [colours.max() + 1 for colours in axes]
        return np.ravel_multi_index(np.ix_(*axes), sizes).ravel().astype(np.int32)
    links = (pattern.matrix() + pattern.matrix().T).tocoo()
    rank = scrambled(links.shape[0])
    outranked = rank[links.row] < rank[links.col]
    lower, higher = links.row[outranked], links.col[outranked]
    colours = np.full(links.shape[0], -1, np.int32)
    for colour in range(_MAX_COLOURS):
        # Jones and Plassmann: nodes that outrank all their uncoloured neighbours are independent.
        chosen = colours < 0
        chosen[lower] = False
        colours[chosen] = colour
        if colours.min() >= 0:
            return colours
        lower, higher = lower[~chosen[higher]], higher[~chosen[higher]]
    return None


@jit
def unit_diagonal(operator: Operator) -> tuple[Diagonal, Operator, Array]:
    """A diagonal D and DQD with unit diagonal, if Q's is known; also a status.

    Any fixed D gives right answers, so it has no derivative.
    """
    entries = find_diagonal(plain(jax.lax.stop_gradient(operator)))
    if entries is None:
        return Diagonal(jnp.ones((), operator.dtype), operator.shape[0]), operator, jnp.int32(0)
    if isinstance(unscaled(operator), Completed):  # a node may lie wholly in the null space
        entries = jnp.where(entries == 0, jnp.abs(entries).max(), entries)
    scaling = Diagonal(jnp.where(entries > 0, entries, 1) ** -0.5, len(entries))
    return scaling, Congruence(scaling, operator), spectrum_status(entries)
