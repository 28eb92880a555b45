"""What earlier releases pickled still opens, and works. Their files are never remade."""

import gzip
import pickle
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree, distribution


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(
        gzip.decompress((Path(__file__).parent / "format_1.pickle.gz").read_bytes())
    )


def test_a_fit_and_its_domains(stored):
    (fit, mean), (grid, mesh, graph) = stored["fit"], stored["domains"]
    assert "Converged" in str(fit)
    assert_allclose(fit.predict(None, covariates=np.ones((64, 2)), noise=True).mean, mean, 1e-6)
    assert grid == jg.Grid((8, 8)) and hash(grid) == hash(jg.Grid((8, 8)))
    assert mesh == jg.Mesh(mesh.vertices, mesh.cells) and len(graph.edges) == 39


@pytest.mark.slow
def test_a_model_of_every_kind(stored):
    for name, (model, y, value) in stored["models"].items():
        assert jax.jit(type(model).log_prob)(model, y) == pytest.approx(value, rel=1e-6), name


@pytest.mark.usefixtures("matrix_free")
@pytest.mark.slow
def test_a_chain_with_a_multigrid_hierarchy_resumes(stored):
    state, y, earlier = stored["chain"]
    line = jg.Grid(1030)
    A = line.projector(np.arange(0, 1030, 2))

    def model(y):
        field = jg.matern(line, numpyro.sample("range", dist.LogNormal(3, 1)), 1.0)
        numpyro.sample("y", distribution(jg.LinearGaussian(field, A, 0.3)), obs=y)

    kernel = DeterminantFree(model)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=60, num_samples=100, progress_bar=False)
    mcmc.post_warmup_state = state
    mcmc.run(jax.random.key(1), y)
    later = mcmc.get_samples()["range"]
    assert abs(later.mean() - earlier.mean()) < 0.7 * earlier.std() < 1.4 * later.std()
