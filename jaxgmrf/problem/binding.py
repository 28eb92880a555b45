"""`bind`, the one place where a model and its data are prepared for a solver."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgmrf._host import precomputed, spread, xp
from jaxgmrf._pytree import constant, is_staging, is_traced, knows
from jaxgmrf._slabs import slabwise
from jaxgmrf.fields.gmrf import GMRF, LOG_TWO_PI, as_observations
from jaxgmrf.inputs.columns import SparseColumns, as_matrix, below_identity, dense, masked
from jaxgmrf.inputs.covariates import CoefficientPrior, Trend, flat_covariates
from jaxgmrf.inputs.data import seen_in, typical_size
from jaxgmrf.likelihoods.base import Masked, for_predictors
from jaxgmrf.likelihoods.composed import Stack
from jaxgmrf.likelihoods.continuous import Normal
from jaxgmrf.likelihoods.coupling import Coupling
from jaxgmrf.operators.algebra import Extended, Lowered, Scaled, SideBySide, scale_of, unscaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal, joint_null_space
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.facts import hidden_field_of, is_given_by_covariance
from jaxgmrf.operators.patterns import StencilPattern
from jaxgmrf.operators.scattered import Scattered
from jaxgmrf.operators.sparse import Sparse
from jaxgmrf.operators.subspace import Intrinsic
from jaxgmrf.problem.host import is_factorised
from jaxgmrf.problem.problem import Problem
from jaxgmrf.problem.separation import require_finite_mode
from jaxgmrf.routes.cholesky import pattern_of_factor
from jaxgmrf.routes.composite import blocks_of
from jaxgmrf.routes.hidden import selection
from jaxgmrf.routes.request import Request


@slabwise
def bind(model: Any, y: Array, request: Request | None = None, check: bool = True) -> Problem:
    """The same distribution with no gaps in its data, and a flat prior for the coefficients.

    Args:
        model: a `GMRF`, a `LinearGaussian` or a `LatentGaussian`.
        y: its data, as an array with NaN where they are missing.
        request: what will be asked. If that takes a factor, a field's hidden nodes are added.
        check: whether to refuse data that do not suit the model, or cannot decide it.
    """
    problem = unbound(model)
    if isinstance(model, GMRF):
        return dataclasses.replace(problem, y=as_observations(y, model.size, "y"))
    design, seen = _for_slabs(problem.design, problem.precision), seen_in(y)
    problem = dataclasses.replace(problem, design=design, y=y)
    if problem.likelihood is not None:
        problem = _with_likelihood(problem, seen, check)
    elif seen is not None:
        problem = _with_noise_in_gaps(problem, seen)
    if check and (problem.likelihood is not None or seen is not None):
        _require_decided(model, problem, seen)
    if problem.likelihood is not None and model.likelihood._is_coupled:
        problem = _with_coupling(problem, Coupling.of(model.likelihood, model.size))
    if model.coefficient_prior is not None:
        problem = _with_prior_rows(problem, model.coefficient_prior)
    problem = problem if request is None else _with_hidden_nodes(problem, request)
    return problem if is_staging() else spread(problem)  # staged data must stay concrete


def unbound(model: Any) -> Problem:
    """The model as it was written, with no data."""
    field = model if isinstance(model, GMRF) else model.field
    names = "offset", "noise_sd", "likelihood"
    parts: dict[str, Any] = {name: getattr(model, name, None) for name in names}
    design = getattr(model, "A", None)
    return Problem(
        field.precision,
        field.mean,
        y=None,
        design=design,
        negative=design.blocks[1].shape[0] if isinstance(design, Extended) else 0,
        covariates=getattr(model, "_covariates", None),
        **parts,
        method=str(getattr(model, "method", "auto")),
        by_covariance=is_given_by_covariance(field.precision),
    )


def _for_slabs(design: Operator, precision: Operator) -> Operator:
    """If several devices each hold a slab of a grid, points must not gather it on to one."""
    if jax.device_count() == 1 or not isinstance(design, Sparse) or is_traced(design):
        return design
    own = pattern_of_factor(precision)
    if not (isinstance(own, StencilPattern) and own.lattice.devices):
        return design
    return Scattered.of(design, own.lattice) or design


def _with_likelihood(problem: Problem, seen: np.ndarray | None, check: bool) -> Problem:
    """The likelihood says nothing where data are missing, and the data take the model's type."""
    likelihood, y, dtype = problem.likelihood, problem.y, problem.dtype
    if seen is not None:
        y = constant(likelihood._filled(np.asarray(y)).astype(y.dtype))
    y = precomputed(lambda x: x.astype(dtype), likelihood._checked(y) if check else y, dtype=dtype)
    by_rows, y = likelihood._by_rows(y)
    if seen is not None:
        by_rows = Masked(by_rows, constant(for_predictors(likelihood, seen)))
    concave = likelihood._is_coupled or not knows(_true_curvature, (by_rows, y))
    return dataclasses.replace(problem, likelihood=by_rows, y=y, concave=concave)


def _with_coupling(problem: Problem, coupling: Coupling) -> Problem:
    """With the further rows on which a curvature in blocks is diagonal."""
    if problem.by_covariance:
        raise ValueError(
            "A likelihood with several predictors needs fields that are given by their precision. "
            "Use jg.matern, or another with a sparse precision."
        )
    count, dtype = coupling.mixing.shape[0], problem.y.dtype
    return dataclasses.replace(
        problem,
        **coupled_rows(coupling, problem.design, problem.covariates, problem.offset)._asdict(),
        y=precomputed(lambda y: xp.pad(y, (0, count)), problem.y),
        likelihood=coupling.likelihood(problem.likelihood, dtype),
        negative=count,
        coupling=coupling,
        trust=constant(np.ones((), dtype)),
    )


