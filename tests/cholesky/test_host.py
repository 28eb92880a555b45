"""The host's entries and its factor, against products and dense algebra."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf._status import Status
from jaxgmrf.cholesky.symbolic import analyse
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.operators.patterns import MatrixPattern
from jaxgmrf.routes.cholesky import pattern_of_factor
from jaxgmrf.routes.host import OnHost
from tests import reference as ref

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.random((60, 2))
MESH, GRAPH = jg.Mesh.around(POINTS, 0.2), jg.Graph.from_edges(ref.map_edges(20), size=22)


def ragged():
    """Rows so unlike that they are stored in several groups, and some are empty."""
    rows = sp.random_array((900, 400), density=0.004, rng=np.random.default_rng(1))
    return sp.vstack([rows, np.ones((2, 400)), rows])


def on_grid(shape, boundary, alpha=2):
    grid = jg.Grid(shape, spacing=(1.0, 0.7), boundary=boundary)
    return jg.matern(grid, 3.0, 1.5, alpha=alpha, anisotropy=[2.0, 1.0]).precision


OPERATORS = {
    "reflecting": lambda: on_grid((4, 5), "reflecting", 3),
    "short torus": lambda: on_grid((2, 5), "periodic"),
    "one row": lambda: on_grid((1, 5), ("reflecting", "dirichlet")),
    "mesh": lambda: jg.matern(MESH, 0.5 + MESH.vertices[:, 0] ** 2, 2 + MESH.mass).precision,
    "fractional": lambda: jg.matern(jg.Grid((3, 4)), 3.0, 1.0, alpha=1.5).precision,
    "ar1 by car": lambda: jg.separable(jg.ar1(3, 0.6), jg.car(GRAPH, -0.4)).precision,
    "diffusion": lambda: jg.diffusion([0, 1, 3], jg.Grid((3, 2)), 3.0, 9.0, 1.0).precision,
    "stencil": lambda: jg.stencil({(0, 1): POINTS[:6].reshape(3, 4), (-1, 0): 2.0}, (3, 4)),
    "ragged": lambda: jg.as_operator(ragged()),
    "algebra": lambda: (2 * MESH.projector(POINTS) - RANDOM.random((60, MESH.size))).T,
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_entries_are_those_of_the_products(name):
    operator = OPERATORS[name]()
    expected = np.asarray(jax.jit(lambda Q: Q @ np.eye(Q.shape[1]))(operator))
    found = HostMatrix.of(operator).matrix.toarray()
    assert_allclose(found, expected, 1e-10, 1e-12 * abs(expected).max())


def test_one_structure_serves_other_values_but_not_other_places():
    rows = [sp.csr_array(([1.0, 2.0], ([0, 1], columns)), (2, 3)) for columns in ([0, 2], [2, 1])]
    for matrix in (rows[0], 3 * rows[0], rows[1]):
        assert_allclose(HostMatrix.of(jg.as_operator(matrix)).matrix.toarray(), matrix.toarray())


def pieces():
    return sp.block_diag([ref.laplacian((n, 7)) for n in (1, 30, 2, 19)] + [sp.eye_array(90)])


def with_a_hub():
    return sp.block_array([[ref.laplacian((25, 20)), None], [np.full((1, 500), 0.01), [[9.0]]]])


@pytest.mark.parametrize("make", [lambda: ref.laplacian((9, 8, 7)), pieces, with_a_hub])
def test_every_answer_of_the_factor(make):
    matrix = ref.shuffled(ref.shifted(make() + make().T, 0.3))
    size, inverse = matrix.shape[0], np.linalg.inv(matrix.toarray())
    route = OnHost(HostMatrix.of(jg.as_operator(matrix)))
    assert len(route._plan.fronts) > 2
    assert_allclose(route.log_determinant, -np.linalg.slogdet(inverse)[1], 1e-12)
    assert_allclose(route.solve(np.eye(size)[:, :3], None).x, inverse[:, :3], atol=1e-13)
    root = route.draw(np.eye(size), None).x
    assert_allclose(root @ root.T, inverse, atol=1e-13)
    # Near pairs are in the selected inverse. Far ones, and a wide row, take solves.
    rows = sp.vstack([matrix[:9], sp.random_array((9, size), density=0.01, rng=RANDOM), root[:1]])
    found = route.variances(HostMatrix.of(jg.as_operator(rows))).value
    assert_allclose(found, np.sum(rows @ inverse * rows.toarray(), axis=1), 1e-10)
    assert_allclose(route.variances(None).value, inverse.diagonal(), 1e-11)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda Q: ref.shifted(Q, -0.1), Status.NOT_POSITIVE_DEFINITE),
        (lambda Q: Q, Status.NOT_POSITIVE_DEFINITE),
        (lambda Q: ref.shifted(Q, 1) + 0.01 * sp.eye_array(400, k=1), Status.NOT_SYMMETRIC),
    ],
    ids=["indefinite", "singular", "asymmetric"],
)
def test_a_fault_is_in_the_status(change, status):
    matrix = HostMatrix.of(jg.as_operator(sp.csr_array(change(ref.laplacian((20, 20))))))
    assert OnHost(matrix).solve(np.ones((400, 1)), None).status == status


def test_years_are_eliminated_before_the_field_that_they_share():
    points = RANDOM.random((1500, 2))
    mesh = jg.Mesh.around(points, 0.1)
    field, A = jg.matern(mesh, 0.3, 1.0), mesh.projector(points)
    design = jg.row_kron(np.c_[np.ones(1500), np.eye(9)[np.arange(1500) % 9]], A)
    prior = BlockDiagonal((field.precision, jg.separable(jg.iid(9), field).precision))
    pattern = pattern_of_factor(prior + jg.gram(design))
    known, blind = (analyse(x, np.dtype(float)) for x in (pattern, MatrixPattern(pattern.matrix())))
    assert not known.fronts.tree.owner[: mesh.size].any()
    assert known.cost.factorise < 0.7 * blind.cost.factorise
