"""The average information: ½ (dS a)ᵀ S⁻¹ (dS a) + dμᵀ S⁻¹ dμ, for a = S⁻¹r.

It takes a solve or two for each parameter, and no determinant.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxgmrf._compile import portable
from jaxgmrf._host import in_jax, xp
from jaxgmrf.krylov.columns import BATCH
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.problem.density import Observed
from jaxgmrf.problem.gauges import gauges
from jaxgmrf.problem.marginal import Marginal, State
from jaxgmrf.problem.regression import Estimates

#: The information is averaged over as many replicates as hold this many values.
_VALUES = 20_000


def responses(data: Observed, state: State, estimates: Estimates) -> tuple:
    """What the information needs the derivatives of, with the state held fixed."""
    kept = max(_VALUES // len(state.weights), BATCH)
    fitted = State(*(matmul(part, estimates.combination[:, :kept]) for part in state))
    mean = data.mean[:, None] + matmul(data.covariates, estimates.coefficients[:, :kept])
    return data.marginal.saddle(fitted), mean, gauges(data.marginal, local=True)


class Change(NamedTuple):
    """How one parameter moves the saddle-point matrix's product with the state, and the mean."""

    on_data: Array
    on_field: Array
    mean: Array
    #: The fastest change of any gauge.
    sensitivity: Array
    moves_covariance: Array
    moves_mean: Array

    @classmethod
    def of(cls, image: State, mean: Array, slopes: list[Array]) -> Change:
        """From the derivatives of the `responses`."""
        sensitivity = xp.stack([xp.nan_to_num(abs(x), posinf=0).max() for x in slopes]).max()
        moves = (image.weights != 0).any() | (image.latent != 0).any(), (mean != 0).any()
        return cls(*image, mean, sensitivity, *moves)


@portable
def side_by_side(columns: list[Array], scales: Array) -> Array:
    """Each parameter's columns, times its scale."""
    joined = xp.stack(columns, 1) * scales[:, None].astype(columns[0].dtype)
    return joined.reshape(len(joined), len(columns) * columns[0].shape[1])


@portable
def add_observed(marginal: Marginal, data: Array, latent: Array) -> Array:
    return data + marginal.observe(latent)


def _beyond_covariates(
    marginal: Marginal, slopes: tuple[Array, State], data: tuple, count: int, replicates: int
) -> Array:
    """The Gram matrix in S⁻¹ of `count` parameters' slopes, less what the covariates explain."""
    kept = slopes[0].shape[1] // count

    def of_replicate(index: Array | int) -> Array:
        def joined(own: Array, solved: Array) -> Array:
            return xp.hstack(
                [own.reshape(len(own), count, kept)[..., index], solved[:, replicates:]]
            )

        gram = marginal.gram(*jax.tree.map(joined, slopes, data))
        cross = gram[count:, :count]
        return gram[:count, :count] - matmul(cross.T, xp.linalg.solve(gram[count:, count:], cross))

    if in_jax(slopes):
        return replicates * lax.map(of_replicate, np.arange(kept)).mean(axis=0)
    return replicates * np.mean([of_replicate(index) for index in range(kept)], axis=0)


beyond_covariates = portable(_beyond_covariates, "count", "replicates")
