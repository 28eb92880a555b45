"""The functions that format_2.pickle.gz names, and what is measured on its contents."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxgmrf as jg
from jaxgmrf.numpyro import distribution

#: Enough for two levels of multigrid, so that the coarsest is small.
NODES = 1520


def ring(shift, x):
    return (2 + shift) * x - jnp.roll(x, 1) - jnp.roll(x, -1)


def exponential(rate, y, eta):
    return jnp.log(rate) + eta - rate * y * jnp.exp(eta)


def two_sites(y, x):
    """Noisy data on a grid, and a field on a graph that is observed directly.

    Correlations are short, so that the inverses on the coarsest levels compress well.
    """
    line = jg.Grid(NODES)
    field = jg.matern(line, numpyro.sample("range", dist.LogNormal(1.6, 0.3)), 1.0)
    noisy = jg.LinearGaussian(field, line.projector(np.arange(0, NODES, 2)), 0.3)
    numpyro.sample("y", distribution(noisy), obs=y)
    numpyro.sample("x", distribution(on_a_path(numpyro.sample("scale", dist.LogNormal()))), obs=x)


def on_a_path(scale):
    order = np.arange(NODES) * 7 % NODES  # so that it is not taken for a grid
    return jg.car(jg.Graph.from_edges(np.column_stack([order[:-1], order[1:]])), 0.01, scale)


def wave(size):
    return np.sin(1.0 + np.arange(size))


def products(operators):
    return jax.jit(lambda all: {k: Q @ wave(Q.shape[1]) for k, Q in all.items()})(operators)


def densities(cases):
    return jax.jit(lambda all: {k: model.log_prob(y) for k, (model, y) in all.items()})(cases)


def observations(cases):
    """Cheaper than `densities`, for models that differ in their likelihood alone."""
    return jax.jit(
        lambda all: {k: m.likelihood.log_prob(y, m.A @ m.field.mean) for k, (m, y) in all.items()}
    )(cases)


def geometry(domain, points):
    if isinstance(domain, jg.Graph):
        return domain.adjacency.toarray()
    A = domain.projector(points)
    return np.asarray(A @ wave(A.shape[1]))


def refitted(fit):
    """What a fit is used for."""
    if isinstance(fit.model, jg.GMRF):
        return jax.jit(jg.GMRF.log_prob)(fit.model, fit.y)
    found = fit.predict(None, covariates=np.ones(fit.model.field.size))
    return np.stack([found.mean, found.sd])
