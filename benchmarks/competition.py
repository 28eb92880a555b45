"""examples/modis.py and a formula beside GPBoost, each from a new process to its scores."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.timing import in_new_process, verdict


def run_gpboost(path: str) -> None:
    """Vecchia's approximation with 20 neighbours, an exponential kernel and a linear trend."""
    import gpboost

    from jaxgmrf import scores

    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None)
    train, test = table["split"] == "train", table["split"] == "test"
    places = np.column_stack([table["lon"], table["lat"]])
    trend = np.column_stack([np.ones(len(table)), places - places.mean(axis=0)])
    model = gpboost.GPModel(
        gp_coords=places[train], cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=table["temp"][train], X=trend[train])
    found = model.predict(gp_coords_pred=places[test], X_pred=trend[test], predict_var=True)
    print(scores(table["temp"][test], found["mu"], np.sqrt(found["var"])))


def run_formula(path: str) -> None:
    """Default settings. Its terms were chosen on gaps that were cut from the training pixels."""
    import pandas as pd

    import jaxgmrf as jg

    table = pd.read_csv(path)
    data = table.assign(temp=table["temp"].where(table["split"] == "train"))
    text = "temp ~ lon + lat + matern(lon, lat, name='broad') + matern(lon, lat, name='fine')"
    fit = jg.formula(text, data).fit()
    found = fit.predict(test := table[table["split"] == "test"], noise=True)
    print(jg.scores(test["temp"], found.mean, found.sd))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="satellite.csv.gz")
    parser.add_argument("--peer", action="store_true", help="run GPBoost alone")
    parser.add_argument("--formula", action="store_true", help="run the formula alone")
    args = parser.parse_args()
    if args.formula:
        return run_formula(args.path)
    if args.peer:
        return run_gpboost(args.path)
    example = Path(__file__).parents[1] / "examples" / "modis.py"
    runs = {
        "jaxgmrf": in_new_process(example, args.path),
        "a formula": in_new_process("-m", "benchmarks.competition", args.path, "--formula"),
        "GPBoost": in_new_process("-m", "benchmarks.competition", args.path, "--peer"),
    }
    for name, (printed, seconds) in runs.items():
        print(f"  {name}: {seconds:.0f} s,", *(x for x in printed.splitlines() if "RMSE" in x))
    for name in ("jaxgmrf", "a formula"):
        verdict(f"Times faster, {name}", runs["GPBoost"][1] / runs[name][1], 3)


if __name__ == "__main__":
    main()
