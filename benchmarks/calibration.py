"""How often the 90% intervals of `infer` cover the truth, for counts simulated from the prior."""

import argparse
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from tqdm import trange

import jaxgmrf as jg

GRID = jg.Grid((8, 8))
X = np.c_[np.ones(GRID.size), np.random.default_rng(0).normal(size=GRID.size)]
BETA = dist.Normal(np.array([1.0, 0.0]), 0.5)
PRIORS = {"range": dist.LogNormal(np.log(4), 0.4), "sigma": dist.LogNormal(np.log(0.6), 0.4)}


def build(p: dict) -> jg.LatentGaussian:
    field = jg.matern(GRID, p["range"], p["sigma"])
    return jg.LatentGaussian(field, None, jg.poisson(), X, coefficient_prior=BETA)


def covered(seed: int) -> dict[str, float]:
    keys = iter(jax.random.split(jax.random.key(seed), 6))
    params = {name: prior.sample(next(keys)) for name, prior in PRIORS.items()}
    model, beta = build(params), BETA.sample(next(keys))
    eta = model.field.sample(next(keys)) + X @ beta
    posterior = jg.infer(build, model.likelihood.sample(next(keys), eta), PRIORS, progress=False)
    low, high = map(posterior.quantile, (0.05, 0.95))
    found = {name: low[name] < value < high[name] for name, value in params.items()}
    low, high = posterior.predict(None, covariates=X).quantile([0.05, 0.95])
    found["predictor"] = np.mean((low < eta) & (eta < high))
    draws = posterior.sample(next(keys), 400)
    totals = draws.predict(None, covariates=X, scale="response").sum(axis=1)
    truths = {"intercept": beta[0], "slope": beta[1], "total": np.exp(eta).sum()}
    for (name, truth), values in zip(truths.items(), (*draws.coefficients.T, totals), strict=True):
        found[name] = 0.05 < np.mean(values < truth) < 0.95
    return found | {"(warned)": not posterior.reliable}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=200)
    warnings.simplefilter("ignore")
    runs = [covered(seed) for seed in trange(parser.parse_args().simulations)]
    for name in runs[0]:
        print(f"{name:10} {np.mean([run[name] for run in runs]):.1%}")
