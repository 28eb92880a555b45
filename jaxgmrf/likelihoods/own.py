"""The verb `likelihood`, for a user's own function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._cf import decoded
from jaxgmrf._checks import as_count
from jaxgmrf._pytree import pytree, static
from jaxgmrf.likelihoods.base import Custom, Likelihood
from jaxgmrf.likelihoods.several import Several


def likelihood(
    log_prob: Callable[[Any, Array, Array], Array],
    params: Any = None,
    *,
    predictors: int | None = None,
) -> Likelihood:
    """Any likelihood that is smooth in η. Unless `predictors` is given, it must be concave.

    Args:
        log_prob: a JAX function of `(params, y, eta)` that returns each observation's log density.
            Entry i may depend on `eta[..., i]` only. Define it once: a new function recompiles.
            Other values that it reads are taken as they are when the model is built.
        params: any pytree of arrays.
        predictors: how many each observation has. `eta` then has a row for each. A model's design,
            covariates and offset have the rows of the first predictor, then of the second, and so
            on.

    Returns:
        A likelihood for a `LatentGaussian`, or a family for a `formula`. It cannot simulate data,
        and has no known response.
    """
    arrays = jax.tree.map(lambda x: jnp.asarray(decoded(x, "params")), params)
    if predictors is None:
        return Custom(arrays, log_prob)
    return CustomSeveral(arrays, log_prob, as_count(predictors, "predictors"))


@pytree
class CustomSeveral(Custom, Several):
    predictors: int = static()

    @property
    def _predictors(self) -> int:  # type: ignore[override]
        return self.predictors

    def _shape(self, size: int) -> tuple[int, ...]:
        return self.predictors, size

    def _link(self) -> Any:
        return Likelihood._link(self)
