"""Families with several predictors, beside SciPy's densities and a dense Laplace approximation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats
from scipy.special import expit

import jaxgmrf as jg

ROWS, KEY = 240, jax.random.key(0)
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RANDOM.normal(size=ROWS), "g": np.arange(ROWS) // 24})
TABLE = TABLE.assign(
    h=np.arange(ROWS) % 8, site=np.arange(ROWS) // 3, area=RANDOM.uniform(1, 2, ROWS)
)
FIRST = 0.5 + 0.4 * TABLE["x"].values + np.linspace(-1.2, 1.2, 10)[TABLE["g"]]
SECOND = -0.4 + 0.3 * TABLE["x"].values + np.linspace(-1.2, 1.2, 8)[TABLE["h"]]
MEAN, OTHER, AREA = "y ~ x + iid(g)", "~ x + iid(h)", TABLE["area"].values


def negative_binomial(mean, k):
    return stats.nbinom(k, k / (k + mean))


def gamma(mean, shape):
    return stats.gamma(shape, scale=mean / shape)


class Mixed(NamedTuple):
    """Zero with a chance, and otherwise one of SciPy's distributions, perhaps without its zeros."""

    chance: np.ndarray
    other: object
    truncated: bool = False

    def _kept(self):
        return (1 - self.chance) / (self.other.sf(0) if self.truncated else 1)

    def logpdf(self, y):
        is_count = hasattr(self.other, "logpmf")
        with np.errstate(divide="ignore"):
            own = np.log(self._kept()) + (self.other.logpmf if is_count else self.other.logpdf)(y)
            own = np.where((y == 0) & (self.truncated or not is_count), -np.inf, own)
            return np.logaddexp(np.log(self.chance * (y == 0)), own)

    def mean(self):
        return self._kept() * self.other.mean()

    def rvs(self, random):
        levels = random.uniform(self.other.cdf(0) * self.truncated, 1, ROWS)
        return (random.random(ROWS) > self.chance) * self.other.ppf(levels)


class Categories(NamedTuple):
    chances: list

    def logpdf(self, y):
        return np.log(np.choose(y.astype(int), self.chances))

    def mean(self):
        return np.stack(self.chances, axis=-2)

    def rvs(self, random):
        return np.sum(np.cumsum(self.chances, axis=0) < random.random(ROWS), axis=0)


class Visits(NamedTuple):
    occupied: np.ndarray
    detected: np.ndarray

    def logpdf(self, y):
        """A third of its site's for each visit."""
        each = stats.bernoulli.pmf(y, self.detected).reshape(*self.detected.shape[:-1], -1, 3)
        chance, none = self.occupied[..., ::3], ~y.reshape(-1, 3).any(axis=1)
        return np.log(chance * each.prod(axis=-1) + (1 - chance) * none).repeat(3, -1) / 3

    def mean(self):
        return self.occupied * self.detected

    def rvs(self, random):
        return (
            (random.random(ROWS) < self.occupied)[::3].repeat(3)
            * (random.random(ROWS) < self.detected)
            * 1
        )


def poisson_link(a, b, area, amounts):
    some = -np.expm1(-area * np.exp(a))
    return Mixed(1 - some, amounts(area * np.exp(a + b) / some))


def ordinal(p, a):
    return Categories(
        list(np.diff([expit(cut - a) for cut in [-np.inf, *p["cuts"], np.inf]], axis=0))
    )


def varying(p):
    return np.exp(p["dispersion.Intercept"] + p["dispersion.x"] * TABLE["x"].values)


class Case(NamedTuple):
    family: str
    text: object
    #: From the parameters, the exposure and the predictors to the observations' distribution.
    law: object
    options: dict = {}  # noqa: RUF012


