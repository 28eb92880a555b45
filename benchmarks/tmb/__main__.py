"""`fit` beside TMB on the same models, meshes, data and starting values; and a factorisation
beside CHOLMOD's.

TMB's time covers MakeADFun, nlminb and sdreport, but not its C++ compiler. Ours is that of a first
and a second call in a new process with no disk cache. Neither covers imports, data or meshes.
"""

import argparse
import dataclasses
import hashlib
import json
import os
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import jaxgmrf as jg
from benchmarks.timing import in_new_process, timed, verdict
from benchmarks.tmb.models import SURVEYS, Survey, posterior_precision
from jaxgmrf._host import host_work
from jaxgmrf.operators.host import HostMatrix
from jaxgmrf.operators.patterns import MatrixPattern
from jaxgmrf.routes.host import OnHost

HERE = Path(__file__).parent
#: The most that our first and our second call may take, over TMB's time.
TARGETS = {"pcod": (3, 1), "poisson": (1, 0.3), "index": (1.5, 0.7)}
CASES = (*TARGETS, "factor")
COMPILE = 'TMB::compile("matern.cpp", "-O2", safebounds = FALSE, framework = "TMBad")'


def compiled_template() -> Path:
    """The library's path without its suffix. It is compiled once for each source and its flags."""
    source = (HERE / "matern.cpp").read_bytes()
    digest = hashlib.sha256(source + COMPILE.encode()).hexdigest()[:12]
    folder = HERE.parents[1] / "build" / "tmb" / digest
    if not (folder / "matern.so").exists():
        print("Compiling TMB's template, which is not timed.", flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "matern.cpp").write_bytes(source)
        subprocess.run(["Rscript", "-e", COMPILE], cwd=folder, check=True, stdout=subprocess.PIPE)
    return folder / "matern"


def tmb_fit(survey: Survey) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Seconds, -log L, and the estimates and standard errors: `init`'s, then the coefficients."""
    C, G = sp.diags_array(survey.mesh.mass), survey.mesh.stiffness
    matrices = {"M0": C, "M1": G, "M2": G @ C.power(-1) @ G, "Z": survey.joint_design()}
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, matrix in matrices.items():
            scipy.io.mmwrite(folder / f"{name}.mtx", matrix, symmetry="general")
        np.savetxt(folder / "X.txt", survey.X)
        np.savetxt(folder / "y.txt", survey.y)
        pd.DataFrame([survey.init]).to_csv(folder / "init.csv", index=False)
        subprocess.run(["Rscript", HERE / "fit.R", compiled_template(), folder], check=True)
        rows = np.loadtxt(folder / "tmb.txt")
    return *rows[0], *rows[1:].T


def our_fits(survey: Survey) -> dict[str, Any]:
    warnings.filterwarnings("ignore", "The range")  # the meshes of the trawls are that coarse
    problem = survey.problem()
    (fit, first), (_, second) = (timed(lambda: jg.fit(**problem)) for _ in range(2))
    assert fit.converged, fit.message
    estimates = [*(fit.params[name] for name in survey.init), *fit.coefficients]
    errors = [*(fit.stderr[name] for name in survey.init), *fit.coefficient_stderr]
    return {
        "seconds": [first, second],
        "loss": -float(fit.log_likelihood().value),
        "estimates": list(map(float, estimates)),
        "errors": list(map(float, errors)),
    }


def compare_fits(case: str, data: Path) -> None:
    survey = SURVEYS[case](data)
    print(f"{case}: {len(survey.y):,} observations, {survey.mesh.size:,} vertices", flush=True)
    seconds, loss, estimates, errors = tmb_fit(survey)
    ours = json.loads(in_new_process("-m", "benchmarks.tmb", data, case, "--ours")[0])
    print(f"  -log L {ours['loss']:.4f}, TMB {loss:.4f}")
    columns = survey.init, ours["estimates"], ours["errors"], estimates, errors
    for row in zip(*columns, strict=False):
        print("  {} {:.4g} ({:.3g}), TMB {:.4g} ({:.3g})".format(*row))
    print(
        f"  with the coefficients, estimates differ by at most "
        f"{np.max(abs(ours['estimates'] - estimates) / errors):.2g} standard errors, and standard "
        f"errors by {np.max(abs(ours['errors'] / errors - 1)):.1%}"
    )
    verdict("  difference in log L", abs(ours["loss"] - loss), 0.01, at_most=True)
    print("  first call {:.2f} s, second {:.2f} s; TMB {:.2f} s".format(*ours["seconds"], seconds))
    for call, own, target in zip(("first", "second"), ours["seconds"], TARGETS[case], strict=True):
        verdict(f"  {call} call, time over TMB's", own / seconds, target, at_most=True)


def our_factorisation(H: sp.csr_array, Q: sp.csr_array) -> Callable[[], Any]:
    """One numerical factorisation of H on the host. As in a fit, it knows where the fields end."""
    sizes = np.bincount(connected_components(Q)[1])
    pattern = MatrixPattern(H, (int(sizes[0]), int(sizes[1:].sum())))
    matrix = dataclasses.replace(HostMatrix.of(jg.as_operator(H)), cover=pattern)

    def work() -> float:
        with host_work():
            return OnHost(matrix).log_determinant

    return work


def compare_factors(data: Path) -> None:
    """Both reuse their analysis. Each runs five times in a row, as the other's threads linger."""
    from sksparse import cholmod  # here, to keep its BLAS out of the process that times our fits

    H, Q = posterior_precision(data)
    matrix = sp.csc_matrix(H)
    peer = cholmod.analyze(matrix)
    works = our_factorisation(H, Q), lambda: peer.cholesky_inplace(matrix)
    rounds = [[min(timed(work)[1] for _ in range(5)) for work in works] for _ in range(5)]
    own, theirs = np.median(rounds, axis=0)
    print(f"factor: {H.shape[0]:,} rows; {1e3 * own:.3g} ms, CHOLMOD {1e3 * theirs:.3g} ms")
    verdict("  time over CHOLMOD's", own / theirs, 2, at_most=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--ours", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # for the new processes
    for case in args.cases or CASES:
        if args.ours:
            print(json.dumps(our_fits(SURVEYS[case](args.data))))
        elif case == "factor":
            compare_factors(args.data)
        else:
            compare_fits(case, args.data)
