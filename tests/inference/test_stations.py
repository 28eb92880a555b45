"""Observations at scattered points, of a field on a grid or a mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from tests import reference as ref

KEY = jax.random.key(0)
GRID = jg.Grid((14, 12))
MESH = jg.Mesh.around(np.random.default_rng(0).uniform(0, [13, 11], (300, 2)), 1.5)


def stations(count):
    random = np.random.default_rng(count)
    points = random.uniform(1, [12, 10], (count, 2))
    return points, np.sin(points / 1.5).sum(axis=1), random


@pytest.mark.parametrize("domain", [GRID, MESH], ids=["grid", "mesh"])
def test_results_are_those_of_dense_algebra(domain):
    count = 87
    points, signal, random = stations(count)
    sd, X = random.uniform(0.2, 0.4, count), np.c_[np.ones(count), points[:, 0]]
    y, seen = signal + sd * random.normal(size=(2, count)), np.arange(count) % 9 > 0
    field, A = jg.matern(domain, 4.0, 1.0), domain.projector(points)
    model, gapped = jg.LinearGaussian(field, A, sd, X), np.where(seen, y, np.nan)

    C = ref.dense(A) @ np.linalg.solve(ref.dense(field.precision), ref.dense(A).T)
    S = (C + np.diag(sd**2))[np.ix_(seen, seen)]
    expected = [ref.gaussian_log_density(row[seen], S, X[seen]) for row in y]
    assert_allclose(model.log_prob(gapped), expected, 1e-9)
    found = model.predict(gapped[0], A, covariates=X)
    kriged = ref.kriging(S, C[:, seen], C.diagonal(), y[0, seen], X[seen], X)
    assert_allclose([found.mean, found.sd], kriged, 1e-6, 1e-9)


@pytest.mark.parametrize("noise", [lambda: 0.3, lambda: jnp.full(50, 0.3)])
def test_python_numbers_leave_a_float32_model_in_float32(noise):
    points, y, _ = stations(50)
    field, A = jg.matern(GRID, np.float32(3), 1.0), GRID.projector(np.float32(points))
    model = jg.LinearGaussian(field, A, noise())
    assert jax.eval_shape(lambda: model.log_prob(np.float32(y))).dtype == np.float32


def test_data_that_are_all_but_zero():
    points, y, _ = stations(50)
    model = jg.LinearGaussian(jg.matern(GRID, 3.0, 1.0), GRID.projector(points), 0.3)
    assert_allclose(model.log_prob(1e-200 * y), model.log_prob(0 * y), 1e-10)


@pytest.mark.parametrize(("domain", "counts"), [(GRID, False), (MESH, True)])
def test_an_exact_fit_at_other_points_compiles_nothing(domain, counts, compilations):
    def fitted(count):
        points, signal, random = stations(count)
        A, X, exposure = domain.projector(points), np.ones(count), random.uniform(5, 9, count)

        def build(p):
            field = jg.matern(domain, jnp.exp(p[0]), jnp.exp(p[1]))
            if counts:
                return jg.LatentGaussian(field, A, jg.poisson(exposure), X)
            return jg.LinearGaussian(field, A, 0.3, X)

        y = random.poisson(exposure * np.exp(signal)) if counts else random.normal(signal, 0.3)
        return jg.fit(build, y, np.array([1.5, 0.0]), KEY, probes=32, progress=False)

    fitted(150)
    with compilations() as found:
        assert fitted(141).converged and fitted(163).converged
    assert not found
