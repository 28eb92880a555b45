"""Covariates that are stored by their entries, beside the same ones as a plain array.

The plain ones keep their levels as columns, which other tests check by dense algebra.
"""

import copy
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmrf as jg
from jaxgmrf.inputs import columns
from jaxgmrf.inputs.columns import SparseColumns
from tests import reference as ref

KEY, ROWS, RANDOM = jax.random.key(0), 240, np.random.default_rng(0)
LEVEL, GROUP = RANDOM.permutation(ROWS) % 40, RANDOM.choice(12, ROWS)
SLOPE, A = RANDOM.normal(size=ROWS), jg.indicators(GROUP)
X = np.c_[np.ones(ROWS), np.eye(40)[LEVEL][:, 1:], SLOPE]
ETA = 1.5 + X @ RANDOM.normal(0, 0.2, 41) + RANDOM.normal(0, 0.5, 12)[GROUP]
GAPS = np.where(np.arange(ROWS) % 17, 0, np.nan)
Y, COUNTS = RANDOM.normal(ETA, 0.5) + GAPS, RANDOM.poisson(np.exp(ETA)) + GAPS
PRIOR = {"coefficient_prior": dist.Normal(0.1, 8.0)}
#: A slope for each level, too.
SLOPES = np.c_[X, X[:, 1:40] * SLOPE[:, None]]


def gaussian(log, X=X, **options):
    return jg.LinearGaussian(jg.iid(12, jnp.exp(log)), A, 0.5, X, **options)


def counts(log, X=X, **options):
    return jg.LatentGaussian(jg.iid(12, jnp.exp(log)), A, jg.poisson(), X, **options)


def intrinsic(log):
    return jg.LinearGaussian(jg.random_walk(12, jnp.exp(log)), A, 0.5, X[:, 1:])


def hidden(log):
    field = jg.bym2(jg.Graph.from_edges(ref.map_edges(12)), 0.6, jnp.exp(log))
    return jg.LatentGaussian(field, A, jg.poisson(), X, offset=SLOPE / 9, **PRIOR)


slow = pytest.mark.slow
MODELS = {
    "gaussian": (gaussian, Y),
    "counts": (counts, COUNTS),
    "only zeros": (lambda log: counts(log, **PRIOR), COUNTS * (LEVEL != 5)),
    "intrinsic": (intrinsic, Y),
    "hidden": (hidden, COUNTS),
    "slopes": (lambda log: gaussian(log, SLOPES), Y),
}
QUICK = [name if name == "only zeros" else pytest.param(name, marks=slow) for name in MODELS]


@pytest.fixture
def sparse(monkeypatch):
    monkeypatch.setattr(columns, "_MANY_CELLS", 1)


@pytest.fixture
def both(monkeypatch):
    """A function's results with the sparse store, and with the plain one."""

    def run(work):
        with monkeypatch.context() as patch:
            patch.setattr(columns, "_MANY_CELLS", 1)
            assert isinstance(gaussian(0.0)._covariates, SparseColumns)
            found = work()
        with monkeypatch.context() as patch:
            patch.setattr(columns, "_MANY_LEVELS", 10**9)
            assert isinstance(gaussian(0.0)._covariates, jax.Array)
            return found, work()

    return run


def assert_same(pair, tolerance):
    for name in pair[0]:
        assert_allclose(pair[0][name], pair[1][name], tolerance, tolerance, err_msg=name)


def answers_of(result):
    own, response = result.model.covariates, result.fitted(KEY, scale="response")
    new = result.predict(None, KEY, covariates=np.asarray(own)[:12] / 2, offset=0.0)
    loo = result.loo(KEY) if hasattr(result, "loo") else None
    found = {"params": result.params, "coefficients": result.coefficients}
    found |= {"new": [new.mean, new.sd], "fitted": [response.mean, response.sd]}
    return found | ({"loo": [loo.log_density, loo.pit, loo.doubtful]} if loo else {})


def fitted(build, y, **options):
    return jg.fit(lambda log: build(log), y, -0.5, KEY, log_prior=lambda t: -(t**2), **options)


@pytest.mark.parametrize("name", QUICK)
def test_fit(name, both):
    def work():
        fit = fitted(*MODELS[name])
        found = {"sd": fit.coefficient_stderr, "value": fit.log_likelihood().value}
        return answers_of(fit) | found

    assert_same(both(work), 1e-5)


@pytest.mark.parametrize("name", QUICK)
def test_infer(name, both):
    def work():
        build, y = MODELS[name]
        found = jg.infer(lambda log: build(log), y, dist.Normal(-0.7, 0.3), progress=False)
        assert found.reliable
        return answers_of(found) | {"sd": found.coefficient_sd, "evidence": found.log_evidence}

    # Rows of counts are grouped by rough draws, which differ between the two forms.
    assert_same(both(work), 1e-5 if MODELS[name][1] is Y else 0.02)


@pytest.mark.parametrize("name", QUICK)
def test_joint_draws(name, both):
    def work():
        draws = (fit := fitted(*MODELS[name])).sample(KEY, 4000)
        eta = draws.predict(A, covariates=fit.model.covariates, offset=0.0)
        return np.c_[draws.field, draws.coefficients, eta]

    found, expected = both(work)
    assert abs((found.mean(axis=0) - expected.mean(axis=0)) / expected.std(axis=0)).max() < 0.1
    assert_allclose(found.std(axis=0), expected.std(axis=0), 0.08)


