"""Each term of a formula, at fixed parameters, against dense kriging."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import BSpline

import jaxgmrf as jg

KEY = jax.random.key(0)
GRAPH = jg.Graph.from_edges([("a", "b"), ("b", "c"), ("c", "d"), ("b", "d"), ("d", "e")])
W = GRAPH.adjacency.toarray()
LAPLACIAN = np.diag(W.sum(1)) - W
GRID = jg.Grid((6, 6), 0.2)
YEARS = np.array([2001, 2002, 2004, 2005, 2008])


def table(count, seed, **columns):
    random = np.random.default_rng(seed)
    x, y, z, v = random.random((4, count))
    own = {"year": random.choice(YEARS, count), "zone": random.choice(GRAPH.ids, count)}
    return pd.DataFrame({"x": x, "y": y, "z": z, "v": v + x, **own, **columns})


DATA = table(60, 0)
DATA.loc[7, "v"] = np.nan
#: With a year between the data's, one beyond them, and for `iid` a zone that they lack.
NEW = table(6, 1, year=[2001, 2003, 2003, 2008, 2010, 2010])
BOTH = pd.concat([DATA, NEW], ignore_index=True)
YEAR, ZONE = BOTH["year"].to_numpy(), np.searchsorted(GRAPH.ids, BOTH["zone"].to_numpy(str))
LAGS = abs(np.subtract.outer(YEAR, YEAR))


def of_zones(C):
    return C[np.ix_(ZONE, ZONE)]


def matern():
    A = GRID.projector(BOTH[["x", "y"]].to_numpy()) @ np.eye(GRID.size)
    return A @ np.linalg.solve(jg.matern(GRID, 0.6, 1.0).precision @ np.eye(GRID.size), A.T)


def centred_walk():
    """Brownian motion, less its mean over the data's years."""
    times = np.append(YEAR, YEARS) - 2000.0
    less_mean = np.hstack([np.eye(len(YEAR)), np.full((len(YEAR), len(YEARS)), -1 / len(YEARS))])
    return less_mean @ np.minimum.outer(times, times) @ less_mean.T


ICAR = np.linalg.pinv(LAPLACIAN)
SCALED = ICAR / np.exp(np.log(np.diag(ICAR)).mean())
SPACE = "matern(x, y, domain=GRID, name='f')"
#: Each term with its parameters other than sigma, and its covariance at all the rows.
CASES = {
    "iid(year, name='f')": ({}, lambda: LAGS == 0),
    "ar1(year, name='f')": ({"rho": -0.6}, lambda: (-0.6) ** LAGS),
    "ar1(year, stationary=False, name='f')": (
        {"rho": 0.6},
        lambda: (0.6**LAGS - 0.6 ** (np.add.outer(YEAR, YEAR) - 2 * 1999.5)) / (1 - 0.6**2),
    ),
    "random_walk(year, name='f')": ({}, centred_walk),
    "icar(zone, GRAPH, name='f')": ({}, lambda: of_zones(ICAR)),
    "bym2(zone, GRAPH, name='f')": ({"rho": 0.7}, lambda: of_zones(0.7 * SCALED + 0.3 * np.eye(5))),
    SPACE: ({"range": 0.6}, matern),
    f"z:{SPACE}": ({"range": 0.6}, lambda: np.outer(BOTH["z"], BOTH["z"]) * matern()),
    f"{SPACE}:iid(year)": ({"range": 0.6}, lambda: (LAGS == 0) * matern()),
    f"random_walk(year):{SPACE}": (
        {"range": 0.6},
        lambda: (np.minimum.outer(YEAR, YEAR) - 1999.5) * matern(),
    ),
    "ar1(year):leroux(zone, graph=GRAPH, name='f')": (
        {"ar1.rho": 0.8, "leroux.rho": 0.6},
        lambda: 0.8**LAGS * of_zones(np.linalg.inv(0.6 * LAPLACIAN + 0.4 * np.eye(5))),
    ),
}


def kriged(C, X, sd=0.3):
    """The means and the covariance of η at the new rows, under a flat prior for X."""
    y = DATA["v"].to_numpy()
    seen, new = np.flatnonzero(~np.isnan(y)), np.arange(len(y), len(C))
    inverse = np.linalg.inv(C[np.ix_(seen, seen)] + sd**2 * np.eye(len(seen)))
    spread, gain = np.linalg.inv(X[seen].T @ inverse @ X[seen]), C[np.ix_(new, seen)] @ inverse
    left = X[new] - gain @ X[seen]
    mean = (gain + left @ spread @ X[seen].T @ inverse) @ y[seen]
    return mean, C[np.ix_(new, new)] - gain @ C[np.ix_(seen, new)] + left @ spread @ left.T


