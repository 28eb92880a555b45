"""The examples in the docstrings run, and each public function says what it returns."""

import doctest
import importlib
import inspect
import pkgutil

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxgmrf as jg
import jaxgmrf.numpyro
import jaxgmrf.plot

pytestmark = pytest.mark.manual

MAIN = [
    *(jg.solve, jg.logdet, jg.draw, jg.as_operator, jg.stencil),
    *(jg.Mesh.from_polygon, jg.Mesh.around, jg.Graph.from_edges),
    *(jg.bym2, jg.ar1, jg.indicators, jg.poisson, jg.scores, jaxgmrf.numpyro.pc_range),
]
#: Their methods are for NumPyro to call.
ADAPTERS = (jaxgmrf.numpyro.DeterminantFree, jaxgmrf.numpyro.NonCentered)


def find_examples():
    """Each docstring that has an example, without the names of its module."""
    names = ["jaxgmrf", *(found.name for found in pkgutil.walk_packages(jg.__path__, "jaxgmrf."))]
    for name in names:
        found = doctest.DocTestFinder().find(importlib.import_module(name), globs={})
        yield from (test for test in found if test.examples)


def public_functions():
    """The exported functions, and the methods of the exported classes, with their names."""
    for module in (jg, jaxgmrf.numpyro, jaxgmrf.plot):
        for name in module.__all__:
            item, label = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(item):
                yield label, item
            elif item not in ADAPTERS:
                for member, value in inspect.getmembers(item, callable):
                    home = getattr(value, "__module__", None) or ""
                    if not member.startswith("_") and home.startswith("jaxgmrf."):
                        yield f"{label}.{member}", value


EXAMPLES = {test.name: test for test in find_examples()}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    test, report = EXAMPLES[name], []
    test.globs.update(jg=jg, jax=jax, jnp=jnp, np=np, key=jax.random.key(0))
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    plt.close("all")
    assert not outcome.failed, "".join(report)


def test_the_main_functions_have_an_example():
    names = [f"{function.__module__}.{function.__qualname__}" for function in MAIN]
    assert [name for name in names if name not in EXAMPLES] == []


def test_every_public_function_says_what_it_returns():
    silent = [
        name
        for name, function in public_functions()
        if inspect.signature(function).return_annotation not in (None, "None")
        and "Returns:" not in (inspect.getdoc(function) or "").splitlines()
    ]
    assert not silent, f"No Returns section in {', '.join(silent)}."
