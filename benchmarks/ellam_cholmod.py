"""The exact log-likelihoods of Ellam's models by CHOLMOD, with the symbolic analysis reused.

Each function gives the log-likelihood, up to a constant, of a dict of parameters.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from sksparse import cholmod

from benchmarks.ellam_models import MAX_SUPPORT

LogLikelihood = Callable[[dict[str, float]], float]


def random_precision(matrix: sp.spmatrix, y: np.ndarray) -> LogLikelihood:
    Q = sp.csc_matrix(matrix)
    factor, rough = cholmod.analyze(Q), y @ (Q @ y)

    def log_likelihood(p: dict[str, float]) -> float:
        gamma = math.exp(p["ln_gamma"])
        factor.cholesky_inplace(Q / gamma, beta=gamma)
        return 0.5 * (factor.logdet() - rough / gamma - gamma * y @ y)

    return log_likelihood


def whitening(laplacian: sp.spmatrix, points: np.ndarray, y: np.ndarray) -> LogLikelihood:
    """One factorisation per value, where the paper has two: the prior's only scales."""
    side = math.isqrt(laplacian.shape[0])
    cell, within = np.divmod(points * (side - 1), 1)
    A = sum(
        sp.csr_matrix(
            (
                np.abs(1 - np.array(corner) - within).prod(1),
                (range(len(y)), (cell + corner) @ [side, 1]),
            ),
            shape=(len(y), side**2),
        )
        for corner in np.ndindex(2, 2)
    )
    prior, data, pull = sp.csc_matrix(laplacian @ laplacian), sp.csc_matrix(A.T @ A), A.T @ y
    factor = cholmod.analyze(prior + data, "supernodal", "nesdis")

    def log_likelihood(p: dict[str, float]) -> float:
        tau = math.exp(p["ln_tau"])
        factor.cholesky_inplace(math.exp(-2 * p["ln_gamma"]) * prior + tau * data)
        determinants = len(y) * p["ln_tau"] - 2 * side**2 * p["ln_gamma"] - factor.logdet()
        return 0.5 * (determinants - tau * y @ y + tau**2 * pull @ factor(pull))

    return log_likelihood


def crime(points: np.ndarray, y: np.ndarray) -> LogLikelihood:
    """The lower triangle of the pattern of the same largest support as ours."""
    tree = KDTree(points)
    S = sp.tril(tree.sparse_distance_matrix(tree, MAX_SUPPORT, output_type="coo_matrix")).tocsc()
    distances, factor = S.data.copy(), cholmod.analyze(S, "supernodal", "best")

    def log_likelihood(p: dict[str, float]) -> float:
        r = np.minimum(distances * math.exp(-p["ln_l"]), 1)
        S.data = math.exp(p["ln_s"]) * np.square(np.square(1 - r)) * (4 * r + 1)
        factor.cholesky_inplace(S, beta=math.exp(-p["ln_tau"]))
        return -0.5 * (factor.logdet() + y @ factor(y))

    return log_likelihood


PEERS = {"whitening_200": whitening, "crime": crime, "random_1e5": random_precision}
