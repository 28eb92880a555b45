import collections

import pytest

from jaxgmrf import _compile
from jaxgmrf.cholesky import factor

_programs = collections.defaultdict(collections.OrderedDict)


@pytest.fixture(params=["band", "tree"])
def either_plan(request, monkeypatch):
    """Each of the device's plans in turn. A trace remembers its plan, so programs stay apart."""
    overhead = {"band": float("inf"), "tree": -float("inf")}[request.param]
    monkeypatch.setattr(factor, "_TREE_OVERHEAD", overhead)
    monkeypatch.setattr(_compile.programs, "_kept", _programs[request.param])
    factor.plan_for.cache_clear()
    yield
    factor.plan_for.cache_clear()


@pytest.fixture(autouse=True, scope="module")
def _free_programs():
    yield
    _programs.clear()
