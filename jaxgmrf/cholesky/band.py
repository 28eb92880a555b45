"""The factor of a matrix with a narrow band, as a chain of fronts that all have one shape.

One loop then serves every front, where nested dissection compiles each depth of its tree apart.
The functions here answer as those of `fronts` do.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxgmrf._compile import jit
from jaxgmrf._pytree import constant, pytree
from jaxgmrf.cholesky.cost import front_time
from jaxgmrf.cholesky.fronts import Panel, inverse_factor, product, widened
from jaxgmrf.cholesky.table import Layout
from jaxgmrf.operators.sparse import take

#: The nodes that each front eliminates. With more, LAPACK would wake its threads.
_PIVOTS = 24
#: A front here gathers less than one of a tree, and takes this share of its time, plus a launch.
_SHARE, _LAUNCH = 0.5, 5e3


@pytree
class Band:
    """All that a factorisation needs to know of a pattern."""

    layout: Layout
    #: Those that each front eliminates. Padding may have any, since it is linked to nothing.
    nodes: Array
    #: Each node's place among `nodes`, and each entry's among `sources` with its axes swapped.
    node_places: Array
    entry_places: Array
    #: The first columns of each front, as places in the table with 0 and 1 appended.
    sources: Array

    @classmethod
    def of(cls, ranks: np.ndarray, layout: Layout, rows: np.ndarray, columns: np.ndarray) -> Band:
        """For nodes that are eliminated in this order, and the entries that the table holds."""
        early, late = np.sort([ranks[rows], ranks[columns]], axis=0)
        count, height = -(-len(ranks) // _PIVOTS), _PIVOTS + (late - early).max(initial=1)
        nodes, table = np.zeros(count * _PIVOTS, int), np.zeros(layout.partners.shape, int)
        nodes[ranks] = np.arange(len(ranks))
        in_table = rows * table.shape[1] + np.asarray(layout.colours)[columns]
        places = early * height + late - early // _PIVOTS * _PIVOTS
        table.ravel()[in_table] = places
        sources, padding = np.full((len(nodes), height), table.size), np.arange(len(nodes))
        padding = padding[len(ranks) :]
        sources.ravel()[places] = in_table
        sources[padding, padding % _PIVOTS] += 1
        found = nodes.reshape(count, -1), ranks, table, sources.reshape(count, _PIVOTS, -1).mT
        return cls(layout, *(constant(x.astype(np.int32)) for x in found))


def narrowest(links: sp.csr_array) -> tuple[np.ndarray, float]:
    """Each node's rank in an order with a narrow band, and the nanoseconds of its factorisation."""
    rows, columns = links.tocoo().coords
    orders = np.arange(links.shape[0]), np.argsort(reverse_cuthill_mckee(links, True))
    widths = [np.abs(ranks[rows] - ranks[columns]).max() for ranks in orders]
    time = links.shape[0] / _PIVOTS * (_SHARE * front_time(_PIVOTS, float(min(widths))) + _LAUNCH)
    return orders[np.argmin(widths)], time


@jit
def factorise(band: Band, table: Array) -> Panel:
    """Each front passes the Schur complement on the band's next rows to the one after it."""
    values = jnp.append(table, jnp.arange(2, dtype=table.dtype))
    _, height, own = band.sources.shape

    def eliminate(update: Array, sources: Array) -> tuple[Array, Panel]:
        front = jnp.pad(update, (0, own))
        columns = front[:, :own] + take(values, sources)
        inverse = inverse_factor(columns[:own])
        below = product("ik,kj", columns[own:], inverse)
        return front[own:, own:] - product("ik,jk", below, below), Panel(inverse, below)

    return lax.scan(eliminate, jnp.zeros((height - own,) * 2, table.dtype), band.sources)[1]


def pivots(band: Band, factor: Panel) -> Array:
    """The squares of L's diagonal, by node."""
    return take(jnp.diagonal(factor.inverse, 0, 1, 2).ravel(), band.node_places) ** -2


def _forward(factor: Panel, b: Array) -> Array:
    """L⁻¹b, as (fronts, pivots, columns)."""

    def advance(update: Array, front: tuple[Panel, Array]) -> tuple[Array, Array]:
        (inverse, below), own = front
        update = jnp.pad(update, ((0, len(own)), (0, 0)))
        own = product("ki,kj", inverse, own + update[: len(own)])
        return update[len(own) :] - product("ik,kj", below, own), own

    return lax.scan(advance, _blank(factor, b), (factor, b))[1]


def _backward(band: Band, factor: Panel, y: Array) -> Array:
    """L⁻ᵀy, by node."""

    def retreat(border: Array, front: tuple[Panel, Array]) -> tuple[Array, Array]:
        (inverse, below), own = front
        own = product("ik,kj", inverse, own - product("ki,kj", below, border))
        return jnp.concatenate([own, border])[: len(border)], own

    solved = lax.scan(retreat, _blank(factor, y), (factor, y), reverse=True)[1]
    return take(solved.reshape(band.nodes.size, -1), band.node_places)


def _blank(factor: Panel, columns: Array) -> Array:
    dtype = jnp.result_type(factor.below, columns)
    return jnp.zeros((factor.below.shape[1], columns.shape[2]), dtype)


@jit
def solve(band: Band, factor: Panel, b: Array) -> Array:
    """(LLᵀ)⁻¹b."""
    return _backward(band, factor, _forward(factor, take(widened(b), band.nodes)))[:, : b.shape[1]]


@jit
def colour(band: Band, factor: Panel, noise: Array) -> Array:
    """L⁻ᵀ times noise that has a row for each node."""
    return _backward(band, factor, take(widened(noise), band.nodes))[:, : noise.shape[1]]


@jit
def selected_inverse(band: Band, factor: Panel) -> Array:
    """The inverse's entries on the pattern, as a table, by Takahashi's recursion from the end."""

    def retreat(border: Array, panel: Panel) -> tuple[Array, Array]:
        gain = product("ik,jk", *panel)
        cross = product("ik,kj", gain, border)
        own = product("ik,jk", panel.inverse, panel.inverse) + product("ik,jk", gain, cross)
        rows = jnp.concatenate([own, -cross], 1)
        front = jnp.concatenate([rows, jnp.concatenate([-cross.T, border], 1)])
        return front[: len(border), : len(border)], rows

    last = jnp.zeros((factor.below.shape[1],) * 2, factor.below.dtype)
    return take(lax.scan(retreat, last, factor, reverse=True)[1].ravel(), band.entry_places)
