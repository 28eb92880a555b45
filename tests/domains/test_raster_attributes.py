"""What a raster says about itself: missing and packed values, times, bands and its projection."""

import dataclasses

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg
from jaxgmrf import plot
from jaxgmrf.inputs.images import data_of

random = np.random.default_rng(0)
AXES = {"y": [3.0, 2, 1, 0], "x": [0.0, 1, 2, 3]}
STORED, GAP = random.integers(100, 900, (4, 4)).astype(np.int16), np.eye(4, k=1, dtype=bool)
TRUE = 0.01 * STORED + 5
GAPPY, PACKING = np.where(GAP, np.nan, TRUE), {"scale_factor": 0.01, "add_offset": 5.0}


def raster(values, **attributes):
    return xr.DataArray(values, AXES, attrs=attributes)


def coded(code, values=STORED, **attributes):
    return raster(np.where(GAP, code, values).astype(values.dtype), **attributes)


def opened(given):
    return xr.decode_cf(given.to_dataset(name="z"))["z"]


GRID = jg.Grid.like(raster(TRUE))
RAW = coded(-9999, _FillValue=-9999, **PACKING)
RANGED = coded(901, valid_range=np.int16([100, 900]), **PACKING)
SPELLINGS = {
    "fill": coded(-9999, TRUE, _FillValue=-9999.0),
    "float32": coded(1e20, TRUE.astype(np.float32), missing_value=1e20),
    "text": coded(-1, TRUE, missing_value="-1", nodata="none"),
    "packed": RAW,
    "masked only": RAW.where(RAW != -9999),
    "opened": opened(RAW),
    "attributes put back": opened(RAW).assign_attrs(RAW.attrs),
    "by hand": (RAW * 0.01 + 5).assign_attrs(RAW.attrs),
    "by hand and filled": coded(-9999, TRUE, **RAW.attrs),
    "range": RANGED,
    "range as text": RANGED.assign_attrs(valid_range="100, 900"),
    "range, opened": opened(RANGED),
    "range in real units": coded(30000, valid_range=[5.5, 15.0], **PACKING),
    "outdated range": raster(GAPPY, valid_range=np.int16([100, 900])),
    "least": coded(-1, TRUE, valid_min=0),
    "unsigned": coded(
        -1,
        STORED + np.int16(-32768),
        _Unsigned="true",
        _FillValue=-1,
        scale_factor=0.01,
        add_offset=5 - 327.68,
    ),
}


@pytest.mark.parametrize("given", SPELLINGS.values(), ids=SPELLINGS)
def test_values_are_decoded_once(given):
    before = given.copy()
    model = jg.LinearGaussian(jg.iid(16), None, 1.0)
    flat = given.stack(cell=("y", "x"))
    assert_allclose(model.log_prob(flat), stats.norm.logpdf(TRUE[~GAP], 0, 2**0.5).sum(), 1e-6)
    assert_allclose(data_of(jg.matern(GRID, 3.0, 1.0), [given.T], 2), [GAPPY.ravel()], 1e-6)
    assert_allclose(jg.scores(given, 0.0, 1.0).mae, TRUE[~GAP].mean(), 1e-6)
    xr.testing.assert_identical(given, before)


def test_attributes_that_arithmetic_may_have_outdated_give_a_warning():
    anomaly = TRUE - TRUE.mean() + 0.003
    for attributes in (PACKING, {"valid_min": 0.0}):
        with pytest.warns(UserWarning, match="delete"):
            assert_allclose(jg.scores(raster(anomaly, **attributes), 0, 1).mae, abs(anomaly).mean())


def test_every_argument_is_decoded_and_refuses_a_gap():
    field = jg.matern(GRID, 3.0, 1.0)
    readings = [
        lambda x: jg.LinearGaussian(field, None, x).noise_sd,
        lambda x: jg.LinearGaussian(field, None, 1.0, offset=x).offset,
        lambda x: jg.LinearGaussian(field, None, 1.0, x).covariates,
        lambda x: jg.LinearGaussian(field, None, 1.0, xr.Dataset({"a": x})).covariates,
        lambda x: jg.LatentGaussian(field, None, jg.gamma(x)).likelihood.shape,
        lambda x: jg.matern(GRID, 3.0, 1.0, mean=x).mean,
        lambda x: jg.matern(jg.Grid((4, 4)), 3.0, 1.0, mean=x).mean,
        lambda x: jg.as_operator(x) @ np.eye(4),
    ]
    for read in readings:
        assert_allclose(np.ravel(read(raster(STORED, **RAW.attrs))), TRUE.ravel())
        with pytest.raises(ValueError, match=r"_FillValue=-9999\) mark 3 "):
            read(RAW)
    ax = plot.field(GRID, RAW.T)
    assert_allclose(ax.images[0].get_array().filled(np.nan), GAPPY)
    plt.close(ax.figure)


