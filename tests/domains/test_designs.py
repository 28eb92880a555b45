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
