"""The matrices of a graph, and exact facts about its Laplacian. Host code, cached by graph."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxgmrf._host import host_work
from jaxgmrf.cholesky.host import HostFactor, host_plan
from jaxgmrf.domains.graph import Graph
from jaxgmrf.operators.patterns import MatrixPattern

#: A factor is affordable while nodes times bandwidth stay within this.
_MAX_BAND = 40_000_000
#: A narrower band counts as this wide, since each node has a cost of its own.
_LEAST_WIDTH = 64


def degrees(graph: Graph) -> np.ndarray:
    """The sum of each node's weights, with 1 for an island."""
    sums = graph.adjacency.sum(axis=1)
    return np.where(sums > 0, sums, 1.0)


def laplacian(graph: Graph) -> sp.csr_array:
    """D - W, with 1 on the diagonal for an island."""
    return sp.csr_array(sp.diags_array(degrees(graph)) - graph.adjacency)


def edge_ends(graph: Graph) -> tuple[sp.csr_array, sp.csr_array]:
    """H and T, with a column for each edge, such that HTᵀ + THᵀ = W."""
    upper = sp.triu(graph.adjacency).tocoo()
    shape, edges = (graph.size, max(upper.nnz, 1)), np.arange(upper.nnz)
    heads, tails = (sp.csr_array((upper.data**0.5, (end, edges)), shape) for end in upper.coords)
    return heads, tails


def component_basis(graph: Graph, weights: np.ndarray | None = None) -> sp.csr_array:
    """For each component that is no island, a unit column proportional to the weights on it."""
    linked = np.flatnonzero(np.diff(graph.adjacency.indptr))
    found, column = np.unique(graph.components[linked], return_inverse=True)
    values = np.ones(len(linked)) if weights is None else weights[linked]
    values = values / np.sqrt(np.bincount(column, values**2))[column]
    return sp.csr_array((values, (linked, column)), (graph.size, len(found)))


def normalised(graph: Graph) -> tuple[sp.csr_array, sp.csr_array]:
    """I - D^(-1/2) W D^(-1/2), and its null space."""
    roots = degrees(graph) ** 0.5
    scaling = sp.diags_array(1 / roots)
    return sp.csr_array(scaling @ laplacian(graph) @ scaling), component_basis(graph, roots)


@functools.lru_cache(maxsize=16)
def totals(graph: Graph) -> tuple[int, float]:
    """The number of the Laplacian's zero eigenvalues, and log det D."""
    return component_basis(graph).shape[1], float(np.log(degrees(graph)).sum())


def first_nodes(basis: sp.csr_array) -> np.ndarray:
    """The first node of each column of a `component_basis`."""
    columns = basis.tocsc()
    return columns.indices[columns.indptr[:-1]]


class Facts(NamedTuple):
    """The generalised log-determinant of the Laplacian, and the diagonal of its pseudo-inverse."""

    logdet: float
    variances: np.ndarray


@functools.lru_cache(maxsize=4)
def exact_facts(graph: Graph) -> Facts | None:
    """By a factorisation, if that is affordable.

    With a node of each component tied to the ground, the Laplacian has an inverse G. The
    pseudo-inverse is G centred on each component, and Kirchhoff's theorem links the determinants.
    """
    matrix, basis = laplacian(graph), component_basis(graph)
    # A narrow band promises a cheap factor, and is found far sooner than the factor's own order.
    ranks, lower = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True)), sp.tril(matrix)
    width = int(np.abs(ranks[lower.row] - ranks[lower.col]).max())
    if graph.size * max(width, _LEAST_WIDTH) > _MAX_BAND:
        return None
    plan, grounded = host_plan(MatrixPattern(matrix)), first_nodes(basis)
    panels = np.bincount(plan.locate(lower.row, lower.col), lower.data, plan.numbers)
    ties, units = degrees(graph)[grounded], basis.sum(axis=1)
    panels[plan.diagonal[grounded]] += ties
    with host_work():
        factor = HostFactor(plan, panels)
        diagonal, solved = factor.inverted()[plan.diagonal], factor.solve(units[:, None])[:, 0]
    variances = diagonal - units * (2 * solved - basis @ (basis.T @ solved))
    sizes = basis.sum(axis=0) ** 2
    return Facts(np.log(factor.pivots).sum() + np.log(sizes / ties).sum(), variances)