def assert_predicts(fit, C, X, rtol=1e-6):
    (mean, covariance), found = kriged(C, X), fit.predict(NEW, probes=512)
    np.testing.assert_allclose(found.mean, mean, atol=1e-5)
    np.testing.assert_allclose(found.sd, np.diag(covariance) ** 0.5, rtol)


@pytest.mark.parametrize(
    ("term", "method"),
    [*((term, "auto") for term in CASES), (f"{SPACE}:iid(year)", "iterative")],
)
def test_a_term_predicts_as_kriging_does(term, method):
    own, covariance = CASES[term]
    priors = {"sd": 0.3, "f.sigma": 0.5, **{f"f.{name}": value for name, value in own.items()}}
    fit = jg.formula(f"v ~ x + {term}", DATA, priors=priors, method=method).fit()
    X = np.column_stack([np.ones(len(BOTH)), BOTH["x"]])
    assert_predicts(fit, 0.25 * covariance(), X, 1e-6 if method == "auto" else 0.15)
    assert fit.params == {} and list(fit.to_dataframe().index) == ["Intercept", "x"]


@pytest.mark.parametrize("method", ["auto", "iterative"])
def test_beside_its_main_effects_a_product_is_knorr_helds_fourth_type(method):
    text = (
        "v ~ random_walk(year, name='t') + icar(zone, GRAPH, name='s') "
        "+ random_walk(year):icar(zone, GRAPH, name='f')"
    )
    priors = {"sd": 0.3, "t.sigma": 0.2, "s.sigma": "t.sigma", "f.sigma": 0.5}
    fit = jg.formula(text, DATA, priors=priors, method=method).fit()
    C = 0.04 * (centred_walk() + of_zones(ICAR)) + 0.25 * centred_walk() * of_zones(ICAR)
    assert_predicts(fit, C, np.ones((len(C), 1)), 1e-6 if method == "auto" else 0.15)


def test_a_walk_with_no_intercept_gets_a_level_of_its_own():
    priors = {"sd": 0.3, "f.sigma": 0.5}
    fit = jg.formula("v ~ 0 + random_walk(year, name='f')", DATA, priors=priors).fit()
    assert list(fit.to_dataframe().index) == ["f.level"]
    assert_predicts(fit, 0.25 * centred_walk(), np.ones((len(BOTH), 1)))


@pytest.mark.lowest
def test_a_smooth_is_a_p_spline_that_goes_on_straight():
    model = jg.formula("v ~ smooth(z, k=8, name='f')", DATA, priors={"sd": 0.3, "f.sigma": 0.5})
    fit, (low, high) = model.fit(), DATA["z"].agg(["min", "max"])
    knots = low + (high - low) / 5 * np.arange(-3, 9)
    bends, seen = np.diff(np.eye(8), 2, axis=0), DATA.dropna()
    penalty = bends.T @ bends * np.exp(np.log(np.diag(np.linalg.pinv(bends.T @ bends))).mean())
    B = BSpline.design_matrix(seen["z"], knots, 3, True).toarray()
    covariance = np.linalg.inv(B.T @ B / 0.09 + penalty / 0.25)
    curve, z = BSpline(knots, covariance @ B.T @ seen["v"] / 0.09, 3), np.linspace(low, high, 9)
    found, rows = fit.predict({"z": z}), BSpline.design_matrix(z, knots, 3, True).toarray()
    np.testing.assert_allclose(found.mean, curve(z), atol=1e-8)
    np.testing.assert_allclose(found.sd**2, np.diag(rows @ covariance @ rows.T), rtol=1e-6)
    with pytest.warns(UserWarning, match="z is beyond the data of its smooth.* in row 0"):
        beyond = fit.predict({"z": [low - 1, high + 2]}).mean
    straight = curve([low, high]) + np.array([-1, 2]) * curve([low, high], 1)
    np.testing.assert_allclose(beyond, straight, atol=1e-8)
    # The effect averages zero over the data, so the intercept is their typical level.
    assert fit.effect("f", DATA)["mean"].mean() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("term", ["smooth(month, cyclic=12)", "random_walk(month, cyclic=True)"])
