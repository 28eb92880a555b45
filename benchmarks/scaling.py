"""Time and memory of a fit with gaps and a hole, from 1e5 to 1.7e7 nodes.

Each size runs once, matrix-free, in a process of its own. The largest needs about 8 GB.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.timing import compile_seconds, in_new_process, resident_bytes, timed, verdict

SIDES = {2: (320, 1000, 2000), 3: (48, 100, 256)}


def one_size(side: int, axes: int) -> dict:
    """The imports wait until here, so that they can be those of another checkout."""
    from benchmarks.matern_fits import our_fit
    from benchmarks.volume import START, TRUTH, simulate

    seen, y = simulate(side, axes, hole=side // 4)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, compiled = resident_bytes("VmRSS"), compile_seconds()
    fit, seconds = timed(lambda: our_fit(seen, y, START, 0, method="iterative"))
    assert fit.converged
    return {
        "nodes": seen.size,
        "seconds": seconds,
        "compile": compile_seconds() - compiled,
        "added": (resident_bytes() - before) / 1e9,
        "peak": resident_bytes() / 1e9,
        "miss": float(np.max(np.abs(fit.params - TRUTH) / fit.stderr)),
    }


def run_apart(side: int, axes: int, *options: str) -> dict:
    run = json.loads(in_new_process("-m", "benchmarks.scaling", "--one", side, axes, *options)[0])
    line = "{nodes:11,} nodes: {seconds:5.1f} s, {compile:4.1f} s compiling; {added:.2f} GB added, "
    print((line + "{peak:.2f} GB in all; {miss:.1f} SEs from the truth").format(**run), flush=True)
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=2, type=int, metavar=("SIDE", "AXES"))
    parser.add_argument("--beside", metavar="CHECKOUT", help="fit 100³ with that version too")
    options = parser.parse_args()
    if options.one:
        sys.path[:0] = [options.beside] if options.beside else []
        return print(json.dumps(one_size(*options.one)))
    for axes, sides in SIDES.items():
        print(f"{axes}-D")
        _, million, largest = (run_apart(side, axes) for side in sides)
        each = [(run["seconds"] - run["compile"]) / run["nodes"] for run in (million, largest)]
        verdict("Run time for each node, over a million's", each[1] / each[0], 1.3, at_most=True)
        verdict("GB", largest["peak"], 16, at_most=True)
    if options.beside:
        other = run_apart(100, 3, "--beside", options.beside)
        for name in ("seconds", "added", "peak"):
            verdict(f"Over that version's: {name}", million[name] / other[name], 0.5, at_most=True)


if __name__ == "__main__":
    main()