ZEROS, SPREAD = {"mean": MEAN, "zero": OTHER}, {"mean": MEAN, "dispersion": OTHER}
EXPOSED = {"exposure": "area"}
CASES = {
    "hurdle_gamma": Case(
        "hurdle_gamma", ZEROS, lambda p, _, a, b: Mixed(expit(b), gamma(np.exp(a), p["shape"]))
    ),
    "hurdle_lognormal": Case(
        "hurdle_lognormal",
        ZEROS,
        lambda p, _, a, b: Mixed(expit(b), stats.lognorm(p["sd"], scale=np.exp(a))),
    ),
    "hurdle_poisson": Case(
        "hurdle_poisson",
        ZEROS,
        lambda p, e, a, b: Mixed(expit(b), stats.poisson(e * np.exp(a)), True),
        EXPOSED,
    ),
    "zero_inflated_poisson": Case(
        "zero_inflated_poisson",
        ZEROS,
        lambda p, e, a, b: Mixed(expit(b), stats.poisson(e * np.exp(a))),
        EXPOSED,
    ),
    "zero_inflated_negative_binomial": Case(
        "zero_inflated_negative_binomial",
        ZEROS,
        lambda p, e, a, b: Mixed(expit(b), negative_binomial(e * np.exp(a), p["concentration"])),
        EXPOSED,
    ),
    "poisson_link_gamma": Case(
        "poisson_link_gamma",
        {"numbers": MEAN, "weight": OTHER},
        lambda p, e, a, b: poisson_link(a, b, e, lambda m: gamma(m, p["shape"])),
        EXPOSED,
    ),
    "poisson_link_lognormal": Case(
        "poisson_link_lognormal",
        {"numbers": MEAN, "weight": OTHER},
        lambda p, e, a, b: poisson_link(
            a, b, e, lambda m: stats.lognorm(p["sd"], scale=m * np.exp(-(p["sd"] ** 2) / 2))
        ),
    ),
    "random sd": Case("normal", SPREAD, lambda p, _, a, b: Mixed(0.0, stats.norm(a, np.exp(b)))),
    "fixed shape": Case(
        "gamma",
        {"mean": MEAN, "dispersion": "~ x"},
        lambda p, _, a: Mixed(0.0, gamma(np.exp(a), varying(p))),
    ),
    "three predictors": Case(
        "hurdle_gamma",
        SPREAD | {"zero": "~ x"},
        lambda p, _, a, b, c=-1.0: Mixed(expit(c), gamma(np.exp(a), np.exp(b))),
    ),
    "ordinal": Case("ordinal", MEAN, lambda p, _, a: ordinal(p, a)),
    "multinomial": Case(
        "multinomial",
        MEAN,
        lambda p, _, a, b: Categories(list(special.softmax([0 * a, a, b], axis=0))),
    ),
    "occupancy": Case(
        "occupancy",
        {"occupancy": "y ~ iid(g)", "detection": OTHER},
        lambda p, _, a, b: Visits(expit(a), expit(b)),
        {"site": "site"},
    ),
}
TRUTH = {"shape": 3.0, "sd": 0.5, "concentration": 4.0, "cuts": [-0.5, 0.4, 1.5]}
TRUTH |= {"dispersion.Intercept": 1.0, "dispersion.x": 0.4}
every_case = pytest.mark.parametrize("name", CASES)


def exposure_of(name):
    return AREA if "exposure" in CASES[name].options else 1.0


@functools.cache
def table_of(name):
    etas = (
        [FIRST] if name in ("ordinal", "fixed shape") else [FIRST + name.startswith("zero"), SECOND]
    )
    if name == "occupancy":
        etas = [2 * (FIRST - 0.4 * TABLE["x"].values), SECOND + 1]
    if name == "multinomial":
        etas = [FIRST, -2 * FIRST + 1]
    law = CASES[name].law(TRUTH, exposure_of(name), *etas)
    return TABLE.assign(y=law.rvs(np.random.default_rng(1)))


def model_of(name, table=None, **options):
    case = CASES[name]
    table = table_of(name) if table is None else table
    return jg.formula(case.text, table, case.family, **case.options, **options)


@functools.cache
def fit_of(name):
    return model_of(name).fit()


