"""Columns whose coefficients the data cannot decide, and tables whose columns have names."""

import dataclasses
import itertools
import pickle

import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.problem.binding import bind
from tests import reference as ref

random = np.random.default_rng(0)
N = 60
ONE, YEAR, DEPTH = np.ones(N), random.integers(2000, 2021, N), random.uniform(5, 50, N)
NORTHING, Y = 5.2e6 + random.uniform(0, 900, N), random.normal(size=N)
FIELD, DUMMY = jg.iid(N), 1.0 * (np.arange(N) < 9)
COUNTS = 1 + random.poisson(3, N)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
@pytest.mark.parametrize(
    "columns", [(ONE, YEAR, YEAR - 2010), (ONE, NORTHING, NORTHING - NORTHING.mean())]
)
def test_collinear_columns_are_named_in_any_order_and_units(columns, unit, dtype):
    for order in itertools.permutations(columns):
        X = (np.column_stack([DEPTH, *order, Y]) * [1, unit, 1, 1 / unit, 1]).astype(dtype)
        with pytest.raises(ValueError, match=r"Column 3 .*collinear"):
            jg.LinearGaussian(FIELD, None, 1.0, X)


def test_columns_with_a_large_offset_are_still_accepted():
    X, centred = (np.c_[ONE, YEAR - a, NORTHING - b] for a, b in ((0, 0), (2010, 5.2e6)))
    found = jg.LinearGaussian(FIELD, None, 1.0, X).log_prob(Y)
    assert_allclose(found, ref.gaussian_log_density(Y, 2 * np.eye(N), centred), 1e-9)


def test_traced_columns_that_are_collinear_give_nan():
    density = jax.jit(lambda X: jg.LinearGaussian(FIELD, None, 1.0, X).log_prob(Y))
    assert np.isnan(density(np.c_[ONE, YEAR, YEAR - 2010]))
    assert np.isfinite(density(np.c_[ONE, YEAR, DEPTH]))


def gamma(_, y, eta):
    return -eta - y * jnp.exp(-eta)


def poisson(_, y, eta):
    return y * eta - jnp.exp(eta)


@pytest.mark.parametrize(
    ("likelihood", "y", "X", "cause"),
    [
        (jg.poisson(), COUNTS * (1 - DUMMY), np.c_[ONE, DEPTH, DUMMY], "Column 2 .*separat"),
        (jg.poisson(1e9), COUNTS * (1 - DUMMY), np.c_[1e-7 * DUMMY, ONE], "Column 0 .*separat"),
        (jg.poisson(), COUNTS * DUMMY, np.c_[ONE, NORTHING, DUMMY], "columns 0, 2 .*separat"),
        (jg.negative_binomial(2.0, 1e9), COUNTS * (1 - DUMMY), np.c_[ONE, DUMMY], "1 .*separat"),
        (jg.likelihood(poisson), COUNTS * (1 - DUMMY), np.c_[ONE, DUMMY], "1 .*separat"),
        (jg.binomial(20), np.where(DUMMY, 20, COUNTS), np.c_[ONE, DUMMY], "1 .*separat"),
        (jg.binomial(), 1 * (YEAR > 2008), np.c_[ONE, YEAR], "columns 0, 1 .*separat"),
        (jg.poisson(), np.where(DUMMY, [0, np.nan] * 30, COUNTS), np.c_[ONE, DUMMY], "separat"),
        (jg.poisson(1 - DUMMY), COUNTS * (1 - DUMMY), np.c_[ONE, DUMMY], "Column 1 .*no data"),
        (jg.binomial(20 - 20 * DUMMY), COUNTS * (1 - DUMMY), np.c_[DUMMY, ONE], "0 .*no data"),
        (jg.poisson(DUMMY), COUNTS * DUMMY, np.c_[ONE, DUMMY], "Column 1 .*collinear"),
        (jg.poisson(), np.where(DUMMY, np.nan, COUNTS), np.c_[ONE, DUMMY], "Column 1 .*no data"),
    ],
)
def test_counts_that_cannot_decide_a_coefficient_are_refused(likelihood, y, X, cause):
    graph = jg.Graph.from_edges(np.c_[np.arange(N - 1), np.arange(1, N)])

    def build(precision):
        return jg.LatentGaussian(jg.car(graph, 0.9, precision), None, likelihood, X)

    with pytest.raises(ValueError, match=cause):
        jg.fit(build, y, 2.0, progress=False)


def test_a_flat_direction_can_separate_too():
    with pytest.raises(jg.ConvergenceError, match=r"flat direction.*separat"):
        jg.LatentGaussian(jg.random_walk(N), None, jg.binomial()).log_prob(ONE)


