"""A smooth function through noisy values and gradients: a Gaussian process about a polynomial."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

#: The kernel is 1 / (1 + (distance / length)²). Its length and its height are chosen among these.
_LENGTHS, _HEIGHTS = (2.5, 5.0, 10.0), np.logspace(-3, 4, 29)
#: So is a factor on the stated noise, which rounding or a rough likelihood can exceed.
_NOISINESS = (1, 3, 10, 30, 100)


def exponents(axes: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial up to that degree, as the axes that it multiplies."""
    pick = itertools.combinations_with_replacement
    return [term for order in range(degree + 1) for term in pick(range(axes), order)]


def monomials(points: np.ndarray, terms: list[tuple[int, ...]]) -> np.ndarray:
    """A column for each term."""
    return np.column_stack([points[:, term].prod(axis=1) for term in terms])


class Surrogate(NamedTuple):
    points: np.ndarray
    length: float
    #: For each point, the weights of the kernel and of its gradient.
    weights: np.ndarray
    terms: list[tuple[int, ...]]
    coefficients: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, data: np.ndarray, noise: np.ndarray, degree: int) -> Surrogate:
        """Each row of `data` is a value and a gradient, with NaN for what is not known."""
        known, terms = ~np.isnan(data.ravel()), exponents(points.shape[1], degree)
        sd = noise.ravel()[known]
        basis, target = _basis(points, terms)[known] / sd[:, None], data.ravel()[known] / sd
        others, fits = scipy.linalg.null_space(basis.T), []
        floors, heights = (x.reshape(-1, 1) ** 2 for x in np.meshgrid(_NOISINESS, _HEIGHTS))
        for length in _LENGTHS:
            kernel = _kernel(points, length)[np.ix_(known, known)] / np.outer(sd, sd)
            values, vectors = np.linalg.eigh(others.T @ kernel @ others)
            modes, spread = others @ vectors, floors + heights * np.maximum(values, 0)
            misfits = np.sum((modes.T @ target) ** 2 / spread + np.log(spread), axis=1)
            best = misfits.argmin()
            solved = modes @ (modes.T @ target / spread[best])
            rest = target - floors[best] * solved - heights[best] * kernel @ solved
            fits.append((misfits[best], length, heights[best] * solved, rest))
        _, length, weights, rest = min(fits, key=lambda fit: fit[0])
        every = np.zeros(data.size)
        every[known] = weights / sd
        return cls(
            points, length, every.reshape(data.shape), terms, np.linalg.lstsq(basis, rest)[0]
        )

    def __call__(self, at: np.ndarray) -> np.ndarray:
        kernel, slopes = (
            1 / (1 + cdist(at, self.points, "sqeuclidean") / self.length**2),
            self.weights[:, 1:],
        )
        along = at @ slopes.T - np.sum(self.points * slopes, axis=1)
        bumps = kernel @ self.weights[:, 0] + 2 * np.sum(kernel**2 * along, axis=1) / self.length**2
        return bumps + monomials(at, self.terms) @ self.coefficients


def _basis(points: np.ndarray, terms: list[tuple[int, ...]]) -> np.ndarray:
    """The monomials' values and gradients, in the order of the data."""
    table = np.zeros((len(points), 1 + points.shape[1], len(terms)))
    table[:, 0] = monomials(points, terms)
    for column, term in enumerate(terms):
        for place, axis in enumerate(term):
            table[:, 1 + axis, column] += points[:, term[:place] + term[place + 1 :]].prod(axis=1)
    return table.reshape(-1, len(terms))


def _kernel(points: np.ndarray, length: float) -> np.ndarray:
    """The covariance of all the values and gradients."""
    count, axes = points.shape
    gaps = (points[:, None] - points) / length
    value = 1 / (1 + np.sum(gaps**2, axis=-1))[..., None]
    table = np.empty((count, count, 1 + axes, 1 + axes))
    table[..., 0, :1], table[..., 0, 1:] = value, 2 * value**2 * gaps / length
    table[..., 1:, 0], value = -table[..., 0, 1:], value[..., None]
    outer = gaps[..., None] * gaps[..., None, :]
    table[..., 1:, 1:] = (2 * value**2 * np.eye(axes) - 8 * value**3 * outer) / length**2
    return table.swapaxes(1, 2).reshape(count * (1 + axes), -1)
