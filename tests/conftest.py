import collections
import contextlib
import gc
import os
from importlib.metadata import version
from pathlib import Path

# Spinning BLAS threads make parallel test workers many times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests are small, so their time goes on compiling, which these flags cut to a quarter.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    + " --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * version("jax").startswith("0.10.")
    + " --xla_cpu_opt_preset=FAST_COMPILE" * version("jax").startswith("0.12."),
)

import jax
import pytest

from jaxgmrf import _compile, _pytree

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Tracing makes millions of objects, and collecting them often would cost a tenth of the time.
gc.set_threshold(200_000, 50, 1000)

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        _compilations.append(seconds) if event.endswith("backend_compile_duration") else None
    )
)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("it is about the CPU: set JAX_PLATFORMS=cpu")


@pytest.fixture
def compilations():
    """A context whose list ends up with an entry for each XLA compilation inside it."""

    @contextlib.contextmanager
    def count():
        found, start = [], len(_compilations)
        yield found
        found.extend(_compilations[start:])

    return count


@pytest.fixture
def optimised(monkeypatch):
    """For a test whose time goes on running, and not on compiling."""
    options = {**_compile.cpu_options(), "xla_backend_optimization_level": 2}
    monkeypatch.setattr(_compile, "cpu_options", lambda: options)


_matrix_free_programs = collections.OrderedDict()


@pytest.fixture
def matrix_free(monkeypatch):
    """Make "auto" use structure and then iterate, as it does where a factor costs too much.

    A trace remembers its route, so these tests keep their programs apart from the others'.
    """
    monkeypatch.setattr("jaxgmrf.routes.costs.LONGEST_FACTORISATION", 0)
    monkeypatch.setattr(_compile.programs, "_kept", _matrix_free_programs)
    _pytree._knows.cache_clear()
    yield
    _pytree._knows.cache_clear()


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which has no licence to be part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXGMRF_DATA", default))
    if not folder.is_dir():
        pytest.skip("no real data: set JAXGMRF_DATA to its folder")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of live programs would exhaust the process's memory mappings."""
    yield
    _matrix_free_programs.clear()
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
