"""The field given its data, as a `GMRF`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgmrf._devices import tall_qr
from jaxgmrf._host import solve_triangular
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.inputs.columns import dense
from jaxgmrf.linalg.covariance import Conditioned, Inverse
from jaxgmrf.operators.algebra import Gram
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Dense, Diagonal
from jaxgmrf.operators.facts import inverse_of
from jaxgmrf.operators.subspace import Deflation, held_fixed, unrestricted
from jaxgmrf.problem.binding import bind
from jaxgmrf.problem.marginal import Latent
from jaxgmrf.problem.solver import solver_for
from jaxgmrf.problem.workspace import system_of
from jaxgmrf.routes.request import Request


def conditioned(model: Any, y: Array) -> GMRF:
    """The posterior of a `LinearGaussian`'s field, with the coefficients integrated out."""
    solver, problem = solver_for(model, y, Request()), bind(model, y, check=False)
    means, lift, null = solver.means, solver.problem.lift, problem.precision._null_space()
    mean = solver.out(means.field[:, 0] if lift is None else lift @ means.field[:, 0])
    precision, design, sd, count = (
        problem.precision,
        problem.design,
        problem.noise_sd,
        len(means.basis),
    )
    if problem.by_covariance:
        covariance: Operator = Conditioned(inverse_of(precision), design, sd)
        if not count:
            return GMRF(Inverse(covariance), mean)
        spread = matmul(means.mimics, jnp.linalg.cholesky(means.estimates.covariance))
        return GMRF.from_covariance(covariance + Gram(Dense(spread.T)), mean)
    marginal = Latent(precision, design, sd, negative=problem.negative)
    if not count:
        return GMRF(system_of(marginal), mean)
    if null is not None:
        levels = solver.out(means.estimates.coefficients[count - null.flat.shape[1] :, 0])
        mean = mean + matmul(null.flat, levels)
    if problem.negative:
        return GMRF(held_fixed(_beyond_covariates(marginal, dense(problem.covariates)), null), mean)
    # What the covariates can explain tells nothing about the field.
    whitening: Operator = Diagonal(1 / sd, design.shape[0])
    if problem.covariates is not None:
        whitening = Deflation(tall_qr(whitening @ dense(problem.covariates))[0]) @ whitening
    return GMRF(held_fixed(unrestricted(precision) + Gram(whitening @ design), null), mean)


def _beyond_covariates(marginal: Latent, covariates: Array | None) -> Operator:
    """The system less what the covariates explain, for weights that have no roots."""
    system = unrestricted(marginal.system())
    if covariates is None:
        return system
    weighted = covariates / marginal.noise_variance()[:, None]
    root = jnp.linalg.cholesky(matmul(covariates.T, weighted))
    return system - Gram(Dense(solve_triangular(root, marginal.lift(weighted).T, lower=True)))