def law_at(name, params, eta, exposure=None):
    """For η with any leading axes."""
    etas = np.split(np.asarray(eta), eta.shape[-1] // ROWS, axis=-1)
    exposure = exposure_of(name) if exposure is None else exposure
    return CASES[name].law(jax.tree.map(np.asarray, params), exposure, *etas)


class Dense(NamedTuple):
    """Laplace's approximation by dense algebra, with a flat prior on the coefficients."""

    value: float
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, model, y, near=None):
        """Where there are several modes, it takes the one `near` this η."""
        Q, A = np.asarray(model.field.precision._dense()), np.asarray(model.A._dense())
        B = A if model.covariates is None else np.hstack([A, model.covariates])
        offset, extra = (
            0.0 if model.offset is None else np.asarray(model.offset),
            B.shape[1] - len(Q),
        )
        prior, z = np.pad(Q, (0, extra)), np.zeros(B.shape[1])
        if near is not None:
            z = np.linalg.solve(1e4 * B.T @ B + prior, 1e4 * B.T @ (near - offset))
        for _ in range(200):
            value, slope, bend = map(np.asarray, expansion(model.likelihood, y, B @ z + offset))
            pull, H = B.T @ slope - prior @ z, prior - B.T @ bend @ B
            values, vectors = np.linalg.eigh(H)
            step = vectors @ (vectors.T @ pull / abs(values))
            z += step / max(abs(B @ step).max(), 1)
            if abs(step).max() < 1e-10:
                break
        volume = np.linalg.slogdet(Q)[1] - np.log(values).sum() + extra * np.log(2 * np.pi)
        return cls(
            value + (volume - z @ prior @ z) / 2, B @ z + offset, B @ np.linalg.solve(H, B.T)
        )

    def draws(self, count=20_000):
        random = np.random.default_rng(0)
        half = random.multivariate_normal(0 * self.mean, self.covariance, count // 2, method="eigh")
        return self.mean + np.vstack([half, -half])


@jax.jit
def expansion(likelihood, y, eta):
    def total(eta):
        return likelihood.log_prob(y, eta).sum()

    return total(eta), jax.grad(total)(eta), jax.hessian(total)(eta)


@every_case
def test_the_density_is_scipys(name):
    model = model_of(name)
    params = jax.tree.map(lambda x: 1.1 * x + 0.1, model.init)
    built = model.build(params)
    eta = np.random.default_rng(2).normal(0, 1, built.A.shape[0])
    expected = law_at(name, params, eta).logpdf(model.y)
    np.testing.assert_allclose(built.likelihood.log_prob(model.y, eta), expected, 1e-9)


@every_case
def test_a_fit_is_at_the_peak_of_the_dense_approximation(name):
    fit = fit_of(name)
    build, (flat, unflatten) = fit.formula.build, jax.flatten_util.ravel_pytree(fit.params)
    dense, errors = Dense.of(fit.model, fit.y), jax.flatten_util.ravel_pytree(fit.stderr)[0]
    assert fit.converged and fit.log_likelihood().value == pytest.approx(dense.value, abs=1e-5)
    for step in 0.01 * np.diag(errors):
        low, high = (Dense.of(build(unflatten(flat + x)), fit.y).value for x in (-step, step))
        assert abs(high - low) / 0.02 < 0.1 * max((2 * dense.value - low - high) / 1e-4, 1) ** 0.5


@every_case
def test_responses_are_those_of_dense_draws(name):
    fit = fit_of(name)
    expected = law_at(name, fit.params, Dense.of(fit.model, fit.y).draws(4000), 1.0).mean()
    found, sd = fit.predict(table_of(name), scale="response"), expected.std(axis=0)
    assert np.max(abs(found.mean - expected.mean(axis=0)) / sd) < 0.05
    np.testing.assert_allclose(found.sd, sd, 0.12)
    assert np.max(abs(found.quantile(0.9) - np.quantile(expected, 0.9, axis=0)) / sd) < 0.2
    np.testing.assert_allclose(found.exceedance(np.quantile(expected, 0.3, axis=0)), 0.7, 0.06)


@every_case
def test_simulations_residuals_totals_and_densities_agree_with_scipy(name):
    fit, table = fit_of(name), table_of(name)
    mixture = fit._centred(KEY)
    drawn = mixture.sample(KEY, np.zeros(2000, int), None, None)
    own = fit.model
    eta = drawn.predict(
        own.A, covariates=own.covariates, offset=0 if own.offset is None else own.offset
    )
    law, simulated = law_at(name, fit.params, eta), fit.simulate(KEY, 400)
    if isinstance(law, Categories):
        simulated = simulated[:, None] == np.arange(len(law.chances))[:, None]
    error = simulated.mean(axis=-1).std(axis=0) / 20
    assert (abs(simulated.mean(axis=(0, -1)) - law.mean().mean(axis=(0, -1))) < 4 * error).all()
    totals = law_at(name, fit.params, eta, 1.0).mean().sum(axis=-1)
    found = fit.total(table)
    assert (abs(found["mean"] - totals.mean(axis=0)) < 0.1 * totals.std(axis=0)).all()
    np.testing.assert_allclose(found["sd"], totals.std(axis=0), 0.12)
    share = 3 if name == "occupancy" else 1
    expected = (special.logsumexp(share * law.logpdf(fit.formula.y), axis=0) - np.log(2000)) / share
    assert np.quantile(abs(fit.log_density(table) - expected), 0.95) < 0.03
    assert stats.kstest(fit.residuals(KEY), "norm").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["zero_inflated_poisson", "random sd", "occupancy", "hurdle_poisson"]
)
def test_a_trace_gives_the_dense_value_and_gradient(name):
    model = model_of(name)
    params = jax.tree.map(jnp.asarray, model.init)
    value, gradient = jax.jit(jax.value_and_grad(lambda p: model.build(p).log_prob(model.y)))(
        params
    )
    assert value == pytest.approx(Dense.of(model.build(params), model.y).value, abs=1e-5)
    for key, slope in gradient.items():
        low, high = (model.build(params | {key: params[key] + x}) for x in (-1e-4, 1e-4))
        rise = Dense.of(high, model.y).value - Dense.of(low, model.y).value
        assert slope == pytest.approx(rise / 2e-4, rel=1e-3, abs=1e-3), key


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zero_inflated_negative_binomial", "multinomial"])
def test_the_iterative_route_agrees(name):
    exact, found = fit_of(name), model_of(name, method="iterative").fit(probes=256)
    assert found.probe_error < 0.2
    for key, value in exact.params.items():
        assert abs(found.params[key] - value) < 3 * found.probe_error * exact.stderr[key], key
    assert (abs(found.coefficients - exact.coefficients) < 0.1 * exact.coefficient_stderr).all()
    ours, theirs = found.fitted(scale="response", probes=512), exact.fitted(scale="response")
    assert np.max(abs(ours.mean - theirs.mean) / theirs.sd) < 0.15
    np.testing.assert_allclose(ours.sd, theirs.sd, 0.15)


