"""Pickles keep their precision, or say that they cannot."""

import copy
import pickle

import jax
import numpy as np
import pytest

import jaxgmrf as jg

Y = 981_000 + 0.02 * np.sin(np.arange(4))
MAKERS = {
    "operator": lambda dtype: 2.0 * jg.diagonal(Y.astype(dtype)),
    "field": lambda dtype: jg.iid(4, dtype(0.02), mean=Y.astype(dtype)),
    "model": lambda dtype: jg.LatentGaussian(MAKERS["field"](dtype), None, jg.poisson(0.1)),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_only_float64_warns_where_x64_is_off(kind):
    wide, narrow = (pickle.dumps(MAKERS[kind](dtype)) for dtype in (np.float64, np.float32))
    both = pickle.dumps([pickle.loads(narrow), copy.deepcopy(copy.copy(pickle.loads(wide)))])
    assert vars(pickle.loads(wide)).keys() == vars(MAKERS[kind](np.float64)).keys()
    with jax.enable_x64(False):
        pickle.loads(pickle.dumps(pickle.loads(narrow)))
        for stored in (wide, both):
            with pytest.warns(RuntimeWarning, match="jax_enable_x64") as found:
                pickle.loads(stored)
            assert len(found) == 1


def test_python_numbers_count_as_float64_and_stay_weak():
    field = jg.iid(4, 0.02, mean=981_000.02)
    stored = pickle.dumps(field)
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        pickle.loads(stored)
    loaded = pickle.loads(stored)
    types = [[jax.typeof(leaf) for leaf in jax.tree.leaves(one)] for one in (loaded, field)]
    assert types[0] == types[1]
    after, before = (one.log_prob(Y.astype(np.float32)) for one in (loaded, field))
    assert after == before and after.dtype == before.dtype


def test_a_float32_fit_opens_in_silence():
    with jax.enable_x64(False):
        fit = jg.fit(lambda mean: jg.iid(4, mean=mean), Y - 981_000, 0.1, progress=False)
        assert pickle.loads(pickle.dumps(fit)).params == fit.params
