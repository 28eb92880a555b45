import itertools
import math
import pickle

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import eigsh
from scipy.spatial import ConvexHull, Delaunay

from jaxgmrf.domains import mesh as mesh_module
from jaxgmrf.domains.mesh import Mesh

SQUARE = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
HALVES = np.array([[0, 1, 2], [1, 3, 2]])


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def weights(monkeypatch):
    """A projector's SciPy matrix, which shows its stored entries and needs no compilation."""
    monkeypatch.setattr(mesh_module, "as_operator", lambda matrix: matrix)
    return Mesh.projector


def box(n, ndim):
    """The unit cube as n^ndim small ones, each cut into ndim! cells of mixed orientation."""
    index = np.arange((n + 1) ** ndim).reshape((n + 1,) * ndim)
    steps = itertools.permutations((n + 1) ** np.arange(ndim))
    paths = np.array([np.cumsum([0, *order]) for order in steps])
    cells = index[(slice(n),) * ndim].reshape(-1, 1, 1) + paths
    return np.indices(index.shape).reshape(ndim, -1).T / n, cells.reshape(-1, ndim + 1)


def part(vertices, cells):
    used, index = np.unique(cells, return_inverse=True)
    return Mesh(vertices[used], index.reshape(cells.shape))


def rotation(random, ndim):
    return np.linalg.qr(random.normal(size=(ndim, ndim)))[0]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def cartesian(degrees):
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def awkward(kind, random):
    ndim = 3 if kind == "tetrahedra" else 2
    points = random.normal(size=(300, ndim))
    if kind == "graded":
        points = unit(points) * 10 ** random.uniform(-4, 0, (300, 1))
    cells = random.permuted(Delaunay(points).simplices, axis=1)
    if kind == "thin":
        points = points * [1, 1e-5] @ rotation(random, 2)
    if kind == "millions":
        points = 100 * points + [5e5, 6e6]
    if kind == "float32":
        points = points.astype(np.float32)
    # A third of the cells go, which leaves holes, bays and islands.
    return part(points, cells[random.random(len(cells)) > 1 / 3])


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_elements_integrate_linear_functions_exactly(ndim, random):
    vertices, cells = box(5, ndim)
    inner = ((vertices > 0) & (vertices < 1)).all(axis=1)
    vertices[inner] += random.uniform(-0.03, 0.03, vertices[inner].shape)
    mesh, slope = Mesh(2 * vertices + 4e6, cells), random.normal(size=ndim)
    G, B, plane = mesh.stiffness, mesh._gradient, 2 * vertices @ slope
    assert (mesh.size, mesh.ndim, B.shape[0]) == (len(vertices), ndim, ndim * len(cells))
    assert_allclose(mesh.mass.sum(), 2**ndim)
    assert_allclose(mesh.mass @ plane, 2**ndim * slope.sum())
    assert_allclose(plane @ G @ plane, 2**ndim * slope @ slope)
    assert_allclose((G @ plane)[inner], 0, atol=1e-7)
    assert_allclose(G.sum(axis=1), 0, atol=1e-14)
    assert_allclose((B.T @ B).toarray(), G.toarray(), atol=1e-8)
    assert G.has_canonical_format and (G != G.T).nnz == 0


