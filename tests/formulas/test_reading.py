"""A formula's tables, its defaults, and its messages."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray

import jaxgmrf as jg

GRAPH = jg.Graph.from_edges([("a", "b"), ("b", "c")])
RANDOM = np.random.default_rng(0)
X, Y = RANDOM.uniform(0, 10, (2, 150))
DATA = pd.DataFrame(
    {
        "x": X,
        "y": Y,
        "depth": RANDOM.normal(size=150),
        "zone": np.tile(["a", "b", "c"], 50),
        "year": np.repeat([1, 2, 3, 5, 6], 30),
        "v": np.sin(X) * np.cos(Y / 2) + RANDOM.normal(0, 0.3, 150),
    }
)
DATA["v"] += np.sin(2 * DATA["depth"])
outside = np.ones(150)


def changed(column, row, value):
    return DATA.assign(**{column: DATA[column].mask(DATA.index == row, value)})


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("v ~ dept", {}, "In dept: 'dept' is not a column.*Did you mean 'depth'"),
        ("v ~ smoth(depth)", {}, "Did you mean 'smooth'"),
        ("v ~ scale", {}, "'scale' is not a column"),
        ("w ~ x", {}, "In the response: 'w' is not"),
        ("v ~ icar(zone, graph)", {}, r"In icar\(zone, graph\): 'graph' is not"),
        ("v ~ icar(zone)", {}, r"write it as icar\(column, graph\)"),
        ("v ~ smooth(x, y)", {}, r"In smooth\(x, y\): 'y' is not"),
        ("v ~ smooth(x, knots=5)", {}, "smooth has no option 'knots'"),
        ("v ~ x + (1 | zone)", {}, r"iid\(g\)"),
        ("x + y", {}, "response ~ terms"),
        (
            "v ~ smooth(x)",
            {"data": changed("x", 9, np.nan)},
            r"smooth\(x\).*'x' is missing in row 9",
        ),
        ("v ~ zone", {"data": changed("zone", 4, None)}, "'zone' is missing in row 4"),
        ("v ~ np.log(x)", {"data": changed("x", 3, 0.0)}, r"np.log\(x\).* -inf in row 3"),
        ("v ~ offset(np.log(x))", {"data": changed("x", 3, 0.0)}, "-inf in row 3"),
        ("np.log(v) ~ x", {}, "is NaN in row"),
        (
            "v ~ icar(zone, GRAPH)",
            {"data": changed("zone", 5, "q")},
            "lacks the region 'q' of row 5",
        ),
        ("v ~ iid(zone) + iid(zone, name='z')", {}, r"repeats iid\(zone\)"),
        ("v ~ matern(x, y) + matern(x,y)", {}, "give each a name"),
        ("v ~ x + smooth(x)", {}, r"smooth\(x\) repeats x"),
        ("v ~ C(year) + iid(year)", {}, r"iid\(year\) repeats C\(year\)"),
        ("v ~ zone:smooth(x)", {}, r"write iid\(zone\):"),
        ("v ~ I(2 * iid(zone))", {}, "cannot stand within"),
        ("v ~ I(x - x.mean())", {}, "would change with the rows"),
        ("v ~ outside", {}, "not a column of the table. Make it one"),
        ("v ~ smooth(zone)", {}, "zone must hold numbers"),
        ("v ~ x", {"family": "gaussian"}, "family"),
        ("v ~ x", {"link": "probit"}, "normal family's link"),
        ("v ~ x", {"trials": 3}, "takes no trials"),
        ("v ~ iid(zone)", {"priors": {"iid(zone).sd": 1}}, r"Did you mean 'iid\(zone\).sigma'"),
        ("v ~ x", {"priors": {"sd": dist.Normal()}}, "outside the parameter's own range"),
        ("v ~ x", {"priors": {"sd": "sd"}}, "ties sd to sd"),
    ],
)
def test_bad_input_is_named(text, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jg.formula(text, **{"data": DATA, **options})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (DATA.drop(columns="x"), "lacks the column 'x', which x needs"),
        (changed("zone", 2, "q"), "In zone: row 2 has the level 'q'"),
        (changed("x", 1, np.nan), "'x' is missing in row 1"),
        (DATA.astype({"year": str}), r"In iid\(year\): year has labels such as '1'"),
        (DATA.astype({"x": str}), "x"),
    ],
)
def test_a_bad_table_for_predictions_is_named(table, message):
    fit = jg.formula("v ~ x + zone + iid(year)", DATA, priors={"iid(year).sigma": 1}).fit()
    with pytest.raises((ValueError, TypeError), match=message):
        fit.predict(table)


def test_a_gap_stays_a_gap_through_a_comparison():
    assert np.isnan(jg.formula("I(v > 0) ~ x", changed("v", 3, np.nan), "binomial").y[3])


@pytest.mark.slow
def test_the_units_change_no_default_result():
    def answers(response, coordinates):
        data = DATA.assign(v=response * DATA["v"], x=coordinates * X, y=coordinates * Y)
        model = jg.formula("v ~ smooth(depth) + matern(x, y, name='f')", data)
        for result in (model.fit(), model.infer()):
            assert not result.advice
            found = result.predict(data[:20])
            yield np.append([found.mean, found.sd], result.params["f.sigma"]) / response
            yield result.params["f.range"] / coordinates

    for plain, scaled in zip(answers(1, 1), answers(1000, 1000), strict=True):
        np.testing.assert_allclose(scaled, plain, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(("reach", "noise"), [(0.5, 0.3), (15.0, 0.05)])
def test_a_default_domain_is_remade_until_the_fit_has_no_advice_on_it(reach, noise):
    points = np.random.default_rng(1).uniform(0, 10, (500, 2))
    grid = jg.Grid.around(points, reach / 15, padding=20)
    truth = grid.projector(points) @ jg.matern(grid, reach, 1.0).sample(jax.random.key(0))
    v = truth + np.random.default_rng(2).normal(0, noise, len(points))
    model = jg.formula(
        "v ~ 0 + matern(x, y, name='f')", {"x": points[:, 0], "y": points[:, 1], "v": v}
    )
    fit = model.fit()
    assert not fit.advice and fit.formula.domains["f"].size > model.domains["f"].size
    assert abs(fit.params["f.range"] - reach) < 3 * fit.stderr["f.range"]


def test_two_fields_on_the_same_coordinates_take_different_scales():
    data = dict(zip("xyv", np.random.default_rng(0).random((3, 20_000)), strict=True))
    model = jg.formula("v ~ matern(x, y, name='broad') + matern(x, y, name='fine')", data)
    assert model.init["broad.range"] > 4 * model.init["fine.range"]
    assert model.domains["fine"].size > 10 * model.domains["broad"].size


def test_a_printed_model_shows_each_choice():
    text = "v ~ smooth(depth) + ar1(year):matern(x, y, name='e')"
    printed = repr(jg.formula(text, changed("v", 0, np.nan), priors={"e.rho": 0.5}))
    wanted = "1 are to predict", "identity link", "Intercept, smooth(depth).slope", "10 P-splines"
    for part in (*wanted, "5 times", "a mesh of", "beyond the data", "pc_range(", "fixed at 0.5"):
        assert part in printed


def test_a_dataset_is_read_by_cell_and_gets_a_grid_on_its_pixels():
    lat, lon = np.linspace(50, 45, 48).round(4), np.linspace(3, 8, 50).round(4)
    image = (
        np.sin(lat[:, None]) + np.cos(2 * lon) + np.random.default_rng(0).normal(0, 0.1, (48, 50))
    )
    image[10:15, 20:30] = np.nan
    data = xarray.Dataset({"v": (("lat", "lon"), image)}, {"lon": lon, "lat": lat})
    priors = {"f.range": 2.0, "f.sigma": 1.0, "sd": 0.1}
    model = jg.formula("v ~ matern(lon, lat, name='f')", data, priors=priors)
    np.testing.assert_array_equal(model.y, image.ravel())
    assert model.domains["f"].crop(model.domains["f"].points[:, 0]).shape == (50, 48)
    own = jg.Grid.like(data["v"], padding=16)  # noqa: F841
    other = jg.formula("v ~ matern(lon, lat, domain=own, name='f')", data, priors=priors).fit()
    found = model.fit().predict(data).mean
    np.testing.assert_allclose(found, other.fitted().mean, atol=0.02)
    assert np.nanstd(found.reshape(48, 50) - image) < 0.1
    shown = other.effect("f")
    np.testing.assert_allclose(shown["mean"], other.predict(shown, terms="f").mean, atol=1e-9)


def test_a_geodataframe_gives_its_geometry():
    import geopandas  # the environment of the lowest versions collects this file without it

    places = geopandas.GeoDataFrame(DATA[["v"]], geometry=geopandas.points_from_xy(X, Y))
    priors = {"f.range": 3.0, "f.sigma": 1.0, "sd": 0.3}
    found = jg.formula("v ~ geometry.x + matern(geometry, name='f')", places, priors=priors).fit()
    plain = jg.formula("v ~ x + matern(x, y, name='f')", DATA, priors=priors).fit()
    np.testing.assert_allclose(found.predict(places[:5]).mean, plain.fitted().mean[:5])
    with pytest.warns(UserWarning, match="in degrees"):
        jg.formula("v ~ matern(geometry)", places.set_crs(4326))


def test_awkward_names_and_an_index_are_columns():
    data = DATA.rename(columns={"depth": "depth (m)", "x": "scale"}).set_index("zone")
    priors = {"f.sigma": 1.0, "iid(zone).sigma": 1.0}
    found = jg.formula("v ~ scale + smooth(`depth (m)`, name='f') + iid(zone)", data, priors=priors)
    plain = jg.formula("v ~ x + smooth(depth, name='f') + iid(zone)", DATA, priors=priors)
    np.testing.assert_allclose(found.fit().predict(data).mean, plain.fit().fitted().mean)


def test_a_variable_or_a_column_does_not_hide_a_function():
    model = jg.formula("v ~ C(year) + scale(x)", DATA.assign(scale=1.0), context={"C": outside})
    assert model.build(model.init).covariates.shape == (150, 6)


def test_a_datasets_rows_follow_its_response_whatever_the_other_variables_do():
    z = np.random.default_rng(0).normal(size=(4, 3))
    data = xarray.Dataset(
        {"z": (("b", "a"), z), "v": (("a", "b"), 2 * z.T + 1e-3 * np.sin(z.T * 9))}
    )
    fit = jg.formula("v ~ z", data).fit()
    np.testing.assert_allclose(fit.predict(data).mean.reshape(3, 4), data["v"], atol=0.01)
    assert fit.total(data, "z")["mean"].item() == pytest.approx(2 * np.sum(z**2), rel=0.01)
