"""One model, fitted by us and by CHOLMOD: a Matérn field with alpha 2, seen at some nodes.

Parameters are the logarithms of (range, sigma, noise sd).
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse as sp

import jaxgmrf as jg


def our_fit(
    seen: np.ndarray, y: np.ndarray, start: np.ndarray, seed: int, method: str = "auto"
) -> jg.Fit:
    """Everything from the mask on, with default settings."""
    grid = jg.Grid(seen.shape)
    A = grid.projector(np.argwhere(seen))

    def build(p: jax.Array) -> jg.LinearGaussian:
        field = jg.matern(grid, range=jnp.exp(p[0]), sigma=jnp.exp(p[1]))
        return jg.LinearGaussian(field, A, noise_sd=jnp.exp(p[2]), method=method)

    return jg.fit(build, y, start, jax.random.key(seed), progress=False)


class CholmodFit:
    """The exact likelihood, with every saving that a careful user would make.

    The symbolic analysis is reused, the prior's determinant comes from its eigenvalues, and the
    overall scale is profiled out, which leaves two parameters to difference.
    """

    def __init__(self, seen: np.ndarray, y: np.ndarray) -> None:
        from sksparse import cholmod  # here, so that our own fits need no peer

        lines = [sp.diags([-1.0, 1.0], [0, 1], (n - 1, n)) for n in seen.shape]
        self._laplacian = functools.reduce(sp.kronsum, [D.T @ D for D in reversed(lines)]).tocsc()
        self._squared = (self._laplacian @ self._laplacian).tocsc()
        waves = [4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in seen.shape]
        self._eigenvalues = functools.reduce(np.add.outer, waves)
        self._seen, self._y, self._axes = seen.ravel(), y, seen.ndim
        self._factor = cholmod.analyze(self._posterior(1.0, 1.0), "supernodal", "nesdis")
        self.factorisations = 0

    def _posterior(self, kappa2: float, weight: float) -> sp.csc_matrix:
        diagonal = sp.diags(kappa2**2 + weight * self._seen)
        return sp.csc_matrix(self._squared + 2 * kappa2 * self._laplacian + diagonal)

    def profile(self, shape: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood at log (range, noise sd / sigma), and the full parameters."""
        nu, count = 2 - self._axes / 2, len(self._y)
        kappa2, ratio = 8 * nu / math.exp(2 * shape[0]), math.exp(shape[1])
        tau2 = math.gamma(nu) / ((4 * math.pi) ** (self._axes / 2) * kappa2**nu)
        self._weight = weight = 1 / (tau2 * ratio**2)
        self._factor.cholesky_inplace(self._posterior(kappa2, weight))
        self.factorisations += 1
        pull = np.zeros(len(self._seen))
        pull[self._seen] = weight * self._y
        variance = self._y @ (self._y - self._factor(pull)[self._seen]) / ratio**2 / count
        determinant = self._factor.logdet() - 2 * np.log(kappa2 + self._eigenvalues).sum()
        loss = 0.5 * (determinant + count * (math.log(2 * math.pi * variance * ratio**2) + 1))
        log_sigma = 0.5 * math.log(variance)
        return loss, np.array([shape[0], log_sigma, log_sigma + shape[1]])

    def predict(self, params: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean at every node, and the sd from draws, since it has no selected inverse."""
        _, (_, _, log_noise) = self.profile(np.array([params[0], params[2] - params[1]]))
        pull, factor = np.zeros(len(self._seen)), self._factor
        pull[self._seen] = self._weight * self._y
        white = np.random.default_rng(0).normal(size=(draws, len(pull))).T
        spread = factor.apply_Pt(factor.solve_Lt(white, use_LDLt_decomposition=False))
        return factor(pull), np.sqrt(np.mean(spread**2, axis=1) * self._weight) * np.exp(log_noise)

    def run(self, start: np.ndarray) -> np.ndarray:
        """L-BFGS with forward differences, until a step gains less than 0.01."""
        visited = {}

        def loss(shape: np.ndarray) -> float:
            value, visited[tuple(shape)] = self.profile(shape)
            return value / len(self._y)

        options = {"eps": 1e-6, "ftol": 0.01 / len(self._y), "gtol": 0}
        shape = [start[0], start[2] - start[1]]
        found = scipy.optimize.minimize(loss, shape, method="L-BFGS-B", options=options)
        return visited[tuple(found.x)]
