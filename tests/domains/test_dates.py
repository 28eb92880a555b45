"""Every kind of date is read alike."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.domains.dates import in_days
from tests.reference import dense

STEPS = [0, 1, 4, 10]
DAYS = pd.Timestamp("2021-03-01") + pd.to_timedelta(STEPS, "D")
FIRST = (datetime.date(2021, 3, 1) - datetime.date(1970, 1, 1)).days
KINDS = {
    "index": DAYS,
    "series": pd.Series(DAYS),
    "dates": list(DAYS.date),
    "datetimes": list(DAYS.to_pydatetime()),
    "periods": DAYS.to_period("D"),
    "categorical": pd.Categorical(DAYS),
    **{unit: DAYS.values.astype(f"M8[{unit}]") for unit in ("D", "h", "s", "ns")},
}


@pytest.mark.parametrize("dates", KINDS.values(), ids=KINDS)
def test_dates_of_any_kind_are_the_same_labels_and_coordinates(dates):
    calendar = pd.date_range(DAYS[0], DAYS[-1])
    for levels in (calendar, calendar.date, calendar.strftime("%Y-%m-%d")):
        assert_allclose(dense(jg.indicators(dates, levels)), np.eye(11)[STEPS])
    for spacing in (1.0, pd.Timedelta(hours=24)):
        grid = jg.Grid.around(dates, spacing)
        assert grid == jg.Grid(11, origin=FIRST) == jg.Grid(11, origin=DAYS[0])
    assert_allclose(dense(grid.projector(DAYS.date)), np.eye(11)[STEPS])
    table = pd.DataFrame({"day": dates, "depth": [0.0, 1, 2, 3]})
    assert jg.Grid.around(table, 1.0) == jg.Grid((11, 4), origin=(FIRST, 0))


def test_zones_durations_gaps_and_months():
    assert_allclose(in_days(DAYS.tz_localize("Etc/GMT-6")), FIRST + np.array(STEPS) - 0.25)
    assert_allclose(in_days([datetime.timedelta(hours=36), None]), [1.5, np.nan])
    assert_allclose(np.diff(in_days(["2020-01", "2020-02", "2020-03"], text=True)), [31, 29])
    assert_allclose(
        dense(jg.indicators(np.array([48], "m8[h]"), np.arange(3).astype("m8[D]"))), [[0, 0, 1]]
    )
    with pytest.raises(ValueError, match="time zone"):
        jg.indicators(DAYS.tz_localize("UTC"), DAYS)
    with pytest.warns(UserWarning, match="counted in days"):
        assert jg.Grid.around(np.array(["2020-01", "2020-03"], "M8[M]"), 1.0).size == 61


def test_a_category_of_dates_is_matched_across_kinds():
    table = pd.DataFrame({"day": pd.Categorical(DAYS.repeat(2))})
    model, y = jg.LinearGaussian(jg.iid(8), None, 1.0, table), np.repeat([1.0, 2, 3, 4], 2)
    new = pd.DataFrame({"day": DAYS.repeat(2).date[::-1]})
    assert_allclose(model.predict(y, None, covariates=new).mean, y[::-1])


@pytest.mark.parametrize("kind", ["index", "dates", "periods", "ns"])
def test_dates_as_the_times_of_a_diffusion(kind):
    fields = (jg.diffusion(x, jg.Grid(5), 3.0, 20.0, 1.0) for x in (KINDS[kind], STEPS))
    assert_allclose(*(dense(field.precision) for field in fields))


@pytest.mark.parametrize("way", [1, -1])
def test_dates_as_an_axis_of_a_raster(way, tmp_path):
    days, depths = pd.date_range(DAYS[0], periods=6, freq="12h")[::way], [0.0, 1.0, 2.0]
    values = np.random.default_rng(0).normal(size=(6, 3))
    raster = xr.DataArray(values, {"day": days, "depth": depths})
    plain = raster.assign_coords(day=FIRST + np.arange(6)[::way] / 2)
    jg.save(tmp_path / "grid", jg.Grid.like(raster))
    grid = jg.load(tmp_path / "grid")
    assert_allclose(grid.points, jg.Grid.like(plain).points)
    rows = pd.DataFrame({"depth": [2.0, 1.0], "day": days[[1, 4]]})
    assert_allclose(grid.projector(rows) @ values.ravel(), values[[1, 4], [2, 1]])
    xr.testing.assert_equal(grid.label(values.ravel()), raster)
    models = [
        jg.LinearGaussian(jg.matern(x, 2.0, 1.0), None, 1.0) for x in (grid, jg.Grid.like(plain))
    ]
    assert_allclose(models[0].log_prob(raster[::-1].T), models[1].log_prob(plain))


def test_months_are_no_even_axis():
    raster = xr.DataArray(np.zeros(5), {"month": pd.date_range("2021", periods=5, freq="MS")})
    with pytest.raises(ValueError, match="steps run from 28 to 31"):
        jg.Grid.like(raster)
