"""The advice of a fit, against what dense algebra says of the boundary and the spacing."""

import re

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer import init_to_uniform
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


def test_noisy_data_are_not_called_precise():
    """As for trawl catches, whose range can come out below the size of a coarse mesh's cells."""
    grid = jg.Grid.around(SQUARE, 1.0, padding=3)
    with pytest.warns(UserWarning, match="below the cell size"):
        assert not advice(grid, 0.8, 0.9)
    assert "coarse beside its range" in advice(grid, 1.5, 0.9)
    assert "this precise" in advice(grid, 1.5, 0.1)


def test_a_level_that_is_confounded_is_told_and_the_remedy_ends_that():
    grid = jg.Grid.around(SQUARE, 2.0, padding=2)
    A, ones, y = grid.projector(STATIONS), np.ones(300), np.zeros(300)
    field, halves = jg.matern(grid, 10.0, 1.0), np.eye(2)[np.arange(300) % 2]

    def is_told(field, X, **options):
        model = jg.LinearGaussian(field, A, 0.3, X, **options)
        return "confounded" in " ".join(advice_on(model, y, 0.3))

    def sd_beside_the_sum(field):
        model = jg.LinearGaussian(field, A, 0.3, ones)
        alone, whole = (model.predict(y, A, covariates=X).sd for X in (0 * ones, ones))
        return np.median(alone) / np.median(whole)

    held = field.constrain(A.T @ np.ones(A.shape[0]))
    assert sd_beside_the_sum(field) > 4 and sd_beside_the_sum(held) < 1
    assert is_told(field, ones) and is_told(field, halves)
    assert is_told(field, ones, coefficient_prior=dist.Normal(0, 30))
    assert not is_told(field, ones, coefficient_prior=dist.Normal(0, 0.05))
    assert not (is_told(held, ones) or is_told(field, None) or is_told(field, STATIONS - 5))
    assert not is_told(jg.matern(grid, 4.0, 1.0), ones)


@pytest.mark.parametrize("kind", ["range", "time_range"])
def test_a_range_that_numpyro_draws_is_no_fault_but_a_fixed_one_is(kind):
    def model(fixed=None):
        value = fixed or numpyro.sample("range", dist.LogNormal(6.0, 1.0))
        if kind == "range":
            return jg.matern(jg.Grid(4, spacing=50.0), value, 1.0)
        return jg.diffusion([0, 50], jg.Grid(4), 3.0, value, 1.0)

    started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_uniform)
    assert handlers.trace(started).get_trace()["range"]["value"] < 50  # and with no warning
    with pytest.warns(UserWarning, match="is below the"):
        started(2.0)
