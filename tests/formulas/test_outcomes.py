"""Outcomes that vary together, and joint models, beside the dense covariance of their data."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.linalg
from scipy import stats

import jaxgmrf as jg

KEY, GRID = jax.random.key(0), jg.Grid((12, 12), 1.0, padding=3)
ROOT = np.array([[1.0, 0, 0], [1.6, 1.2, 0], [-0.3, 0.2, 0.3]])
SAME = np.equal.outer


def simulated(sites=60):
    random = np.random.default_rng(0)
    places = pd.DataFrame(random.uniform(0, 11, (sites, 2)), columns=["x", "y"])
    table = places.assign(site=range(sites)).merge(pd.DataFrame({"kind": list("abc")}), "cross")
    fields = GRID.projector(places) @ jg.matern(GRID, 4.0, 1.0).sample(KEY, 3).T
    table["v"] = (fields @ ROOT.T).ravel() + random.normal(0, 0.3, 3 * sites)
    return table.sample(frac=0.85, random_state=0).reset_index(drop=True)


TABLE = simulated()
KIND = TABLE["kind"].map("abc".index).values


def in_space(table, reach):
    A = np.asarray(GRID.projector(table[["x", "y"]])._dense())
    return A @ np.linalg.solve(jg.matern(GRID, reach, 1.0).precision._dense(), A.T)


def restricted(y, X, covariance):
    """The log-likelihood with flat coefficients integrated out."""
    weights = np.linalg.solve(covariance, X)
    left = y - X @ np.linalg.solve(X.T @ weights, weights.T @ y)
    volume = np.linalg.slogdet(X.T @ weights / (2 * np.pi))[1]
    return stats.multivariate_normal.logpdf(left, cov=covariance) - volume / 2


def kriged(y, covariance, new):
    """The means and the variances of the last rows, given the others."""
    gains = np.linalg.solve(covariance[:-new, :-new], covariance[:-new, -new:])
    return y @ gains, np.diag(covariance[-new:, -new:] - covariance[-new:, :-new] @ gains)


def between(fit, name):
    table = fit.correlations(name)
    return table.iloc[:, 1:].values * np.outer(table["sd"], table["sd"])


@pytest.mark.parametrize("outcomes", ["correlated(kind)", "factors(kind, 2)"])
def test_the_covariance_is_the_outcomes_times_the_fields(outcomes, tmp_path):
    text = f"v ~ 0 + {outcomes}:matern(x, y, domain=GRID, name='f')"
    jg.save(tmp_path / "fit", jg.formula(text, TABLE[:-10]).fit())
    fit = jg.load(tmp_path / "fit")
    signal = between(fit, "f")[np.ix_(KIND, KIND)] * in_space(TABLE, fit.params["f.range"])
    covariance = signal + fit.params["sd"] ** 2 * np.eye(len(TABLE))
    expected = stats.multivariate_normal.logpdf(fit.y, cov=covariance[:-10, :-10])
    assert fit.converged and fit.log_likelihood().value == pytest.approx(float(expected))
    found = fit.predict(TABLE[-10:], noise=True)
    np.testing.assert_allclose([found.mean, found.sd**2], kriged(fit.y, covariance, 10), 1e-6)
    assert fit.correlations("f").loc["a", "b"] == pytest.approx(0.8, abs=0.2)
    assert np.linalg.matrix_rank(between(fit, "f"), 1e-8) == (2 if "factors" in outcomes else 3)
    assert "The sds and correlations of f" in repr(fit)
    assert len(fit.effect("f").query("kind == 'c'")) == 144


def test_correlations_are_partial_ones_whose_prior_makes_every_matrix_equally_likely():
    model = jg.formula("v ~ 0 + correlated(kind):iid(site, name='f')", TABLE)
    rhos = {"f.rho[a,b]": 0.6, "f.rho[a,c]": -0.5, "f.rho[b,c|a]": 0.3}
    params = model.init | rhos | {f"f.sigma[{x}]": 1.0 + k for k, x in enumerate("abc")}
    covariance = np.linalg.inv(model.build(params).field.precision._dense())[::60, ::60]
    last = 0.6 * -0.5 + 0.3 * 0.8 * 0.75**0.5
    np.testing.assert_allclose(covariance[np.triu_indices(3)], [1, 1.2, -1.5, 4, 6 * last, 9])
    a, b, c = (model.priors[x].sample(jax.random.key(k), (20_000,)) for k, x in enumerate(rhos))
    assert stats.ks_2samp(a, a * b + c * np.sqrt((1 - a**2) * (1 - b**2))).pvalue > 0.01


def test_outcomes_cross_an_intrinsic_field():
    graph = jg.Graph.from_edges(np.column_stack([np.arange(59), np.arange(1, 60)]))
    random = np.random.default_rng(1)
    walks = np.cumsum(random.normal(size=(60, 3)) @ ROOT.T, axis=0)
    table = TABLE.assign(v=random.normal(walks[TABLE["site"], KIND], 0.5))
    text = "v ~ 0 + kind + correlated(kind):icar(site, graph, name='f')"
    fit = jg.formula(text, table, context={"graph": graph}).fit()
    steps = np.diff(np.eye(60), axis=0)
    signal = (
        between(fit, "f")[np.ix_(KIND, KIND)]
        * np.linalg.pinv(steps.T @ steps, 1e-10)[np.ix_(*[TABLE["site"]] * 2)]
    )
    expected = restricted(
        fit.y, np.eye(3)[KIND], signal + fit.params["sd"] ** 2 * np.eye(len(KIND))
    )
    assert fit.log_likelihood().value == pytest.approx(float(expected))


@pytest.mark.slow
@pytest.mark.parametrize("outcomes", ["correlated(kind)", "factors(kind, 2)"])
def test_the_iterative_route_agrees(outcomes):
    grid, text = jg.Grid((34, 34), 1 / 3), f"v ~ 0 + {outcomes}:matern(x, y, domain=grid, name='f')"
    exact, found = (
        jg.formula(text, TABLE, method=x, context={"grid": grid}) for x in ("cholesky", "iterative")
    )
    exact, found = exact.fit(), found.fit(probes=128)
    for name, value in exact.params.items():
        assert abs(found.params[name] - value) < 0.35 * exact.stderr[name], name
    assert found.history.iterations.max() < 60


def two_tables():
    first, second = (TABLE[TABLE["kind"] == x].reset_index(drop=True) for x in "ab")
    second["v"] += 2 * np.sin(second["x"] / 1.5) * np.cos(second["y"] / 1.5)
    return first, second.rename(columns={"x": "east", "y": "north", "v": "w"})


def test_a_joint_model_has_one_field_with_a_loading(tmp_path):
    first, second = two_tables()
    a = jg.formula("v ~ matern(x, y, domain=GRID, name='f')", first)
    b = jg.formula(
        "w ~ east + matern(east, north, name='f') + matern(east, north, domain=GRID)", second[:-5]
    )
    own = "w.matern(east, north, domain=GRID)"
    jg.save(tmp_path / "fit", jg.joint(a, b, priors={f"{own}.range": "f.range"}).fit())
    fit = jg.load(tmp_path / "fit")
    p, is_second = fit.params, np.arange(len(first) + len(second)) >= len(first)
    both = pd.concat([first, second.rename(columns={"east": "x", "north": "y"})])
    loadings = p["f.sigma"] * np.where(is_second, p["w.f.loading"], 1)
    scales = np.outer(loadings, loadings) + np.outer(is_second, is_second) * p[f"{own}.sigma"] ** 2
    covariance = scales * in_space(both, p["f.range"]) + np.diag(
        np.where(is_second, p["w.sd"], p["v.sd"]) ** 2
    )
    X = np.column_stack([~is_second, is_second, is_second * both["x"]])
    assert fit.log_likelihood().value == pytest.approx(
        restricted(fit.y, X[:-5], covariance[:-5, :-5])
    )
    assert abs(p["w.f.loading"] - 1.6) < 2 * fit.stderr["w.f.loading"]
    assert list(fit.to_dataframe().index[-3:]) == ["v.Intercept", "w.Intercept", "w.east"]
    found = fit.of("w").predict(second[-5:], noise=True)
    expected = kriged(fit.y, covariance + 1e6 * X @ X.T, 5)
    np.testing.assert_allclose([found.mean, found.sd**2], expected, 1e-4)
    ours, theirs = (fit.of(x).effect("f")["mean"] for x in "wv")
    np.testing.assert_allclose(ours, p["w.f.loading"] * theirs, atol=1e-8)
    assert len(fit.of("w").residuals(KEY)) == len(second) - 5
    with pytest.raises(ValueError, match=r"result.of\('v'\)"):
        fit.predict(first)


def test_tables_of_different_families_share_levels_that_either_has():
    random = np.random.default_rng(0)
    effects, groups = random.normal(size=30), np.arange(400) % 20
    counts = random.poisson(np.exp(1 + effects[groups])) * (random.random(400) < 0.7)
    left = pd.DataFrame({"g": groups, "n": counts})
    right = pd.DataFrame({"k": groups + 10, "v": random.normal(-2 * effects[groups + 10], 0.5)})
    prior = {"coefficient_prior": dist.Normal(0, 3)}
    a = jg.formula(
        {"mean": "n ~ iid(g, name='u')", "zero": "~ 1"}, left, "zero_inflated_poisson", **prior
    )
    model = jg.joint(a, sizes=jg.formula("v ~ iid(k, name='u')", right, **prior))
    posterior = model.infer()
    assert posterior.reliable and posterior.model.field.size == 30
    assert (
        abs(posterior.params["sizes.u.loading"] + 2) < 2.5 * posterior.sd["sizes.u.loading"] < 0.5
    )
    unseen = posterior.of("n").predict({"g": np.arange(20, 30)}, scale="response")
    np.testing.assert_allclose(unseen.mean, 0.7 * np.exp(1 + effects[20:]), 0.3)
    scores = jg.cross_validate(model, 3)
    assert 0 < posterior.loo(KEY).elpd - scores.elpd < 30  # a fold's fit has a third fewer rows
    np.testing.assert_allclose(scores.mean[400:], -2 * effects[groups + 10], atol=0.6)


def test_two_predictors_of_one_family_share_a_field():
    table = TABLE.assign(
        v=np.exp(TABLE["v"]) * (np.random.default_rng(0).logistic(size=len(TABLE)) < TABLE["v"])
    )
    texts = {"mean": "v ~ iid(site, name='u')", "zero": "~ iid(site, name='u')"}
    model = jg.formula(texts, table, "hurdle_gamma")
    params, picks = model.init | {"zero.u.loading": -0.8}, jg.indicators(table["site"])._dense()
    some = np.asarray(table["v"] > 0)
    likelihood = jg.stack([(jg.gamma(params["shape"]), some.sum()), (jg.binomial(), len(some))])
    X = scipy.linalg.block_diag(np.ones((some.sum(), 1)), np.ones((len(some), 1)))
    by_hand = jg.LatentGaussian(
        jg.iid(60, params["u.sigma"]), np.vstack([picks[some], -0.8 * picks]), likelihood, X
    )
    expected = by_hand.log_prob(np.append(table["v"][some], ~some))
    assert model.build(params).log_prob(model.y) == pytest.approx(float(expected))


def test_loadings_with_no_data_are_named():
    gappy = TABLE.assign(v=TABLE["v"].where(TABLE["kind"] != "b"))
    for outcomes in ("correlated(kind)", "factors(kind, 1)"):
        with pytest.raises(ValueError, match="the outcome 'b' has no observed response"):
            jg.formula(f"v ~ {outcomes}:iid(site)", gappy)
    a, b = (
        jg.formula("v ~ iid(site, name='u')", TABLE.query(x)) for x in ("site < 30", "site >= 30")
    )
    with pytest.raises(ValueError, match=r"cannot identify b.u.loading.*fix the loading"):
        jg.joint(a=a, b=b)
    assert "b.u.loading" not in jg.joint(a=a, b=b, priors={"b.u.loading": 1}).init
    with pytest.raises(ValueError, match="need different labels"):
        jg.joint(a, b)
    with pytest.raises(ValueError, match="differ in their kind"):
        jg.joint(a, b=jg.formula("v ~ ar1(site, name='u')", TABLE))
    with pytest.raises(ValueError, match="must multiply another random term"):
        jg.formula("v ~ correlated(kind)", TABLE)
    with pytest.raises(ValueError, match="has the outcome 'd'"):
        jg.formula("v ~ factors(kind, 1):iid(site)", TABLE).fit().predict(TABLE.assign(kind="d"))


@pytest.mark.slow
def test_bands_of_an_image_take_few_iterations_and_fill_each_others_gaps():
    grid, random = jg.Grid((40, 40), 1.0, padding=5), np.random.default_rng(0)
    places = pd.DataFrame(np.indices((40, 40)).reshape(2, -1).T, columns=["x", "y"])
    fields = np.asarray(grid.projector(places) @ jg.matern(grid, 8.0, 1.0).sample(KEY, 6).T).T
    truth, is_hidden = (ROOT @ fields[:3]).ravel(), fields[3:].ravel() > 0.5
    table = pd.concat([places.assign(band=k) for k in range(3)])
    table["v"] = np.where(is_hidden, np.nan, random.normal(truth, 0.1))
    text, context = "v ~ 0 + correlated(band):matern(x, y, domain=grid, name='f')", {"grid": grid}
    fit = jg.formula(text, table, method="iterative", context=context).fit()
    assert fit.converged and fit.history.iterations.max() < 25
    np.testing.assert_allclose(between(fit, "f"), ROOT @ ROOT.T, 0.3)
    exact, found = jg.formula(text, table, method="cholesky", context=context), fit.fitted().mean
    apart = {name: 0.0 if "rho" in name else value for name, value in fit.params.items()}
    ours, theirs = (
        model.predict(exact.y, model.A).mean for model in map(exact.build, (fit.params, apart))
    )
    np.testing.assert_allclose(found, ours, atol=1e-5)
    assert np.std((ours - truth)[is_hidden]) < 0.8 * np.std((theirs - truth)[is_hidden])
