"""Formulas beside the published fits of sdmTMB and CARBayesST."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions.transforms import PowerTransform

import jaxgmrf as jg
from tests.published import delta_model, mesh_in, mesh_on, ovenbird_model

pytestmark = pytest.mark.slow

FIELD = "matern(X, Y, domain=mesh, name='w')"
#: sdmTMB's dispersion, power, range and sd, and any other parameter.
COD = {
    FIELD: (13.68, 1.58, 16.84, 2.20, {}),
    f"{FIELD} + iid(year)": (13.55, 1.58, 16.66, 2.21, {"iid(year).sigma": 0.30}),
    f"ar1(survey):{FIELD}": (12.84, 1.55, 12.22, 3.28, {"w.rho": 0.67}),
    f"random_walk(survey):{FIELD}": (12.84, 1.56, 14.66, 2.17, {}),
}
INDEX = [936176, 1832130, 1757227, 452112, 722982, 1357885, 1422648, 1487473, 750051]


def cod(data):
    return (pd.read_csv(data / "pcod_index" / name) for name in ("tows.csv", "grid.csv.gz"))


@pytest.mark.filterwarnings("ignore:The range, .* is below the cell size")
@pytest.mark.parametrize("term", COD)
def test_sdmtmbs_cod_models_with_a_smooth(data, term):
    tows, cells = cod(data)
    tows = tows.query("year >= 2011").assign(survey=lambda rows: rows["year"] // 2)
    context = {"mesh": mesh_in(data / "pcod")}
    model = jg.formula(f"density ~ smooth(depth) + {term}", tows, "tweedie", context=context)
    fit, (*values, others) = model.fit(coefficients="maximised"), COD[term]
    names = "dispersion", "power", "w.range", "w.sigma"
    for name, value in (dict(zip(names, values, strict=True)) | others).items():
        assert abs(fit.params[name] - value) < 0.5 * fit.stderr[name], name
    if term == FIELD:
        found = fit.predict(cells[:6])
        published = np.array([-4.726631, 2.342471, 3.087513, 3.878560, 4.020914, 4.050895])
        assert (abs(found.mean - published) < 0.5 * found.sd).all()


@pytest.mark.filterwarnings("ignore:The range, .* is below the cell size")
def test_the_cods_index_is_the_exact_mean_and_sdmtmbs_is_its_first_order(data):
    tows, cells = cod(data)
    cells = cells.merge(tows[["year"]].drop_duplicates(), how="cross")
    text = f"density ~ 0 + C(year) + {FIELD} + iid(year):matern(X, Y, domain=mesh, name='e')"
    context = {"mesh": mesh_on(tows[["X", "Y"]].to_numpy(), 10)}
    model = jg.formula(text, tows, "tweedie", priors={"e.range": "w.range"}, context=context)
    fit, key = model.fit(coefficients="maximised"), jax.random.key(0)
    found, years = fit.total(cells, 4.0, "year")["mean"].to_numpy(), cells["year"].to_numpy()

    def by_year(values):
        return 4 * pd.Series(np.asarray(values)).groupby(years).sum().to_numpy()

    # TMB expands exp(shift + variance / 2) about the mode, to first order.
    mode, centred = fit.predict(cells), fit._centred(key).components[0]
    rows = fit._new_rows(cells, None, "link").arguments(centred)
    A, X = rows["A_new"], rows["covariates"]
    shift = centred.gaussian.predict(centred.data, A, covariates=X).mean - mode.mean
    first_order = by_year(np.exp(mode.mean) * (1 + shift + mode.sd**2 / 2))
    np.testing.assert_allclose(first_order, INDEX, rtol=0.1)
    chain = jg.sample_posterior(fit.model, fit.y, key, num_warmup=200, progress=False)
    A = centred.gaussian._new_rows(A, X)[0]
    exact = by_year(np.exp(A @ chain.field.T + X @ chain.coefficients.T).mean(axis=1))
    assert np.mean(found / exact) == pytest.approx(1, abs=0.04)


#: CARBayesST's means and 95% intervals.
GLASGOW = {
    "Intercept": (-0.6570, -0.8239, -0.4925),
    "jsa": (0.0673, 0.0570, 0.0773),
    "price": (-0.1944, -0.2357, -0.1538),
    "pm10": (0.0334, 0.0217, 0.0445),
    "f.leroux.rho": (0.5677, 0.4079, 0.7297),
    "f.ar1.rho": (0.7560, 0.6944, 0.8157),
}


def test_carbayess_map_of_glasgow(data):
    admissions = pd.read_csv(data / "glasgow" / "admissions.csv")
    context, root = {"graph": jg.read_graph(data / "glasgow" / "edges.csv")}, PowerTransform(0.5)
    priors = {
        "f.ar1.rho": dist.Uniform(0, 1),
        "f.sigma": dist.TransformedDistribution(dist.InverseGamma(1, 0.01), root),
    }
    field = "ar1(year, stationary=False):leroux(zone, graph, name='f')"
    options = {"exposure": "expected", "priors": priors, "context": context}
    model = jg.formula(f"observed ~ jsa + price + pm10 + {field}", admissions, "poisson", **options)
    found = model.infer().to_dataframe()["mean"]
    misses = {k: (found[k] - mean) / (high - low) for k, (mean, low, high) in GLASGOW.items()}
    assert max(map(abs, misses.values())) < 0.25, misses


@pytest.mark.filterwarnings("ignore:The range, .* is below the cell size")
def test_sdmtmbs_delta_gamma_model(data):
    fits = {
        x: delta_model(data, x).fit(coefficients="maximised") for x in ("hurdle_gamma", "tweedie")
    }
    found = fits["hurdle_gamma"].to_dataframe()["estimate"]
    published = {"w0.range": (61.41, 14.1), "w0.sigma": (1.71, 0.265), "e0.sigma": (0.806, 0.142)}
    published |= {"w.range": (14.80, 5.02), "w.sigma": (0.691, 0.228), "e.sigma": (1.45, 0.336)}
    published |= {
        "shape": (1.03, 0.0502),
        "Intercept": (3.67, 0.12),
        "zero.Intercept": (0.343, 0.614),
    }
    for name, (value, error) in published.items():
        assert abs(found[name] - value) < error, name
    assert jg.compare(fits).names == ("hurdle_gamma", "tweedie")


def test_spoccupancys_ovenbirds(data):
    model = ovenbird_model(data, with_field=False)
    mode = [2.069, -1.548, -0.464, 0.798, -0.090, -0.045, 0.025]
    np.testing.assert_allclose(model.fit().coefficients, mode, atol=0.002)
    means = np.array([2.1370, -1.7024, -0.3992, 0.7942, -0.0904, -0.0460, 0.0238])
    sds = np.array([0.2728, 0.2983, 0.2038, 0.1269, 0.0773, 0.0781, 0.0966])
    posterior = model.infer()
    assert posterior.reliable and np.max(abs(posterior.coefficients - means) / sds) < 0.15
    np.testing.assert_allclose(posterior.coefficient_sd, sds, 0.1)
    assert -2 * posterior.loo(jax.random.key(0)).elpd == pytest.approx(1278.5, abs=2)