def test_a_mask_keeps_its_zeros():
    y = data_of(jg.matern(GRID, 3.0, 1.0), raster(GAP.astype(np.uint8), _FillValue=0))
    assert_allclose(y, GAP.ravel())


def test_a_likelihood_s_rasters_are_aligned_and_padded():
    field, counts = jg.matern(jg.Grid.like(RAW, padding=1), 3.0, 1.0), coded(999, _FillValue=999)
    expected = np.pad(np.where(GAP, 0, STORED), 1, "edge").ravel()
    for given in (counts.T[::-1], counts.stack(cell=("x", "y")), np.where(GAP, 0, STORED)):
        inflated = jg.zero_inflated(jg.negative_binomial(2.0, given), 0.1)
        assert_allclose(jg.LatentGaussian(field, None, inflated).likelihood.base.exposure, expected)
        assert_allclose(
            jg.LatentGaussian(field, None, jg.binomial(given)).likelihood.trials, expected
        )


def test_scores_match_rasters_by_their_coordinates():
    mean = raster(TRUE + 1).T[::-1]
    assert_allclose(jg.scores(RAW.expand_dims("band"), mean, 1.0).rmse, 1)
    with pytest.raises(ValueError, match="'x' of mean"):
        jg.scores(RAW, mean.assign_coords(x=mean.x + 1), 1.0)


def cube(*months, year=2020):
    times = [pd.Timestamp(year, month, 1) for month in months]
    return xr.DataArray(1 + random.random((3, 4, 4)), {"time": times, **AXES})


def test_times_must_be_spaced_as_the_field_s_are():
    space = jg.matern(GRID, 3.0, 1.0)
    even, uneven = (
        jg.separable(jg.ar1(3, 0.8), space),
        jg.diffusion([0, 1, 11], GRID, 3.0, 20.0, 1.0),
    )
    for field, good, bad in (
        (even, cube(1, 2, 3), cube(1, 2, 12)),
        (uneven, cube(1, 2, 12), cube(1, 2, 3)),
    ):
        assert_allclose(data_of(field, good), good.values.ravel())
        for given in (bad, bad.assign_coords(time=bad.indexes["time"].date)):
            with pytest.warns(UserWarning, match="'time' of y .*not spaced"):
                data_of(field, given)
    data_of(jg.separable(jg.iid(3), space), cube(1, 2, 12))
    found = GRID.label(np.zeros(48), {"time": good.time})
    assert (found - good).shape == (3, 4, 4) and "time" in found.coords


def test_a_model_s_rasters_must_have_the_same_times(tmp_path):
    field = jg.separable(jg.ar1(3, 0.8), jg.matern(GRID, 3.0, 1.0))
    y, other = cube(1, 2, 3), cube(1, 2, 3, year=1999)
    models = [
        jg.LinearGaussian(field, None, 0.3, offset=other),
        jg.LinearGaussian(field, None, other),
        jg.LinearGaussian(field, None, 0.3, xr.Dataset({"rain": other})),
        jg.LatentGaussian(field, None, jg.poisson(other)),
    ]
    jg.save(tmp_path / "models", models)
    for model in (*models, *jg.load(tmp_path / "models")):
        data_of(model, other.assign_coords(time=other.indexes["time"].date))
        with pytest.raises(ValueError, match=r"2020-01-01.*not the times.*1999-01-01"):
            model.log_prob(y)
    data_of(dataclasses.replace(models[0], offset=y), y)
    with pytest.raises(ValueError, match="not the times"):
        jg.LinearGaussian(field, None, y, offset=other)
    with pytest.raises(ValueError, match="not the times"):
        jg.LinearGaussian(field, None, 0.3).predict(y, None, offset=other)


