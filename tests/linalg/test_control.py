"""The probes' error in a gap of the data is mostly taken out, and what is left is stated."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxgmrf as jg
from tests import reference as ref


@pytest.mark.slow
def test_the_error_is_far_below_that_of_the_same_matrix_without_its_spectrum():
    shape = (40, 42)
    seen = ~(abs(np.indices(shape) - 20) < 14).all(axis=0).ravel()
    P = jg.matern(jg.Grid(shape), 10.0, 1.0).precision + jg.diagonal(25.0 * seen)
    matrix, keys = np.asarray(ref.dense(P)), jax.random.split(jax.random.key(0), 40)
    found = [jg.logdet(P, key, probes=jg.Probing(32)) for key in keys]
    values, stderr = np.array([(x.value, x.stderr + x.truncation / 2) for x in found]).T
    exact = np.linalg.slogdet(matrix)[1]
    assert np.mean(abs(values - exact) < 2 * stderr) >= 0.9
    plain = jg.logdet(scipy.sparse.csr_array(matrix), keys[0], method="iterative")
    assert np.sqrt(np.mean((values - exact) ** 2)) < 0.3 * plain.stderr
