"""What a name, a column or a prior means in a model with several predictors or tables."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxgmrf as jg

ROWS, KEY, RANDOM = 200, jax.random.key(0), np.random.default_rng(0)
X, GROUP = RANDOM.normal(size=ROWS), np.arange(ROWS) % 10
TABLE = pd.DataFrame(
    {
        "x": X,
        "g": GROUP,
        "h": np.arange(ROWS) // 20,
        "y": (RANDOM.random(ROWS) < 0.8) * RANDOM.gamma(3, np.exp(X / 2) / 3),
        "c": RANDOM.choice(["a", "dispersion", "zero"], ROWS, p=[0.2, 0.3, 0.5]),
        "w": X + np.sin(GROUP) + RANDOM.normal(size=ROWS) * np.exp(X / 3) / 2,
    }
)


def test_a_short_name_counts_in_every_predictor():
    fit = jg.formula({"mean": "y ~ x", "zero": "~ x"}, TABLE, "hurdle_gamma").fit()
    new, (a, b, c, _) = {"x": [0.5]}, np.asarray(fit.coefficients)

    def mean(terms):
        return float(fit.predict(new, scale="response", terms=terms).mean[0])

    assert mean(["1", "x"]) == pytest.approx(mean(None))
    assert mean(["1", "mean.x"]) == pytest.approx(expit(-c) * np.exp(a + b / 2), 0.01)
    with pytest.raises(ValueError, match="depends on the predictor 'mean'"):
        mean("zero.x")
    with pytest.raises(ValueError, match="no term in mean named"):
        fit.predict(new, part="mean", terms="zero.x")


def test_categories_may_have_the_names_of_parts():
    model = jg.formula("c ~ 1", TABLE, "multinomial")
    fit, shares = model.fit(), TABLE["c"].value_counts(normalize=True).sort_index()
    assert "formula gives" not in str(model)
    np.testing.assert_allclose(fit.predict(TABLE[:1], scale="response").mean[:, 0], shares, 0.02)
    one = fit.predict(TABLE[:1], scale="response", part="zero", terms="1")
    assert one.mean[0] == pytest.approx(shares["zero"], 0.02)
    with pytest.raises(ValueError, match="Name one with part="):
        fit.predict(TABLE)


def test_a_dispersion_has_the_uncertainty_of_its_parameters():
    model = jg.formula({"mean": "w ~ x", "dispersion": "~ x"}, TABLE)
    fit, posterior = model.fit(), model.infer()
    for result, sds in ((fit, fit.stderr), (posterior, posterior.sd)):
        found = result.effect("dispersion.x", {"x": [-2.0]})
        expected = -2 * result.params["dispersion.x"], 2 * sds["dispersion.x"]
        np.testing.assert_allclose(found[["mean", "sd"]].iloc[0], expected, 1e-5)
    found = posterior.predict({"x": [0.0]}, part="dispersion", scale="response")
    for level in (0.01, 0.99):
        expected = np.exp(posterior.quantile(level)["dispersion.Intercept"])
        assert found.quantile(level)[0] == pytest.approx(expected, 0.015)
    bent = jg.formula({"mean": "w ~ x", "dispersion": "~ poly(x, 2)"}, TABLE).fit()
    with pytest.warns(UserWarning, match="does not keep their covariance"):
        assert bent.effect("dispersion.poly(x, 2)")["sd"].isna().all()


def test_a_likelihoods_own_columns_follow_the_table():
    def log_prob(params, y, eta):
        return dist.Normal(eta, jnp.asarray(params["sd"])).log_prob(y)

    table = TABLE.assign(sd=np.exp(X / 3))
    family = jg.likelihood(log_prob, {"sd": table["sd"].values})
    fit, some = jg.formula("w ~ x + iid(g)", table, family).fit(), table[::-7]
    eta = fit.predict(some)
    expected = stats.norm(eta.mean, np.hypot(eta.sd, some["sd"].values)).logpdf(some["w"])
    np.testing.assert_allclose(fit.log_density(some), expected, atol=1e-3)
    with pytest.raises(ValueError, match="suits only the data's own 200 rows"):
        jg.formula("w ~ x + iid(g)", table.assign(sd=1), family).fit().log_density(table[::-1])


def test_a_site_counts_once():
    site = np.sort(RANDOM.integers(0, 50, ROWS))
    seen = ((site % 3 > 0) & (RANDOM.random(ROWS) < 0.6)).astype(object)
    seen[::17] = None
    model = jg.formula("seen ~ 1", {"seen": seen, "site": site}, "occupancy", site="site")
    fit = model.fit()
    one = fit.total({"any": [0]}, part="occupancy")["mean"].item()
    assert fit.total(part="occupancy")["mean"].item() == pytest.approx(len(set(site)) * one)
    assert pd.Series(jg.cross_validate(model, 2).fold).groupby(site).nunique().max() == 1


def test_truth_values_may_be_negated_and_have_gaps():
    table = TABLE.assign(flag=X > 0, high=pd.array([None, *(TABLE["w"][1:] > 0)], "boolean"))
    model = jg.formula({"mean": "y ~ I(~flag)", "zero": "~ I(~flag)"}, table, "hurdle_gamma")
    assert len(model.fit().coefficients) == 4
    fit = jg.formula("high ~ x", table, "ordinal").fit()
    np.testing.assert_allclose(fit.log_density(table[1:]), fit.log_density(table)[1:])


def test_one_table_of_a_joint_model_has_its_own_scores():
    a = jg.formula("w ~ x + iid(g, name='u')", TABLE)
    b = jg.formula("x ~ iid(g, name='u')", TABLE[:80])
    posterior = jg.joint(a, b).infer()
    whole, own = posterior.loo(KEY), posterior.of("x").loo(KEY)
    assert own.elpd == pytest.approx(whole.log_density[ROWS:].sum()) and len(own.pit) == 80


@pytest.mark.parametrize(
    ("first", "second", "options", "message"),
    [
        ("iid(g):iid(h, name='u')", "iid(h):iid(g, name='u')", {}, "different orders"),
        ("matern(g, h, name='u')", "matern(h, g, name='u')", {}, "different orders"),
        ("smooth(h, k=6, name='u')", "smooth(h, name='u')", {}, "their options"),
        ("smooth(h, cyclic=10, name='u')", "smooth(h, cyclic=12, name='u')", {}, "their options"),
        ("ar1(h, name='u')", "ar1(h, stationary=False, name='u')", {}, "their options"),
        ("iid(g, name='u')", "iid(g.astype(str), name='u')", {}, "different types"),
        ("iid(g, name='u')", "iid(g, name='u')", {"family": "poisson_link_gamma"}, "'numbers.u'"),
        ("iid(g, name='u')", "iid(g, name='u')", {"priors": {"u.sigma": 5}}, "its meaning"),
        ("x", "x + iid(g, name='x')", {}, "name of a fixed effect"),
        ("x", "offset(x)", {"family": "poisson_link_gamma"}, "count twice"),
    ],
)
def test_what_has_two_readings_is_refused(first, second, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jg.joint(jg.formula(f"w ~ {first}", TABLE), jg.formula(f"y ~ {second}", TABLE, **options))


def test_priors_that_clash_are_refused():
    a, b = (
        jg.formula(f"{name} ~ iid(g, name='u')", TABLE, priors={"u.sigma": sigma, "sd": 1})
        for name, sigma in (("w", 1.0), ("y", 1.0 + 1e-7))
    )
    with pytest.raises(ValueError, match="two priors"):
        jg.joint(a, b)
    with pytest.raises(ValueError, match="fixed at 1 in its own model"):
        jg.joint(a, other=a, priors={"w.sd": dist.HalfNormal(1.0)})