def test_one_row_against_the_rest_ends_a_separation():
    x = np.linspace(-1, 1, 5000)
    X, y = np.c_[x**0, x, np.cos(9 * x)], 1.0 * (x > 0.3)
    model = jg.LatentGaussian(jg.iid(5000), None, jg.binomial(), X)
    with pytest.raises(ValueError, match="separat"):
        bind(model, jnp.asarray(y))
    y[[100, 2000, 4000]] = 1, 1, 0
    assert_allclose(bind(model, jnp.asarray(y)).y, y)
    for likelihood, y in ((jg.poisson(), COUNTS * (1 - DUMMY)), (jg.likelihood(gamma), 1e-9 * ONE)):
        y[0] = 1
        model = jg.LatentGaussian(FIELD, None, likelihood, np.c_[ONE, DUMMY])
        assert_allclose(bind(model, jnp.asarray(y)).y, y)


def test_one_extreme_value_is_no_separation():
    y, x = 1.0 * (DEPTH > 25), np.r_[1e9, Y[1:]]
    model = jg.LatentGaussian(FIELD, None, jg.binomial(), np.c_[ONE, x])
    assert_allclose(bind(model, jnp.asarray(y)).y, y)


FRAME = pd.DataFrame({"one": ONE, "depth": DEPTH})


@pytest.mark.parametrize("counts", [False, True])
def test_a_table_is_matched_by_name(counts):
    if counts:
        model, y = jg.LatentGaussian(FIELD, None, jg.poisson(), FRAME), COUNTS
    else:
        model, y = jg.LinearGaussian(FIELD, None, 1.0, FRAME), Y
    model = dataclasses.replace(pickle.loads(pickle.dumps(model)), field=jg.iid(N, 1.0))
    expected = model.predict(y, None, covariates=FRAME.to_numpy()).mean
    for table in (FRAME[["depth", "one"]], FRAME.assign(site="A")[["site", "depth", "one"]]):
        assert_allclose(model.predict(y, None, covariates=table).mean, expected)
    with pytest.warns(UserWarning, match="by position"):
        assert_allclose(model.predict(y, None, covariates=FRAME.add_prefix("x")).mean, expected)
    for table in (FRAME[["depth"]], pd.DataFrame({"depth": DEPTH, "ones": ONE})):
        with pytest.raises(ValueError, match=r"the model has \['one', 'depth'\]"):
            model.predict(y, None, covariates=table)


def test_messages_use_a_table_s_names():
    with pytest.raises(ValueError, match=r"Column 2 \('feet'\)"):
        jg.LinearGaussian(FIELD, None, 1.0, FRAME.assign(feet=DEPTH / 0.3048))


SOIL = random.choice(["loam", "clay", "sand"], N)


def test_categories_are_expanded_and_keep_their_levels():
    table = FRAME.assign(soil=SOIL, zone=pd.Categorical(YEAR % 2 + 7, categories=[9, 8, 7]))
    X = np.c_[ONE, DEPTH, SOIL == "loam", SOIL == "sand", YEAR % 2 == 0]
    model, plain = (jg.LinearGaussian(FIELD, None, 1.0, given) for given in (table, X))
    assert model._header.names == ("one", "depth", "soil[loam]", "soil[sand]", "zone[7]")
    rows = np.flatnonzero(SOIL == "sand")
    A, new = jg.identity(N)[rows], table.iloc[rows, ::-1].astype({"zone": int})
    expected = plain.predict(Y, A, covariates=X[rows])
    for given in (new, X[rows]):
        found = pickle.loads(pickle.dumps(model)).predict(Y, A, covariates=given)
        assert_allclose([found.mean, found.sd], [expected.mean, expected.sd])
    with pytest.raises(ValueError, match=r"'soil'.*level 'peat' in row 0.*'clay', 'loam', 'sand'"):
        model.predict(Y, A, covariates=new.assign(soil="peat"))
    with pytest.raises(ValueError, match=r"lacks the columns \['zone'\]"):
        model.predict(Y, A, covariates=new.drop(columns="zone"))
    with pytest.raises(TypeError, match="plain numbers"):
        plain.predict(Y, A, covariates=new)


def test_without_a_constant_the_first_category_keeps_every_level():
    soil = pd.Categorical(random.integers(1, 4, N))
    for given in (pd.DataFrame({"soil": soil}), pd.Series(soil, name="soil"), soil, SOIL):
        assert_allclose(jg.LinearGaussian(FIELD, None, 1.0, given).covariates.sum(axis=1), 1)
    table = pd.DataFrame({"a": SOIL, "b": pd.cut(DEPTH, [0, 20, 50]), "wet": pd.Categorical(DUMMY)})
    model = jg.LinearGaussian(FIELD, None, 1.0, table)
    assert model._header.names == ("a[clay]", "a[loam]", "a[sand]", "b[(20, 50]]", "wet")
    assert_allclose(model.covariates[:, 3:], np.c_[DEPTH > 20, DUMMY])


