"""The examples and the README's code run, at small sizes, from a folder of their own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def run(folder, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def number_after(label, text):
    return float(re.search(label + r"\s+(-?[\d.]+)", text)[1])


def test_quickstart(tmp_path):
    printed = run(tmp_path, ROOT / "examples" / "quickstart.py", "--step", 13)
    assert 80 < number_after("intervals cover", printed) <= 100
    assert (tmp_path / "quickstart.png").exists()


def test_modis(tmp_path):
    random = np.random.default_rng(0)
    lat, lon = np.indices((20, 30)).reshape(2, -1)
    temp = 40 + np.sin(lat / 2) + np.cos(lon / 3) + 0.3 * random.normal(size=600)
    split = random.choice(["train", "train", "test"], 600)
    rows = [",".join(map(str, row)) for row in zip(lon, -lat, temp, split, strict=True)]
    (tmp_path / "data.csv").write_text("\n".join(["lon,lat,temp,split", *rows]))
    assert number_after("RMSE", run(tmp_path, ROOT / "examples" / "modis.py", "data.csv")) < 0.45
    assert (tmp_path / "modis.png").exists()


def test_random_precision(tmp_path):
    printed = run(tmp_path, ROOT / "examples" / "random_precision.py", "--size", 2000)
    assert number_after("ln γ is", printed) == pytest.approx(-3, abs=4 * np.sqrt(2 / 2000))


def test_whitening(tmp_path):
    printed = run(tmp_path, ROOT / "examples" / "whitening.py", "--side", 40, "--samples", 100)
    assert number_after("intervals cover", printed) > 80


def test_crime(tmp_path):
    random = np.random.default_rng(0)
    points = 0.3 * random.random((150, 2))
    rate = np.sin(90 * points).sum(axis=1) + 0.5 * random.normal(size=150)
    np.savetxt(tmp_path / "data.csv", np.c_[points, rate], delimiter=",", header="lon,lat,log_rate")
    printed = run(tmp_path, ROOT / "examples" / "crime.py", "data.csv", "--samples", 100)
    assert np.exp(number_after("ln_l", printed)) < 0.12
    assert (tmp_path / "crime.png").exists()


def test_the_readme(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    printed = run(tmp_path, "-c", "\n".join(blocks))
    assert "Converged" in printed
    assert "Number of divergences" in printed
