import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import jaxgmrf as jg
from jaxgmrf.operators.entries import to_scipy

random = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(9,), (5, 7), (4, 3, 5)])
def test_projector_matches_scipy_with_padding_and_edges(shape):
    spacing, origin = np.arange(1, len(shape) + 1) * 0.1, 4e6
    grid = jg.Grid(shape, spacing, origin=origin, padding=2)
    values = random.normal(size=grid.size)
    fractions = np.vstack(
        [random.random((50, len(shape))), np.eye(len(shape)), np.ones(len(shape))]
    )
    offsets = fractions * (np.array(shape) - 1) * spacing
    axes = [step * np.arange(n) for n, step in zip(shape, spacing, strict=True)]
    expected = RegularGridInterpolator(axes, grid.crop(values))(offsets)
    assert_allclose(grid.projector(origin + offsets) @ values, expected, atol=1e-6)
    assert_allclose(grid.projector(grid.points) @ values, values, rtol=1e-15)


def test_a_periodic_axis_wraps():
    grid, values = jg.Grid((4, 1), 90.0, boundary=("periodic", "reflecting")), np.arange(4.0)
    assert_allclose(grid.projector([[315, 0], [-45, 0], [450, 0]]) @ values, [1.5, 1.5, 1])


def test_traced_points_have_derivatives_and_fail_loudly():
    grid, points = jg.Grid((6, 6)), 4 * random.random((10, 2))
    plane = grid.points @ [2.0, -1.0]
    total = jax.jit(lambda shift: jnp.sum(grid.projector(points + shift) @ plane))
    assert_allclose(jax.grad(total)(jnp.array([0.3, 0.2])), [20, -10])
    assert np.isnan(total(jnp.array([9.0, 0.0])))


def test_around_covers_its_points():
    points = random.normal(size=(300, 2)) * [1, 50]
    for grid in (jg.Grid.around(points), jg.Grid.around(points, 0.7, padding=3)):
        assert_allclose(grid.projector(points) @ grid.points, points, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
@pytest.mark.parametrize(
    "sides", [(1, 1e-9), (1e-5, 1), (1, 1e-16), (1, 1, 1e-9), (1e-4, 1, 1e-12), (1, 0, 1e-7)]
)
def test_around_a_thin_box_has_the_usual_size(sides, unit):
    points = unit * (0.3 + np.random.default_rng(1).random((20, len(sides))) * sides)
    grid = jg.Grid.around(points)
    assert 80 <= grid.size <= 4 * 82
    assert_allclose(to_scipy(grid.projector(points), "A") @ grid.points, points, atol=1e-10 * unit)


def test_around_ignores_rounding_and_keeps_ordinary_boxes():
    y = np.tile([0.3, 0.1 + 0.2], 10)
    assert jg.Grid.around(np.c_[np.arange(20), y]).shape == (81, 1)
    assert jg.Grid.around(np.c_[y, y]).shape == (1, 1)
    assert jg.Grid.around(np.linspace([0, 0], [80, 1], 20)).spacing == (1, 1)


@pytest.mark.parametrize("method", ["projector", "bin"])
@pytest.mark.parametrize("origin", [0, -180])
def test_fill_values_on_a_periodic_axis_warn(method, origin):
    grid = jg.Grid((36, 2), 10, origin=(origin, 0), boundary=("periodic", "reflecting"))
    getattr(grid, method)([[-400, 0], [0, 0], [700, 0]])
    for fill in (-9999, -999, 999, 1e20, 9.97e36):
        with pytest.warns(UserWarning, match="row 1.*missing") as caught:
            getattr(grid, method)([[5, 0], [fill, 0], [15, 0]])
        assert [warning.filename for warning in caught] == [__file__]


def test_a_traced_fill_value_on_a_periodic_axis_gives_nan():
    interpolate = jax.jit(lambda x: jg.Grid(4, boundary="periodic").projector(x) @ np.arange(4.0))
    assert_allclose(interpolate(np.array([-38.5, 9.97e36])), [1.5, np.nan])


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: jg.Grid((5, 5)).projector([[1, 1], [1, 4.001]]), "row 1.*outside"),
        (lambda: jg.Grid((5, 5)).projector([[1, 1], [1, 1], [np.nan, 1]]), "row 2.*NaN"),
        (lambda: jg.Grid((5, 5)).projector(np.ones((2, 9))), r"\(k, 2\)"),
        (lambda: jg.Grid((5, 0)), "at least 1"),
        (lambda: jg.Grid((5, 5), spacing=-1), "positive"),
        (lambda: jg.Grid((5, 5), spacing=(1, 2, 3)), "each of 2 axes"),
        (lambda: jg.Grid.around([[0, 0], [1e6, 1e6]], 1e-3), "too large"),
    ],
)
def test_bad_input_names_its_cause(action, cause):
    with pytest.raises(ValueError, match=cause):
        action()


def test_binning_a_point_pattern():
    grid = jg.Grid.tiling((10, -1), (20, 1), (5, 4), padding=1)
    points = np.vstack(
        [np.random.default_rng(0).uniform((10, -1), (20, 1), (99, 2)), [[20, 1], [10, -1]]]
    )
    counts, exposure = grid.bin(points)
    expected = np.histogram2d(*points.T, (5, 4), [(10, 20), (-1, 1)])[0]
    np.testing.assert_array_equal(counts.reshape(grid.shape), np.pad(expected, 1))
    np.testing.assert_allclose([exposure.sum(), grid.crop(exposure).sum()], 20)
    with pytest.raises(ValueError, match="row 1"):
        grid.bin([[11, 0], [20.5, 0]])


def test_a_domain_that_is_too_large_is_refused_by_its_cause(monkeypatch):
    corners = [[0, 0], [3e5, 3e5]]
    monkeypatch.setattr("jaxgmrf.domains.grid.memory_bytes", lambda: 1e15)
    with pytest.raises(ValueError, match=r"spacing of 10 x 10 .*900,060,001 nodes"):
        jg.Grid.around(corners, 10.0)
    with pytest.raises(ValueError, match=r"padding of .*counts nodes"):
        jg.Grid.around(corners, 1000.0, padding=15_000)
    for module in ("grid", "meshes.meshing"):
        monkeypatch.setattr(f"jaxgmrf.domains.{module}.memory_bytes", lambda: 1e9)
    with pytest.raises(ValueError, match="spacing of 30 x 30"):
        jg.Grid.tiling(*corners, (10_000, 10_000))
    with pytest.raises(ValueError, match=r"spacing of 200 .*too large"):
        jg.Mesh.around([*corners, [0, 3e5]], 200.0)
    with pytest.raises(MemoryError, match="levels"):
        jg.indicators([0, 1], 10**12)
