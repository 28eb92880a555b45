"""The steps that keep a grid in slabs. `manual/test_hosts.py` checks a whole analysis."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.fft
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmrf as jg
from jaxgmrf._compile import jit
from jaxgmrf._devices import split_rows_at, tall_qr
from jaxgmrf._slabs import Slabs, working_in
from jaxgmrf.numpyro import DeterminantFree, distribution
from jaxgmrf.operators.patterns import Lattice, StencilPattern
from jaxgmrf.operators.transforms import transform
from jaxgmrf.preconditioners.transfer import coarser_pattern, prolong, restrict

pytestmark = pytest.mark.cpu
KEY, DEVICES = jax.random.key(0), (0, 1, 2, 3)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def in_slabs(shape, function, *arrays):
    with working_in(Slabs(shape, DEVICES)):
        return jit(function)(*arrays)


def rows_held(array):
    return array.addressable_shards[0].data.shape[0]


def test_transforms_trade_slabs_for_lines():
    values = noise(8, 5, 3, 2)
    found = in_slabs((8, 5, 3), lambda x: transform(x, ("dct", "dst", "dct")), values)
    cosines = scipy.fft.dctn(values, axes=(0, 2), norm="ortho")
    assert_allclose(found, scipy.fft.dst(cosines, 1, axis=1, norm="ortho"), atol=1e-12)
    found = in_slabs((8, 5, 3), lambda x: transform(x, ("fft", "identity", "fft")), values)
    waves = scipy.fft.fftn(values, axes=(0, 2), norm="ortho")
    assert_allclose(found, waves.real - waves.imag, atol=1e-12)
    assert rows_held(found) == 2


@pytest.mark.parametrize("counts", [(1, 1), (2, 1), (1, 0), (1, 3, 2)])
def test_stacked_vectors_come_apart_in_slabs(counts):
    values, lengths = noise(24 * sum(counts), 2), [24 * count for count in counts]
    parts = in_slabs((8, 3), lambda x: split_rows_at(x, lengths), values)
    for part, expected in zip(parts, np.split(values, np.cumsum(lengths)[:-1]), strict=True):
        assert_array_equal(part, expected)
        assert rows_held(part) == len(expected) // 4


@pytest.mark.parametrize("count", [3, 8])  # a slab has six rows
def test_tall_columns_are_factorised_in_slabs(count):
    columns = noise(24, count) * np.geomspace(1, 1e6, count)
    orthonormal, triangle = map(np.asarray, in_slabs((8, 3), tall_qr, columns))
    assert_allclose(orthonormal.T @ orthonormal, np.eye(count), atol=1e-13)
    assert_allclose(orthonormal @ np.triu(triangle), columns, 1e-10)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("spacing", [1.0, 100.0])  # the second leaves the first axis as it is
def test_slabs_pass_to_a_level_that_is_held_whole(periodic, spacing):
    def transfers(devices):
        fine = Lattice((20, 9), (periodic,) * 2, (spacing, 1.0), devices)
        coarse = coarser_pattern(StencilPattern.of(fine, [(0, 0)])).lattice
        assert coarse.devices is None
        up, down = (jax.jit(move, static_argnums=(1, 2)) for move in (prolong, restrict))
        return up(noise(coarse.size, 2), coarse, fine), down(noise(fine.size, 2), coarse, fine)

    for found, expected in zip(transfers(DEVICES), transfers(None), strict=True):
        assert_allclose(found, expected, atol=1e-13)


def test_a_draw_comes_in_slabs_and_is_that_of_one_device():
    slabs, whole = (
        jg.matern(jg.Grid((40, 30), devices=devices), 5.0, 1.0, mean=2.0).sample(KEY)
        for devices in (4, None)
    )
    assert rows_held(slabs) == 300
    assert_allclose(slabs, whole, atol=1e-12)


@pytest.mark.slow
def test_vectorised_chains_on_slabs_are_those_of_one_device():
    y = np.where(np.arange(1200) % 7, np.sin(np.arange(1200) / 9) + noise(1200) / 3, np.nan)

    def samples(devices):
        def model():
            field = jg.matern(grid, numpyro.sample("range", dist.LogNormal(1.5, 0.1)), 1.0)
            observed = jg.LinearGaussian(field, None, 0.3, method="iterative")
            numpyro.sample("y", distribution(observed), obs=y)

        grid = jg.Grid((48, 25), devices=devices)
        options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
        chains = numpyro.infer.MCMC(DeterminantFree(model), num_warmup=0, num_samples=3, **options)
        chains.run(KEY)
        return chains.get_samples()["range"]

    found = samples(4)
    assert len(set(found.tolist())) > 2
    assert_allclose(found, samples(None), 1e-3)
