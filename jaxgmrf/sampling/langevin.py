"""One Metropolis-adjusted Langevin step for a field and its coefficients.

With the metric P and a step h, the proposal is N(x + h P⁻¹∇, s² P⁻¹). Plain MALA has s² = 2h. The
manifold sampler has s² = 2h - h², which is exact for a Gaussian posterior, so that its step need
not shrink as the grid is refined.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxgmrf._pytree import knows, pytree, static
from jaxgmrf._status import worst
from jaxgmrf.krylov.cg import Outcome, Tolerance
from jaxgmrf.krylov.sampling import Draws
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.likelihoods.base import Likelihood
from jaxgmrf.linalg.logdet import Options, log_determinants
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.structured import plain
from jaxgmrf.preconditioners.choice import spectral_part
from jaxgmrf.probing.probes import DEFAULT_PROBES
from jaxgmrf.problem.marginal import Latent
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import Question, Request, Work

#: Errors in standard deviations. The accept step corrects that of the drift, whatever it is.
_DRIFT_ERROR, _DRAW_ERROR = 0.3, 0.03
#: A frozen metric serves at least about so many solves and draws.
_STEPS_PER_METRIC = 500


@pytree
class Target:
    """The posterior of u ~ N(0, precision⁻¹) and flat β, with η = offset + design u + X β."""

    precision: Operator
    design: Operator
    covariates: Array
    offset: Array
    likelihood: Likelihood
    y: Array
    method: str = static()

    def predictor(self, u: Array, beta: Array) -> Array:
        return self.offset + (self.design._apply(u) + matmul(self.covariates, beta))[:, 0]

    def curvature(self, eta: Array) -> Array:
        curvature = self.likelihood._slopes(self.y, eta)[1]
        return jnp.maximum(curvature, jnp.finfo(eta.dtype).eps * curvature.max())

    def system(self, curvature: Array) -> Operator:
        return Latent(self.precision, self.design, curvature**-0.5).system()

    def request(self, kind: str) -> Request:
        """A metric that follows the position has a determinant, which is better exact."""
        if kind == "position":
            return Request(self.method, Work(2, quadratures=DEFAULT_PROBES), exact=True)
        return Request(self.method, Work(_STEPS_PER_METRIC, recurs=True))

    def routes(self, metric: Operator, kind: str) -> tuple[Route, Route]:
        """For solves and for draws."""
        solver = prepare(metric, Question.SOLVE, self.request(kind))
        return solver, prepare(metric, Question.DRAW, self.request(kind), [solver])


@pytree
class Metric:
    """The field's metric, and the coefficients' in coordinates that decouple the two."""

    solver: Route
    sampler: Route
    #: How the field mimics each covariate, and the Cholesky factor of what it leaves.
    mimics: Array
    lower: Array
    #: Where the solves for the drift start from.
    centre: Array
    kind: str = static()

    @classmethod
    def of(cls, target: Target, curvature: Array, centre: Array, kind: str) -> Metric:
        solver, sampler = target.routes(target.system(curvature), kind)
        covariates = target.covariates
        mimics, information = centre[:, :0], jnp.zeros((0, 0), centre.dtype)
        if covariates.shape[1]:
            pull = target.design.T._apply(curvature[:, None] * covariates)
            lengths = jnp.sqrt(matmul(curvature, covariates**2))
            tolerance = statistical_tolerance(1e-4, len(pull))
            mimics = solver.solve(pull / lengths, tolerance).x * lengths
            left = covariates - target.design @ mimics
            information = matmul(left.T, curvature[:, None] * left)
            information += matmul(mimics.T, target.precision._apply(mimics))
        if kind == "prior":
            solver, sampler = target.routes(target.precision, kind)
        return cls(solver, sampler, mimics, jnp.linalg.cholesky(information), centre, kind)

    def at(self, target: Target, eta: Array) -> Metric:
        """The metric at a point, which is this one unless it depends on the position."""
        if self.kind != "position":
            return self
        solver, sampler = target.routes(target.system(target.curvature(eta)), self.kind)
        return Metric(solver, sampler, self.mimics, self.lower, self.centre, self.kind)

    def join(self, field_part: Array, beta: Array) -> tuple[Array, Array]:
        return field_part - matmul(self.mimics, beta), beta

    def solve(
        self, on_field: Array, on_beta: Array, tolerance: Tolerance, start: Array | None = None
    ) -> tuple[tuple[Array, Array], Outcome]:
        """The inverse metric times a gradient, and the record of its field's part."""
        found = self.solver.solve(on_field, tolerance, start)
        beta = cho_solve((self.lower, True), on_beta - matmul(self.mimics.T, on_field))
        return self.join(found.x, beta), found

    def squared_length(self, u: Array, beta: Array) -> Array:
        free = u + matmul(self.mimics, beta)
        of_field = jnp.sum(free * self.solver.operator._apply(free))
        return of_field + jnp.sum(matmul(self.lower.T, beta) ** 2)

    def noise(self, key: Array, amplification: Any = 0.0) -> tuple[tuple[Array, Array], Draws]:
        """A draw with the inverse metric as its covariance, and the record of its field's part."""
        size, dtype = self.sampler.noise_size, self.centre.dtype
        white = jax.random.normal(key, (size + len(self.lower), 1), dtype)
        tolerance = statistical_tolerance(_DRAW_ERROR, size)._replace(amplification=amplification)
        found = self.sampler.draw(white[:size], tolerance)
        beta = solve_triangular(self.lower, white[size:], trans="T", lower=True)
        return self.join(found.x, beta), found


