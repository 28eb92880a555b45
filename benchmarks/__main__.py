"""Run the speed benchmarks one after another, each in a process of its own."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

SYNTHETIC = ("matvecs", "small", "determinants", "gradients", "volume", "scaling", "nested")
SYNTHETIC += ("growth", "accelerator")
ON_DATA = ("modis", "cholesky", "routes", "cold_start", "competition", "large_posteriors")
ON_DATA += ("tmb", "first_answers", "formulas", "predictors")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="?", type=Path, help="the folder of real data")
parser.add_argument("--only", nargs="+", choices=SYNTHETIC + ON_DATA)
args = parser.parse_args()

failed = False
for name in args.only or SYNTHETIC + ON_DATA:
    print(f"\n== {name}", flush=True)
    if name in ON_DATA and args.data is None:
        print("Skipped: it needs the folder of real data.")
        continue
    inputs = [args.data] if name in ON_DATA else []
    if name in ("modis", "competition", "large_posteriors"):
        inputs = [args.data / "modis" / "satellite.csv.gz"]
    command = [sys.executable, "-m", f"benchmarks.{name}", *inputs]
    threads = {"OPENBLAS_NUM_THREADS": "1"} if name == "nested" else {}
    failed |= bool(subprocess.run(command, env=os.environ | threads).returncode)
sys.exit(failed)
