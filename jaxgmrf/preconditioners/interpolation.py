"""Interpolation from aggregates of nodes. Host code.

For a second-order operator this is plain smoothed aggregation. A fourth-order one needs coarse
functions with little bending energy: wider ones, which reproduce linear functions.
"""

import numpy as np
import scipy.sparse as sp

from jaxgmrf.preconditioners.cycle import step_lengths

_DESCENT_STEPS = 5


def laplacian_of(links: sp.sparray) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)


def with_values(matrix: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def smoothed(laplacian: sp.csr_array, basis: sp.csr_array, degree: int) -> sp.csr_array:
    """The basis after Chebyshev smoothing, which keeps its row sums."""
    sums = abs(laplacian).sum(axis=1)
    scaled = sp.diags_array(1 / np.where(sums > 0, sums, 1)) @ laplacian
    for step_length in step_lengths(degree):
        basis = basis - step_length * (scaled @ basis)
    return sp.csr_array(basis)


class Rows:
    """Row-wise algebra on vectors with a value for each entry of an interpolation matrix."""

    def __init__(self, basis: sp.csr_array) -> None:
        self.of_entry = np.repeat(np.arange(basis.shape[0]), np.diff(basis.indptr))
        structure = (np.ones(basis.nnz), np.arange(basis.nnz), basis.indptr)
        self.sum = sp.csr_array(structure, (basis.shape[0], basis.nnz)).dot

    def moments(self, weights: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Σ weight · feature featureᵀ for each row."""
        return np.stack([self.sum((weights * f)[:, None] * features) for f in features.T], 1)

    def inverse_moments(self, weights: np.ndarray, features: np.ndarray) -> np.ndarray:
        moments = self.moments(weights, features)
        ridge = 1e-6 * np.trace(moments, axis1=1, axis2=2) + 1e-100
        return np.linalg.inv(moments + ridge[:, None, None] * np.eye(features.shape[1]))

    def centred(self, weights: np.ndarray, features: np.ndarray) -> np.ndarray:
        totals = np.maximum(self.sum(weights), 1e-300)[:, None]
        return features - (self.sum(weights[:, None] * features) / totals)[self.of_entry]

    def least_change(
        self, weights: np.ndarray, features: np.ndarray, inverses: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """The smallest values whose sums against centred features are `wanted`, row by row."""
        multipliers = np.einsum("rij,rj->ri", inverses, wanted)
        return weights * np.einsum("ei,ei->e", features, multipliers[self.of_entry])


def offsets(basis: sp.csr_array, fine: np.ndarray, coarse: np.ndarray, ndim: int) -> np.ndarray:
    """For each entry, the step from its fine node to its coarse one, in the tangent plane."""
    rows = Rows(basis)
    steps = coarse[basis.indices] - fine[rows.of_entry]
    if steps.shape[1] == ndim:
        return steps
    ones = np.ones(basis.nnz)
    frames = np.linalg.eigh(rows.moments(ones, rows.centred(ones, steps)))[1]
    tangents = (frames[rows.of_entry, :, -1 - axis] for axis in range(ndim))
    return np.stack([np.einsum("ei,ei->e", steps, tangent) for tangent in tangents], 1)


def unbent(basis: sp.csr_array, energy: sp.csr_array, steps: np.ndarray | None) -> sp.csr_array:
    """The basis on the same pattern, exact for linear functions of `steps`, with less energy."""
    rows, values, ones = Rows(basis), basis.data.copy(), np.ones(basis.nnz)
    if steps is not None:
        weights = np.abs(values)
        features = rows.centred(weights, steps)
        inverses = rows.inverse_moments(weights, features)
        values -= rows.least_change(weights, features, inverses, rows.sum(values[:, None] * steps))
        features = rows.centred(ones, steps)
        inverses = rows.inverse_moments(ones, features)

    def gradient(values: np.ndarray) -> np.ndarray:
        product = energy @ with_values(basis, values)
        slope = rows.centred(ones, product[rows.of_entry, basis.indices][:, None])
        if steps is None:
            return slope[:, 0]
        return slope[:, 0] - rows.least_change(ones, features, inverses, rows.sum(slope * features))

    # A few steps of conjugate gradients, within the constraints.
    diagonal = energy.diagonal()
    diagonal = np.where(diagonal > 0, diagonal, np.inf)[rows.of_entry]
    residual, direction, previous = -gradient(values), np.zeros(basis.nnz), 1.0
    for _ in range(_DESCENT_STEPS):
        size = residual @ (residual / diagonal)
        direction = residual / diagonal + size / previous * direction
        image = gradient(direction)
        if not (curvature := direction @ image) > 1e-12 * size > 0:
            break
        values += size / curvature * direction
        residual, previous = residual - size / curvature * image, size
    return with_values(basis, values)
