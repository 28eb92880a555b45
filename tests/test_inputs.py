"""Data as people hold them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution
from tests import reference as ref

GRID = jg.Grid((5, 6))
POINTS = np.random.default_rng(0).integers(5, size=(20, 2))
Y = np.random.default_rng(1).integers(9, size=20)
SEEN = np.arange(20) % 7 > 0
GAPPY = np.where(SEEN, Y, np.nan)
X = np.column_stack([np.ones(20), np.arange(20)])


def model(points=POINTS, covariates=X, rows=slice(None)):
    A = GRID.projector(points if isinstance(rows, slice) else points[rows])
    return jg.LinearGaussian(
        jg.matern(GRID, 3, 2), A, 1, covariates if isinstance(rows, slice) else covariates[rows]
    )


def exact(rows):
    A = ref.dense(GRID.projector(POINTS))[rows]
    S = A @ ref.general_matern_covariance(GRID, 3, 2) @ A.T + np.eye(len(A))
    return ref.gaussian_log_density(Y[rows], S, X[rows])


def frame(array):
    return pd.DataFrame(array, index=np.arange(len(array))[::-1])


@pytest.mark.parametrize(
    "hold",
    [
        np.ndarray.tolist,
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(object),
        np.ma.masked_invalid,
        lambda a: frame(a).squeeze(),
        lambda a: frame(a).convert_dtypes().squeeze(),
    ],
    ids=["lists", "bytes", "objects", "unmasked", "pandas", "nullable"],
)
def test_every_form_gives_the_same_likelihood(hold):
    assert_allclose(model(hold(POINTS), hold(X)).log_prob(hold(Y)), exact(slice(None)))
    assert_allclose(jg.diagonal(hold(Y)) @ hold(Y), Y**2)


@pytest.mark.parametrize(
    "y",
    [
        GAPPY,
        np.ma.masked_array(Y, ~SEEN),
        [int(value) if seen else None for value, seen in zip(Y, SEEN, strict=True)],
        pd.Series(GAPPY).astype("Int64"),
        pd.Series(GAPPY).astype("Int64").astype(object),
        pd.Series(GAPPY).astype("Float64").array,
    ],
    ids=["nan", "masked", "none", "nullable", "objects", "extension array"],
)
def test_missing_data_are_left_out(y):
    assert_allclose(model().log_prob(y), exact(SEEN))
    assert_allclose(model().condition(y).mean, model(rows=SEEN).condition(Y[SEEN]).mean, atol=1e-9)


def test_replicates_in_a_list_keep_their_masks_and_may_be_traced():
    masked = np.ma.masked_array(Y, ~SEEN)
    assert_allclose(model().log_prob([masked, masked]), [exact(SEEN)] * 2)
    traced = jax.jit(lambda row: model().log_prob([row, row]))(Y)
    assert_allclose(traced, [exact(slice(None))] * 2)


def test_dates_and_numerals_serve_as_coordinates():
    days = np.arange("1970-01-01", "1970-01-05", dtype="datetime64[D]")
    for points in (days, ["0", "1", "2", "3"]):
        assert_allclose(jg.Grid(4).projector(points) @ np.arange(4), np.arange(4))


def test_missing_counts_are_left_out():
    def counts(rows):
        A = GRID.projector(POINTS[rows])
        return jg.LatentGaussian(jg.matern(GRID, 3, 2), A, jg.negative_binomial(3.0))

    assert_allclose(counts(slice(None)).log_prob(GAPPY), counts(SEEN).log_prob(Y[SEEN]), 1e-7)


def observing(rows, sigma, counts):
    field, A = jg.matern(GRID, 3, sigma), GRID.projector(POINTS[rows])
    if counts:
        return jg.LatentGaussian(field, A, jg.poisson(), X[rows, :1])
    return jg.LinearGaussian(field, A, 1, X[rows, :1])


@pytest.mark.parametrize("counts", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_fit_with_gaps_is_that_of_the_rows_that_are_left(counts):
    gappy, short = (
        jg.fit(lambda t, r=rows: observing(r, jnp.exp(t), counts), GAPPY[rows], 0.0, progress=False)
        for rows in (slice(None), SEEN)
    )
    assert abs(gappy.params - short.params) < 0.1 * short.stderr
    assert_allclose(gappy.stderr, short.stderr, 0.05)


@pytest.mark.slow
def test_chains_with_gaps_are_those_of_the_rows_that_are_left():
    def log_sigmas(rows):
        def program():
            sigma = numpyro.sample("sigma", dist.LogNormal())
            numpyro.sample("y", distribution(observing(rows, sigma, False)), obs=GAPPY[rows])

        mcmc = MCMC(DeterminantFree(program), num_warmup=200, num_samples=3000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        return np.log(mcmc.get_samples()["sigma"])

    def fields(rows):
        counts = observing(rows, 0.7, True)
        return jg.sample_posterior(
            counts, GAPPY[rows], jax.random.key(0), num_samples=3000, progress=False
        ).field

    for draws in (log_sigmas, fields):
        gappy, short = draws(slice(None)), draws(SEEN)
        assert np.all(abs(gappy.mean(0) - short.mean(0)) < 0.25 * short.std(0))
        assert_allclose(gappy.std(0), short.std(0), 0.15)


def test_old_and_new_keys_give_the_same_results():
    K = jg.as_operator(ref.shifted(ref.laplacian((4, 5)), 1.0))
    for verb in (jg.draw, jg.logdet, jg.inverse_diagonal):
        old, new = (
            verb(K, make(3), method="iterative") for make in (jax.random.PRNGKey, jax.random.key)
        )
        assert_allclose(old.value, new.value)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: model().log_prob(np.where(SEEN, Y, np.inf)), ValueError, r"y\[0\] is inf"),
        (lambda: model().log_prob(GAPPY * np.nan), ValueError, "Every value of y is missing"),
        (lambda: model().log_prob([GAPPY, Y]), ValueError, "miss different values"),
        (lambda: model().log_prob(Y.astype(str)), TypeError, "must hold numbers"),
        (lambda: model().log_prob(frame(Y)), ValueError, r"shape \(20, 1\)"),
        (lambda: model(covariates=GAPPY), ValueError, r"covariates\[0\] is NaN"),
        (lambda: model(frame(np.c_[GAPPY, Y]).convert_dtypes()), ValueError, "row 0"),
        (lambda: jg.iid(20).log_prob(GAPPY), ValueError, "LinearGaussian"),
        (lambda: jg.identity(20) @ np.ma.masked_invalid(GAPPY), ValueError, "masked"),
        (lambda: model(covariates=[np.ma.masked_array([1, 2], [0, 1])] * 20), ValueError, "masked"),
        (lambda: jg.Grid(4).projector(np.array([1, "NaT"], "datetime64[D]")), ValueError, "row 1"),
        (lambda: jg.indicators(["a", "b", float("nan")]), ValueError, "row 2 is missing"),
        (lambda: jg.LinearGaussian(np.eye(3), None, 1), TypeError, r"jg\.GMRF"),
        (
            lambda: jg.LatentGaussian(
                jg.iid(20), None, jg.poisson(), np.c_[np.ones(20), ~SEEN]
            ).log_prob(GAPPY),
            ValueError,
            "collinear",
        ),
        (lambda: jg.draw(jg.identity(3), 0), TypeError, "key"),
    ],
)
def test_what_cannot_work_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: jg.solve(jg.identity(2_000_000), np.ones(2_000_000), preconditioner="cholesky"),
        lambda: jg.iid(1_000_000).sample(jax.random.key(0), 10_000_000),
        lambda: jg.solve_shifted(jg.identity(2_000_000), np.ones(2_000_000), np.ones(2_000_000)),
        lambda: jg.separable(jg.ar1(2_000_000, 0.5), jg.iid(2_000_000)),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_before_it_allocates(call):
    with pytest.raises(MemoryError, match="GB"):
        call()


def test_an_enormous_neighbour_list_is_refused():
    with pytest.raises(ValueError, match="too many to store"):
        jg.wendland(np.random.default_rng(0).random((50_000, 2)), 2.0)