def test_bands_and_variables_are_matched_by_name():
    layers = xr.Dataset({"rain": raster(TRUE), "heat": raster(random.normal(size=(4, 4)))})
    y, field = 5 * layers.rain - layers.heat, jg.matern(jg.Grid.like(RAW, padding=1), 3.0, 0.1)
    swapped = layers[["heat", "rain"]].transpose("x", "y")
    for made in (layers, layers.to_dataarray()):
        model = jg.LinearGaussian(field, None, 0.1, made)
        for new in (swapped.assign(unused=RAW), swapped.to_dataarray("band")):
            found = model.predict(y, None, covariates=new).mean
            assert_allclose(found.reshape(6, 6)[1:-1, 1:-1], y, atol=1e-8)
    rows = xr.Dataset.from_dataframe(layers.to_dataframe().reset_index(drop=True))
    model = jg.LinearGaussian(jg.iid(16), None, 0.1, rows)
    found = model.predict(y.values.ravel(), None, covariates=rows[["heat", "rain"]].to_dataarray())
    assert_allclose(found.mean, y.values.ravel(), atol=1e-8)


def test_a_variable_is_constant_along_the_dimensions_that_it_lacks():
    field, rain = jg.separable(jg.ar1(3, 0.8), jg.matern(GRID, 3.0, 1.0)), cube(1, 2, 3)
    layers = xr.Dataset({"one": 1.0, "height": raster(TRUE).T, "rain": rain.T, "crs": 0})
    expected = np.c_[np.ones(48), np.tile(TRUE.ravel(), 3), rain.values.ravel()]
    assert_allclose(jg.LinearGaussian(field, None, 1.0, layers).covariates, expected)


def test_a_map_keeps_its_projection_and_bands_are_questioned(tmp_path):
    given = RAW.assign_coords(
        spatial_ref=((), 0, {"crs_wkt": "a", "radius": np.float64(6)}), time=3
    )
    jg.save(tmp_path / "grid", jg.Grid.like(given))
    found = jg.load(tmp_path / "grid").label(np.zeros(16))
    assert found.spatial_ref.attrs == given.spatial_ref.attrs and "time" not in found.coords
    with pytest.warns(UserWarning, match=r"isel\(band=0\)"):
        jg.Grid.like(RAW.expand_dims(band=[1, 2, 3]))


def test_a_response_called_y_is_no_coordinate():
    table = pd.DataFrame({"lon": [1.0], "lat": [2.0], "y": [0.3]})
    shapes = geopandas.points_from_xy(table.lon, table.lat)
    located = geopandas.GeoDataFrame(table[["lon", "y"]], geometry=shapes)
    for points in (table, shapes, located, located.geometry, list(shapes)):
        assert_allclose(GRID.projector(points) @ GRID.points, [[2, 1]])
    with pytest.warns(UserWarning, match="no pair"):
        GRID.projector(table.rename(columns={"lat": "lt"}))
    with pytest.raises(ValueError, match="any of"):
        GRID.projector(table.assign(easting=0, northing=0))


def test_meshes_take_points_by_name(tmp_path):
    table = pd.DataFrame({"lat": [10.0, 20, 12], "lon": [11.0, 13, 20]})
    jg.save(tmp_path / "mesh", jg.Mesh.around(table, 3.0))
    mesh, globe = jg.load(tmp_path / "mesh"), jg.Mesh.sphere(2)
    for points in (table[["lon", "lat"]], geopandas.points_from_xy(table.lon, table.lat)):
        assert_allclose(mesh.projector(points) @ mesh.vertices, table)
    named, plain = (globe.projector(x) @ globe.vertices for x in (table, table.values[:, ::-1]))
    assert_allclose(named, plain)
    corners = pd.DataFrame(globe.vertices[:3], columns=list("xyz"))
    assert_allclose(globe.projector(corners) @ globe.vertices, corners, atol=1e-12)


def test_geopandas_shapes_may_be_an_array_or_have_stray_lines():
    shapes = geopandas.GeoSeries([shapely.box(0, 0, 2, 1), shapely.LineString([(3, 0), (3, 1)])])
    assert_allclose(GRID.weights(shapes).sum(), 2)
    assert_allclose(GRID.averages(shapes[:1].values) @ GRID.points, [[0.5, 1]])
    with pytest.raises(ValueError, match=r"row 0 .*not a single point"):
        GRID.projector(shapes)
