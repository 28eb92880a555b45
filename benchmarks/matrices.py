"""Plain sparse test matrices."""

import functools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay


def lattice(shape: tuple[int, ...], shift: float = 0.0) -> sp.csr_array:
    """The Laplacian of a grid with reflecting boundaries, plus a shift."""
    steps = [sp.diags([-1.0, 1.0], [0, 1], (n - 1, n)) for n in reversed(shape)]
    matrix = functools.reduce(sp.kronsum, [D.T @ D for D in steps])
    return sp.csr_array(matrix + shift * sp.identity(matrix.shape[0]))


def lattice_eigenvalues(shape: tuple[int, ...]) -> np.ndarray:
    """In the order of the cosine transform."""
    return sum(np.ix_(*(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in shape)))


def laplacian(links: sp.sparray, shift: float) -> sp.csr_array:
    """From each link's weight, given in one direction."""
    weights = sp.csr_array(links + links.T)
    return sp.csr_array(sp.diags_array(weights.sum(axis=1) + shift) - weights)


def triangulation(size: int) -> sp.csr_array:
    """The lengths of the edges between random points, which are in random order."""
    points = np.random.default_rng(0).random((size, 2)) * size**0.5
    cells = Delaunay(points).simplices
    ends = (cells.ravel(), np.roll(cells, 1, axis=1).ravel())
    links = sp.csr_array((np.ones(cells.size), ends), (size, size))
    rows, columns = sp.triu(links + links.T).nonzero()
    lengths = np.linalg.norm(points[rows] - points[columns], axis=1)
    return sp.csr_array((lengths, (rows, columns)), (size, size))


def roads(size: int) -> sp.csr_array:
    """A spanning tree with a few more short links, weighted by their reciprocal lengths."""
    lengths = triangulation(size)
    extra = lengths.copy()
    extra.data *= np.random.default_rng(1).random(extra.nnz) < 0.1
    links = sp.csr_array(extra.maximum(minimum_spanning_tree(lengths)))
    links.eliminate_zeros()
    links.data = 1 / links.data
    return links


def hubs(size: int) -> sp.csr_array:
    """Preferential attachment, with two links from each new node."""
    random, ends = np.random.default_rng(0), [1, 0]
    for node in range(2, size):
        for target in {ends[i] for i in random.integers(len(ends), size=2)}:
            ends += [node, target]
    return sp.csr_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), (size, size))
