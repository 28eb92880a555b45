import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg


@pytest.mark.parametrize(("shape", "order"), [(37, 10), ((6, 9), 2), ((5, 1, 4), 3), (1, 1)])
def test_it_is_orthogonal(shape, order):
    W = jg.wavelet(shape, order)
    identity = np.eye(W.shape[0])
    matrix = W @ identity
    assert_allclose(matrix @ matrix.T, identity, atol=1e-10)
    assert_allclose(W.T @ identity, matrix.T, atol=1e-12)


def test_the_filter_is_daubechies():
    row = (jg.wavelet(8, levels=1) @ np.eye(8))[0, :4]
    assert_allclose(row, (np.array([1, 3, 3, 1]) + 3**0.5 * np.array([1, 1, -1, -1])) / 32**0.5)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_polynomials_have_no_details(order):
    powers = np.vander(np.linspace(-1, 1, 64), order + 1, increasing=True)
    details = np.abs(jg.wavelet(64, order, 1) @ powers)[32 : 64 - order].max(axis=0)
    assert details[:-1].max() < 1e-12 < 1e-7 < details[-1]
