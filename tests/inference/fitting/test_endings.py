"""How a fit ends when it is interrupted, or when the data cannot decide."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpyro.distributions import constraints

import jaxgmrf as jg
from jaxgmrf.fitting import search
from jaxgmrf.objective.objective import Objective
from tests import reference as ref

GRID = jg.Grid(60)
GUESS = {"range": 5.0, "sigma": 3.0, "noise": 1.0}
WHITE = np.random.default_rng(0).normal(size=60)
WAVE = np.sin(np.arange(60) / 4)


def fit_to(y, init=GUESS, **options):
    def build(p):
        return jg.LinearGaussian(jg.matern(GRID, p["range"], p["sigma"]), None, p["noise"])

    return jg.fit(build, y, init, constraints=constraints.positive, progress=False, **options)


def test_an_interrupted_fit_hands_back_its_progress_and_can_go_on(monkeypatch):
    y, evaluate, calls = WAVE + 0.2 * WHITE, Objective.evaluate, []

    def interrupted(*arguments, **options):
        if len(calls) == 3:
            raise KeyboardInterrupt
        calls.append(arguments)
        return evaluate(*arguments, **options)

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="interrupted"):
        patch.setattr(Objective, "evaluate", interrupted)
        stopped = pickle.loads(pickle.dumps(fit_to(y)))
    assert not stopped.converged and len(stopped.history) == 3
    whole, resumed = fit_to(y), fit_to(y, stopped.params)
    assert stopped.params["noise"] == pytest.approx(whole.history.params["noise"][2])
    gaps = jax.tree.map(
        lambda a, b, error: abs(a - b) / error, whole.params, resumed.params, whole.stderr
    )
    assert resumed.converged and max(gaps.values()) < 0.2


@pytest.mark.filterwarnings("ignore:The range")
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (WAVE, "do not identify noise"),
        (np.full(60, 3.0), r"do not identify noise.*y is constant"),
        (np.zeros(60), r"do not identify .*y is constant"),
        (5 + 0.3 * WHITE[::-1] * (-1) ** np.arange(60), "do not identify range"),
    ],
    ids=["no noise", "constant", "zero", "a range far beyond the domain"],
)
def test_what_the_data_cannot_decide_is_named(y, message):
    with pytest.warns(RuntimeWarning, match=message):
        fit_to(y)


def test_a_fit_that_is_cut_short_does_not_blame_the_data():
    with pytest.warns(RuntimeWarning, match="Raise max_steps"):
        assert "identify" not in fit_to(1e6 * (WAVE + 0.2 * WHITE), max_steps=5).message


def test_other_data_with_other_gaps_compile_nothing(compilations):
    y, gaps = WAVE + 0.2 * WHITE, np.arange(60) % 7 == 0
    fit_to(np.where(gaps, np.nan, y))
    with compilations() as found:
        fit_to(np.where(np.roll(gaps, 1), np.nan, 2 * y))
    assert not found


def test_replicates_have_no_single_posterior():
    with pytest.raises(ValueError, match=r"fit\.y\[row\]"):
        fit_to(WAVE + 0.2 * np.stack([WHITE, WHITE[::-1]])).posterior()


def distances(fit, other):
    return [abs(fit.params[k] - other.params[k]) / other.stderr[k] for k in other.params]


def test_the_last_steps_go_on_until_the_optimum_or_say_that_they_did_not(monkeypatch):
    y, observe = WAVE + 0.2 * WHITE, search.observed_curvature
    settled = fit_to(y)
    assert settled.history.remaining[-1] <= 0.05

    def unsettled(objective, point, *arguments):
        """From here on, the score has an error that never shrinks."""
        found, evaluate = observe(objective, point, *arguments), objective.evaluate
        random = np.random.default_rng(0)

        def noisy(*arguments, **options):
            point = evaluate(*arguments, **options)
            return dataclasses.replace(point, score=point.score + 20 * random.normal(size=3))

        objective.evaluate, point.score = noisy, point.score + 20
        return found

    monkeypatch.setattr(search, "observed_curvature", unsettled)
    with pytest.warns(RuntimeWarning, match="NOT converge: its last steps did not settle"):
        assert not fit_to(y).converged


def test_a_minimum_is_not_taken_for_the_optimum():
    """By symmetry the slope is zero at the start, midway between two modes."""

    def build(angle):
        mean = jnp.r_[jnp.cos(angle), jnp.sin(angle), jnp.zeros(58)]
        return jg.iid(60, 1.0, mean=mean)

    with pytest.warns(RuntimeWarning, match="saddle.*not positive definite"):
        assert not jg.fit(build, -3 * np.eye(60)[0], 0.0, progress=False).converged


def test_polyak_s_steps_converge():
    y = WAVE + 0.2 * WHITE
    fit = fit_to(y, optimizer=optax.polyak_sgd(), max_steps=400)
    assert fit.converged and max(distances(fit, fit_to(y))) < 0.1


@pytest.mark.slow
def test_a_frozen_parameter_counts_as_a_constant():
    y, labels = WAVE + 0.2 * WHITE, {"range": "frozen", "sigma": "free", "noise": "free"}
    rate = optax.linear_schedule(0, 0.1, 3)
    optimizer = optax.partition({"free": optax.adam(rate), "frozen": optax.set_to_zero()}, labels)
    fit = fit_to(y, {**GUESS, "range": 20.0}, optimizer=optimizer, max_steps=300)
    assert fit.converged and "held range fixed" in fit.message
    assert fit.params["range"] == pytest.approx(20) and fit.stderr["range"] == 0

    def log_density(p):
        S = ref.general_matern_covariance(GRID, 20.0, 1.0) * p[0] ** 2 + p[1] ** 2 * jnp.eye(60)
        return ref.gaussian_log_density(y, S)

    found = jnp.array([fit.params["sigma"], fit.params["noise"]])
    stderr = np.diagonal(np.linalg.inv(-jax.jit(jax.hessian(log_density))(found))) ** 0.5
    assert np.abs(jax.jit(jax.grad(log_density))(found) * stderr).max() < 0.06
    np.testing.assert_allclose([fit.stderr["sigma"], fit.stderr["noise"]], stderr, 0.1)


def test_an_optimiser_that_never_moves_is_named():
    with pytest.warns(RuntimeWarning, match="never moved noise, range, sigma"):
        fit_to(WAVE + 0.2 * WHITE, optimizer=optax.sgd(0.0), max_steps=3)


def test_a_parameter_that_starts_late_is_not_taken_for_a_frozen_one():
    late = optax.conditionally_mask(optax.adam(0.1), lambda step: step >= 5)
    parts = {"early": optax.chain(optax.zero_nans(), optax.adam(0.1)), "late": late}
    optimizer = optax.partition(parts, ("early", "late"))

    def build(p):
        return jg.iid(60, jnp.exp(p[1]), mean=p[0])

    fit = jg.fit(build, 1 + WHITE / 3, (0.0, 0.0), optimizer=optimizer, progress=False)
    exact = 1 + WHITE.mean() / 3, np.log(WHITE.std() / 3)
    assert np.all(np.abs(np.subtract(fit.params, exact)) < 0.06 * np.array(fit.stderr))
