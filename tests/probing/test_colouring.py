import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

import jaxgmrf as jg
from benchmarks import matrices
from jaxgmrf.probing.colouring import spread_colours
from jaxgmrf.probing.probes import Probes
from tests.reference import laplacian, shifted, shuffled

LATTICE = shifted(laplacian((30, 32)), 0.1)


@pytest.mark.parametrize("matrix", [LATTICE, shuffled(LATTICE)], ids=["lattice", "graph"])
def test_colours_cut_the_variance_tenfold(matrix):
    values, vectors = np.linalg.eigh(matrix.toarray())
    squares = ((vectors * np.log(values)) @ vectors.T) ** 2
    np.fill_diagonal(squares, 0)
    colours = spread_colours(jg.as_operator(matrix)._pattern(), 16)
    assert squares[colours[:, None] == colours].sum() < squares.sum() / 16 / 10


@pytest.mark.parametrize("pattern", [None, jg.as_operator(LATTICE)._pattern()])
def test_probes_weigh_every_node_once(pattern):
    probes = Probes.of(jax.random.key(0), pattern, 960, 20)
    columns = np.hstack([probes.columns(start, 16, float) for start in (0, 16)])
    np.testing.assert_allclose((columns**2).sum(axis=1), 1)


@pytest.mark.parametrize(
    "matrix",
    [
        LATTICE,
        LATTICE @ LATTICE,
        shuffled(LATTICE),
        laplacian((7, 9, 8)),
        laplacian((17, 12), "periodic"),
        matrices.laplacian(matrices.hubs(600), 1),
        sp.block_diag([shuffled(LATTICE)[:300, :300], sp.identity(5)]),
    ],
    ids=["lattice", "wide", "graph", "3-D", "torus", "hubs", "pieces"],
)
@pytest.mark.parametrize("distance", [1, 2, 5])
def test_nodes_within_the_distance_differ(matrix, distance):
    colours = jg.Probing(distance=distance).colours(matrix)
    near = shortest_path(sp.csr_array(matrix != 0), unweighted=True) <= distance
    assert np.sum(near & (colours[:, None] == colours)) == len(colours)
    assert set(colours) == set(range(colours.max() + 1))
    assert colours.max() < near.sum(axis=1).max()


@pytest.mark.slow
def test_the_distance_follows_the_decay_of_the_logarithm():
    line = shifted(laplacian((1200,), "periodic"), 0.02)
    column = np.fft.ifft(np.log(np.fft.fft(line.toarray()[0]))).real
    for tolerance in (1e-2, 1e-4):
        expected = np.flatnonzero(np.abs(column[:600]) >= tolerance).max()
        assert abs(jg.Probing.by_decay(line, tolerance).distance - expected) <= 1


def test_probes_in_pairs_are_those_of_whole_batches():
    probes = Probes.of(jax.random.key(0), None, 50, 8)
    pairs, batches = (
        np.hstack([probes.columns(start, width, np.float32) for start in range(0, 8, width)])
        for width in (2, 4)
    )
    np.testing.assert_array_equal(pairs, batches)
    assert np.linalg.matrix_rank(pairs) == 8
