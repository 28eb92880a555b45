"""log det of the 64³ lattice as a plain sparse matrix, beside imate, matfree and CHOLMOD.

The peers' times are scaled from their measured variance to an RMSE of 5. They take 20 Lanczos
steps, and are not charged for the bias that this leaves. Our error is measured against the truth.
All our calls are under `jax.jit`. To run some parts alone, name them: compiling, value,
random_diagonal or gradient.
"""

import functools
import itertools
import sys

import imate
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from matfree import decomp, funm
from sksparse import cholmod

import jaxgmrf as jg
from benchmarks import matrices
from benchmarks.timing import measure, medians, timed, verdict

SHAPE, SHIFT, RMSE = (64, 64, 64), 0.05, 5.0
PEER_PROBES, STEPS, KEYS = 32, 20, 16
EIGENVALUES = matrices.lattice_eigenvalues(SHAPE) + SHIFT
MATRIX = matrices.lattice(SHAPE, SHIFT)
SIZE = MATRIX.shape[0]
keys = map(jax.random.key, itertools.count())


def shifted(Q: jg.Operator, shift: jax.Array) -> jg.Operator:
    return Q + shift * jg.identity(SIZE)


def matfree_probe(shift: jax.Array, Q: jg.Operator, probe: jax.Array) -> jax.Array:
    quadrature = funm.monte_carlo_funm_sym_logdet(decomp.tridiag_sym(STEPS, reortho="none"))
    return quadrature(lambda x, shift: Q @ x + shift * x, probe, shift)


@functools.partial(jax.jit, static_argnames=("gradient", "batch"))
def matfree_probes(Q: jg.Operator, key: jax.Array, gradient: bool, batch: int | None) -> jax.Array:
    one = jax.value_and_grad(matfree_probe) if gradient else matfree_probe
    probes = jax.random.rademacher(key, (PEER_PROBES, SIZE), float)
    return jnp.asarray(jax.lax.map(functools.partial(one, 0.0, Q), probes, batch_size=batch))


def imate_probes(matrix: sp.csr_array = MATRIX) -> np.ndarray:
    counts = {"min_num_samples": PEER_PROBES, "max_num_samples": PEER_PROBES}
    info = imate.logdet(
        sp.csr_matrix(matrix), method="slq", lanczos_degree=STEPS, return_info=True, **counts
    )[1]
    return np.ravel(info["convergence"]["samples"])


@jax.jit
def our_value(Q: jg.Operator, key: jax.Array, added: jax.Array | None = None) -> jax.Array:
    return jg.logdet(Q if added is None else Q + jg.diagonal(added), key, method="iterative").value


def value(Q: jg.Operator) -> None:
    ours, theirs = [], {"imate": [], "matfree": []}
    works = {
        "jaxgmrf": lambda: ours.append(float(our_value(Q, next(keys)))),
        f"imate, {PEER_PROBES} probes": lambda: theirs["imate"].extend(imate_probes()),
        f"matfree, {PEER_PROBES} probes": lambda: theirs["matfree"].extend(
            np.asarray(matfree_probes(Q, next(keys), False, None))
        ),
    }
    own, *peers = measure(works, 3)
    while len(ours) < KEYS:
        next(iter(works.values()))()
    error = np.sqrt(np.mean((ours - np.log(EIGENVALUES).sum()) ** 2))
    seconds = own.warm * max(error / RMSE, 1) ** 2
    print(f"Our RMSE over {KEYS} keys is {error:.2f}, so an RMSE of {RMSE:g} takes {seconds:.2f} s")
    for (name, samples), timing, target in zip(theirs.items(), peers, (500, 150), strict=True):
        needed = timing.warm / PEER_PROBES * np.var(samples, ddof=1) / RMSE**2
        verdict(f"{name} would take {needed:.0f} s: times faster", needed / seconds, target)
    columns = sp.csc_matrix(MATRIX)
    factor, analysis = timed(lambda: cholmod.analyze(columns, "supernodal", "nesdis"))
    exact = medians([lambda: factor.cholesky_inplace(columns)], 2)[0]
    label = f"CHOLMOD takes {exact:.1f} s, after {analysis:.1f} s of analysis: times faster"
    verdict(label, exact / seconds, 8)


def random_diagonal(Q: jg.Operator) -> None:
    added = np.random.default_rng(0).uniform(0.01, 0.1, SIZE) - SHIFT
    matrix, ours, theirs = sp.csr_array(MATRIX + sp.diags_array(added)), [], []
    works = {
        "jaxgmrf, random diagonal": lambda: ours.append(float(our_value(Q, next(keys), added))),
        "imate, random diagonal": lambda: theirs.extend(imate_probes(matrix)),
    }
    own, peer = measure(works, 3)
    while len(ours) < KEYS:
        works["jaxgmrf, random diagonal"]()
    exact = cholmod.cholesky(sp.csc_matrix(matrix), ordering_method="nesdis").logdet()
    square = np.mean((np.array(ours) - exact) ** 2)
    needed = peer.warm / PEER_PROBES * np.var(theirs, ddof=1) / RMSE**2
    seconds = own.warm * max(square / RMSE**2, 1)
    label = f"Our RMSE is {square**0.5:.2f}. imate would take {needed:.0f} s: times faster"
    verdict(label, needed / seconds, 400)


@jax.jit
def our_gradient(Q: jg.Operator, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    def logdet(shift: jax.Array) -> jax.Array:
        return jg.logdet(shifted(Q, shift), key, method="iterative").value

    return jax.value_and_grad(logdet)(0.0)


def compiling(Q: jg.Operator) -> None:
    """It must come first, since a process keeps the memory that its compiler has once used."""
    first = measure({"jaxgmrf, first gradient": lambda: our_gradient(Q, next(keys))}, 1)[0]
    verdict("Seconds to compile the gradient", first.compile, 14 / 3, at_most=True)
    verdict("GB that its first call adds", first.peak / 1e9, 1.4 / 3, at_most=True)


def gradient(Q: jg.Operator) -> None:
    ours, theirs = [], []
    works = {
        "jaxgmrf, with gradient": lambda: ours.append(np.asarray(our_gradient(Q, next(keys)))[1]),
        "matfree, with gradient": lambda: theirs.extend(
            np.asarray(matfree_probes(Q, next(keys), True, None))[1]
        ),
    }
    own, peer = measure(works, 2)
    while len(ours) < KEYS:
        works["jaxgmrf, with gradient"]()
    variance = np.mean((ours - np.sum(1 / EIGENVALUES)) ** 2)
    needed = peer.warm / PEER_PROBES * np.var(theirs, ddof=1) / variance
    verdict(f"At a gradient error of {variance**0.5:.1f}: times faster", needed / own.warm, 150)

    def memory(program: jax.stages.Lowered) -> float:
        return program.compile().memory_analysis().temp_size_in_bytes

    mine = memory(our_gradient.lower(Q, next(keys)))
    for name, batch in (("together, as its estimator does", PEER_PROBES), ("one at a time", None)):
        share = mine / memory(matfree_probes.lower(Q, next(keys), True, batch))
        verdict(f"Our {mine / 1e6:.0f} MB over matfree's, with probes {name}", share, 0.25, True)


if __name__ == "__main__":
    operator, conversion = timed(lambda: jg.as_operator(MATRIX))
    print(f"Converted in {conversion:.2f} s")
    for part in (compiling, value, random_diagonal, gradient):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(operator)