@pytest.mark.parametrize(
    ("sides", "origin"), [((1, 1), 4e6), ((1, 1, 1), 0), ((1, 1e-6), 0), ((3, 1e-3, 1), 0)]
)
def test_right_angles_give_finite_differences_without_noise(sides, origin, random):
    ndim, steps = len(sides), np.array(sides) / 4
    vertices, cells = box(4, ndim)
    G = Mesh(vertices * sides @ rotation(random, ndim) + origin, cells).stiffness
    row = G[[5**ndim // 2]]
    couplings = steps.prod() / steps**2
    assert row.nnz == 2 * ndim + 1
    assert_allclose(row.data, [*-couplings, 2 * couplings.sum(), *-couplings[::-1]], rtol=1e-3)


def test_a_surface_has_the_elements_of_its_unrolled_form():
    flat, cells = box(6, 2)
    roof = np.column_stack([0.6 * flat[:, 0], flat[:, 1], 0.8 * abs(flat[:, 0] - 0.5)])
    # So far from the origin, all vertices are about equally far from it.
    surface, plane = Mesh(roof + np.array([5e5, 6e6, 0]), cells), Mesh(flat, cells)
    assert_allclose(surface.mass, plane.mass)
    assert_allclose(surface.stiffness.toarray(), plane.stiffness.toarray(), atol=1e-7)
    with pytest.raises(ValueError, match="not a sphere"):
        surface.projector(surface.vertices)
    with pytest.raises(AttributeError, match="sphere"):
        _ = surface.lonlat


@pytest.mark.parametrize("divisions", [1, 2, 7])
def test_sphere_is_the_convex_hull_of_its_vertices(divisions):
    mesh = Mesh.sphere(divisions, 6371.0)
    hull, corners = ConvexHull(mesh.vertices), mesh.vertices[mesh.cells]
    assert mesh.size == 10 * divisions**2 + 2
    assert set(map(frozenset, mesh.cells)) == set(map(frozenset, hull.simplices))
    assert_allclose(mesh.mass.sum(), hull.area)
    assert_allclose(6371 * cartesian(mesh.lonlat), mesh.vertices, atol=1e-9)
    assert 0 < np.linalg.det(corners).max() < 1.2 * np.linalg.det(corners).min()
    assert np.ptp(mesh.cells, axis=1).max() <= 10 * divisions + 1


def test_sphere_has_the_laplacians_eigenvalues(random):
    mesh = Mesh.sphere(14, 2.0)
    start, mass = random.normal(size=mesh.size), sp.diags_array(mesh.mass)
    values = eigsh(mesh.stiffness, 25, mass, sigma=-0.1, v0=start, return_eigenvectors=False)
    degrees = np.repeat(np.arange(4), 2 * np.arange(4) + 1)
    assert_allclose(4 * np.sort(values)[:16], degrees * (degrees + 1), rtol=0.01, atol=1e-9)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("kind", ["cloud", "line", "plane", "repeated"])
def test_around_covers_the_buffer_with_good_cells(ndim, kind, random, weights):
    rank = {"cloud": ndim, "line": 1, "plane": min(ndim, 2), "repeated": 0}[kind]
    points = 40 * random.random((30, rank)) @ rotation(random, ndim)[:rank] + 5e6
    mesh = Mesh.around(points, 4.0, buffer=30.0)
    rim = np.repeat(points, 10, axis=0) + 30 * unit(random.normal(size=(300, ndim)))
    assert_allclose(weights(mesh, rim) @ mesh.vertices, rim, rtol=1e-14)
    corners = mesh.vertices[mesh.cells]
    edges = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max(axis=(1, 2))
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1])
    assert (volumes / edges**ndim).min() > 0.08
    assert 4 - 1e-6 < mesh.spacing < 5.5 and 7 < edges.max() < 12
    assert np.linalg.norm(mesh.vertices[:, None] - points, axis=-1).min(axis=1).max() < 50


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("options", [{}, {"buffer": 0}, {"spacing": 1e3}])
@pytest.mark.parametrize("count", [1, 2, 9])
def test_around_has_defaults_for_few_points(ndim, options, count, random, weights):
    points = random.normal(size=(count, ndim))
    mesh = Mesh.around(points, **options)
    assert_allclose(weights(mesh, points) @ mesh.vertices, points, atol=1e-10)
    assert mesh.size < 50_000


@pytest.mark.parametrize("ndim", [2, 3])
def test_around_has_no_checkerboard(ndim):
    mesh = Mesh.around(8 * np.array([np.zeros(ndim), *np.eye(ndim), np.ones(ndim)]), 1.0, buffer=4)
    inner = (abs(mesh.vertices - 4) < 2).all(axis=1)
    assert_allclose(mesh.mass[inner], math.sqrt(3) / 2 if ndim == 2 else 4 / math.sqrt(27))
    laplacian = -(mesh.stiffness @ (mesh.vertices**2).sum(axis=1)) / mesh.mass
    assert_allclose(laplacian[inner], 2 * ndim)


