"""Predictions and field draws that average over posterior samples of the parameters."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxgmrf._checks import as_count
from jaxgmrf._progress import counted
from jaxgmrf.krylov.columns import divide
from jaxgmrf.linalg.variances import DEFAULT_DRAWS
from jaxgmrf.models.linear_gaussian import LinearGaussian
from jaxgmrf.objective.program import TreeMap
from jaxgmrf.operators.convert import as_operator, is_sparse
from jaxgmrf.summaries.prediction import Prediction


def predict(
    build: Callable[[Any], LinearGaussian],
    samples: Any,
    y: Any,
    A_new: Any,
    key: Array,
    *,
    covariates: Any = None,
    offset: Any = None,
    noise: Any = False,
    num_samples: int = 50,
    probes: int = DEFAULT_DRAWS,
) -> Prediction:
    """The posterior predictive mean and sd, with the uncertainty of the parameters included.

    `sd_stderr` counts the error from using only `num_samples` of them, taken to be independent.

    Args:
        build: a function from one sample to the `LinearGaussian`.
        samples: as from `MCMC.get_samples()`: a pytree whose leaves have a leading sample axis.
        y: the data.
        A_new: as in `LinearGaussian.predict`, and so are `covariates`, `offset` and `noise`.
        key: a JAX random key.
        covariates: their values at the new points.
        offset: added to the predictions; the same for every sample.
        noise: whether to add the noise, or its sd.
        num_samples: how many of the samples to use at most, evenly spaced.
        probes: the number of draws behind the sd, shared out among those samples.

    Returns:
        A `Prediction`, with an entry for each row of `A_new`.

    Raises:
        ValueError: if the leaves of `samples` do not share a leading axis.
        TypeError: if `build` does not return a `LinearGaussian`.
        ConvergenceError: if a solve or a draw does not converge.
    """
    design = as_operator(A_new) if is_sparse(A_new) else A_new
    count = min(as_count(num_samples, "num_samples"), _length(samples))
    draws = -(-as_count(probes, "probes") // count)
    terms = {"covariates": covariates, "offset": offset, "noise": noise}
    mean = variance = scatter = drawn = jnp.zeros(())
    for seen, model in enumerate(_models(build, samples, count, "predict"), 1):
        own = jax.random.fold_in(key, seen)
        one = model.predict(y, design, own, probes=draws, _draws=draws, **terms)
        if seen == 1:
            model._warn_of_omissions(A_new, **terms)
        deviation = one.mean - mean
        mean = mean + deviation / seen
        # Welford's recursion, for the variance and again for the scatter of its terms.
        surprise = one.sd**2 + deviation * (one.mean - mean) - variance
        variance = variance + surprise / seen
        scatter = jnp.hypot(scatter, surprise * (1 - 1 / seen) ** 0.5)
        drawn = jnp.hypot(drawn, 2 * one.sd * one.sd_stderr)
    # The scatter holds the error of the draws too, but with few samples it can miss that.
    error = jnp.maximum(scatter / max(count * (count - 1), 1) ** 0.5, drawn / count)
    sd = jnp.sqrt(variance)
    return Prediction(mean, sd, divide(error / 2, sd))


def sample_fields(
    build: Callable[[Any], LinearGaussian],
    samples: Any,
    y: Any,
    key: Array,
    *,
    num_samples: int = 50,
) -> Array:
    """Exact posterior draws of the field, as (num_samples, nodes).

    Each is drawn given the data and one of the samples, which are evenly spaced. The arguments
    are those of `predict`.

    Returns:
        An array with a row for each draw. Samples are reused if there are too few.

    Raises:
        ValueError: if the leaves of `samples` do not share a leading axis.
        TypeError: if `build` does not return a `LinearGaussian`.
        ConvergenceError: if a solve or a draw does not converge.
    """
    models = _models(build, samples, as_count(num_samples, "num_samples"), "draws")
    return jnp.stack(
        [m.condition(y).sample(jax.random.fold_in(key, i)) for i, m in enumerate(models)]
    )


def _length(samples: Any) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(samples)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "Every entry of samples needs the same leading axis, as MCMC.get_samples() gives."
        )
    return lengths.pop()[0]


def _models(
    build: Callable[[Any], LinearGaussian], samples: Any, count: int, label: str
) -> Iterator[LinearGaussian]:
    chosen = ((np.arange(count) + 0.5) * _length(samples) / count).astype(int)

    def flat_sample(index: int) -> tuple[Array, Callable[[Array], Any]]:
        return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf[index]), samples))

    first, unravel = flat_sample(chosen[0])
    if not isinstance(build(unravel(first)), LinearGaussian):
        raise TypeError("build must return a LinearGaussian.")
    models = TreeMap(lambda theta: build(unravel(theta)), first)
    for position in counted(count, label):
        model = models.at(flat_sample(chosen[position])[0]).join()
        assert isinstance(model, LinearGaussian)
        yield model
