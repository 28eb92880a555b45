"""The block composite likelihood: Gaussian densities of each pair of blocks that share a face."""

import numpy as np
import scipy.optimize
from numpy.lib.stride_tricks import sliding_window_view

BLOCK = 5


def composite_fit(y: np.ndarray) -> np.ndarray:
    """(γ, φ, σ) of the covariance γ² exp(-r / φ) + σ² I, for data on a cubic grid."""
    pair = (2 * BLOCK, BLOCK, BLOCK)
    # Turned to lie along the first axis, every pair has the same covariance.
    windows = (sliding_window_view(np.moveaxis(y, axis, 0), pair) for axis in range(3))
    rows = np.vstack([w[::BLOCK, ::BLOCK, ::BLOCK].reshape(-1, 2 * BLOCK**3) for w in windows])
    scatter, nodes = rows.T @ rows / len(rows), np.indices(pair).reshape(3, -1).T
    distances = np.linalg.norm(nodes[:, None] - nodes, axis=-1)

    def loss(logs: np.ndarray) -> float:
        gamma, phi, sigma = np.exp(logs)
        covariance = gamma**2 * np.exp(-distances / phi) + sigma**2 * np.eye(len(nodes))
        return np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, scatter))

    return np.exp(scipy.optimize.minimize(loss, np.log([0.5, 4, 0.3]), method="L-BFGS-B").x)