@pytest.mark.parametrize("kind", ["holes", "graded", "thin", "millions", "float32", "tetrahedra"])
def test_projector_finds_points_in_cells_on_facets_and_on_vertices(kind, random, weights):
    mesh = awkward(kind, random)
    cells = np.repeat(mesh.cells, 3, axis=0)
    shares = random.uniform(0.05, 1, cells.shape) * (random.random(cells.shape) < 0.6)
    shares[~shares.any(axis=1), 0] = 1
    shares /= shares.sum(axis=1, keepdims=True)
    expected = np.zeros((len(cells), mesh.size))
    np.put_along_axis(expected, cells, shares, axis=1)
    matrix = weights(mesh, expected @ mesh.vertices)
    assert_allclose(matrix.toarray(), expected, atol=1e-7)
    assert_allclose(matrix.sum(axis=1), 1, rtol=1e-14)
    assert matrix.nnz == np.count_nonzero(shares)


@pytest.mark.parametrize("kind", ["holes", "tetrahedra"])
def test_projector_agrees_with_brute_force_on_what_is_outside(kind, random, weights):
    mesh = awkward(kind, random)
    points = 1.5 * random.normal(size=(60, mesh.ndim))
    inverses = np.linalg.inv(np.insert(mesh.vertices, 0, 1, axis=1)[mesh.cells])
    inside = (np.insert(points, 0, 1, axis=1) @ inverses >= 0).all(axis=2).any(axis=0)
    assert_allclose(weights(mesh, points[inside]) @ mesh.vertices, points[inside])
    for point in points[~inside]:
        with pytest.raises(ValueError, match=r"row 1.*outside"):
            mesh.projector([mesh.vertices[0], point])


def test_tolerance_follows_the_rounding_of_either_side(random, weights):
    vertices, cells = box(6, 2)
    vertices = 600 * vertices @ rotation(random, 2) + 4e5
    rounded = vertices.astype(np.float32)
    matrix = weights(Mesh(vertices, cells), rounded)
    assert matrix.dtype == np.float32
    assert_array_equal(matrix.toarray(), np.eye(49))
    assert_allclose(weights(Mesh(rounded, cells), vertices).toarray(), np.eye(49), atol=1e-3)
    with pytest.raises(ValueError, match="outside"):
        Mesh(vertices, cells).projector(rounded.astype(float))


def test_a_needles_tolerance_does_not_reach_beyond_its_tip():
    needle = Mesh(np.array([[0, 0], [0, 1e-6], [10, 0]]) + 4e6, [[0, 1, 2]])
    with pytest.raises(ValueError, match="outside"):
        needle.projector(np.array([[10.01, 0]]) + 4e6)


@pytest.mark.parametrize("kind", ["icosahedron", "divided", "scattered"])
def test_sphere_projects_along_rays(kind, random, weights):
    if kind == "scattered":
        vertices = (6371 * unit(random.normal(size=(200, 3)))).astype(np.float32)
        mesh = Mesh(vertices, ConvexHull(vertices).simplices)
    else:
        mesh = Mesh.sphere(1 if kind == "icosahedron" else 9, 6371.0)
    special = [[0, 90], [77, 90], [-180, -90], [3, -90], [180, 10], [-180, 10], [900, 10]]
    points = np.vstack([special, random.uniform([-360, -90], [360, 90], (500, 2))])
    matrix = weights(mesh, points)
    assert_allclose(unit(matrix @ mesh.vertices), cartesian(points), atol=1e-13)
    assert matrix.min() >= 0
    assert_array_equal(matrix[[0, 2, 4, 4]].toarray(), matrix[[1, 3, 5, 6]].toarray())
    for same in (6371 * cartesian(points), matrix @ mesh.vertices):
        assert_allclose(weights(mesh, same).toarray(), matrix.toarray(), atol=1e-12)
    for own in (mesh.vertices, mesh.lonlat, mesh.lonlat.astype(np.float32)):
        assert_array_equal(weights(mesh, own).toarray(), np.eye(mesh.size))


