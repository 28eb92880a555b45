"""Estimates of (κ², τ²), and with noise σ², for the precision τ² (κ²I + L)² on a grid.

The library sees L as a plain sparse matrix, so it must probe. The exact fits use its eigenvalues.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.optimize

import jaxgmrf as jg
from benchmarks.matrices import lattice, lattice_eigenvalues

#: The probed fits stop this near their optimum, in standard errors.
_SETTLED = 0.05


def variances(logs: jax.Array, eigenvalues: np.ndarray) -> jax.Array:
    kappa2, tau2, *noise = jnp.exp(logs)
    return 1 / (tau2 * (kappa2 + eigenvalues) ** 2) + sum(noise)


def precision(logs: jax.Array, L: jg.Operator) -> jg.Operator:
    return jnp.exp(logs[1]) * jg.gram(L + jnp.exp(logs[0]) * jg.identity(L.shape[0]))


class Case:
    """Data simulated at `truth`, with their exact estimates and standard errors, as logarithms."""

    def __init__(self, shape: tuple[int, ...], truth: tuple[float, ...]) -> None:
        self.truth, self.L = np.log(truth), _operator(shape)
        self.eigenvalues = lattice_eigenvalues(shape)
        white = np.random.default_rng(0).normal(size=shape)
        self.waves = white * np.sqrt(variances(self.truth, self.eigenvalues))
        self.y = scipy.fft.idctn(self.waves, norm="ortho")
        data = (self.eigenvalues, self.waves)
        options = {"method": "trust-exact", "jac": _slope, "hess": _bend}
        self.exact = scipy.optimize.minimize(_loss, self.truth, data, **options).x
        self.stderr = np.sqrt(np.diag(np.linalg.inv(_bend(self.exact, *data))))

    def by_default(self, key: jax.Array) -> np.ndarray:
        """`fit` with 64 probes, from twice the truth."""

        def build(logs: jax.Array) -> jg.GMRF | jg.LinearGaussian:
            field = jg.GMRF(precision(logs, self.L))
            return field if len(logs) == 2 else jg.LinearGaussian(field, None, jnp.exp(logs[2] / 2))

        start = self.truth + np.log(2)
        return np.asarray(
            jg.fit(build, self.y.ravel(), start, key, probes=64, progress=False).params
        )

    def by_distance(self, distance: int) -> np.ndarray:
        """With the papers' probes. Only the log-determinants are approximate."""
        data = (self.eigenvalues, self.waves)

        def slope(logs: np.ndarray) -> np.ndarray:
            return np.asarray(_slope(logs, *data) + _bias(logs, self.L, data[0], distance))

        # Broyden's method, in short steps from the exact estimates.
        logs, jacobian = self.exact, np.asarray(_bend(self.exact, *data))
        now = slope(logs)
        for _ in range(40):
            step = -np.linalg.solve(jacobian, now)
            if np.abs(step / self.stderr).max() < _SETTLED:
                return logs + step
            step = np.sign(step @ -now) * step / max(2 * np.abs(step).max(), 1)
            before, now, logs = now, slope(logs + step), logs + step
            jacobian = jacobian + np.outer(now - before - jacobian @ step, step) / (step @ step)
        raise RuntimeError("The fit with deterministic probes did not settle.")


@functools.cache
def _operator(shape: tuple[int, ...]) -> jg.Operator:
    return jg.as_operator(lattice(shape))


@jax.jit
def _loss(logs: jax.Array, eigenvalues: np.ndarray, waves: np.ndarray) -> jax.Array:
    spectrum = variances(logs, eigenvalues)
    return jnp.sum(jnp.log(spectrum) + waves**2 / spectrum) / 2


_slope, _bend = jax.jit(jax.grad(_loss)), jax.jit(jax.hessian(_loss))


@functools.partial(jax.jit, static_argnames="distance")
def _bias(logs: jax.Array, L: jg.Operator, eigenvalues: np.ndarray, distance: int) -> jax.Array:
    """What probing adds to the loss's gradient."""

    def excess(logs: jax.Array) -> jax.Array:
        Q, size = precision(logs, L), L.shape[0]
        probing = jg.Probing(distance=distance, kind="deterministic")
        total = -jg.logdet(Q, probes=probing).value
        if len(logs) == 3:
            # The paper goes one link further here, which is half as many in this matrix's graph.
            probing = jg.Probing(distance=distance // 2 + 1, kind="deterministic")
            posterior = Q + jnp.exp(-logs[2]) * jg.identity(size)
            total += jg.logdet(posterior, probes=probing).value + size * logs[2]
        return (total - jnp.log(variances(logs, eigenvalues)).sum()) / 2

    return jax.grad(excess)(logs)
