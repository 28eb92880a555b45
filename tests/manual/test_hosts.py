"""Two processes, in a network namespace of their own that has only loopback."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

ROOT = Path(__file__).parents[2]
ISOLATE = ["unshare", "--user", "--map-root-user", "--net", "--uts"]

LAUNCH = """
import fcntl, socket, struct, subprocess, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS: up
socket.sethostname("localhost")  # the collectives listen on the address of the host's name
hosts = [subprocess.Popen([*sys.argv[1:], "--hosts", "2", "--index", i]) for i in "01"]
try:
    sys.exit(max(abs(host.wait(900)) for host in hosts))
finally:
    for host in hosts:
        host.kill()
"""


def run(*command):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    done = subprocess.run(
        command, env={**environment, "PYTHONPATH": str(ROOT)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def needs_a_namespace():
    if not shutil.which("unshare") or subprocess.run([*ISOLATE, "true"]).returncode:
        pytest.skip("no network namespace can be made here")


@pytest.mark.manual
def test_two_hosts_get_the_results_of_one():
    example = sys.executable, ROOT / "examples" / "several_hosts.py", "--side", "48"
    alone, shared = run(*example), run(*ISOLATE, sys.executable, "-c", LAUNCH, *example)
    assert shared.count("on 2 devices") == shared.count("holds 1152 nodes") == 2
    assert shared.count("has 1152 nodes") == 2
    for pattern in (r"log det (\S+)", r"mean (\S+);", r"from points (\S+);"):
        expected = float(re.search(pattern, alone)[1])
        assert list(map(float, re.findall(pattern, shared))) == pytest.approx([expected] * 2, 1e-5)


def is_whole(shape):
    """Whether an array has all the nodes of the grid of 198 × 23, once or several times over."""
    return all(shape) and (any(n % (198 * 23) == 0 for n in shape) or {198, 23} <= set(shape))


@pytest.mark.manual
def test_an_analysis_on_two_hosts_puts_no_whole_vector_on_a_device(tmp_path):
    program = sys.executable, Path(__file__).with_name("slabs_program.py"), tmp_path
    run(*program), run(*ISOLATE, sys.executable, "-c", LAUNCH, *program)
    alone, *hosts = (
        json.loads((tmp_path / f"{name}.json").read_text())
        for name in ("0_of_1", "0_of_2", "1_of_2")
    )
    assert any(map(is_whole, alone["held"]))
    for host in hosts:
        assert [33 + 2, 23] in host["held"]  # a slab with its halo
        assert list(filter(is_whole, host["held"])) == []
        # The preconditioners differ, so results agree to the tolerance of their solves.
        for name in ("params", "chain"):
            assert np.all(np.abs(np.subtract(host[name], alone[name]) / alone["stderr"]) < 0.05)
        assert_allclose(host["stderr"], alone["stderr"], 0.02)
        assert_allclose(host["energy"], alone["energy"], rtol=1e-3)
    # The draws behind an sd are solved to 0.03 sd, and `fitted` follows the estimates.
    tolerances = {"sd": {"rtol": 0.01}, "fitted": {"atol": 1e-3}}
    for name, whole in alone["vectors"].items():
        parts = hosts[0]["vectors"][name] | hosts[1]["vectors"][name]
        joined = [parts[str(start)] for start in range(0, 198 * 23, 33 * 23)]
        tolerance = tolerances.get(name, {"atol": 1e-5})
        assert_allclose(np.ravel(joined), whole["0"], **tolerance, err_msg=name)
