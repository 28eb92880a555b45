"""Files of `save`: what they hold, how they fail, and that earlier ones still open."""

import collections
import dataclasses
import datetime
import inspect
import io
import json
import os
import pickle
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxgmrf as jg
from jaxgmrf.likelihoods.base import Likelihood
from jaxgmrf.operators.base import is_floating
from jaxgmrf.storage.kinds import KINDS, fields_of
from tests.stored import format_2, saved

HERE = Path(__file__).parent
FIELD = jg.matern(jg.Grid((4, 3)), 3.0, 1.0, mean=981_000 + np.arange(12) / 100)


@pytest.fixture
def path(tmp_path):
    jg.save(tmp_path / "field", FIELD)
    return tmp_path / "field"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {own: archive.read(own) for own in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for own, data in members.items():
            archive.writestr(own, change(data) if own == name else data)


@pytest.mark.slow
def test_the_first_format_gives_the_numbers_that_it_gave():
    assert saved.check(HERE / "saved_1.jaxgmrf") > 80


@pytest.mark.slow
def test_every_kind_predicts_the_same_in_a_new_process(tmp_path):
    items = saved.with_numbers()
    jg.save(tmp_path / "all", items)
    code = (
        "import jax, sys; jax.config.update('jax_enable_x64', True); from tests.stored import saved"
    )
    command = [sys.executable, "-c", f"{code}; print(saved.check(sys.argv[1]))", tmp_path / "all"]
    done = subprocess.run(command, cwd=HERE.parents[1], capture_output=True, text=True)
    assert done.stdout.split() == [str(len(items))], done.stderr
    for name, (item, _) in jg.load(tmp_path / "all", functions=saved.FUNCTIONS).items():
        if name.startswith("field"):  # so that nothing compiles again
            assert jax.tree.structure(item) == jax.tree.structure(items[name][0]), name
            floats = (filter(is_floating, jax.tree.leaves(x)) for x in (item, items[name][0]))
            kinds = [list(map(jax.typeof, leaves)) for leaves in floats]
            assert kinds[0] == kinds[1], name


def test_the_vocabulary_only_grows():
    """A field that is added needs a default, and one that goes a migration in the reader."""
    frozen = json.loads((HERE / "saved_1_kinds.json").read_text(encoding="utf-8"))
    for kind, names in frozen.items():
        fields = fields_of(KINDS[kind])
        assert {name for name, (_, optional) in fields.items() if not optional} <= set(names), kind
        assert set(names) <= set(fields), kind


def test_every_operator_and_likelihood_that_users_can_hold_has_a_kind():
    def below(kind):
        return [kind, *(x for child in kind.__subclasses__() for x in below(child))]

    held = ("jaxgmrf.operators", "jaxgmrf.fields", "jaxgmrf.powers", "jaxgmrf.likelihoods")
    concrete = {k for k in below(jg.Operator) + below(Likelihood) if not inspect.isabstract(k)}
    lacking = {k.__name__ for k in concrete - set(KINDS.values()) if k.__module__.startswith(held)}
    # These last only as long as a solve.
    likelihoods = {"Masked", "Smoothed", "Compiled", "Averaged", "Coupled", "Tiled"}
    assert lacking == {*likelihoods, "HostMatrix", "_Transposed"}


def test_a_file_is_arrays_and_json_that_name_no_class(path):
    with zipfile.ZipFile(path) as archive:
        text = archive.read("contents.json").decode()
    assert "jaxgmrf." not in text and '"_' not in text and "Laplacian" not in text
    assert any(np.array_equal(array, FIELD.mean) for array in np.load(path).values())


def test_plain_values_and_keys_come_back_as_they_were(tmp_path):
    pair = collections.namedtuple("Pair", "a b")(np.float32(1.5), None)
    item = {"kind": [np.inf, -0.1, 2**70, "é"], (1, 2): pair, 3: np.array(["a", 1], object)}
    jg.save(tmp_path / "plain", (item, jax.random.key(3)))
    found, key = jg.load(tmp_path / "plain")
    assert repr(found) == repr(item) and key == jax.random.key(3)


def test_float64_is_kept_or_its_loss_is_told(path):
    assert np.array_equal(jg.load(path).mean, FIELD.mean)
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        jg.load(path)
    jg.save(path, 2.0 * jg.diagonal(np.ones(3, np.float32)))
    with jax.enable_x64(False):
        assert jg.load(path).dtype == np.float32


def test_a_damaged_file_is_refused_or_reads_the_same(path):
    whole = path.read_bytes()
    flips = (whole[:k] + bytes([whole[k] ^ 0x55]) + whole[k + 1 :] for k in range(0, len(whole), 7))
    for data in (b"", whole[:10], whole[:-30], *flips):
        path.write_bytes(data)
        try:
            found = jg.load(path)
        except ValueError as error:
            assert "is damaged" in str(error) or "pickle.load" in str(error)
        else:
            assert all(map(np.array_equal, *map(jax.tree.leaves, (found, FIELD))))


def test_a_newer_file_and_a_pickle_are_told_apart(path):
    rewrite(path, "contents.json", lambda data: data.replace(b'"version": 1', b'"version": 99'))
    with pytest.raises(ValueError, match=r"newer release.*Upgrade"):
        jg.load(path)
    path.write_bytes(pickle.dumps(FIELD))
    with pytest.raises(ValueError, match=r"pickle\.load"):
        jg.load(path)


def test_an_array_of_pickled_objects_is_not_opened(path):
    np.save(buffer := io.BytesIO(), np.array([{}], object))
    rewrite(path, "0.npy", lambda _: buffer.getvalue())
    with pytest.raises(ValueError, match="allow_pickle"):
        jg.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def fail(*_, **__):
        raise OSError("no space")

    before = path.read_bytes()
    with pytest.raises(TypeError, match="Own cannot be saved"):
        jg.save(path, [FIELD, dataclasses.make_dataclass("Own", [])()])
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="no space"):
        jg.save(path, FIELD)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_function_is_saved_by_its_name(path):
    jg.save(path, jg.from_function(format_2.ring, 0.5, size=4))
    with pytest.raises(ValueError, match=r"functions=\[ring\]"):
        jg.load(path)
    assert np.allclose(jg.load(path, functions={"ring": format_2.ring}) @ np.ones(4), 0.5)
    with pytest.raises(ValueError, match="with def"):
        jg.save(path, jg.from_function(lambda _, x: x, size=4))


