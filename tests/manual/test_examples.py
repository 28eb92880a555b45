"""The examples run, at small sizes, from a folder of their own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import ndimage

pytestmark = pytest.mark.manual

ROOT = Path(__file__).parents[2]


def run(folder, *arguments, optimised=False):
    """A chain's time goes on running, and not on compiling, so it is better `optimised`."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    if optimised:
        environment["XLA_FLAGS"] = environment["XLA_FLAGS"].replace("level=0", "level=2")
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def number_after(label, text):
    return float(re.search(label + r"\s+(-?[\d.]+)", text)[1])


def test_quickstart(tmp_path):
    printed = run(tmp_path, ROOT / "examples" / "quickstart.py", "--step", 13)
    assert 0.8 < number_after("coverage", printed) < 0.97
    assert (tmp_path / "quickstart.png").exists()


def test_modis(tmp_path):
    random = np.random.default_rng(0)
    lat, lon = np.indices((20, 30)).reshape(2, -1)
    temp = 40 + np.sin(lat / 2) + np.cos(lon / 3) + 0.3 * random.normal(size=600)
    split = np.where((lat % 7 == 6) & (lon % 10 > 5), "test", "train")  # some windows are whole
    rows = [",".join(map(str, row)) for row in zip(lon, -lat, temp, split, strict=True)]
    (tmp_path / "data.csv").write_text("\n".join(["lon,lat,temp,split", *rows]))
    assert number_after("RMSE", run(tmp_path, ROOT / "examples" / "modis.py", "data.csv")) < 0.45
    assert (tmp_path / "modis.png").exists()


def test_random_precision(tmp_path):
    printed = run(
        tmp_path, ROOT / "examples" / "random_precision.py", "--size", 2000, optimised=True
    )
    assert number_after("ln γ is", printed) == pytest.approx(-3, abs=4 * np.sqrt(2 / 2000))


def test_whitening(tmp_path):
    printed = run(
        tmp_path, ROOT / "examples" / "whitening.py", "--side", 40, "--samples", 100, optimised=True
    )
    assert 80 < number_after("intervals cover", printed) < 99.5


def test_crime(tmp_path):
    random = np.random.default_rng(0)
    points = 0.3 * random.random((150, 2))
    rate = np.sin(90 * points).sum(axis=1) + 0.5 * random.normal(size=150)
    np.savetxt(tmp_path / "data.csv", np.c_[points, rate], delimiter=",", header="lon,lat,log_rate")
    printed = run(tmp_path, ROOT / "examples" / "crime.py", "data.csv", "--samples", 100)
    assert np.exp(number_after("ln_l", printed)) < 0.12
    assert (tmp_path / "crime.png").exists()


