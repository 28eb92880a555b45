import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxgmrf.numpyro import pc_range, pc_sigma


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_range_prior(ndim):
    prior, x = pc_range(10.0, 0.05, ndim=ndim), np.array([3.0, 10, 500])
    rate = -np.log(0.05) * 10 ** (ndim / 2)
    density = ndim / 2 * rate * x ** (-1 - ndim / 2) * np.exp(-rate * x ** (-ndim / 2))
    assert_allclose(np.exp(prior.log_prob(x)), density)
    assert_allclose([prior.cdf(10.0), prior.icdf(0.05)], [0.05, 10])
    assert stats.kstest(prior.sample(jax.random.key(0), (5000,)), prior.cdf).pvalue > 0.001


def test_the_sigma_prior():
    assert_allclose(pc_sigma(3.0, 0.01).cdf(3.0), 0.99)
    with pytest.raises(ValueError, match="between 0 and 1"):
        pc_sigma(3.0, 5)
