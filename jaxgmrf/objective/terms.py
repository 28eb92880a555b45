"""The compiled pieces of the score and of the average information."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmrf._compile import jit, jit_with
from jaxgmrf.krylov.columns import BATCH, fixed_noise
from jaxgmrf.linalg.logdet import Options, fixed_errors
from jaxgmrf.objective.model_map import SplitModel
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.subspace import unrestricted
from jaxgmrf.problem.density import marginal_logdet
from jaxgmrf.problem.gauges import gauges
from jaxgmrf.problem.marginal import Marginal, State
from jaxgmrf.problem.regression import Estimates, Regression
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.request import Request

#: The information is averaged over as many replicates as hold this many values.
_INFORMATION_VALUES = 20_000
#: A preconditioner for a sum of fields serves until the design has changed by this share.
_DESIGN_CHANGE = 1e-3


@jit
def local_gauges(marginal: Marginal) -> list[Array]:
    return gauges(marginal, local=True)


def design_of_sum(marginal: Marginal) -> Array | None:
    """For a sum of fields, what the design makes of one rough vector."""
    is_sum = isinstance(unrestricted(marginal.field_operator()), BlockDiagonal)
    return _observed_noise(marginal) if is_sum else None


def design_has_moved(before: Array | None, marginal: Marginal) -> bool:
    """The directions in which fields offset each other move with it, and must be known closely."""
    if before is None:
        return False
    change = np.asarray(design_of_sum(marginal)) - np.asarray(before)
    return bool(np.linalg.norm(change) > _DESIGN_CHANGE * np.linalg.norm(before))


@jit
def _observed_noise(marginal: Marginal) -> Array:
    return marginal.observe(fixed_noise(marginal.field_operator().shape[0], 1, marginal.dtype))


def _as_row(gradients: list[Array]) -> list[Array]:
    return [gradient[None] for gradient in gradients]


@jit
def data_gradient(
    model: SplitModel, y: Array, regression: Regression, state: State
) -> tuple[list[Array], Estimates, Array]:
    def data_terms(moving: list[Array]) -> tuple[Array, Estimates]:
        estimates = model.observed(moving).estimate(y, regression, state)
        return model.correction(moving) - 0.5 * jnp.sum(
            estimates.energy + estimates.volume
        ), estimates

    (value, estimates), gradients = jax.value_and_grad(data_terms, has_aux=True)(model.moving)
    return _as_row(gradients), estimates, value


@jit
def exact_gradient(model: SplitModel, routes: dict[str, Route]) -> tuple[list[Array], Array, Any]:
    """A row for the determinant's gradient, and one for each error of a graph's own estimate.

    Also a status, and the determinant's share of the log-likelihood.
    """

    def moved(moving: list[Array]) -> tuple[Marginal, dict[str, Route]]:
        marginal = model.observed(moving).marginal
        return marginal, {name: r.moved(marginal.operator(name)) for name, r in routes.items()}

    def determinant(moving: list[Array]) -> tuple[Array, Array]:
        found = marginal_logdet(*moved(moving), None, Options(Request()))
        return -0.5 * found.value, found.status

    def errors(moving: list[Array]) -> Array | None:
        marginal, own = moved(moving)
        found = fixed_errors([(sign, own[name]) for name, sign in marginal.signs.items()])
        return None if found is None else found / 2

    (value, status), gradients = jax.value_and_grad(determinant, has_aux=True)(model.moving)
    if jax.eval_shape(errors, model.moving) is None:
        return _as_row(gradients), status, value
    rows = zip(_as_row(gradients), jax.jacrev(errors)(model.moving), strict=True)
    return [jnp.concatenate(pair) for pair in rows], status, value


@jit
def added(of_data: list[Array], rows: list[Array], replicates: int) -> list[Array]:
    """The determinant's rows for all the replicates, with the data's gradient in the first."""
    pairs = zip(of_data, rows, strict=True)
    return [(replicates * own).at[:1].add(first) for first, own in pairs]


@jit
def probe_gradients(model: SplitModel, left: State, right: State) -> list[Array]:
    def of_column(index: Array) -> list[Array]:
        states = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index, 1, 1), (left, right))
        return jax.grad(lambda moving: -0.5 * model.observed(moving).marginal.pairing(*states)[0])(
            model.moving
        )

    return lax.map(of_column, jnp.arange(left.weights.shape[1]))


@jit
def changes(model: SplitModel, tangent: list[Array], state: State, estimates: Estimates) -> tuple:
    """How one parameter moves the saddle-point product, the mean and the gauges."""
    kept = max(_INFORMATION_VALUES // len(state.weights), BATCH)
    fitted = State(*(matmul(part, estimates.combination[:, :kept]) for part in state))

    def outputs(moving: list[Array]) -> tuple:
        data = model.observed(moving)
        mean = data.mean[:, None] + matmul(data.covariates, estimates.coefficients[:, :kept])
        return data.marginal.saddle(fitted), mean, gauges(data.marginal, local=True)

    (image, mean, slopes) = jax.jvp(outputs, (model.moving,), (tangent,))[1]
    sensitivity = jnp.stack(
        [jnp.nan_to_num(jnp.abs(slope), posinf=0).max() for slope in slopes]
    ).max()
    moves_covariance = (image.weights != 0).any() | (image.latent != 0).any()
    return *image, mean, sensitivity, jnp.stack([moves_covariance, (mean != 0).any()])


@jit
def stack(columns: list[Array], scales: Array) -> Array:
    joined = jnp.stack(columns, 1) * scales[:, None].astype(columns[0].dtype)
    return joined.reshape(len(joined), len(columns) * columns[0].shape[1])


@jit
def add_observed(marginal: Marginal, data: Array, latent: Array) -> Array:
    return data + marginal.observe(latent)


@jit_with("count", "replicates")
def beyond_covariates(
    marginal: Marginal, slopes: tuple[Array, State], data: tuple, count: int, replicates: int
) -> Array:
    """The Gram matrix in S⁻¹ of `count` parameters' slopes, less what the covariates explain."""
    kept = slopes[0].shape[1] // count

    def of_replicate(own: tuple[Array, State]) -> Array:
        gram = marginal.gram(
            *jax.tree.map(lambda a, b: jnp.hstack([a, b[:, replicates:]]), own, data)
        )
        cross = gram[count:, :count]
        return gram[:count, :count] - matmul(cross.T, jnp.linalg.solve(gram[count:, count:], cross))

    each = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(len(x), count, kept), 2, 0), slopes)
    return replicates * lax.map(of_replicate, each).mean(axis=0)