def save(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.10g", ",", header=header, comments="")


def test_co2(tmp_path):
    random = np.random.default_rng(0)
    lon, lat = random.uniform(-180, 180, 2000), random.uniform(-60, 60, 2000)
    co2 = 375 + 2 * np.sin(lon * np.pi / 45) * np.cos(lat / 15) + 2 * random.normal(size=2000)
    save(tmp_path / "data.csv", "lon,lat,co2avgret,co2std", lon, lat, co2, np.ones(2000))
    printed = run(tmp_path, ROOT / "examples" / "co2.py", "data.csv", "--divisions", 6)
    assert 90 < number_after("intervals cover", printed) < 99.5
    assert (tmp_path / "co2.png").exists()


def test_disease_mapping(tmp_path):
    random, ids = np.random.default_rng(0), np.arange(1, 31)
    outdoors = random.uniform(0, 20, 30)
    cases = random.poisson(30 * np.exp(0.05 * outdoors + 0.2 * random.normal(size=30)))
    save(tmp_path / "data.csv", "id,y,E,aff", ids, cases, np.full(30, 30), outdoors)
    save(tmp_path / "edges.csv", "from,to", ids[:-1], ids[1:])
    script = ROOT / "examples" / "disease_mapping.py"
    printed = run(tmp_path, script, "data.csv", "edges.csv", "--samples", 100)
    assert number_after("slope", printed) == pytest.approx(0.5, abs=0.25)
    assert (tmp_path / "disease_mapping.png").exists()


def test_trees(tmp_path):
    random = np.random.default_rng(0)
    clumps = random.uniform(100, [900, 400], (12, 1, 2)) + random.uniform(-99, 99, (12, 40, 2))
    save(tmp_path / "trees.csv", "x,y", clumps.reshape(-1, 2))
    nodes = 100 * np.indices((11, 6)).reshape(2, -1).T
    save(tmp_path / "terrain.csv", "x,y,elev,grad", nodes, random.random((66, 2)))
    printed = run(tmp_path, ROOT / "examples" / "trees.py", "trees.csv", "terrain.csv", "--rows", 7)
    assert number_after("total is", printed) == pytest.approx(480, abs=8)
    assert (tmp_path / "trees.png").exists()


def test_range_field(tmp_path):
    printed = run(tmp_path, ROOT / "examples" / "range_field.py", "--rows", 32, "--steps", 25)
    assert number_after("correlation", printed) > 0.5
    assert (tmp_path / "range_field.png").exists()


def test_sea_temperature(tmp_path):
    random, places = np.random.default_rng(0), 2 * np.indices((12, 6)).reshape(2, -1).T
    white = random.normal(size=(12, 6, 1)) + 0.2 * random.normal(size=(12, 6, 9)).cumsum(axis=2)
    months = ndimage.gaussian_filter(white, (1, 1, 0)).reshape(72, 9)
    save(tmp_path / "data.csv", "lon,lat,months", places, months)
    printed = run(tmp_path, ROOT / "examples" / "sea_temperature.py", "data.csv", "--blocks", 1)
    assert number_after("RMSE", printed) < 0.5 * months.std()
    assert (tmp_path / "sea_temperature.png").exists()


def test_stations(tmp_path):
    random, corners = np.random.default_rng(0), [[0, 0], [200, 0], [200, 200], [0, 200]]
    places, day = np.tile(random.uniform(10, 190, (25, 2)), (4, 1)), np.repeat(np.arange(4), 25)
    local = np.tile(random.normal(size=25), 4) + random.normal(size=100)
    table = pd.DataFrame(places, columns=["UTMX", "UTMY"]).assign(
        date=np.datetime64("2020-01-01") + day,
        A=np.tile(random.uniform(100, 600, 25), 4),
        PM10=np.exp(3 + np.sin(places[:, 0] / 50 + day) + 0.15 * local),
        split=np.tile(np.repeat(["train", "validation"], [20, 5]), 4),
    )
    table.to_csv(tmp_path / "data.csv")
    save(tmp_path / "border.csv", "x,y", corners)
    script = ROOT / "examples" / "stations.py"
    assert (
        number_after("RMSE", run(tmp_path, script, "data.csv", "border.csv", "--spacing", 70)) < 0.4
    )
    assert (tmp_path / "stations_series.png").exists()


def test_infant_deaths(tmp_path):
    random, ids = np.random.default_rng(0), np.arange(1, 31)
    others = random.integers(1000, 9000, 30)
    deaths = random.poisson(30 * np.exp(2 * others / 10_000 + 0.2 * random.normal(size=30)))
    features = [
        {
            "type": "Feature",
            "properties": {"FIPSNO": k, "SID74": count, "BIR74": 10_000, "NWBIR74": share},
            "geometry": shapely.box(k, 0, k + 1, 5).__geo_interface__,
        }
        for k, count, share in np.c_[ids, deaths, others].tolist()
    ]
    (tmp_path / "map.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    save(tmp_path / "edges.csv", "from,to", ids[:-1], ids[1:])
    printed = run(tmp_path, ROOT / "examples" / "infant_deaths.py", "map.geojson", "edges.csv")
    assert number_after(r"nonwhite\)", printed) == pytest.approx(2, abs=0.5)
    assert (tmp_path / "infant_deaths.png").exists()


def test_coastline(tmp_path):
    random, square = np.random.default_rng(0), np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    rings = (
        np.repeat([[1, 0], [2, 1]], 4, axis=0),
        np.vstack([12 * square, square * [2, 8] + [5, 2]]),
    )
    save(tmp_path / "water.csv", "ring,hole,x,y", *rings)
    x, y = random.uniform(0.5, 4.5, 60) + 7 * (np.arange(60) % 2), random.uniform(1, 11, 60)
    smelt = random.poisson(np.exp(3 + np.sign(x - 6) + 0.4 * random.normal(size=60)))
    save(tmp_path / "hauls.csv", "smelt,exposure,locx,locy", smelt, np.ones(60), x, y)
    script = ROOT / "examples" / "coastline.py"
    printed = run(tmp_path, script, "hauls.csv", "water.csv", "--spacing", 2)
    assert number_after("haul.sigma", printed) == pytest.approx(0.4, abs=0.15)
    assert (tmp_path / "coastline.png").exists()


def test_survey(tmp_path):
    random = np.random.default_rng(0)
    (x, y), depth = random.uniform(0, 110, (2, 600)), random.uniform(50, 300, 600)
    year = np.repeat([2011, 2013, 2015], 200)
    mean = np.exp(3 + np.sin(x / 12) + np.cos(y / 9 + year) - np.log(depth / 150) ** 2)
    density = random.gamma(random.poisson(mean**0.5), mean**0.5)
    save(tmp_path / "tows.csv", "year,X,Y,depth,density", year, x, y, depth, density)
    save(tmp_path / "cells.csv", "X,Y,depth", x[:200], y[:200], depth[:200])
    printed = run(tmp_path, script := ROOT / "examples" / "survey.py", "tows.csv", "cells.csv")
    assert number_after("\n2011", printed) == pytest.approx(4 * mean[:200].sum() / 1000, rel=0.15)
    assert "in 4 folds" in printed and (tmp_path / "survey_residuals.png").exists()
    analysis = script.read_text().partition("\ntows, cells")[2].partition("\n\n")[0]
    assert len(analysis.splitlines()) <= 10


def test_occupancy(tmp_path):
    random = np.random.default_rng(0)
    (x, y), height = random.uniform(0, 2000, (2, 150)), random.normal(size=150)
    is_there = random.logistic(size=150) < 0.5 - 1.5 * height + np.sin(x / 300)
    site, (day, tod) = np.repeat(range(150), 3), random.normal(size=(2, 450))
    save(tmp_path / "sites.csv", "site,x,y,elevation", range(150), x, y, 500 + 100 * height)
    seen = is_there[site] & (random.random(450) < 0.4)
    save(tmp_path / "visits.csv", "site,day,tod,OVEN", site, day, tod, seen * 1)
    printed = run(tmp_path, ROOT / "examples" / "occupancy.py", "sites.csv", "visits.csv")
    assert number_after("total", printed) == pytest.approx(is_there.mean(), abs=0.08)
    assert (tmp_path / "occupancy.png").exists()
