"""The verb `sample_posterior`: exact MCMC for the field of a `LatentGaussian`."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._checks import as_count, require_choice
from jaxgmrf._compile import jit, jit_with
from jaxgmrf._progress import progress_bar
from jaxgmrf._pytree import is_staging, is_traced, knows
from jaxgmrf._status import describe, raise_on_failure, worst
from jaxgmrf.inputs.covariates import count_coefficients
from jaxgmrf.inputs.images import data_of
from jaxgmrf.krylov.tolerances import precise_tolerance
from jaxgmrf.models.latent_gaussian import ONE_SOLVE, LatentGaussian
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Dense, Diagonal
from jaxgmrf.operators.facts import inverse_of, root_of
from jaxgmrf.problem.binding import bind
from jaxgmrf.problem.problem import Problem
from jaxgmrf.problem.solver import solver_for
from jaxgmrf.routes.dense import Small
from jaxgmrf.sampling.langevin import Metric, Position, Target, evaluate, transition

_ACCEPTANCE = 0.574
_WARMUP_CHUNK = 25
_MAX_STORED = 1_000_000_000


@dataclasses.dataclass(frozen=True, repr=False)
class Chain:
    """Posterior draws, with a row for each.

    Attributes:
        field: the field, as (num_samples, nodes).
        coefficients: those of the covariates, as (num_samples, k).
        accept_prob: the mean probability of accepting a move, after warm-up.
        step_size: ε, for the proposal whose mean is x + ½ ε² metric⁻¹ ∇.
        failures: the number of moves after warm-up that were rejected because a solve failed.
    """

    field: np.ndarray
    coefficients: np.ndarray
    accept_prob: float
    step_size: float
    failures: int

    def __repr__(self) -> str:
        return (
            f"Chain({len(self.field):,} draws of {self.field.shape[1]:,} nodes, accept_prob="
            f"{self.accept_prob:.2f}, step_size={self.step_size:.3g}, failures={self.failures})"
        )


def sample_posterior(
    model: LatentGaussian,
    y: Any,
    key: Array,
    *,
    num_samples: int = 500,
    num_warmup: int = 500,
    thinning: int = 1,
    metric: str = "fisher",
    progress: bool = True,
) -> Chain:
    """Draws of the field and the coefficients given y, at fixed parameters, by manifold MALA.

    Args:
        model: a `LatentGaussian`, such as `fit.model`.
        y: the data.
        key: a JAX random key.
        num_samples: the number of draws to keep.
        num_warmup: the number of steps that tune the chain.
        thinning: the number of steps for each draw kept.
        metric: "fisher" is the prior's precision plus the data's mean information, frozen after
            warm-up, and the chain is exact. "position" follows the information at every step, as
            in Simpson et al. (2013); it is slow, and approximate where the metric is too
            large to factorise. "prior" is plain preconditioned MALA.
        progress: whether to show a progress bar, on a terminal or in a notebook.

    Returns:
        A `Chain`.

    Raises:
        ConvergenceError: if the mode is not found, or a solve fails.
    """
    if is_staging() or is_traced(model, y, key):
        raise TypeError(
            "sample_posterior compiles its own steps, and cannot run under jit or vmap."
        )
    if not isinstance(model, LatentGaussian):
        raise TypeError(
            "model must be a LatentGaussian. For a LinearGaussian, use model.condition(y).sample."
        )
    if model.likelihood._is_several:
        raise TypeError(
            "sample_posterior takes one predictor for each observation. For several, use NumPyro's "
            "NUTS with the field as a site, and the likelihood's log_prob as a factor."
        )
    require_choice(metric, "metric", ("fisher", "position", "prior"))
    count, thinning = as_count(num_samples, "num_samples"), as_count(thinning, "thinning")
    half = -(-as_count(num_warmup, "num_warmup", 0) // (2 * _WARMUP_CHUNK)) * _WARMUP_CHUNK
    if count * model.field.size > _MAX_STORED:
        raise ValueError(
            f"{count:,} draws would not fit in memory. Keep fewer, and raise thinning."
        )
    y = data_of(model, y)
    solver = solver_for(model, y, ONE_SOLVE)
    eta, (target, root) = solver.out(solver.checked_mode()), _as_target(bind(model, y, check=False))
    start_key, key = jax.random.split(key)
    geometry, state = _begin(target, eta, start_key, metric)
    raise_on_failure(state.point.status, "A solve at the start of the chain")
    draws = np.empty((count, model.field.size), eta.dtype)
    coefficients = np.empty((count, target.covariates.shape[1]), eta.dtype)

    with progress_bar("sample", progress, total=2 * half + count * thinning) as bar:

        def run(chunks: int, steps: int, tuning: bool) -> Iterator[int]:
            nonlocal state
            state = _restart(target, geometry, state)
            for chunk in range(chunks):
                state = jax.block_until_ready(_advance(target, geometry, state, steps, tuning))
                bar.update(steps)
                yield chunk

        state = state._replace(key=key)
        list(run(half // _WARMUP_CHUNK, _WARMUP_CHUNK, True))
        if half:
            geometry = _metric(target, state.curvature / half, state.total / half, metric)
        list(run(half // _WARMUP_CHUNK, _WARMUP_CHUNK, True))
        for index in run(count, thinning, False):
            draws[index], coefficients[index] = _unpack(model, root, state.point)

    failures, chance = int(state.failures), float(state.chances / state.steps)
    if failures or chance < 0.1:
        cause = (
            f"{failures} of its solves {describe(state.status)}" if failures else "Raise num_warmup"
        )
        message = f"The chain may be wrong: it accepted {chance:.0%} of its moves. {cause}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    own = count_coefficients(model)
    return Chain(draws, coefficients[:, :own], chance, float(np.sqrt(2 * state.step)), failures)


def _as_target(problem: Problem) -> tuple[Target, Operator | None]:
    """Also the root R of a covariance, if the chain is to move the white noise u in x = Ru."""
    precision, design, root = problem.precision, problem.design, None
    if problem.by_covariance:
        covariance = inverse_of(precision)
        if Small.holds(precision):
            values, vectors = jnp.linalg.eigh(covariance._dense())
            root = Dense(vectors * jnp.sqrt(jnp.maximum(values, 0)))
        elif knows(root_of, covariance):
            root = root_of(covariance)
    if root is not None:
        precision, design = Diagonal(jnp.ones((), problem.y.dtype), root.shape[1]), design @ root
    y, offset, trend = problem.y, problem.prior_mean(), problem.trend()
    trend = y[:, None][:, :0] if trend is None else trend
    return Target(precision, design, trend, offset, problem.likelihood, y, problem.method), root


@jit
def _unpack(model: LatentGaussian, root: Operator | None, point: Position) -> tuple[Array, Array]:
    x, null = point.u if root is None else root._apply(point.u), model.field.precision._null_space()
    if null is not None:
        x = x + matmul(null.flat, point.beta[len(point.beta) - null.flat.shape[1] :])
    return model.field.mean + x[:, 0], point.beta[:, 0]


class _State(NamedTuple):
    point: Position
    key: Array
    step: Array
    #: Sums since the last restart.
    steps: Array
    chances: Array
    curvature: Array
    total: Array
    failures: Array
    status: Array
    #: That of the metric's solves; zero until they have measured it.
    amplification: Array


_metric = jit(Metric.of, static_argnames="kind")


@jit_with("kind")
def _begin(target: Target, eta: Array, key: Array, kind: str) -> tuple[Metric, _State]:
    """Start from the Laplace approximation. The mode itself is far from any typical draw."""
    curvature, origin = target.curvature(eta), jnp.zeros((target.precision.shape[0], 1), eta.dtype)
    laplace = Metric.of(target, curvature, origin, "fisher")
    pull = curvature * (eta - target.offset) + target.likelihood._slopes(target.y, eta)[0]
    pulls = target.design.T._apply(pull[:, None]), matmul(target.covariates.T, pull[:, None])
    (u, beta), found = laplace.solve(*pulls, precise_tolerance(eta.dtype, len(origin)))
    (du, dbeta), drawn = laplace.noise(key)
    metric = dataclasses.replace(laplace, centre=found.x, kind=kind)
    metric = Metric.of(target, curvature, found.x, kind) if kind == "prior" else metric
    shapes = jax.eval_shape(lambda: evaluate(target, metric, u, beta)[0])
    point = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    point = point._replace(u=u + du, beta=beta + dbeta, status=drawn.status)
    zero, count = jnp.zeros((), eta.dtype), jnp.int32(0)
    return metric, _State(point, key, zero + 0.01, count, zero, 0 * eta, origin, count, count, zero)


@jit
def _restart(target: Target, metric: Metric, state: _State) -> _State:
    point = evaluate(target, metric, state.point.u, state.point.beta)[0]
    return _State(point, state.key, state.step, *map(jnp.zeros_like, state[3:]))


@jit
def _advance(target: Target, metric: Metric, state: _State, steps: int, tuning: bool) -> _State:
    def advance(_: Array, state: _State) -> _State:
        key, own = jax.random.split(state.key)
        point, chance, status, amplification = transition(
            target, metric, state.point, state.step, state.amplification, own
        )
        gain = tuning * 2 / (state.steps + 5) ** 0.7
        step = jnp.minimum(state.step * jnp.exp(gain * (chance - _ACCEPTANCE)), 1)
        return _State(
            point=point,
            key=key,
            step=step.astype(chance.dtype),
            steps=state.steps + 1,
            chances=state.chances + chance,
            curvature=state.curvature + target.curvature(point.eta),
            total=state.total + point.u + matmul(metric.mimics, point.beta),
            failures=state.failures + (status != 0),
            status=worst(state.status, status),
            amplification=amplification,
        )

    return lax.fori_loop(0, steps, advance, state)
