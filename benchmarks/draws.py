"""One posterior draw on a grid with gaps, beside CHOLMOD's factor-and-draw."""

import functools

import jax
import numpy as np
import scipy.ndimage
import scipy.sparse as sp
from sksparse import cholmod

import jaxgmrf as jg
from benchmarks.timing import medians, timed

RANGE, NOISE_SD = 12.0, 0.2


def compare(shape: tuple[int, ...], repeats: int) -> None:
    random, grid = np.random.default_rng(0), jg.Grid(shape)
    haze = scipy.ndimage.gaussian_filter(random.normal(size=shape), shape[0] / 25).ravel()
    weights = (haze > np.quantile(haze, 0.3)) / NOISE_SD**2
    kappa2, data = 8 * (2 - len(shape) / 2) / RANGE**2, jg.diagonal(weights)
    tau = 1 / np.sqrt(4 * np.pi * kappa2) if len(shape) == 2 else (8 * np.pi * kappa2**0.5) ** -0.5

    def ours() -> jax.Array:
        prior = jg.matern(grid, kappa=kappa2**0.5, tau=tau).precision
        return jg.GMRF(prior + data).sample(jax.random.key(0), method="iterative")

    lines = [sp.diags([-1.0, 1.0], [0, 1], (n - 1, n)) for n in shape]
    K = functools.reduce(sp.kronsum, [D.T @ D for D in reversed(lines)]) + kappa2 * sp.identity(
        grid.size
    )
    P = sp.csc_matrix(tau**2 * K @ K + sp.diags(weights))
    factor, analysis = timed(lambda: cholmod.analyze(P, "supernodal", "nesdis", use_long=False))

    def theirs() -> np.ndarray:
        factor.cholesky_inplace(P)
        return factor.apply_Pt(
            factor.solve_Lt(random.normal(size=grid.size), use_LDLt_decomposition=False)
        )

    x, cold = timed(ours)
    warm, peer = medians([ours, theirs], repeats)
    print(f"{shape}: xᵀPx / n = {np.asarray(x) @ P @ np.asarray(x) / grid.size:.4f}")
    print(f"  jaxgmrf {warm:.2f} s, and {cold - warm:.1f} s to compile")
    print(
        f"  CHOLMOD {peer:.2f} s, and {analysis:.1f} s to analyse; ratio {peer / warm:.1f}",
        flush=True,
    )


if __name__ == "__main__":
    compare((1024, 1024), 3)
    compare((64, 64, 64), 3)