@pytest.mark.parametrize(
    ("column", "error", "message"),
    [
        ([None, *SOIL[1:]], ValueError, "'x'.*missing in row 0"),
        ([*DEPTH[:-1], np.nan], ValueError, "'x'.*row 59"),
        (["n/a", *map(str, DEPTH[1:])], TypeError, "'x'.*'n/a'.*to_numeric"),
        ([f"{x:.2f}".replace(".", ",") for x in DEPTH], TypeError, "'x'.*mostly numbers"),
        ([f"1,{200 + k}.5" for k in range(N)], TypeError, "'x'.*mostly numbers"),
        ([f"2020-01-{1 + k % 9:02}" for k in range(N)], TypeError, "'x'.*or dates"),
        (pd.date_range("2020", periods=N), TypeError, "'x'.*dates"),
    ],
)
def test_a_bad_column_is_named(column, error, message):
    with pytest.raises(error, match=message):
        jg.LinearGaussian(FIELD, None, 1.0, FRAME.assign(x=column))


@pytest.mark.parametrize("output", ["pandas", "numpy", "sparse"])
def test_a_formula_s_matrix_keeps_its_names(output):
    table = FRAME.assign(soil=SOIL)
    X = formulaic.model_matrix("np.log(depth) + soil", table, output=output)
    model = jg.LinearGaussian(FIELD, None, 1.0, X)
    assert model._header.names == ("Intercept", "np.log(depth)", "soil[T.loam]", "soil[T.sand]")
    whole = model.predict(Y, None, covariates=X).mean
    new = X.model_spec.get_model_matrix(table[:2])
    assert_allclose(model.predict(Y, jg.identity(N)[:2], covariates=new).mean, whole[:2])


@pytest.mark.slow
def test_results_are_tables_with_escaped_names():
    table = pd.DataFrame({"<b>depth</b>": DEPTH, "soil": SOIL}, index=np.arange(N) + 100)

    def build(p):
        prior = dist.Normal(0, 10)
        return jg.LinearGaussian(jg.iid(N, 0.1), None, p["a&b"], table, coefficient_prior=prior)

    fit = jg.fit(build, Y, {"a&b": 1.0}, progress=False)
    posterior = jg.infer(build, Y, {"a&b": dist.LogNormal()}, progress=False)
    names = ["a&b", "<b>depth</b>", "soil[clay]", "soil[loam]", "soil[sand]"]
    for result in (fit, posterior):
        frame, page = result.to_dataframe(), result._repr_html_()
        assert list(frame.index) == names and all(name in str(result) for name in names)
        assert_allclose(frame.iloc[:, 0], [result.params["a&b"], *result.coefficients])
        assert "&lt;b&gt;depth" in page and "a&amp;b" in page and "<b>" not in page
    ranking = jg.compare({"<i>": fit})
    assert (
        ranking.to_dataframe().loc["<i>", "parameters"] == 1 and "<i>" not in ranking._repr_html_()
    )
    found, key = fit.predict(None, covariates=table), jax.random.key(0)
    frame = found.to_dataframe(table.index)
    assert frame.loc[101, "97.5%"] == pytest.approx(float(found.mean[1] + 1.96 * found.sd[1]), 1e-4)
    assert posterior.loo(key).to_dataframe(table.index)["pit"].between(0, 1).all()
    assert list(posterior.to_arviz(key, 40).posterior["covariate"].values) == names[1:]


def test_a_table_loses_no_digits_and_a_third_level_is_no_slope():
    seconds, ages = 1_700_000_000 + 30 * np.arange(N), np.resize(["0-4", "5-9"], N)
    table = pd.DataFrame({"a": np.float32(DEPTH), "t": seconds, "age": ages})
    assert np.array_equal(jg.LinearGaussian(FIELD, None, 1.0, table).covariates[:, 1], seconds)
    model = jg.LinearGaussian(FIELD, None, 1.0, FRAME.assign(wet=pd.Categorical(DUMMY)))
    with pytest.raises(ValueError, match=r"'wet'.*levels"):
        model.predict(Y, None, covariates=FRAME.assign(wet=pd.Categorical(7 * DUMMY)))


@pytest.mark.parametrize("made", [[0, 1], [1, 0]])
def test_columns_that_are_named_by_numbers_are_matched_by_name(made):
    table = pd.DataFrame(np.c_[ONE, DEPTH])
    model = jg.LinearGaussian(FIELD, None, 1.0, table[made])
    for new in (table, table[[1, 0]], table.assign(other=Y)):
        assert_allclose(model.predict(3 + 2 * DEPTH, None, covariates=new).mean, 3 + 2 * DEPTH)
    model, renamed = jg.LinearGaussian(FIELD, None, 1.0, table), table.add_prefix("x")
    assert_allclose(model.predict(DEPTH, None, covariates=renamed).mean, DEPTH)


def test_an_edited_formula_s_matrix_has_its_new_names():
    table = FRAME.assign(year=YEAR)
    X = formulaic.model_matrix("depth", table)
    del X["Intercept"]
    X["year"] = table["year"]
    model = jg.LinearGaussian(FIELD, None, 1.0, X)
    assert model._header.names == ("depth", "year")
    assert_allclose(model.predict(DEPTH, None, covariates=table).mean, DEPTH)