class Position(NamedTuple):
    """A state of the chain, with u and β as columns."""

    u: Array
    beta: Array
    eta: Array
    #: Of the posterior; and half the log-determinant of a metric that depends on the position.
    log_density: Array
    volume: Array
    drift: tuple[Array, Array]
    status: Array


def evaluate(target: Target, metric: Metric, u: Array, beta: Array) -> tuple[Position, Metric]:
    """A fixed function of the position, as reversibility needs; also the metric there."""
    eta, pull = target.predictor(u, beta), target.precision._apply(u)
    density = target.likelihood.log_prob(target.y, eta).sum() - jnp.sum(u * pull) / 2
    slope = target.likelihood._slopes(target.y, eta)[0][:, None]
    gradient, metric = target.design.T._apply(slope) - pull, metric.at(target, eta)
    # Any drift gives an exact chain, so a nominal amplification saves the pilot run.
    tolerance = statistical_tolerance(_DRIFT_ERROR, len(u))._replace(
        relative=1.0, acceptable=1.0, amplification=jnp.finfo(u.dtype).eps
    )
    start = metric.centre - u - matmul(metric.mimics, beta)
    drift, found = metric.solve(gradient, matmul(target.covariates.T, slope), tolerance, start)
    status, volume = worst(found.status), jnp.zeros_like(density)
    if metric.kind == "position":
        system = metric.solver.operator
        choice = "spectral" if knows(lambda op: spectral_part(plain(op)), system) else None
        options = Options(target.request(metric.kind), preconditioner=choice)
        route = prepare(system, Question.LOGDET, options.request, [metric.solver])
        result = log_determinants([(1, route)], jax.random.key(0), options)
        status, volume = worst(status, result.status), result.value / 2
    # A point that the likelihood rules out is an ordinary rejection.
    return Position(u, beta, eta, density, volume, drift, status * jnp.isfinite(density)), metric


def transition(
    target: Target, metric: Metric, point: Position, step: Array, amplification: Array, key: Array
) -> tuple[Position, Array, Array, Array]:
    """The next point, the probability that the move had, a status, and the next amplification."""
    noise_key, coin_key = jax.random.split(key)
    variance = 2 * step if metric.kind == "prior" else step * (2 - step)
    here = metric.at(target, point.eta)
    noise, drawn = here.noise(noise_key, amplification)
    if metric.kind != "position" and drawn.amplification is not None:
        amplification = drawn.amplification.astype(amplification.dtype)
    moved = (
        x + step * drift + jnp.sqrt(variance) * xi
        for x, drift, xi in zip(point[:2], point.drift, noise, strict=True)
    )
    proposal, there = evaluate(target, metric, *moved)
    back = (
        x - new - step * drift
        for x, new, drift in zip(point[:2], proposal[:2], proposal.drift, strict=True)
    )
    lengths = here.squared_length(*noise) - there.squared_length(*back) / variance
    ratio = proposal.log_density - point.log_density + proposal.volume - point.volume + lengths / 2
    status = worst(drawn.status, proposal.status)
    chance = jnp.where(jnp.isnan(ratio) | (status != 0), 0, jnp.exp(jnp.minimum(ratio, 0)))
    accepted = jax.random.uniform(coin_key, dtype=chance.dtype) < chance
    point = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), proposal, point)
    return point, chance, status, amplification
