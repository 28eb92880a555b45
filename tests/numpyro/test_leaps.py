"""A solve that fails is reported, unless the trajectory had diverged on its way there."""

import jax
import jax.numpy as jnp
import pytest

from jaxgmrf._status import Status
from jaxgmrf.numpyro import moves
from jaxgmrf.numpyro.tuning import Tuning


@pytest.mark.parametrize("move", [moves.hmc, moves.nuts])
@pytest.mark.parametrize(("slope", "is_reported"), [(20.0, True), (1e5, False)])
def test_a_failure_after_a_wild_leap_is_only_a_divergence(move, slope, is_reported):
    def evaluate(theta, _):
        fails = jnp.any(theta != 0)
        energy, status = jnp.where(fails, jnp.nan, 0.0), jnp.int32(Status.NOT_FINITE) * fails
        return moves.Potential(theta, energy, jnp.full(2, slope), status, None)

    tuning = Tuning.start(jnp.ones(2), False)
    found = jax.jit(lambda key: move(evaluate, jnp.zeros(2), tuning, key))(jax.random.key(0))
    assert found.diverging and not found.end.theta.any()
    assert (found.status == Status.NOT_FINITE) == is_reported
