"""Solver iterations as meshes grow 64-fold, and the CO2 fit beside CHOLMOD's."""

import argparse
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from sksparse import cholmod

import jaxgmrf as jg
from benchmarks.timing import timed

START = np.log([1000.0, 2.0, 2.0])


def iterations(name: str, make: Callable[[int], jg.Mesh], points: np.ndarray) -> None:
    """Refine until the mesh has 64 times the vertices, at a fixed range and with fixed data."""
    first, level = make(0), 1
    while (last := make(level)).size < 64 * first.size:
        level += 1
    for mesh in (first, last):
        prior = jg.matern(mesh, 0.4, 1.0).precision
        posterior = prior + 100 * jg.gram(mesh.projector(points))
        b = np.random.default_rng(0).normal(size=mesh.size)
        counts = [
            int(jg.solve(Q, b, rtol=1e-8, method="iterative").iterations)
            for Q in (prior, posterior)
        ]
        print(
            f"{name}, {mesh.size:,} vertices: {counts[0]} prior, {counts[1]} posterior", flush=True
        )


def growth() -> None:
    random = np.random.default_rng(0)
    flat, solid = random.random((500, 2)), random.random((500, 3))
    globe = random.uniform([-180, -30], [180, 90], (500, 2))
    iterations("sphere", lambda k: jg.Mesh.sphere(12 + 85 * k), globe)
    iterations("plane", lambda k: jg.Mesh.around(flat, 0.04 / (1 + 4.8 * k), buffer=0.3), flat)
    iterations("3-D", lambda k: jg.Mesh.around(solid, 0.17 / (1 + 4.7 * k), buffer=0.2), solid)


class ExactLikelihood:
    """The restricted likelihood of examples/co2.py's model, with the analysis reused."""

    def __init__(self, mesh: jg.Mesh, A: sp.csr_array, table: np.ndarray, X: np.ndarray) -> None:
        self._mesh, self._A, self._table = mesh, A, table
        self._columns = np.column_stack([table["co2avgret"] - table["co2avgret"].mean(), X])
        self._factors: dict[str, cholmod.Factor] = {}

    def _factorise(self, name: str, matrix: sp.sparray) -> cholmod.Factor:
        if name not in self._factors:
            self._factors[name] = cholmod.analyze(sp.csc_matrix(matrix))
        self._factors[name].cholesky_inplace(sp.csc_matrix(matrix))
        return self._factors[name]

    def loss(self, p: np.ndarray) -> float:
        (length, sigma, nugget), mass, A = np.exp(p), self._mesh.mass, self._A
        kappa2 = 8 / length**2
        K = self._mesh.stiffness + sp.diags_array(kappa2 * mass)
        scales = 1 / (4 * math.pi * kappa2 * sigma**2 * mass)
        weights = 1 / (self._table["co2std"] ** 2 + nugget**2)
        P = self._factorise("P", K @ sp.diags_array(scales) @ K + A.T @ sp.diags_array(weights) @ A)
        weighted = weights[:, None] * self._columns
        gram = weighted.T @ (self._columns - A @ P(A.T @ weighted))
        energy = gram[0, 0] - gram[0, 1:] @ np.linalg.solve(gram[1:, 1:], gram[1:, 0])
        prior = 2 * self._factorise("K", K).logdet() + np.log(scales).sum()
        volume = P.logdet() - prior - np.log(weights).sum() + np.linalg.slogdet(gram[1:, 1:])[1]
        return (energy + volume) / 2


def as_scipy(mesh: jg.Mesh, A: jg.Operator) -> sp.csr_array:
    """A projector's entries, read off with a colour for each corner of a cell."""
    links, colours = mesh.stiffness, np.full(mesh.size, -1)
    for node in range(mesh.size):
        taken = set(colours[links.indices[links.indptr[node] : links.indptr[node + 1]]])
        colours[node] = min(set(range(8)) - taken)
    indicators = colours[:, None] == np.arange(8)
    weights, moments = (np.asarray(A @ (indicators * v)) for v in (1.0, np.c_[: mesh.size]))
    rows, slots = np.nonzero(weights)
    columns = np.rint(moments[rows, slots] / weights[rows, slots]).astype(int)
    return sp.csr_array((weights[rows, slots], (rows, columns)), A.shape)


def co2(path: str, divisions: int) -> None:
    table = np.genfromtxt(path, delimiter=",", names=True)
    mesh = jg.Mesh.sphere(divisions, radius=6371.0)
    A = mesh.projector(np.column_stack([table["lon"], table["lat"]]))
    X = np.vander(np.sin(np.radians(table["lat"])), 3, increasing=True)

    def build(p: jax.Array) -> jg.LinearGaussian:
        noise = jnp.hypot(table["co2std"], jnp.exp(p[2]))
        return jg.LinearGaussian(jg.matern(mesh, *jnp.exp(p[:2])), A, noise, covariates=X)

    fit_with = functools.partial(jg.fit, build, table["co2avgret"], START, progress=False)
    fits = [timed(functools.partial(fit_with, jax.random.key(seed))) for seed in range(3)]
    loss = ExactLikelihood(mesh, as_scipy(mesh, A), table, X).loss
    base, options = loss(START), {"eps": 1e-6, "ftol": 1e-9}
    exact, seconds = timed(
        lambda: (
            scipy.optimize.minimize(
                lambda p: loss(p) - base,
                START,
                method="L-BFGS-B",
                bounds=[(-3, 11)] * 3,
                options=options,
            ).x
        )
    )
    print(f"CO2 on {mesh.size:,} vertices. CHOLMOD: {np.exp(exact)} in {seconds:.0f} s")
    for fit, seconds in fits:
        misses = np.round((fit.params - exact) / fit.stderr, 2)
        print(f"  ours: {np.exp(fit.params)} in {seconds:.0f} s, {misses} standard errors away")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="the AIRS readings; without it, count iterations")
    parser.add_argument("--divisions", type=int, default=60)
    options = parser.parse_args()
    if options.path:
        co2(options.path, options.divisions)
    else:
        growth()


if __name__ == "__main__":
    main()
