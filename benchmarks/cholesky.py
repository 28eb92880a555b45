"""The sparse Cholesky route beside CHOLMOD: factorisations, gradients and the MODIS likelihood."""

import argparse
import ctypes
import importlib.util
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.io
import scipy.sparse as sp
from sksparse import cholmod

import jaxgmrf as jg
from benchmarks.matern_fits import CholmodFit, our_fit
from benchmarks.modis import START
from benchmarks.timing import compile_seconds, resident_bytes, timed, verdict
from jaxgmrf._compile import cpu_options
from jaxgmrf.cholesky import fronts
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import Question, Request


def on_grid(shape: tuple[int, int], alpha: int) -> sp.sparray:
    lines = [sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in shape[::-1]]
    K = sp.kronsum(*(D.T @ D for D in lines)) + 0.05 * sp.eye_array(shape[0] * shape[1])
    return K if alpha == 1 else K @ K


def on_mesh() -> sp.sparray:
    mesh = jg.Mesh.around(np.random.default_rng(0).random((5000, 2)), 0.0087)
    K = mesh.stiffness + 100 * sp.diags_array(mesh.mass)
    return K @ sp.diags_array(1 / mesh.mass) @ K


def on_map(path: Path) -> sp.sparray:
    W = jg.read_graph(path).adjacency
    return sp.diags_array(W.sum(axis=1) + 1) - W


def matrices(data: Path) -> dict[str, Callable[[], sp.sparray]]:
    return {
        "140², α = 1": lambda: on_grid((140, 140), 1),
        "140², α = 2": lambda: on_grid((140, 140), 2),
        "300 × 500, α = 1": lambda: on_grid((300, 500), 1),
        "300 × 500, α = 2": lambda: on_grid((300, 500), 2),
        "mesh, α = 2": on_mesh,
        "us_counties": lambda: on_map(data / "graphs" / "us_counties.mtx"),
        "ani4": lambda: scipy.io.mmread(data / "spd" / "ani4.mtx"),
    }


def fastest(works: list[Callable[[], Any]]) -> np.ndarray:
    """Seconds, at best. Each runs several times in a row, since the other's threads linger."""
    rounds = [[min(timed(work)[1] for _ in range(3)) for work in works] for _ in range(2)]
    return np.min(rounds, axis=0)


def cholmod_bytes(matrix: sp.csc_matrix) -> float:
    """The matrix, and the peak that a numerical factorisation adds to the process. With glibc."""
    peer = cholmod.analyze(matrix, "supernodal", "nesdis")
    ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed would be used unseen
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = resident_bytes("VmRSS")
    peer.cholesky_inplace(matrix)
    return resident_bytes() - before + 12 * matrix.nnz


def sparsax_gradient(matrix: sp.csc_matrix) -> Callable[[float], Any] | None:
    """The log-determinant of c times the matrix and its derivative, by CHOLMOD inside `jit`."""
    if importlib.util.find_spec("sparsax") is None:
        return None
    logdet, entries = importlib.import_module("sparsax").logdet, matrix.tocoo()
    compiled = jax.jit(jax.value_and_grad(lambda c, i, j, x: logdet(i, j, c * x, matrix.shape[0])))
    arrays = jax.device_put((entries.row, entries.col, entries.data))
    return lambda c: compiled(c, *arrays)


def factorised(Q: jg.Operator) -> Any:
    return prepare(Q, Question.SOLVE, Request("cholesky", structure=False)).factor


def compare(name: str, matrix: sp.csc_matrix) -> None:
    """Both reuse their symbolic analysis. Our time includes reading the operator's entries."""
    Q, peer = jg.as_operator(matrix), cholmod.analyze(matrix, "supernodal", "nesdis")
    before = compile_seconds()
    ours, first = timed(lambda: factorised(Q))
    compiled = compile_seconds() - before
    peer.cholesky_inplace(matrix)
    assert abs(ours.logdet() / peer.logdet() - 1) < 1e-9
    work = jax.jit(fronts.factorise.__wrapped__, compiler_options=cpu_options())
    sizes = work.lower(ours.plan, ours.plan.layout.read(Q)).compile().memory_analysis()
    used = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    # CHOLMOD's own storage is at least its factor's entries, and the matrix.
    least, peak = 8 * peer.L().nnz + 12 * matrix.nnz, cholmod_bytes(matrix)
    del ours
    own, theirs = fastest([lambda: factorised(Q), lambda: peer.cholesky_inplace(matrix)])
    print(
        f"{name}: {Q.shape[0]:,} rows; {1e3 * own:.4g} ms, CHOLMOD {1e3 * theirs:.4g} ms; "
        f"first call {first:.1f} s, of which compiling {compiled:.1f}"
    )
    verdict("  time over CHOLMOD's", own / theirs, 2, at_most=True)
    print(f"  memory {used / 1e6:.1f} MB, {used / least:.2f} times CHOLMOD's factor and matrix")
    verdict(f"  memory over CHOLMOD's peak of {peak / 1e6:.1f} MB", used / peak, 3, at_most=True)
    compare_gradients(Q, matrix)


def compare_gradients(Q: jg.Operator, matrix: sp.csc_matrix) -> None:
    """Each under the caller's `jit`, with new values each time, since sparsax keeps its factors."""
    work = jax.jit(jax.value_and_grad(lambda c, Q: jg.logdet(c * Q, method="cholesky").value))
    scales, peer = itertools.count(1.0, 0.01), sparsax_gradient(matrix)
    found, first = timed(lambda: work(1.0, Q))
    (own,) = fastest([lambda: work(next(scales), Q)])
    line = f"  value and gradient {1e3 * own:.4g} ms, first call {first:.1f} s"
    if peer is not None:
        theirs, seconds = timed(lambda: peer(1.0))
        np.testing.assert_allclose(found, theirs, 1e-8)
        # Its set-up takes a second at most, which is nothing beside a slow call.
        if seconds < 30:
            seconds = min(
                timed(lambda: peer(next(scales)))[1] for _ in range(1 + 5 * (seconds < 2))
            )
        line += f"; sparsax {1e3 * seconds:.4g} ms"
    print(line)


def modis(path: Path) -> None:
    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None).reshape(300, 500)
    train = table["split"] == "train"
    y = table["temp"][train] - 44.538694
    fit, peer = our_fit(train, y, START, 0), CholmodFit(train, y)
    found, first = timed(fit.log_likelihood)
    matrix = peer._posterior(0.04, 100.0)
    own, theirs = fastest([fit.log_likelihood, lambda: peer._factor.cholesky_inplace(matrix)])
    print(
        f"MODIS: log-likelihood {found.value:.3f} ± {found.stderr:g} by {found.method} in "
        f"{own:.2f} s; first call {first:.1f} s"
    )
    verdict("  time over CHOLMOD's factorisation", own / theirs, 3, at_most=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data")
    parser.add_argument("--only", default="", help="part of a problem's name")
    args = parser.parse_args()
    for name, make in matrices(args.data).items():
        if args.only in name:
            compare(name, sp.csc_matrix(make()))
    if args.only in "MODIS":
        modis(args.data / "modis" / "satellite.csv.gz")


if __name__ == "__main__":
    main()
