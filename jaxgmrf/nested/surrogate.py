"""A smooth function through noisy values and gradients: a Gaussian process about a polynomial."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

#: The kernel is 1 / (1 + (distance / length)²). Its length and its height are chosen among these.
_LENGTHS, _HEIGHTS = (2.5, 5.0, 10.0), np.logspace(-3, 4, 29)
#: The noise gets one of these factors, since rounding or a rough likelihood can add to it.
_NOISINESS = (1, 3, 10, 30, 100)
#: These choices use at most this many values and slopes, because they cost more than the fit.
_TUNING_DATA = 1000


def exponents(axes: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial up to that degree, as the axes that it multiplies."""
    pick = itertools.combinations_with_replacement
    return [term for order in range(degree + 1) for term in pick(range(axes), order)]


def monomials(points: np.ndarray, terms: list[tuple[int, ...]]) -> np.ndarray:
    columns = np.ascontiguousarray(points.T)
    return np.array([columns[list(term)].prod(axis=0) for term in terms]).T


class Surrogate(NamedTuple):
    points: np.ndarray
    length: float
    #: Each row holds a point's weights for the kernel and for its gradient.
    weights: np.ndarray
    terms: list[tuple[int, ...]]
    coefficients: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, data: np.ndarray, noise: np.ndarray, degree: int) -> Surrogate:
        """Each row of `data` is a value and a gradient, with NaN for what is not known."""
        known, terms = ~np.isnan(data), exponents(points.shape[1], degree)
        sd, weights, some = noise[known], np.zeros(data.shape), np.zeros(data.shape, bool)
        basis, target = _basis(points, terms)[known.ravel()] / sd[:, None], data[known] / sd
        some[np.linspace(0, len(data) - 1, _TUNING_DATA // known.sum(1).max(), dtype=int)] = True
        # The kernel is chosen by the likelihood of what the polynomial cannot explain.
        others = scipy.linalg.null_space(basis[some[known]].T)
        rest, fits = target[some[known]] @ others, []
        floors, heights = (x.ravel() ** 2 for x in np.meshgrid(_NOISINESS, _HEIGHTS))
        for length in _LENGTHS:
            kernel = _kernel(points, length, known & some, noise)
            values, vectors = np.linalg.eigh(others.T @ kernel @ others)
            spread = floors[:, None] + heights[:, None] * np.maximum(values, 0)
            misfits = np.sum((rest @ vectors) ** 2 / spread + np.log(spread), axis=1)
            fits.append((misfits.min(), length, (floors / heights)[misfits.argmin()]))
        _, length, ridge = min(fits)
        span, kernel = scipy.linalg.orth(basis), _kernel(points, length, known, noise)
        kernel[np.diag_indices(len(sd))] += ridge
        system = np.block([[kernel, span], [span.T, np.zeros((span.shape[1],) * 2)]])
        solved = np.linalg.solve(system, np.pad(target, (0, span.shape[1])))
        weights[known], trend = solved[: len(sd)] / sd, span @ solved[len(sd) :]
        return cls(points, length, weights, terms, np.linalg.lstsq(basis, trend)[0])

    def __call__(self, at: np.ndarray) -> np.ndarray:
        if not self.coefficients.any() and not self.weights.any():
            return np.zeros(len(at))
        kernel = self.length**2 / (self.length**2 + cdist(at, self.points, "sqeuclidean"))
        slopes = 2 * self.weights[:, 1:] / self.length**2
        total = kernel @ self.weights[:, 0] + monomials(at, self.terms) @ self.coefficients
        kernel *= kernel
        return total + np.vecdot(kernel @ slopes, at) - kernel @ np.vecdot(self.points, slopes)


def _basis(points: np.ndarray, terms: list[tuple[int, ...]]) -> np.ndarray:
    """The monomials' values and gradients, in the order of the data."""
    table = np.zeros((len(points), 1 + points.shape[1], len(terms)))
    table[:, 0] = monomials(points, terms)
    for column, term in enumerate(terms):
        for place, axis in enumerate(term):
            table[:, 1 + axis, column] += points[:, term[:place] + term[place + 1 :]].prod(axis=1)
    return table.reshape(-1, len(terms))


def _kernel(points: np.ndarray, length: float, known: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The covariance of the known values and gradients, in units of their noise."""
    used = known.any(axis=1)
    points, known, sd, axes = points[used], known[used].ravel(), noise[known], points.shape[1]
    gaps = (points[:, None] - points) / length
    value = 1 / (1 + np.sum(gaps**2, axis=-1))[..., None]
    table = np.empty((len(points), len(points), 1 + axes, 1 + axes))
    table[..., 0, :1], table[..., 0, 1:] = value, 2 * value**2 * gaps / length
    table[..., 1:, 0] = -table[..., 0, 1:]
    table[..., 1:, 1:] = (-8 * value**3 / length**2 * gaps)[..., None] * gaps[..., None, :]
    table[..., range(1, 1 + axes), range(1, 1 + axes)] += 2 * value**2 / length**2
    return table.swapaxes(1, 2).reshape(len(known), -1)[np.ix_(known, known)] / sd / sd[:, None]