@pytest.mark.parametrize("name", ["zero_inflated_poisson", "hurdle_gamma", "occupancy", "ordinal"])
def test_a_missing_response_counts_as_a_row_that_is_not_there(name):
    table = table_of(name)
    is_kept, prior = np.arange(ROWS) % 7 > 0, {"coefficient_prior": dist.Normal(0, 2)}
    gappy, short = (
        model_of(name, x, **prior)
        for x in (table.assign(y=table["y"].where(is_kept)), table[is_kept])
    )
    values = [x.build(short.init).log_prob(x.y) for x in (gappy, short)]
    assert float(values[0]) == pytest.approx(float(values[1]), abs=1e-6)
    assert (np.isnan(gappy.fit().residuals(KEY)) == ~is_kept).all()


def test_parts_are_predicted_and_simulated_alone():
    fit, table = fit_of("zero_inflated_poisson"), TABLE[["x", "g", "h", "area"]]
    dense = Dense.of(fit.model, fit.y)
    draws = dense.draws()
    for part, rows, link in (("mean", slice(ROWS), np.exp), ("zero", slice(ROWS, None), expit)):
        found = fit.predict(table, part=part)
        np.testing.assert_allclose(found.mean, dense.mean[rows], atol=1e-5)
        np.testing.assert_allclose(found.sd**2, np.diag(dense.covariance)[rows], 1e-4)
        response = fit.predict(table, part=part, scale="response").mean
        np.testing.assert_allclose(response, link(draws[:, rows]).mean(axis=0), 0.01)
        size = AREA if part == "mean" else 1.0
        total = fit.total(table, size, part=part)["mean"].item()
        assert fit.simulate(KEY, 500, part=part).sum(axis=1).mean() == pytest.approx(total, 0.02)
    fit.predict(TABLE[["x", "h"]], part="zero")  # it needs no column of the other predictor's
    effect = fit.effect("zero.iid(h)")
    np.testing.assert_allclose(
        effect["mean"], fit.model.split(fit.posterior().mean)["zero.iid(h)"], atol=1e-6
    )
    np.testing.assert_allclose(effect["sd"] ** 2, fit.posterior().variances()[-8:], 1e-5)
    with pytest.raises(ValueError, match="Name one with part="):
        fit.predict(table)


def test_new_groups_add_their_variance_to_a_response():
    fit = fit_of("zero_inflated_poisson")
    rows, random = pd.DataFrame({"x": [0.0], "g": [99], "h": [99]}), np.random.default_rng(0)
    a, b = (fit.predict(rows, part=part) for part in ("mean", "zero"))
    assert a.sd[0] ** 2 == pytest.approx(
        fit.params["iid(g).sigma"] ** 2 + fit.coefficient_stderr[0] ** 2
    )
    draws = np.exp(random.normal(a.mean, a.sd, 200_000)) * expit(
        -random.normal(b.mean, b.sd, 200_000)
    )
    assert fit.predict(rows, scale="response").mean[0] == pytest.approx(draws.mean(), 0.01)


