"""The code of the README, of the manual and of the notebook runs from top to bottom."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

pytestmark = pytest.mark.manual

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def run(tmp_path, monkeypatch):
    def execute(cells):
        names = {}
        for cell in cells:
            exec(cell, names)
        return names

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield execute
    plt.close("all")


def test_the_readme(run):
    names = run(blocks(PAGES[0]))
    fit, samples = names["fit"], names["mcmc"].get_samples()
    assert fit.converged
    for name, value in fit.params.items():
        assert abs(np.mean(samples[name]) - value) < fit.stderr[name]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES[1:])), ids=lambda page: page.name)
def test_a_page(run, page):
    """Pages assume the README's imports, `key` and `random`."""
    names = run([blocks(PAGES[0])[0].partition("\npoints = ")[0], *blocks(page)])
    assert all(getattr(value, "converged", True) for value in names.values() if not callable(value))


def test_the_notebook(run):
    cells = json.loads((ROOT / "examples" / "tour.ipynb").read_text(encoding="utf-8"))["cells"]
    names = run("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    assert names["fit"].converged and names["scores"].coverage > 0.8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
