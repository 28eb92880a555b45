import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests.reference import dense, laplacian, shuffled


def test_indicators_of_names_numbers_and_dates():
    assert_allclose(dense(jg.indicators(pd.Series(["b", "a", "b"]))), np.eye(2)[[1, 0, 1]])
    assert_allclose(dense(jg.indicators(["b", "a"], ["c", "b", "a"])), np.eye(3)[[1, 2]])
    assert_allclose(dense(jg.indicators([3.0, 0.0], 5)), np.eye(5)[[3, 0]])
    days = np.arange("2020-01-01", "2020-01-04", dtype="datetime64[D]")
    assert_allclose(dense(jg.indicators(pd.to_datetime(["2020-01-03"]), days)), [[0, 0, 1]])


NUMBERS = [str(k) for k in range(1, 13)]
MONTHS = ["Jan", "Feb", "Mar", "Apr"]


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        (NUMBERS, jg.Graph.from_edges(np.c_[NUMBERS[1:], NUMBERS[:-1]]).ids),
        (pd.Series(NUMBERS, dtype="category"), pd.Index(NUMBERS)),
        (["-1", "-2", "0.5"], ["-2", "-1", "0.5"]),
        (pd.Categorical(MONTHS, MONTHS, ordered=True), pd.Categorical(MONTHS)),
        (pd.Series(pd.Categorical(MONTHS, MONTHS)), pd.CategoricalIndex(MONTHS)),
        (pd.CategoricalIndex(["a", "c"], ["a", "b", "c"]), ["a", "b", "c"]),
        (pd.Categorical([1, 2], [1, 2, 3]), pd.RangeIndex(1, 4)),
    ],
)
def test_a_surprising_order_is_kept_with_a_warning(labels, levels):
    with pytest.warns(UserWarning, match="levels=") as caught:
        default = jg.indicators(labels)
    assert caught[0].filename == __file__
    for design, order in ((default, sorted(set(labels))), (jg.indicators(labels, levels), levels)):
        assert_allclose(dense(design), [[a == b for b in order] for a in labels])


@pytest.mark.filterwarnings("error")
def test_an_expected_order_is_silent():
    dates = pd.to_datetime(["2020-02-01", "2020-01-01"])
    for labels in (["10", "09"], [10, 9], ["b", "10"], dates, dates.tz_localize("UTC")):
        for given in (labels, pd.Categorical(labels), pd.Series(labels)):
            assert_allclose(dense(jg.indicators(given)), [[0, 1], [1, 0]])


GROUPS = np.arange(60) % 20


@pytest.mark.parametrize(
    "make",
    [
        lambda: jg.indicators(GROUPS),
        lambda: pickle.loads(pickle.dumps(jg.indicators(GROUPS))),
        lambda: jg.row_kron(jg.indicators(GROUPS // 5), jg.indicators(GROUPS % 5)),
    ],
    ids=["indicators", "pickled", "crossed"],
)
def test_indicators_leave_python_numbers_in_float64(make):
    y = 1e4 * np.sin(GROUPS) + 1e-3 * np.cos(np.arange(60))
    found = jg.LinearGaussian(jg.iid(20, 1e4), make(), 1e-3).predict(y, None)
    variance = 1 / (1e-8 + 3e6)
    assert found.mean.dtype == found.sd.dtype == np.float64
    assert_allclose(found.mean, variance * 1e6 * np.bincount(GROUPS, y), rtol=0, atol=1e-9)
    assert_allclose(found.sd, variance**0.5, rtol=1e-10)


def test_indicators_leave_a_float32_model_in_float32():
    one, y, design = np.float32(1), np.sin(GROUPS, dtype=np.float32), jg.indicators(GROUPS)
    found = jg.LinearGaussian(jg.ar1(20, 0 * one, one), design, one).predict(y, design)
    assert found.mean.dtype == found.sd.dtype == np.float32
    assert_allclose(found.mean, 0.75 * y, atol=1e-6)
    assert_allclose(found.sd, 0.5, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_indicators_take_the_precision_of_what_they_meet(dtype):
    projector = jg.Grid(3).projector(np.array([0.1, 0.7, 1.3], dtype))
    for labels in ([0, 1, 2], [1, 2, 0], [0, 1, 1]):
        design = jg.indicators(labels)
        assert jg.row_kron(design, projector).dtype == dtype
        product = jax.eval_shape(design.T.__matmul__, np.ones(3, dtype))
        assert product.dtype == dtype


@pytest.mark.parametrize(
    "first",
    [
        sp.random(12, 7, 0.4, random_state=0),
        laplacian((12,)),
        shuffled(laplacian((4, 3))),
        sp.identity(12),
        np.arange(24.0).reshape(12, 2),
    ],
)
def test_each_row_is_a_kronecker_product(first):
    second = jg.Grid((3, 3)).projector(np.random.default_rng(0).uniform(0, 2, (12, 2)))
    rows = zip(sp.csr_array(first).toarray(), dense(second), strict=True)
    assert_allclose(dense(jg.row_kron(first, second)), [np.kron(a, b) for a, b in rows])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.indicators([1, 2, 3], 3), "row 2, 3, is not among the 3 levels"),
        (lambda: jg.indicators(["a", None]), "row 1 is missing"),
        (lambda: jg.indicators([1], [1, 1]), "twice"),
        (lambda: jg.row_kron(np.ones((2, 2)), np.ones((3, 2))), r"use jg\.kron"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_designs_are_indexed_by_row():
    points = np.random.default_rng(0).uniform(0, 3, (6, 2))
    A, mask = jg.Grid((4, 4)).projector(points), np.arange(6) % 2 == 0
    for design in (A, jg.indicators([0, 1, 2, 0, 1, 2]), 2 * A, jg.kron(np.ones((2, 1)), A[:3])):
        matrix = np.asarray(design @ np.eye(design.shape[1]))
        for rows in (mask, [4, -1, 4], slice(1, 5, 2), np.s_[mask, :], np.where(mask), 3):
            found = design[rows] @ np.eye(design.shape[1])
            np.testing.assert_allclose(found, np.atleast_2d(matrix[rows]))
    assert (jg.indicators([0, 1, 1])[1:] @ np.ones(2, np.float32)).dtype == np.float32
    assert jax.grad(lambda c: ((c * A)[mask] @ np.ones(16)).sum())(2.0) == pytest.approx(3)
    for bad in (mask[:5], [6], np.s_[:, 1], mask & False):
        with pytest.raises(IndexError):
            A[bad]
    assert not np.iterable(A)