def test_a_cyclic_term_meets_itself(term):
    month = np.tile(np.arange(1, 13), 10)
    noise = np.random.default_rng(0).normal(0, 0.1, len(month))
    fit = jg.formula(f"v ~ {term}", {"month": month, "v": np.sin(month * np.pi / 6) + noise}).fit()
    found = fit.predict({"month": [1, 13, 12.5, 0.5, 3]}).mean
    np.testing.assert_allclose(found[:4:2], found[1:4:2], atol=1e-9)
    np.testing.assert_allclose(found[2::2], np.sin(np.array([12.5, 3]) * np.pi / 6), atol=0.1)


def test_a_smooth_for_each_group_has_its_own_level_and_slope():
    random, x, g = np.random.default_rng(0), np.tile(np.linspace(0, 1, 50), 4), np.arange(200) // 50
    truth = g * (1 - x) + np.sin(5 * x + g)
    data = {"x": x, "g": g, "v": truth + random.normal(0, 0.1, 200)}
    found = jg.formula("v ~ smooth(x):iid(g)", data).fit().fitted()
    assert np.std(found.mean - truth) < 0.06


def test_a_diffusion_is_the_field_by_hand():
    priors = {"sd": 0.3, "f.sigma": 0.5, "f.range": 0.6, "f.time_range": 30.0}
    model = jg.formula("v ~ 0 + diffusion(year, x, y, domain=GRID, name='f')", DATA, priors=priors)
    A = jg.row_kron(jg.indicators(DATA["year"]), GRID.projector(DATA[["x", "y"]])) @ np.eye(180)
    Q = jg.diffusion(YEARS, GRID, 0.6, 30.0, 0.5).precision @ np.eye(180)
    C, seen = A @ np.linalg.solve(Q, A.T) + 0.09 * np.eye(60), DATA["v"].notna().to_numpy()
    exact = stats.multivariate_normal(cov=C[np.ix_(seen, seen)]).logpdf(DATA["v"][seen])
    assert model.build({}).log_prob(model.y) == pytest.approx(exact)
    sd = model.fit().predict({"year": [2008, 2020], "x": [0.5] * 2, "y": [0.5] * 2}).sd
    assert sd[1] > 1.5 * sd[0]


def test_totals_over_new_groups_share_their_groups_uncertainty():
    fit = jg.formula("v ~ iid(year, name='f')", DATA, priors={"sd": 0.3, "f.sigma": 0.5}).fit()
    mean, covariance = kriged(0.25 * (LAGS == 0), np.ones((len(BOTH), 1)))
    sums = (NEW["year"].to_numpy() == NEW["year"].unique()[:, None]) * NEW["z"].to_numpy()
    found = fit.total(NEW, weights="z", by="year", draws=4000, level=0.9)
    sd = np.diag(sums @ covariance @ sums.T) ** 0.5
    assert list(found.index) == [2001, 2003, 2008, 2010]
    np.testing.assert_allclose(found["mean"], sums @ mean)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.05)
    np.testing.assert_allclose((found["95%"] - found["mean"]) / sd, 1.645, atol=0.12)


@pytest.mark.lowest
def test_terms_add_up_and_need_only_their_own_columns():
    text = "v ~ C(zone) + scale(z) + offset(2 * y) + smooth(x) + ar1(year)"
    priors = {"smooth( x ).sigma": 0.2, "ar1(year).sigma": 0.2, "ar1(year).rho": 0.5}
    fit, rows = jg.formula(text, DATA, priors=priors).fit(), DATA[:5]
    parts = {
        "Intercept": rows[[]],
        "C(zone)": rows[["zone"]],
        "scale(z)": rows[["z"]],
        "offset(2 * y)": rows[["y"]],
        "smooth(x)": rows[["x"]],
        "ar1(year)": rows[["year"]],
    }
    total = sum(fit.predict(own, terms=name).mean for name, own in parts.items())
    np.testing.assert_allclose(total, fit.fitted().mean[:5], atol=1e-9)
    np.testing.assert_allclose(fit.predict(rows).mean, total, atol=1e-9)
    assert list(fit.effect("ar1(year)")["year"]) == list(YEARS)
    zones = fit.effect("C(zone)")
    np.testing.assert_allclose(zones["mean"], [0, *fit.coefficients[1:5]], atol=1e-9)