def test_ordered_priors_keep_their_own_quantiles_in_new_files_and_in_old_ones(path):
    def build(p):
        return jg.iid(2, mean=jax.numpy.stack([p["z"], p["a"][0][7]]))

    inner = collections.OrderedDict([(7, dist.Normal(-9, 1))])
    priors = collections.OrderedDict(z=dist.Normal(30, 1), a=[inner])
    posterior = jg.infer(build, [32.0, -7.0], priors, progress=False)
    jg.save(path, posterior)
    new = jg.load(path)
    assert jax.tree.structure(new.params) == jax.tree.structure(posterior.params)
    rewrite(path, "contents.json", lambda data: data.replace(b'"ordered dict"', b'"dict"'))
    for found in (new, jg.load(path)):
        median = found.quantile(0.5)
        assert np.allclose([median["z"], median["a"][0][7]], [31, -8], atol=0.05)
        assert str(found) == str(posterior)


def test_a_small_file_cannot_unpack_without_bound(path):
    jg.save(path, [np.zeros(10**5)] * 4)
    assert len(jg.load(path, max_bytes=3.3e6)) == 4
    with pytest.raises(ValueError, match=r"limit of 3,000,000 bytes.*max_bytes"):
        jg.load(path, max_bytes=3e6)
    repeated = {"format": "jaxgmrf", "version": 1, "item": [{"kind": "scalar", "array": 0}] * 500}
    rewrite(path, "contents.json", lambda _: json.dumps(repeated))
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for method, message in ((zipfile.ZIP_DEFLATED, "250,000,000"), (zipfile.ZIP_BZIP2, "damaged")):
        with zipfile.ZipFile(path, "w", method) as archive:
            for name, data in members.items():
                archive.writestr(name, data)
        with pytest.raises(ValueError, match=message):
            jg.load(path)


@pytest.mark.parametrize("length", [10**14, 10**8, 2])
def test_a_false_header_is_damage_and_allocates_nothing(path, length):
    jg.save(path, np.ones(3))
    header = {"descr": "<f8", "fortran_order": False, "shape": (length,)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    rewrite(path, "0.npy", lambda _: buffer.getvalue() + bytes(24))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="is damaged"):
            jg.load(path)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_wide_integers_and_complex_numbers_are_not_narrowed_in_silence(path):
    jg.save(path, jax.device_put(np.array([2**31 - 1, -(2**31)])))
    with jax.enable_x64(False):
        assert jg.load(path).tolist() == [2**31 - 1, -(2**31)]
    for wide in (np.array([2**40 + 5]), np.uint64(2**32), 2**31):
        jg.save(path, jax.device_put(wide))
        with jax.enable_x64(False), pytest.raises(ValueError, match=r"integers.*jax_enable_x64"):
            jg.load(path)
    jg.save(path, jax.device_put(np.array([0.1j])))
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        jg.load(path)


@pytest.mark.skipif(os.name != "posix", reason="modes and pipes are POSIX's")
def test_a_private_file_stays_private_and_a_pipe_stays_a_pipe(path, monkeypatch):
    modes = []
    monkeypatch.setattr(os, "fsync", lambda number: modes.append(os.fstat(number).st_mode))
    path.chmod(0o640)
    jg.save(path, 1)
    assert modes[0] & 0o077 == 0 and path.stat().st_mode & 0o777 == 0o640
    os.mkfifo(pipe := path.with_name("pipe"))
    with pytest.raises(OSError, match="is a pipe"):
        jg.save(pipe, 1)
    assert pipe.is_fifo()


def test_rows_of_a_table_come_back(path):
    row = next(
        pd.DataFrame({"a b": [1], "class": "x", "day": pd.Timestamp(2020, 1, 2)}).itertuples()
    )
    jg.save(path, row)
    assert jg.load(path)._asdict() == row._asdict()


@pytest.mark.parametrize(
    "names",
    [
        pd.date_range("2020-01-01", periods=2),
        pd.date_range("2020-01-01 06:30", periods=2, tz="UTC"),
        [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)],
        pd.to_timedelta([-1.5, 30], unit="h"),
    ],
)
def test_columns_that_are_named_by_dates_are_still_found_by_name(path, names):
    X = pd.DataFrame(np.c_[np.ones(9), np.arange(9)], columns=names)
    jg.save(path, jg.LinearGaussian(jg.iid(9), None, 0.3, X))
    y = X.to_numpy() @ [5, 2]
    assert np.allclose(jg.load(path).predict(y, None, covariates=X.iloc[:, ::-1]).mean, y)


@pytest.mark.parametrize("name", [pd.Period("2020"), pd.Timestamp(1), pd.NaT])
def test_a_name_that_would_change_is_refused(path, name):
    with pytest.raises(TypeError, match=f"{type(name).__name__} cannot be saved.*its text"):
        jg.save(path, {name: 1})
