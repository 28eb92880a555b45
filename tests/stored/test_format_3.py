"""What commit 8603584 pickled and saved still opens, and gives the values that it gave then."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.stored import saved

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(gzip.decompress((HERE / "format_3.pickle.gz").read_bytes()))


@pytest.mark.slow
def test_a_pickle_of_every_kind(stored):
    assert len(stored["items"]) > 80
    for name, (item, expected) in stored["items"].items():
        np.testing.assert_allclose(saved.numbers(name, item), expected, 1e-7, 1e-12, err_msg=name)


def test_a_pickled_chain_has_its_samples_and_its_state(stored):
    mcmc, _ = stored["chain"]
    assert mcmc.last_state.i == 200 and set(mcmc.last_state.anchors) == {"x", "y"}
    assert abs(np.log(mcmc.get_samples()["scale"] / 2).mean()) < 0.15


@pytest.mark.slow
def test_a_saved_file_of_every_kind():
    assert saved.check(HERE / "saved_8603584.jaxgmrf") > 80
