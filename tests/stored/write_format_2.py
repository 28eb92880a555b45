"""How format_2.pickle.gz was written, by commit 58d0f25. That file is never remade.

PYTHONPATH=<that commit>:. python tests/stored/write_format_2.py <output>
"""

import gzip
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from numpyro.distributions import constraints
from numpyro.infer import MCMC, init_to_median

import jaxgmrf as jg
from jaxgmrf.numpyro import DeterminantFree
from tests.stored import format_2

jax.config.update("jax_enable_x64", True)
random, key = np.random.default_rng(0), jax.random.key(0)

grid = jg.Grid((3, 4))
padded = jg.Grid((2, 3), spacing=(1.0, 0.5), origin=(0.0, 0.1), padding=1)
torus = jg.Grid((3, 4), boundary="periodic")
mesh = jg.Mesh([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0.5]], [[0, 1, 2], [1, 3, 2], [1, 4, 3]])
solid = jg.Mesh([[0, 0, 0], *np.eye(3), [1, 1, 1]], [[0, 1, 2, 3], [1, 2, 3, 4]])
sphere = jg.Mesh.sphere(1, radius=2.0)
ring = jg.Graph.from_edges([(i, (i + 1) % 12) for i in range(12)], weights=1.0 + np.arange(12))
islands = jg.Graph.from_edges([("a", "b"), ("b", "c"), ("d", "e")], ids=list("fedcba"))
points = random.uniform(0.2, 0.9, (12, 2))
A, X = grid.projector(points * [2, 3]), np.column_stack([np.ones(12), points[:, 0]])
y, counts = random.normal(size=12), random.poisson(4.0, 12)
field = jg.car(ring, 0.8, 0.5)


def domains():
    found = {
        "grid": (grid, points),
        "padded": (padded, points),
        "torus": (torus, points),
        "mesh": (mesh, points),
        "solid": (solid, [[0.1, 0.2, 0.3], [0.5, 0.5, 0.5]]),
        "sphere": (sphere, 80 * points),
        "ring": (ring, None),
        "islands": (islands, None),
    }
    return {name: (*case, format_2.geometry(*case)) for name, case in found.items()}


def operators():
    matrix = sp.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (12, 12)).tocsr()
    sparse, dense = jg.as_operator(matrix), jg.as_operator(random.normal(size=(3, 12)))
    spectral = jg.spectral(1.0 + np.arange(12).reshape(3, 4), "dct")
    found = {
        "sparse": sparse,
        "dense": dense,
        "diagonal": jg.diagonal(1.0 + np.arange(12)),
        "identity": jg.identity(12),
        "stencil": jg.stencil(
            {(0, 0): 5.0, (0, 1): -1.0, (-1, 0): y.reshape(3, 4)}, (3, 4), periodic=True
        ),
        "spectral": spectral,
        "wavelet": jg.wavelet((8,)),
        "function": jg.from_function(format_2.ring, 0.5, size=12, pattern=ring.adjacency),
        "algebra": (2 * sparse + spectral) @ jg.gram(dense) - sparse.T,
        "kron": jg.kron(jg.diagonal([1.0, 2.0]), sparse),
        "projector": A,
        "indicators": jg.indicators(["b", "a", "b"]),
        "row_kron": jg.row_kron(jg.indicators(np.arange(12) % 2), A),
        "spectral root": jg.Preconditioner.spectral(spectral).root,
        "incomplete root": jg.Preconditioner.incomplete_cholesky(matrix).root,
        "approximate root": jg.Preconditioner.approximate_inverse(matrix).root,
    }
    return found, format_2.products(found)