@slow
def test_compare_and_maximised_coefficients(both):
    def work():
        fits = {
            "iid": fitted(gaussian, Y),
            "reversed": fitted(lambda t: gaussian(t, X[:, ::-1]), Y),
        }
        assert "reversed" in str(jg.compare(fits, KEY))
        with pytest.raises(ValueError, match="flat prior"):
            jg.compare({**fits, "doubled": fitted(lambda t: gaussian(t, 2 * X), Y)}, KEY)
        best = fitted(gaussian, Y, coefficients="maximised")
        values = [fit.log_likelihood().value for fit in (*fits.values(), best)]
        return {"values": values, "coefficients": best.coefficients}

    assert_same(both(work), 1e-6)


@slow
@pytest.mark.parametrize(("make", "y"), [(gaussian, Y), (counts, COUNTS)])
def test_a_model_passes_through_jit_grad_and_vmap(make, y, both):
    def work():
        value = jax.value_and_grad(lambda log: make(log, **PRIOR).log_prob(y))
        model, scales = make(-0.5), jnp.array([1.0, 2.0])
        return {
            "built inside": jax.jit(value)(-0.5),
            "passed in": jax.jit(lambda model: model.log_prob(y))(model),
            "read inside": jax.jit(lambda model: model.covariates)(model),
            "traced": jax.jit(jax.vmap(lambda x: make(-0.5, x * X).log_prob(y)))(scales),
        }

    assert_same(both(work), 1e-7)


@slow
def test_covariates_that_follow_a_parameter(both):
    def work():
        return answers_of(fitted(lambda t: gaussian(-0.5, jnp.exp(t) * X, **PRIOR), Y))

    assert_same(both(work), 1e-6)


@slow
def test_the_iterative_route(both):
    def work():
        fit = fitted(lambda log: gaussian(log, method="iterative"), Y)
        return answers_of(fit) | {"draws": fit.sample(KEY, 3).coefficients}

    assert_same(both(work), 1e-6)


@slow
def test_simulation_conditioning_and_the_sampler(both):
    def work():
        chain = jg.sample_posterior(counts(-0.5), COUNTS, KEY, num_samples=5, num_warmup=5)
        return {
            "data": gaussian(-0.5, **PRIOR).sample(KEY),
            "field": gaussian(-0.5).condition(Y).mean,
            "chain": chain.coefficients,
        }

    assert_same(both(work), 1e-5)


FORMS = {
    "numpy": X,
    "jax": jnp.asarray(X),
    "scipy": sp.coo_matrix(X),
    "table": pd.DataFrame(X).rename(columns=str),
    "category": pd.DataFrame({"one": 1, "level": pd.Categorical(LEVEL), "slope": SLOPE}),
    "float32": X.astype(np.float32),
    "bools": X[:, :40] > 0,
    "integers": X[:, :40].astype(int),
    "dummies": pd.get_dummies(LEVEL),
}


@pytest.mark.parametrize("form", FORMS)
def test_users_see_the_array_that_they_gave(form, both):
    model, plain = both(lambda: gaussian(0.0, FORMS[form]))
    assert isinstance(model._covariates, SparseColumns) and isinstance(model.covariates, jax.Array)
    assert_array_equal(model.covariates, plain.covariates, strict=True)
    assert form == "dummies" or np.allclose(model.covariates[:, :40], X[:, :40])


@pytest.mark.parametrize("make", [gaussian, counts])
def test_copies_and_stored_models_keep_the_sparse_store(make, sparse, tmp_path):
    size = len(pickle.dumps(model := make(0.0)))
    assert_array_equal(model.covariates, X)
    assert len(pickle.dumps(model)) == size < X.nbytes / 2
    jg.save(tmp_path / "model", model)
    copies = pickle.loads(pickle.dumps(model)), jg.load(tmp_path / "model"), copy.deepcopy(model)
    for found in copies:
        assert isinstance(found._covariates, SparseColumns)
        assert_array_equal(found.covariates, X)
        assert found.log_prob(COUNTS) == model.log_prob(COUNTS)


def test_faulty_columns_are_named(sparse):
    with pytest.raises(ValueError, match=r"covariates\[3, 40\] is NaN"):
        gaussian(0.0, np.where(SLOPE[3] == X, np.nan, X))
    with pytest.raises(ValueError, match="Column 41 of covariates is collinear"):
        gaussian(0.0, np.c_[X, LEVEL == 0])
    with pytest.raises(ValueError, match="Column 7 of covariates has no data"):
        gaussian(0.0).log_prob(np.where(LEVEL == 7, np.nan, Y))
    with pytest.raises(ValueError, match="Column 7 of covariates separates"):
        counts(0.0).log_prob(COUNTS * (LEVEL != 7))
    with pytest.raises(ValueError, match="A combination of the columns 0, 1, 2"):
        counts(0.0).log_prob(COUNTS * (LEVEL != 0))
    with pytest.raises(ValueError, match=r"shape \(239, 41\), but needs \(240, k\)"):
        gaussian(0.0, X[1:])


@slow
def test_a_factor_of_many_levels_is_never_written_out(monkeypatch):
    rows, levels, random = 12_000, 2000, np.random.default_rng(1)
    level, group = np.arange(rows) % levels, random.choice(12, rows)
    table = pd.DataFrame({"slope": random.normal(size=rows), "level": pd.Categorical(level)})
    y, design = random.poisson(30 * np.exp(np.cos(group))), jg.indicators(group)
    dense_bytes = 8 * rows * levels

    def build(log):
        return jg.LatentGaussian(jg.iid(12, jnp.exp(log)), design, jg.poisson(), table)

    tracemalloc.start()
    try:
        fit = fitted(build, y)
        fit.fitted(), fit.predict(design, covariates=table), fit.log_likelihood()
        fit.sample(KEY, 16).predict(design, covariates=table)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < dense_bytes / 3 and max(x.nbytes for x in jax.live_arrays()) < dense_bytes / 10
    assert len(pickle.dumps(fit)) < dense_bytes / 50
