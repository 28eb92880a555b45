"""Families, and what a formula's results say of new data."""

import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, pc_sigma

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
X, GROUP = RANDOM.normal(size=120), np.arange(120) % 12
ETA = 0.3 + 0.5 * X + 0.6 * RANDOM.normal(size=12)[GROUP]
COUNTS = pd.DataFrame({"x": X, "g": GROUP, "n": RANDOM.poisson(np.exp(ETA)), "e": 1.0})


class Inflated:
    def __init__(self, base, chance):
        self.base, self.chance = base, chance

    def rvs(self, random_state):
        drawn = self.base.rvs(random_state=random_state)
        return drawn * (random_state.random(len(drawn)) > self.chance)

    def logpdf(self, y):
        own = np.exp(log_density(self.base, y)) * (hasattr(self.base, "logpmf") | (y > 0))
        return np.log((1 - self.chance) * own + self.chance * (y == 0))

    def mean(self):
        return (1 - self.chance) * self.base.mean()


def log_density(distribution, y):
    return (getattr(distribution, "logpmf", None) or distribution.logpdf)(y)


def gamma(eta):
    return stats.gamma(3, scale=np.exp(eta) / 3)


#: The options of each family, and SciPy's distribution for η.
FAMILIES = {
    "lognormal": ({"priors": {"sd": 0.4}}, lambda eta: stats.lognorm(0.4, scale=np.exp(eta))),
    "student_t": ({"priors": {"df": 4, "scale": 0.2}}, lambda eta: stats.t(4, eta, 0.2)),
    "gamma": ({"priors": {"shape": 3}}, gamma),
    "weibull": (
        {"priors": {"shape": 2}},
        lambda eta: stats.weibull_min(2, scale=np.exp(-eta / 2)),
    ),
    "beta": (
        {"priors": {"precision": 9}},
        lambda eta: stats.beta(9 * special.expit(eta), 9 * special.expit(-eta)),
    ),
    "binomial probit": ({"link": "probit"}, lambda eta: stats.binom(1, special.ndtr(eta))),
    "binomial cloglog": ({"link": "cloglog"}, lambda eta: stats.binom(1, -np.expm1(-np.exp(eta)))),
    "negative_binomial": (
        {"priors": {"concentration": 2}},
        lambda eta: stats.nbinom(2, 2 / (2 + np.exp(eta))),
    ),
    "zero_inflated_poisson": (
        {"priors": {"probability": 0.2}},
        lambda eta: Inflated(stats.poisson(np.exp(eta)), 0.2),
    ),
    "hurdle_gamma": (
        {"priors": {"probability": 0.2, "shape": 3}},
        lambda eta: Inflated(gamma(eta), 0.2),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_has_scipys_estimates_means_and_densities(name):
    options, given = FAMILIES[name]
    y = given(0.3 + 0.5 * X).rvs(random_state=np.random.default_rng(1))
    data = pd.DataFrame({"x": X, "y": y})
    fit = jg.formula("y ~ x", data, name.split()[0], **options).fit()
    best = optimize.minimize(lambda b: -log_density(given(b[0] + b[1] * X), y).sum(), [0.3, 0.5])
    assert (abs(fit.coefficients - best.x) < 0.03 * fit.coefficient_stderr).all()
    link, response = (fit.predict(data[:1], scale=scale) for scale in ("link", "response"))
    eta = float(link.mean[0]) + float(link.sd[0]) * np.linspace(-7, 7, 201)
    weights = special.softmax(-(np.linspace(-7, 7, 201) ** 2) / 2)
    assert response.mean[0] == pytest.approx(weights @ given(eta).mean(), rel=1e-4)
    exact = np.log(weights @ np.exp(log_density(given(eta), y[0])))
    assert fit.log_density(data[:1])[0] == pytest.approx(exact, abs=0.03)
    assert stats.kstest(fit.residuals(KEY), "norm").pvalue > 0.01
    simulated = fit.simulate(KEY, 200)
    assert simulated.mean() == pytest.approx(fit.total()["mean"].item() / len(X), rel=0.05)


@pytest.mark.parametrize("method", ["auto", "iterative"])
def test_a_fits_total_is_the_posterior_mean_and_not_the_value_at_the_mode(method):
    data = {"g": np.arange(40), "n": np.tile([0, 0, 1, 3], 10)}
    model = jg.formula(
        "n ~ 0 + iid(g)", data, "poisson", priors={"iid(g).sigma": 1.2}, method=method
    )
    eta = np.linspace(-8, 6, 2001)[:, None]
    weights = special.softmax(data["n"] * eta - np.exp(eta) - eta**2 / 2 / 1.2**2, axis=0)
    means, squares = (np.sum(weights * np.exp(k * eta), axis=0) for k in (1, 2))
    found = (fit := model.fit()).total().iloc[0]
    assert found["mean"] == pytest.approx(means.sum(), rel=0.03)
    # With one count for each effect, a lognormal's tail is heavier than the posterior's.
    assert 1 < found["sd"] / np.sum(squares - means**2) ** 0.5 < 1.25
    assert fit.fitted(scale="response").mean.sum() > 1.1 * means.sum()


def test_the_density_of_a_large_count_in_a_new_group():
    fit = jg.formula("n ~ 0 + iid(g)", COUNTS, "poisson", priors={"iid(g).sigma": 3.0}).fit()
    found = fit.log_density({"g": [99, 99, 99], "n": [0, 5000, np.nan]})
    for count, value in zip([0, 5000], found, strict=False):
        exact = integrate.quad(
            lambda eta, n=count: stats.poisson.pmf(n, np.exp(eta)) * stats.norm.pdf(eta, 0, 3),
            *(-30, 12),
            points=[0, 8.4, 8.5, 8.6],
        )[0]
        assert value == pytest.approx(np.log(exact), abs=1e-4)
    assert np.isnan(found[2])


@pytest.fixture(scope="module")
def posterior():
    priors = {"iid(g).sigma": pc_sigma(2.0, 0.05)}
    return jg.formula("n ~ x + iid(g)", COUNTS, "poisson", exposure="e", priors=priors).infer()


def test_a_formula_is_the_model_by_hand(posterior):
    A, covariates = jg.indicators(GROUP), np.column_stack([X**0, X])

    def build(sigma):
        return jg.LatentGaussian(jg.iid(12, sigma), A, jg.poisson(), covariates)

    by_hand = jg.infer(build, COUNTS["n"], pc_sigma(2.0, 0.05))
    assert isinstance(posterior, type(by_hand))
    assert posterior.params["iid(g).sigma"] == pytest.approx(float(by_hand.params), rel=0.01)
    found, own = posterior.predict(COUNTS), posterior.predict(A, covariates=covariates)
    np.testing.assert_allclose(found.mean, by_hand.fitted().mean, atol=0.005)
    np.testing.assert_allclose(found.mean, own.mean)


def test_a_new_group_has_the_variance_of_all_groups(posterior):
    found = posterior.predict({"g": [50]}, terms=["iid(g)"])
    square = posterior.params["iid(g).sigma"] ** 2 + posterior.sd["iid(g).sigma"] ** 2
    assert found.mean[0] == pytest.approx(0, abs=1e-9)
    assert found.sd[0] ** 2 == pytest.approx(float(square), rel=0.05)


def test_simulations_keep_the_fitted_groups_unless_the_fields_are_new(posterior):
    fitted = posterior.effect("iid(g)")["mean"]
    for new_fields, low, high in ((False, 0.95, 1), (True, -0.8, 0.8)):
        drawn = posterior.simulate(KEY, 300, COUNTS.assign(x=0.0, e=50.0), new_fields=new_fields)
        logs = np.log1p(drawn).mean(axis=0)
        assert low < np.corrcoef(logs[:12], fitted)[0, 1] < high


def test_a_formula_runs_in_numpyro():
    model = jg.formula("eta ~ x + iid(g)", COUNTS.assign(eta=ETA + 0.3 * np.cos(40 * X)))
    mcmc = numpyro.infer.MCMC(
        DeterminantFree(model.numpyro), num_warmup=150, num_samples=500, progress_bar=False
    )
    mcmc.run(KEY)
    posterior = model.infer()
    for name, draws in mcmc.get_samples().items():
        assert abs(draws.mean() - posterior.params[name]) < 0.3 * posterior.sd[name]


def test_a_fit_takes_the_users_priors_and_no_others():
    plain = jg.formula("n ~ iid(g)", COUNTS, "poisson")
    by_hand = jg.fit(plain.build, plain.y, plain.init, constraints=dist.constraints.positive)
    assert plain.fit().params == by_hand.params
    priors = {"iid(g).sigma": dist.Uniform(2.0, 3.0)}
    with pytest.warns(RuntimeWarning):
        held = jg.formula("n ~ iid(g)", COUNTS, "poisson", priors=priors).fit()
    assert held.params["iid(g).sigma"] == pytest.approx(2, abs=0.02)


def test_a_model_with_no_parameter_has_a_posterior():
    posterior = jg.formula("n ~ 1", COUNTS, "poisson").infer()
    total = COUNTS["n"].sum()
    assert posterior.coefficients[0] == pytest.approx(
        special.digamma(total) - np.log(120), abs=2e-3
    )
    assert list(posterior.to_dataframe().index) == ["Intercept"]


def test_cross_validation_scores_each_fold_by_a_fit_without_it():
    model, folds = jg.formula("n ~ x + iid(g)", COUNTS, "poisson"), np.arange(120) // 40
    found = jg.cross_validate(model, folds)
    apart = jg.formula("n ~ x + iid(g)", COUNTS[folds != 1], "poisson").fit()
    np.testing.assert_allclose(
        found.log_density[40:80], apart.log_density(COUNTS[40:80]), atol=0.02
    )
    assert found.elpd == pytest.approx(found.to_dataframe()["log_density"].sum())
    assert "from 120 observations in 3 folds" in repr(found)
    with pytest.raises(ValueError, match="Without the fold 0"):
        jg.cross_validate(jg.formula("n ~ C(g)", COUNTS, "poisson"), GROUP % 2)


def test_blocks_are_whole_and_about_equal():
    points = np.random.default_rng(0).uniform(0, 100, (4000, 2))
    folds = jg.blocks(pd.DataFrame(points), size=20, folds=4)
    squares = np.floor((points - points.min(axis=0)) / 20) @ [5, 1]
    assert pd.Series(folds).groupby(squares).nunique().max() == 1
    assert np.ptp(np.bincount(folds)) < 250
    with pytest.raises(ValueError, match="only 1 blocks"):
        jg.blocks(points, size=200)


def doubled(x):
    return 2 * x


def test_results_are_saved_with_their_formula(posterior, tmp_path):
    data = COUNTS.assign(
        kind=pd.Categorical(np.where(X > 0, "up", "down"), ["up", "down"]),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(120) // 8, "D"),
    )
    priors = {"ar1(day).sigma": dist.TruncatedNormal(0.3, 0.05, low=0.0), "ar1(day).rho": 0.5}
    fit = jg.formula(
        "n ~ kind + scale(doubled(x)) + ar1(day)", data, "poisson", priors=priors
    ).fit()
    path, new = tmp_path / "results", data[:3].assign(g=77, day=pd.Timestamp("2020-01-20"))
    jg.save(path, [fit, posterior])
    with pytest.raises(ValueError, match="needs your function doubled"):
        jg.load(path)
    copies = [*jg.load(path, functions=[doubled]), *pickle.loads(pickle.dumps([posterior]))]
    for result, copy in zip([fit, posterior, posterior], copies, strict=True):
        np.testing.assert_allclose(copy.predict(new).sd, result.predict(new).sd)
        assert repr(copy) == repr(result) and repr(copy.formula) == repr(result.formula)
    assert copies[0].formula.fit().params == fit.params


@pytest.mark.parametrize(
    "code",
    [
        "I(x + len(open('notes').name))",
        "I(x.__class__(x))",
        "I(x + np.load('notes'))",
        "hashed(g, 3, hash_func=print)",
        "I(x + 9**9**9)",
        "smooth(x.map(abs))",
    ],
)
def test_a_file_runs_no_code_but_the_listed_functions(code, tmp_path, monkeypatch):
    model = jg.formula("n ~ x", COUNTS, "poisson")
    (own,) = model._outcomes
    altered = model._with((type(own)(own.family, {"mean": own.first.but(text=f"n ~ {code}")}),))
    if code.startswith("smooth"):
        altered = jg.formula(f"n ~ {code}", COUNTS, "poisson")
    with pytest.raises(ValueError, match="A file holds no code"):
        jg.save(tmp_path / "model", altered)
    with monkeypatch.context() as patch:
        patch.setattr(type(model), "_harm", lambda _: None)
        jg.save(tmp_path / "model", altered)
    with pytest.raises(ValueError, match="code that a file may not run"):
        jg.load(tmp_path / "model")
