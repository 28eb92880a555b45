"""Likelihoods that are made of others."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_count, as_finite, require_each, require_rows
from jaxgmrf._host import precomputed, xp
from jaxgmrf._pytree import constant, is_traced, pytree, static
from jaxgmrf.likelihoods.base import (
    Blocks,
    Custom,
    Likelihood,
    as_single,
    expectation,
    kept_positive,
    require_likelihood,
)
from jaxgmrf.likelihoods.links import Link, Response


def zero_inflated(likelihood: Likelihood, probability: Any) -> Likelihood:
    """With this probability an observation is zero, and otherwise it follows the likelihood.

    For a likelihood that never gives zero, such as `gamma`, that is a hurdle model.

    Returns:
        A likelihood for a `LatentGaussian`.

    Raises:
        ValueError: if `probability` is outside [0, 1).
        TypeError: if `likelihood` is a `stack`, or is not one of this package's likelihoods.
    """
    require_likelihood(likelihood)
    if isinstance(likelihood, Custom) and likelihood._is_several:
        raise TypeError("A function with predictors cannot be inflated. Write the zeros into it.")
    if isinstance(likelihood, Stack):
        raise TypeError("Inflate each likelihood that needs it, and then stack them.")
    rule, remedy = "must be at least 0 and below 1", "If it is being estimated, constrain it."
    values = as_finite(probability, "probability")
    values = require_each(lambda p: (p >= 0) & (p < 1), values, "probability", rule, remedy)
    return ZeroInflated(likelihood, values)._given(probability=probability)


def stack(runs: Iterable[tuple[Likelihood, Any]]) -> Likelihood:
    """Consecutive runs of rows, each with a likelihood of its own, on shared fields.

    Args:
        runs: pairs of a likelihood and its number of rows, in the order of y. A range or a slice
            of the rows will do for the number. A likelihood's arrays are for its own rows.

    Returns:
        A likelihood for a `LatentGaussian` with as many observations as the runs have rows.

    Raises:
        ValueError: if there is no run, or one is empty or does not start where the last ended.
        TypeError: if a run is not a pair of a likelihood and its rows.
    """
    parts, sizes = [], list[int]()
    for run in runs:
        if not isinstance(run, tuple | list) or len(run) != 2:
            raise TypeError("stack takes pairs, as in [(jg.poisson(), 30), (jg.normal(0.1), 50)].")
        require_likelihood(run[0])
        parts.append(run[0])
        sizes.append(_run_length(run[1], sum(sizes)))
    if not parts:
        raise ValueError("stack needs at least one likelihood.")
    return Stack(tuple(parts), tuple(sizes))


def _run_length(rows: Any, start: int) -> int:
    if isinstance(rows, slice) and rows.stop is not None:
        rows = range(rows.start or 0, rows.stop, rows.step or 1)
    if not np.ndim(rows):
        return as_count(rows, "The number of rows")
    places = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else np.asarray(rows)
    if not np.array_equal(places, start + np.arange(len(places))):
        raise ValueError(
            f"Each run must hold consecutive rows, and this one must start at row {start:,}. Sort "
            "the data by their likelihood, and give the number of rows of each."
        )
    return as_count(len(places), "The number of rows")


@pytree
class ZeroInflated(Likelihood):
    base: Likelihood
    probability: Array

    @property
    def _is_concave(self) -> bool:  # type: ignore[override]
        return self.base._is_concave and not self.base._has_zeros

    def _for_base(self, y: Any) -> Any:
        return y if self.base._has_zeros else y + (y == 0) * self.base._valid

    def _densities(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The log density, and the chance that an observation follows the base."""
        own = jnp.log1p(-self.probability) + self.base.log_prob(self._for_base(y), eta)
        floor = jnp.finfo(own.dtype).tiny
        inflation = jnp.log(jnp.where(self.probability > 0, self.probability, floor))
        if not self.base._has_zeros:
            return jnp.where(y == 0, inflation, own), jnp.where(y == 0, 0.0, 1.0)
        share = jnp.where(y == 0, jax.nn.sigmoid(own - inflation), 1)
        return jnp.where(y == 0, jnp.logaddexp(inflation, own), own), share

    def log_prob(self, y: Array, eta: Array) -> Array:
        return self._densities(y, eta)[0]

    def _derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The slope; the base's share of the curvature; and what doubt about a zero takes away."""
        slope, curvature = self.base._slopes(self._for_base(y), eta)
        share = self._densities(y, eta)[1]
        return share * slope, share * curvature, share * slope * ((1 - share) * slope)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        slope, positive, doubt = self._derivatives(y, eta)
        return slope, kept_positive(positive - doubt, positive)

    def _true_curvature(self, y: Array, eta: Array) -> Array:
        true = self.base._true_curvature(self._for_base(y), eta)
        _, own, doubt = self._derivatives(y, eta)
        return (own if true is None else self._densities(y, eta)[1] * true) - doubt

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        silent = (y == 0) & (not self.base._has_zeros)
        low, high = self.base._free_ends(self._for_base(y))
        return low | silent, high | silent

    def sample(self, key: Array, eta: Array) -> Array:
        coin_key, key = jax.random.split(key)
        zero = jax.random.uniform(coin_key, eta.shape) < self.probability
        return jnp.where(zero, 0, self.base.sample(key, eta))

    def _sized(self, size: int, dtype: Any) -> Likelihood:
        require_rows(self.probability, size, "probability")
        return ZeroInflated(self.base._sized(size, dtype), self.probability)

    def _checked(self, y: Array) -> Array:
        if is_traced(y):
            return y + 0 * self.base._checked(self._for_base(y))
        checked = self.base._checked(constant(self._for_base(np.asarray(y)).astype(y.dtype)))
        return y + 0 * checked if is_traced(checked) else y

    def _masses(self, y: np.ndarray) -> np.ndarray:
        return np.where(y == 0, 1, self.base._masses(y))

    def _link(self) -> Link:
        if isinstance(link := self.base._link(), Response):
            return Response(self)  # type: ignore[return-value]
        return link._replace(factor=link.factor * (1 - as_single(self.probability, "probability")))

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return (1 - np.asarray(self.probability)) * self.base._mean(eta)

    def _growth(self) -> tuple[float, ...]:
        return self.base._growth()

    def _cdf_range(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance, (below, upto) = np.asarray(self.probability), self.base._cdf_range(y, eta)
        return chance * (y > 0) + (1 - chance) * below, chance * (y >= 0) + (1 - chance) * upto


@pytree
class Stack(Likelihood):
    parts: tuple[Likelihood, ...]
    sizes: tuple[int, ...] = static()

    @property
    def _is_several(self) -> bool:  # type: ignore[override]
        return any(part._is_several for part in self.parts)

    @property
    def _is_coupled(self) -> bool:  # type: ignore[override]
        return any(part._is_coupled for part in self.parts)

    @property
    def _rows(self) -> list[int]:
        """Each run's rows of η."""
        pairs = zip(self.parts, self.sizes, strict=True)
        return [sum(x._rows) if isinstance(x, Stack) else n * x._predictors for x, n in pairs]

    def _runs(self, *arrays: Any) -> Iterable[tuple]:
        """Each likelihood with its share of the arrays, which are shaped like y or like η."""

        def shares(array: Any) -> list[Any]:
            sizes = self.sizes if array.shape[-1] == sum(self.sizes) else self._rows
            edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
            return [array[..., start:end] for start, end in edges]

        return zip(self.parts, *map(shares, arrays), strict=True)

    def _observations(self, rows: int) -> int:
        if self._is_several and rows != sum(self._rows):
            raise ValueError(
                f"The stack's predictors need {sum(self._rows):,} rows of A, which has {rows:,}."
            )
        return sum(self.sizes) if self._is_several else rows

    def _blocks(self, count: int) -> Blocks:
        found, starts = [], itertools.accumulate(self.sizes, initial=0)
        for part, size, start in zip(self.parts, self.sizes, starts, strict=False):
            observations, groups, *rest = part._blocks(size)
            found.append((start + observations, start + groups, *rest))
        return Blocks(*map(np.concatenate, zip(*found, strict=True)))

    def _by_rows(self, y: Array) -> tuple[Likelihood, Array]:
        if not self._is_several:
            return self, y
        runs = self._runs(y if is_traced(y) else np.asarray(y))
        parts, rows = zip(*(part._by_rows(own) for part, own in runs), strict=True)
        return Stack(parts, tuple(self._rows)), precomputed(xp.concatenate, rows)

    def _joined(self, method: str, *arrays: Any) -> Any:
        found = [getattr(part, method)(*own) for part, *own in self._runs(*arrays)]
        return jax.tree.map(lambda *pieces: xp.concatenate(pieces, -1), *found)

    def log_prob(self, y: Array, eta: Array) -> Array:
        return self._joined("log_prob", y, eta)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self._joined("_slopes", y, eta)

    def _smoothed_slopes(self, y: Array, eta: Array, sd: Array) -> tuple[Array, Array]:
        return self._joined("_smoothed_slopes", y, eta, sd)

    def _true_curvature(self, y: Array, eta: Array) -> Array | None:
        runs = list(self._runs(y, eta))
        found = [part._true_curvature(*own) for part, *own in runs]
        if all(true is None for true in found):
            return None
        pairs = zip(runs, found, strict=True)
        return xp.concatenate([p._slopes(*own)[1] if x is None else x for (p, *own), x in pairs])

    def _free_ends(self, y: Array) -> tuple[Array, Array]:
        return self._joined("_free_ends", y)

    def _start(self, y: Array, prior_mean: Array) -> Array:
        return self._joined("_start", y, prior_mean)

    def sample(self, key: Array, eta: Array) -> Array:
        pairs = zip(self._runs(eta), jax.random.split(key, len(self.parts)), strict=True)
        return jnp.concatenate([part.sample(own, rows) for (part, rows), own in pairs], -1)

    def _sized(self, size: int, dtype: Any) -> Likelihood:
        if sum(self.sizes) != size:
            raise ValueError(
                f"The stack has {' + '.join(map(str, self.sizes))} = {sum(self.sizes):,} rows, but "
                f"there are {size:,} observations."
            )
        pairs = zip(self.parts, self.sizes, strict=True)
        return Stack(tuple(part._sized(count, dtype) for part, count in pairs), self.sizes)

    def _checked(self, y: Array) -> Array:
        checked: list[Any] = []
        for part, own in self._runs(y if is_traced(y) else np.asarray(y)):
            try:
                checked.append(part._checked(own))
            except ValueError as error:
                start = sum(map(len, checked))
                raise ValueError(_counted_from(start, str(error))) from None
        return jnp.concatenate(checked) if is_traced(checked) else y

    def _filled(self, y: np.ndarray) -> np.ndarray:
        return self._joined("_filled", y)

    def _masses(self, y: np.ndarray) -> np.ndarray:
        return self._joined("_masses", y)

    def _link(self) -> Link:
        links = {part._link() for part in self.parts}
        if len(links) > 1 or any(isinstance(link, Response) for link in links):
            raise ValueError(
                "The stack's likelihoods have different responses. Pass the one that you mean as "
                "the scale, as in scale=jg.poisson()."
            )
        return links.pop()

    def _cdf_range(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._joined("_cdf_range", y, eta)


def _counted_from(start: int, message: str) -> str:
    """A run's message, with its rows counted in the whole of y."""
    return re.sub(r"y\[(\d+)\]", lambda row: f"y[{start + int(row[1])}]", message)


@pytree
class Smoothed(Likelihood):
    """The expected log density, when η has a normal error."""

    base: Likelihood
    sd: Array

    def log_prob(self, y: Array, eta: Array) -> Array:
        return expectation(self.base.log_prob, y, eta, self.sd)

    def _slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.base._smoothed_slopes(y, eta, self.sd)

    def _true_curvature(self, y: Array, eta: Array) -> Array | None:
        """Unsmoothed, since it only tells the search that its steps will be short."""
        return self.base._true_curvature(y, eta)
