import pickle
import re
import sys
from types import SimpleNamespace

import geopandas
import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from shapely import Polygon, box

from jaxgmrf import Grid, Mesh
from jaxgmrf._extras import require
from jaxgmrf.domains.polygons import overlap
from jaxgmrf.domains.polygons.edges import rings_of
from jaxgmrf.domains.polygons.reading import as_polygon, as_regions

SQUARE = np.array([[0.0, 0], [4, 0], [4, 4], [0, 4]])
HOLE = np.array([[1.0, 1], [3, 1.2], [2.5, 3]])
ISLET = np.array([[2.0, 1.5], [2.6, 1.6], [2.3, 2.2]])
HOLED = Polygon(SQUARE, [HOLE])
GRID = Grid.tiling([-1, -1], [9, 8], (10, 12))


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def mesh():
    return Mesh.around([[-1, -1], [9, -1], [9, 8], [-1, 8]], 0.9, buffer=1.0)


def shoelace(ring):
    x, y = (ring - ring[0]).T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def blob(count, noise=0.0):
    turn = np.linspace(0, 2 * np.pi, count, endpoint=False)
    radius = 3 + 0.6 * np.sin(5 * turn) + noise * np.random.default_rng(1).uniform(-1, 1, count)
    return 4 + radius[:, None] * np.column_stack([np.cos(turn), np.sin(turn)])


def sides(mesh):
    corners = mesh.vertices[mesh.cells] @ [1, 1j]
    return np.roll(corners, 1, axis=1) - corners


def angles(mesh):
    return np.degrees(abs(np.angle(-sides(mesh) / np.roll(sides(mesh), 1, axis=1)))).min(axis=1)


def triangles(mesh):
    return shapely.polygons(mesh.vertices[mesh.cells])


def covered(mesh, chosen=slice(None)):
    return shapely.union_all(triangles(mesh)[chosen])


def boxes(grid):
    half = np.array(grid.spacing) / 2
    return box(*(grid.points - half).T, *(grid.points + half).T)


def hat_integrals(mesh, polygon):
    """A linear function's integral is the area times its value at the centroid."""
    pieces = shapely.intersection(triangles(mesh), polygon)
    rows = shapely.area(pieces) > 0
    centres = shapely.get_coordinates(shapely.centroid(pieces[rows]))
    corners = np.insert(mesh.vertices[mesh.cells[rows]], 2, 1, axis=2).transpose(0, 2, 1)
    hats = np.linalg.solve(corners, np.insert(centres, 2, 1, axis=1)[..., None])[..., 0]
    values = hats * shapely.area(pieces[rows])[:, None]
    return np.bincount(mesh.cells[rows].ravel(), values.ravel(), mesh.size)


def feature(geometry):
    return {"type": "Feature", "properties": {}, "geometry": geometry.__geo_interface__}


def collection(*geometries):
    return {"type": "FeatureCollection", "features": list(map(feature, geometries))}


