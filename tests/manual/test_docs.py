"""The code of the README, of the manual and of the notebook runs from top to bottom."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

pytestmark = pytest.mark.manual

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    """But for those that only show a script of examples/."""
    found = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [block for block in found if "--8<--" not in block]


def count_lines(block):
    return sum(bool(line.strip()) for line in block.splitlines())


@pytest.fixture
def run(tmp_path, monkeypatch):
    def execute(cells):
        names = {}
        for cell in cells:
            exec(cell, names)
        return names

    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield execute
    plt.close("all")


def test_the_readme(run):
    names = run(blocks(PAGES[0]))
    fit, samples = names["fit"], names["mcmc"].get_samples()
    assert count_lines(blocks(PAGES[0])[0]) <= 6 and count_lines(blocks(PAGES[0])[1]) <= 12
    assert all(x.converged and not x.advice for x in (fit, names["result"]))
    assert 35 < names["result"].params["sd"] < 60
    data, maps = names["data"], names["maps"]
    found = maps.interp(x=data["x"].to_xarray(), y=data["y"].to_xarray())
    assert (found["mean"] - data["height"]).std() < 50  # the noise that the heights were given
    assert 0 < found["sd"].mean() < maps["sd"].mean() < fit.params["sigma"]
    for name, value in fit.params.items():
        assert abs(np.mean(samples[name]) - value) < fit.stderr[name]


def write_a_raster():
    """As satellite files have them: north first, in float32, and with a cloud."""
    lat, lon = np.float32(48 - np.arange(20) / 10), np.float32(7 + np.arange(24) / 10)
    truth = xr.DataArray(15 + np.outer(np.sin(3 * lat), np.cos(2 * lon)), {"lat": lat, "lon": lon})
    noisy = truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape)
    noisy[4:9, 5:12] = np.nan
    noisy.rename("temperature").to_netcdf("scene.nc", engine="scipy")
    return truth


def test_a_raster_becomes_a_map_in_twelve_lines(run):
    truth, block = write_a_raster(), blocks(ROOT / "docs" / "data.md")[0]
    maps = run([block])["maps"]
    errors = abs(maps["mean"] - truth)
    assert count_lines(block) <= 12 and errors.shape == truth.shape and errors.mean() < 0.1
    assert (errors < 2 * maps["sd"]).mean() > 0.9 and maps["sd"][6, 8] > 2 * maps["sd"][15, 15]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES[1:])), ids=lambda page: page.name)
def test_a_page(run, page):
    """Pages assume the first block of the home page."""
    if page.name == "data.md":
        write_a_raster()
    names = run([blocks(ROOT / "docs" / "index.md")[0], *blocks(page)])
    assert all(getattr(value, "converged", True) for value in names.values() if not callable(value))


def test_the_notebook(run):
    cells = json.loads((ROOT / "examples" / "tour.ipynb").read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert all(cell["outputs"] for cell in code[1:]), "Store the notebook with its outputs."
    names = run("".join(cell["source"]) for cell in code)
    assert names["fit"].converged and 0.8 < names["scores"].coverage < 0.999


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_links_lead_somewhere(name):
    """Building the site checks those of its own pages."""
    page = ROOT / name
    links = re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
