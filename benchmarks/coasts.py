"""R-INLA's barrier and diffusion models, on meshes of our own, beside the published modes."""

import argparse
from pathlib import Path

import jax
import numpy as np

from benchmarks.timing import timed, verdict
from tests import published


def report(label: str, found: list[float], expected: tuple, seconds: float, target: float) -> None:
    print(f"  {label}: {np.round(found, 3)}, published {expected}, in {seconds:.0f} s")
    verdict("  Largest difference", np.abs(np.subtract(found, expected)).max(), target, True)


def archipelago(args: argparse.Namespace) -> None:
    (mesh, problem), seconds = timed(lambda: published.archipelago(args.data))
    print(f"{mesh}, in {seconds:.1f} s")
    for (barrier, covariates), expected in published.ARCHIPELAGO.items():
        case = problem(barrier, covariates)
        modes, seconds = timed(lambda case=case: published.log_modes(*case))
        found = [modes["range"], modes["sigma"], -2 * modes["sd"]]
        report(f"{barrier=}, {covariates=}", found, expected, seconds, 0.1)


def piemonte(args: argparse.Namespace) -> None:
    for model, expected in published.PIEMONTE.items():
        case = published.piemonte(args.data, model, args.spacing, args.margin, args.end_weight)
        modes, seconds = timed(lambda case=case: published.log_modes(*case))
        found = [-2 * modes["noise"], modes["range"], modes["time_range"], modes["sigma"]]
        report(f"model {model}", found, expected, seconds, 0.25)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data")
    parser.add_argument("--only", choices=["archipelago", "piemonte"])
    parser.add_argument("--spacing", type=float, default=50.0, help="of Piemonte's mesh, in km")
    parser.add_argument("--margin", type=float, default=150.0, help="around it, in km")
    parser.add_argument("--end-weight", type=float, default=1.0, help="the source's is 0.5")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in (archipelago, piemonte):
        if args.only in (None, part.__name__):
            part(args)


if __name__ == "__main__":
    main()
