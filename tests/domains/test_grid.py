import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import jaxgmrf as jg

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
