import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmrf.krylov.rational import log_rule, power_rule

CONDITIONS = [1.0, 1.01, 10.0, 1e4, 1e8, 1e12]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-11])
@pytest.mark.parametrize("exponent", [-0.999, -0.75, -0.5, -0.01, 0.01, 0.3, 0.5, 0.99, None])
def test_rules_meet_their_tolerance(exponent, tolerance):
    @jax.jit
    def make(lower, upper):
        if exponent is None:
            return log_rule(lower, upper, tolerance)
        return power_rule(exponent, lower, upper, tolerance)

    for condition in CONDITIONS:
        x = 3e-5 * np.geomspace(1, condition, 2001)
        rule = make(x[0], x[-1])
        exact = np.log(x) if exponent is None else x**exponent
        # Terms of both signs cancel in a positive power, to the rounding of the largest value.
        rounding = 2e-14 * np.abs(exact).max() * (exponent is None or exponent > 0)
        scale = 1 if exponent is None else exact
        assert np.all(np.abs(rule(jnp.asarray(x)) - exact) <= tolerance * scale + rounding)


def test_the_number_of_terms_follows_the_tolerance():
    def terms(tolerance):
        return np.count_nonzero(power_rule(-0.5, jnp.array(1.0), jnp.array(1e4), tolerance).weights)

    # Hale, Higham and Trefethen's rule gives 3e-7 with 10 terms here, and 2e-14 with 20.
    assert 10 <= terms(3e-7) <= 11
    assert 20 <= terms(2e-14) <= 21
