"""Print our figures beside the papers' and the exact ones.

Neither paper gives the size of its 2-D grids, so ours are 128². Their data are not published, so
estimates agree in their bias, not in their digits. Both papers' κ in 2-D is our κ².

Our distances count links of the grid. The biases suggest that the 2014 paper's do too, and that the
2011 paper's count links of the precision, which are twice as long.
"""

import argparse

import jax
import numpy as np

import jaxgmrf as jg
from benchmarks.aune import published
from benchmarks.aune.composite import composite_fit
from benchmarks.aune.fits import Case, precision, variances
from benchmarks.matrices import lattice, lattice_eigenvalues
from benchmarks.matrix_free import never_factorise

KEY, SQUARE = jax.random.key(0), (128, 128)


def show(label: str, ours: object, theirs: object = None, note: str = "") -> None:
    ours, theirs = (
        " ".join(f"{v:8.5g}" for v in x) for x in (ours, () if theirs is None else theirs)
    )
    print(f"  {label:22} {ours}" + f"   paper {theirs}" * bool(theirs) + note, flush=True)


def compare(case: Case, distances: list[int], papers: list, exact: object = None) -> np.ndarray:
    """Print a row of a table of fits, and return the default fit's estimates."""

    def as_in_paper(logs: np.ndarray) -> np.ndarray:
        values = np.exp(logs)
        if len(values) == 3:
            values[1] *= values[2]
        elif case.y.ndim == 2:
            values[1] **= 0.5
        return values

    def off(logs: np.ndarray) -> str:
        return f"   {np.abs((logs - case.exact) / case.stderr).max():.2f} standard errors off"

    show("exact", as_in_paper(case.exact), exact)
    for distance, paper in zip(distances, papers, strict=False):
        logs = case.by_distance(distance)
        show(f"distance {distance}", as_in_paper(logs), paper, off(logs))
    logs = case.by_default(KEY)
    show("fit, 64 probes", as_in_paper(logs), None, off(logs))
    return logs


def table_of_2011() -> None:
    print("2011, Table 1: (κ, τ). The paper's 0.197 is surely 0.0197.")
    for kappa, (exact, *papers) in published.FITS_2011.items():
        print(f"κ = {kappa}")
        compare(Case(SQUARE, (kappa, 1.0)), [4, 8, 12, 16, 20], papers, exact)


def ratios() -> None:
    L, values = jg.as_operator(lattice(SQUARE)), lattice_eigenvalues(SQUARE)
    for number, (kind, distance) in enumerate((("deterministic", 14), ("random", 4)), 1):
        print(f"2014, Table {number}: estimate / truth for Q², Q² + λ²I and their difference")
        print("The paper's ratios lie on the other side of 1 for ones, as truth / estimate would.")
        paper = published.RATIOS[kind]
        on_factor, on_square = (
            jg.Probing(distance=k, kind=kind) for k in (distance, distance // 2)
        )
        for column, kappa in enumerate(published.KAPPAS):
            Q = precision(np.log([kappa, 1.0]), L)
            first = np.array(
                [jg.logdet(Q, KEY, probes=on_factor).value, 2 * np.log(values + kappa).sum()]
            )
            for shift in (0.1, 0.05, 0.5):
                found = jg.logdet(Q + shift * jg.identity(L.shape[0]), KEY, probes=on_square)
                second = np.array([found.value, np.log((values + kappa) ** 2 + shift).sum()])
                ours = [np.divide(*pair) for pair in (first, second, first - second)]
                show(f"κ {kappa}, λ² {shift}", ours, (paper[None][column], *paper[shift][column]))


def volumes(sides: list[int], budget: float) -> None:
    for side in sides:
        # A distance k takes about k³ / 4 probes.
        distances = [k for k in (4, 8, 16) if (side * k) ** 3 / 4 <= budget]
        print(f"2014, Table 3, {side}³: (κ², τ²)")
        compare(Case((side,) * 3, (0.05, 1.0)), distances, published.DIRECT[side])
        print(f"2014, Table 4, {side}³: (κ², λ², σ²)")
        case = Case((side,) * 3, (0.05, 1.0, 0.1))
        logs = compare(case, distances, published.NOISY[side])
        print(f"2014, Table 5, {side}³: (γ, ℓ, σ). Our ℓ is where the correlation is 0.1.")
        gamma, phi, sigma = composite_fit(case.y)
        show(
            "composite likelihood", (gamma, phi * np.log(10), sigma), published.COMPARISON[side][0]
        )
        for name, found, paper in (
            ("exact", case.exact, None),
            ("fit", logs, published.COMPARISON[side][1]),
        ):
            gamma = np.sqrt(variances(found[:2], case.eigenvalues).mean())
            show(name, (gamma, np.log(10) * np.exp(-found[0] / 2), np.exp(found[2] / 2)), paper)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", nargs="*", default=["2011", "ratios", "volumes"])
parser.add_argument("--sides", type=int, nargs="+", default=[15, 30, 60], choices=[15, 30, 60, 120])
parser.add_argument("--budget", type=float, default=4e6, help="the most nodes × probes in a fit")
options = parser.parse_args()
never_factorise()
if "2011" in options.tables:
    table_of_2011()
if "ratios" in options.tables:
    ratios()
if "volumes" in options.tables:
    volumes(options.sides, options.budget)
