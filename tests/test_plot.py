import types

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf import plot
from jaxgmrf.inference.fitting.result import History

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
