"""Compiled programs are let go of, the oldest first."""

import gc

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxgmrf as jg
from jaxgmrf import _compile


def multiply(number):
    """Each number has a pattern of its own, and so a program."""
    entries = ([1.0, 2.0], ([0, 1], [0, 1 + number]))
    assert (jg.as_operator(sp.csr_array(entries, shape=(2, 41))) @ np.arange(41.0))[
        1
    ] == 2 + 2 * number


def alive():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


@pytest.fixture
def few(monkeypatch):
    monkeypatch.setattr(_compile, "programs", _compile.Programs(4))


@pytest.mark.slow
def test_old_programs_go_and_those_in_use_stay(few, compilations):
    own = jax.jit(lambda x: x + 1)
    own(1.0)
    for number in range(4):
        multiply(number)
    before = alive()
    for number in range(4, 10):
        multiply(number)
        with compilations() as found:
            multiply(3), own(1.0)
        assert not found
    assert alive() <= before


@pytest.mark.parametrize("share, kept, cleared", [(0.4, 4, 0), (0.6, 3, 0), (0.9, 1, 1)])
@pytest.mark.slow
def test_a_shortage_of_memory_maps_drops_ours_first(monkeypatch, share, kept, cleared):
    programs, calls = _compile.Programs(4), []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(None))
    monkeypatch.setattr(_compile, "_SECONDS_BETWEEN_COUNTS", 0)
    for key in range(4):
        monkeypatch.setattr(_compile, "share_of_maps", lambda key=key: share * (key == 3))
        programs.get(key, lambda: "first")
    monkeypatch.setattr(_compile, "share_of_maps", lambda: 0)
    survivors = [programs.get(key, lambda: "again") == "first" for key in (3, 2, 1, 0)]
    assert survivors == [True] * kept + [False] * (4 - kept) and len(calls) == cleared
