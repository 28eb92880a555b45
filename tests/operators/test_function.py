"""A user's function counts as it was when it was handed over."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg

STATE = {"number": 1.0, "array": np.ones(3)}
ONES = np.ones(3)


def reads_a_number(_, x):
    return STATE["number"] * x


def reads_an_array(_, x):
    return STATE["array"] * x


def reads_in_a_branch(_, x):
    return jax.lax.cond(x[0] > 1e9, lambda: x, lambda: jax.jit(lambda: STATE["array"] * 1)() * x)


@dataclasses.dataclass
class Scaling:
    factor: float

    def __call__(self, _, x):
        return self.factor * x


@pytest.fixture(autouse=True)
def _reset():
    STATE.update(number=1.0, array=np.ones(3))


@pytest.mark.parametrize("kind", ["number", "array", "branch", "object", "method"])
def test_each_operator_has_the_values_that_its_function_read(kind):
    scaling = Scaling(1.0)
    matvec = {
        "number": reads_a_number,
        "array": reads_an_array,
        "branch": reads_in_a_branch,
        "object": scaling,
        "method": jax.tree_util.Partial(Scaling.__call__, scaling),
    }[kind]
    first = jg.from_function(matvec, size=3)
    assert_allclose(first @ ONES, 1)
    STATE["number"] = scaling.factor = 2.0
    STATE["array"] *= 2
    assert_allclose(jg.from_function(matvec, size=3) @ ONES, 2)
    if kind != "branch":  # a user's own jit keeps the array itself
        assert_allclose(first @ np.ones((3, 2)), 1)


def test_an_array_that_is_rounded_to_float32_may_change_in_place():
    with jax.enable_x64(False):
        first = jg.from_function(reads_an_array, size=3)
        assert_allclose(first @ ONES, 1)
        STATE["array"] *= 2
        assert_allclose(jg.from_function(reads_an_array, size=3) @ ONES, 2)


def test_a_solve_recompiles_only_after_a_change(compilations):
    def solve():
        return jg.solve(jg.from_function(reads_a_number, size=3), ONES).value

    assert_allclose(solve(), 1)
    with compilations() as found:
        solve()
    assert not found
    STATE["number"] = 1 + 1e-12
    assert_allclose(1 - solve(), 1e-12, rtol=1e-3)


def test_another_type_or_a_pickle_needs_the_function_to_be_unchanged():
    Q = jg.from_function(reads_a_number, np.float32(0), size=3)
    assert_allclose(Q @ (ONES + 1e-12) - 1, 1e-12, rtol=1e-3)
    assert_allclose(pickle.loads(pickle.dumps(Q)) @ ONES, 1)
    STATE["number"] = 2.0
    assert_allclose(copy.deepcopy(Q) @ np.ones(3, np.float32), 1)
    with pytest.raises(ValueError, match=r"reads_a_number reads .* in params"):
        Q @ np.ones((3, 2))
    with pytest.raises(pickle.PicklingError, match="in params"):
        pickle.dumps(Q)


def test_switching_x64_on_is_no_change():
    with jax.enable_x64(False):
        Q = jg.from_function(reads_an_array, size=3)
    assert_allclose(Q @ (ONES + 1e-12) - 1, 1e-12, rtol=1e-3)


def test_python_numbers_and_arrays_give_one_structure():
    def scaled(factor, x):
        return factor * x

    weak, strong = (jg.from_function(scaled, two, size=3) for two in (2.0, np.float64(2)))
    assert jax.tree.structure(weak) == jax.tree.structure(strong)


def test_a_likelihood_has_the_values_that_its_function_read():
    def normal(_, y, eta):
        return -0.5 * ((y - eta) ** 2 / STATE["number"] + jnp.log(2 * np.pi * STATE["number"]))

    for variance in (1.0, 2.0):
        STATE["number"] = variance
        model = jg.LatentGaussian(jg.iid(3), None, jg.likelihood(normal))
        expected = -1.5 * (1 / (1 + variance) + np.log(2 * np.pi * (1 + variance)))
        assert model.log_prob(ONES) == pytest.approx(expected)
