"""Does "auto" take the faster route? Fits, likelihoods and predictions, warm and at first call."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse as sp

import jaxgmrf as jg
from benchmarks.timing import timed, verdict

KEY = jax.random.key(0)
#: From the logarithms of a shape parameter and a scale to a field.
Field = Callable[[jax.Array], jg.GMRF]


def matern(domain: jg.Grid | jg.Mesh, alpha: int, kappa: float = 0.22) -> Field:
    return lambda p: jg.matern(domain, kappa=kappa * jnp.exp(p[0]), tau=jnp.exp(p[1]), alpha=alpha)


def on_mesh(spacing: float) -> Field:
    return matern(jg.Mesh.around(np.random.default_rng(0).random((5000, 2)), spacing), 2, 10.0)


def on_map(path: Path) -> Field:
    graph = jg.read_graph(path)
    return lambda p: jg.car(graph, jax.nn.sigmoid(2 + p[0]), jnp.exp(p[1]))


def shifted(path: Path) -> Field:
    matrix = sp.csr_array(scipy.io.mmread(path))
    Q, shift = jg.as_operator(matrix), jg.diagonal(0.02 * matrix.diagonal())
    return lambda p: jg.GMRF(jnp.exp(p[1]) * (Q + jnp.exp(p[0]) * shift))


def problems(data: Path) -> dict[str, Callable[[], Field]]:
    return {
        "60², α = 2": lambda: matern(jg.Grid((60, 60)), 2),
        "140², α = 1": lambda: matern(jg.Grid((140, 140)), 1),
        "140², α = 2": lambda: matern(jg.Grid((140, 140)), 2),
        "300 × 500, α = 1": lambda: matern(jg.Grid((300, 500)), 1),
        "300 × 500, α = 2": lambda: matern(jg.Grid((300, 500)), 2),
        "mesh, α = 2": lambda: on_mesh(0.0087),
        "us_counties": lambda: on_map(data / "graphs" / "us_counties.mtx"),
        "ani4": lambda: shifted(data / "spd" / "ani4.mtx"),
        "30³, α = 1": lambda: matern(jg.Grid((30, 30, 30)), 1),
        "30³, α = 2": lambda: matern(jg.Grid((30, 30, 30)), 2),
        "50³, α = 2": lambda: matern(jg.Grid((50, 50, 50)), 2),
    }


def questions(field: Field) -> dict[str, Callable[[str], tuple[Any, bool]]]:
    """Each gives its result for a method, and whether that was exact.

    The data are noisy, and miss a run of a tenth of the nodes and a third of the rest.
    """
    random, x = np.random.default_rng(0), np.asarray(field(np.zeros(2)).sample(KEY))
    seen = (random.random(len(x)) < 2 / 3) & (np.abs(np.linspace(-1, 1, len(x))) > 0.1)
    A, noise = jg.as_operator(sp.eye_array(len(x), format="csr")[seen]), 0.2 * x.std()
    y = x[seen] + noise * random.normal(size=seen.sum())

    def build(method: str, p: jax.Array) -> jg.LinearGaussian:
        return jg.LinearGaussian(field(p), A, noise * jnp.exp(p[2]), method=method)

    def likelihood(method: str) -> tuple[Any, bool]:
        found = build(method, jnp.zeros(3)).log_likelihood(y, KEY)
        return found.value, bool(found.stderr == 0)

    def fit(method: str) -> tuple[Any, bool]:
        found = jg.fit(functools.partial(build, method), y, np.full(3, 0.4), KEY, progress=False)
        return found.params, not found.history.probes.any()

    def prediction(method: str) -> tuple[Any, bool]:
        found = build(method, jnp.zeros(3)).predict(y, None, KEY)
        return found.sd, not found.sd_stderr.any()

    return {"likelihood": likelihood, "fit": fit, "prediction": prediction}


def clocked(work: Callable[[], tuple[Any, bool]]) -> tuple[bool, float, float]:
    """Whether it was exact, and the seconds of the first call and of the best later one."""
    (_, exact), first = timed(work)
    warm = timed(work)[1]
    return exact, first, min([warm, *(timed(work)[1] for _ in range(2 * (warm < 3)))])


def compare(name: str, field: Field, wanted: list[str]) -> None:
    """The default beside the route that it did not take."""
    print(name, flush=True)
    least = 0.0  # the exact route needs a factorisation for any question
    for question, ask in questions(field).items():
        if question not in wanted:
            continue
        exact, first, warm = clocked(functools.partial(ask, "auto"))
        other = "iterative" if exact else "cholesky"
        line = f"  {question}: {'exact' if exact else 'iterative'} {warm:.3g} s ({first:.1f} cold)"
        if not exact and least > warm:
            print(f"{line}, and one factorisation takes longer", flush=True)
            continue
        try:
            _, its_first, its_warm = clocked(functools.partial(ask, other))
        except MemoryError:
            print(f"{line}, and the factor does not fit", flush=True)
            continue
        least = least or its_warm * (not exact and question == "likelihood")
        line += f", {other} {its_warm:.3g} s ({its_first:.1f} cold); over the faster"
        verdict(line, warm / min(warm, its_warm), 1.5, at_most=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the problems' names")
    parser.add_argument("--ask", nargs="+", default=["likelihood", "fit", "prediction"])
    args = parser.parse_args()
    for name, make in problems(args.data).items():
        if any(part in name for part in args.only):
            compare(name, make(), args.ask)


if __name__ == "__main__":
    main()
