import jax
import numpy as np
import pytest

import jaxgmrf as jg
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
