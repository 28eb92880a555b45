"""What is public is kept for good. Add lines to the list, or arguments with defaults to a line."""

import ast
import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxgmrf as jg
from tests import interface as public

ROOT = Path(__file__).parents[1]
#: Its default lost the posterior in some units.
CORRECTED_DEFAULTS = {("jaxgmrf.numpyro: DeterminantFree", "init_strategy")}


def interface():
    lines = [f"{title}: {heading}" for title, found in public.sections() for heading, _ in found]
    for record in (*public.RECORDS, jg.Fit):
        names = (f.name for f in dataclasses.fields(record) if not f.name.startswith("_"))
        lines.append(f"{record.__name__}: " + ", ".join(names))
    return lines


def parse(lines):
    """For each name, its arguments as {name: (how it may be passed, default)}; None if no call."""
    entries = {}
    for line in lines:
        title, entry = line.split(": ", 1)
        if "." not in title and title not in ("jaxgmrf", "Results"):  # a record's fields
            entries[title] = {name: (i, "") for i, name in enumerate(entry.split(", "))}
            continue
        name, bracket, rest = entry.partition("(")
        entries[f"{title}: {name}"] = arguments(rest) if bracket else None
    return entries


def arguments(text):
    spec = ast.parse(f"def f({text}: pass").body[0].args
    ordered = spec.posonlyargs + spec.args
    defaults = [None] * (len(ordered) - len(spec.defaults)) + spec.defaults + spec.kw_defaults
    kinds = [(i, i >= len(spec.posonlyargs)) for i in range(len(ordered))]
    kinds += ["keyword"] * len(spec.kwonlyargs)
    found = {
        argument.arg: (kind, default and ast.unparse(default))
        for argument, kind, default in zip(ordered + spec.kwonlyargs, kinds, defaults, strict=True)
    }
    return found | {star: (star, "") for star, a in (("*", spec.vararg), ("**", spec.kwarg)) if a}


def breaks(old, new):
    """What a program that was written for the old interface could trip over."""
    new = parse(new)
    for name, before in parse(old).items():
        if name not in new or (before is None) != (new[name] is None):
            yield f"{name} is gone"
            continue
        before, now = before or {}, new[name] or {}
        for argument, (kind, default) in before.items():
            if argument not in now or now[argument][0] != kind:
                yield f"{name}: {argument} has gone or moved"
            elif (
                default not in (None, now[argument][1])
                and (name, argument) not in CORRECTED_DEFAULTS
            ):
                yield f"{name}: {argument} has another default"
        for argument, (_, default) in now.items():
            if default is None and (argument not in before or before[argument][1] is not None):
                yield f"{name}: {argument} needs a default"


@pytest.mark.parametrize("release", ["58d0f25", "8603584"])
def test_programs_written_for_a_release_keep_working(release):
    frozen = ROOT / "tests" / "stored" / f"interface_{release}.txt"  # never edited
    assert list(breaks(frozen.read_text(encoding="utf-8").splitlines(), interface())) == []


@pytest.mark.parametrize(
    "line, allowed",
    [
        ("jaxgmrf: f(a=0, b=1, d=3, *, e=4, c=2)", True),
        ("jaxgmrf: g(a, b=1, *, c=2)", False),
        ("jaxgmrf: f(a, d=3, b=1, *, c=2)", False),
        ("jaxgmrf: f(a, *, b=1, c=2)", False),
        ("jaxgmrf: f(a, /, b=1, *, c=2)", False),
        ("jaxgmrf: f(a, b=2, *, c=2)", False),
        ("jaxgmrf: f(a, b=1, *, c=2, d)", False),
        ("jaxgmrf: f(a, b=1)", False),
        ("jaxgmrf: f", False),
    ],
)
def test_what_counts_as_a_break(line, allowed):
    assert any(breaks(["jaxgmrf: f(a, b=1, *, c=2)"], [line])) != allowed


def test_a_record_may_gain_fields_but_not_lose_them():
    assert not any(breaks(["Fit: a, b"], ["Fit: a, b, c"]))
    assert any(breaks(["Fit: a, b"], ["Fit: a, c"]))


def test_the_public_names_and_signatures():
    listed = (ROOT / "tests" / "public_interface.txt").read_text(encoding="utf-8")
    assert interface() == listed.splitlines()


def test_the_reference_is_complete():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    expected = [f"{module.__name__}.{name}" for module in public.MODULES for name in module.__all__]
    expected += [f"{record.__module__}.{record.__name__}" for record in public.RECORDS]
    assert sorted(re.findall("^::: (.*)", page, re.MULTILINE)) == sorted(expected)
    assert all(docstring for _, found in public.sections() for _, docstring in found)


EXTRAS = ("xarray", "matplotlib", "arviz", "pythoncdt")
WITHOUT_EXTRAS = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
import jaxgmrf as jg
assert set(sys.modules).isdisjoint(["shapely", "pandas", "formulaic"])
grid = jg.Grid(9)
build = lambda mean: jg.LinearGaussian(jg.matern(grid, 3.0, 1.0, mean=mean), None, 0.5)
fit = jg.fit(build, range(9), 0.0, progress=False)
print(fit)
for job in (
    lambda: grid.label(fit.predict(None)),
    lambda: jg.Mesh.from_polygon([[0, 0], [1, 0], [0, 1]], 0.5),
    lambda: __import__("jaxgmrf.plot"),
):
    try:
        job()
    except ImportError as error:
        print(error)
"""


@pytest.mark.slow
def test_the_main_job_needs_no_extra_and_a_missing_one_is_named():
    done = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert "Converged" in done.stdout, done.stderr
    named = re.findall(r'pip install "jaxgmrf\[(\w+)\]"', done.stdout)
    assert named == ["xarray", "mesh", "plot"]
