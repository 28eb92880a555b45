import types

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf import plot
from jaxgmrf.results.fit import History

pytestmark = pytest.mark.lowest

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_grid_is_cropped_and_placed_at_its_coordinates():
    grid = jg.Grid((3, 4), (2, 1), origin=(10, 0), padding=1)
    rows = grid.crop(grid.points[:, 0])
    (image,) = plot.field(grid, grid.points[:, 0]).images
    assert_allclose(image.get_array(), rows)
    assert_allclose(image.get_extent(), (-0.5, 3.5, 15, 9))
    (chart,) = plot.field(grid, rows, image=False).images
    assert_allclose(chart.get_array(), rows.T)
    assert_allclose(chart.get_extent(), (9, 15, -0.5, 3.5))


@pytest.mark.parametrize(
    "domain",
    [jg.Grid(5), jg.Grid((3, 4, 5)), jg.Mesh.sphere(3), jg.Mesh.around(np.eye(2), 0.5)],
    ids=repr,
)
def test_predictions_are_drawn_on_every_domain(domain):
    found = types.SimpleNamespace(mean=np.arange(domain.size), sd=np.ones(domain.size))
    figure = plot.prediction(domain, found)
    figure.canvas.draw()
    assert figure.axes[0].get_title().startswith("mean") and figure.axes[0].has_data()


def test_no_triangle_is_smeared_across_the_date_line():
    mesh = jg.Mesh.sphere(8)
    paths = plot.field(mesh, mesh.lonlat[:, 1]).collections[0].get_paths()
    widths = [np.ptp(p.vertices[:, 0]) for p in paths if abs(p.vertices[:, 1]).max() < 70]
    assert len(paths) > len(mesh.cells) and max(widths) < 30


def test_a_history_has_a_panel_for_each_parameter():
    steps = np.arange(4.0)
    history = History({"a": steps, "b": np.ones((4, 2, 3))}, 9 - steps, steps, steps)
    axes = plot.history(types.SimpleNamespace(history=history)).axes
    assert [ax.get_title() for ax in axes[1:]] == ["a", "b"] and len(axes[2].lines) == 6
    assert_allclose(axes[0].lines[0].get_ydata(), 9 - steps)


def test_values_at_other_places_are_refused():
    with pytest.raises(ValueError, match="A_new=None"):
        plot.field(jg.Grid((3, 3)), np.ones(5))


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    column, row = ax.transData.transform((x, y)).astype(int)
    return np.asarray(ax.figure.canvas.buffer_rgba())[::-1][row, column, :3].tolist()


def test_regions_are_filled_and_their_holes_are_not():
    square = np.array([[0, 0], [3, 0], [3, 3], [0, 3]])
    ring = {"type": "Polygon", "coordinates": [square.tolist(), (square / 3 + 1).tolist()]}
    ax = plot.regions([ring, square + 4, square - 4], [0, 1, np.nan], cmap="bwr", vmin=0, vmax=1)
    found = [colour_at(ax, x, x) for x in (0.5, 1.5, 5, -2)]
    assert found == [[0, 0, 255], [255] * 3, [255, 0, 0], [255] * 3]
    with pytest.raises(ValueError, match="2 regions"):
        plot.regions([square, square + 4], [1.0])


@pytest.mark.parametrize("dims", [("y", "x"), ("x", "y")])
@pytest.mark.parametrize("way", [1, -1])
def test_a_raster_is_drawn_as_a_map(dims, way):
    raster = xr.DataArray([[0.0, 0, 0], [0, 0, 1]], {"y": [10, 20], "x": [1, 2, 3]})
    raster = raster[::way, ::way].transpose(*dims)
    ax = plot.field(jg.Grid.like(raster), raster, cmap="bwr")
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_xlabel()) == ((0.5, 3.5), (5, 25), "x")
    assert [colour_at(ax, 3, y) for y in (20, 10)] == [[255, 0, 0], [0, 0, 255]]


def test_a_map_is_clipped_to_its_outline():
    grid, corner = jg.Grid((11, 11)), np.array([[1.0, 1], [9, 1], [1, 9]])
    ax = plot.field(grid, np.ones(grid.size), image=False, clip=corner, vmin=1, vmax=2)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    inside, outside = (
        pixels[int(y), int(x), :3] for x, y in ax.transData.transform([[3, 3], [7, 7]])
    )
    assert inside.min() < 100 and outside.min() == 255 and ax.get_xlim() == (1, 9)


def test_a_formulas_effects_and_residuals_are_drawn():
    x, y, z = np.random.default_rng(0).random((3, 90))
    data = {"x": x, "y": y, "z": z, "g": np.tile([1, 2, 3], 30), "v": z**2 + x}
    text = "v ~ C(g) + smooth(z, name='s') + iid(g):matern(x, y, domain=grid, name='f')"
    priors = {"sd": 0.1, "s.sigma": 0.3, "f.sigma": 0.3, "f.range": 0.8}
    fit = jg.formula(text, data, priors=priors, context={"grid": jg.Grid((6, 6), 0.2)}).fit()
    assert_allclose(plot.effect(fit, "s").lines[0].get_ydata(), fit.effect("s")["mean"])
    assert_allclose(
        plot.effect(fit, "C(g)").lines[0].get_ydata()[1:].astype(float), fit.coefficients[1:3]
    )
    drawn = plot.effect(fit, "f", at={"g": 2}, column="sd").collections[0]
    assert_allclose(drawn.get_array(), fit.effect("f").query("g == 2")["sd"])
    with pytest.raises(ValueError, match=r"at=.'g': 3"):
        plot.effect(fit, "f")
    quantiles, _, places = plot.residuals(fit, key := jax.random.key(0)).axes[:3]
    assert_allclose(quantiles.collections[0].get_offsets()[:, 1], np.sort(fit.residuals(key)))
    assert_allclose(places.collections[0].get_offsets(), np.column_stack([x, y]))
