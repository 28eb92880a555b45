"""What commit 58d0f25 pickled still opens, and gives the values that it gave then."""

import gzip
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from tests.stored import format_2


def load():
    return pickle.loads(
        gzip.decompress(Path(__file__).with_name("format_2.pickle.gz").read_bytes())
    )


@pytest.fixture(scope="module")
def stored():
    return load()


def test_domains(stored):
    for name, (domain, points, expected) in stored["domains"].items():
        assert_allclose(format_2.geometry(domain, points), expected, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("kind", ["operators", "fields", "models", "likelihoods"])
@pytest.mark.slow
def test_products_and_densities(stored, kind):
    cases, expected = stored[kind]
    measures = {"operators": format_2.products, "likelihoods": format_2.observations}
    found = measures.get(kind, format_2.densities)(cases)
    for name in cases:
        assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-12, err_msg=name)


def test_fits(stored):
    for name, (fit, expected) in stored["fits"].items():
        assert "Converged" in str(fit)
        assert_allclose(format_2.refitted(fit), expected, rtol=1e-6, err_msg=name)


def test_records(stored):
    for name, (record, fields) in stored["records"].items():
        assert type(record).__name__ == name and repr(record)
        assert_equal(jax.device_get({field: getattr(record, field) for field in fields}), fields)
        jax.tree.map(np.asarray, record)  # needs any field that has been added since


@pytest.mark.slow
@pytest.mark.usefixtures("matrix_free")
def test_a_whole_mcmc_with_two_kinds_of_multigrid_resumes(stored):
    mcmc, data = stored["chain"]
    assert all(anchor.preconditioners for anchor in mcmc.last_state.anchors.values())
    earlier = mcmc.get_samples()
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, *data)
    assert mcmc.last_state.i == 300 and mcmc.last_state.failures == 0
    for name, later in mcmc.get_samples().items():
        # With 50 effective draws in each run, the means differ by 0.2 sd and the sds by 15%.
        sd = np.std(earlier[name])
        assert abs(np.mean(later) - np.mean(earlier[name])) < 0.7 * sd
        assert 0.6 < np.std(later) / sd < 1.6


def test_its_float64_fits_warn_where_x64_is_off():
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        assert "Converged" in str(load()["fits"]["gaussian"][0])
