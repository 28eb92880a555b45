"""Rasters in, and labelled maps out."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmrf as jg
from tests import reference as ref

LAT, LON = 47.05 + 0.1 * np.arange(5), 170.1 + 0.2 * np.arange(5)
VALUES = np.where(np.eye(5, k=1), np.nan, np.random.default_rng(0).normal(size=(5, 5)))
RASTER = xr.DataArray(VALUES, {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": LON})
LAYOUTS = list(itertools.product((1, -1), (1, -1), [("lat", "lon"), ("lon", "lat")]))


def laid_out(north, east, dims, raster=RASTER):
    return raster.isel(lat=np.s_[::north], lon=np.s_[::east]).transpose(..., *dims)


def kriged(raster, y, padding=2):
    """With a shear, which a mirrored axis would turn the other way."""
    grid, H = jg.Grid.like(raster, padding=padding), np.array([[1.0, 0.5], [0.5, 2.0]])
    H = H if raster.dims[0] == "lat" else H[::-1, ::-1]
    model = jg.LinearGaussian(jg.matern(grid, 0.6, 1.0, anisotropy=H), None, 0.3)
    return grid.label(model.predict(y, None))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_map_is_the_same_in_any_layout(layout):
    grid = jg.Grid((5, 5), (0.1, 0.2), origin=(47.05, 170.1), padding=2)
    C = ref.general_matern_covariance(grid, 0.6, 1.0, H=np.array([[1.0, 0.5], [0.5, 2.0]]))
    nodes, seen = grid.crop(np.arange(grid.size)).ravel(), np.isfinite(VALUES.ravel())
    S = C[np.ix_(nodes[seen], nodes[seen])] + 0.09 * np.eye(seen.sum())
    expected = ref.kriging(S, C[nodes][:, nodes[seen]], C.diagonal()[nodes], VALUES.ravel()[seen])
    raster = laid_out(*layout)
    for y in (raster, raster.values, raster.values.ravel(), RASTER, RASTER.expand_dims("band")):
        found = kriged(raster, y)
        assert found["mean"].dims == raster.dims and found.lat.attrs == RASTER.lat.attrs
        found = found.sortby(["lat", "lon"]).transpose("lat", "lon")
        assert_allclose([found[name].values.ravel() for name in ("mean", "sd")], expected, 1e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_points_bins_and_polygons_use_the_raster_s_coordinates(layout):
    raster = laid_out(*layout)
    grid = jg.Grid.like(raster, padding=1)
    north = grid.points[:, raster.dims.index("lat")]
    places = pd.DataFrame({"name": ["a", "b"], "lon": [170.15, 170.88], "lat": [47.42, 47.07]})
    assert_allclose(grid.projector(places) @ north, places["lat"])
    assert grid.label(grid.bin(places)[0]).sel(lat=47.45, lon=170.1, method="nearest") == 1
    box = [[170.0, 47.0], [170.4, 47.0], [170.4, 47.1], [170.0, 47.1]]
    inside = (raster.lat < 47.1) & (raster.lon < 170.4)
    assert (grid.label(grid.inside(box)) == inside).all()
    assert abs(grid.label(grid.weights(box)) - 0.02 * inside).max() < 1e-12
    with pytest.raises(ValueError, match="outside"):
        grid.projector(places + pd.Series({"name": "", "lon": 0, "lat": 1}))


@pytest.mark.parametrize(
    ("key", "north", "east"),
    [
        ("axis", "Y", "X"),
        ("standard_name", "projection_y_coordinate", "projection_x_coordinate"),
        ("standard_name", "grid_latitude", "grid_longitude"),
        ("units", "degrees_north", "degree_E"),
    ],
)
@pytest.mark.parametrize("names", [("rlat", "rlon"), ("x", "y")])
def test_cf_attributes_say_which_axis_is_x(key, north, east, names):
    ticks = np.arange(-9.5, 10)
    coords = {n: (n, ticks, {key: text}) for n, text in zip(names, (north, east), strict=True)}
    raster = xr.DataArray(np.zeros((20, 20)), coords, names)
    for layout in raster, raster.T:
        grid = jg.Grid.like(layout)
        x = grid.points[:, layout.dims.index(names[1])]
        assert_allclose(grid.averages([shapely.box(2, -8, 8, -4)]) @ x, 5)
        assert_allclose(grid.projector(pd.DataFrame({"easting": [5], "northing": [-6]})) @ x, 5)


def globe(west, **options):
    coords = {"lat": np.arange(69, 30, -2.0), "lon": west + np.arange(1, 360, 2.0)}
    return jg.Grid.like(xr.DataArray(np.zeros((20, 180)), coords), **options)


GLOBES = [{}, {"padding": 2}, {"boundary": ("reflecting", "periodic")}]


@pytest.mark.parametrize("options", GLOBES)
@pytest.mark.parametrize("west", [0, -180])
@pytest.mark.parametrize("start", [-70, -10, 172, 290, 350])
def test_longitudes_may_be_counted_in_either_way(options, west, start):
    grid, box = globe(west, **options), shapely.box(start, 50, start + 18, 62)
    inside = grid.label(grid.inside(box))
    assert (inside == ((inside.lon - start) % 360 < 18) & (abs(inside.lat - 56) < 6)).all()
    assert_allclose(grid.label(grid.weights(box)), 4 * inside, atol=1e-12)


@pytest.mark.parametrize("options", GLOBES)
def test_a_ring_that_may_cross_the_date_line_gives_a_warning(options):
    grid, ring = globe(-180, **options), [[172, 50], [-170, 50], [-170, 62], [172, 62]]
    for method, given in (grid.inside, ring), (grid.weights, ring), (grid.averages, [ring]):
        with pytest.warns(UserWarning, match="long way round.*add 360") as caught:
            method(given)
        assert caught[0].filename == __file__
    assert_allclose(grid.weights(shapely.box(-180, 50, 180, 62)).sum(), 360 * 12)


@pytest.mark.lowest
def test_float32_coordinates_come_back_exactly():
    lon = np.linspace(179, 180, 1001, dtype=np.float32)
    raster = xr.DataArray(np.zeros((3, 1001)), {"y": np.float32([0.3, 0.2, 0.1]), "x": lon})
    grid = jg.Grid.like(raster)
    assert_allclose(grid.spacing, [0.1, 0.001], 1e-6)
    assert (grid.label(np.ones(grid.size)) - raster).shape == raster.shape


@pytest.mark.parametrize(
    ("raster", "error", "message"),
    [
        (RASTER.isel(lon=[0, 1, 2, 4]), ValueError, "'lon' is not evenly"),
        (RASTER.isel(lat=[0, 2, 1, 3, 4]), ValueError, "'lat' is not evenly"),
        (RASTER.assign_coords(lat=[0, 1, np.nan, 3, 4]), ValueError, "'lat' is not evenly"),
        (RASTER.isel(lat=[]), ValueError, "'lat' is empty"),
        (RASTER.expand_dims(time=pd.date_range("2020", periods=2)), TypeError, r"isel\(time=0\)"),
        (RASTER.to_dataset(name="t"), TypeError, "Dataset"),
        (VALUES, TypeError, "jg.Grid"),
    ],
)
def test_a_raster_that_is_no_grid_is_refused_by_name(raster, error, message):
    with pytest.raises(error, match=message):
        jg.Grid.like(raster)


def test_data_that_do_not_fit_the_grid_are_refused():
    with pytest.raises(ValueError, match="'lon' of y"):
        kriged(RASTER, RASTER.assign_coords(lon=LON + 0.1))
    with pytest.raises(ValueError, match=r"\['y', 'lon'\]"):
        kriged(RASTER, RASTER.rename(lat="y"))
    with pytest.raises(ValueError, match=r"\(5, 5\), or \(9, 9\) with its padding"):
        kriged(RASTER, VALUES[1:])


def test_covariates_noise_and_counts_need_no_padding():
    grid, X = jg.Grid((5, 5), padding=(1, 2)), np.c_[np.ones(25), np.arange(25.0)]
    field, sd = jg.matern(grid, 3.0, 1.0), 0.2 + np.arange(25).reshape(5, 5) / 50
    A = grid.projector(jg.Grid((5, 5)).points)
    image = jg.LinearGaussian(field, None, sd, X, offset=sd)
    points = jg.LinearGaussian(field, A, sd.ravel(), X, offset=sd.ravel())
    assert_allclose(image.log_prob(np.ma.masked_invalid(VALUES)), points.log_prob(VALUES.ravel()))
    found = grid.crop(image.predict(VALUES, None, covariates=X, offset=0).mean)
    assert_allclose(found.ravel(), points.predict(VALUES.ravel(), A, covariates=X, offset=0).mean)
    counts = np.arange(25).reshape(5, 5) % 4
    image, points = (jg.LatentGaussian(field, design, jg.poisson()) for design in (None, A))
    assert_allclose(image.log_prob(counts), points.log_prob(counts.ravel()))
    with pytest.raises(TypeError, match="Close over y"):
        jax.jit(lambda y: image.log_prob(y))(counts)


def test_a_cube_is_space_and_time_or_else_replicates():
    cube = xr.concat([RASTER, 2 * RASTER], "month").transpose("lon", "month", "lat")
    grid = jg.Grid.like(RASTER, padding=1)
    space = jg.matern(grid, 0.6, 1.0)
    apart, together = (
        jg.LinearGaussian(field, None, 0.3).predict(cube, None)
        for field in (space, jg.separable(jg.iid(2), space))
    )
    assert grid.label(together)["mean"].dims == ("time", "lat", "lon")
    xr.testing.assert_allclose(grid.label(apart, "month"), grid.label(together, "month"))
    assert apart.to_dataframe().loc[1].shape == (grid.size, 4)


def test_a_table_s_columns_name_the_axes():
    places = pd.DataFrame({"east": [0.0, 4.0], "north": [10.0, 12.0]})
    grid = jg.Grid.around(places, 1.0, padding=1)
    assert grid == jg.Grid.around(places.to_numpy(), 1.0, padding=1)
    assert_array_equal(grid.label(grid.points[:, 1]).sel(east=2), [10, 11, 12])
    assert jg.Grid(3).label(np.ones((2, 3))).dims == ("draw", "dim_0")


def test_a_posterior_predicts_an_image_from_unpadded_covariates():
    grid, X = jg.Grid.like(RASTER, padding=1), pd.DataFrame({"one": np.ones(25)})

    def build(sd):
        return jg.LinearGaussian(jg.matern(grid, 0.6, 1.0), None, sd, X)

    posterior = jg.infer(build, RASTER.T, dist.LogNormal(0, 0.01), progress=False)
    found, plain = (
        posterior.predict(None, covariates=X),
        build(1.0).predict(VALUES, None, covariates=X),
    )
    xr.testing.assert_allclose(grid.label(found), grid.label(plain), atol=0.01)


def test_lag_vectors_point_along_the_coordinates():
    def covariance(lags):
        return jax.numpy.exp(-abs(lags.sum(axis=-1)) / 0.1 - abs(lags[..., 0]) / 0.05)

    grid = jg.Grid.like(RASTER[::-1])
    found = ref.dense(jg.stationary(grid, covariance, isotropic=False).precision._inverse())
    assert_allclose(found, covariance(grid.points[:, None] - grid.points), atol=1e-3)


def test_every_raster_argument_is_aligned_and_padded():
    grid, other = jg.Grid.like(RASTER, padding=1), np.exp(RASTER.T.fillna(0).T / 4)
    flat = np.pad(other.values, 1, "edge").ravel()

    def density(x, y):
        field = jg.matern(grid, x, x, mean=x)
        return jg.LinearGaussian(field, None, x, x, offset=x).log_prob(y)

    found = density(other[::-1].T, RASTER.stack(cell=("lon", "lat")))
    assert_allclose(found, density(flat, VALUES))
    places = pd.DataFrame({"Longitude": [170.3], "latitude": [47.2]})
    assert_allclose(grid.projector(places) @ grid.points, [[47.2, 170.3]])
    cube = xr.concat([RASTER] * 3, pd.Index([2, 0, 1], name="day"))
    with pytest.raises(ValueError, match="sortby"):
        jg.LinearGaussian(jg.diffusion(3, grid, 0.6, 9.0, 1.0), None, 0.3).log_prob(cube)


def test_on_a_grid_around_a_table_unnamed_rasters_go_by_position():
    grid, sigma = jg.Grid.around(pd.DataFrame({"x": [0, 4], "y": [0, 4]}), 1.0), 2 + np.eye(5, k=1)
    first, second = (jg.matern(grid, 2.0, x).precision for x in (sigma, xr.DataArray(sigma)))
    assert_allclose(ref.dense(first), ref.dense(second))