def test_categories_keep_their_labels_and_their_order():
    labels = ["low", "fair", "good", "best"]
    text = pd.Series(labels)[table_of("ordinal")["y"]].values
    with pytest.raises(TypeError, match="order is not known"):
        jg.formula(MEAN, TABLE.assign(y=text), "ordinal")
    fit = jg.formula(MEAN, TABLE.assign(y=pd.Categorical(text, labels)), "ordinal").fit()
    np.testing.assert_allclose(fit.params["cuts"], fit_of("ordinal").params["cuts"])
    assert set(fit.simulate(KEY)[0]) == set(labels)
    every = fit.predict(scale="response").mean
    np.testing.assert_allclose(fit.predict(scale="response", part="good").mean, every[2])
    assert fit.total(TABLE, by="h").loc["best", "mean"].sum() == pytest.approx(
        np.sum(text == "best"), 0.1
    )


def saturating(params, y, eta):
    """A growth curve's height and rate, with errors that are not normal."""
    mean = eta[0] * -jnp.expm1(-jnp.exp(eta[1]) * params["age"])
    return dist.StudentT(4, mean, jnp.exp(params["log_scale"])).log_prob(y)


def test_a_function_of_ones_own_may_be_neither_linear_nor_concave():
    age, random = np.tile(np.linspace(0.3, 6, 15), 16), np.random.default_rng(3)
    y = (3 + FIRST - 0.4 * TABLE["x"]) * -np.expm1(-np.exp(SECOND) * age) + 0.2 * random.standard_t(
        4, ROWS
    )
    family = jg.likelihood(saturating, {"age": age, "log_scale": 0.0}, predictors=2)
    fit = jg.formula({"height": "y ~ iid(g)", "rate": OTHER}, TABLE.assign(y=y), family).fit()
    dense = Dense.of(fit.model, fit.y, fit._mode[: 2 * ROWS])
    assert fit.log_likelihood().value == pytest.approx(dense.value, abs=1e-5)
    assert abs(fit.params["log_scale"] - np.log(0.2)) < 2.5 * fit.stderr["log_scale"]
    np.testing.assert_allclose(
        fit.fitted(part="rate").sd ** 2, np.diag(dense.covariance)[ROWS:], 1e-4
    )


def cauchy(scale, y, eta):
    return dist.Cauchy(eta[0], scale).log_prob(y)


def test_one_predictor_that_is_not_concave_gets_its_true_curvature_in_a_stack():
    y = np.append(
        FIRST[:100] + stats.cauchy.rvs(0, 0.3, 100, random_state=0),
        table_of("hurdle_poisson")["y"][100:],
    )
    likelihood = jg.stack([(jg.likelihood(cauchy, 0.3, predictors=1), 100), (jg.poisson(), 140)])
    model = jg.LatentGaussian(jg.iid(10, 0.7), jg.indicators(TABLE["g"]), likelihood, np.ones(ROWS))
    dense = Dense.of(model, y, np.append(FIRST[:100], np.zeros(140)))
    assert model.log_prob(y) == pytest.approx(dense.value, abs=1e-5)


def test_units_of_the_response_change_no_estimate_of_a_random_dispersion():
    table, fit = table_of("random sd"), fit_of("random sd")
    other = model_of("random sd", table.assign(y=1e6 * table["y"])).fit()
    np.testing.assert_allclose(other.coefficients, 1e6 * fit.coefficients, 1e-3)
    for name in ("dispersion.x", "dispersion.iid(h).sigma"):
        assert other.params[name] == pytest.approx(float(fit.params[name]), 0.01)


def test_a_normal_with_a_formula_for_its_sd_stays_exact_and_predicts_its_noise():
    fit = jg.formula({"mean": MEAN, "dispersion": "~ x"}, table_of("random sd")).fit()
    assert isinstance(fit.model, jg.LinearGaussian)
    noisy, bare = fit.predict(TABLE, noise=True), fit.predict(TABLE)
    np.testing.assert_allclose(noisy.sd**2 - bare.sd**2, varying(fit.params) ** 2)
    np.testing.assert_allclose(
        fit.predict(TABLE, part="dispersion", scale="response").mean, varying(fit.params)
    )


