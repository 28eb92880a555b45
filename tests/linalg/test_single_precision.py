"""A large stencil is probed in float32 only where the stated error covers the rounding."""

import jax
import numpy as np
import pytest

import jaxgmrf as jg
from jaxgmrf.linalg import single_precision
from tests import reference as ref

KEY, SHAPE = jax.random.key(0), (240, 220)
LAPLACIAN = ref.laplacian(SHAPE)
EIGENVALUES = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in SHAPE))


@pytest.mark.parametrize("smallest", [1e-3, 0.05, 0.9])
def test_the_bound_on_the_inverse_trace_holds_and_can_be_reached(smallest):
    others = np.random.default_rng(0).uniform(smallest, 1, 50)
    for low, slack in ((others, np.inf), (np.full(50, smallest), 1.3)):
        values = np.concatenate([low, 2 - low])
        bound = single_precision._inverse_trace(100, np.log(values).sum(), smallest)
        assert np.sum(1 / values) <= bound <= slack * np.sum(1 / values)


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "kept"), [(0.05, True), (30.0, False)])
def test_it_agrees_with_float64_on_the_same_probes(shift, kept, optimised):
    Q = jg.as_operator(1e60 * ref.shifted(LAPLACIAN, shift))  # beyond float32's range
    found = jg.logdet(Q, KEY, method="iterative")
    wide = jax.jit(lambda Q: jg.logdet(Q, KEY, method="iterative"))(Q)
    ref.assert_within_error(found, np.log(1e60 * (EIGENVALUES + shift)).sum(), rounding=0)
    assert found.value.dtype == found.stderr.dtype == np.float64
    assert abs(found.value - wide.value) <= found.truncation < 0.4 * found.stderr
    assert (abs(found.stderr / wide.stderr - 1) > 1e-8) == kept