class Rows(NamedTuple):
    design: Operator
    covariates: Any
    offset: Any


def coupled_rows(coupling: Coupling, design: Operator, covariates: Any, offset: Any) -> Rows:
    """Those of the predictors, and the coupling's further ones."""
    if isinstance(covariates, SparseColumns) and not is_traced(covariates):
        columns = SparseColumns.of(
            (coupling.whole @ as_matrix(covariates)).astype(covariates.dtype)
        )
    else:
        columns = coupling.rows(dense(covariates))
    return Rows(coupling.design(design), columns, coupling.rows(offset))


def _true_curvature(given: tuple) -> Array | None:
    likelihood, y = given
    return likelihood._true_curvature(y, y)


def _with_noise_in_gaps(problem: Problem, seen: np.ndarray) -> Problem:
    """Missing Gaussian data become zeros of pure noise, which keeps every shape."""
    design, dtype, size = problem.design, problem.dtype, typical_size(problem.y)
    is_diagonal, missing = isinstance(design, Diagonal), int((~seen).sum())

    def with_gaps(entries: Array, offset: Any, sd: Array) -> tuple:
        return (
            seen * entries,
            None if offset is None else seen * offset,
            # As a number, the filler would be compiled in, and new data would compile again.
            xp.where(seen, sd, np.full(len(seen), size, dtype)),
        )

    given = design.entries if is_diagonal else 1.0, problem.offset
    entries, offset, sd = precomputed(with_gaps, *given, problem.noise_sd, dtype=dtype)
    mask = Diagonal(entries, len(seen))
    return dataclasses.replace(
        problem,
        y=constant(np.nan_to_num(np.asarray(problem.y))),
        design=mask if is_diagonal else mask @ design,
        covariates=None if problem.covariates is None else masked(problem.covariates, seen, dtype),
        offset=offset,
        noise_sd=sd,
        missing=missing,
        filler=missing * (math.log(size) + LOG_TWO_PI / 2),
    )


def _require_decided(model: Any, problem: Problem, seen: np.ndarray | None) -> None:
    """Refuse coefficients with a flat prior that the data leave free, or drive to infinity."""
    if (trend := Trend.of(model.field, model.A, flat_covariates(model), model._header)) is None:
        return
    if problem.likelihood is None or is_traced(problem.likelihood, problem.y):
        trend.require_identified(seen)
    else:
        require_finite_mode(trend, problem.likelihood, problem.y)


def _with_prior_rows(problem: Problem, prior: CoefficientPrior) -> Problem:
    """Each coefficient's normal prior becomes an observation of it alone, ahead of the data."""
    count, size = len(prior.loc), problem.design.shape[0]

    def ahead(first: Array, rows: Any) -> Array:
        return xp.concatenate([first, xp.broadcast_to(rows, (size,))])

    offset = 0.0 if problem.offset is None else problem.offset
    margins = [(0, 0)] * (problem.y.ndim - 1) + [(count, 0)]
    changes = {
        "design": Lowered.of(problem.design, count),
        "covariates": below_identity(problem.covariates),
        "offset": precomputed(lambda loc, rows: ahead(-loc, rows), prior.loc, offset),
        "y": precomputed(lambda y: xp.pad(y, margins), problem.y),
    }
    if problem.likelihood is None:
        changes["noise_sd"] = precomputed(ahead, prior.scale, problem.noise_sd)
    else:
        changes["likelihood"] = Stack((Normal(prior.scale), problem.likelihood), (count, size))
    return dataclasses.replace(problem, **changes)


def _with_hidden_nodes(problem: Problem, request: Request) -> Problem:
    """With further nodes a dense precision like BYM2's is sparse, which pays for a factor."""
    blocks = list(blocks_of(problem.precision) or (problem.precision,))
    if not any(knows(hidden_field_of, unscaled(block)) for block in blocks):
        return problem
    size, sizes, dtype = len(problem.mean), [x.shape[0] for x in blocks], problem.mean.dtype
    maps: list[Operator] = [Diagonal(constant(np.ones((), dtype)), size)]
    for index, start in enumerate(itertools.accumulate(sizes[:-1], initial=0)):
        if (hidden := unscaled(blocks[index])._hidden_field()) is not None:
            scale = scale_of(blocks[index])
            entry = precomputed(xp.divide, scale, hidden.noise_variance)
            blocks[index] = Diagonal(entry, sizes[index])
            blocks.append(Scaled(scale, hidden.precision))
            maps.append(Scaled(hidden.weight, selection(start, sizes[index], size, dtype).T))
    joint, null, lift = (
        BlockDiagonal(tuple(blocks)),
        joint_null_space(blocks, dtype),
        SideBySide(tuple(maps)),
    )
    exposed = dataclasses.replace(
        problem,
        precision=joint if null is None else Intrinsic(joint, null),
        mean=precomputed(lambda x: xp.pad(x, (0, joint.shape[0] - size)), problem.mean),
        design=problem.design @ lift,
        lift=lift,
    )
    return exposed if is_factorised(exposed, request) else problem
