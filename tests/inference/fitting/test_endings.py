"""How a fit ends when it is interrupted, or when the data cannot decide."""

import pickle

import jax
import numpy as np
import pytest
from numpyro.distributions import constraints

import jaxgmrf as jg
from jaxgmrf.inference.fitting.objective import Objective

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

    def interrupted(*arguments):
        if len(calls) == 3:
            raise KeyboardInterrupt
        calls.append(arguments)
        return evaluate(*arguments)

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
