"""Something of every kind to save, and the numbers that each gives.

saved_1.jaxgmrf was written by `python -m tests.stored.saved <output>`, and is never remade.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from numpyro.distributions import constraints

import jaxgmrf as jg
from jaxgmrf.operators.base import Operator
from tests.stored import format_2

FUNCTIONS = [format_2.ring, format_2.exponential]
TABLE = pd.DataFrame({"depth": np.cos(np.arange(12)), "soil": list("abbcabcaabcc")})
RASTER = xr.DataArray(
    np.sin(np.arange(12.0)).reshape(3, 4),
    {"lat": np.float32([0.3, 0.2, 0.1]), "lon": np.arange(4) / 10},
)


def items():
    """Those of the second pickle format, and every kind that has come since."""
    from tests.stored import write_format_2 as old

    found = {f"domain {name}": case[0] for name, case in old.domains().items()}
    found |= {f"operator {name}": one for name, one in old.operators()[0].items()}
    found |= {f"field {name}": case[0] for name, case in old.fields()[0].items()}
    for part in (old.models, old.likelihoods):
        found |= {f"model {name}": case for name, case in part()[0].items()}
    fits = old.fits()
    found |= {f"fit {name}": case[0] for name, case in fits.items()}
    found |= {f"record {name}": case[0] for name, case in old.records(fits["laplace"][0]).items()}

    grid, positive = jg.Grid.like(RASTER, padding=1), np.exp(old.y)
    polygon = jg.Mesh.from_polygon([[0, 0], [1, 0], [1, 1], [0, 1]], 0.5)
    likelihoods = {
        "gamma": (jg.gamma(2.0), positive),
        "beta": (jg.beta(9.0), positive / (1 + positive)),
        "student": (jg.student_t(5.0, 2.0), old.y),
        "tweedie": (jg.tweedie(1.5, 2.0), positive),
        "weibull": (jg.weibull(1.2, censored=old.y > 1), positive),
        "stack": (
            jg.stack([(jg.normal(2.0), 6), (jg.zero_inflated(jg.poisson(), 0.2), 6)]),
            old.counts,
        ),
    }
    for name, (likelihood, y) in likelihoods.items():
        found[f"model {name}"] = jg.LatentGaussian(jg.iid(12, 0.5), None, likelihood), y
    by_covariance = jg.LinearGaussian([jg.wendland(old.points, 0.3), old.field], [None, None], 0.3)
    found |= {
        "domain raster": grid,
        "domain polygon": polygon,
        "field barrier": jg.matern(polygon, 1.0, 1.0, barrier=polygon.cells[:, 0] % 3 == 0),
        "field diffusion": jg.diffusion([0, 1, 3], old.grid, 3.0, 9.0, 1.0),
        "field diffusion on a mesh": jg.diffusion(2, old.mesh, 3.0, 9.0, 1.0),
        "field conditioned": found["model covariates"][0].condition(old.y),
        "field conditioned by covariance": by_covariance.condition(old.y),
        "model image": (jg.LinearGaussian(jg.matern(grid, 0.3, 1.0), None, 0.3), RASTER.values),
    }

    def build(p):
        field, prior = jg.bym2(old.ring, 0.5, p["sigma"]), dist.Normal(0, 3)
        return jg.LatentGaussian(field, None, jg.poisson(), TABLE, coefficient_prior=prior)

    def plain(p):
        return jg.LinearGaussian(jg.matern(old.grid, 2.0, 0.3), old.A, p["sigma"], TABLE)

    priors, options = {"sigma": dist.LogNormal(-1, 0.3)}, {"progress": False}
    counts, gaussian = (
        jg.infer(*x, priors, old.key, **options) for x in ((build, old.counts), (plain, old.y))
    )
    options |= {"constraints": constraints.positive, "coefficients": "maximised"}
    return found | {
        "posterior of counts": counts,
        "posterior": gaussian,
        "fit maximised": jg.fit(plain, old.y, {"sigma": 1.0}, **options),
        "record draws": counts.sample(old.key, 3),
        "record risks": counts.predict(None, covariates=TABLE, scale="response"),
        "record loo": gaussian.loo(old.key),
        "record comparison": jg.compare({("a", 1): gaussian}),
    }


def numbers(name, item):
    """What a user would get from it."""
    kind = name.split()[0]
    if isinstance(item, jg.Graph):
        return item.adjacency.toarray()
    if isinstance(item, jg.Grid):
        return np.append(
            item.points, np.concatenate(list(item.label(item.points[:, 0]).coords.values()))
        )
    if isinstance(item, jg.Mesh):
        return item.stiffness.toarray()
    if isinstance(item, Operator):
        return item @ format_2.wave(item.shape[1])
    if kind == "field":
        return _of_field(item)
    if kind == "model":
        model, y = item
        if isinstance(model, jg.LatentGaussian) and name != "model poisson":
            return model.likelihood.log_prob(jnp.asarray(y, float), model.A @ model.field.mean)
        item = model.predict(y, model.A, covariates=model.covariates)
    elif kind != "record" and isinstance(item.model, jg.GMRF):
        return item.model.log_prob(item.y)
    elif kind != "record":
        X = item.model.covariates if item.model._header is None else TABLE
        found = item.predict(item.model.A, covariates=X, scale="response")
        return np.concatenate([found.mean, found.quantile(0.9), item.to_dataframe().values.ravel()])
    elif name == "record draws":
        return item.predict(None, covariates=TABLE, scale="response")
    elif name == "record comparison":
        return item.to_dataframe().values
    shown = [
        x for key, x in sorted(vars(item).items()) if not key.startswith("_") and key != "method"
    ]
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(shown)])


@jax.jit
def _of_field(field):
    return field.precision @ format_2.wave(field.size) + field.mean


def with_numbers():
    return {name: (item, np.asarray(numbers(name, item), float)) for name, item in items().items()}


def check(path):
    stored = jg.load(path, functions=FUNCTIONS)
    for name, (item, expected) in stored.items():
        np.testing.assert_allclose(numbers(name, item), expected, 1e-7, 1e-12, err_msg=name)
    return len(stored)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jg.save(sys.argv[1], with_numbers())
