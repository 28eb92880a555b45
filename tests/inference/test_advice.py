"""The advice of a fit, against what dense algebra says of the boundary and the spacing."""

import re

import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy import special
from scipy.spatial.distance import cdist

import jaxgmrf as jg
from jaxgmrf.results.advice import advice_on
from tests import reference as ref

random = np.random.default_rng(0)
STATIONS, NEW = random.uniform(0, 10, (300, 2)), random.uniform(1, 9, (300, 2))
SQUARE = np.array([[0, 0], [10, 0], [10, 10], [0, 10]])


def matern(a, b, range_):
    x = 8**0.5 / range_ * cdist(a, b) + 1e-9
    return x * special.k1(x)


def advice(domain, range_=3.0, noise=0.5, points=STATIONS):
    model = jg.LinearGaussian(jg.matern(domain, range_, 1.0), domain.projector(points), noise)
    return " ".join(advice_on(model, np.zeros(len(points)), noise))


@pytest.mark.parametrize("kind", ["grid", "mesh"])
def test_the_stated_inflation_is_the_real_one_and_its_remedy_ends_it(kind):
    grid = kind == "grid"
    domain = jg.Grid.around(SQUARE, 0.4) if grid else jg.Mesh.from_polygon(SQUARE, 0.4)
    text, variances = advice(domain), ref.general_matern_covariance(domain, 3.0, 1.0).diagonal()
    real = float(np.mean(domain.projector(STATIONS) @ variances)) / variances.min() - 1
    assert float(re.search(r"about (\d+)%", text)[1]) / 100 == pytest.approx(real, rel=0.3)
    more = float(re.search(r"(?:padding=|buffer by )([\d.]*\d)", text)[1])
    wider = (
        jg.Grid.around(SQUARE, 0.4, padding=more)
        if grid
        else jg.Mesh.around(SQUARE, 0.4, buffer=more)
    )
    assert "boundary" not in advice(wider)


def test_domains_with_no_edge_and_data_on_nodes_get_none():
    torus = jg.Grid((10, 10), boundary="periodic")
    assert not advice(torus, 5.0, 0.01, torus.points)
    assert "boundary" not in advice(jg.Mesh.sphere(8, 5.0), 8.0)


@pytest.mark.slow
def test_the_spacing_matters_for_precise_data_and_its_remedy_ends_that():
    def real_coverage(grid, noise):
        A, B = (ref.dense(grid.projector(points)) for points in (STATIONS, NEW))
        C = np.linalg.inv(ref.matern_precision(grid.shape, 5.0, 1.0, spacing=grid.spacing))
        gain = np.linalg.solve(A @ C @ A.T + noise**2 * np.eye(300), A @ C @ B.T)
        stated = np.sum(B @ C * B, axis=1) - np.sum(gain * (A @ C @ B.T), axis=0)
        S = matern(STATIONS, STATIONS, 5.0) + noise**2 * np.eye(300)
        real = 1 + np.sum(gain * (S @ gain - 2 * matern(STATIONS, NEW, 5.0)), axis=0)
        return special.erf(1.96 * np.sqrt(stated / real / 2)).mean()

    grid = jg.Grid.around(SQUARE, 1.0, padding=5)
    text = advice(grid, 5.0, 0.2)
    assert real_coverage(grid, 0.2) < 0.9 and "spacing" in text
    assert real_coverage(grid, 3.0) > 0.93 and "spacing" not in advice(grid, 5.0, 3.0)
    finer = jg.Grid.around(SQUARE, float(re.search(r"spacing of ([\d.]+)\.$", text)[1]), padding=10)
    assert real_coverage(finer, 0.2) > 0.93 and "spacing" not in advice(finer, 5.0, 0.2)


def test_a_fit_prints_it_with_the_field_s_name():
    grid, groups = jg.Grid.around(SQUARE, 1.0), jg.indicators(np.arange(300) % 3)
    designs = {"group": groups, "space": grid.projector(STATIONS)}
    white = np.random.default_rng(1).normal(size=300)
    y = np.linalg.cholesky(matern(STATIONS, STATIONS, 5.0) + 0.04 * np.eye(300)) @ white

    def build(p):
        fields = {"group": jg.iid(3, 0.1), "space": jg.matern(grid, p[0], p[1])}
        return jg.LinearGaussian(fields, designs, p[2])

    fit = jg.fit(build, y, np.array([4, 1, 0.3]), constraints=constraints.positive, progress=False)
    assert len(fit.advice) == 2 and all(
        "'space'" in text and text in str(fit) for text in fit.advice
    )