def test_part_of_a_sphere_across_the_date_line(weights):
    whole = Mesh.sphere(8)
    mesh = part(whole.vertices, whole.cells[(whole.vertices[whole.cells, 0] < -0.5).all(axis=1)])
    points = np.array([[179.9, 5], [-170, -20], *mesh.lonlat])
    assert_allclose(unit(weights(mesh, points) @ mesh.vertices), cartesian(points), atol=1e-14)
    with pytest.raises(ValueError, match=r"row 1.*outside"):
        mesh.projector([[180, 0], [0, 0]])


def test_projector_is_an_operator_for_fixed_points():
    mesh = Mesh(SQUARE.tolist(), HALVES.astype(float))
    assert_allclose(mesh.projector([[0.5, 0.25]] * 2) @ np.arange(4.0), [1, 1])
    assert mesh.projector(np.empty((0, 2))).shape == (0, 4)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(mesh.projector)(SQUARE)


def test_a_mesh_is_an_immutable_value():
    vertices = SQUARE.copy()
    mesh = Mesh(vertices, HALVES)
    bare = pickle.dumps(mesh)
    vertices[0] = 9
    same = Mesh(SQUARE.astype(np.float32), np.asfortranarray(HALVES, np.int32))
    assert mesh == same and hash(mesh) == hash(same) and mesh != Mesh(2 * SQUARE, HALVES)
    assert jax.tree.leaves(mesh) == [] and "4 vertices, 2 triangles" in repr(mesh)
    mesh.projector(SQUARE)
    for array in (mesh.cells, mesh.mass, mesh.stiffness.data, pickle.loads(bare).vertices):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError, match="immutable"):
        mesh.spacing = 1.0
    assert pickle.dumps(mesh) == bare and pickle.loads(bare) == mesh


@pytest.mark.parametrize("fill", [-9999, -999, 999.9, 1e20, 9.97e36])
def test_a_fill_value_for_a_longitude_warns(fill, weights):
    with pytest.warns(UserWarning, match="row 1.*longitude.*missing") as caught:
        weights(Mesh.sphere(2), [[720, 0], [fill, 10]])
    assert caught[0].filename == __file__


def split_near(ndim, corners, gap):
    """A box in which one cell is split at a new last vertex, close to the mean of some corners."""
    vertices, cells = box(4, ndim)
    cell = vertices[cells[0]]
    point = (1 - gap) * cell[:corners].mean(axis=0) + gap * cell.mean(axis=0)
    pieces = np.where(np.eye(ndim + 1, dtype=bool), len(vertices), cells[0])
    return np.vstack([vertices, point]), np.vstack([cells[1:], pieces])


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(
    ("ndim", "corners", "named"),
    [
        (1, 1, "rows 0 and 5,"),
        (2, 1, "rows 0 and 25,"),
        (3, 1, "rows 0 and 125,"),
        (2, 2, r"rows \[0, 1, 25\] are nearly in one line"),
        (3, 3, r"rows \[0, 1, 6, 125\] are nearly in one plane"),
    ],
)
def test_close_vertices_and_slivers_are_named(ndim, corners, named, unit):
    for gap in (1e-7, 1e-5):
        vertices, cells = split_near(ndim, corners, gap)
        with pytest.warns(UserWarning, match=f"vertices in {named}"):
            Mesh(unit * vertices, cells)
    assert_allclose(Mesh(*split_near(ndim, corners, 2e-3)).mass.sum(), 1)


@pytest.mark.filterwarnings("error")
def test_strong_grading_is_silent():
    radii = 0.5 ** np.arange(30)
    line = Mesh(radii, np.c_[:29, 1:30])
    rings = np.exp(2j * np.pi * np.arange(8) / 8) * radii[:, None]
    here = np.arange(29 * 8).reshape(29, 8)
    beside = np.roll(here, 1, axis=1)
    cells = np.stack([here, beside, here + 8, beside, here + 8, beside + 8], -1).reshape(-1, 3)
    disc = Mesh(np.c_[rings.real.ravel(), rings.imag.ravel()], cells)
    assert_allclose([line.mass.sum(), disc.mass.sum()], [1, math.sqrt(8)])


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("buffer", [None, 0])
@pytest.mark.parametrize("width", [1e-9, 1e-16])
def test_around_a_thin_box_is_as_around_a_line(ndim, buffer, width, random, weights):
    offsets = random.random((20, ndim))
    line, points = (0.3 + offsets * [1, w, w][:ndim] for w in (0, width))
    mesh = Mesh.around(points, buffer=buffer)
    assert mesh.size <= 1.1 * Mesh.around(line, buffer=buffer).size
    assert_allclose(weights(mesh, points) @ mesh.vertices, points, atol=1e-13)