def test_a_hurdle_is_compared_with_a_tweedie():
    table, options = table_of("hurdle_gamma"), {"coefficients": "maximised"}
    fits = {"hurdle": model_of("hurdle_gamma").fit(**options)}
    fits["tweedie"] = jg.formula(MEAN, table, "tweedie").fit(**options)
    found = jg.compare(fits)
    assert found.names[0] == "hurdle" and found.parameters == {"hurdle": 7, "tweedie": 5}
    parts = (
        jg.formula(MEAN, table.query("y > 0"), "gamma"),
        jg.formula(f"I(y == 0) {OTHER}", table, "binomial"),
    )
    apart = sum(model.fit(**options).log_likelihood().value for model in parts)
    assert found.value["hurdle"] == pytest.approx(float(apart), abs=0.01)


@pytest.mark.parametrize(
    "name", ["zero_inflated_poisson", "occupancy", "ordinal", "three predictors"]
)
def test_a_saved_fit_predicts_the_same(name, tmp_path):
    jg.save(
        tmp_path / "fit", [fit_of(name), found := fit_of(name).predict(TABLE, scale="response")]
    )
    fit, stored = jg.load(tmp_path / "fit")
    np.testing.assert_allclose(fit.predict(TABLE, scale="response").mean, found.mean)
    np.testing.assert_array_equal(stored.quantile(0.2), found.quantile(0.2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zero_inflated_poisson", "hurdle_gamma", "occupancy"])
def test_leave_one_out_is_that_of_reweighted_draws(name, tmp_path):
    held = {key: float(value) for key, value in fit_of(name).params.items()}
    posterior = model_of(name, priors=held, coefficient_prior=dist.Normal(0, 2)).infer()
    jg.save(tmp_path / "posterior", posterior)
    found, own = jg.load(tmp_path / "posterior").loo(KEY), posterior.model
    eta, share = (
        posterior.sample(KEY, 4000).predict(own.A, covariates=own.covariates),
        3 if name == "occupancy" else 1,
    )
    logs = share * law_at(name, held, eta).logpdf(posterior.formula.y)
    expected = (np.log(4000) - special.logsumexp(-logs, axis=0)) / share
    assert np.quantile(abs(found.log_density - expected), 0.9) < 0.03
    assert stats.kstest(found.pit, "uniform").pvalue > 0.01


def test_models_that_the_data_cannot_identify_are_named():
    visits = table_of("occupancy")
    with pytest.raises(ValueError, match=r"more than one visit.*Add repeated visits"):
        model_of("occupancy", visits[::3])
    with pytest.raises(ValueError, match="'x' differs between the visits to the site 0"):
        jg.formula("y ~ x", visits, "occupancy", site="site")
    fit, moved = model_of("occupancy", visits).fit(), visits.assign(g=np.roll(visits["g"], 1))
    for use in (fit.log_density, lambda table: fit.simulate(KEY, table=table)):
        with pytest.raises(ValueError, match="'g' differs between the visits to the site"):
            use(moved)
    for seed in reversed(range(8)):  # rounding must not end a search that is bound for infinity
        counts = TABLE.assign(y=np.random.default_rng(seed).binomial(4, 0.4, ROWS))
        with pytest.raises(jg.ConvergenceError, match="may not identify the chance of an extra"):
            jg.formula({"mean": "y ~ x", "zero": "~ 1"}, counts, "zero_inflated_poisson").fit()
    with pytest.raises(jg.ConvergenceError, match="may not identify the chance of an extra zero"):
        jg.formula({"mean": MEAN, "zero": "~ 1"}, counts, "zero_inflated_poisson").fit()
    with pytest.raises(ValueError, match=r"zero.Intercept.* separates"):
        jg.formula({"mean": MEAN, "zero": "~ 1"}, counts.query("y > 0"), "hurdle_poisson").fit()


@pytest.mark.parametrize(
    "text, family, message",
    [
        ({"mean": MEAN, "zero": OTHER}, "poisson", "has no predictor 'zero'"),
        ({"mean": MEAN, "dispersion": OTHER}, "poisson", "has no predictor 'dispersion'"),
        ({"mean": MEAN, "zero": "x ~ 1"}, "hurdle_gamma", "one response between them"),
        ({"mean": "~ x"}, "gamma", "one response between them"),
        ({"mean": MEAN, "zero": "~ depth"}, "hurdle_gamma", "'depth' is not a column"),
        ({"mean": MEAN, "dispersion": "~ x + I(2 * x)"}, "gamma", "collinear"),
        ("y ~ 0 + C(h)", "ordinal", "cuts take the intercept's place"),
        ("y ~ x", "occupancy", "needs site="),
    ],
)
def test_bad_formulas_are_refused(text, family, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jg.formula(text, table_of("ordinal"), family)
