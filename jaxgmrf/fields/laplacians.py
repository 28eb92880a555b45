"""The matrices of a graph, and exact facts about its Laplacian. Host code, cached by graph."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxgmrf.domains.graph import Graph

#: The most numbers that the exact recursion may store: nodes times bandwidth.
_MAX_BAND = 40_000_000
_LEAST_BLOCK = 64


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
    """By a banded factorisation, if that is affordable.

    With a node of each component tied to the ground, the Laplacian has an inverse G. The
    pseudo-inverse is G centred on each component, and Kirchhoff's theorem links the determinants.
    """
    matrix, basis = laplacian(graph), component_basis(graph)
    ground = np.zeros(graph.size)
    ground[first_nodes(basis)] = degrees(graph)[first_nodes(basis)]
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    banded = sp.csr_array(matrix + sp.diags_array(ground))[order][:, order]
    width = max(int(np.abs(np.subtract(*banded.tocoo().coords)).max()), _LEAST_BLOCK)
    if graph.size * width > _MAX_BAND:
        return None
    units = basis.sum(axis=1)
    logdet, diagonal, solved = _block_recursion(banded, width, units[order])
    diagonal, solved = diagonal[np.argsort(order)], solved[np.argsort(order)]
    variances = diagonal - units * (2 * solved - basis @ (basis.T @ solved))
    sizes = basis.sum(axis=0) ** 2
    return Facts(logdet + np.log(sizes / ground[first_nodes(basis)]).sum(), variances)


def _block_recursion(
    matrix: sp.csr_array, width: int, b: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-determinant, the inverse's diagonal and a solution, for a narrow band."""
    cuts = [*range(0, len(b), width), len(b), len(b)]
    blocks = [slice(*ends) for ends in itertools.pairwise(cuts)]
    logdet, x, inverses, update = 0.0, b.copy(), [], 0.0
    for own, following in itertools.pairwise(blocks):
        lower = scipy.linalg.cholesky(matrix[own, own].toarray() - update, lower=True)
        logdet += 2 * np.log(np.diagonal(lower)).sum()
        inverses.append(scipy.linalg.cho_solve((lower, True), np.eye(len(lower))))
        link = matrix[following, own]
        update = link @ (link @ inverses[-1]).T
        x[following] -= link @ (inverses[-1] @ x[own])
    diagonal, covariance = np.empty(len(b)), np.empty((0, 0))
    for own, following in reversed(list(itertools.pairwise(blocks))):
        inverse = inverses.pop()
        gain = matrix[following, own] @ inverse
        covariance = inverse + gain.T @ covariance @ gain
        diagonal[own], x[own] = np.diagonal(covariance), inverse @ x[own] - gain.T @ x[following]
    return logdet, diagonal, x
