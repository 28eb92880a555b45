"""Questions that have no sound answer, and predictions that leave a term out."""

import dataclasses
import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg
from jaxgmrf.numpyro import predict
from jaxgmrf.results.leave_one_out import leave_one_out
from jaxgmrf.results.mixture import Component, Mixture
from tests import reference as ref

KEY, N = jax.random.key(0), 12
Y, ONES, SITE = 100 + np.sin(np.arange(N)), np.ones(N), np.arange(N) % 3
A = {"time": jg.identity(N), "site": jg.indicators(SITE)}


def build(sd):
    fields = {"time": jg.iid(N, 0.8), "site": jg.iid(3, 0.5)}
    return jg.LinearGaussian(fields, A, sd, ONES, offset=40.0)


@functools.cache
def posterior():
    return jg.infer(build, Y, dist.LogNormal(-1, 0.3), progress=False)


def test_a_term_is_left_out_in_silence_only_if_that_is_spelt_out():
    model, part, X = build(0.3), {"time": A["time"]}, ONES[:, None]
    S = (0.64 + 0.09) * np.eye(N) + 0.25 * (SITE[:, None] == SITE)
    expected = ref.kriging(S, 0.64 * np.eye(N), 0.64 * ONES, Y - 40, X, 0 * X)
    with pytest.warns(UserWarning, match="'site' and the covariates and the model's offset"):
        found = [model.predict(Y, part)]
    found += [model.predict(Y, {**part, "site": x}, covariates=x, offset=x) for x in (0, False)]
    for one in (*found, model.predict(Y, {"time": None})):
        assert_allclose([one.mean, one.sd], expected, atol=1e-9)
    with pytest.warns(UserWarning, match="'site': 0"):
        model.predict(Y, {"time": None}, covariates=ONES, offset=40)
    with pytest.raises(ValueError, match="covariates=0"):
        model.predict(Y, {**part, "site": 0}, offset=0)


@pytest.mark.parametrize("verb", ["posterior", "draws", "counts", "samples"])
def test_every_way_to_predict_warns_once_at_the_callers_line(verb):
    counts = jg.LatentGaussian(
        {"time": jg.iid(N), "site": jg.iid(3)}, A, jg.poisson(), ONES, offset=4
    )
    ask = {
        "posterior": lambda **terms: posterior().predict(A, **terms).mean,
        "draws": lambda **terms: posterior().sample(KEY, 4).predict(A, **terms),
        "counts": lambda **terms: counts.predict(np.round(Y), A, **terms).mean,
        "samples": lambda **terms: predict(build, np.array([0.3, 0.4]), Y, A, KEY, **terms).mean,
    }[verb]
    with pytest.warns(UserWarning, match="offset=0") as caught:
        without = ask(covariates=ONES)
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(ask(covariates=ONES, offset=7), without + 7)


def test_the_way_to_simulate_that_the_refusal_names():
    with pytest.raises(ValueError, match=r"fit\.sample\(key, n\)\.predict"):
        (model := posterior().model).sample(KEY)
    draws = posterior().sample(KEY, 200)
    eta = draws.predict(model.A, covariates=model.covariates, offset=model.offset)
    simulated = np.asarray(jg.normal(model.noise_sd).sample(jax.random.key(1), eta))
    assert abs(simulated.mean(axis=1) - Y.mean()).max() < 0.6


def loo(model, y):
    y = jax.device_put(np.asarray(y, float))
    mixture = Mixture(np.ones(1), (Component(model, *model._gaussian(y)),))
    return leave_one_out(mixture, np.asarray(y), KEY, 16)


LEVELS = np.eye(4)[[0] * 6 + [1, 1, 1, 2, 2, 3]]


def test_the_only_row_of_a_level_has_no_density():
    y = np.where(np.arange(N) == 9, np.nan, Y)
    found = loo(jg.LinearGaussian(jg.iid(N, 0.8), None, 0.6, 1e6 * LEVELS), y)
    assert np.flatnonzero(found.doubtful).tolist() == [10, 11] and "improper" in str(found)
    assert np.isnan(found.log_density[9:]).all() and np.isnan(found.pit[9:]).all()
    others = (LEVELS @ LEVELS.T - np.eye(N))[:9]
    count = others.sum(axis=1)
    exact = stats.norm(others @ Y / count, np.sqrt(1 + 1 / count)).logpdf(Y[:9])
    assert found.elpd == pytest.approx(exact.sum())
    proper = jg.LinearGaussian(jg.iid(N), None, 0.6, LEVELS, coefficient_prior=dist.Normal(0, 99))
    assert np.isfinite(loo(proper, Y).log_density).all()


@pytest.mark.parametrize(
    ("likelihood", "y", "rows"),
    [
        (jg.poisson(np.arange(N) != 9), [1, 2, 0, 3, 1, 0, 0, 4, 0, 0, 2, 5], [7, 10, 11]),
        (jg.binomial(2), [2, 0, 2, 0, 0, 2, 2, 0, 2, 1, 1, 1], [7, 11]),
    ],
)
def test_nor_has_the_only_count_that_keeps_a_level_finite(likelihood, y, rows):
    found = loo(jg.LatentGaussian(jg.iid(N, 0.3), None, likelihood, LEVELS), y)
    assert np.flatnonzero(np.isnan(found.log_density)).tolist() == rows
    assert np.flatnonzero(found.doubtful).tolist() == rows


def test_a_probability_is_not_compared_with_a_density():
    def compare(y, *likelihoods):
        models = (jg.LatentGaussian(jg.iid(N), None, x) for x in likelihoods)
        y = jax.device_put(y)
        return jg.compare([dataclasses.replace(posterior(), model=m, y=y) for m in models])

    some, zeros = 1.0 + SITE, 1.0 * SITE
    tweedie, normal, hurdle = jg.tweedie(1.5, 1), jg.normal(1), jg.zero_inflated(jg.gamma(2), 0.3)
    for y, *pair in (
        (zeros, normal, tweedie),
        (zeros, hurdle, normal),
        (some, jg.poisson(), tweedie),
        (some, jg.weibull(1, SITE == 1), jg.gamma(1)),
        (some, jg.stack([(normal, N - 1), (jg.binomial(5), 1)]), normal),
    ):
        with pytest.raises(ValueError, match=r"probability.*density"):
            compare(y, *pair)
    assert len(compare(np.where(SITE, zeros, np.nan), tweedie, normal).names) == 2
    gaps = []
    for unit in (1.0, 1e3):  # Where the masses agree, the units cancel.
        scaled = jg.tweedie(1.5, unit**0.5), hurdle
        models = [jg.LatentGaussian(jg.iid(N), None, x, offset=np.log(unit)) for x in scaled]
        y = jax.device_put(unit * zeros)
        value = jg.compare([dataclasses.replace(posterior(), model=m, y=y) for m in models]).value
        gaps.append(value[0] - value[1])
    assert gaps[0] == pytest.approx(gaps[1])
