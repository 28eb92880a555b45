"""The Lanczos sampler on the two test problems of Simpson et al. (2013)."""

import jax
import numpy as np
import scipy.sparse as sp

import jaxgmrf as jg

KEY, ATOL, LIMIT = jax.random.key(0), 1e-4, 20_000
#: The unpreconditioned count is taken up to this side.
_LARGEST_PLAIN = 256


def cox_proposal() -> None:
    """Q + H on a torus, for a fixed intensity with about 500 points, and M = Q + mean(H) I."""
    print("side, preconditioned iterations, unpreconditioned")
    for side in (64, 128, 256, 512, 1024, 2048):
        grid = jg.Grid((side, side), 1 / side, boundary="periodic")
        u, v = 2 * np.pi * grid.points.T
        fisher = 400 / side**2 * np.exp(np.sin(u) * np.cos(2 * v) + 0.5 * np.sin(3 * u + v))
        Q = jg.matern(grid, 0.3, 1.0).precision
        M = jg.Preconditioner.spectral(Q + fisher.mean() * jg.identity(grid.size))
        metric, plain = Q + jg.diagonal(fisher), "not run"
        found = jg.draw(metric, KEY, atol=ATOL, preconditioner=M)
        if side <= _LARGEST_PLAIN:
            bare = jg.draw(
                metric, KEY, atol=ATOL, preconditioner="none", max_iterations=LIMIT, strict=False
            )
            plain = f"{bare.iterations}" if bare.converged else f"over {LIMIT}"
        print(f"{side:5} {found.iterations:4} {plain:>12}", flush=True)


def paper_matrix() -> sp.csr_array:
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (30, 30))
    laplacian = 31**2 * sp.kronsum(line, line)
    return sp.csr_array(laplacian @ laplacian)


def bounds_and_errors(Q: sp.csr_array, M: jg.Preconditioner, steps: list[int]) -> np.ndarray:
    """After each number of steps, the stated bound and the true error, in the norm of Q."""
    operator, root = jg.as_operator(Q), np.asarray(M.root @ np.eye(Q.shape[0]))
    values, vectors = np.linalg.eigh(root.T @ Q @ root)
    z = np.asarray(jax.random.normal(KEY, (Q.shape[0], 1)))[:, 0]
    exact, rows = root @ (vectors @ (vectors.T @ z / np.sqrt(values))), []
    for limit in steps:
        found = jg.draw(
            operator, KEY, atol=ATOL, preconditioner=M, max_iterations=limit, strict=False
        )
        miss = np.asarray(found.value) - exact
        rows.append([found.error, np.sqrt(miss @ Q @ miss)])
    return np.array(rows)


def drop_thresholds() -> None:
    Q = paper_matrix()
    choices = {"none": jg.Preconditioner(jg.identity(900))}
    choices |= {
        f"drop {d:g}": jg.Preconditioner.incomplete_cholesky(Q, d) for d in 0.1 ** np.arange(1, 7)
    }
    choices |= {
        f"inverse, {h} hops": jg.Preconditioner.approximate_inverse(Q, h) for h in (1, 2, 4)
    }
    print(
        "preconditioner, iterations, final bound, final error, least bound / error over all steps"
    )
    for name, M in choices.items():
        count = int(jg.draw(Q, KEY, atol=ATOL, preconditioner=M).iterations)
        bound, error = bounds_and_errors(Q, M, list(range(1, count + 1))).T
        print(f"{name:16} {count:4} {bound[-1]:8.1e} {error[-1]:8.1e} {(bound / error).min():5.2f}")


if __name__ == "__main__":
    drop_thresholds()
    cox_proposal()