def test_overlapping_cells_warn():
    with pytest.warns(UserWarning, match="rows 0 and 1 overlap"):
        Mesh(SQUARE, [[0, 1, 2], [0, 1, 3]])


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: Mesh(SQUARE, HALVES + 1), "row 1.*1-based"),
        (lambda: Mesh(SQUARE, [[0, 1, 2], [1, -1, 2]]), "row 1.*range"),
        (lambda: Mesh(SQUARE, [[0, 1, 2], [1, 2.5, 3]]), "row 1.*integers"),
        (lambda: Mesh(SQUARE, [[0, 1, 2], [1, np.nan, 3]]), "row 1.*integers"),
        (lambda: Mesh(SQUARE, [*HALVES, [2, 1, 0]]), "row 2.*repeats.*row 0"),
        (lambda: Mesh(SQUARE, [*HALVES, [0, 0, 3]]), "row 2.*zero area"),
        (lambda: Mesh(np.outer([0, 1, 3], [0.1, 0.7]) + 4e6, [[0, 1, 2]]), "row 0.*zero area"),
        (lambda: Mesh(grid := box(3, 3)[0], Delaunay(grid).simplices), "zero volume.*Delaunay"),
        (lambda: Mesh(SQUARE, HALVES[:1]), "row 3.*in no cell"),
        (lambda: Mesh([[0, 0], [1, np.nan], [0, 1]], HALVES[:1]), "row 1.*NaN"),
        (lambda: Mesh(SQUARE.T, HALVES), r"\(n, 2\)"),
        (lambda: Mesh(SQUARE, [[0, 1, 3, 2]]), r"\(m, 3\)"),
        (lambda: Mesh(SQUARE, HALVES).projector([[1, 1], [1, 1 + 1e-7]]), "row 1.*outside"),
        (lambda: Mesh(SQUARE, HALVES).projector([[1, 1], [1e300, 0]]), "row 1.*outside"),
        (lambda: Mesh(SQUARE, HALVES).projector([[1, 1], [np.nan, 0]]), "row 1.*NaN"),
        (lambda: Mesh(SQUARE, HALVES).projector(np.ones((2, 3))), r"\(k, 2\)"),
        (lambda: Mesh.sphere(2).projector([[0, 0], [45, 120]]), "row 1.*swapped"),
        (lambda: Mesh.sphere(2).projector([[0, 0, 1], [0, 0, 0]]), "row 1.*units"),
        (lambda: Mesh.sphere(2, 6371).projector([[6371e3, 0, 0]]), "row 0.*units"),
        (lambda: Mesh.sphere(2).projector(np.ones((2, 4))), "longitude"),
        (lambda: Mesh.sphere(0), "at least 1"),
        (lambda: Mesh.sphere(10**5), "too large"),
        (lambda: Mesh.sphere(2, radius=-1), "positive"),
        (lambda: Mesh.around(1e6 * SQUARE, 1e-3), "too large"),
        (lambda: Mesh.around(SQUARE, 0.1, buffer=1e200), "too large"),
        (lambda: Mesh.around([[4e6, 4e6]], 1e-9), "rounding"),
        (lambda: Mesh.around(SQUARE, 0), "positive"),
        (lambda: Mesh.around(SQUARE, buffer=np.nan), "finite"),
        (lambda: Mesh.around(SQUARE.T), r"\(k, 2\)"),
        (lambda: Mesh.around(np.empty((0, 2))), "at least one"),
    ],
)
def test_bad_input_names_its_cause(action, cause):
    with pytest.raises(ValueError, match=cause):
        action()
