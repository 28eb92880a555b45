"""Formulas: their smooths beside mgcv's, their calibration, and their cost beside a model by hand.

To run some parts alone, name them after the data's folder: smooths, calibration or cost. The first
needs R with mgcv and MASS.
"""

import argparse
import io
import subprocess
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import constraints
from scipy import stats

import jaxgmrf as jg
from benchmarks.timing import in_new_process, medians, timed, verdict

#: For each case: R's code for the table d, its response, the smooths' columns, and the family.
SMOOTHS = {
    "MASS's mcycle": ("MASS::mcycle", "accel", ["times"], "normal"),
    "gamSim(1)": ("gamSim(1, 400, verbose = FALSE)", "y", ["x0", "x1", "x2"], "normal"),
    "gamSim(1), counts": (
        "gamSim(1, 400, 'poisson', 0.2, verbose = FALSE)",
        "y",
        ["x0", "x1", "x2"],
        "poisson",
    ),
}
R_PROGRAM = """
suppressMessages(library(mgcv)); set.seed(1); d <- {table}
for (basis in c("ps", "tp")) {{
  p <- predict(gam({response} ~ {terms}, {family}, d, method = "REML"), se.fit = TRUE)
  d[[basis]] <- p$fit; d[[paste0(basis, "_se")]] <- p$se.fit
}}
write.csv(d, stdout())
"""
SIMULATIONS = 200


def smooths(_: Path) -> None:
    for name, (table, response, columns, family) in SMOOTHS.items():
        terms = " + ".join(f"s({x}, bs = basis, k = 10)" for x in columns)
        own = {"normal": "gaussian"}.get(family, family)
        program = R_PROGRAM.format(table=table, response=response, terms=terms, family=own)
        printed = subprocess.run(["Rscript", "-e", program], check=True, stdout=subprocess.PIPE)
        data = pd.read_csv(io.BytesIO(printed.stdout))
        text = f"{response} ~ " + " + ".join(f"smooth({x})" for x in columns)
        found = jg.formula(text, data, family).fit().fitted()
        gaps = {
            x: np.max(abs(found.mean - data[x].values) / data[f"{x}_se"].values)
            for x in ("ps", "tp")
        }
        verdict(f"{name}: the largest gap from mgcv's P-splines, in SEs", gaps["ps"], 0.3, True)
        ratios = np.asarray(found.sd) / data["ps_se"]
        print(
            f"  SEs {ratios.min():.2f} to {ratios.max():.2f} of theirs; from tp, {gaps['tp']:.2f}"
        )


def calibration(_: Path) -> None:
    """Data from a true Matérn field, whose parameters each fit estimates anew."""
    random, grid = np.random.default_rng(0), jg.Grid((21, 21), 0.5, padding=6)
    rows = pd.DataFrame(random.uniform(0, 10, (300, 3)), columns=["x", "y", "z"])
    cells = pd.DataFrame(random.uniform(0, 10, (400, 3)), columns=["x", "y", "z"])
    both = pd.concat([rows, cells])
    fields = jg.matern(grid, 3.0, 0.8).sample(jax.random.key(0), SIMULATIONS)
    etas = np.asarray(grid.projector(both[["x", "y"]]) @ fields.T).T + 0.1 * both["z"].values
    families = {"normal": jg.normal(0.5), "poisson": jg.poisson(), "tweedie": jg.tweedie(1.5, 2.0)}
    for family, likelihood in families.items():
        passed = covered = 0
        for seed, eta in enumerate(etas):
            data_key, key = jax.random.split(jax.random.key(seed))
            data = rows.assign(v=likelihood.sample(data_key, jax.numpy.asarray(eta[: len(rows)])))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fit = jg.formula("v ~ z + matern(x, y, domain=grid)", data, family).fit()
            passed += stats.shapiro(fit.residuals(key)).pvalue > 0.05
            truth = (eta if family == "normal" else np.exp(eta))[len(rows) :].sum()
            low, high = fit.total(cells, key=key, level=0.9, draws=400).iloc[0, 2:]
            covered += low < truth < high
        print(
            f"{family}: residuals pass Shapiro and Wilk's test {passed / SIMULATIONS:.1%} of the "
            f"time (90 to 99%); 90% intervals cover {covered / SIMULATIONS:.1%} (85 to 95%)"
        )


def cod(folder: Path, by_formula: bool) -> None:
    """A fit and a map, from the tables on."""
    tows, cells = (pd.read_csv(folder / "pcod_index" / x) for x in ("tows.csv", "grid.csv.gz"))
    mesh = jg.Mesh.around(tows[["X", "Y"]], spacing=6, buffer=40)
    if by_formula:
        text = "density ~ np.log(depth) + matern(X, Y, domain=mesh) + iid(year)"
        jg.formula(text, tows, "tweedie").fit().predict(cells.assign(year=2017))
        return

    def designs(table: pd.DataFrame) -> tuple[dict, np.ndarray]:
        years = jg.indicators(table["year"], np.unique(tows["year"]))
        X = np.column_stack([np.ones(len(table)), np.log(table["depth"])])
        return {"space": mesh.projector(table[["X", "Y"]]), "year": years}, X

    A, X = designs(tows)

    def build(p: dict) -> jg.LatentGaussian:
        fields = {"space": jg.matern(mesh, p["range"], p["sigma"]), "year": jg.iid(9, p["year"])}
        return jg.LatentGaussian(fields, A, jg.tweedie(p["power"], p["dispersion"]), X)

    init = {"range": 40.0, "sigma": 1.0, "year": 0.5, "power": 1.5, "dispersion": 10.0}
    bounds = dict.fromkeys(init, constraints.positive) | {"power": constraints.interval(1, 2)}
    A_new, X_new = designs(cells.assign(year=2017))
    jg.fit(build, tows["density"], init, constraints=bounds).predict(A_new, covariates=X_new)


def cost(folder: Path) -> None:
    commands = [("-m", "benchmarks.formulas", folder, "--once", way) for way in ("formula", "hand")]
    ours, hand = np.median([[in_new_process(*x)[1] for x in commands] for _ in range(3)], axis=0)
    verdict(f"A new process: {ours:.1f} s, over {hand:.1f} s by hand", ours / hand, 1.2, True)
    works = [lambda: cod(folder, True), lambda: cod(folder, False)]
    for work in works:
        timed(work)
    ours, hand = medians(works, 3)
    verdict(f"Warm: {ours:.2f} s, over {hand:.2f} s by hand", ours / hand, 1.2, True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data")
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--once", choices=("formula", "hand"), help="one fit, for timing")
    args = parser.parse_args()
    if args.once:
        cod(args.data, args.once == "formula")
    for part in () if args.once else (smooths, calibration, cost):
        if part.__name__ in args.parts or not args.parts:
            part(args.data)
