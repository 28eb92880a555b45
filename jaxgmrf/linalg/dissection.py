"""Nested dissection: separators' Schur complements are factorised, and only the rest is probed.

The separators of one level lie in subdomains that do not touch, so they share their solves.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from scipy.sparse.csgraph import connected_components, dijkstra

from jaxgmrf._compile import jit
from jaxgmrf._pytree import constant
from jaxgmrf._records import LogDeterminant, exact_logdet
from jaxgmrf._status import Status, flag, worst
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.krylov.tolerances import residual_tolerance
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.probing.distance import links_of
from jaxgmrf.probing.recovery import find_diagonal, typical_eigenvalue
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import MATRIX_FREE, Question

#: Its Schur complement is dense, and takes 128 MB at this size.
_MAX_SEPARATOR = 4000


def dissect(
    operator: Operator, levels: int, max_iterations: Array
) -> tuple[Operator, list[LogDeterminant]]:
    """The matrix with its separators cut loose, and the terms that this leaves out."""
    if (pattern := operator._pattern()) is None:
        raise ValueError("Dissection needs a known pattern, and a matrix with no null space.")
    if jnp.finfo(operator.dtype).bits < 64:
        raise ValueError(
            "Schur complements cancel too much for float32, and would hide an error. Use float64, "
            'or deflate="coarse".'
        )
    fixed, size = lax.stop_gradient(operator), operator.shape[0]
    entries = find_diagonal(fixed)
    entries = jnp.full(size, typical_eigenvalue(fixed)) if entries is None else entries
    inner, parts, masked = np.ones(size + 1), [], operator
    for separators in _separators(pattern, levels):
        inner[separators] = 0
        mask = constant(inner[:-1].astype(operator.dtype))
        masked = Congruence(Diagonal(mask, size), operator) + Diagonal((1 - mask) * entries, size)
        arguments = (mask, entries, constant(separators), max_iterations)
        parts.append(
            _complements(operator, prepare(masked, Question.SOLVE, MATRIX_FREE), *arguments)
        )
    return masked, parts


@jit
def _complements(
    operator: Operator,
    solver: Route,
    mask: Array,
    entries: Array,
    separators: Array,
    max_iterations: Array,
) -> LogDeterminant:
    """The log-determinants of one level's Schur complements, less those of their diagonals."""
    size, (count, width) = len(mask), separators.shape
    tolerance = residual_tolerance(mask.dtype, size, None, max_iterations)._replace(relative=1e-11)
    roots = jnp.sqrt(entries)[:, None]

    @jax.checkpoint
    def some_columns(nodes: Array) -> tuple[Array, Array, Array]:
        units = jnp.zeros((size, BATCH), mask.dtype).at[nodes, np.arange(BATCH)].set(1, mode="drop")
        found = solver.solve(mask[:, None] * operator._apply(units / roots), tolerance)
        image = operator._apply(units / roots - found.x) / roots
        return image.at[separators].get(mode="fill", fill_value=0), found.status, found.iterations

    batches = separators.reshape(count, -1, BATCH).swapaxes(0, 1)
    columns, status, iterations = lax.map(some_columns, batches)
    blocks = jnp.moveaxis(columns, 0, 2).reshape(count, width, width)
    spare = (separators == size)[:, None] * jnp.eye(width, dtype=blocks.dtype)
    value = 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(blocks + spare), 0, 1, 2)).sum()
    status = worst(status, flag(jnp.isnan(value), Status.NOT_POSITIVE_DEFINITE))
    return exact_logdet(value, status, "dissection", iterations.max())


@functools.lru_cache(maxsize=4)
def _separators(pattern: Pattern, levels: int) -> list[np.ndarray]:
    """For each level from the top, a row of nodes per separator, padded with the matrix's size."""
    links = links_of(pattern)
    size = links.shape[0]
    domains, found = [np.arange(size)], []
    for _ in range(levels):
        cuts = [_bisect(links[nodes][:, nodes], nodes) for nodes in domains if len(nodes) > 2]
        domains = [side for _, *sides in cuts for side in sides]
        width = max((len(cut[0]) for cut in cuts), default=0)
        if width > _MAX_SEPARATOR:
            raise ValueError(
                f"A separator has {width:,} nodes, and each would take a solve. Dissection suits "
                'long, thin or flat domains. Try deflate="coarse".'
            )
        if width:
            table = np.full((len(cuts), -(-width // BATCH) * BATCH), size, np.int32)
            for row, (separator, *_) in zip(table, cuts, strict=True):
                row[: len(separator)] = separator
            found.append(table)
    return found


def _bisect(links: sp.csr_array, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes at the median distance from a far end of the largest component, and both sides."""
    labels = connected_components(links, directed=False)[1]
    inside = labels == np.bincount(labels).argmax()
    hops = inside.astype(float)
    for _ in range(3):
        hops = dijkstra(links, indices=np.where(inside, hops, -1).argmax(), unweighted=True)
    middle = np.floor(np.median(hops[inside]))
    return nodes[hops == middle], nodes[hops < middle], nodes[hops > middle]
