"""Whether the stated error of `logdet` holds, over 100 keys on the iterative path."""

import argparse
from pathlib import Path

import jax
import numpy as np
import scipy.io
import scipy.sparse as sp
from sksparse import cholmod

import jaxgmrf as jg
from benchmarks.matrices import hubs, laplacian, lattice, roads

KEYS = 100


def assess(name: str, matrix: sp.sparray) -> None:
    exact, Q = cholmod.cholesky(sp.csc_matrix(matrix)).logdet(), jg.as_operator(matrix)
    keys = jax.random.split(jax.random.key(0), KEYS)
    results = [jg.logdet(Q, key, method="iterative") for key in keys]
    errors = np.array([result.value for result in results]) - exact
    stated = np.array([result.stderr for result in results])
    real = np.sqrt(np.mean(errors**2))
    print(
        f"{name:12} {Q.shape[0]:7,} {np.mean(np.abs(errors) < 2 * stated):8.0%} {real:9.2f} "
        f"{np.sqrt(np.mean(stated**2)) / real:8.2f} {errors.mean():7.2f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds more matrices, as .mtx files")
    folder = parser.parse_args().folder
    mesh = jg.Mesh.around(np.random.default_rng(0).random((3000, 2)), 0.02)
    print("matrix, rows, coverage of ±2 stated errors, real error, stated / real, mean error")
    assess("2-D lattice", lattice((100, 100), 0.01))
    assess("3-D lattice", lattice((22, 22, 22), 0.05))
    assess("mesh", mesh.stiffness + sp.diags_array(50 * mesh.mass))
    assess("roads", laplacian(roads(5000), 0.01))
    assess("hubs", laplacian(hubs(5000), 0.01))
    for path in sorted(folder.glob("*.mtx")) if folder else ():
        assess(path.stem, sp.csr_array(scipy.io.mmread(path)))


if __name__ == "__main__":
    main()