FORMS = {
    "arrays": (SQUARE, [HOLE]),
    "one hole": (SQUARE.tolist(), HOLE.tolist()),
    "reversed": (SQUARE[::-1], [HOLE[::-1]]),
    "closed and repeated": (SQUARE[[0, 1, 1, 2, 3, 0, 0]], [HOLE[[0, 0, 1, 2, 0]]]),
    "integers": (SQUARE.astype(int), HOLE[None]),
    "float32": (SQUARE.astype(np.float32), [HOLE.astype(np.float32)]),
    "tables": (pd.DataFrame(SQUARE), [pd.DataFrame(HOLE, columns=["x", "y"])]),
    "rows": (list(SQUARE), (hole for hole in [HOLE])),
    "nested": ([[SQUARE, HOLE]], None),
    "shapely": (HOLED, ()),
    "shapely holes": (Polygon(SQUARE), shapely.MultiPolygon([Polygon(HOLE)])),
    "series": (pd.Series([Polygon(SQUARE)]), pd.Series([Polygon(HOLE)])),
    "heights": (shapely.force_3d(HOLED, 7), ()),
    "dict": (HOLED.__geo_interface__, ()),
    "feature": (feature(shapely.MultiPolygon([HOLED])), ()),
    "features": (collection(HOLED), ()),
    "collection": (shapely.GeometryCollection([HOLED, shapely.Point(9, 9)]), ()),
}
LAYOUTS = {
    "hole": (SQUARE, [HOLE], HOLED),
    "island": ([SQUARE, ISLET], [HOLE], HOLED | Polygon(ISLET)),
    "enclave": ([HOLED, Polygon(HOLE)], (), Polygon(SQUARE)),
    "apart": ([SQUARE, HOLE + 4.5], (), Polygon(SQUARE) | Polygon(HOLE + 4.5)),
    "corner": ([SQUARE, box(4, 4, 6, 7)], (), Polygon(SQUARE) | box(4, 4, 6, 7)),
    "edge": ([SQUARE, box(4, 1, 6, 7)], (), Polygon(SQUARE) | box(4, 1, 6, 7)),
    "overlap": ([SQUARE, HOLE + 2], (), Polygon(SQUARE) | Polygon(HOLE + 2)),
    "bite": (SQUARE, [HOLE + 2], Polygon(SQUARE) - Polygon(HOLE + 2)),
    "two holes": (SQUARE, [HOLE, HOLE + 0.3], HOLED - Polygon(HOLE + 0.3)),
    "hole in two parts": ([SQUARE, box(0.5, 0, 6, 4)], [HOLE], box(0, 0, 6, 4) - Polygon(HOLE)),
    "hole in twins": ([Polygon(SQUARE)] * 2, [HOLE], HOLED),
    "hole in nested parts": (
        [box(0, 0, 6, 4), Polygon(SQUARE)],
        HOLE,
        box(0, 0, 6, 4) - Polygon(HOLE),
    ),
    "own hole": ([HOLED, box(0.5, 0, 6, 4)], (), box(0, 0, 6, 4)),
    "sunk part": (
        [HOLED, Polygon(HOLE)],
        [box(0.5, 0.5, 3.5, 3.5)],
        Polygon(SQUARE) - box(0.5, 0.5, 3.5, 3.5),
    ),
    "pond": (
        [box(-1, -1, 6, 6), SQUARE],
        [box(-0.5, -0.5, 5, 5), HOLE],
        box(-1, -1, 6, 6) - box(-0.5, -0.5, 5, 5) | HOLED,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rings(form):
    rings = rings_of(as_polygon(*FORMS[form]))
    assert [(ring.shape, ring.dtype) for ring in rings] == [((4, 2), float), ((3, 2), float)]
    assert_allclose([shoelace(ring) for ring in rings], [16, -shoelace(HOLE)], rtol=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_mesh_covers_exactly_its_polygon(layout):
    outline, holes, expected = LAYOUTS[layout]
    mesh = Mesh.from_polygon(outline, 0.3, holes)
    assert (covered(mesh) ^ expected).area < 1e-3 * (
        layout in ("overlap", "bite", "two holes")
    ) + 1e-12
    assert 0.25 < np.median(abs(sides(mesh))) < 0.35 and abs(sides(mesh)).max() < 0.6
    assert angles(mesh).min() > 20
    assert mesh.inside(outline, holes).all()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_buffer_fills_the_rest_and_keeps_the_border(layout):
    outline, holes, expected = LAYOUTS[layout]
    mesh = Mesh.from_polygon(outline, 0.3, holes, 3.0)
    assert covered(mesh).contains(expected.convex_hull.buffer(3))
    assert expected.convex_hull.buffer(4).contains(covered(mesh))
    assert (covered(mesh, mesh.inside(outline, holes)) ^ expected).area < 1e-3
    assert angles(mesh).min() > 20
    far = shapely.distance(triangles(mesh), expected) > 1.5
    assert 3 < np.median(abs(sides(mesh))[far]) / 0.3 < 5


def test_a_hole_where_two_rows_of_a_table_overlap_is_left_out():
    parts, lake = geopandas.GeoSeries([box(0, 0, 6, 4), box(2, 0, 8, 4)]), box(3, 1, 5, 3)
    assert_allclose(Grid.tiling((0, 0), (8, 4), (16, 8)).weights(parts, [lake]).sum(), 28)
    assert_allclose(Mesh.from_polygon(parts, 0.5, [lake]).mass.sum(), 28)


def test_a_zero_buffer_is_none_and_a_mesh_survives_pickling():
    mesh = Mesh.from_polygon(blob(500), 1.0)
    assert mesh == Mesh.from_polygon(blob(500), 1.0, buffer=0)
    assert_array_equal(pickle.loads(pickle.dumps(mesh)).weights(blob(500)), mesh.weights(blob(500)))


def test_detail_does_not_add_vertices():
    plain, detailed = (Mesh.from_polygon(ring, 0.5) for ring in (blob(200), blob(20_000, 0.005)))
    assert detailed.size < 1.2 * plain.size
    border = covered(detailed).boundary
    assert shapely.distance(shapely.points(blob(20_000, 0.005)), border).max() <= 0.05


@pytest.mark.parametrize("start", [-1.0, 0.5], ids=["peninsula", "island"])
def test_a_thin_winding_barrier_survives_and_a_speck_does_not(start):
    x = np.linspace(start, 3.5, 900)
    line = shapely.LineString(np.column_stack([x, 2 + 0.04 * np.sin(12 * x)]))
    holes = [line.buffer(0.015), shapely.Point(1, 1).buffer(0.01)]
    mesh = Mesh.from_polygon(SQUARE, 0.5, holes, buffer=1.0)
    land = covered(mesh, ~mesh.inside(SQUARE, holes))
    assert (line & box(0, 0, 4, 4)).difference(land).length < 0.02
    assert not land.intersects(holes[1])
    assert angles(mesh).min() > 20


@pytest.mark.parametrize("gap", [-1e-7, 1e-12, 1e-7, 1e-4, 1e-3])
def test_a_crack_between_parts_is_closed(gap):
    mesh = Mesh.from_polygon([SQUARE, box(4 + gap, 1, 6, 7)], 0.5)
    assert covered(mesh).geom_type == "Polygon"
    assert mesh.size < 400 and angles(mesh).min() > 20


def test_holes_that_touch_the_border_stay_open():
    holes = [[[3, 3], [0, 5], [1, 4]], [[6, 2], [0, 4], [6, 1]]]
    assert_allclose(Mesh.from_polygon(box(0, 0, 6, 6), 1.0, holes).mass.sum(), 32.5, atol=1e-3)
    parts = np.array([[[4, 3], [3, 5], [3, 0]], [[1, 1], [6, 5], [6, 1]], [[3, 4], [6, 5], [1, 3]]])
    parts = shapely.polygons(parts * 0.1 * 7 + 0.3)
    assert_allclose(Mesh.from_polygon(parts, 1.0).mass.sum(), shapely.union_all(parts).area, 1e-3)


def test_a_sharp_corner_and_a_spacing_beyond_the_polygon():
    assert_allclose(Mesh.from_polygon([[0, 0], [10, 0], [10, 0.3]], 0.5).mass.sum(), 1.5)
    assert_allclose(Mesh.from_polygon(HOLED, 1e9).mass.sum(), HOLED.area)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_projected_metres(dtype):
    ring = (100 * blob(4000) + [5e5, 6e6]).astype(dtype)
    mesh = Mesh.from_polygon(ring, 40.0, buffer=100.0)
    assert mesh.size < 1000 and angles(mesh).min() > 20
    assert_allclose(mesh.weights(ring).sum(), shoelace(ring.astype(float)), rtol=1e-9)


@pytest.mark.parametrize("layout", [*LAYOUTS, "detailed", "tiny"])
def test_weights_and_inside_agree_with_shapely(mesh, layout, monkeypatch):
    monkeypatch.setattr(overlap, "_MANY", 50)
    rings = {"detailed": blob(300, 0.1), "tiny": 1e-4 * HOLE + 0.3}
    outline, holes, expected = LAYOUTS.get(layout) or (rings[layout], (), Polygon(rings[layout]))
    areas, atol = shapely.area(shapely.intersection(boxes(GRID), expected)), 1e-10 * expected.area
    assert_allclose(GRID.weights(outline, holes), areas, atol=atol)
    assert_array_equal(GRID.weights(outline, holes) > 0, areas > 1e-14)
    assert_allclose(mesh.weights(outline, holes), hat_integrals(mesh, expected), atol=atol)
    for domain, centres in (GRID, GRID.points), (mesh, mesh.vertices[mesh.cells].mean(axis=1)):
        clear = shapely.distance(shapely.points(centres), expected.boundary) > 1e-9
        found = domain.inside(outline, holes)
        assert_array_equal(found[clear], shapely.contains_xy(expected, *centres.T)[clear])


def test_random_parts_that_cross_and_coincide(random):
    for _ in range(40):
        parts = shapely.polygons(random.integers(0, 7, (4, 3, 2)))
        parts = parts[shapely.area(parts) > 0]
        expected = shapely.area(shapely.intersection(boxes(GRID), shapely.union_all(parts)))
        assert_allclose(GRID.weights(parts), expected, atol=1e-10)


def test_parts_that_coincide_only_to_rounding(mesh, random):
    for _ in range(40):
        parts = shapely.polygons(0.3 * random.integers(0, 7, (5, 3, 2)) + 0.1)
        parts = parts[shapely.area(parts) > 1e-3]
        assert_allclose(mesh.weights(parts).sum(), shapely.union_all(parts).area)


def test_regions_that_meet_share_out_the_nodes_on_their_borders():
    grid = Grid((6, 6))
    below, above = grid.inside(SQUARE[:3]), grid.inside(SQUARE[[0, 2, 3]])
    x, y = grid.points.T
    assert_array_equal(below, (y <= x) & (x < 4))
    assert_array_equal(above, (y > x) & (y < 4))


def test_holes_may_cover_everything_only_for_inside(mesh):
    for domain in GRID, mesh:
        assert not domain.inside(SQUARE, SQUARE).any()
        with pytest.raises(ValueError, match="holes cover it"):
            domain.weights(SQUARE, SQUARE)


def test_a_grid_has_the_exposure_of_bin_and_wraps():
    grid = Grid.tiling([0, 0], [4, 4], (5, 8), padding=2)
    assert_allclose(grid.weights(SQUARE), grid.bin([[1, 1]])[1], atol=1e-14)
    assert_array_equal(grid.inside(SQUARE), grid.bin([[1, 1]])[1] > 0)
    cylinder = Grid((4, 4), origin=0.5, boundary=("periodic", "reflecting"))
    expected = np.outer([1, 0.25, 0, 0.75], [1, 0, 0, 0]).ravel()
    assert_allclose(cylinder.weights(box(-0.75, 0, 1.25, 1)), expected, atol=1e-14)
    assert_array_equal(cylinder.inside(box(-0.75, 0, 1.25, 1)), expected > 0.5)


def test_averages_of_linear_functions_are_centroids(mesh, random):
    cells = shapely.voronoi_polygons(shapely.multipoints(random.uniform(0, 4, (60, 2))))
    regions = shapely.intersection(shapely.get_parts(cells), HOLED)
    regions = regions[shapely.area(regions) > 0]
    expected = shapely.get_coordinates(shapely.centroid(regions))
    assert_allclose(mesh.averages(regions) @ mesh.vertices, expected, atol=1e-10)
    assert_allclose(mesh.weights(regions), mesh.weights(HOLED), atol=1e-10)
    field = random.normal(size=GRID.size)
    areas = shapely.area(shapely.intersection(regions[:, None], boxes(GRID)))
    assert_allclose(GRID.averages(regions) @ field, areas @ field / areas.sum(axis=1), atol=1e-10)


def test_every_form_of_regions():
    both = [HOLED, Polygon(ISLET)]
    series = SimpleNamespace(__geo_interface__=collection(*both))
    for regions in both, iter(both), pd.Series(both, [5, 2]), collection(*both), series:
        assert [len(rings_of(region)) for region in as_regions(regions)] == [2, 1]
    for regions in HOLED, SQUARE, SQUARE.tolist(), {"a": HOLED}, "regions.json":
        with pytest.raises(TypeError, match=r"pass \[polygon\]"):
            as_regions(regions)
    with pytest.raises(ValueError, match="polygons is empty"):
        as_regions([])
    with pytest.raises(ValueError, match=r"polygons\[1\] is empty"):
        as_regions([HOLED, Polygon()])


@pytest.mark.parametrize("kind", ["mesh", "grid"])
def test_lost_area_is_reported(kind):
    domain = Mesh.from_polygon(SQUARE, 1.0) if kind == "mesh" else Grid.tiling(0, 4, (4, 4))
    with pytest.warns(UserWarning, match="25% of the polygon's area") as caught:
        assert_allclose(domain.weights(box(1, 0, 5, 4)).sum(), 12)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=r"50% of the area of polygons\[1\]"):
        means = domain.averages([HOLE, box(3.99, 1, 4.01, 2)]) @ np.ones(domain.size)
    assert_allclose(means, 1)
    with pytest.raises(ValueError, match=r"All of polygons\[1\], .* is outside"):
        domain.averages([HOLE, HOLE + 100])


@pytest.mark.parametrize(
    ("ring", "where"),
    [
        ([[0, 0], [2, 2], [2, 0], [0, 2]], [1, 1]),
        ([[0, 0], [1, 1], [3, 3], [3, -1], [1, 1], [0, 2]], [1, 1]),
        ([[0, 0], [4, 0], [4, 2], [3, 2], [3, -1], [0, -1]], [3, 0]),
        (np.array([[0, 0], [20, 20], [20, 0], [0, 20]]) + 6e6, [6e6 + 10] * 2),
    ],
)
def test_a_crossing_is_refused_with_its_place(ring, where):
    for call in lambda: Mesh.from_polygon(ring, 1.0), lambda: GRID.weights(ring):
        with pytest.raises(ValueError, match=r"cross itself.*make_valid") as caught:
            call()
        found = re.search(r"near \((.*?), (.*?)\)", str(caught.value)).groups()
        assert_allclose(np.array(found, float), where, atol=1e-6, rtol=0)


def test_points_out_of_order_are_refused_without_finding_every_crossing(random, monkeypatch):
    monkeypatch.delattr(shapely, "polygonize")
    with pytest.raises(ValueError, match="in order along the border"):
        GRID.weights(random.permutation(blob(5000)))


def test_a_hole_may_be_listed_with_the_wrong_part():
    outline = shapely.MultiPolygon([Polygon(SQUARE), Polygon(ISLET + 4, [HOLE])])
    assert_allclose(GRID.weights(outline).sum(), HOLED.area + Polygon(ISLET).area)


def test_a_ring_may_touch_itself():
    keyhole = [*SQUARE, SQUARE[0], *HOLE[[0, 2, 1, 0]]]
    assert_allclose(Mesh.from_polygon(keyhole, 0.5).mass.sum(), HOLED.area)
    assert_allclose(GRID.weights(keyhole).sum(), HOLED.area)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([[0, 0], [1, np.nan], [1, 1]], 1), ValueError, "row 1 of outline.*NaN"),
        (([[0, 0], [1, None], [1, 1]], 1), ValueError, "row 1 of outline.*NaN"),
        ((SQUARE, 1, [HOLE, HOLE * np.inf]), ValueError, r"row 0 of holes\[1\]"),
        ((np.ma.masked_equal(SQUARE, 4), 1), ValueError, "masked"),
        (([[0, 0], [1, 1], [0, 0], [1, 1]], 1), ValueError, "three distinct"),
        ((np.zeros((0, 2)), 1), ValueError, "three distinct"),
        (([[0, 0], [1, 1], [3, 3]], 1), ValueError, "no area"),
        ((SQUARE.T, 1), ValueError, r"shape \(2, 4\)"),
        (([0, 1, 2], 1), ValueError, r"shape \(3,\)"),
        (([[0, 0], [1], [1, 1]], 1), ValueError, "differ in length"),
        (([], 1), ValueError, "empty"),
        ((Polygon(), 1), ValueError, "empty"),
        (("border.shp", 1), TypeError, "holds a str"),
        ((shapely.LineString(SQUARE), 1), TypeError, "LineString"),
        ((SQUARE, 1, [HOLE + 10]), ValueError, r"holes\[0\], is outside"),
        ((SQUARE, 1, [box(4, 0, 5, 4)]), ValueError, "is outside"),
        ((HOLE, 1, SQUARE), ValueError, "is outside"),
        ((SQUARE, 1, SQUARE), ValueError, "holes cover it"),
        (([SQUARE, HOLE], 1), ValueError, "pass it in holes"),
        ((SQUARE, 0), ValueError, "spacing must be"),
        ((SQUARE, 1, (), -1), ValueError, "buffer must be"),
        ((SQUARE, 1e-5), ValueError, "too large"),
        ((SQUARE, 1, (), 1e300), ValueError, "too large"),
        ((SQUARE + 1e12, 1), ValueError, "lost in the rounding"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        Mesh.from_polygon(*arguments)


def test_traced_rings_are_refused():
    with pytest.raises(TypeError, match="traced"):
        jax.eval_shape(GRID.weights, SQUARE)


@pytest.mark.parametrize("method", ["inside", "weights", "averages"])
def test_other_domains_are_refused(method):
    for domain in Mesh.sphere(1), Mesh([0, 1], [[0, 1]]), Grid(5), Grid((2, 2, 2)):
        with pytest.raises(ValueError, match=rf"{type(domain).__name__}\.{method} needs"):
            getattr(domain, method)([SQUARE])


def test_only_meshing_needs_the_extra(mesh, monkeypatch):
    assert require("pythoncdt", "mesh").__name__ == "pythoncdt"
    monkeypatch.setitem(sys.modules, "pythoncdt", None)
    with pytest.raises(ImportError, match=r'pythoncdt.*pip install "jaxgmrf\[mesh\]"'):
        Mesh.from_polygon(SQUARE, 1.0)
    assert_allclose(mesh.weights(SQUARE, HOLE).sum(), 16 - shoelace(HOLE))


def test_the_gorillas_weights(data):
    vertices, cells, border = (
        pd.read_csv(data / "gorillas" / f"{name}.csv").to_numpy()
        for name in ("vertices", "triangles", "boundary")
    )
    weights = Mesh(vertices[:, :2], cells - cells.min()).weights(border)
    assert_allclose(weights, vertices[:, 2], atol=1e-11)


def test_the_archipelago(data):
    table = pd.read_csv(data / "archipelago" / "water.csv.gz")
    outline, *holes = (ring[["x", "y"]] for _, ring in table.groupby("ring"))
    mesh = Mesh.from_polygon(outline, 0.5, holes, 4.6)
    assert 4000 < mesh.size < 8000 and np.mean(angles(mesh) < 20) < 0.002
    water = Polygon(outline.to_numpy(), [hole.to_numpy() for hole in holes])
    assert (covered(mesh, mesh.inside(outline, holes)) ^ water).area < 0.03 * water.area


def test_piemonte(data):
    border = pd.read_csv(data / "piemonte" / "border.csv.gz")
    mesh = Mesh.from_polygon(border, 50.0, buffer=150.0)
    assert 100 < mesh.size < 250 and angles(mesh).min() > 20
    assert_allclose(mesh.weights(border).sum(), abs(shoelace(border.to_numpy())))


def test_stations_become_vertices_unless_they_crowd():
    square = np.array([[0, 0], [10, 0], [10, 10], [0, 10]])
    stations = np.random.default_rng(0).uniform(1, 9, (12, 2))
    crowding = np.vstack([stations, stations + 1e-3, [[1e-4, 5.2]]])
    mesh = Mesh.from_polygon(square, 2.0, points=crowding)
    gaps = np.linalg.norm(mesh.vertices[:, None] - stations, axis=2).min(axis=0)
    assert gaps.max() < 1e-9 and mesh.size < 120 and mesh.mass.sum() == pytest.approx(100)
