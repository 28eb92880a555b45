"""Densities of counts, against 90-digit arithmetic."""

import decimal
import itertools
import math
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmrf as jg


def log_gamma(x):
    """Stirling's series, far enough out for the differences below."""
    product = Decimal(1)
    for step in range(200):
        product *= x + step
    x += 200
    series = 1 / (12 * x) - 1 / (360 * x**3) + 1 / (1260 * x**5)
    return (x - Decimal("0.5")) * x.ln() - x + Decimal(2 * math.pi).ln() / 2 + series - product.ln()


def poisson(y, eta, exposure):
    return y * (eta + exposure.ln()) - exposure * eta.exp() - log_gamma(y + 1)


def binomial(y, eta, n):
    ways = log_gamma(n + 1) - log_gamma(y + 1) - log_gamma(n - y + 1)
    return ways + y * eta - n * (1 + eta.exp()).ln()


def negative_binomial(y, eta, k):
    ways = log_gamma(y + k) - log_gamma(k) - log_gamma(y + 1)
    return ways + y * eta + k * k.ln() - (y + k) * (k + eta.exp()).ln()


#: y, η and the parameter.
CASES = {
    poisson: [(0, 0.3, 2), (3, -25, 2), (14, 2, 2), (15, 3, 1), (1.2e7, 0.1825, 1e7), (1, 30, 1)],
    binomial: [
        *[(0, 0.3, 1), (1, 0, 1), (5, 25, 5), (2, -3, 40), (3, 200, 7), (3, -200, 7)],
        *[(6e6, 0.406, 1e7), (9_999_990, 14, 1e7), (2, -15, 1e7)],
    ],
    negative_binomial: [
        *[(0, 0.3, 2), (4, 1, 0.01), (20, 2, 14), (3, 25, 2), (3, -25, 2), (7, 2, 1e9)],
        *[(1.2e7, 16, 3), (1.2e7, 16.3, 1e4), (1.2e7, 16.301, 1e7)],
    ],
}
#: How often to differentiate in η and in the logarithm of the parameter.
ORDERS = [(0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (0, 2), (1, 1), (2, 1), (0, 3)]


def exact(density, case, order):
    step, (y, eta, parameter), total = Decimal("1e-9"), map(Decimal, map(float, case)), 0
    for i, j in itertools.product(*(range(n + 1) for n in order)):
        weight = (-1) ** (i + j) * math.comb(order[0], i) * math.comb(order[1], j)
        along, across = (step * (n - 2 * at) / 2 for n, at in zip(order, (i, j), strict=True))
        total += weight * density(y, eta + along, parameter * across.exp())
    return float(total / step ** sum(order))


@pytest.mark.parametrize("density", CASES, ids=lambda density: density.__name__)
@pytest.mark.slow
def test_densities_and_three_derivatives_in_both_precisions(density):
    cases = np.array(CASES[density], np.float32)
    orders = ORDERS[:4] if density is binomial else ORDERS  # trials are whole numbers

    def derivatives(y, eta, parameter):
        def along(f, axis):
            unit = [jnp.full_like(eta, axis == 0), jnp.full_like(eta, axis == 1)]
            return lambda *point: jax.jvp(f, point, tuple(unit))[1]

        def log_prob(eta, change):
            varied = parameter if density is binomial else parameter * jnp.exp(change)
            return getattr(jg, density.__name__)(varied).log_prob(y, eta)

        found = []
        for order in orders:
            f = log_prob
            for axis in [0] * order[0] + [1] * order[1]:
                f = along(f, axis)
            found.append(f(eta, 0 * eta))
        return jnp.stack(found)

    with decimal.localcontext(prec=90):
        truth = np.array([[exact(density, case, order) for case in cases] for order in orders])
    # Rounding η, or a mean, moves each derivative by a multiple of the next in η.
    slope, curvature = abs(truth[1]), abs(truth[2])
    scale = abs(truth) + np.where(np.arange(len(orders))[:, None], curvature, slope)
    scale[[0, *range(4, len(orders))]] += 10  # the size of log Γ where its series begins
    for dtype, rtol in ((np.float64, 1e-12), (np.float32, 1e-5)):
        found = jax.jit(derivatives)(*cases.T.astype(dtype))
        assert found.dtype == dtype
        assert_allclose((found - truth) / (scale + 1e-30), 0, atol=rtol)


def test_zero_exposure_says_nothing_and_has_finite_derivatives():
    def log_probs(x):
        both = jg.poisson(x[1]), jg.negative_binomial(x[2], x[1])
        return jnp.stack([one.log_prob(0.0, x[0]) for one in both])

    first = jax.jacrev(log_probs)
    value, slopes, bends = jax.jit(lambda x: (log_probs(x), first(x), jax.jacfwd(first)(x)))(
        np.array([0.5, 0.0, 3.0])
    )
    rate = np.exp(0.5)
    assert_allclose(value, 0)
    assert_allclose(slopes, [[0, -rate, 0]] * 2)
    expected = [[[0, -rate, 0], [-rate, bend, 0], [0, 0, 0]] for bend in (0, rate**2 / 3)]
    assert_allclose(bends, expected, atol=1e-14)


@pytest.mark.parametrize("name", ["poisson", "binomial", "negative_binomial"])
def test_a_model_of_large_counts_in_float32(name):
    shape = np.exp(0.3 * np.sin(np.arange(144)))
    y = np.round(1e7 * shape / (1 + shape * (name == "binomial")))
    law, arguments = {
        "poisson": (lambda eta: stats.poisson(1e7 * np.exp(eta)), (1e7,)),
        "binomial": (lambda eta: stats.binom(10**7, 1 / (1 + np.exp(-eta))), (1e7,)),
        "negative_binomial": (
            lambda eta: stats.nbinom(1e6, 1 / (1 + 10 * np.exp(eta))),
            (1e6, 1e7),
        ),
    }[name]
    eta = np.log(shape) + np.linspace(-0.01, 0.01, 201)[:, None]
    joint = np.exp(law(eta).logpmf(y) + stats.norm.logpdf(eta))
    with jax.enable_x64(False):
        model = jg.LatentGaussian(jg.iid(144), None, getattr(jg, name)(*arguments))
        found = jax.jit(jg.LatentGaussian.log_prob)(model, y)
    assert found.dtype == np.float32
    assert float(found) == pytest.approx(np.log(joint.sum(axis=0) * 1e-4).sum(), abs=0.02)