def fields():
    ranges = 3 + np.arange(12) / 12
    found = {
        "matern": jg.matern(padded, 3.0, 1.5, mean=0.2),
        "periodic": jg.matern(torus, 3.0, 1.5),
        "anisotropic": jg.matern(grid, 3.0, 1.5, anisotropy=jg.ellipse(0.5, -0.2)),
        "varying": jg.matern(grid, ranges, ranges / 2),
        "fractional": jg.matern(grid, 3.0, 1.5, alpha=1.5),
        "mesh": jg.matern(mesh, 3.0, 1.5),
        "mesh, anisotropic and varying": jg.matern(mesh, ranges[:5], 1.5, anisotropy=[2.0, 1.0]),
        "mesh, fractional": jg.matern(mesh, 3.0, 1.5, alpha=1.5),
        "solid": jg.matern(solid, 3.0, 1.5),
        "sphere": jg.matern(sphere, 5.0, 1.5),
        "car": field,
        "icar": jg.icar(islands, 2.0, scaled=True),
        "bym2": jg.bym2(islands, 0.6, 1.5),
        "iid": jg.iid(12, 0.5),
        "ar1": jg.ar1(12, 0.7),
        "random_walk": jg.random_walk(12, 0.5, order=2),
        "separable": jg.separable(jg.ar1(2, 0.7), field),
        "stationary": jg.stationary(grid, lambda r: jnp.exp(-r)),
        "wendland": jg.wendland(points, 0.3),
        "constrained": field.constrain(np.ones(12), 1.0),
        "from_covariance": jg.GMRF.from_covariance(np.eye(12) + 0.5),
        "null_space": jg.GMRF(jg.gram(np.diff(np.eye(5), axis=0)), null_space=np.ones(5)),
    }
    cases = {name: (one, np.asarray(one.sample(key))) for name, one in found.items()}
    return cases, format_2.densities(cases)


def models():
    parts = {"local": field, "lab": jg.iid(3, 0.5)}
    designs = {"local": A, "lab": jg.indicators(np.arange(12) % 3)}
    cases = {
        "covariates": (jg.LinearGaussian(field, A, 0.3 + points[:, 1], X), y),
        "sum": (jg.LinearGaussian(parts, designs, 0.3), y),
        "poisson": (jg.LatentGaussian(field, A, jg.poisson(1 + points[:, 1]), X), counts),
    }
    return cases, format_2.densities(cases)


def likelihoods():
    plain = jg.iid(12, 0.7, mean=1.0)
    cases = {
        "binomial": (jg.LatentGaussian(plain, None, jg.binomial(20)), counts),
        "negative binomial": (jg.LatentGaussian(plain, None, jg.negative_binomial(3.0)), counts),
        "own": (jg.LatentGaussian(plain, None, jg.likelihood(format_2.exponential, 2.0)), y**2),
    }
    return cases, format_2.observations(cases)


def fits():
    ones, spread = np.ones(12), np.round(np.exp(2 + y))
    builds = {
        "gaussian": (lambda p: jg.LinearGaussian(jg.iid(12, p["sigma"]), None, 0.3, ones), y),
        "laplace": (
            lambda p: jg.LatentGaussian(jg.iid(12, p["sigma"]), None, jg.poisson(), ones),
            spread,
        ),
        "direct": (lambda p: jg.ar1(12, 0.3, p["sigma"]), y),
    }
    options = {"constraints": constraints.positive, "progress": False}
    found = {k: jg.fit(*case, {"sigma": 1.0}, key, **options) for k, case in builds.items()}
    return {name: (fit, format_2.refitted(fit)) for name, fit in found.items()}


def records(fit):
    Q = field.precision
    prediction = fit.predict(None, covariates=np.ones(12))
    found = {
        "Result": jg.matrix_function(Q, "sqrt", y),
        "Solution": jg.solve(Q, y),
        "Sample": jg.draw(Q, key),
        "Estimate": jg.inverse_diagonal(Q),
        "LogDeterminant": jg.logdet(Q),
        "Prediction": prediction,
        "Scores": jg.scores(y, prediction.mean, prediction.sd),
        "History": fit.history,
        "Chain": jg.sample_posterior(
            fit.model, fit.y, key, num_samples=10, num_warmup=50, progress=False
        ),
    }
    return {name: (record, jax.device_get(dict(vars(record)))) for name, record in found.items()}


def chain():
    line = jg.Grid(format_2.NODES)
    smooth = np.asarray(jg.matern(line, 5.0, 1.0).sample(key))[::2]
    data = smooth + 0.3 * random.normal(size=len(smooth)), format_2.on_a_path(2.0).sample(key)
    kernel = DeterminantFree(format_2.two_sites, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(key, *data)
    return mcmc, data


if __name__ == "__main__":
    parts = domains, operators, fields, models, likelihoods, fits, chain
    stored = {part.__name__: part() for part in parts}
    stored["records"] = records(stored["fits"]["laplace"][0])
    Path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(stored, protocol=4)))
