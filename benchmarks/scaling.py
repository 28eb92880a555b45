"""Time and memory for each node of a fit with gaps, from 1e5 to 4e6 nodes. It writes scaling.png.

Each size runs once, matrix-free, in a process of its own; its compilation is timed apart.
"""

import argparse
import json

import matplotlib.pyplot as plt

from benchmarks.matern_fits import our_fit
from benchmarks.timing import compile_seconds, in_new_process, resident_bytes, timed, verdict
from benchmarks.volume import START, simulate

SIDES = {2: (320, 1000, 2000), 3: (48, 100, 160)}


def one_size(side: int, axes: int) -> dict:
    seen, y = simulate(side, axes)
    before, compiled = resident_bytes("VmRSS"), compile_seconds()
    fit, seconds = timed(lambda: our_fit(seen, y, START, 0, method="iterative"))
    compiled, peak = compile_seconds() - compiled, resident_bytes() - before
    assert fit.converged
    if seen.size < 500_000:  # where tracing would be much of the time
        seconds = compiled + timed(lambda: our_fit(seen, y, START, 0, method="iterative"))[1]
    return {"nodes": seen.size, "compile": compiled, "run": seconds - compiled, "peak": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=2, type=int, metavar=("SIDE", "AXES"))
    if one := parser.parse_args().one:
        return print(json.dumps(one_size(*one)))
    figure, (time, memory) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    for axes, sides in SIDES.items():
        runs = []
        for side in sides:
            runs.append(
                json.loads(in_new_process("-m", "benchmarks.scaling", "--one", side, axes)[0])
            )
            line = (
                "  {nodes:9,} nodes: compile {compile:4.1f} s, run {run:5.1f} s, peak {peak:.3g} B"
            )
            print(line.format(**runs[-1]), flush=True)
        nodes = [run["nodes"] for run in runs]
        each = [run["run"] / run["nodes"] for run in runs]
        verdict(f"{axes}-D: growth of the time per node", max(each) / each[0], 2, at_most=True)
        verdict(f"{axes}-D: kB per node", runs[-1]["peak"] / nodes[-1] / 1e3, 1.5, at_most=True)
        verdict(f"{axes}-D: longest compilation", max(r["compile"] for r in runs), 15, at_most=True)
        time.loglog(nodes, [run["run"] for run in runs], "o-", label=f"{axes}-D")
        memory.loglog(nodes, [run["peak"] / 1e9 for run in runs], "o-")
    time.set(xlabel="nodes", ylabel="seconds to fit")
    memory.set(xlabel="nodes", ylabel="peak GB")
    time.legend()
    figure.savefig("scaling.png", dpi=90)


if __name__ == "__main__":
    main()
